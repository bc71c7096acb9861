"""Find the middle of a body by Newton's method, and the axes in which it is round."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from pdmp_jax.presolve.body import Body

# At a point, the gradient of a log density, and a matrix R with RᵀR close to −Hessian.
Derivatives = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
_MOST_STEPS, _AXIS_STEPS = 200, 15


def interior(body: Body) -> Body | None:
    """The body about a point strictly inside, or `None` if none is found.

    These are Newton steps on −Σ log s, from slacks s that need not yet equal offsets − normals y.
    """
    normals, point = body.normals, np.zeros(body.dimension)
    slack = np.maximum(body.offsets, 1)
    for _ in range(50):
        gap = body.offsets - normals @ point
        if np.all(gap > 1e-3 * slack):
            return body.moved(point)
        rows, excess = normals / slack[:, None], 1 - gap / slack
        try:
            factor = scipy.linalg.cho_factor(rows.T @ rows)
        except np.linalg.LinAlgError:
            return None
        step = -scipy.linalg.cho_solve(factor, (1 + excess) @ rows)
        fall = excess + rows @ step
        share = 0.9 / max(fall.max(), 0.9)
        point, slack = point + share * step, slack * (1 - share * fall)
    return None


def rounded(body: Body, derivatives: Derivatives | None = None) -> Body | None:
    """The body in the axes of a large inner ellipsoid, or `None` if it may be unbounded.

    The centre maximises f + Σ w log s, over the slacks s. The weights w are the facets' leverages
    (Vaidya's barrier), so redundant facets hardly count. The axes are those of John's ellipsoid
    around that centre. With a log density f, this is a Laplace approximation in which each facet
    is softened to a gamma law.
    """
    (count, size), center = body.normals.shape, np.zeros(body.dimension)
    if derivatives is None and (count <= size or not np.all(body.offsets > 0)):
        return None
    gradient, root, floor = 0 * center, np.zeros((0, size)), size / max(count, size)
    try:
        # The axes follow the ellipsoid, so that what is factored stays near the identity.
        slack, bounded = body.offsets, derivatives is not None
        rows = body.normals / slack[:, None]
        axes = np.eye(size) if bounded else _inverse(np.linalg.qr(rows, "r"))
        normals = body.normals @ axes
        for _ in range(_MOST_STEPS):
            gradient, root = (gradient, root) if derivatives is None else derivatives(center)
            rows, stiffness = normals / slack[:, None], root @ axes
            weights = np.sum((rows @ _whitening(rows, 1, stiffness)) ** 2, axis=1) + 0.1 * floor
            change = _whitening(rows, weights, stiffness)
            step = (gradient @ axes - weights @ rows) @ change
            axes, normals = axes @ change, normals @ change
            falls = normals @ step / slack
            # Then weights (1 + falls) / slack is positive and balances the normals (Stiemke).
            bounded = bounded or falls.min() > -0.5
            if bounded and step @ step < 0.001 * size:
                break
            if not bounded and (falls.max() <= 0 or slack.max() > 1e15 * body.offsets.max()):
                return None
            # The barrier's Hessian is between one and three times the one used here.
            share = 0.6 / max(1, np.max(falls, initial=0))
            center, slack = center + share * axes @ step, slack * (1 - share * falls)
        rows, stiffness = normals / slack[:, None], root @ axes
        for _ in range(_AXIS_STEPS):
            change = _whitening(rows, weights, stiffness)
            weights = weights * np.sum((rows @ change) ** 2, axis=1) + 0.01 * floor
        left, values, _ = np.linalg.svd(axes @ change)
    except np.linalg.LinAlgError:
        return None
    # The symmetric root leaves a box aligned with the axes.
    return body.moved(center, (left * values) @ left.T) if bounded else None


def _whitening(rows: np.ndarray, weights: np.ndarray | float, stiffness: np.ndarray) -> np.ndarray:
    """A root of the inverse of rowsᵀ diag(weights) rows + stiffnessᵀ stiffness."""
    rows = rows * np.sqrt(np.reshape(weights, (-1, 1)))
    gram = rows.T @ rows + stiffness.T @ stiffness
    return _inverse(scipy.linalg.cholesky(gram, check_finite=False))


def _inverse(triangle: Any) -> np.ndarray:
    diagonal = np.abs(np.diag(triangle))
    if not diagonal.min() > 1e-13 * diagonal.max():
        raise np.linalg.LinAlgError
    return scipy.linalg.lapack.dtrtri(triangle)[0]
