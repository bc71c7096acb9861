"""Prove which sites are walls, by asking what must hold for the log density to be finite.

The question runs backward through the graph. For each element of each value it gives a need: the
value that a discrete element must take, a bound on a continuous one, or `FREE`.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from pdmp_jax.tracing.graph import Graph, Node, Var, constants

FREE = -1
_NOT_MINUS_INF, _NOT_PLUS_INF, _NONZERO = 0, 1, 2

_LAYOUTS: dict[str, Any] = {
    "slice": lambda p, out, a: a[
        tuple(map(slice, p["start_indices"], p["limit_indices"], p["strides"] or [1] * a.ndim))
    ],
    "broadcast_in_dim": lambda p, out, a: np.broadcast_to(
        np.expand_dims(a, [i for i in range(len(out)) if i not in p["broadcast_dimensions"]]), out
    ),
    "reshape": lambda p, out, a: a.transpose(p["dimensions"] or range(a.ndim)).reshape(out),
    "squeeze": lambda p, out, a: a.reshape(out),
    "transpose": lambda p, out, a: a.transpose(p["permutation"]),
    "rev": lambda p, out, a: np.flip(a, p["dimensions"]),
    "concatenate": lambda p, out, *parts: np.concatenate(parts, p["dimension"]),
    "stack": lambda p, out, *parts: np.stack(parts, p["axis"]),
}


def needs(graph: Graph) -> dict[Var, np.ndarray]:
    """What each value must be for the graph's first output to be above −∞."""
    constant = constants(graph)
    found = {graph.outputs[0]: np.full((), _NOT_MINUS_INF, np.int8)}
    for node in reversed(graph.nodes):
        if len(node.outputs) != 1 or node.outputs[0] not in found:
            continue
        for var, need in _passed_back(node, found[node.outputs[0]], constant):
            if np.any(need != FREE):
                # An operand that was broadcast must meet the need of any element it fed.
                need = np.asarray(need, np.int8)
                spread = [i for i, size in enumerate(var.shape) if size != need.shape[i]]
                need = need.max(tuple(spread), keepdims=True) if var.shape else need.max()
                found[var] = np.maximum(found.get(var, FREE), need)
    return found


def count_unmet(need: np.ndarray, value: Array) -> Array:
    """How many elements of a value fail their need."""
    wrong = value != need
    if jnp.issubdtype(value.dtype, jnp.inexact):
        wrong = value == np.array([-np.inf, np.inf, 0, 0], value.dtype)[need]
    return jnp.sum(wrong & (need != FREE), dtype=jnp.int32)


def on_support(graph: Graph, need: dict[Var, np.ndarray]) -> Graph:
    """The graph without the branches that only a forbidden region takes."""

    def decided(node: Node) -> Node:
        which = need.get(node.inputs[0]) if node.name == "select_n" else None
        if which is None or not which.size or which.min() == FREE or which.min() != which.max():
            return node
        taken = node.inputs[1 + int(which.max())]
        return replace(node, name="copy", inputs=[taken], primitive=None, params={})

    return Graph(graph.inputs, [decided(node) for node in graph.nodes], graph.outputs)


def _passed_back(
    node: Node, need: np.ndarray, constant: Callable[[Var], Any]
) -> Iterator[tuple[Var, np.ndarray]]:
    name, inputs, result = node.name, node.inputs, node.outputs[0]

    def only(*pairs: tuple[int, int]) -> np.ndarray:
        """Translate the listed needs, and free the rest."""
        return np.select([need == old for old, _ in pairs], [new for _, new in pairs], FREE)

    if name in _LAYOUTS:
        yield from _through_layout(node, need)
    elif name == "select_n":
        yield from _through_select(node, need, constant)
    elif name == "argmax" and inputs[0].dtype == np.bool_:  # how `jnp.select` finds its case
        (axis,) = node.params["axes"]
        place, wanted = np.indices(inputs[0].shape)[axis], np.expand_dims(need, axis)
        yield inputs[0], np.where((wanted > 0) & (place <= wanted), place == wanted, FREE)
    elif name in ("convert_element_type", "copy"):
        if inputs[0].dtype == np.bool_ and result.continuous:
            yield inputs[0], only((_NONZERO, 1))
        elif inputs[0].dtype in (np.bool_, result.dtype) or (
            inputs[0].continuous and result.continuous
        ):
            yield inputs[0], need
    elif result.continuous or result.dtype == np.bool_:
        for var, pairs in _translations(node, constant):
            passed = only(*pairs)
            if name.startswith("reduce_"):
                passed = np.broadcast_to(np.expand_dims(passed, node.params["axes"]), var.shape)
            yield var, passed


