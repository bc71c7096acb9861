"""From messy linear constraints to a full-dimensional, well-rounded body around the origin."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy  # which loads each submodule on first use

from pdmp_jax.presolve.constraints import Rows, empty

# After scaling, an inequality that no point can clear by this much is an equality.
_THINNEST = 1e-8
_HIGHS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


class Body(NamedTuple):
    """The set {origin + embedding y : facets.matrix y ≤ facets.bound}, with y = 0 well inside."""

    origin: np.ndarray
    embedding: np.ndarray
    projection: np.ndarray  # a left inverse of the embedding
    facets: Rows
    bounded: bool


def rounded(below: Rows, equal: Rows) -> Body:
    """The body of Gx ≤ h and Ex = f."""
    size = below.matrix.shape[1]
    # Scale twice: widths can be judged only once the origin is a point of the set.
    scales = _scales(below.joined(equal))
    origin = scales * _solve(np.zeros(size), _scaled(below, scales), _scaled(equal, scales))
    below, equal = _shifted(below, origin), _shifted(equal, origin)
    scales = _scales(below.joined(equal))
    below, equal = _scaled(below, scales), _scaled(equal, scales)

    inside, loose = _relative_interior(below, equal)
    equal, below = equal.joined(below.where(~loose)), below.where(loose)
    free = np.eye(size)
    if len(equal.bound):
        free = scipy.linalg.null_space(equal.matrix, rcond=1e-11)
        free[np.linalg.norm(free, axis=1) < 1e-11] = 0  # a fixed coordinate stays exactly fixed
        residual = equal.bound - equal.matrix @ inside
        inside += scipy.linalg.lstsq(equal.matrix, residual, cond=1e-11)[0]
    if not free.shape[1]:
        raise ValueError(
            f"The polytope is a single point, {origin + scales * inside}: nothing can move."
        )
    facets = Rows(below.matrix @ free, below.bound - below.matrix @ inside)
    facets = _distinct(facets.where(np.linalg.norm(facets.matrix, axis=1) > 1e-11).normalised())

    bounded, center, shape = _is_bounded(facets), np.zeros(free.shape[1]), np.eye(free.shape[1])
    if bounded:
        center, shape = _inner_ellipsoid(facets)
    facets = Rows(facets.matrix @ shape, facets.bound - facets.matrix @ center).normalised()
    return Body(
        origin + scales * (inside + free @ center),
        scales[:, None] * free @ shape,
        scipy.linalg.solve(shape, free.T) / scales,
        facets,
        bounded,
    )


def _scales(rows: Rows) -> np.ndarray:
    """Units for the coordinates that bring all entries near one, by least squares on their logs."""
    entries = np.column_stack([rows.matrix, rows.bound])
    present = (entries != 0).astype(float)
    logs = np.log(np.abs(entries), out=np.zeros_like(entries), where=entries != 0)
    # Each row's own scale is profiled out, and that of the right-hand side is fixed at one.
    shares = present / present.sum(axis=1, keepdims=True)
    normal = np.diag(present.sum(axis=0)) - present.T @ shares
    target = shares.T @ logs.sum(axis=1) - logs.sum(axis=0)
    return np.exp(scipy.linalg.lstsq(normal[:-1, :-1], target[:-1], cond=1e-12)[0])


def _scaled(rows: Rows, scales: np.ndarray) -> Rows:
    return Rows(rows.matrix * scales, rows.bound).normalised()


def _shifted(rows: Rows, origin: np.ndarray) -> Rows:
    bound = rows.bound - rows.matrix @ origin
    rounding = 1e-12 * (np.abs(rows.bound) + np.abs(rows.matrix) @ np.abs(origin))
    return Rows(rows.matrix, np.where(np.abs(bound) <= rounding, 0, bound))


def _solve(cost: np.ndarray, below: Any, equal: Any, bounds: Any = (None, None)) -> np.ndarray:
    solve: Any = partial(scipy.optimize.linprog, cost, *below, *equal, bounds)
    result = solve(options=_HIGHS)
    if result.status != 0:  # presolve can misjudge a set with no interior at these tolerances
        result = solve(options={"presolve": False})
    if result.status == 2:
        raise empty("no point satisfies all the constraints")
    if result.status != 0:
        raise ValueError(f"The constraints are too ill-conditioned for HiGHS: {result.message}")
    return result.x


def _relative_interior(below: Rows, equal: Rows) -> tuple[np.ndarray, np.ndarray]:
    """A point that clears every inequality that can be cleared, and which those are."""
    count, size = below.matrix.shape
    with_slack = (
        scipy.sparse.hstack([scipy.sparse.csr_array(below.matrix), scipy.sparse.eye_array(count)]),
        below.bound,
    )
    padded = np.pad(equal.matrix, ((0, 0), (0, count))), equal.bound
    limits = [(None, None)] * size + [(0, 1e-2)] * count
    loose, points = np.zeros(count, bool), []
    while True:  # each round but the last frees at least one row
        point = _solve(np.concatenate([np.zeros(size), loose - 1.0]), with_slack, padded, limits)
        points.append(point[:size])
        cleared = ~loose & (below.bound - below.matrix @ points[-1] > _THINNEST)
        loose |= cleared
        if loose.all() or not cleared.any():
            return np.mean(points, axis=0), loose


def _distinct(facets: Rows) -> Rows:
    """Of parallel facets, the tightest."""
    facets = facets.where(np.argsort(facets.bound, kind="stable"))
    return facets.where(np.unique(facets.matrix.round(13) + 0.0, axis=0, return_index=True)[1])


def _is_bounded(facets: Rows) -> bool:
    """Whether the normals span the space with positive weights (Stiemke's lemma)."""
    count, size = facets.matrix.shape
    if count <= size or np.linalg.matrix_rank(facets.matrix, tol=1e-12) < size:
        return False
    # The same cone, better conditioned.
    normals = scipy.linalg.qr(facets.matrix, mode="economic")[0]
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    solve: Any = partial(
        scipy.optimize.linprog,
        np.zeros(count),
        A_eq=normals.T,
        b_eq=np.zeros(size),
        bounds=(1, None),
    )
    result = solve()
    if result.status not in (0, 2):  # it gave up, which says nothing either way
        result = solve(method="highs-ipm", options={"presolve": False})
    if result.status not in (0, 2):
        raise ValueError(
            "The constraints are too ill-conditioned for HiGHS to tell whether the polytope is "
            f"bounded: {result.message}"
        )
    return result.status == 0


def _inner_ellipsoid(facets: Rows) -> tuple[np.ndarray, np.ndarray]:
    """The centre and axes of a large ellipsoid inside.

    The centre is that of Vaidya's barrier, which weighs each facet by its leverage, so redundant
    facets hardly move it. The axes are those of the largest ellipsoid around that centre.
    """
    count, size = facets.matrix.shape

    def factored(rows: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.linalg.qr(np.sqrt(weights)[:, None] * rows)

    center, even = np.zeros(size), np.ones(count)
    for _ in range(1000):
        rows = facets.matrix / (facets.bound - facets.matrix @ center)[:, None]
        weights = np.sum(factored(rows, even)[0] ** 2, axis=1) + 0.1 * size / count
        orthogonal, triangle = factored(rows, weights)
        pull = orthogonal.T @ np.sqrt(weights)
        if pull @ pull < 1e-4:
            break
        # The barrier's Hessian is between one and three times the one used here.
        step = -scipy.linalg.solve_triangular(triangle, pull) / 2
        center += step / (1 + np.abs(rows @ step).max())
    for _ in range(30):
        orthogonal, triangle = factored(rows, weights)
        weights = np.sum(orthogonal**2, axis=1) + 0.01 * size / count
    # The symmetric root leaves a box aligned with the axes.
    _, values, vectors = np.linalg.svd(triangle)
    return center, (vectors.T / values) @ vectors
