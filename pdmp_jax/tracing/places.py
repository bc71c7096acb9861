"""Follow the entries of an array through the operations that only move them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdmp_jax.tracing.graph import Node
from pdmp_jax.xla.eager import Values, at_once, concrete, namespace
from pdmp_jax.xla.operations import names

_MOST_RUNS = 8  # slices, beyond which one gather is less to compile


def _sliced(xp: Any, params: dict[str, Any], array: Values) -> list[Values]:
    strides = params["strides"] or [1] * array.ndim
    return [array[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]]


def _reshaped(xp: Any, params: dict[str, Any], array: Values) -> list[Values]:
    order = params.get("dimensions")
    return [(array if order is None else array.transpose(order)).reshape(params["new_sizes"])]


def _broadcast(xp: Any, params: dict[str, Any], array: Values) -> list[Values]:
    shape = params["shape"]
    added = [axis for axis in range(len(shape)) if axis not in params["broadcast_dimensions"]]
    return [xp.broadcast_to(xp.expand_dims(array, added), shape)]


# The operations that are followed entry by entry. None of them repeats an entry.
REARRANGING = names("slice reshape squeeze transpose rev split unstack concatenate copy")

# With NumPy, so that nothing has to be compiled.
_IN_NUMPY: dict[str, Callable[..., Sequence[Values]]] = {
    "slice": _sliced,
    "reshape": _reshaped,
    "squeeze": lambda xp, p, a: [xp.squeeze(a, tuple(p["dimensions"]))],
    "transpose": lambda xp, p, a: [a.transpose(p["permutation"])],
    "rev": lambda xp, p, a: [xp.flip(a, tuple(p["dimensions"]))],
    "split": lambda xp, p, a: xp.split(a, np.cumsum(p["sizes"])[:-1], p["axis"]),
    "unstack": lambda xp, p, a: list(xp.moveaxis(a, p["axis"], 0)),
    "concatenate": lambda xp, p, *arrays: [xp.concatenate(arrays, p["dimension"])],
    "stack": lambda xp, p, *arrays: [xp.stack(arrays, p["axis"])],
    "tile": lambda xp, p, a: [xp.tile(a, p["reps"])],
    "broadcast_in_dim": _broadcast,
    "copy": lambda xp, p, a: [a],
}


def moved(node: Node, inputs: Sequence[Values]) -> Sequence[Values]:
    """A node that moves entries, applied to other arrays. An index out of range gives −1."""
    if node.name in _IN_NUMPY:
        return _IN_NUMPY[node.name](namespace(inputs), node.params, *inputs)
    if "fill_value" in node.params:
        node = replace(node, params={**node.params, "fill_value": -1})
    return concrete(at_once(node.bind, *inputs))


def _runs(places: np.ndarray) -> list[np.ndarray]:
    return np.split(places, np.flatnonzero(np.diff(places) != 1) + 1)


def taken(vector: Array, places: np.ndarray) -> Array:
    """`vector[places]`, as slices if the places allow it. XLA makes quicker loops of those."""
    flat = places.ravel()
    steps = np.unique(np.diff(flat))
    if len(steps) == 1 and steps[0] > 0:
        return lax.slice(vector, [flat[0]], [flat[-1] + 1], [steps[0]]).reshape(places.shape)
    if flat.size and np.sum(np.diff(flat) != 1) < _MOST_RUNS:
        parts = [vector[run[0] : run[-1] + 1] for run in _runs(flat)]
        return jnp.concatenate(parts).reshape(places.shape)
    return vector.at[places.astype(np.int32)].get(mode="promise_in_bounds")


def put(vector: Array, places: np.ndarray, values: Array) -> Array:
    """The vector with these values at these places."""
    if np.sum(np.diff(places) != 1) >= _MOST_RUNS:  # a scatter would keep XLA from fusing the loop
        sources = np.arange(vector.size)
        sources[places] = vector.size + np.arange(len(places))
        return taken(jnp.concatenate([vector, values]), sources)
    start = 0
    for run in _runs(places):
        part, start = values[start : start + len(run)], start + len(run)
        vector = lax.dynamic_update_slice(vector, part, (np.int32(run[0]),))
    return vector
