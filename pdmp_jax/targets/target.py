"""The two ways to write a target: as a plain log density, or with explicit surfaces."""

import os
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pdmp_jax.arguments import require_number
from pdmp_jax.targets.density import Density
from pdmp_jax.targets.layout import Layout
from pdmp_jax.targets.piecewise import Chart, Piecewise
from pdmp_jax.tracing.program import trace
from pdmp_jax.tracing.sites import site
from pdmp_jax.xla.checksum import checksum
from pdmp_jax.xla.loops import is_traced
from pdmp_jax.xla.settings import usual_settings

Function = Callable[..., Any]


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True)
class Target:
    """A density whose boundaries are listed by hand.

    Args:
        logdensity_fn: `logdensity_fn(position, sides)`. It must be smooth in the position while
            `sides` is held, and `-inf` in a forbidden region.
        surfaces_fn: `surfaces_fn(position)` returns an array, or a pytree of arrays, whose zero
            sets are the boundaries. `sides` has the same structure and holds `value > 0`; with no
            surfaces it is `None`.
        grad_fn: `grad_fn(position, sides)` replaces autodiff, and may be opaque.
        lipschitz: A bound on the spectral norm of the Hessian of the log density, in every region.
            It makes the bound used for thinning rigorous.

    Example:
        ```python
        half_normal = pdmp.Target(
            lambda x, positive: jnp.where(positive, -x**2 / 2, -jnp.inf), lambda x: x
        )
        ```
    """

    logdensity_fn: Function
    surfaces_fn: Function | None = None
    _: KW_ONLY
    grad_fn: Function | None = None
    lipschitz: Any = None

    def tree_flatten(self) -> tuple[tuple[Any], tuple[Any, ...]]:
        return (self.lipschitz,), (self.logdensity_fn, self.surfaces_fn, self.grad_fn)

    @classmethod
    def tree_unflatten(cls, functions: tuple[Any, ...], leaves: tuple[Any]) -> "Target":
        return cls(*functions[:2], grad_fn=functions[2], lipschitz=leaves[0])

    def traced(self, layout: Layout) -> Piecewise:
        """This target, for positions with the given layout."""
        require_number("lipschitz", self.lipschitz, zero_allowed=True)

        def function(point: Array) -> list[Array]:
            position = layout.unflatten(point)
            sides = None
            if self.surfaces_fn is not None:
                sides = jax.tree.map(self._side, self.surfaces_fn(position))
            value = as_scalar(self.logdensity_fn(position, sides), layout)
            if self.grad_fn is None:
                return [value]
            return [value, _flat_gradient(self.grad_fn(position, sides), layout)]

        target = piecewise_of(function, layout.size, layout, Chart(), plain=False)
        return replace(target, lipschitz=self.lipschitz)

    def _side(self, value: Any) -> Array:
        if not jnp.issubdtype(jnp.result_type(value), jnp.floating):
            raise TypeError(
                f"surfaces_fn returned an array of {jnp.result_type(value)}. It must return floats "
                "that are zero on the boundary: `x - 1`, not `x > 1`."
            )
        code = getattr(self.surfaces_fn, "__code__", None)
        source = f"{os.path.basename(code.co_filename)}:{code.co_firstlineno}" if code else "Target"
        return site(">", value, 0.0, "surfaces_fn", source)


@usual_settings()
def from_logdensity(logdensity_fn: Callable[[Any], Any], position: Any) -> Piecewise:
    """Find the jumps, kinks and walls of a plain log density.

    Each branch on a value that depends on the position becomes a surface. Only the shapes and
    dtypes of `position` are used. Print the result to see what was found, and which latents get
    local moves. A target from `discrete` may stand in the function's place.

    Example:
        ```python
        print(pdmp.from_logdensity(lambda x: -x @ x / 2 + 2.0 * (x[0] > 0), jnp.zeros(3)))
        ```

    Raises:
        UnsupportedOperationError: If the function holds an operation whose boundaries cannot be
            found, such as a `while_loop` that depends on the position.
    """
    if hasattr(logdensity_fn, "layout_of"):
        return resolved(logdensity_fn, position)[0]
    return trace_plain(logdensity_fn, Layout.of(position), Chart()).readable()


def trace_plain(
    logdensity_fn: Function, layout: Layout, chart: Chart, dimension: int | None = None
) -> Piecewise:
    """Trace a plain log density of the user's position, as a function of the chart's point."""
    if not callable(logdensity_fn):
        raise TypeError(f"logdensity_fn must be a function of the position, not {logdensity_fn!r}.")

    def function(point: Array) -> list[Array]:
        value = as_scalar(logdensity_fn(layout.unflatten(chart.outward(point))), layout)
        return [chart.restricted(point, value)]

    return piecewise_of(function, dimension or layout.size, layout, chart, plain=True)


