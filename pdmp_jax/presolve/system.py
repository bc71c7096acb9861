"""Linear constraints in one form: low ≤ Qx ≤ high."""

from collections.abc import Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import scipy  # which loads each submodule on first use

_MOST_NAMED = 8
INFINITE = 1e20  # as for HiGHS
_LARGEST = 1 << 27  # entries of the body's dense matrices: 1 GiB in float64


def empty(reason: str) -> ValueError:
    """The error for constraints that nothing satisfies."""
    return ValueError(f"The polytope is empty: {reason}.")


class System(NamedTuple):
    """Each row of the sparse `matrix` is a quantity with a name. The first are the coordinates."""

    matrix: Any
    low: np.ndarray
    high: np.ndarray
    names: Sequence[str]

    @classmethod
    def of(cls, rows: Any, low: np.ndarray, high: np.ndarray, names: Sequence[str]) -> "System":
        """A checked system. `low`, `high` and `names` cover the coordinates and then `rows`."""
        size = rows.shape[1]
        require_room(size, int(np.sum(low[size:] != high[size:])))
        matrix = scipy.sparse.vstack([scipy.sparse.eye_array(size), rows], format="csr")
        matrix.eliminate_zeros()
        idle = np.diff(matrix.indptr) == 0
        system = cls(matrix, low, high, names)
        if (faulty := np.isnan(low) | np.isnan(high) | ~np.isfinite(abs(matrix).sum(axis=1))).any():
            raise ValueError(
                "The constraints must not hold NaN or an infinite coefficient; write None for no "
                f"bound. See {system.named(faulty)}."
            )
        for faulty, reason in (
            (low > high, "the lower bound is above the upper for"),
            ((low == np.inf) | (high == -np.inf), "no finite point meets the infinite bound of"),
            (idle & ((low > 0) | (high < 0)), "a row of zeros cannot meet the right-hand side of"),
        ):
            if faulty.any():
                raise empty(f"{reason} {system.named(faulty)}")
        # Judged as the user wrote it: scaling a row must neither make nor unmake an infinity.
        low = np.where((low <= -INFINITE) & (low < high), -np.inf, low)
        high = np.where((high >= INFINITE) & (low < high), np.inf, high)
        kept = ~idle & (np.isfinite(low) | np.isfinite(high)) | (np.arange(len(low)) < size)
        return cls(matrix[kept], low[kept], high[kept], list(compress(names, kept)))

    @property
    def size(self) -> int:
        return self.matrix.shape[1]

    def named(self, chosen: np.ndarray) -> str:
        """The quantities that a mask picks: the first few, and how many more there are."""
        names = list(compress(self.names, chosen))
        more = len(names) - _MOST_NAMED
        return ", ".join(names[:_MOST_NAMED]) + f" and {more} more" * (more > 0)

    def violations(self, points: np.ndarray) -> np.ndarray:
        """For each point and quantity, the distance beyond its bounds; negative within them."""
        values = (self.matrix @ points.T).T
        return np.maximum(self.low - values, values - self.high)

    def units(self) -> np.ndarray:
        """Units for the coordinates that bring all entries near one, by least squares on logs."""
        ends = np.abs([self.low, self.high])
        real = (ends > 0) & (ends < np.inf)
        level = np.log(np.where(real, ends, 1)).sum(axis=0) / np.maximum(real.sum(axis=0), 1)
        present, logs = self.matrix.copy(), self.matrix.copy()
        present.data, logs.data = np.ones(present.nnz), np.log(np.abs(logs.data))
        # Each row's own scale is profiled out, and that of the right-hand side is fixed at one.
        counts, uses = np.diff(present.indptr) + real.any(axis=0), present.sum(axis=0)
        normal = scipy.sparse.linalg.LinearOperator(
            (self.size, self.size), lambda c: (uses + 1e-9) * c - (present @ c / counts) @ present
        )
        target = ((logs.sum(axis=1) + level) / counts) @ present - logs.sum(axis=0)
        return np.exp(scipy.sparse.linalg.cg(normal, target, rtol=1e-8, atol=1e-6)[0])

    def scaled(self, units: np.ndarray) -> "System":
        """The system of x / units, in which each row's largest entry is one."""
        matrix = self.matrix.multiply(units).tocsr()
        largest = np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1])
        matrix.data /= np.repeat(largest, np.diff(matrix.indptr))
        return System(matrix, self.low / largest, self.high / largest, self.names)

    def around(self, point: np.ndarray, noise: np.ndarray) -> "System":
        """The system of x − point, for a point that is feasible but for `noise` in each entry."""
        values, blur = self.matrix @ point, abs(self.matrix) @ (1e-14 * np.abs(point) + noise)
        low, high = self.low - values, self.high - values
        return self._replace(low=np.where(low > -blur, 0, low), high=np.where(high < blur, 0, high))


def require_room(size: int, inequalities: int) -> None:
    """Refuse a system whose dense matrices would pass the limit."""
    if (entries := (size + inequalities) * size) > _LARGEST:
        raise ValueError(
            f"The polytope is too large: {size:,} coordinates and {inequalities:,} inequalities "
            f"make dense matrices of {8 * entries / 2**30:.1f} GiB each, and the limit is 1 GiB. "
            "Remove the coordinates that cannot move and the rows that cannot bind, or write the "
            "constraints into a plain density with jnp.where."
        )
