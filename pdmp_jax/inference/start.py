"""Get chains into the support, near the bulk and apart from each other."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from chex import PRNGKey
from jax import Array, lax

from pdmp_jax.loops import choose, entry, indices, keys_at
from pdmp_jax.targets.piecewise import Piecewise
from pdmp_jax.targets.widths import widths
from pdmp_jax.tracing.program import Region

_MOST_PROJECTIONS, _MOST_GUESSES = 200_000, 5_000
_CLIMB_STEPS, _MOST_CLIMBS = 20, 50


def _wall_margins(target: Piecewise, point: Array, region: Region, reverse: bool = False) -> Array:
    """Each surface's margin, signed so that a proved wall's is positive inside the support."""
    return jnp.concatenate(target.margins(point, target.allowed(region), reverse=reverse))


def _is_inside(target: Piecewise, point: Array) -> tuple[Array, Region]:
    value, region = target.locate(point)
    return jnp.isfinite(value) & ~target.forbidden(region), region


@jax.jit
def moved_inside(keys: Array, target: Piecewise, points: Array) -> Array:
    """For each chain, a point of the support near its start, or else the last one tried.

    Violated walls are crossed one at a time, with some overshoot (the relaxation method of Agmon,
    Motzkin and Schoenberg), which ends inside any convex body. Where no proved wall is to blame,
    it crosses surfaces at random, and guesses on scales from 10⁻³ to 10³.
    """

    def one_chain(args: tuple[Array, Array]) -> Array:
        key, start = args

        def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            point, _, tries, guesses = carry
            inside, region = _is_inside(target, point)
            uniform_key, normal_key = keys_at(key, tries, 2)
            dice = jax.random.uniform(uniform_key, (4,), start.dtype)
            noise = jax.random.normal(normal_key, start.shape, start.dtype)
            following, guided = start + 10 ** (6 * dice[0] - 3) * noise, jnp.array(False)
            if target.num_surfaces:
                margins, pull = jax.vjp(lambda x: _wall_margins(target, x, region, True), point)
                violations = jnp.where(target.walls & (margins < 0), margins, 0)
                blamed = jnp.min(violations) < 0
                anywhere = (dice[1] * target.num_surfaces).astype(jnp.int32)
                index = jnp.where(blamed, jnp.argmin(violations).astype(jnp.int32), anywhere)
                (normal,) = pull((indices(margins.size) == index).astype(margins.dtype))
                crossed = point - (1.2 + 0.7 * dice[2]) * entry(margins, index) * normal / (
                    normal @ normal
                )
                usable = jnp.all(jnp.isfinite(crossed)) & jnp.any(crossed != point)
                guided = blamed & usable
                following = jnp.where(guided | usable & (dice[3] < 0.5), crossed, following)
            return jnp.where(inside, point, following), inside, tries + 1, guesses + ~guided

        def searching(carry: tuple[Array, ...]) -> Array:
            most = min(_MOST_PROJECTIONS, 2_000 + 100 * start.size**2)
            return ~carry[1] & (carry[2] < most + _MOST_GUESSES) & (carry[3] < _MOST_GUESSES)

        zero = jnp.int32(0)
        first: tuple[Array, ...] = (start, jnp.array(False), zero, zero)
        point, found, _, _ = lax.while_loop(searching, attempt, first)
        return jnp.where(found, point, start)

    return lax.map(one_chain, (keys, points))


@jax.jit
def all_inside(target: Piecewise, points: Array) -> Array:
    """Whether every point is in the support."""
    return jnp.all(lax.map(lambda point: _is_inside(target, point)[0], points))


def violated_constraints(target: Piecewise, point: Any) -> list[str]:
    """The proved walls that a point lies beyond, worst first."""
    if not target.walls.any():
        return []
    margins = np.asarray(_wall_margins(target, point, target.locate(point)[1]))
    order = np.argsort(np.where(target.walls, margins, np.inf))
    return [target.describe_surface(i) for i in order[:3] if target.walls[i] and margins[i] <= 0]


@jax.jit
def spread_out(keys: Array, target: Piecewise, points: Array) -> tuple[Array, Array]:
    """Scattered starts not far from the bulk, and a first scale for each coordinate."""

    def one_chain(args: tuple[Array, Array]) -> tuple[Array, Array]:
        key, start = args

        def round_(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            point, _, _, rounds = carry
            scales = widths(target, point)
            point = _jittered(keys_at(key, rounds, 3)[2], target, point, scales)
            climbed = _climbed(target, point, scales)
            return climbed, scales, jnp.any(climbed != point), rounds + 1

        # A climb may end on the mode and changes the scales, so a jitter always comes last.
        first: tuple[Array, ...] = (
            start,
            jnp.ones_like(start),
            _is_inside(target, start)[0],
            jnp.int32(0),
        )
        point, scales, _, _ = lax.while_loop(lambda carry: carry[2] & (carry[3] < 4), round_, first)
        return point, scales

    points, scales = lax.map(one_chain, (keys, points))
    return points, jnp.exp(jnp.mean(jnp.log(scales), axis=0))


def _jittered(rng_key: PRNGKey, target: Piecewise, point: Array, scales: Array) -> Array:
    step = scales * jax.random.uniform(rng_key, point.shape, point.dtype, -1, 1)
    floor = target.locate(point)[0] - 2 * point.size - 5

    def too_far(share: Array) -> Array:
        value = target.locate(point + share * step)[0]
        return ~((value > floor) & (value < jnp.inf)) & (share != 0)

    def shorter(share: Array) -> Array:
        return jnp.where(jnp.abs(share) > 1e-6, -0.7 * share, 0)

    return point + lax.while_loop(too_far, shorter, jnp.ones((), point.dtype)) * step


def _climbed(target: Piecewise, point: Array, scales: Array) -> Array:
    """Go uphill for as long as that gains far more than a typical draw could.

    Going on to the mode would be harmful where the density is unbounded, as in a funnel. Rprop
    uses only signs, so neither units nor a steep tail upset it.
    """
    optimiser = optax.rprop(0.1, eta_plus=1.5, min_step_size=1e-12, max_step_size=1e12)

    def step(_: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        x, value, region, state = carry
        update, following = optimiser.update(-target.gradient(x, region), state)
        proposal = x + scales * update
        new_value, new_region = target.locate(proposal)
        better = (new_value >= value) & (new_value < jnp.inf)
        cautious = jax.tree.map(lambda leaf: leaf / 3, following)
        return choose(
            better, (proposal, new_value, new_region, following), (x, value, region, cautious)
        )

    def climb(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        here, _, climbs = carry
        there = lax.fori_loop(0, _CLIMB_STEPS, step, here)
        worthwhile = there[1] - here[1] > 10 * point.size + 25
        return choose(worthwhile, there, here), worthwhile, climbs + 1

    start = (point, *target.locate(point), optimiser.init(point)), jnp.array(True), jnp.int32(0)
    return lax.while_loop(lambda c: c[1] & (c[2] < _MOST_CLIMBS), climb, start)[0][0]


@jax.jit
def escapes(target: Piecewise, points: Array, travelled: Array, scales: Array) -> Array:
    """For each chain, whether the density stays level or rises along an axis or its own way.

    It looks 10⁴, 10⁸ and 10¹² scales out. No proper density does that from a point of no special
    kind, unless it is wider still.
    """
    size = points.shape[1]

    def one_chain(args: tuple[Array, Array]) -> Array:
        point, way = args
        floor = target.locate(point)[0] - 1
        way = way / jnp.max(jnp.abs(way) / scales)

        def look(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            ray, stage = carry
            axis = jnp.where(indices(size) == ray // 2, 1 - 2 * (ray % 2), 0) * scales
            distance = jnp.asarray(1e4, point.dtype) ** (stage + 1)
            level = (
                target.locate(point + distance * jnp.where(ray < 2 * size, axis, way))[0] > floor
            )
            level &= jnp.isfinite(floor) & ((ray < 2 * size) | jnp.all(jnp.isfinite(way)))
            return ray + ~level, jnp.where(level, stage + 1, 0)

        start = jnp.int32(0), jnp.int32(0)
        return lax.while_loop(lambda c: (c[0] <= 2 * size) & (c[1] < 3), look, start)[1] == 3

    return lax.map(one_chain, (points, travelled))
