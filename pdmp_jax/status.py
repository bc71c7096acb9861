"""Why a chain stopped, and what to do about it."""

from enum import IntEnum
from typing import Any


class Status(IntEnum):
    """The codes in `result.status` and `state.status`. Zero means that all is well."""

    OK = 0
    OUTSIDE_SUPPORT = 1
    NOT_A_NUMBER = 2
    RUNAWAY = 3
    TOO_MANY_EVENTS = 4
    STALE_REGION = 5
    INVALID_SETTING = 6
    FALSE_WALL = 7

    @property
    def message(self) -> str:
        """The cause and the remedy, in plain words."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "All is well.",
    Status.OUTSIDE_SUPPORT: (
        "The position is outside the support: the log density is -inf there. Start at a point "
        "where it is finite. If the target is an explicit Target, give each wall a surface."
    ),
    Status.NOT_A_NUMBER: (
        "The log density, its gradient or the boundary kernel gave NaN or infinity at a point the "
        "chain visited. Where the density is undefined, return -inf: "
        "jnp.where(allowed, value, -jnp.inf)."
    ),
    Status.RUNAWAY: (
        "The density does not fall off along some direction, so it looks improper. Give every "
        "parameter a proper prior or bounds."
    ),
    Status.TOO_MANY_EVENTS: (
        "One step took more than `max_events` events. If the density is unbounded at a wall or a "
        "corner, the chain has sunk into it: a change of variables, such as sampling log x, cures "
        "that. Otherwise shorten `step_time`, rescale with `basis`, or raise `max_events`."
    ),
    Status.STALE_REGION: (
        "The state's region is stale: it does not match its position. After changing the position "
        "or a value that the target closes over, call `init` again. If nothing changed, a branch "
        "switched with no surface to cross (a pole, or a test for NaN): write it as a comparison."
    ),
    Status.INVALID_SETTING: (
        "A traced setting is invalid: `basis` must be finite and not singular, `step_time` and "
        "`cell_time` positive, and `refresh_rate`, `lipschitz` and `weight` at least zero."
    ),
    Status.FALSE_WALL: (
        "Tracing found a wall, but the log density is finite beyond it, so the draws would miss a "
        "part of the support. This is a fault in pdmp_jax: please report it. Meanwhile "
        "sampler=adjusted(degrees_of_freedom=8) keeps no wall."
    ),
}


class SamplingError(RuntimeError):
    """A run failed. `result` holds what had been drawn, or is `None` if nothing had."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class SamplingWarning(UserWarning):
    """A run finished, but its draws may mislead."""
