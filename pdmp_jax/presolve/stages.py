"""The presolve: reduce, round, and return nothing that fails its audit."""

import numpy as np

from pdmp_jax.presolve.audit import excess, shortfall
from pdmp_jax.presolve.body import Body, reduced
from pdmp_jax.presolve.rounding import interior, rounded
from pdmp_jax.presolve.solver import TOLERANCE, Solver, UnsolvedError
from pdmp_jax.presolve.spans import THINNEST, Spans, spans
from pdmp_jax.presolve.system import System

# The size that typical bounds are given in the linear programs, in the order tried. The tolerance
# is absolute, so a larger size sees thinner directions, and a smaller one less rounding.
_TYPICAL = (1e3, 1e5, 1.0)


def presolved(system: System, progress: bool | None) -> Body:
    """The body of a system, rounded if it is bounded."""
    units, faults = system.units(), []
    if (body := _directly(system, units)) is not None:
        return body
    for typical in _TYPICAL:
        try:
            return _by_spans(system, units, typical, progress)
        except UnsolvedError as fault:
            faults.append(str(fault))
    raise ValueError(
        f"The constraints are too ill-conditioned to reduce: {faults[0]}. Bring very large bounds "
        "nearer to the values that can be reached, and write what is forced as an equality."
    )


def _directly(system: System, units: np.ndarray) -> Body | None:
    """A bounded body with an interior needs no linear program, however many its rows."""
    if np.sum(system.low == system.high) > system.size / 2 and system.size > 100:
        return None  # so many equalities nearly always force further ones, leaving no interior
    hull, weakest = reduced(system, np.zeros(system.size), units)
    body = interior(hull) if hull.dimension and weakest > 1e-7 else None
    body = body and rounded(body)
    if body is None or excess(system, body, 1e-12 * units):
        return None
    # A width that is within rounding of zero means an equality.
    room = -system.violations(body.origin)[system.low < system.high]
    terms = (abs(system.matrix) @ (np.abs(body.origin) + units))[system.low < system.high]
    return body if np.all(room > 1e-8 * terms) else None


def _by_spans(system: System, units: np.ndarray, typical: float, progress: bool | None) -> Body:
    units = units / typical
    try:
        start = units * Solver(system.scaled(units)).feasible_point()
        # Scale twice: widths can be judged only once the origin is a point of the set.
        centred = system.around(start, TOLERANCE / 10 * units)
        finer = centred.units() / typical
        found = spans(centred.scaled(finer), typical, progress)
    except UnsolvedError as status:
        raise UnsolvedError(f"HiGHS ended with '{status}'") from None
    size, feasible = system.size, start + finer * found.feasible
    point, widths = feasible.mean(axis=0), finer * (found.greatest - found.least)[:size]
    noise = THINNEST * np.maximum(units, finer)
    tight = _tightened(system, centred.scaled(finer), found, point, noise)
    hull = reduced(tight, point, np.maximum(widths, THINNEST * finer))[0]
    if fault := shortfall(system, hull, feasible, 1e-5 * widths + 10 * noise):
        raise UnsolvedError(f"the body that was found is too small, since {fault}")
    if not hull.dimension:
        terms = abs(system.matrix) @ np.abs(hull.origin)
        if (broken := system.violations(hull.origin) > 1e-6 * terms).any():
            raise UnsolvedError(f"the one point that was found breaks {system.named(broken)}")
        raise ValueError(f"The polytope is a single point, {hull.origin}: nothing can move.")
    endless = system.named(found.endless)
    body = hull._replace(endless=endless) if endless else rounded(hull)
    fault = "it cannot be rounded" if body is None else excess(system, body, noise)
    if body is None or fault:
        raise UnsolvedError(f"the body that was found is wrong, since {fault}")
    return body


def _tightened(
    system: System, scaled: System, found: Spans, point: np.ndarray, noise: np.ndarray
) -> System:
    """The system with what cannot move made an equality, less the bounds that are not reached."""
    width, values = found.greatest - found.least, system.matrix @ point
    is_coordinate, margin = np.arange(len(width)) < system.size, 1e-3 * width + 100 * THINNEST
    is_coordinate[: system.size] &= ~found.endless  # whose spans were cut off
    low = np.where(is_coordinate & (found.least > scaled.low + margin), -np.inf, system.low)
    high = np.where(is_coordinate & (found.greatest < scaled.high - margin), np.inf, system.high)
    blur = abs(system.matrix) @ noise
    for exact in (0, system.low, system.high):
        values = np.where(np.abs(values - exact) <= blur, exact, values)
    fixed = (width <= THINNEST) | (system.low == system.high)
    values = np.clip(values, system.low, system.high)
    return system._replace(low=np.where(fixed, values, low), high=np.where(fixed, values, high))
