"""A polytope in free coordinates, with its equalities taken out."""

from typing import NamedTuple

import numpy as np
import scipy

from pdmp_jax.presolve.system import System

_NEGLIGIBLE = 1e-12  # beside rows of unit length


class Body(NamedTuple):
    """The set {origin + embedding y : normals y ≤ offsets}. `projection` gives y from x − origin.

    Attributes:
        endless: The names of the coordinates that have no bound; empty for a bounded set.
    """

    origin: np.ndarray
    embedding: np.ndarray
    projection: np.ndarray
    normals: np.ndarray
    offsets: np.ndarray
    endless: str = ""

    @property
    def dimension(self) -> int:
        return self.embedding.shape[1]

    def log_volume(self) -> float:
        """The log of the volume, within the affine hull, of the image of a unit cube of y."""
        # Householder's QR keeps the precision of small rows if the large ones come first.
        rows = self.embedding[np.argsort(-np.linalg.norm(self.embedding, axis=1))]
        triangle = scipy.linalg.qr(rows, mode="r", pivoting=True)[0]
        return float(np.sum(np.log(np.abs(np.diag(triangle)))))

    def moved(self, center: np.ndarray, axes: np.ndarray | None = None) -> "Body":
        """The same set in the coordinates u, where y = center + axes u."""
        origin = self.origin + self.embedding @ center
        offsets = self.offsets - self.normals @ center
        if axes is None:
            return self._replace(origin=origin, offsets=offsets)
        normals, projection = self.normals @ axes, np.linalg.solve(axes, self.projection)
        lengths = np.linalg.norm(normals, axis=1)
        facets = normals / lengths[:, None], offsets / lengths
        return Body(origin, self.embedding @ axes, projection, *facets, self.endless)


def reduced(system: System, point: np.ndarray, units: np.ndarray) -> tuple[Body, float]:
    """The body near a point, and the least singular value that was counted in the rank.

    Every quantity that cannot move must have equal bounds. In the right `units` the rank is clear.
    """
    size, fixed = system.size, system.low == system.high
    moving, point = ~fixed[:size], np.where(fixed[:size], system.low[:size], point)
    rows = system.matrix[:, moving].multiply(units[moving]).tocsr()
    lengths = np.sqrt(rows.multiply(rows).sum(axis=1))
    free, weakest = np.eye(np.sum(moving)), 1.0
    if (equal := fixed & (lengths > 0)).any():
        matrix = rows[equal].toarray() / lengths[equal, None]
        left, values, right = scipy.linalg.svd(matrix, len(matrix) < len(free))
        rank, firm = np.sum(values > _NEGLIGIBLE), np.sum(values > 1e-7)
        free, weakest = right[rank:].T, values[rank - 1]
        free[np.linalg.norm(free, axis=1) < _NEGLIGIBLE] = 0  # fixed, so exactly fixed
        residual = (system.low - system.matrix @ point)[equal] / lengths[equal]
        point[moving] += units[moving] * (residual @ left[:, :firm] / values[:firm] @ right[:firm])

    values, normals, offsets = system.matrix @ point, [], []
    for sign, ends in ((1, system.high), (-1, system.low)):
        bounding = ~fixed & np.isfinite(ends) & (lengths > 0)
        normal = sign * (rows[bounding] @ free)
        length = np.linalg.norm(normal, axis=1)
        real = length > 10 * _NEGLIGIBLE * lengths[bounding]
        normals.append(normal[real] / length[real, None])
        offsets.append(sign * (ends - values)[bounding][real] / length[real])
    whole = np.zeros((size, free.shape[1]))
    whole[moving] = free
    facets = _distinct(np.concatenate(normals), np.concatenate(offsets))
    return Body(point, units[:, None] * whole, whole.T / units, *facets), weakest


def _distinct(normals: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of parallel facets, the tightest."""
    if not normals.size:
        return normals, offsets
    order = np.argsort(normals @ np.random.default_rng(0).standard_normal(normals.shape[1]))
    differs = np.abs(np.diff(normals[order], axis=0)).max(axis=1) > _NEGLIGIBLE
    groups = np.concatenate([[0], np.cumsum(differs)])
    ranked = order[np.lexsort((offsets[order], groups))]
    kept = np.sort(ranked[np.concatenate([[True], differs])])
    return normals[kept], offsets[kept]
