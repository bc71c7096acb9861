"""Find the branches of a plain log density, and put a site in place of each."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from pdmp_jax.tracing.branches import RULES
from pdmp_jax.tracing.capture import CUSTOM_DERIVATIVES, capture
from pdmp_jax.tracing.comparisons import Comparisons
from pdmp_jax.tracing.degrees import moving
from pdmp_jax.tracing.graph import Graph, Node, Values, run, run_scan
from pdmp_jax.tracing.sites import refusal
from pdmp_jax.xla.operations import UNSUPPORTED

# Whether each comparison asks for "above", and whether it is strict.
_COMPARISONS = {
    "gt": (True, True),
    "ge": (True, False),
    "lt": (False, True),
    "le": (False, False),
    "lt_to": (False, True),
    "le_to": (False, False),
}


def with_sites(graph: Graph) -> Graph:
    """The same function, with every branch on its last input made through a site."""
    moves, values = moving(graph), Values()
    comparisons = Comparisons(graph, moves, values)

    def branches(node: Node) -> bool:
        """Whether a node that stays as it is would hide a jump or a kink."""
        if node.smooth or not any(moves[var] for var in node.inputs):
            return False
        if node.name == "convert_element_type":
            return not node.outputs[0].continuous
        if node.name in ("scan", "cond", *CUSTOM_DERIVATIVES):
            return any(branches(inner) for body in node.bodies for inner in body.nodes)
        if node.name == "abs" and jnp.issubdtype(node.inputs[0].dtype, jnp.complexfloating):
            return False
        return _may_branch(node)

    def visit(node: Node, args: list[Any]) -> Sequence[Any]:
        name = node.name
        varies = not node.smooth and any(moves[var] for var in node.inputs)
        if varies and name == "scan":
            body = node.bodies[0]
            return run_scan(node, args, lambda ins, _: (run(body, ins, visit, values), None))[0]
        if varies and name == "cond":
            cases = [run(body, args[1:], visit, values) for body in node.bodies]
            return [lax.select_n(args[0], *outputs) for outputs in zip(*cases, strict=True)]
        if not branches(node):
            return node.bind(*args)
        if name in CUSTOM_DERIVATIVES:
            # The rule would take its branches from the position, not from the region.
            return run(node.bodies[0], args, visit, values)
        if name in _COMPARISONS:
            return [comparisons.compare(node, *_COMPARISONS[name])]
        if name in RULES:
            result = RULES[name](node, *map(jnp.asarray, args))
            return result if isinstance(result, list) else [result]
        raise refusal("while_loop" if name == "while" else name, node.source, _reason(node))

    shapes = [jax.ShapeDtypeStruct(var.shape, var.dtype) for var in graph.inputs]
    result, consts = capture(lambda *args: run(graph, args, visit, values), *shapes)
    for var, value in zip(result.inputs, consts, strict=False):
        var.value = value  # tables that the rules made, which are the same on every call
    return Graph(result.inputs[len(consts) :], result.nodes, result.outputs).pruned(result.outputs)


def _may_branch(node: Node) -> bool:
    name = node.name
    if name in RULES or name in _COMPARISONS or name in UNSUPPORTED or name == "while":
        return True
    if not all(var.continuous for var in node.outputs):
        return True
    # What flows into the body of an unknown operation is unknown, so any branch there counts.
    return name != "custom_linear_solve" and any(
        _may_branch(inner) and any(var.continuous for var in inner.inputs)
        for body in node.bodies
        for inner in body.nodes
        if not inner.smooth and inner.name != "convert_element_type"
    )


def _reason(node: Node) -> str:
    if node.name == "while":
        return (
            "the loop works on the position and its length is not fixed, so it may jump wherever "
            "the length changes (a `scan`, or a `fori_loop` with constant bounds, is fine)"
        )
    if not all(var.continuous for var in node.outputs):
        return "it makes a discrete value from the position, by a rule that is not known"
    return "it is not smooth in the position, and there is no rule for its surfaces"
