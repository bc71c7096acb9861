"""Between a pytree position and a flat vector."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdmp_jax.xla.eager import namespace


@dataclass(frozen=True)
class Layout:
    """The structure, shapes and dtypes of a position. Unlike a closure, it compares by value."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[Any, ...]

    @classmethod
    def of(cls, position: Any, batch_axes: int = 0, whole: Sequence[bool] = ()) -> "Layout":
        """The layout of a position of floats. The leaves marked `whole` become integers."""
        leaves, tree = jax.tree.flatten_with_path(position)
        shapes, dtypes = [], []
        for (path, leaf), is_whole in zip_longest(leaves, whole):
            name = "position" + jax.tree_util.keystr(path)
            if not hasattr(leaf, "dtype") and not isinstance(leaf, int | float | complex):
                raise TypeError(f"{name} must be an array of floats, not {leaf!r}.")
            dtype = jnp.result_type(int if is_whole else leaf)
            if not is_whole and dtype not in (np.float32, np.float64):
                raise TypeError(
                    f"{name} has dtype {dtype}, and a position must be float32 or float64. Write "
                    "0.0 for 0, or use .astype(float); for an integer parameter, give its bounds "
                    "to pdmp_jax.discrete."
                )
            shapes.append(np.shape(leaf)[batch_axes:])
            dtypes.append(dtype)
        layout = cls(tree, tuple(shapes), tuple(dtypes))
        if not layout.size:
            raise ValueError(f"The position must hold at least one number, and is {position!r}.")
        return layout

    @classmethod
    def shaped(cls, values: Any, batch_axes: int = 0) -> "Layout":
        """The layout of arrays of any dtype, such as draws that hold integers."""
        leaves, tree = jax.tree.flatten(values)
        shapes = tuple(np.shape(leaf)[batch_axes:] for leaf in leaves)
        return cls(tree, shapes, tuple(map(jnp.result_type, leaves)))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def dtype(self) -> Any:
        """That of a flat position: the widest of the floats, or one as wide as the integers."""
        floats = [dtype for dtype in self.dtypes if dtype.kind == "f"]
        return np.result_type(*floats or [f"f{self.dtypes[0].itemsize}"])

    @property
    def columns(self) -> Any:
        """A position that holds the place of each entry in a flat one."""
        return replace(self, dtypes=(np.dtype(int),) * len(self.shapes)).unflatten(
            np.arange(self.size)
        )

    @property
    def whole(self) -> np.ndarray:
        """For each coordinate, whether it is an integer."""
        kinds = [dtype.kind != "f" for dtype in self.dtypes]
        return np.repeat(kinds, list(map(math.prod, self.shapes)))

    def flatten(self, position: Any) -> Any:
        """One vector, after any leading batch axes. It is NumPy's unless a leaf is traced."""
        parts, xp = [], namespace(position)
        for leaf, shape in zip(self.tree.flatten_up_to(position), self.shapes, strict=True):
            batch = np.shape(leaf)[: np.ndim(leaf) - len(shape)]
            parts.append(xp.asarray(leaf, self.dtype).reshape(*batch, math.prod(shape)))
        return xp.concatenate(parts, axis=-1)

    def unflatten(self, flat: Any) -> Any:
        """The inverse of `flatten`, for JAX and NumPy arrays alike."""
        leaves, start = [], 0
        for shape, dtype in zip(self.shapes, self.dtypes, strict=True):
            end = start + math.prod(shape)
            leaf = flat[..., start:end].reshape(flat.shape[:-1] + shape)
            with np.errstate(invalid="ignore"):  # a chain that has failed has no integers to give
                leaves.append(leaf.astype(dtype, copy=False))
            start = end
        return self.tree.unflatten(leaves)

    def leaf_names(self) -> list[str]:
        """A name for each leaf: its path in the pytree, or `x` for a bare array."""
        names = []
        for path, _ in jax.tree.leaves_with_path(self.tree.unflatten(range(len(self.shapes)))):
            name = jax.tree_util.keystr(path, simple=True, separator=".")
            names.append(name if name and not name[0].isdigit() else "x" + name)
        return names

    def names(self) -> list[str]:
        """A name for each coordinate, such as `beta[2]`."""
        return [
            name + (str(list(index)) if index else "")
            for name, shape in zip(self.leaf_names(), self.shapes, strict=True)
            for index in np.ndindex(shape)
        ]

    def describe(self, flat: Any) -> str:
        """A flat position in the user's names, cut short if it is long."""
        return describe(self.names(), flat)


def describe(names: list[str], flat: Any) -> str:
    """Up to ten values, with their names."""
    pairs = zip(names[:10], np.asarray(flat), strict=False)
    return ", ".join([f"{name}={value:.6g}" for name, value in pairs] + ["..."] * (len(names) > 10))
