"""Non-reversible parallel tempering (Syed, Bouchard-Côté, Deligiannidis and Doucet, 2022).

In a sweep each replica makes one adjusted flight, or redraws a coordinate. Each end is offered an
independent draw, and the even or the odd neighbours, in turn, are offered a swap. Any other moves
are then made on every rung.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree, PRNGKey
from jax import Array, lax

from pdmp_jax.kernels.ladder import IDLE, Ladder
from pdmp_jax.kernels.rungs import (
    MIXTURE,
    TARGET,
    Replicas,
    RungDensity,
    Tally,
    moved_rung,
    rung_change,
    values_at,
)
from pdmp_jax.kernels.state import Info, State, placed
from pdmp_jax.kernels.steps import Trace
from pdmp_jax.kernels.sweep import Chain, Move, swept
from pdmp_jax.targets.piecewise import Piecewise
from pdmp_jax.xla.eager import Values
from pdmp_jax.xla.loops import entry, fast_key, indices, keys_at, open_uniforms, when
from pdmp_jax.xla.settings import full_precision


class Readings(NamedTuple):
    """What a step records for tuning the ladder and for estimating the normalising constant.

    Attributes:
        log_ratios: On each rung, log π less the log density of the mixture.
        rejections: For each pair of neighbours, the chance that a swap fails.
        inside: The share of the mixture's draws that were in the support.
        arrivals: How many replicas came to the target from the hot end, and from the fitted one.
    """

    log_ratios: Values
    rejections: Values
    inside: Values
    arrivals: Values


class LadderStatistics(NamedTuple):
    """What warm-up learns from a step. The trace has the statistics of other moves after it.

    Attributes:
        points: Each replica's at the start of the step, as are `logdensity` and `gradients`.
        acceptances: As in `Tally`.
    """

    points: Values
    logdensity: Values
    gradients: Values
    acceptances: Values


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tempering:
    """A kernel: a ladder of temperatures around any moves."""

    ladder: Ladder
    moves: tuple[Move, ...] = ()
    carried: Move | None = None
    law = None

    @property
    def others(self) -> tuple[Move, ...]:
        """All moves but its own flights."""
        return self.moves if self.carried is None else (*self.moves, self.carried)

    def step(self, rng_key: PRNGKey, chain: Replicas) -> tuple[Replicas, Trace]:
        ladder, before, moves = self.ladder, (chain.points, chain.values[:, TARGET]), ()
        with full_precision():
            chain, tally, swaps = _sweeps(rng_key, ladder, chain)
            if self.others:
                rungs = indices(len(chain.points))
                keys = jax.random.split(fast_key(keys_at(rng_key, tally.counter, 1)[0]), len(rungs))
                each = keys, rungs, chain.points, chain.values
                points, values, own = lax.map(lambda row: self.moved(chain.status, *row), each)
                chain = chain._replace(points=points, values=values)
                moves = jax.tree.map(lambda leaf: entry(leaf, ladder.cold), own)
        chain, sweeps = chain._replace(point=entry(chain.points, ladder.cold)), ladder.num_sweeps
        log_ratios = chain.values[:, TARGET] - chain.values[:, MIXTURE]
        readings = Readings(log_ratios, swaps[:-2] / sweeps, tally.inside / sweeps, swaps[-2:])
        statistics = LadderStatistics(*before, tally.gradients, tally.acceptances), *moves
        return chain, self.row(chain, tally.info, sweeps)._replace(
            statistics=statistics, readings=readings
        )

    def moved(
        self, status: Array, rng_key: PRNGKey, rung: Array, point: Array, values: Array
    ) -> tuple[Array, Array, tuple[ArrayTree, ...]]:
        """A replica's point and values after the other moves, and their statistics."""
        powers = entry(self.ladder.powers, rung)
        chain = Chain.at(point, status)._replace(logdensity=rung_change(powers, values))
        density = RungDensity(self.ladder, powers, jnp.int32(0))
        chain, _, statistics = swept(rng_key, density, self.others, chain)
        return chain.point, values_at(self.ladder, chain.point), statistics[: len(self.moves)]

    def row(self, chain: Replicas, info: Info, num_flights: Array | int) -> Trace:
        """The draw on the target's rung, with `info` that was summed over `num_flights` flights."""
        own = chain.point, entry(chain.values, self.ladder.cold)[TARGET]
        info = info._replace(
            acceptance=info.acceptance / num_flights,
            num_refreshments=info.num_refreshments + num_flights,
            num_events=info.num_hits + num_flights,
        )
        point, value = (jnp.where(chain.status == 0, part, jnp.nan) for part in own)
        return Trace(point, value, info)

    def step_state(
        self, rng_key: PRNGKey, target: Piecewise, state: State, checksum: Array
    ) -> tuple[State, Info]:
        values = jnp.where(checksum != 0, state.known.values, jnp.nan)
        chain = state.known._replace(point=state.point, values=values, status=state.status)
        chain, row = self.step(rng_key, chain)
        state = state._replace(
            point=chain.point, logdensity=row.logdensity, status=chain.status, known=chain
        )
        return placed(target, state), row.info

    def saved(self, chains: Replicas) -> dict[str, Values]:
        points = {"undefined_at": chains.undefined_at, "replicas": chains.points}
        return {"format": np.int32(3), **points}


