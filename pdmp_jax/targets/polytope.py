"""A density under linear equalities, inequalities and bounds."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pdmp_jax.presolve.audit import coarseness
from pdmp_jax.presolve.body import Body
from pdmp_jax.presolve.constraints import Constraints
from pdmp_jax.presolve.stages import presolved
from pdmp_jax.presolve.system import System
from pdmp_jax.targets.layout import Layout
from pdmp_jax.targets.leaning import leaned
from pdmp_jax.targets.piecewise import Chart, Piecewise
from pdmp_jax.targets.target import checksum_of, trace_plain
from pdmp_jax.xla.eager import at_once
from pdmp_jax.xla.loops import is_traced
from pdmp_jax.xla.settings import full_precision

# Above this dimension, warm-up is too short to estimate a matrix, and a product with one is dear.
LARGEST_DENSE = 256


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Embedding(Chart):
    """x = origin + embedding y, for y with normals y ≤ offsets.

    Attributes:
        is_round: Whether the density of y has about unit scale in every direction.
    """

    origin: Any
    embedding: Any
    projection: Any
    normals: Any
    offsets: Any
    volume: Any
    is_round: bool = field(default=False, metadata={"static": True})

    def log_volume(self) -> Any:
        return self.volume

    def outward(self, point: Array) -> Array:
        return self.origin + _times(self.embedding, point)

    def inward(self, flat: Array) -> Array:
        return _times(self.projection, flat - self.origin)

    def restricted(self, point: Array, logdensity: Array) -> Array:
        return jnp.where(jnp.all(_times(self.normals, point) <= self.offsets), logdensity, -jnp.inf)


def _times(matrix: Any, vectors: Array) -> Array:
    with full_precision():
        return jnp.tensordot(vectors, matrix, (-1, 1))


class _Prepared:
    """A body, with its log volume and the precision that it needs. Both are costly to find."""

    def __init__(self, system: System, body: Body) -> None:
        self.system, self.body, self.log_volume = system, body, body.log_volume()
        self.coarseness, self.finest = coarseness(system, body)

    def traced(self, function: Callable[[Any], Any], layout: Layout, is_round: bool) -> Piecewise:
        if layout.dtype != np.float64 and self.coarseness * jnp.finfo(layout.dtype).eps > 1:
            raise ValueError(
                f"{layout.dtype} is too coarse for this polytope: its rounding hides the range of "
                f"{self.finest}. Add jax.config.update('jax_enable_x64', True) at the start of the "
                "program, and give any start in float64."
            )
        parts: Any = [np.asarray(part, layout.dtype) for part in (*self.body[:5], self.log_volume)]
        return trace_plain(function, layout, Embedding(*parts + [is_round]), self.body.dimension)


@jax.tree_util.register_static
class Polytope:
    """The target that `polytope` makes. It pickles, with its presolve, if its density does."""

    def __init__(
        self,
        logdensity_fn: Callable[[Any], Any] | None,
        constraints: Constraints | System,
        progress_bar: bool | None = None,
    ) -> None:
        self._constraints, self._progress_bar = constraints, progress_bar
        self._bodies: dict[int, _Prepared] = {}  # by size, and shared by all densities on them
        self._set_density(logdensity_fn)

    def _set_density(self, logdensity_fn: Callable[[Any], Any] | None) -> None:
        if logdensity_fn is not None and not callable(logdensity_fn):
            raise TypeError(
                f"logdensity_fn must be a plain function or None, not {logdensity_fn!r}."
            )
        self._logdensity_fn = logdensity_fn
        self._leaned: dict[int, _Prepared] = {}  # by the checksum of the density
        if self._constraints.size is not None:
            self._prepared()  # so that bad constraints raise at once

    def with_density(self, logdensity_fn: Callable[[Any], Any] | None) -> Self:
        """The same set under another log density, or the uniform one, with no second presolve.

        Example:
            ```python
            square = pdmp.polytope(bounds=[(0, 1), (0, 1)])
            tilted = square.with_density(lambda x: 3 * x[0])
            ```
        """
        other = copy.copy(self)
        other._set_density(logdensity_fn)
        return other

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_leaned": {}}  # those checksums differ in another process

    def _prepared(self, size: int | None = None) -> _Prepared:
        given, size = self._constraints, size or self._constraints.size
        if size is None:
            raise ValueError(
                "These constraints do not show the number of coordinates. Pass an initial "
                "position, or give `bounds` one pair for each coordinate."
            )
        if size not in self._bodies:
            system = given if isinstance(given, System) else given.system(size)
            self._bodies[size] = _Prepared(system, presolved(system, self._progress_bar))
        if self._logdensity_fn is None and (endless := self._bodies[size].body.endless):
            raise ValueError(
                f"The polytope is unbounded in {endless}, so a uniform density on it is improper. "
                "Add bounds (there are none by default), or pass a log density."
            )
        return self._bodies[size]

    @property
    def dimension(self) -> int:
        """The number of free coordinates, once all equalities are taken out."""
        return self._prepared().body.dimension

    def interior_point(self) -> np.ndarray:
        """A point well inside, in JAX's default float type."""
        return self._prepared().body.origin.astype(jnp.result_type(float))

    def traced(self, layout: Layout) -> Piecewise:
        """This target, for positions with the given layout."""
        if self._constraints.size not in (None, layout.size):
            raise ValueError(
                f"The constraints have {self._constraints.size} coordinates, and the position has "
                f"{layout.size}."
            )
        plain, function = self._prepared(layout.size), self._logdensity_fn
        target = plain.traced(_flat if function is None else function, layout, function is None)
        if function is None or target.dimension <= LARGEST_DENSE or is_traced(target):
            return target
        if (checksum := checksum_of(target)) not in self._leaned:
            body = at_once(lambda: leaned(plain.body, target.density, layout.dtype))
            self._leaned = {checksum: _Prepared(plain.system, body)}
        found = self._leaned[checksum]
        return found.traced(function, layout, found.body is not plain.body)

    def __repr__(self) -> str:
        if self._constraints.size is None:
            return "Polytope"
        return (
            f"Polytope of dimension {self.dimension} in {self._constraints.size} coordinates, "
            f"with {len(self._prepared().body.offsets)} inequalities"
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
    progress_bar: bool | None = None,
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
        progress_bar: Whether to show one in a long presolve. By default, as for `sample`.

    Example:
        ```python
        simplex = pdmp.polytope(A_eq=[[1, 1, 1]], b_eq=[1], bounds=(0, None))
        result = pdmp.sample(jax.random.key(0), simplex, None)
        ```

    Raises:
        ValueError: If the set is empty, is a single point, is unbounded with a uniform density, is
            too large, or cannot be reduced to a body that meets the constraints.
    """
    return Polytope(logdensity_fn, Constraints(A_ub, b_ub, A_eq, b_eq, bounds), progress_bar)
