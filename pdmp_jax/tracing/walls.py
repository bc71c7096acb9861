"""Prove which sites are walls, by asking what must hold for the log density to be finite.

The question runs backward through the graph. A *need* is the value that a discrete element must
take, or a bound on a continuous one, which NaN never meets. Each comes with a mask of the elements
that have it. The proof may use the values of data, or the code alone.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pdmp_jax.tracing.graph import Graph, Node, Var
from pdmp_jax.tracing.outcomes import LAYOUTS, Outcomes
from pdmp_jax.tracing.places import moved
from pdmp_jax.xla.eager import namespace
from pdmp_jax.xla.loops import is_traced

FREE = -1
_NOT_MINUS_INF, _NOT_PLUS_INF, _NONZERO = 0, 1, 2
_SAME = {_NOT_MINUS_INF: _NOT_MINUS_INF, _NOT_PLUS_INF: _NOT_PLUS_INF}
_OPPOSITE = {_NOT_MINUS_INF: _NOT_PLUS_INF, _NOT_PLUS_INF: _NOT_MINUS_INF}
# For each operation, what a need of its result says about every operand.
_TRANSLATIONS = {
    **dict.fromkeys(["and", "reduce_and"], {1: 1}),
    **dict.fromkeys(["or", "reduce_or"], {0: 0}),
    **dict.fromkeys(["add", "reduce_sum"], _SAME),
    **dict.fromkeys(["mul", "reduce_prod"], {_NONZERO: _NONZERO}),
    "not": {0: 1, 1: 0},
    "neg": _OPPOSITE,
    "log": {_NOT_MINUS_INF: _NONZERO},
}

Demands = Iterator[tuple[Var, int, Any]]


def needs(graph: Graph) -> dict[Var, np.ndarray]:
    """What the code alone shows each element must be, for the first output to be above −∞."""
    return {var: _codes(var, masks) for var, masks in _masks(graph, {}).items()}


def needs_given(graph: Graph, data: Sequence[Any], wanted: Sequence[Var]) -> list[Any]:
    """As `needs`, for the `wanted` variables, with the values of all inputs but the last."""
    found = _masks(graph, dict(zip(graph.inputs[:-1], data, strict=True)))
    return [_codes(var, found.get(var, {})) for var in wanted]


def may_be_needed(graph: Graph) -> set[Var]:
    """The variables that have a need under some data, found by a proof with unknown data."""
    found: set[Var] = set()
    inputs = graph.inputs[:-1]
    shapes = [var.abstract for var in inputs]
    jax.eval_shape(
        lambda *data: found.update(_masks(graph, dict(zip(inputs, data, strict=True)))), *shapes
    )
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


def _masks(graph: Graph, data: Mapping[Var, Any]) -> dict[Var, dict[int, Any]]:
    """For each variable and need, the elements that have it."""
    outcomes = Outcomes(graph, data)
    found: dict[Var, dict[int, Any]] = {graph.outputs[0]: {_NOT_MINUS_INF: np.True_}}
    for node in reversed(graph.nodes):
        if len(node.outputs) != 1 or any(var.complex for var in node.inputs):
            continue
        for need, mask in found.get(node.outputs[0], {}).items():
            for var, passed, where in _passed_back(node, need, mask, outcomes):
                if not _nowhere(where):
                    masks = found.setdefault(var, {})
                    masks[passed] = masks.get(passed, np.False_) | _fitted(where, var.shape)
    return found


def _codes(var: Var, masks: dict[int, Any]) -> Any:
    """One need for each element, or `FREE`. Of several, any one is true."""
    xp, codes = namespace(masks), np.full(var.shape, FREE, np.int8)
    for need in sorted(masks):
        codes = xp.where(masks[need], np.int8(need), codes)
    return codes


def _fitted(mask: Any, shape: tuple[int, ...]) -> Any:
    """An operand that was broadcast must meet the need of any element it fed."""
    if not shape:
        return mask.any()
    spread = tuple(i for i, size in enumerate(mask.shape) if size != 1 == shape[i])
    mask = mask.any(spread, keepdims=True) if spread else mask
    return namespace(mask).broadcast_to(mask, shape)


def _nowhere(mask: Any) -> bool:
    return not is_traced(mask) and not mask.any()


def _all(*masks: Any) -> Any:
    """Their conjunction, which stays plainly false beside a traced mask."""
    return np.False_ if any(map(_nowhere, masks)) else reduce(lambda a, b: a & b, masks)


def _meets(var: Var, need: int, value: Any) -> Any:
    if not var.continuous:
        return value == need
    if need == _NONZERO:
        return (value > 0) | (value < 0)
    return value > -np.inf if need == _NOT_MINUS_INF else value < np.inf


def _fails(var: Var, need: int, outcomes: Outcomes) -> Any:
    """Where a value cannot meet a need, whatever the position."""
    values = outcomes.of(var)
    return np.False_ if values is None else _all(*(~_meets(var, need, v) for v in values))


def _passed_back(node: Node, need: int, mask: Any, outcomes: Outcomes) -> Demands:
    name, inputs, (result,) = node.name, node.inputs, node.outputs
    if switch := outcomes.switch(result):
        if_false, if_true = (_meets(result, need, value) for value in outcomes.of(result) or ())
        yield switch, 0, _all(mask, if_false, ~if_true)
        yield switch, 1, _all(mask, if_true, ~if_false)
    if name in LAYOUTS:
        yield from _through_layout(node, need, mask)
    elif name == "select_n":
        yield from _through_select(node, need, mask, outcomes)
    elif name == "argmax" and inputs[0].dtype == np.bool_:  # how `jnp.select` finds its case
        (axis,) = node.params["axes"]
        place = np.indices(inputs[0].shape, sparse=True)[axis]
        mask = namespace(mask).expand_dims(mask, axis)
        yield inputs[0], 0, _all(mask, place < need)
        yield inputs[0], 1, _all(mask, (place == need) & (need > 0))
    elif name in ("convert_element_type", "copy"):
        if inputs[0].dtype == result.dtype or (inputs[0].continuous and result.continuous):
            yield inputs[0], need, mask
    elif result.continuous or result.dtype == np.bool_:
        if name.startswith("reduce_") and name in _TRANSLATIONS:
            mask = namespace(mask).expand_dims(mask, node.params["axes"])
        for var, translation, where in _translations(node, need, outcomes):
            if need in translation:
                yield var, translation[need], _all(mask, where)


def _translations(
    node: Node, need: int, outcomes: Outcomes
) -> Iterator[tuple[Var, dict[int, int], Any]]:
    """Operands, what needs of the result say about them, and at which elements."""
    name, inputs = node.name, node.inputs
    if name in _TRANSLATIONS:
        yield from ((var, _TRANSLATIONS[name], np.True_) for var in inputs)
    if name == "sub":
        yield from ((inputs[0], _SAME, np.True_), (inputs[1], _OPPOSITE, np.True_))
    if name in ("mul", "div"):
        for var, other in [inputs, inputs[::-1]][: 2 if name == "mul" else 1]:
            if (factor := outcomes.known(other)) is not None:
                yield var, {**_SAME, _NONZERO: _NONZERO}, (factor > 0) & (factor < np.inf)
                yield var, {**_OPPOSITE, _NONZERO: _NONZERO}, (factor < 0) & (factor > -np.inf)
    if name in ("and", "or"):  # where one operand cannot give the answer, the other must
        for var, other in (inputs, inputs[::-1]):
            yield var, {need: need}, _fails(other, need, outcomes)


def _through_layout(node: Node, need: int, mask: Any) -> Demands:
    ends = np.cumsum([0, *(var.size for var in node.inputs)])
    labels = [np.arange(*ends[i : i + 2]).reshape(var.shape) for i, var in enumerate(node.inputs)]
    (placed,) = moved(node, labels)
    flat: Any = np.zeros(ends[-1], bool)
    if is_traced(mask):
        flat = jnp.asarray(flat).at[placed].max(mask)
    else:
        flat[placed[mask]] = True
    for var, start, end in zip(node.inputs, ends, ends[1:], strict=False):
        yield var, need, flat[start:end].reshape(var.shape)


def _through_select(node: Node, need: int, mask: Any, outcomes: Outcomes) -> Demands:
    which, *cases = node.inputs
    if len(cases) > np.iinfo(np.int8).max:
        return
    bad = [_fails(case, need, outcomes) for case in cases]
    out = [fails | _fails(which, index, outcomes) for index, fails in enumerate(bad)]
    for index, case in enumerate(cases):
        yield which, index, _all(mask, ~bad[index], *bad[:index], *bad[index + 1 :])
        yield case, need, _all(mask, ~out[index], *out[:index], *out[index + 1 :])
