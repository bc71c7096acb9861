"""A density under linear equalities, inequalities and bounds."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pdmp_jax.presolve.constraints import Constraints
from pdmp_jax.presolve.rounding import Body, rounded
from pdmp_jax.targets.layout import Layout
from pdmp_jax.targets.piecewise import Chart, Piecewise
from pdmp_jax.targets.target import trace_plain


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Embedding(Chart):
    """x = origin + embedding y, for y with normals y ≤ offsets."""

    origin: Any
    embedding: Any
    projection: Any
    normals: Any
    offsets: Any

    def outward(self, point: Array) -> Array:
        return self.origin + _times(self.embedding, point)

    def inward(self, flat: Array) -> Array:
        return _times(self.projection, flat - self.origin)

    def restricted(self, point: Array, logdensity: Array) -> Array:
        return jnp.where(jnp.all(_times(self.normals, point) <= self.offsets), logdensity, -jnp.inf)


def _times(matrix: Any, vectors: Array) -> Array:
    return jnp.tensordot(vectors, matrix, (-1, 1), precision="highest")


@jax.tree_util.register_static
class Polytope:
    """The target that `polytope` makes."""

    def __init__(
        self, logdensity_fn: Callable[[Any], Any] | None, constraints: Constraints
    ) -> None:
        self._logdensity_fn, self._constraints = logdensity_fn, constraints
        self._body = cache(self._rounded)
        if constraints.size is not None:
            self._body(constraints.size)  # so that bad constraints raise at once

    def _rounded(self, size: int) -> Body:
        body = rounded(*self._constraints.systems(size))
        if self._logdensity_fn is None and not body.bounded:
            raise ValueError(
                "The polytope is unbounded, so a uniform density on it is improper. Add bounds "
                "(there are none by default), or pass a log density."
            )
        return body

    def _known_body(self) -> Body:
        if self._constraints.size is None:
            raise ValueError(
                "These constraints do not show the number of coordinates. Pass an initial "
                "position, or give `bounds` one pair for each coordinate."
            )
        return self._body(self._constraints.size)

    @property
    def dimension(self) -> int:
        """The number of free coordinates, once all equalities are taken out."""
        return self._known_body().embedding.shape[1]

    def interior_point(self) -> np.ndarray:
        """A point well inside, in JAX's default float type."""
        return self._known_body().origin.astype(jnp.result_type(float))

    def traced(self, layout: Layout) -> Piecewise:
        """This target, for positions with the given layout."""
        if self._constraints.size not in (None, layout.size):
            raise ValueError(
                f"The constraints have {self._constraints.size} coordinates, and the position has "
                f"{layout.size}."
            )
        body = self._body(layout.size)
        chart = Embedding(*(part.astype(layout.dtype) for part in (*body[:3], *body.facets)))
        function = _flat if self._logdensity_fn is None else self._logdensity_fn
        return trace_plain(function, layout, chart, body.embedding.shape[1])

    def __repr__(self) -> str:
        if self._constraints.size is None:
            return "Polytope"
        return (
            f"Polytope of dimension {self.dimension} in {self._constraints.size} coordinates, "
            f"with {len(self._known_body().facets.bound)} inequalities"
        )


def _flat(position: Any) -> float:
    return 0.0


def polytope(
    logdensity_fn: Callable[[Any], Any] | None = None,
    *,
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    bounds: Any = None,
) -> Polytope:
    """A density on {x : A_ub x ≤ b_ub, A_eq x = b_eq, lower ≤ x ≤ upper}.

    The constraints are spelled as for `scipy.optimize.linprog`, but there are no bounds by
    default. They may be lists, arrays or SciPy sparse matrices, and may be redundant, badly scaled
    or so tight that they force equalities. Pass `None` as the start; draws come back in x.

    Args:
        logdensity_fn: A plain log density of x, which may have jumps. Uniform if left out.
        A_ub: The matrix of the inequalities.
        b_ub: Their right-hand sides.
        A_eq: The matrix of the equalities.
        b_eq: Their right-hand sides.
        bounds: One `(lower, upper)` pair for all coordinates, or one each. `None` is no bound.

    Example:
        ```python
        simplex = pdmp.polytope(A_eq=[[1, 1, 1]], b_eq=[1], bounds=(0, None))
        result = pdmp.sample(jax.random.key(0), simplex, None)
        ```

    Raises:
        ValueError: If the set is empty, is a single point, or is unbounded with a uniform density.
    """
    if logdensity_fn is not None and not callable(logdensity_fn):
        raise TypeError(f"logdensity_fn must be a plain function or None, not {logdensity_fn!r}.")
    return Polytope(logdensity_fn, Constraints(A_ub, b_ub, A_eq, b_eq, bounds))
