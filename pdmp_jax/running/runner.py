"""Drive blocks of steps: from Python when values are concrete, and as one loop inside `jit`."""

import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from operator import itemgetter
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pdmp_jax.adaptation.ready import Keys, Request
from pdmp_jax.kernels.steps import Kernel, Rows, Schedule, Trace
from pdmp_jax.progress import progress_bar
from pdmp_jax.running.blocks import Execution, run_block
from pdmp_jax.running.cores import group_size, side_by_side
from pdmp_jax.running.devices import distributed, gathered, mesh_for, padded
from pdmp_jax.xla.fusion import COMPILER_OPTIONS
from pdmp_jax.xla.loops import is_traced, outside_transformations

T = TypeVar("T")

_plain_block = jax.jit(run_block, static_argnums=0)
_fused_block = jax.jit(run_block, static_argnums=0, compiler_options=COMPILER_OPTIONS)
# What a compiled call raises if a callback does: the second, once JAX has cached its dispatch.
COMPILED_ERRORS = (jax.errors.JaxRuntimeError, ValueError)
_BLOCK_SECONDS = 0.2  # how soon the bar moves and Ctrl-C is heard
_BLOCK_NUMBERS = 1 << 21
_STEPS_AT_RISK = 8  # in a block that is lost if a callback raises


