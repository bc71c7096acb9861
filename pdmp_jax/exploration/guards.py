"""Checks for errors that the Metropolis test cannot correct.

They are an improper density, a wall that was inferred where the density is in fact positive, and
rounding error in the log density itself.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdmp_jax.exploration.runaway import VAST, has_run_away
from pdmp_jax.samplers.adjusted import Adjusted, Stops
from pdmp_jax.status import Status
from pdmp_jax.targets.density import Density, values_of
from pdmp_jax.targets.piecewise import Piecewise
from pdmp_jax.targets.stand_in import Bounds, count_kept, kept
from pdmp_jax.xla.eager import Values, concrete, namespace, only_if
from pdmp_jax.xla.loops import indices, is_traced, light_jit, outside_transformations

_PROBES = 32  # for each chain, the nearest walls
_BEYOND = 0.01  # in standard deviations


def noise(density: Density, points: Values, scales: Values) -> Values:
    """The standard deviation of the log density's rounding error, from tiny second differences."""
    xp, numbers = namespace(points, scales), np.arange(9, dtype=points.dtype)[:, None, None]
    step = np.finfo(points.dtype).eps * (xp.abs(points) + 30 * scales)
    probes = (points + numbers * step).astype(points.dtype)
    if is_traced(density, probes) or not outside_transformations():
        values = values_of(density, probes)
    else:  # in a shape that is compiled already
        values = xp.stack([values_of(density, row) for row in probes])
    xp = namespace(values)
    bends = xp.nan_to_num(xp.abs(xp.diff(values, 2, axis=0)), posinf=0)
    return (xp.quantile(bends, 0.75) / 2.8).astype(points.dtype)


def guarded(
    target: Piecewise,
    bounds: Bounds | None,
    sampler: Adjusted,
    starts: Values,
    points: Values,
    status: Values,
    scales: Values,
    among: set[Stops],
) -> Values:
    """The status of warmed-up chains, after a look for a way to infinity and for false walls.

    `among` holds the stops that the sampler can have.
    """
    xp = namespace(points, status, scales)
    # The test for an improper density must be compiled, so it runs only once a scale is huge, or
    # a position is: chains that have climbed to the edge of overflow may have little spread.
    runaway = only_if(
        (xp.max(scales) > VAST) | (xp.max(xp.abs(points)) > VAST**3),
        lambda: concrete(has_run_away(target, starts, points, scales)),
        np.zeros(len(points), bool),
    )
    status = xp.where((status == 0) & runaway, Status.RUNAWAY, status)
    leaky = _has_false_wall(target, bounds, sampler, points, scales, among)
    return xp.where((status == 0) & leaky, Status.FALSE_WALL, status).astype(np.int32)


def _has_false_wall(
    target: Piecewise,
    bounds: Bounds | None,
    sampler: Adjusted,
    points: Values,
    scales: Values,
    among: set[Stops],
) -> Values:
    """For each chain, whether the user's density is finite just beyond a wall that flights keep."""
    found: Values = np.zeros(len(points), bool)
    if not count_kept(target, Stops.WALLS):
        return found
    stops = (sampler.stops != Stops.NONE) | sampler.named
    if among != {Stops.NONE} or sampler.named:
        walled = kept(target, Stops.WALLS)
        found = only_if(stops, lambda: concrete(_past_walls(walled, points, scales)), found)
    if bounds is None:
        return found
    folds = ~stops & (sampler.frequency == 0)
    return only_if(folds, lambda: _past_bounds(target.density, bounds, points, scales), found)


def _past_bounds(density: Density, bounds: Bounds, points: Values, scales: Values) -> Values:
    xp, size = namespace(bounds, points, scales), points.shape[1]
    ends = xp.concatenate([bounds.lower, bounds.upper])
    beyond = ends + np.repeat([-1, 1], size) * xp.maximum(
        _BEYOND * xp.tile(scales, 2), 1e-5 * abs(ends)
    )
    nearest = xp.argsort(xp.abs(ends - xp.tile(points, 2)) / xp.tile(scales, 2), axis=1)[
        :, :_PROBES
    ]
    probes = xp.where(
        (nearest % size)[..., None] == np.arange(size), beyond[nearest, None], points[:, None]
    )
    real = xp.isfinite(ends[nearest])
    probes = xp.where(real[..., None], probes, points[:, None]).astype(points.dtype)
    values = values_of(density, probes)
    return xp.any(real & xp.isfinite(values), axis=1)


@light_jit
def _past_walls(target: Piecewise, points: Array, scales: Array) -> Array:
    def one_chain(point: Array) -> Array:
        region = target.allowed(target.locate(point)[1])

        def margins(x: Array) -> Array:
            return jnp.concatenate(target.margins(x, region, reverse=True))

        margin, pull = jax.vjp(margins, point)

        def probe(index: Array) -> Array:
            normal = scales * pull((indices(margin.size) == index).astype(margin.dtype))[0]
            length = jnp.linalg.norm(normal)
            there = point - (margin[index] / length + _BEYOND) * scales * normal / length
            return target.forbidden(target.locate(there)[1]) & jnp.isfinite(target.density(there))

        nearest = jnp.argsort(jnp.where(target.walls, margin, jnp.inf))[:_PROBES]
        return jnp.any(lax.map(probe, nearest))

    return lax.map(one_chain, points)
