"""Say in plain words why a chain stopped, and where."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pdmp_jax.exploration.runaway import beside_pole, escapes
from pdmp_jax.exploration.support import exact_equality, violated_constraints
from pdmp_jax.status import Status
from pdmp_jax.targets.piecewise import Chart, Piecewise

_SUNK = (
    "An unadjusted sampler sinks into a density that is unbounded at a wall or at a point, so "
    "leave `sampler` out"
)


def failure_message(
    target: Piecewise, status: Any, points: Any, place: Callable[[Any], str] | None = None
) -> str:
    """For each kind of failure, the chains, the place of the first, and the remedy."""
    place = place or target.describe_point
    status, lines = np.asarray(status), []
    for code in np.unique(status[status != 0]):
        chains = np.flatnonzero(status == code)
        point = np.asarray(points)[chains[0]]
        lines.append(
            f"{len(chains)} of {len(status)} chains stopped with {Status(code).name}; chain "
            f"{chains[0]} at {place(point)}. {_cause(target, Status(code), point)}"
        )
    return "\n".join(lines)


def raised(error: Exception, num_draws: int) -> str:
    """The message for an error from compiled code, whose last line is what a callback raised."""
    lines = [line for line in str(error).splitlines() if line.strip()] or [repr(error)]
    return f"The run stopped after {num_draws} draws of each chain, on this error: {lines[-1]}"


def _cause(target: Piecewise, status: Status, point: Any) -> str:
    """The status's own message, or a sharper one where the place shows more."""
    if status == Status.OUTSIDE_SUPPORT:
        if equality := exact_equality(target, point):
            return (
                "The log density is finite there only because an equality holds exactly "
                f"({equality}), so the support has no volume. For linear equalities use "
                "polytope(A_eq=..., b_eq=...); for an integer, take jnp.floor of a real."
            )
        if violated := "; ".join(violated_constraints(target, point)):
            return f"{status.message}\nNo feasible point was found. Violated here: {violated}."
    if status == Status.NOT_A_NUMBER:
        if target.density(point) == np.inf:
            return f"The log density is +inf there. {_SUNK}; and start strictly inside."
        return status.message + source_of_nan(target, point)
    if status == Status.RUNAWAY and type(target.chart) is Chart:
        (axis,) = escapes(target, point[None], 0 * point[None], np.ones_like(point))
        if axis >= 0:
            step = 1e4 * (np.arange(len(point)) == axis).astype(point.dtype)
            infinite = np.inf in (target.density(point + step), target.density(point - step))
            how = "is +inf further" if infinite else "does not fall"
            return f"{status.message}\nIt {how} along {target.layout.names()[axis]}."
        if beside_pole(target, point):
            return f"The density has a pole there. {_SUNK}, or sample the log of the distance."
        return (
            f"{status.message}\nLook for a wrong sign, or for parameters that the data fix only in "
            f"combination. A proper prior can also be too wide for {target.dtype} to resolve that."
        )
    return status.message


def source_of_nan(target: Piecewise, point: np.ndarray) -> str:
    """A line that names the operation behind a log density of NaN, or nothing."""
    found = target.density.original.source_of_nan([*target.density.consts, point])
    if found is None:
        return ""
    operation, source, from_data = found
    if from_data:
        return f"\nThe data of the density hold NaN, and `{operation}` at {source} reads it."
    return f"\nThere, the NaN comes from `{operation}` at {source}."
