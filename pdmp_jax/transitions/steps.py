"""Which steps a run takes, and what it keeps of them."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

from pdmp_jax.transitions.state import Info, State

T = TypeVar("T")


class Trace(NamedTuple):
    """What is kept of each step, with leading axes (chain, step)."""

    points: Any
    logdensity: Any
    elapsed: Any
    info: Info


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
    interrupted: bool

    def run(self, plan: Any, schedule: Schedule, seeds: Any, states: State) -> tuple[State, Trace]:
        """Take the steps of a schedule."""

    def repeat(self, count: int, body: Callable[[Any, T], T], carry: T) -> T:
        """A loop, as `lax.fori_loop` from zero."""

    def add_steps(self, count: int) -> None:
        """Announce steps that were not foreseen."""
