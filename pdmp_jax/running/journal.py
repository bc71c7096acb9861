"""A driver that notes how far a run has come, so that the same run can go on from there.

A run is a function of its key. Its warm-up is one or more loops over windows: stretches of steps,
after each of which the tuning is updated. So it is enough to note each loop's state after its
latest window, and the steps taken since. All else is computed again. States are kept as bare
lists of arrays, so only the code that wrote them can read them.
"""

import time
from collections.abc import Callable
from copy import deepcopy
from typing import Any, TypeVar

import jax
import numpy as np

from pdmp_jax.kernels.steps import Kernel, Schedule, Trace
from pdmp_jax.running.runner import Runner, steps_from

T = TypeVar("T")
_INTERVAL = 50.0  # seconds, which leaves some of a minute for the last block and for writing


class Journal:
    """A `Driver` that skips what its `notes` hold, and calls `save` at intervals.

    Attributes:
        notes: `loops` holds the number of windows done and the state, for each loop so far.
            `steps` holds the number of the first step since, the chains, and the trace.
            `count` is the number of all steps taken.
        latest: The chains and the trace of the latest steps.
    """

    eager = True

    def __init__(
        self, runner: Runner, notes: dict[str, Any] | None, save: Callable[[], None]
    ) -> None:
        self.notes: dict[str, Any] = notes or {"loops": [], "steps": None, "count": 0}
        self.latest: tuple[Any, Trace] | None = None
        self.vectorized, self.repeat = runner.vectorized, runner.repeat
        self._runner, self._save, self._due = runner, save, time.monotonic() + _INTERVAL
        self._loop, self._rewound = 0, False
        runner.add_steps(-self.notes["count"])

    @property
    def _behind(self) -> bool:
        """Whether the notes hold a later loop than the run has come to."""
        return self._loop < len(self.notes["loops"])

    @property
    def interrupted(self) -> bool:
        """Ctrl-C takes effect only once the run has caught up with the notes."""
        return self._runner.interrupted and not self._behind

    @property
    def has_draws(self) -> bool:
        return self.notes["steps"] is not None and self.notes["steps"]["first"] >= 0

    def rewind(self) -> None:
        """Get ready for the same run to be made again."""
        self._loop, self._rewound = 0, True

    def save(self) -> None:
        """Save now, and start a new interval."""
        self._save()
        self._due = time.monotonic() + _INTERVAL

    def add_steps(self, count: int) -> None:
        if not self._rewound:
            self._runner.add_steps(count)

    def windows(self, count: int, body: Callable[[Any, T], T], state: T) -> T:
        loops, place = self.notes["loops"], self._loop
        if self.interrupted:
            return state
        if not self._behind:
            loops.append((0, deepcopy(jax.tree.leaves(state))))
        self._loop += 1
        done, state = loops[place][0], _like(state, deepcopy(loops[place][1]))
        for index in range(done, count):
            state = state if self.interrupted else body(np.int32(index), state)
            if self.interrupted:  # which may have cut an adapter short
                break
            loops[place], self.notes["steps"] = (index + 1, deepcopy(jax.tree.leaves(state))), None
            if time.monotonic() >= self._due:
                self.save()
        return state

    def run(
        self, kernel: Kernel, schedule: Schedule, seeds: Any, chains: T, capacity: int
    ) -> tuple[T, Trace]:
        first, total = int(schedule.first), int(schedule.num_steps)
        if self._behind or not total:  # draws that a later warm-up follows are thrown away
            return self._runner.run(kernel, steps_from(schedule, 0, 0), seeds, chains, capacity)
        steps, done = self.notes["steps"], 0
        if steps is not None and steps["first"] == first:
            chains, done = _like(chains, steps["chains"]), steps["trace"][0].shape[1]
        while True:
            rest = steps_from(schedule, done % total, total - done)
            chains, trace = self._runner.run(kernel, rest, seeds, chains, capacity, self._due)
            self.notes["count"] += trace.points.shape[1]
            if done:
                pairs = zip(self.notes["steps"]["trace"], jax.tree.leaves(trace), strict=True)
                trace = _like(trace, [np.concatenate(pair, axis=1) for pair in pairs])
            self.latest, done = (chains, trace), trace.points.shape[1]
            leaves = {"chains": jax.tree.leaves(chains), "trace": jax.tree.leaves(trace)}
            self.notes["steps"] = {"first": first, **leaves} if done else None
            if done == total or self.interrupted:
                return chains, trace
            self.save()


def _like(tree: T, leaves: list[Any]) -> T:
    return jax.tree.unflatten(jax.tree.structure(tree), leaves)
