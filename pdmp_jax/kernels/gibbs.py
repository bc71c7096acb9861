"""The move for a target with many latents: local moves for those, and flights for the rest."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from chex import PRNGKey
from jax import Array, lax

from pdmp_jax.kernels import columns
from pdmp_jax.kernels.flights import Flights, Outcomes
from pdmp_jax.kernels.local import Local, Tally, picked, tallied
from pdmp_jax.kernels.metropolis import status_at_start
from pdmp_jax.kernels.scales import ConditionalScales, Restricted
from pdmp_jax.kernels.state import Info, failing
from pdmp_jax.kernels.sweep import Chain, Move
from pdmp_jax.kernels.transform import Transformed, as_flown
from pdmp_jax.status import Status
from pdmp_jax.targets.blocks import Blocks, Family
from pdmp_jax.targets.density import Density
from pdmp_jax.targets.marginal import Marginal, weighed
from pdmp_jax.targets.parts import Part
from pdmp_jax.targets.piecewise import Chart
from pdmp_jax.tracing.places import put, taken
from pdmp_jax.xla.eager import Values
from pdmp_jax.xla.loops import fast_key, indices, keys_at, open_uniforms, when

_SLIGHT = 0.02  # a mismatch in the log density that is not looked into


class GibbsStatistics(NamedTuple):
    """What warm-up learns from a step.

    Attributes:
        shift: With `turn`, how the last flight changed the smooth coordinates and their gradient.
        accepted: With `tried`, for each family that walks, the counts of each block's short steps.
        surprise: −log P(value | the rest), summed over the latents with few values.
    """

    shift: Array
    turn: Array
    outcomes: Outcomes
    accepted: tuple[Array, ...]
    tried: tuple[Array, ...]
    surprise: Array


class _Sweeping(NamedTuple):
    chain: Chain
    info: Info
    statistics: GibbsStatistics
    change: Array

    def after(self, family: Family, values: Array, tally: Tally) -> "_Sweeping":
        """Once a family has moved to these values."""
        point, latents, undefined = (
            self.chain.point,
            family.columns[0],
            ~jnp.isnan(tally.undefined_at),
        )
        count = jnp.sum(undefined, dtype=jnp.int32)

        def place() -> Array:
            first = indices(len(latents)) == jnp.argmax(undefined)
            return put(point, latents, jnp.where(first, tally.undefined_at, taken(point, latents)))

        return _Sweeping(
            self.chain._replace(
                point=put(point, family.part.columns, values.ravel()),
                undefined_at=when(count > 0, place, self.chain.undefined_at),
            ),
            self.info._replace(num_undefined=self.info.num_undefined + count),
            self.statistics._replace(surprise=self.statistics.surprise + jnp.sum(tally.surprise)),
            self.change + jnp.sum(tally.change),
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Gibbs:
    """A move: so many sweeps, each of every family, any column and carried moves, and one flight.

    The user's own function checks that the changes which were accepted add up to its change.

    Attributes:
        flights: Those of the smooth coordinates, if there are any.
        scales: The conditional scales under which they fly, if any.
        arriving: Whether the latents move alone, and may be outside the support. Once they are
            inside, one sweep is enough.
        holding: Whether column moves wait, in a chain that is inside the support.
    """

    blocks: Blocks
    chart: Chart
    moves: tuple[Local, ...]
    carried: tuple[Move, ...]
    flights: Flights | None
    scales: ConditionalScales | None
    num_sweeps: Values
    arriving: Values
    holding: Values
    valid: Values

    def apply(
        self, rng_key: PRNGKey, density: Density, chain: Chain
    ) -> tuple[Chain, Info, GibbsStatistics]:
        status = failing(chain.status, (~self.valid, Status.INVALID_SETTING))
        chain, zero = chain._replace(point=self.chart.rounded(chain.point)), 0 * chain.factor
        smooth = jnp.zeros(
            0 if self.blocks.smooth is None else len(self.blocks.smooth.columns), zero.dtype
        )
        counts = tuple(jnp.zeros_like(m.steps) for m in self.moves if not m.family.values)
        statistics = GibbsStatistics(smooth, smooth, Outcomes(zero, zero), counts, counts, zero)
        first = _Sweeping(chain, Info.none()._replace(acceptance=zero), statistics, zero)
        arrived = self.arriving & ~(chain.logdensity == -jnp.inf)
        count = jnp.where(status == 0, jnp.where(arrived, 1, self.num_sweeps), 0)
        sweep = partial(self._sweep, rng_key, density)
        following, info, statistics, change = lax.fori_loop(jnp.int32(0), count, sweep, first)

        value = density(following.point)
        mismatch = jnp.abs(value - chain.logdensity - change)
        suspect = (mismatch > _SLIGHT) & jnp.isfinite(chain.logdensity)

        def beyond_rounding() -> Array:
            size = density.original.magnitude([*density.consts, following.point])
            return (
                mismatch
                > _SLIGHT
                + 20 * jnp.finfo(zero.dtype).eps * jnp.sqrt(1 + zero + self.num_sweeps) * size
            )

        flown = info.num_refreshments.astype(zero.dtype)
        info = info._replace(
            acceptance=jnp.where(flown > 0, info.acceptance / jnp.maximum(flown, 1), 1),
            num_abandoned=when(suspect, beyond_rounding, jnp.array(False)).astype(jnp.int32),
        )
        outcomes = Outcomes._make(count / jnp.maximum(flown, 1) for count in statistics.outcomes)
        statistics = statistics._replace(outcomes=outcomes)
        status = status_at_start(status, value, ~self.arriving)
        return following._replace(logdensity=value, status=status), info, statistics

    def _sweep(
        self, rng_key: PRNGKey, density: Density, number: Array, now: _Sweeping
    ) -> _Sweeping:
        count, walks = len(self.moves) + len(self.carried) + 4, list[Tally]()
        keys = [keys_at(rng_key, number * count + k, 1)[0] for k in range(count)]
        now = now._replace(statistics=now.statistics._replace(surprise=jnp.zeros_like(now.change)))
        for key, move in zip(keys, self.moves, strict=False):
            family, point = move.family, now.chain.point
            local = family.local_density(density, self.blocks.consts, point)
            values, tally = move.swept(key, local, taken(point, family.columns))
            now, walks = now.after(family, values, tally), walks + [tally] * (not family.values)
        statistics = now.statistics._replace(
            accepted=tuple(
                a + t.accepted for a, t in zip(now.statistics.accepted, walks, strict=True)
            ),
            tried=tuple(a + t.tried for a, t in zip(now.statistics.tried, walks, strict=True)),
        )
        now, blocks = now._replace(statistics=statistics), self.blocks
        if blocks.design is not None:
            given = blocks.design, density, blocks.consts, now.chain.point
            due = ~self.holding | (now.chain.logdensity == -jnp.inf)
            swept = partial(columns.swept, fast_key(keys[-4]), *given)
            point, change = when(due, swept, (now.chain.point, 0 * now.change))
            now = now._replace(chain=now.chain._replace(point=point), change=now.change + change)
        if self.carried:  # which take an integer anywhere in its cell
            moved = now.chain._replace(point=self.chart.lifted(keys[-3], now.chain.point))
            for key, carried in zip(keys[len(self.moves) :], self.carried, strict=False):
                moved, _, change = carried.apply(fast_key(key), density, moved)
                now = now._replace(change=now.change + change)
            now = now._replace(chain=now.chain._replace(point=self.chart.rounded(moved.point)))
        part, consts, plate, summation = (
            blocks.smooth,
            blocks.consts,
            blocks.summed,
            blocks.summation,
        )
        if part is None:
            return now
        point = now.chain.point
        if plate is None or summation is None:
            return self._flown(fast_key(keys[-1]), part.density(density, consts, point), now)

        marginal = Marginal(summation, plate.ledger, summation.prepared([*consts, point]))
        latents, logs = (
            taken(point, plate.columns[0]),
            marginal.parts(taken(point, part.columns))[1],
        )
        before = tallied(latents, plate.values, logs)
        now = self._flown(fast_key(keys[-1]), marginal, now)
        logs = marginal.parts(taken(now.chain.point, part.columns))[1]
        uniforms = open_uniforms(keys[-2], len(latents)).astype(point.dtype)
        latents = picked(plate.values, weighed(logs)[1], uniforms)
        tally = tallied(latents, plate.values, logs)
        return now.after(plate, latents, tally._replace(change=before.surprise - tally.surprise))

    def _flown(self, rng_key: PRNGKey, given: Any, now: _Sweeping) -> _Sweeping:
        """After flights on the density of the smooth coordinates that is `given`."""
        chain, info, statistics, change = now
        part, flights = cast(Part, self.blocks.smooth), cast(Flights, self.flights)
        start, (kind,) = taken(chain.point, part.columns), flights.kinds
        if self.scales is not None:
            kind = Transformed(kind, Restricted(self.scales, chain.point, part.columns))
        pulled, first = as_flown(kind, given, start)
        # A chain with a status does not fly.
        before = Chain.at(start, self.arriving.astype(jnp.int32), chain.factor)._replace(
            logdensity=given(start),
            gradient=pulled.gradient(first) if flights.kicked else jnp.zeros_like(start),
            square_speed=chain.square_speed,
        )
        after, own, flown = replace(flights, kinds=(kind,)).apply(rng_key, given, before)
        place = partial(put, chain.point, part.columns, after.undefined_at)
        chain = chain._replace(
            point=put(chain.point, part.columns, after.point),
            square_speed=after.square_speed,
            undefined_at=when(own.num_undefined > 0, place, chain.undefined_at),
        )
        count = own.num_refreshments.astype(start.dtype)
        statistics = statistics._replace(
            shift=as_flown(kind, given, after.point)[1] - first,
            turn=after.gradient - before.gradient,
            outcomes=jax.tree.map(lambda a, b: a + count * b, statistics.outcomes, flown.outcomes),
        )
        own = own._replace(
            num_gradients=own.num_gradients + flights.kicked,
            acceptance=own.acceptance * count,
        )
        change += after.logdensity - before.logdensity
        return _Sweeping(chain, jax.tree.map(jnp.add, info, own), statistics, change)
