"""Each primitive that hides a branch, written out in terms of sites."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdmp_jax.tracing.graph import Node
from pdmp_jax.tracing.sites import site


def _site(node: Node, kind: str, left: Any, right: Any = 0.0) -> Array:
    return site(kind, left, right, node.name, node.source)


def _maximum(node: Node, a: Array, b: Array) -> Array:
    return jnp.where(_site(node, ">", a, b), a, b)


def _minimum(node: Node, a: Array, b: Array) -> Array:
    return jnp.where(_site(node, ">", b, a), a, b)


def _sign(node: Node, a: Array) -> Array:
    # Two sites, since the operand may be zero throughout a region.
    return _site(node, ">", a).astype(a.dtype) - _site(node, ">", 0.0, a).astype(a.dtype)


def _round(node: Node, a: Array) -> Array:
    even = node.params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN
    return _site(node, "round_even" if even else "round_away", a)


def _convert(node: Node, a: Array) -> Array:
    dtype = node.outputs[0].dtype
    if dtype == np.bool_:
        return ~_site(node, "equal", a)
    return node.bind(a if node.outputs[0].continuous else _site(node, "trunc", a))[0]


def _atan2(node: Node, y: Array, x: Array) -> Array:
    half_turn = jnp.where(_site(node, ">=", y), math.pi, -math.pi).astype(x.dtype)
    return jnp.where(_site(node, ">=", x), jnp.arctan2(y, x), jnp.arctan2(-y, -x) + half_turn)


def _tournament(node: Node, a: Array) -> Array:
    """max, min, argmax and argmin by n − 1 matches. The earlier entry wins a tie, as in JAX."""
    axes, (result,) = node.params["axes"], node.outputs
    values = jnp.moveaxis(a, axes, range(len(axes))).reshape(-1, *result.shape)
    places = lax.broadcasted_iota(jnp.int32, values.shape, 0)
    while len(values) > 1:
        paired = len(values) // 2 * 2
        early, late = values[:paired:2], values[1:paired:2]
        upset = _site(node, ">", *((late, early) if "max" in node.name else (early, late)))
        values, places = (
            jnp.concatenate([jnp.where(upset, both[1:paired:2], both[:paired:2]), both[paired:]])
            for both in (values, places)
        )
    return (places if node.name.startswith("arg") else values)[0].astype(result.dtype)


def _running(node: Node, a: Array) -> Array:
    pick = _maximum if node.name == "cummax" else _minimum
    axis, reverse = node.params["axis"], node.params["reverse"]
    return lax.associative_scan(lambda x, y: pick(node, x, y), a, reverse=reverse, axis=axis)


def _order(node: Node, keys: Array, axis: int) -> Array:
    """A stable argsort, with a surface wherever two keys can swap."""
    keys = jnp.moveaxis(keys, axis, 0)
    size = len(keys)
    early, late = np.triu_indices(size, 1)
    swapped = _site(node, ">", keys[early], keys[late]).astype(jnp.int32)
    ranks = jnp.zeros(keys.shape, jnp.int32).at[early].add(swapped).at[late].add(1 - swapped)
    return jnp.moveaxis(jnp.argsort(ranks, axis=0), 0, axis)


def _sort(node: Node, *operands: Array) -> list[Array]:
    axis = node.params["dimension"]
    if node.inputs[0].continuous:
        order = _order(node, operands[0], axis)
    else:
        order = jnp.argsort(operands[0], axis=axis)
    return [jnp.take_along_axis(operand, order, axis) for operand in operands]


def _top_k(node: Node, a: Array) -> list[Array]:
    axis = node.params.get("axis", -1)
    order = lax.slice_in_dim(_order(node, -a, axis), 0, node.params["k"], axis=axis)
    return [jnp.take_along_axis(a, order, axis), order.astype(node.outputs[1].dtype)]


RULES: dict[str, Callable[..., Any]] = {
    "abs": lambda node, a: jnp.where(_site(node, ">", a), a, -a),
    "max": _maximum,
    "min": _minimum,
    "clamp": lambda node, low, a, high: _minimum(node, _maximum(node, a, low), high),
    "sign": _sign,
    "floor": lambda node, a: _site(node, "floor", a),
    "ceil": lambda node, a: _site(node, "ceil", a),
    "round": _round,
    "rem": lambda node, a, b: a - b * _site(node, "trunc", a / b),
    "convert_element_type": _convert,
    "atan2": _atan2,
    "atan2pi": lambda node, y, x: _atan2(node, y, x) / math.pi,
    "is_finite": lambda node, a: _site(node, "equal", a - a),
    **dict.fromkeys(["eq", "eq_to"], lambda node, a, b: _site(node, "equal", a, b)),
    "ne": lambda node, a, b: ~_site(node, "equal", a, b),
    **dict.fromkeys(["reduce_max", "reduce_min", "argmax", "argmin"], _tournament),
    **dict.fromkeys(["cummax", "cummin"], _running),
    "sort": _sort,
    "top_k": _top_k,
    # The process needs the density's true gradient, whatever an optimiser was meant to see.
    "stop_gradient": lambda node, a: a,
}
