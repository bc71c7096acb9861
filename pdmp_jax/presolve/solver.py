"""Linear programs on one system, each warm-started from the last, by HiGHS."""

from typing import Any, cast

import numpy as np

from pdmp_jax.presolve.system import System, empty

TOLERANCE = 1e-9
_DUAL, _PRIMAL = 1, 4
# After a change of cost the basis is still feasible, which suits the primal simplex method.
_USUAL = {"solver": "simplex", "simplex_strategy": _PRIMAL, "presolve": "off"}
_RETRIES = (
    {"simplex_strategy": _DUAL},
    {"simplex_strategy": _DUAL, "presolve": "on"},
    {"solver": "ipm", "primal_feasibility_tolerance": 100 * TOLERANCE},
)


class UnsolvedError(Exception):
    """No method gave a solution of a linear program that passed the checks."""


class Solver:
    """HiGHS, holding a system."""

    def __init__(self, system: System) -> None:
        import highspy  # here, since many constraints need no linear program

        self._highs: Any = cast(Any, highspy).Highs()  # whose type stubs are incomplete
        self._system, self._status = system, highspy.HighsModelStatus
        size, rows = system.size, system.matrix[system.size :]
        self._set(output_flag=False, small_matrix_value=1e-12, infinite_bound=1e100)
        self._set(simplex_iteration_limit=10_000 + 50 * len(system.low), ipm_iteration_limit=500)
        self._reset()
        self._highs.addVars(size, system.low[:size], system.high[:size])
        structure = (part.astype(np.int32) for part in (rows.indptr[:-1], rows.indices))
        ends = system.low[size:], system.high[size:]
        self._highs.addRows(rows.shape[0], *ends, rows.nnz, *structure, rows.data)

    def _set(self, **options: Any) -> None:
        for name, value in options.items():
            self._highs.setOptionValue(name, value)

    def _reset(self) -> None:
        tolerances = {f"{side}_feasibility_tolerance": TOLERANCE for side in ("primal", "dual")}
        self._set(**_USUAL, **tolerances)

    def _run(self) -> Any:
        self._highs.run()
        return self._highs.getModelStatus()

    def _solved(self, may_be_unbounded: bool) -> np.ndarray | None:
        """The optimum, or `None` if there is no bound. Its feasibility is checked here too."""
        for retry in ({}, *_RETRIES):
            if retry:
                self._highs.clearSolver()
                self._set(**retry)
            status = self._run()
            if retry:
                self._reset()
            if status == self._status.kUnbounded and may_be_unbounded:
                return None
            if status == self._status.kOptimal:
                point = np.array(self._highs.getSolution().col_value)
                slack = 100 * TOLERANCE + 1e-12 * np.abs(point).max()
                if self._system.violations(point).max() < slack:
                    return point
        raise UnsolvedError(self._highs.modelStatusToString(status))

    def feasible_point(self) -> np.ndarray:
        """Any point of the system, or an error that names constraints which conflict."""
        try:
            point = self._solved(False)
        except UnsolvedError:
            self._highs.clearSolver()
            self._set(simplex_strategy=_DUAL)
            if self._run() != self._status.kInfeasible:
                raise
            raise empty(f"no point satisfies the constraints {self._conflict()}") from None
        assert point is not None
        return point

    def _conflict(self) -> str:
        """The rows and bounds in a certificate of infeasibility (Farkas's lemma)."""
        system, (_, found, ray) = self._system, self._highs.getDualRay()
        if not found:
            return "together"
        weights = np.abs(np.concatenate([ray @ system.matrix[system.size :], ray]))
        involved, is_row = weights > 1e-7 * weights.max(), np.arange(len(weights)) >= system.size
        bounds = system.named(involved & ~is_row)
        return system.named(involved & is_row) + f" within the bounds of {bounds}" * bool(bounds)

    def extreme(self, quantity: int, sign: int, limit: float | None = None) -> np.ndarray | None:
        """A point at which sign × quantity is greatest, or `None` if that has no bound.

        A `limit` stands in for the quantity's own bound on that side.
        """
        system, highs = self._system, self._highs
        part = slice(*system.matrix.indptr[quantity : quantity + 2])
        columns, costs = system.matrix.indices[part].astype(np.int32), system.matrix.data[part]
        low, high = system.low[quantity], system.high[quantity]
        highs.changeColsCost(len(columns), columns, -sign * costs)
        if limit is None:
            point = self._solved(np.isinf(high if sign > 0 else low))
        else:
            self._bound(quantity, *((low, limit) if sign > 0 else (limit, high)))
            point = self._solved(False)
            self._bound(quantity, low, high)
        highs.changeColsCost(len(columns), columns, 0 * costs)
        return point

    def _bound(self, quantity: int, low: float, high: float) -> None:
        if quantity < self._system.size:
            self._highs.changeColBounds(quantity, low, high)
        else:
            self._highs.changeRowBounds(quantity - self._system.size, low, high)