def _sweeps(rng_key: PRNGKey, plan: Ladder, replicas: Replicas) -> tuple[Replicas, Tally, Array]:
    """The sweeps from one draw to the next. Also gives the sums of the rejections and arrivals."""
    count = len(replicas.points)

    def sweep(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        index, replicas, tally, swaps = carry
        real = index >= 0  # sweep −1 only finds the log densities

        def move(turn: Array, carry: tuple[Replicas, Tally]) -> tuple[Replicas, Tally]:
            busy = entry(plan.modes, jnp.minimum(turn, count - 1)) != IDLE
            return when(busy, partial(moved_rung, rng_key, plan, turn, real, *carry), carry)

        turns = jnp.int32(count) + 2 * (real & plan.swaps).astype(jnp.int32)
        replicas, tally = lax.fori_loop(jnp.int32(0), turns, move, (replicas, tally))
        key = keys_at(rng_key, tally.counter, 4)[3]
        replicas, rejections, arrivals = _swapped(key, plan, replicas, real & plan.swaps)
        swaps += real * jnp.concatenate([rejections, arrivals])
        replicas = replicas._replace(clock=replicas.clock + real)
        return index + 1, replicas, tally._replace(counter=tally.counter + 1), swaps

    def going(carry: tuple[Any, ...]) -> Array:
        return (carry[0] < plan.num_sweeps) & (carry[1].status == 0)

    first = -jnp.isnan(replicas.values[0, TARGET]).astype(jnp.int32)
    start = first, replicas, Tally.first(replicas), jnp.zeros(count + 1, replicas.points.dtype)
    return lax.while_loop(going, sweep, start)[1:]


def _swapped(
    rng_key: PRNGKey, plan: Ladder, replicas: Replicas, active: Array
) -> tuple[Replicas, Array, Array]:
    """The replicas after their swaps, each pair's chance of rejection, and the arrivals."""
    values, numbers = replicas.values, indices(len(replicas.points))
    log_ratios = rung_change(plan.powers[:-1] - plan.powers[1:], values[1:] - values[:-1])
    chances = jnp.where(jnp.isnan(log_ratios), 0, jnp.exp(jnp.minimum(log_ratios, 0)))
    due = active & ((numbers[:-1] + replicas.clock) & 1 == 0)
    swaps = due & (open_uniforms(rng_key, chances.size) < chances)
    sources = numbers + jnp.pad(swaps, (0, 1)) - jnp.pad(swaps, (1, 0))
    points, values, origins = (
        part.at[sources].get(mode="promise_in_bounds")
        for part in (replicas.points, values, replicas.origins)
    )
    arrivals = (entry(origins, plan.cold) == np.array([1, 2], np.int32)).astype(values.dtype)
    origins = jnp.where(numbers == 0, 1, jnp.where(numbers == numbers[-1], 2, origins))
    origins = jnp.where(numbers == plan.cold, 0, origins)
    return replicas._replace(points=points, values=values, origins=origins), 1 - chances, arrivals