def piecewise_of(
    function: Function, dimension: int, layout: Layout, chart: Chart, *, plain: bool
) -> Piecewise:
    """The target whose log density is the first result of a function of the chart's point."""
    point = jax.ShapeDtypeStruct((dimension,), layout.dtype)
    program, original, consts = trace(function, point, plain=plain)
    density = Density(original, original.prepared(consts))
    return Piecewise(program, layout, dimension, program.prepared(consts), density, chart)


def start_of(target: Any, position: Any) -> Any:
    """The start, which a polytope supplies if `position` is `None`."""
    if position is not None:
        return position
    if not hasattr(target, "interior_point"):
        raise ValueError("initial_position may be None only for a target made by `polytope`.")
    return target.interior_point()


def resolved(target: Any, position: Any) -> tuple[Piecewise, Any]:
    """The traced target, and its `start_of`."""
    position = start_of(target, position)
    return as_piecewise(target, layout_of(target, position)), position


def layout_of(target: Any, position: Any, batch_axes: int = 0) -> Layout:
    """That of a position. Only the target can say that some leaves are integers."""
    return getattr(target, "layout_of", Layout.of)(position, batch_axes)


def require_finite(layout: Layout, flat: Any) -> None:
    """Raise if a flat start, or one of many, is known to hold NaN or an infinity."""
    if not is_traced(flat) and not np.isfinite(flat).all():
        *chain, column = np.argwhere(~np.isfinite(flat))[0]
        raise ValueError(
            f"initial_position must be finite, and {layout.names()[column]} is "
            f"{flat[(*chain, column)]}{f' in chain {chain[0]}' if chain else ''}."
        )


def as_piecewise(target: Any, layout: Layout) -> Piecewise:
    """Trace any kind of target. This runs on every call, so closed-over values are never stale."""
    if isinstance(target, Piecewise):
        if target.layout != layout:
            raise ValueError(
                f"The target was traced for positions with {_outline(target.layout)}, but this one "
                f"has {_outline(layout)}. Call from_logdensity again, or pass the function itself."
            )
        return target
    if hasattr(target, "traced"):
        return target.traced(layout)
    if callable(target):
        return trace_plain(target, layout, Chart())
    raise TypeError(f"target must be a log density function or a Target, not {target!r}.")


def checksum_of(target: Piecewise) -> int:
    """A checksum of the function and its data. It is zero if they are traced."""
    return 0 if is_traced(target) else int(checksum(target, target.density.original.serial))


def inward(target: Piecewise, flat: Any) -> Any:
    """The points for some flat positions of the user's. Without a chart, nothing is compiled."""
    return flat if type(target.chart) is Chart else _inward(target.chart, flat)


def outward(target: Piecewise, points: Any) -> Any:
    """The user's flat positions at some points. NaN stays NaN."""
    return points if type(target.chart) is Chart else _outward(target.chart, points)


@jax.jit
def _inward(chart: Chart, flat: Array) -> Array:
    return chart.inward(flat)


@jax.jit
def _outward(chart: Chart, points: Array) -> Array:
    return jnp.where(jnp.isnan(points[..., :1]), jnp.nan, chart.outward(points))


def as_scalar(value: Any, layout: Layout) -> Array:
    """What a log density returned, checked."""
    if not isinstance(value, jax.Array | np.ndarray | np.generic | int | float) or np.ndim(value):
        found = f"shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
        raise ValueError(f"logdensity_fn must return a scalar, not {found}. Sum over its terms.")
    if jnp.iscomplexobj(value):
        raise TypeError("logdensity_fn must return a real number, not a complex one.")
    return jnp.asarray(value).astype(jnp.result_type(value, layout.dtype))


def _flat_gradient(gradient: Any, layout: Layout) -> Array:
    leaves, tree = jax.tree.flatten(gradient)
    if tree != layout.tree or tuple(map(np.shape, leaves)) != layout.shapes:
        raise ValueError(
            f"grad_fn must return the structure and shapes of the position ({_outline(layout)}), "
            f"and returned {jax.tree.map(np.shape, gradient)}."
        )
    return layout.flatten(gradient)


def _outline(layout: Layout) -> str:
    parts = zip(layout.leaf_names(), layout.shapes, layout.dtypes, strict=True)
    return ", ".join(f"{name}: {dtype}{list(shape)}" for name, shape, dtype in parts)
