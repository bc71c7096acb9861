"""Split a log density into a sum of array-valued terms, keeping those in some coordinates.

Going back from the result, each operation that is linear in those coordinates is undone. What is
left are the terms, and the derivative of the result in each is its weight. A constraint that all of
many conditions hold is split too, into a term of 0 or −∞ for each.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from pdmp_jax.tracing.graph import (
    Graph,
    Node,
    Values,
    Var,
    all_values,
    constants,
    evaluated,
    open_side,
)
from pdmp_jax.tracing.parting import depending, retraced
from pdmp_jax.xla.operations import names

_SHAPING = names("broadcast_in_dim reshape squeeze transpose copy")
_ADDING = _SHAPING | names("add add_any sub neg reduce_sum convert_element_type")
_REDUCING = names("reduce_sum dot_general cumsum scatter-add")
# These are undone only above a sum. Within a term they would gain nothing.
_WEIGHTING = _REDUCING | names("mul div select_n slice concatenate")
# How a condition that must hold, or must fail, is made of others that all must.
_JOINING = {True: names("and reduce_and"), False: names("or reduce_or")}


class Summand(NamedTuple):
    """A value; or a condition, which `must` be true, or false, for the density to be above zero."""

    var: Var
    must: bool | None = None


# For each summand, from the result back: the node that is undone, if any, and its parts.
_Parts = dict[Summand, tuple[Node | None, list[Summand]]]


def terms_of(graph: Graph) -> Graph:
    """A graph whose outputs are terms in the last input. A boolean one is true beyond a wall."""
    parts, dtype = _taken_apart(graph), graph.inputs[-1].dtype

    def function(*args: Array) -> list[Array]:
        values, zeros = all_values(graph, args), _zeros(parts, dtype)

        def total(probes: list[Array]) -> Array:
            return _total(parts, dict(zip(zeros, probes, strict=True)), values, dtype, linear=True)

        # The result is linear in the probes, so the weights are the same anywhere.
        weights = jax.grad(total)([*zeros.values()])
        return [
            jnp.where(weight == 0, 0, weight * jnp.asarray(values[var], dtype))
            if must is None
            else (weight != 0) & (jnp.asarray(values[var], bool) != must)
            for (var, must), weight in zip(zeros, weights, strict=True)
        ]

    return retraced(function if parts else lambda *_: [], graph.inputs)


def rest_of(graph: Graph) -> Graph:
    """A graph whose output is all that `terms_of` leaves out."""
    parts, dtype = _taken_apart(graph), graph.inputs[-1].dtype
    return retraced(
        lambda *args: [
            _total(parts, _zeros(parts, dtype), all_values(graph, args), dtype, linear=False)
        ],
        graph.inputs,
    )


def _zeros(parts: _Parts, dtype: DTypeLike) -> dict[Summand, Array]:
    return {s: jnp.zeros(s.var.shape, dtype) for s, (node, _) in parts.items() if node is None}


def _total(
    parts: _Parts, found: dict[Summand, Array], values: Values, dtype: DTypeLike, linear: bool
) -> Array:
    """The result, from stand-ins for the terms. A condition stands for how often it fails."""

    def operand(part: Summand) -> Array:
        if part in found or part.must is None:
            return found[part] if part in found else values[part.var]
        return (jnp.asarray(values[part.var], bool) != part.must).astype(dtype)

    for summand, (node, inner) in reversed(parts.items()):
        if node is not None and summand.must is None and inner[-1].must is not None:  # a wall
            branch, failures = jnp.asarray(operand(inner[0]), dtype), operand(inner[1])
            beyond = jnp.asarray(values[node.inputs[2 - inner[1].must]], dtype)  # type: ignore[operator]
            found[summand] = (
                branch + failures if linear else jnp.where(failures > 0, beyond, branch)
            )
        elif node is not None:
            found[summand] = _rebuilt(node, list(map(operand, inner)), summand.must, dtype)
    return found[next(iter(parts))]


def total_of(terms: Graph) -> Graph:
    """The graph of the sum of the outputs of `terms_of`."""
    dtype = terms.inputs[-1].dtype
    return retraced(
        lambda *args: [summed(evaluated(terms, terms.outputs, args), dtype)], terms.inputs
    )


def summed(terms: Sequence[Array], dtype: DTypeLike) -> Array:
    """The sum of the outputs of `terms_of`. Outside the support it is −∞, even if a term is NaN."""
    total = sum((jnp.sum(part) for part in merged(terms, dtype)), jnp.zeros((), dtype))
    walled = sum(jnp.any(term) for term in terms if term.dtype == bool and not term.ndim)
    return jnp.where(walled, -jnp.inf, total)


def merged(terms: Sequence[Array], dtype: DTypeLike) -> list[Array]:
    """One term for each shape, since a sum over an array costs more than one more addend in it."""
    found: dict[tuple[int, ...], Array] = {}
    for term in sorted(terms, key=lambda term: term.dtype == bool):
        total = found.get(term.shape, jnp.zeros((), dtype))
        found[term.shape] = jnp.where(term, -jnp.inf, total) if term.dtype == bool else total + term
    return list(found.values())


def _taken_apart(graph: Graph) -> _Parts:
    moving, constant = depending(graph, graph.inputs[-1:]), constants(graph)
    sums: set[Var] = set()

    def wall_in(node: Node) -> list[Summand]:
        """The condition and the other branch, if one branch of a choice is infinite."""
        if (place := open_side(node, constant)) and node.inputs[0].dtype == bool:
            return [Summand(node.inputs[place]), Summand(node.inputs[0], place == 2)]
        return []

    def parts_of(node: Node, must: bool | None) -> list[Summand] | None:
        if must is not None:
            return _conditions(node, must, constant)
        linear = _is_linear(node, moving) and (node.name in _ADDING or node.outputs[0] in sums)
        return wall_in(node) or (list(map(Summand, node.inputs)) if linear else None)

    for node in graph.nodes:
        above_a_sum = node.name in _REDUCING or sums.intersection(node.inputs)
        if above_a_sum and _is_linear(node, moving) or wall_in(node):
            sums.add(node.outputs[0])

    wanted = {Summand(graph.outputs[0])}
    found: _Parts = {}
    for maker in [*reversed(graph.nodes), None]:
        outputs = graph.inputs[-1:] if maker is None else maker.outputs
        for summand in (Summand(var, must) for var in outputs for must in (None, True, False)):
            if summand in wanted and summand.var in moving:
                parts = None if maker is None else parts_of(maker, summand.must)
                found[summand] = (None, []) if parts is None else (maker, parts)
                wanted.update(parts or ())
    return found


def _conditions(node: Node, must: bool, constant: Callable[[Var], Any]) -> list[Summand] | None:
    """The conditions on a node's inputs that together make its result equal `must`, if any."""
    is_logical = all(var.dtype == bool for var in node.inputs)
    if node.name == "not" and is_logical:
        return [Summand(node.inputs[0], not must)]
    if node.name in _JOINING[must] and is_logical or node.name in _SHAPING:
        return [Summand(var, must) for var in node.inputs]
    if node.name == "convert_element_type" and is_logical:  # as `cond` does to its condition
        return [Summand(node.inputs[0], must)]
    if node.name == "ne" and constant(node.inputs[1]) == 0:
        return [Summand(node.inputs[0], must)]
    return None


