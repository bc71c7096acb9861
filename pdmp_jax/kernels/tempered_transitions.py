"""Tempered transitions (Neal, 1996), for a target that changes between steps.

Parallel tempering keeps a replica on each rung. If another block of a Gibbs sampler then moves the
target, they are no longer draws of their rungs, and a swap brings the error in. Here one point goes
to an end of the ladder and back, so nothing else is kept.
"""

from typing import Any

import jax
import jax.numpy as jnp
from chex import PRNGKey
from jax import Array, lax

from pdmp_jax.kernels.flight import open_uniforms
from pdmp_jax.kernels.ladder import Ladder
from pdmp_jax.kernels.state import Info
from pdmp_jax.kernels.tempering import Replicas, moved_rung, rung_change
from pdmp_jax.xla.loops import choose, entry, keys_at


def tempered_transitions(
    rng_key: PRNGKey, plan: Ladder, replicas: Replicas, max_events: Any
) -> tuple[Replicas, Info]:
    """A trip to the hot end and one to the fitted end, each followed by a flight on the target.

    On rungs k = 1, …, 2n, with a reversible move on each, the trip is accepted with
    log α = Σ log πₖ(xₖ₋₁) − log πₖ₋₁(xₖ₋₁). Only `replicas.point` is read.
    """
    count, zero = len(replicas.points), jnp.zeros((), replicas.point.dtype)

    def trip(end: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        way, length = 2 * end - 1, jnp.where(end == 0, plan.cold, count - 1 - plan.cold)

        def rung(leg: Array) -> Array:
            return plan.cold + way * jnp.maximum(length - jnp.abs(length - leg), 0)

        def leg(number: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            counter, replicas, info, home, here, log_ratio = carry
            change = entry(plan.powers, rung(number)) - entry(plan.powers, rung(number - 1))
            log_ratio += rung_change(change, here[1])
            level = open_uniforms(keys_at(rng_key, counter, 1)[0], 1)[0]
            refused = (number > 0) & (number == 2 * length) & ~(jnp.log(level) < log_ratio)
            point, values = choose(refused, home, here)
            replicas = replicas._replace(
                points=jnp.broadcast_to(point, replicas.points.shape),
                values=jnp.broadcast_to(values, replicas.values.shape),
            )
            # Leg 0 only finds the log densities. At the end of the ladder the move is a new draw.
            turn = jnp.where((number > 0) & (number == length), count + end, rung(number))
            counter, replicas, info, _ = moved_rung(
                rng_key, plan, turn, number > 0, max_events, counter + 1, replicas, info, zero
            )
            here = entry(replicas.points, rung(number)), entry(replicas.values, rung(number))
            return counter, replicas, info, choose(number == 0, here, home), here, log_ratio

        start = carry[1].point, carry[1].values[0]
        found = lax.fori_loop(jnp.int32(0), 2 * length + 1, leg, (*carry, start, start, zero))
        counter, replicas, info, _, (point, _), _ = found
        return counter, replicas._replace(point=point), info

    start = jnp.int32(0), replicas, Info.none()._replace(acceptance=zero)
    with jax.default_matmul_precision("highest"):
        _, replicas, info = lax.fori_loop(jnp.int32(0), jnp.int32(2), trip, start)
    return replicas, info._replace(
        acceptance=info.acceptance / 2,
        num_refreshments=info.num_refreshments + 2,
        num_events=info.num_hits + 2,
    )
