"""Run a scan's steps side by side, wherever no step needs the one before.

A chain that is written with `scan` mostly carries a copy of its last input, and a running sum.
Neither is a true recursion, and without the loop its terms can be told apart.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from pdmp_jax.tracing.graph import Graph, Node, Var, run
from pdmp_jax.tracing.parting import retraced


def vectorised(graph: Graph) -> Graph:
    """The graph with the steps of its scans side by side; or the same object, if it has no scan."""
    if all(node.name != "scan" for node in graph.nodes):
        return graph
    return retraced(lambda *args: run(graph, args, _bind_side_by_side), graph.inputs)


def _bind_side_by_side(node: Node, inputs: list[Any]) -> Sequence[Any]:
    """`node.bind`, with no loop left in a scan but that of its true recursions."""
    if node.name != "scan" or node.stateful or not node.params["length"]:
        return node.bind(*inputs)
    (body,), (start, end), length = node.bodies, node.scan_split, node.params["length"]
    ordered = (lambda rows: rows[::-1]) if node.params["reverse"] else (lambda rows: rows)
    consts = dict(zip(body.inputs[:start], inputs, strict=False))
    firsts = dict(zip(body.inputs[start:end], map(jnp.asarray, inputs[start:end]), strict=True))
    results = dict(zip(firsts, body.outputs, strict=False))
    # What each step is given: its slices, and each carry once its whole history is known.
    rows = dict(zip(body.inputs[end:], map(ordered, inputs[end:]), strict=True))
    lasts: dict[Var, Any] = {}

    def step(outputs: list[Var], held: dict[Var, Any], row: list[Any]) -> list[Any]:
        given = consts | dict(zip(rows, row, strict=True)) | held
        args = [given.get(var) for var in body.inputs]
        return list(map(jnp.asarray, run(body.pruned(outputs), args, _bind_side_by_side)))

    def at_all_steps(outputs: list[Var], held: dict[Var, Any]) -> list[Any]:
        return jax.vmap(partial(step, outputs, held), axis_size=length)([*rows.values()])

    def recursion(group: list[Var], carry: list[Any], row: list[Any]) -> tuple[Any, Any]:
        held = dict(zip(group, carry, strict=True))
        return step([results[var] for var in group], held, row), carry

    while unknown := [var for var in firsts if var not in rows]:
        needs = {var: _read(body, results[var]).intersection(unknown) for var in unknown}
        carry = min(unknown, key=lambda var: len(_closure(needs, var)))
        first, group = firsts[carry], [var for var in unknown if var in _closure(needs, carry)]
        if not group:
            (made,) = at_all_steps([results[carry]], {})
            rows[carry], lasts[carry] = jnp.concatenate([first[None], made[:-1]]), made[-1]
        elif group == [carry] and _accumulates(body, carry, results[carry]):
            (added,) = at_all_steps([results[carry]], {carry: jnp.zeros_like(first)})
            rows[carry] = lax.cumsum(jnp.concatenate([first[None], added[:-1]]))
            lasts[carry] = first + jnp.sum(added, axis=0, dtype=first.dtype)
        else:
            begun, xs = [firsts[var] for var in group], [*rows.values()]
            ends, histories = lax.scan(partial(recursion, group), begun, xs, length=length)
            lasts |= zip(group, ends, strict=True)
            rows |= zip(group, histories, strict=True)
    stacked = at_all_steps(body.outputs[end - start :], {})
    return [*(lasts[var] for var in firsts), *map(ordered, stacked)]


def _read(body: Graph, output: Var) -> set[Var]:
    return {output}.union(*(node.inputs for node in body.pruned([output]).nodes))


def _closure(needs: dict[Var, set[Var]], carry: Var) -> set[Var]:
    """All the carries that one needs, however many steps back."""
    found = needs[carry]
    while (more := found.union(*(needs[var] for var in found))) != found:
        found = more
    return found


def _accumulates(body: Graph, carry: Var, result: Var) -> bool:
    """Whether the result is the carry, plus what does not depend on it."""
    sums = {carry}
    for node in body.pruned([result]).nodes:
        if uses := [var in sums for var in node.inputs if sums.intersection(node.inputs)]:
            adds = node.name == "add" and sum(uses) == 1 or node.name == "sub" and not uses[1]
            retypes = node.name == "convert_element_type" and node.outputs[0].dtype == carry.dtype
            if not (adds or retypes) or node.outputs[0].shape != carry.shape:
                return False
            sums.update(node.outputs)
    return not jnp.issubdtype(carry.dtype, jax.dtypes.extended) and carry.dtype != bool
