"""Tempered transitions (Neal, 1996), for a target that changes between steps.

Parallel tempering keeps a replica on each rung. If another block of a Gibbs sampler then moves the
target, they are no longer draws of their rungs, and a swap brings the error in. Here one point goes
to an end of the ladder and back, so nothing else is kept.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from chex import PRNGKey
from jax import Array, lax

from pdmp_jax.kernels.rungs import Replicas, Tally, moved_rung, rung_change
from pdmp_jax.kernels.steps import Trace
from pdmp_jax.kernels.tempering import Tempering
from pdmp_jax.xla.loops import choose, entry, fast_key, keys_at, open_uniforms
from pdmp_jax.xla.settings import full_precision


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TemperedTransitions(Tempering):
    """A kernel: a tempered transition toward each end of the ladder, each followed by a flight.

    On rungs k = 1, …, 2n, with a reversible move on each, a trip is accepted with log α = Σ log
    πₖ(xₖ₋₁) − log πₖ₋₁(xₖ₋₁). Of the replicas, only `point` is read. Other moves need not be
    reversible, so they are made on the target alone.
    """

    def step(self, rng_key: PRNGKey, chain: Replicas) -> tuple[Replicas, Trace]:
        def trip(end: Array, carry: tuple[Replicas, Tally]) -> tuple[Replicas, Tally]:
            return self._trip(rng_key, end, *carry)

        with full_precision():
            start, cold = (chain, Tally.first(chain)), self.ladder.cold
            chain, tally = lax.fori_loop(jnp.int32(0), jnp.int32(2), trip, start)
            if self.others:
                key, values = fast_key(keys_at(rng_key, tally.counter, 1)[0]), chain.values
                point, own, _ = self.moved(chain.status, key, cold, chain.point, values[cold])
                chain = chain._replace(point=point, values=values.at[cold].set(own))
        return chain, self.row(chain, tally.info, 2)

    def _trip(
        self, rng_key: PRNGKey, end: Array, replicas: Replicas, tally: Tally
    ) -> tuple[Replicas, Tally]:
        plan, count = self.ladder, len(replicas.points)
        way, length = 2 * end - 1, jnp.where(end == 0, plan.cold, count - 1 - plan.cold)

        def rung(leg: Array) -> Array:
            return plan.cold + way * jnp.maximum(length - jnp.abs(length - leg), 0)

        def leg(number: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            replicas, tally, home, here, log_ratio = carry
            change = entry(plan.powers, rung(number)) - entry(plan.powers, rung(number - 1))
            log_ratio += rung_change(change, here[1])
            level = open_uniforms(keys_at(rng_key, tally.counter, 1)[0], 1)[0]
            refused = (number > 0) & (number == 2 * length) & ~(jnp.log(level) < log_ratio)
            point, values = choose(refused, home, here)
            replicas = replicas._replace(
                points=jnp.broadcast_to(point, replicas.points.shape),
                values=jnp.broadcast_to(values, replicas.values.shape),
            )
            # Leg 0 only finds the log densities. At the end of the ladder the move is a new draw.
            turn = jnp.where((number > 0) & (number == length), count + end, rung(number))
            tally = tally._replace(counter=tally.counter + 1)
            replicas, tally = moved_rung(rng_key, plan, turn, number > 0, replicas, tally)
            here = entry(replicas.points, rung(number)), entry(replicas.values, rung(number))
            return replicas, tally, choose(number == 0, here, home), here, log_ratio

        home = replicas.point, replicas.values[0]
        start = replicas, tally, home, home, jnp.zeros((), replicas.point.dtype)
        replicas, tally, _, (point, _), _ = lax.fori_loop(jnp.int32(0), 2 * length + 1, leg, start)
        return replicas._replace(point=point), tally
