"""Linear constraints as `scipy.optimize.linprog` spells them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from pdmp_jax.presolve.system import System, require_room
from pdmp_jax.xla.loops import is_traced


class Constraints:
    """The user's constraints. `size` is `None` if they do not show the dimension."""

    def __init__(self, A_ub: Any, b_ub: Any, A_eq: Any, b_eq: Any, bounds: Any) -> None:
        if is_traced(A_ub, b_ub, A_eq, b_eq, bounds):
            raise TypeError(
                "A polytope's constraints fix its dimension, so they cannot be traced. Call "
                "`polytope` outside `jit`, or write them into a plain density with jnp.where."
            )
        given = {"A_ub": _rows("ub", A_ub, b_ub), "A_eq": _rows("eq", A_eq, b_eq)}
        self._rows = {name: rows for name, rows in given.items() if rows is not None}
        self._limits = _limits(bounds)
        self._rounding = max(_rounding(A_eq), _rounding(b_eq))
        sizes = {name: matrix.shape[1] for name, (matrix, _) in self._rows.items()}
        if self._limits.ndim == 2 and (len(self._limits) > 1 or not sizes):
            sizes["bounds"] = len(self._limits)
        if len(set(sizes.values())) > 1:
            raise ValueError(f"The constraints disagree on the number of coordinates: {sizes}.")
        self.size: int | None = next(iter(sizes.values()), None)

    def system(self, size: int) -> System:
        """The constraints on so many coordinates, each named as the user would index it."""
        matrices, names = [scipy.sparse.csr_array((0, size))], [f"x[{i}]" for i in range(size)]
        ends = [np.broadcast_to(self._limits, (size, 2))]
        for name, (matrix, bound) in self._rows.items():
            kept = np.arange(len(bound))
            if name == "A_eq" and self._rounding:
                require_room(size, 0)
                kept = _not_implied(matrix.toarray(), bound, self._rounding)
            matrices.append(matrix[kept])
            bound = bound[kept]
            lower = bound if name == "A_eq" else np.full_like(bound, -np.inf)
            ends.append(np.column_stack([lower, bound]))
            names += [f"{name}[{i}]" for i in kept]
        low, high = np.concatenate(ends).T
        return System.of(scipy.sparse.vstack(matrices), low, high, names)


def _rows(suffix: str, matrix: Any, bound: Any) -> tuple[Any, np.ndarray] | None:
    names = f"A_{suffix} and b_{suffix}"
    if (matrix is None) != (bound is None):
        raise ValueError(f"{names} must be given together.")
    if matrix is None:
        return None
    bound = np.asarray(bound.toarray() if hasattr(bound, "toarray") else bound, float).ravel()
    matrix = matrix if scipy.sparse.issparse(matrix) else np.asarray(matrix, float)
    matrix = matrix.reshape(1, -1) if matrix.ndim < 2 else matrix
    if 0 in matrix.shape and not bound.size:
        return None
    if matrix.ndim != 2 or matrix.shape[0] != len(bound):
        raise ValueError(
            f"{names} must have one row for each constraint; their shapes are {matrix.shape} and "
            f"{bound.shape}."
        )
    return scipy.sparse.csr_array(matrix, dtype=float, copy=True), bound.copy()


def _rounding(values: Any) -> float:
    """The relative error of values that were given in less than float64, or else zero."""
    dtypes = [getattr(leaf, "dtype", float) for leaf in jax.tree.leaves(values)]
    errors = [float(jnp.finfo(d).eps) for d in dtypes if jnp.issubdtype(d, jnp.floating)]
    return max((error for error in errors if error > 1e-10), default=0.0)


def _not_implied(matrix: np.ndarray, bound: np.ndarray, rounding: float) -> np.ndarray:
    """The equalities, less those that follow from others but for the rounding of their entries."""
    whole, rows = np.column_stack([matrix, bound]), np.arange(len(bound))
    if not np.isfinite(whole).all():
        return rows
    for axis in (0, 1):
        whole /= np.maximum(np.abs(whole).max(axis=axis, keepdims=True), 1e-300)
    triangle, order = scipy.linalg.qr(whole.T, mode="r", pivoting=True)
    rank = np.sum(np.abs(np.diag(triangle)) > 4 * rounding * whole.size**0.5)
    basis, rest = whole[order[:rank]], whole[order[rank:]]
    weights = np.linalg.lstsq(basis.T, rest.T)[0].T
    # Entry by entry, so that a small coefficient that is meant is not taken for rounding.
    terms = np.abs(weights) @ np.abs(basis) + np.abs(rest)
    allowed = 8 * rounding * terms + 2 * rounding * terms.max(axis=1, keepdims=True)
    implied = np.all(np.abs(weights @ basis - rest) <= allowed, axis=1)
    return np.setdiff1d(rows, order[rank:][implied])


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
    return np.where(missing, [-np.inf, np.inf], pairs).astype(float)