def _translations(node: Node, constant: Callable[[Var], Any]) -> list[tuple[Var, Any]]:
    """For each input, the needs of the output that say something about it, and what they say."""
    name, inputs = node.name, node.inputs
    same = ((_NOT_MINUS_INF, _NOT_MINUS_INF), (_NOT_PLUS_INF, _NOT_PLUS_INF))
    opposite = ((_NOT_MINUS_INF, _NOT_PLUS_INF), (_NOT_PLUS_INF, _NOT_MINUS_INF))
    if name == "sub":
        return [(inputs[0], same), (inputs[1], opposite)]
    if name in ("mul", "div") and node.outputs[0].continuous:
        for var, factor in [inputs, inputs[::-1]][: 2 if name == "mul" else 1]:
            if (value := constant(factor)) is not None and 0 < abs(value) < np.inf:
                return [(var, (*(same if value > 0 else opposite), (_NONZERO, _NONZERO)))]
    table = {
        **dict.fromkeys(["and", "reduce_and"], ((1, 1),)),
        **dict.fromkeys(["or", "reduce_or"], ((0, 0),)),
        **dict.fromkeys(["add", "reduce_sum"], same),
        **dict.fromkeys(["mul", "reduce_prod"], ((_NONZERO, _NONZERO),)),
        "not": ((0, 1), (1, 0)),
        "neg": opposite,
        "log": ((_NOT_MINUS_INF, _NONZERO),),
    }
    if name in ("and", "or"):  # beside a constant that changes nothing, every need passes
        for var, other in (inputs, inputs[::-1]):
            if constant(other) == (name == "and"):
                return [(var, ((0, 0), (1, 1)))]
    return [(var, table[name]) for var in inputs] if name in table else []


def _through_layout(node: Node, need: np.ndarray) -> Iterator[tuple[Var, np.ndarray]]:
    ends = np.cumsum([0, *(int(np.prod(var.shape)) for var in node.inputs)])
    labels = [np.arange(*ends[i : i + 2]).reshape(var.shape) for i, var in enumerate(node.inputs)]
    placed = _LAYOUTS[node.name](node.params, node.outputs[0].shape, *labels)
    flat = np.full(ends[-1], FREE, np.int8)
    flat[placed[need != FREE]] = need[need != FREE]
    yield from ((var, flat[label]) for var, label in zip(node.inputs, labels, strict=True))


def _through_select(
    node: Node, need: np.ndarray, constant: Callable[[Var], Any]
) -> Iterator[tuple[Var, np.ndarray]]:
    which, *cases = node.inputs

    def possible(index: int) -> np.ndarray:
        value = constant(cases[index])
        if constant(which) not in (None, index):
            return np.zeros(need.shape, bool)
        if value is None:
            return np.ones(need.shape, bool)
        if not cases[index].continuous:
            return need == value
        return np.array([value > -np.inf, value < np.inf, value != 0, True])[need]

    allowed = np.stack([possible(index) for index in range(len(cases))])
    forced = np.where((need != FREE) & (allowed.sum(0) == 1), allowed.argmax(0), FREE)
    yield which, forced
    for index, case in enumerate(cases):
        yield case, np.where(forced == index, need, FREE)
