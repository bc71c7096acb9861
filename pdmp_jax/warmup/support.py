"""Find a point of the support, or the constraints that stand in the way."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdmp_jax.targets.piecewise import Piecewise
from pdmp_jax.tracing.program import Region
from pdmp_jax.xla.loops import entry, indices, keys_at

_MOST_PROJECTIONS, _MOST_GUESSES, _MOST_LOOKS = 200_000, 5_000, 50_000


class _Search(NamedTuple):
    point: Array
    found: Array
    tries: Array
    guesses: Array
    looks: Array  # how many surfaces `_culprit` has examined


def is_inside(target: Piecewise, point: Array) -> tuple[Array, Region]:
    """Whether a point is in the support, and its region."""
    value, region = target.locate(point)
    return jnp.isfinite(value) & ~target.forbidden(region), region


@jax.jit
def all_inside(target: Piecewise, points: Array) -> Array:
    """Whether every point is in the support."""
    return jnp.all(lax.map(lambda point: is_inside(target, point)[0], points))


@jax.jit
def moved_inside(keys: Array, target: Piecewise, points: Array) -> Array:
    """For each chain, a point of the support near its start, or else the start.

    Violated walls are crossed one at a time, with some overshoot (the relaxation method of Agmon,
    Motzkin and Schoenberg), which ends inside any convex body. Where no wall is to blame, it
    crosses surfaces at random, and guesses on scales from 10⁻³ to 10³.
    """

    def one_chain(args: tuple[Array, Array]) -> Array:
        key, start = args

        def attempt(search: _Search) -> _Search:
            point, _, tries, guesses, looks = search
            inside, region = is_inside(target, point)
            uniform_key, normal_key = keys_at(key, tries, 2)
            dice = jax.random.uniform(uniform_key, (4,), start.dtype)
            noise = jax.random.normal(normal_key, start.shape, start.dtype)
            following, guided = start + 10 ** (6 * dice[0] - 3) * noise, jnp.array(False)
            if target.num_surfaces:
                margins, pull = jax.vjp(lambda x: _wall_margins(target, x, region, True), point)
                index, blamed, looks = _culprit(target, point, region, margins, looks)
                anywhere = (dice[1] * target.num_surfaces).astype(jnp.int32)
                index = jnp.where(blamed, index, anywhere)
                (normal,) = pull((indices(margins.size) == index).astype(margins.dtype))
                distance = (1.2 + 0.7 * dice[2]) * entry(margins, index)
                crossed = point - distance * normal / (normal @ normal)
                usable = jnp.all(jnp.isfinite(crossed)) & jnp.any(crossed != point)
                guided = blamed & usable
                following = jnp.where(guided | usable & (dice[3] < 0.5), crossed, following)
            point = jnp.where(inside, point, following)
            return _Search(point, inside, tries + 1, guesses + ~guided, looks)

        def searching(search: _Search) -> Array:
            most = _MOST_GUESSES + min(_MOST_PROJECTIONS, 2_000 + 100 * start.size**2)
            return ~search.found & (search.tries < most) & (search.guesses < _MOST_GUESSES)

        zero = jnp.int32(0)
        last = lax.while_loop(
            searching, attempt, _Search(start, jnp.array(False), zero, zero, zero)
        )
        return jnp.where(last.found, last.point, start)

    return lax.map(one_chain, (keys, points))


def _wall_margins(target: Piecewise, point: Array, region: Region, reverse: bool = False) -> Array:
    """Each surface's margin, signed so that a proved wall's is positive inside the support."""
    return jnp.concatenate(target.margins(point, target.allowed(region), reverse=reverse))


def _culprit(
    target: Piecewise, point: Array, region: Region, margins: Array, looks: Array
) -> tuple[Array, Array, Array]:
    """A surface to cross, whether there is one, and the new count of `looks`.

    The most violated proved wall comes first. But data may decide which side is allowed, as in
    `(z > 0) == y`. So the surfaces are then taken in turn, from where the last search left off,
    until the other side of one fails fewer of the support's conditions.
    """
    violations = jnp.where(target.walls & (margins < 0), margins, 0)
    worst = jnp.argmin(violations).astype(jnp.int32), jnp.min(violations) < 0, looks
    if target.walls.all():
        return worst
    unmet, last = target.unmet(point, region), jnp.minimum(looks + margins.size, _MOST_LOOKS)

    def look(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        index = carry[2] % margins.size
        return index, target.unmet(point, region, flipped=index) < unmet, carry[2] + 1

    return lax.while_loop(lambda c: ~c[1] & (c[2] < last) & (unmet > 0), look, worst)


def violated_constraints(target: Piecewise, point: Any) -> list[str]:
    """The proved walls that a point lies beyond, worst first, or else the branches to blame."""
    region = target.locate(point)[1]
    if target.walls.any():
        margins = np.where(target.walls, _wall_margins(target, point, region), np.inf)
        if beyond := [index for index in np.argsort(margins)[:3] if margins[index] <= 0]:
            return [target.describe_surface(index) for index in beyond]
    counts = target.program.unmet([*target.consts, point], region)
    return next((target.program.branches_behind(node)[:3] for node, count in counts if count), [])


def exact_equality(target: Piecewise, point: Any) -> str | None:
    """Where a test for equality is, if the density is finite at the point only by its grace."""
    value, literal = target.program.locate([*target.consts, point])
    for site, held, nearby in zip(target.sites, literal, target.locate(point)[1], strict=True):
        if np.isfinite(value) and np.any(held != nearby):
            return f"`{site.operation}` at {site.source}"
    return None
