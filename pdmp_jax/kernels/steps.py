"""Which steps a run takes, and what it keeps of them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdmp_jax.kernels.engine import advance
from pdmp_jax.kernels.flights import Chain, Flights, adjusted_step
from pdmp_jax.kernels.ladder import Ladder
from pdmp_jax.kernels.plan import Plan
from pdmp_jax.kernels.state import Info, State
from pdmp_jax.kernels.tempering import TARGET, tempered_step
from pdmp_jax.xla.loops import as_key, entry, step_key

T = TypeVar("T")
_COUNTS = [name for name in Info._fields if name != "acceptance"]


class Trace(NamedTuple):
    """What is kept of each step, with leading axes (chain, step)."""

    points: Any
    logdensity: Any
    elapsed: Any
    info: Info
    gradients: Any = None  # for the warm-up of the adjusted process
    extras: Any = None  # the `Readings` of tempering


class Rows(NamedTuple):
    """A trace with its scalars side by side. Each array that a loop writes is more to compile."""

    points: Any
    reals: Any
    counts: Any
    gradients: Any

    @classmethod
    def blank(cls, plan: Any, states: Any, shape: tuple[int, ...], make: Any) -> "Rows":
        dtype, size = states.point.dtype, states.point.shape[-1]
        kicked = isinstance(plan, Flights) and plan.kicked
        extras = 2 * len(plan.powers) + 2 if isinstance(plan, Ladder) else 0
        return cls(
            make((*shape, size), dtype),
            make((*shape, 3 + extras), dtype),
            make((*shape, len(_COUNTS)), np.int32),
            make((*shape, size), dtype) if kicked else None,
        )

    @classmethod
    def packed(cls, row: Trace) -> "Rows":
        reals = jnp.stack([row.logdensity, row.elapsed, row.info.acceptance])
        reals = reals if row.extras is None else jnp.concatenate([reals, row.extras])
        counts = jnp.stack([getattr(row.info, name) for name in _COUNTS])
        return cls(row.points, reals, counts, row.gradients)

    def unpacked(self) -> Trace:
        counts = {name: self.counts[..., place] for place, name in enumerate(_COUNTS)}
        info = Info(**counts, acceptance=self.reals[..., 2])
        logdensity, elapsed, extras = self.reals[..., 0], self.reals[..., 1], self.reals[..., 3:]
        return Trace(self.points, logdensity, elapsed, info, self.gradients, extras)


class Schedule(NamedTuple):
    """Which steps to take. A step's key depends on its number alone, however a run is cut up."""

    first: Any
    num_steps: Any
    step_time: Any
    max_events: Any
    forgiving: Any


class Driver(Protocol):
    """What warm-up asks of whatever runs the chains."""

    eager: bool

    @property
    def interrupted(self) -> bool:
        """Whether the run has been cut short, so that no more steps are taken."""

    def run(self, plan: Any, schedule: Schedule, seeds: Any, states: T) -> tuple[T, Trace]:
        """Take the steps of a schedule."""

    def repeat(self, count: Any, body: Callable[[Any, T], T], carry: T) -> T:
        """A loop, as `lax.fori_loop` from zero."""

    def add_steps(self, count: int) -> None:
        """Announce steps that were not foreseen."""


def take_steps(
    capacity: int,
    vectorized: bool,
    plan: Plan | Flights | Ladder,
    schedule: Schedule,
    seed: Array,
    state: Any,
) -> tuple[Any, Rows]:
    """Advance one chain. Of the `capacity` rows, those beyond the last step mean nothing."""
    transitions: dict[type, Any] = {Plan: _unadjusted, Flights: _adjusted, Ladder: _tempered}
    key, transition = as_key(seed), transitions[type(plan)]

    def step(index: Array, carry: tuple[Any, Rows]) -> tuple[Any, Rows]:
        own_key = step_key(key, schedule.first + index)
        state, row = transition(own_key, plan, schedule, carry[0], vectorized)
        write = partial(
            lax.dynamic_update_index_in_dim, index=index, axis=0, allow_negative_indices=False
        )
        return state, jax.tree.map(write, carry[1], Rows.packed(row))

    rows = Rows.blank(plan, state, (capacity,), jnp.zeros)
    return lax.fori_loop(jnp.int32(0), schedule.num_steps, step, (state, rows))


def _unadjusted(
    rng_key: Array, plan: Any, schedule: Schedule, state: State, vectorized: bool
) -> tuple[State, Trace]:
    # Carried products drift as a segment's length to the power 1.5, which only float64 can afford.
    long_segments = not vectorized and state.point.dtype == jnp.float64
    state, info, elapsed = advance(
        rng_key,
        plan,
        state,
        schedule.step_time,
        max_events=schedule.max_events,
        forgiving=schedule.forgiving,
        segment_length=256 if long_segments else 32,
    )
    point = jnp.where(state.status == 0, state.point, jnp.nan)
    return state._replace(position=None), Trace(point, state.logdensity, elapsed, info)


def _adjusted(
    rng_key: Array, plan: Any, schedule: Schedule, chain: Chain, vectorized: bool
) -> tuple[Chain, Trace]:
    elapsed = chain.factor * chain.stretch * schedule.step_time
    chain, info = adjusted_step(rng_key, plan, chain, schedule.step_time, schedule.max_events)
    point, value = (jnp.where(chain.status == 0, part, jnp.nan) for part in chain[:2])
    return chain, Trace(point, value, elapsed, info, chain.gradient if plan.kicked else None)


def _tempered(
    rng_key: Array, plan: Any, schedule: Schedule, state: Any, vectorized: bool
) -> tuple[Any, Trace]:
    state, info, readings = tempered_step(rng_key, plan, state, schedule.max_events)
    own = state.point, entry(state.values, plan.cold)[TARGET]
    point, value = (jnp.where(state.status == 0, part, jnp.nan) for part in own)
    return state, Trace(point, value, jnp.ones_like(value), info, None, readings)
