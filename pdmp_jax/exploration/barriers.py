"""Look for a jump that the draws press against and seldom cross.

Flights that stop at a jump count their hits and crossings. Those that pass it are just rejected, so
a region that they cannot enter leaves no trace but a sharp edge in the draws.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdmp_jax.targets.density import values_of
from pdmp_jax.targets.jumps import is_jump
from pdmp_jax.targets.piecewise import Chart, Piecewise
from pdmp_jax.tracing.program import Region
from pdmp_jax.tracing.sites import SIDES
from pdmp_jax.xla.loops import is_traced, light_jit, outside_transformations

_ENOUGH = 50  # crossings
_LARGEST_SITE = 64  # a larger one has a small jump for each row of the data
_NEAR, _PROBES = 0.04, 20  # so many draws within this share of the interquartile range are pressing
_NEAR_UNCROSSED = 0.3  # the same for a surface that no chain has crossed, which may be in a tail
_WIDENING = 5.0  # the log of how much wider each coordinate may be on the far side


def barrier(target: Piecewise, points: Any, carried: tuple[int, ...], wanted: bool) -> np.ndarray:
    """The coordinate across such a jump, the share of draws at it, and its place; or zeros.

    The `carried` coordinates are change points, which are proposed from their whole range.
    """
    nothing, size = np.zeros(3, target.dtype), target.dimension
    sites = tuple(
        number
        for number, site in enumerate(target.sites)
        if is_jump(site) and site.kind in SIDES and site.num_surfaces <= _LARGEST_SITE
    )
    eager = outside_transformations() and not is_traced(target, points)
    readable = target.program.refusal is None and not target.density.original.calls_back
    if not (wanted and sites and eager and readable and type(target.chart) is Chart):
        return nothing
    if points.size < _PROBES * size or not np.isfinite(points).all():
        return nothing
    flat = np.asarray(points).reshape(-1, size)
    heights = np.asarray(_heights(target, sites, flat))
    sides = (heights > 0).reshape(*points.shape[:2], -1)
    crossings = np.sum(sides[:, 1:] != sides[:, :-1], axis=(0, 1))
    for surface in np.flatnonzero(crossings < _ENOUGH):
        height = heights[:, surface]
        with np.errstate(all="ignore"):
            distances = np.abs(height) / np.ptp(np.quantile(height, [0.25, 0.75]))
        band = max(_NEAR, np.sort(distances)[_PROBES - 1])
        near = flat[distances <= band]
        if len(near) < _PROBES or band > (_NEAR if crossings[surface] else _NEAR_UNCROSSED):
            continue
        here, scales = near[np.linspace(0, len(near) - 1, _PROBES, dtype=int)], flat.std(axis=0)
        if band > _NEAR:  # come closer first, or the density's own slope would count as the jump's
            images = np.asarray(_mirrored(target, sites, surface, here, scales)[0])
            here = here + (images - here) * float(1 - _NEAR / band) / 2
        there, crossed = map(np.asarray, _mirrored(target, sites, surface, here, scales))
        drops = (values_of(target.density, there) - values_of(target.density, here))[crossed]
        axis = np.argmax(np.abs(there - here)[crossed].sum(axis=0) / (scales + (scales == 0)))
        if axis not in carried and _may_hide_mass(drops.astype(float), crossings[surface], size):
            place = np.median(here[:, axis])
            return np.array([axis, len(near) / len(flat), place], target.dtype)
    return nothing


def _may_hide_mass(drops: np.ndarray, crossings: int, size: int) -> bool:
    """Whether these changes of the log density across a surface leave the far side's mass open.

    If they are all alike, the far side has this side's shape, and is as rare as it seems. The more
    they vary, the more crossings it takes to tell. A penalty such as −10¹⁰ is a wall in all but
    name, unless it varies so much that it may vanish: −χ² in d terms peaks at √(d/2) deviations.
    """
    drops = drops[np.isfinite(drops)]
    if len(drops) < _PROBES / 2 or 1 + crossings > 3 * drops.std():
        return False
    return drops.mean() + 2 * size**0.5 * drops.std() > -_WIDENING * size


def _height(target: Piecewise, sites: tuple[int, ...], point: Array, region: Region) -> Array:
    readings = target.readings(point, region, reverse=True)
    return jnp.concatenate([readings[number].value.ravel() for number in sites])


@partial(light_jit, static_argnums=1)
def _heights(target: Piecewise, sites: tuple[int, ...], points: Array) -> Array:
    """At each point, the function of each surface of these sites."""
    return lax.map(lambda x: _height(target, sites, x, target.region(x)), points)


@partial(light_jit, static_argnums=1)
def _mirrored(
    target: Piecewise, sites: tuple[int, ...], surface: Array, points: Array, scales: Array
) -> tuple[Array, Array]:
    """Each point's image in a surface's tangent plane, and whether that is across the surface."""

    def image(point: Array) -> tuple[Array, Array]:
        region = target.region(point)

        def height(x: Array) -> Array:
            return _height(target, sites, x, region)[surface]

        value, slope = jax.value_and_grad(height)(point)
        there = point - 2 * value * scales**2 * slope / jnp.sum((scales * slope) ** 2)
        return there, height(there) * value < 0

    return lax.map(image, points)
