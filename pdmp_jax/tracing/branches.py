"""Each primitive that hides a branch, written out in terms of sites."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdmp_jax.tracing.comparisons import Comparisons
from pdmp_jax.tracing.graph import Node
from pdmp_jax.tracing.marks import patched, steady
from pdmp_jax.tracing.numbers import Numbers
from pdmp_jax.tracing.sites import site

Rule = Callable[..., Any]


class Branch(NamedTuple):
    """The operation that a rule is writing out."""

    node: Node
    numbers: Numbers
    comparisons: Comparisons

    def site(self, kind: str, left: Any, right: Any = 0.0) -> Array:
        return site(kind, left, right, self.node.name, self.node.source)

    def is_nan(self, first: Array) -> Array:
        """Where its first operand is NaN."""
        number = self.numbers.is_number(self.node.inputs[0], first, self.node)
        return jnp.broadcast_to(~number, first.shape)

    def watched(self, first: Array) -> Array:
        """Its first operand, fit to be tested for NaN."""
        return self.numbers.watched(self.node.inputs[0], first, self.node)


def _exactly(rule: Rule) -> Rule:
    """A rule that is right on ordinary numbers, made right on NaN, infinities and −0.0 too."""

    def exact(at: Branch, *args: Array) -> Array:
        finite = at.node.name != "rem" and all(map(at.numbers.finite, at.node.inputs))
        return patched(at.node, rule(at, *args), args, finite=finite)

    return exact


def _maximum(at: Branch, a: Array, b: Array) -> Array:
    return jnp.where(at.site(">", a, b), a, b)


def _minimum(at: Branch, a: Array, b: Array) -> Array:
    return jnp.where(at.site(">", b, a), a, b)


def _extreme(at: Branch, a: Array, b: Array) -> Array:
    first_wins = at.comparisons.first_wins(at.node)
    if first_wins is None:
        return (_maximum if at.node.name == "max" else _minimum)(at, a, b)
    return jnp.where(first_wins, a, b)


def _sign(at: Branch, a: Array) -> Array:
    # Two sites, since the operand may be zero throughout a region.
    return at.site(">", a).astype(a.dtype) - at.site(">", 0.0, a).astype(a.dtype)


def _round(at: Branch, a: Array) -> Array:
    even = at.node.params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN
    return at.site("round_even" if even else "round_away", a)


def _convert(at: Branch, a: Array) -> Array:
    if at.node.outputs[0].dtype == np.bool_:
        return ~at.site("equal", a)
    return at.node.bind(at.site("trunc", a))[0]


def _equal(at: Branch, a: Array, b: Array) -> Array:
    tests_for_nan = at.node.inputs[0] is at.node.inputs[1]
    return at.site("equal", at.watched(a) if tests_for_nan else a, b)


def _equal_in_order(at: Branch, a: Array, b: Array) -> Array:
    return at.site("equal", a, b) | at.is_nan(a) & steady(jnp.isnan(b))


def _atan2(at: Branch, y: Array, x: Array) -> Array:
    level, upright = at.site("equal", y), at.site("equal", x)
    upper = at.site(">=", y) & ~(level & steady(jnp.signbit(y)))
    half_turn = jnp.where(upper, math.pi, -math.pi).astype(x.dtype)
    angle = jnp.where(at.site(">=", x), jnp.arctan2(y, x), jnp.arctan2(-y, -x) + half_turn)
    # Where x is zero throughout, the angle jumps with y, and so must be held.
    angle = jnp.where(upright & ~level, half_turn / 2, angle)
    return angle / math.pi if at.node.name == "atan2pi" else angle


def _tournament(at: Branch, a: Array) -> Array:
    """max, min, argmax and argmin by n − 1 matches. NaN wins, then the earlier entry, as in JAX."""
    name, axes, (result,) = at.node.name, at.node.params["axes"], at.node.outputs
    wants_place = name.startswith("arg")
    values, nans = (
        jnp.moveaxis(part, axes, range(len(axes))).reshape(-1, *result.shape)
        for part in (a, at.is_nan(a) if wants_place else jnp.zeros(a.shape, bool))
    )
    places = lax.broadcasted_iota(jnp.int32, values.shape, 0)
    while len(values) > 1:
        paired = len(values) // 2 * 2
        early, late = values[:paired:2], values[1:paired:2]
        upset = at.site(">", *((late, early) if "max" in name else (early, late)))
        if wants_place:
            upset |= nans[1:paired:2] & ~nans[:paired:2]
        values, places, nans = (
            jnp.concatenate([jnp.where(upset, both[1:paired:2], both[:paired:2]), both[paired:]])
            for both in (values, places, nans)
        )
    return (places if wants_place else values)[0].astype(result.dtype)


def _running(at: Branch, a: Array) -> Array:
    pick = _maximum if at.node.name == "cummax" else _minimum
    axis, reverse = at.node.params["axis"], at.node.params["reverse"]
    return lax.associative_scan(lambda x, y: pick(at, x, y), a, reverse=reverse, axis=axis)


def _order(at: Branch, keys: Array, axis: int, overruled: Callable[[Any, Any], Any]) -> Array:
    """A stable argsort, with a surface wherever two keys can swap.

    `overruled(early, late)` tells where two keys swap though the first is not the greater. It is
    given a function for each, which picks that key's entry from an array shaped like `keys`.
    """
    first, second = np.triu_indices(keys.shape[axis], 1)

    def early(a: Array) -> Array:
        return jnp.moveaxis(a, axis, 0)[first]

    def late(a: Array) -> Array:
        return jnp.moveaxis(a, axis, 0)[second]

    swapped = (at.site(">", early(keys), late(keys)) | overruled(early, late)).astype(jnp.int32)
    ranks = jnp.zeros(jnp.moveaxis(keys, axis, 0).shape, jnp.int32)
    ranks = ranks.at[first].add(swapped).at[second].add(1 - swapped)
    return jnp.moveaxis(jnp.argsort(ranks, axis=0), 0, axis)


def _sort(at: Branch, *operands: Array) -> list[Array]:
    keys, axis = operands[0], at.node.params["dimension"]
    if at.node.inputs[0].continuous:
        nans = at.is_nan(keys)  # which come last
        order = _order(at, keys, axis, lambda early, late: early(nans) & ~late(nans))
    else:
        order = jnp.argsort(keys, axis=axis)
    return [jnp.take_along_axis(operand, order, axis) for operand in operands]


def _top_k(at: Branch, a: Array) -> list[Array]:
    # It goes by the bits: NaN is greatest or least according to its sign, and 0.0 is above −0.0.
    sign = jnp.where(steady(jnp.signbit(a)), -1, 1)
    nans, zeros = jnp.where(at.is_nan(a), sign, 0), jnp.where(at.site("equal", a), sign, 0)

    def overruled(early: Any, late: Any) -> Array:
        return (early(nans) < late(nans)) | (late(zeros) - early(zeros) == 2)

    axis = at.node.params.get("axis", -1)
    order = lax.slice_in_dim(_order(at, -a, axis, overruled), 0, at.node.params["k"], axis=axis)
    return [jnp.take_along_axis(a, order, axis), order.astype(at.node.outputs[1].dtype)]


_ON_NUMBERS: dict[str, Rule] = {
    "abs": lambda at, a: jnp.where(at.site(">", a), a, -a),
    **dict.fromkeys(["max", "min"], _extreme),
    "clamp": lambda at, low, a, high: _minimum(at, _maximum(at, a, low), high),
    "sign": _sign,
    "floor": lambda at, a: at.site("floor", a),
    "ceil": lambda at, a: at.site("ceil", a),
    "round": _round,
    "rem": lambda at, a, b: a - b * at.site("trunc", a / b),
    **dict.fromkeys(["atan2", "atan2pi"], _atan2),
    **dict.fromkeys(["reduce_max", "reduce_min"], _tournament),
    **dict.fromkeys(["cummax", "cummin"], _running),
}
RULES: dict[str, Rule] = {
    **{name: _exactly(rule) for name, rule in _ON_NUMBERS.items()},
    "convert_element_type": _convert,
    "is_finite": lambda at, a: at.site("equal", at.watched(a) - a),
    "eq": _equal,
    "eq_to": _equal_in_order,
    "ne": lambda at, a, b: ~_equal(at, a, b),
    **dict.fromkeys(["argmax", "argmin"], _tournament),
    "sort": _sort,
    "top_k": _top_k,
    # The process needs the density's true gradient, whatever an optimiser was meant to see.
    "stop_gradient": lambda at, a: a,
}
