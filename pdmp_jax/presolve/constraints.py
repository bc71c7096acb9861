"""Linear constraints as `scipy.optimize.linprog` spells them, read into two dense systems."""

from typing import Any, NamedTuple

import jax
import numpy as np

from pdmp_jax.xla.loops import is_traced

_INFINITE = 1e20  # as for HiGHS


class Rows(NamedTuple):
    """A matrix and its right-hand side."""

    matrix: np.ndarray
    bound: np.ndarray

    def where(self, keep: Any) -> "Rows":
        return Rows(self.matrix[keep], self.bound[keep])

    def joined(self, other: "Rows") -> "Rows":
        return Rows(*map(np.concatenate, zip(self, other, strict=True)))

    def normalised(self) -> "Rows":
        lengths = np.linalg.norm(self.matrix, axis=1)
        return Rows(self.matrix / lengths[:, None], self.bound / lengths)


def empty(reason: str) -> ValueError:
    """The error for constraints that nothing satisfies."""
    return ValueError(f"The polytope is empty: {reason}.")


class Constraints:
    """The user's constraints, checked. `size` is `None` if they do not show the dimension."""

    def __init__(self, A_ub: Any, b_ub: Any, A_eq: Any, b_eq: Any, bounds: Any) -> None:
        if is_traced(A_ub, b_ub, A_eq, b_eq, bounds):
            raise TypeError(
                "A polytope's constraints fix its dimension, so they cannot be traced. Call "
                "`polytope` outside `jit`, or write them into a plain density with jnp.where."
            )
        self._below, self._equal = _rows("ub", A_ub, b_ub), _rows("eq", A_eq, b_eq)
        self._limits = _limits(bounds)
        sizes = {
            name: rows.matrix.shape[1]
            for name, rows in (("A_ub", self._below), ("A_eq", self._equal))
            if rows is not None
        }
        if self._limits.ndim == 2 and (len(self._limits) > 1 or not sizes):
            sizes["bounds"] = len(self._limits)
        if len(set(sizes.values())) > 1:
            raise ValueError(f"The constraints disagree on the number of coordinates: {sizes}.")
        self.size = next(iter(sizes.values()), None)

    def systems(self, size: int) -> tuple[Rows, Rows]:
        """The inequalities Gx ≤ h, bounds among them, and the equalities, without idle rows."""
        nothing, eye = Rows(np.zeros((0, size)), np.zeros(0)), np.eye(size)
        lower, upper = np.broadcast_to(self._limits, (size, 2)).T
        if np.any(lower > upper):
            raise empty(
                f"the lower bound of coordinate {np.argmax(lower > upper)} is above its upper"
            )
        below, equal = self._below or nothing, self._equal or nothing
        below = below.joined(Rows(eye, upper)).joined(Rows(-eye, -lower))
        idle_below, idle_equal = ~below.matrix.any(axis=1), ~equal.matrix.any(axis=1)
        if np.any(below.bound[idle_below] < 0) or np.any(equal.bound[idle_equal] != 0):
            raise empty("a row of zeros cannot meet its right-hand side")
        if np.any(below.bound == -np.inf) or np.isinf(equal.bound).any():
            raise empty("no finite point can meet an infinite right-hand side")
        # Judged as the user wrote it: scaling a row must neither make nor unmake an infinity.
        below = below.where(~idle_below & (below.bound < _INFINITE))
        return below.normalised(), equal.where(~idle_equal).normalised()


def _rows(suffix: str, matrix: Any, bound: Any) -> Rows | None:
    names = f"A_{suffix} and b_{suffix}"
    if (matrix is None) != (bound is None):
        raise ValueError(f"{names} must be given together.")
    if matrix is None:
        return None
    matrix, bound = (
        np.asarray(part.toarray() if hasattr(part, "toarray") else part, float)
        for part in (matrix, bound)
    )
    matrix, bound = np.atleast_2d(matrix), bound.ravel()
    if not matrix.size and not bound.size:
        return None
    if matrix.ndim != 2 or len(matrix) != len(bound):
        raise ValueError(
            f"{names} must have one row for each constraint; their shapes are {matrix.shape} and "
            f"{bound.shape}."
        )
    if not np.isfinite(matrix).all() or np.isnan(bound).any():
        raise ValueError(f"{names} must not hold NaN, and A_{suffix} must be finite.")
    return Rows(matrix, bound)


def _limits(bounds: Any) -> np.ndarray:
    """One (lower, upper) pair, or a pair for each coordinate."""
    if hasattr(bounds, "lb"):  # scipy.optimize.Bounds
        bounds = np.stack(np.broadcast_arrays(bounds.lb, bounds.ub), axis=-1)
        bounds = bounds[0] if len(bounds) == 1 else bounds
    bounds = np.asarray(bounds) if isinstance(bounds, jax.Array) else bounds
    pairs = np.array((None, None) if bounds is None else bounds, dtype=object)
    if pairs.ndim not in (1, 2) or pairs.shape[-1] != 2:
        raise ValueError(
            "bounds must be one (lower, upper) pair, or one pair for each coordinate, with None "
            f"for no bound; its shape is {pairs.shape}."
        )
    missing = np.vectorize(lambda limit: limit is None, otypes=[bool])(pairs)
    limits = np.where(missing, [-np.inf, np.inf], pairs).astype(float)
    if np.isnan(limits).any():
        raise ValueError("bounds must not hold NaN; write None for no bound.")
    return limits
