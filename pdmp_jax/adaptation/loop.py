"""The one loop of warm-up: plan a window, run it, and let each adapter learn from it."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import lax

from pdmp_jax.adaptation.pool import Pool
from pdmp_jax.kernels.steps import Controller, Driver, Kernel, Schedule, Trace
from pdmp_jax.xla.eager import Values, only_if
from pdmp_jax.xla.loops import is_traced, when
from pdmp_jax.xla.settings import full_precision

S = TypeVar("S")
_MOST_WINDOWS, _USUAL_LENGTH = 27, 25
_PAGE = 200  # draws in a window inside `jit`, where each window may copy the kernel


class Run(NamedTuple):
    """What a window runs. `settings` is whatever its adapters, or the result, need to know."""

    kernel: Kernel
    chains: Any
    controller: Controller | None
    settings: Any = None


class Window(NamedTuple):
    """What a window has shown.

    Attributes:
        run: With the chains as they were at its start.
        chains: The same at its end.
        pool: Its draws, made fit to tune on.
    """

    index: Values
    run: Run
    chains: Any
    trace: Trace
    pool: Pool


class Adapter(Protocol[S]):
    """One rule of tuning. It may be given NumPy's arrays or traced ones."""

    def update(self, state: S, window: Window) -> S:
        """The state after a window."""


class Warmup(Protocol[S]):
    """A number of windows of one length, and the adapters that act after each, in order."""

    num_windows: int
    length: int
    adapters: Sequence[Adapter[S]]

    def planned(self, index: Values, state: S) -> tuple[S, Run]:
        """The run for a window; or, at the index `num_windows`, for the draws."""

    def observed(self, state: S, window: Window) -> tuple[S, Window]:
        """The state with its chains moved on, and the window as the adapters should see it."""


