"""Get chains near the bulk and apart from each other."""

from typing import Any

import jax
import jax.numpy as jnp
from chex import PRNGKey
from jax import Array, lax

from pdmp_jax.exploration.support import is_inside
from pdmp_jax.targets.piecewise import Piecewise
from pdmp_jax.targets.widths import widths
from pdmp_jax.xla.loops import as_key, choose, keys_at

_CLIMB_STEPS, _MOST_CLIMBS = 20, 50


@jax.jit
def spread_out(seeds: Array, target: Piecewise, points: Array) -> tuple[Array, Array]:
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
        inside = is_inside(target, start)[0]
        first: tuple[Array, ...] = (start, jnp.ones_like(start), inside, jnp.int32(0))
        point, scales, _, _ = lax.while_loop(lambda carry: carry[2] & (carry[3] < 4), round_, first)
        return point, scales

    points, scales = lax.map(one_chain, (as_key(seeds), points))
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
    import optax  # slow to import, and the default sampler does without it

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
