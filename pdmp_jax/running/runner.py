"""Drive blocks of steps: from Python when values are at hand, and as one loop inside `jit`."""

import sys
import time
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from tqdm.auto import tqdm

from pdmp_jax.running.blocks import Execution, run_block
from pdmp_jax.running.devices import distributed, gathered, mesh_for, padded
from pdmp_jax.transitions.plan import Plan
from pdmp_jax.transitions.state import State
from pdmp_jax.transitions.steps import Schedule, Trace
from pdmp_jax.xla.fusion import COMPILER_OPTIONS

T = TypeVar("T")

_plain_block = jax.jit(run_block, static_argnums=0)
_fused_block = jax.jit(run_block, static_argnums=0, compiler_options=COMPILER_OPTIONS)
_BLOCK_SECONDS = 0.2  # how soon the bar moves and Ctrl-C is heard
_BLOCK_NUMBERS = 1 << 21


class Runner:
    """Runs the chains of one call.

    Attributes:
        eager: Whether the call is outside every JAX transformation.
        interrupted: Whether Ctrl-C was pressed. From then on, `run` takes no more steps.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        *,
        eager: bool,
        chain_method: str | None = None,
        devices: Sequence[Any] | None = None,
    ) -> None:
        if chain_method not in (None, "sequential", "vectorized"):
            raise ValueError(
                f"chain_method must be 'sequential' or 'vectorized', not {chain_method!r}."
            )
        self.eager, self.interrupted, self._num_chains = eager, False, shape[0]
        mesh = mesh_for(devices, shape[0], eager)
        on_cpu = (jax.default_backend() if mesh is None else mesh.devices[0].platform) == "cpu"
        vectorized = not on_cpu if chain_method is None else chain_method == "vectorized"
        capacity = int(np.clip(_BLOCK_NUMBERS // (shape[0] * (shape[1] + 8)), 1, 1000))
        self._how = Execution(capacity, vectorized, mesh, eager and on_cpu and not vectorized)
        self._bar: Any = None
        # Hosts must cut a run alike, so they cannot go by their clocks.
        self._block = 8 if jax.process_count() == 1 else 50

    def show_progress(self, wanted: bool | None, total: int) -> None:
        """Open a bar if it is wanted, or by default in a terminal or a notebook."""
        if wanted is None:
            wanted = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        if wanted and self.eager and jax.process_index() == 0:
            self._bar = tqdm(total=total, desc="compiling", unit="draw")

    def add_steps(self, count: int) -> None:
        """Lengthen the bar."""
        if self._bar is not None:
            self._bar.total += count

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def repeat(self, count: int, body: Callable[[Any, T], T], carry: T) -> T:
        """`lax.fori_loop`, or the same in Python."""
        if not self.eager:
            return lax.fori_loop(np.int32(0), np.int32(count), body, carry)
        for index in range(count):
            carry = carry if self.interrupted else body(np.int32(index), carry)
        return carry

    def run(self, plan: Plan, schedule: Schedule, seeds: Any, states: State) -> tuple[State, Trace]:
        """Take `schedule.num_steps` steps, a Python integer, or fewer if interrupted."""
        total, mesh = schedule.num_steps, self._how.mesh
        if not self.eager:
            how = self._how._replace(capacity=total)
            whole = schedule._replace(num_steps=np.int32(total))
            return self._trimmed(_plain_block(how, plan, whole, *padded((seeds, states), mesh))[0])

        plan, seeds = distributed(plan, mesh, split=False), padded(np.asarray(seeds), mesh)
        # One name holds the progress, so that Ctrl-C cannot part the states from their draws.
        progress: tuple[State, list[Trace], int] = (jax.tree.map(np.asarray, states), [], 0)
        while not progress[1] or progress[2] < total and not self.interrupted:
            try:
                states, traces, done = progress
                left = 0 if self.interrupted else total - done
                steps = min(self._block, self._how.capacity, left)
                part = schedule._replace(
                    first=schedule.first + np.int32(done), num_steps=np.int32(steps)
                )
                states, trace = self._timed_block(plan, part, seeds, padded(states, mesh))
                progress = states, [*traces, trace], done + steps
                if self._bar is not None:
                    stage = "warm-up" if schedule.forgiving else "sampling"
                    self._bar.set_description(stage, refresh=False)
                    self._bar.update(steps)
            except KeyboardInterrupt:
                if self.interrupted:
                    raise
                self.interrupted = True
        return progress[0], jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *progress[1])

    def _timed_block(
        self, plan: Plan, part: Schedule, seeds: Any, states: State
    ) -> tuple[State, Trace]:
        mesh, started = self._how.mesh, time.perf_counter()
        args = (
            plan,
            distributed(jax.device_get(part), mesh, split=False),
            *distributed((seeds, states), mesh, split=True),
        )
        states, trace = self._trimmed(gathered(self._dispatch(*args)))
        if jax.process_count() == 1 and part.num_steps:
            affordable = int(part.num_steps) * _BLOCK_SECONDS / (time.perf_counter() - started)
            self._block = int(np.clip(affordable, 1, 8 * min(self._block, self._how.capacity)))
        if part.num_steps < self._how.capacity:  # a copy, so that the unused rows are freed
            trace = jax.tree.map(lambda rows: rows[:, : part.num_steps].copy(), trace)
        return states, trace

    def _dispatch(self, *args: Any) -> tuple[State, Trace]:
        if self._how.fuse:
            try:
                return _fused_block(self._how, *args)[0]
            except jax.errors.JaxRuntimeError:
                # XLA declined the hint. An error with any other cause will come again below.
                self._how = self._how._replace(fuse=False)
        return _plain_block(self._how, *args)[0]

    def _trimmed(self, tree: T) -> T:
        return jax.tree.map(lambda leaf: leaf[: self._num_chains], tree)