class Runner:
    """Runs the chains of one call.

    Attributes:
        eager: Whether the call is outside every JAX transformation.
        error: What a block of steps has raised, as one does if a callback of the user's raises.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        *,
        eager: bool,
        chain_method: str | None = None,
        devices: Sequence[Any] | None = None,
        calls_back: bool = False,
        interrupt: threading.Event | None = None,
    ) -> None:
        if chain_method not in (None, "sequential", "vectorized"):
            raise ValueError(
                f"chain_method must be 'sequential' or 'vectorized', not {chain_method!r}."
            )
        self.eager, self._num_chains = eager, shape[0]
        self.error: Exception | None = None
        self._interrupt = interrupt or threading.Event()
        mesh = mesh_for(devices, shape[0], eager)
        on_cpu = (jax.default_backend() if mesh is None else mesh.devices[0].platform) == "cpu"
        vectorized = not on_cpu if chain_method is None else chain_method == "vectorized"
        room = _BLOCK_NUMBERS // (max(shape[0], 4) * (shape[1] + 8))  # so that 1 to 4 share code
        capacity = int(np.clip(room, 1, _STEPS_AT_RISK if calls_back else 4096))
        spread = on_cpu and mesh is None
        self._group = group_size(shape[0], vectorized) if spread else shape[0]
        # The user's own Python, in a callback, may not be safe to call from two threads.
        self._threads, self._compiled = not calls_back, set[Any]()
        self._how = Execution(capacity, vectorized, mesh, eager and on_cpu and not vectorized)
        self.vectorized = vectorized
        self._bar: Any = None
        # All hosts must use the same blocks, so with several the size is fixed and not timed.
        self._block = 8 if jax.process_count() == 1 else 50

    @classmethod
    def of(
        cls,
        request: Request,
        keys: Keys,
        chain_method: str | None,
        devices: Sequence[Any] | None,
        interrupt: threading.Event | None = None,
    ) -> "Runner":
        """The runner for a request."""
        return cls(
            (len(request.points), request.points.shape[1] * (1 + request.num_temperatures)),
            eager=outside_transformations() and not is_traced(request, keys),
            chain_method=chain_method,
            devices=devices,
            calls_back=request.target.density.original.calls_back,
            interrupt=interrupt,
        )

    @property
    def interrupted(self) -> bool:
        """Whether Ctrl-C or an error has ended the run. From then on, `run` takes no more steps."""
        return self.eager and self._interrupt.is_set()

    def stop(self) -> None:
        """End the run as Ctrl-C does."""
        self._interrupt.set()

    @contextmanager
    def progress(self, wanted: bool | None, total: int) -> Iterator[None]:
        """Show a bar if it is wanted, or by default in a terminal or a notebook."""
        wanted = wanted if self.eager and jax.process_index() == 0 else False
        with progress_bar(wanted, total=total, desc="compiling", unit="draw") as self._bar:
            yield

    def add_steps(self, count: int) -> None:
        """Lengthen the bar; or, for a negative count, move it past steps that are left out."""
        if self._bar is not None:
            self._bar.total += max(count, 0)
            self._bar.update(max(-count, 0))

    def repeat(self, count: Any, body: Callable[[Any, T], T], carry: T) -> T:
        """`lax.fori_loop`, or the same in Python."""
        if not self.eager:
            return lax.fori_loop(np.int32(0), jnp.int32(count), body, carry)
        for index in range(count):
            carry = carry if self.interrupted else body(np.int32(index), carry)
        return carry

    windows = repeat

    def run(
        self,
        kernel: Kernel,
        schedule: Schedule,
        seeds: Any,
        chains: T,
        capacity: int,
        until: float = math.inf,
    ) -> tuple[T, Trace]:
        """Take the steps of a schedule; or fewer, if interrupted or once the time is `until`."""
        mesh = self._how.mesh
        if not self.eager:
            how = self._how._replace(capacity=capacity)
            found = _plain_block(how, kernel, schedule, *padded((seeds, chains), mesh))[0]
            chains, rows = jax.tree.map(lambda leaf: leaf[: self._num_chains], found)
            return chains, rows.unpacked()

        kernel = jax.device_put(kernel) if mesh is None else distributed(kernel, mesh, split=False)
        (seeds, chains), warming = jax.tree.map(np.asarray, (seeds, chains)), schedule.first < 0
        total, kept = int(schedule.num_steps), list[Trace]()

        def room(rows: Rows) -> Trace:
            """The whole trace, made when the first rows show its shapes."""
            if not kept:
                shape, trace = (self._num_chains, total), _shown(rows, warming)
                kept.append(jax.tree.map(lambda x: np.empty(shape + x.shape[2:], x.dtype), trace))
            return kept[0]

        # Both are set in one assignment, so that after Ctrl-C the chains still match their draws.
        progress = chains, 0
        while progress[1] < total and not self.interrupted:
            try:
                chains, done = progress
                steps = min(self._block, self._how.capacity, total - done)
                part = steps_from(schedule, done, steps)
                chains, groups = self._timed_block(kernel, part, seeds, chains)
                for first, rows in zip(
                    range(0, self._num_chains, self._group), groups, strict=True
                ):
                    place = np.s_[first : first + self._group, done : done + steps]
                    jax.tree.map(partial(_write, place), room(rows), _shown(rows, warming))
                progress = chains, done + steps
                if self._bar is not None:
                    self._bar.set_description("warm-up" if warming else "sampling", refresh=False)
                    self._bar.update(steps)
                if time.monotonic() >= until:
                    break
            except KeyboardInterrupt:
                if self.interrupted:
                    raise
                self._interrupt.set()
            except COMPILED_ERRORS as error:
                if warming:  # warm-up has nothing to keep, and would call the density
                    raise
                self.error = error
                self._interrupt.set()
        if not kept:
            how = self._how._replace(capacity=1, mesh=None, fuse=False)
            shapes = jax.eval_shape(partial(run_block, how), kernel, schedule, seeds, chains)[0][1]
            room(jax.tree.map(lambda leaf: np.empty(leaf.shape, leaf.dtype), shapes))
        return progress[0], jax.tree.map(lambda rows: rows[:, : progress[1]], kept[0])

    def _timed_block(
        self, kernel: Kernel, part: Schedule, seeds: Any, chains: T
    ) -> tuple[T, list[Rows]]:
        """Advance all chains. Also gives the rows of each group of them."""
        mesh, count, part = self._how.mesh, self._num_chains, jax.device_get(part)

        def advance(first: int) -> tuple[T, Rows]:
            numbers = np.arange(first, first + self._group) % count
            own = padded(jax.tree.map(itemgetter(numbers), (seeds, chains)), mesh)
            args = distributed(part, mesh, split=False), *distributed(own, mesh, split=True)
            following, rows = gathered(self._dispatch(kernel, *args))
            size = min(self._group, count - first)
            return jax.tree.map(lambda leaf: leaf[:size], (following, rows))

        firsts, found = list(range(0, count, self._group)), []
        if (kind := jax.tree.structure(kernel)) not in self._compiled:
            found.append(advance(firsts.pop(0)))  # alone, or each thread would compile it
            self._compiled.add(kind)
        started = time.perf_counter()
        found += side_by_side(advance, firsts) if self._threads else map(advance, firsts)
        if jax.process_count() == 1:
            affordable = (
                int(part.num_steps) * _BLOCK_SECONDS / (time.perf_counter() - started + 1e-6)
            )
            self._block = int(np.clip(affordable, 1, 8 * min(self._block, self._how.capacity)))
        following, groups = zip(*found, strict=True)
        return jax.tree.map(lambda *parts: np.concatenate(parts), *following), list(groups)

    def _dispatch(self, *args: Any) -> tuple[Any, Rows]:
        if self._how.fuse:
            try:
                return _fused_block(self._how, *args)[0]
            except jax.errors.JaxRuntimeError as error:
                if "callback" in str(error).lower():
                    raise
                # XLA declined the hint. An error with any other cause will come again below.
                self._how = self._how._replace(fuse=False)
        return _plain_block(self._how, *args)[0]


def steps_from(schedule: Schedule, start: int, count: int) -> Schedule:
    """The part of a schedule that leaves out `start` steps, and takes the next `count`."""
    return schedule._replace(first=schedule.first + np.int32(start), num_steps=np.int32(count))


def _shown(rows: Rows, warming: bool) -> Trace:
    return rows.unpacked() if warming else rows.unpacked()._replace(statistics=None)


def _write(place: Any, into: np.ndarray, block: np.ndarray) -> None:
    into[place] = block[:, : into[place].shape[1]]