def _is_linear(node: Node, moving: set[Var]) -> bool:
    moves = [var in moving for var in node.inputs]
    if node.name not in _ADDING | _WEIGHTING or not any(moves):
        return False
    result, kinds = node.outputs[0], {np.dtype(var.dtype).kind for var in node.inputs}
    if node.name == "convert_element_type":
        return result.continuous and not result.complex and kinds <= {"f", "i"}
    if np.dtype(result.dtype).kind not in ("f" if node.name in ("div", "scatter-add") else "fi"):
        return False
    if node.name in ("mul", "dot_general"):
        return sum(moves) == 1
    fixed = {"div": 1, "select_n": 0, "scatter-add": 1}.get(node.name)
    return fixed is None or not moves[fixed]


def _rebuilt(node: Node, inputs: list[Any], must: bool | None, dtype: DTypeLike) -> Array:
    """A node's result in floats, whatever its own type is."""
    if node.name == "convert_element_type" or node.name in ("ne", "not"):
        return jnp.broadcast_to(inputs[0], node.outputs[0].shape)
    if must is not None and node.name not in _SHAPING:
        return sum(jnp.sum(count, node.params.get("axes", ())) for count in inputs)  # type: ignore[return-value]
    index = {"select_n": 0, "scatter-add": 1}.get(node.name)
    dtype = node.outputs[0].dtype if node.name == "scatter-add" else dtype
    inputs = [x if place == index else jnp.asarray(x, dtype) for place, x in enumerate(inputs)]
    if node.name == "dot_general":
        return lax.dot_general(inputs[0], inputs[1], node.params["dimension_numbers"])
    return inputs[0] * inputs[1] if node.name == "mul" else node.bind(*inputs)[0]