def count_windows(num_steps: int) -> tuple[int, int]:
    """How many windows so many steps make, and their length."""
    count = int(np.clip(num_steps // _USUAL_LENGTH, 1, _MOST_WINDOWS))
    return count, num_steps // count


@dataclass(frozen=True)
class Sometimes:
    """An adapter that acts only if `due(state, window)`."""

    due: Any
    adapter: Adapter[Any]

    def update(self, state: S, window: Window) -> S:
        return only_if(self.due(state, window), lambda: self.adapter.update(state, window), state)


@dataclass(frozen=True)
class MoveAdapters:
    """Each further move's adapter, whose state is the move, and whose statistics are its own."""

    adapters: Sequence[Adapter[Any] | None]

    def update(self, state: Any, window: Window) -> Any:
        def updated(move: ArrayTree, adapter: Adapter[Any] | None, statistics: ArrayTree) -> Any:
            own = window._replace(trace=window.trace._replace(statistics=statistics))
            tuned = move if adapter is None else adapter.update(move, own)
            return jax.tree.map(lambda new, old: new.astype(old.dtype), tuned, move)

        rows = zip_longest(state.moves, self.adapters, window.trace.statistics[1:])
        return state._replace(moves=tuple(updated(*row) for row in rows))


def adapt(driver: Driver, seeds: Values, warmup: Warmup[S], state: S, skip: int = 0) -> S:
    """The state after all windows. They end `skip` steps before the first draw."""

    def window(index: Values, state: S) -> S:
        state, run = warmup.planned(index, state)
        first = (index - np.int32(warmup.num_windows)) * np.int32(warmup.length) - np.int32(skip)
        chains, trace = _ran(driver, seeds, run, first, warmup.length, warmup.length)
        if driver.interrupted:
            return state
        return jax.tree.map(_settled, _learnt(warmup, state, index, run, chains, trace))

    with np.errstate(all="ignore"), _precise(driver):
        return driver.windows(warmup.num_windows, window, jax.tree.map(_settled, state))


def draw(driver: Driver, seeds: Values, run: Run, num_draws: int) -> tuple[Run, Trace]:
    """The draws, and the run with its chains at their end."""
    chains, trace = _ran(driver, seeds, run, np.int32(0), num_draws, max(num_draws, 1))
    trace = jax.tree.map(lambda rows: rows[:, :num_draws], trace._replace(statistics=None))
    return run._replace(chains=chains), trace


def adapt_and_draw(
    driver: Driver, seeds: Values, warmup: Warmup[S], state: S, num_draws: int
) -> tuple[S, Run, Trace]:
    """`adapt` and then `draw`. Inside `jit` the draws are further windows, to share the code."""
    count, length = np.int32(warmup.num_windows), warmup.length
    if driver.eager:
        state = adapt(driver, seeds, warmup, state)
        with np.errstate(all="ignore"):
            state, run = warmup.planned(count, state)
        return state, *draw(driver, seeds, run, num_draws)

    # Under `jit`, so that each is traced once, for its shapes and for the loop.
    planned = jax.jit(lambda index, state: warmup.planned(index, state), inline=True)
    page = max(length, min(num_draws, _PAGE))
    ran = jax.jit(partial(_ran, driver, seeds, capacity=page), inline=True)
    pages = max(-(-num_draws // page), 1)

    def window(index: Values, carry: tuple[S, Run, Trace]) -> tuple[S, Run, Trace]:
        state, run = when(index <= count, lambda: planned(index, carry[0]), carry[:2])
        steps = jnp.where(index < count, np.int32(length), np.int32(page))
        first = (index - count) * steps
        chains, trace = ran(run, first, jnp.minimum(steps, num_draws - first))
        write = partial(lax.dynamic_update_slice_in_dim, start_index=jnp.maximum(first, 0), axis=1)
        kept = jax.tree.map(write, carry[2], trace._replace(statistics=None))
        trace = jax.tree.map(lambda rows: rows[:, :length], trace)
        learn = partial(_learnt, warmup, state, index, run, chains, trace)
        return when(index < count, learn, state), run._replace(chains=chains), kept

    def blank(leaf: jax.ShapeDtypeStruct, shape: Any = None) -> Values:
        return jnp.zeros(leaf.shape if shape is None else shape, leaf.dtype)

    with np.errstate(all="ignore"), _precise(driver):
        state, zero = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), state), 0 * count
        run = jax.tree.map(blank, planned.eval_shape(zero, state)[1])
        rows = ran.eval_shape(run, zero, zero)[1]._replace(statistics=None)
        kept = jax.tree.map(lambda x: blank(x, (x.shape[0], pages * page, *x.shape[2:])), rows)
        state, run, kept = driver.repeat(count + pages, window, (state, run, kept))
    return state, run, jax.tree.map(lambda rows: rows[:, :num_draws], kept)


def _ran(
    driver: Driver, seeds: Values, run: Run, first: Values, num_steps: Any, capacity: int
) -> tuple[Any, Trace]:
    num_steps = np.int32(num_steps) if isinstance(num_steps, int) else num_steps
    schedule = Schedule(first, num_steps, run.controller)
    return driver.run(run.kernel, schedule, seeds, run.chains, capacity)


def _learnt(warmup: Warmup[S], state: S, index: Values, run: Run, chains: Any, trace: Trace) -> S:
    pool = Pool.of(trace.points, trace.logdensity)
    state, window = warmup.observed(state, Window(index, run, chains, trace, pool))
    for adapter in warmup.adapters:
        state = adapter.update(state, window)
    return state


def _settled(leaf: Any) -> Any:
    """An array as a checkpoint would give it back. Its order in memory decides how sums round."""
    if not isinstance(leaf, np.ndarray | jax.Array) or is_traced(leaf):
        return leaf
    return np.asarray(leaf).copy("A")


def _precise(driver: Driver) -> Any:
    # Outside `jit` the products are NumPy's, and a setting would only make blocks compile anew.
    return nullcontext() if driver.eager else full_precision()
