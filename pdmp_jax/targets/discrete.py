"""Targets with integer leaves. On the real line, each integer has the cell that rounds to it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax import Array

from pdmp_jax.targets.layout import Layout
from pdmp_jax.targets.piecewise import Chart, Piecewise
from pdmp_jax.targets.target import as_scalar, piecewise_of
from pdmp_jax.xla.eager import Values, namespace
from pdmp_jax.xla.loops import is_traced

Ends = tuple[Any, Any]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Integers(Chart):
    """x = ⌊z + ½⌋ in the integer leaves.

    Attributes:
        ends: For each leaf, `None`, or the least and the greatest values of its entries.
    """

    layout: Layout = field(metadata={"static": True})
    ends: tuple[Ends | None, ...]

    def outward(self, point: Values) -> Values:
        xp = namespace(point)
        return xp.where(self.layout.whole, xp.floor(point + 0.5), point)

    rounded = outward

    def lifted(self, rng_key: PRNGKey, point: Array) -> Array:
        point = self.outward(point)
        anywhere = point + jax.random.uniform(rng_key, point.shape, point.dtype, -0.5, 0.5)
        return jnp.where(self.layout.whole & (self.outward(anywhere) == point), anywhere, point)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Discrete:
    """The target that `discrete` makes."""

    logdensity_fn: Callable[[Any], Any] = field(metadata={"static": True})
    bounds: Any

    def layout_of(self, position: Any, batch_axes: int = 0) -> Layout:
        """That of a position, whose bounded leaves are integers however they are given."""
        whole = [pair is not None for pair in _for_each_leaf(self.bounds, position, "bounds")]
        if not any(whole):
            raise ValueError(
                f"bounds must give some leaf a pair (lower, upper), not {self.bounds}."
            )
        return Layout.of(position, batch_axes, whole)

    def traced(self, layout: Layout) -> Piecewise:
        """This target, for positions with the given layout."""
        blank = layout.tree.unflatten(range(len(layout.shapes)))
        rows = _for_each_leaf(self.bounds, blank, "bounds"), layout.shapes, layout.leaf_names()
        ends = tuple(
            pair and _checked(pair, shape, name, layout.dtype)
            for pair, shape, name in zip(*rows, strict=True)
        )
        reals = Layout(layout.tree, layout.shapes, (layout.dtype,) * len(ends))

        def function(point: Array) -> list[Array]:
            leaves, inside = jax.tree.leaves(reals.unflatten(point)), jnp.array(True)
            for place, pair in enumerate(ends):
                if pair is not None:
                    # Beyond a wall the value stays in range, so the function can still be called.
                    real, (lower, upper) = leaves[place], pair
                    leaves[place] = jnp.clip(jnp.floor(real + 0.5), lower, upper)
                    inside &= jnp.all(real >= lower - 0.5) & jnp.all(real < upper + 0.5)
            typed = (leaf.astype(dtype) for leaf, dtype in zip(leaves, layout.dtypes, strict=True))
            value = as_scalar(self.logdensity_fn(layout.tree.unflatten(typed)), layout)
            return [jnp.where(inside, value, -jnp.inf)]

        return piecewise_of(function, layout.size, layout, Integers(layout, ends), plain=True)


def _for_each_leaf(bounds: Any, position: Any, name: str) -> list[Ends | None]:
    """The pair of bounds of each leaf of the position, or `None` for a real one."""
    children, tree = jax.tree.flatten_with_path(position, is_leaf=lambda part: part is not position)
    if bounds is None or not children:
        return [None] * len(jax.tree.leaves(position))
    if jax.tree_util.treedef_is_leaf(tree):
        if not isinstance(bounds, tuple | list) or len(bounds) != 2:
            raise ValueError(f"{name} must be a pair (lower, upper), or None, not {bounds!r}.")
        return [(bounds[0], bounds[1])]
    keys = [jax.tree_util.keystr(path, simple=True) for path, _ in children]
    if isinstance(bounds, dict):
        given = {str(key): part for key, part in bounds.items()}
    elif isinstance(bounds, tuple | list) and len(bounds) == len(keys):
        given = {} if isinstance(position, dict) else dict(zip(keys, bounds, strict=True))
    else:
        given = {}
    if not given and bounds != {} or not set(given) <= set(keys):
        raise ValueError(
            f"{name} must follow the position, which has {keys} there, and it is {bounds!r}."
        )
    rows = zip(keys, children, strict=True)
    found = (_for_each_leaf(given.get(key), child, f"{name}[{key!r}]") for key, (_, child) in rows)
    return [pair for pairs in found for pair in pairs]


def largest_integer(dtype: Any) -> int:
    """That for which a point of this dtype still has room for a cell."""
    return 2 ** min(np.finfo(dtype).nmant - 1, 30)


def _checked(pair: Ends, shape: tuple[int, ...], name: str, dtype: Any) -> Ends:
    """Bounds as whole numbers of the point's dtype, which broadcast to a leaf."""
    most, ends = largest_integer(dtype), []
    for end, sign in zip(pair, (-1, 1), strict=True):
        end = sign * np.inf if end is None else end
        end = namespace(end).asarray(end, dtype)
        if end.ndim > len(shape) or any(
            own not in (1, size) for own, size in zip(end.shape[::-1], shape[::-1], strict=False)
        ):
            raise ValueError(f"A bound of {name} has shape {end.shape}, and {name} has {shape}.")
        if not is_traced(end) and np.any((end != np.floor(end)) | (-sign * end > most)):
            raise ValueError(
                f"The bounds of {name} must be whole numbers, and in {dtype} within ±{most:,}."
            )
        ends.append(namespace(end).clip(end, -most, most))
    if not is_traced(ends) and np.any(ends[0] > ends[1]):
        raise ValueError(f"A lower bound of {name} is above its upper bound.")
    return ends[0], ends[1]


def discrete(logdensity_fn: Callable[[Any], Any], bounds: Any) -> Discrete:
    """A log density with integer leaves, which reach it, and come back, as integers.

    Args:
        logdensity_fn: A plain log density, which may have jumps and walls of its own.
        bounds: A pair `(lower, upper)` for each integer leaf, in the structure of the position.
            Real leaves are left out, or have `None`. Bounds are inclusive, and may be arrays, or
            `None` for no limit.

    Example:
        ```python
        def logdensity(p):  # five coins with one unknown bias
            return jax.nn.log_sigmoid((2 * p["z"] - 1) * p["bias"]).sum() - p["bias"] ** 2 / 2

        target = pdmp.discrete(logdensity, {"z": (0, 1)})
        result = pdmp.sample(jax.random.key(0), target, {"z": jnp.zeros(5, int), "bias": 0.0})
        ```
    """
    if not callable(logdensity_fn):
        raise TypeError(f"logdensity_fn must be a plain function, not {logdensity_fn!r}.")
    return Discrete(logdensity_fn, bounds)
