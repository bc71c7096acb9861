"""Put a site in place of each branch of a plain log density."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from pdmp_jax.tracing.branches import RULES, Branch
from pdmp_jax.tracing.capture import capture
from pdmp_jax.tracing.comparisons import COMPARISONS, Comparisons
from pdmp_jax.tracing.graph import Graph, Node, Values, run, run_scan
from pdmp_jax.tracing.marks import opaque
from pdmp_jax.tracing.motion import Motion
from pdmp_jax.tracing.numbers import Numbers


def with_sites(graph: Graph) -> tuple[Graph, Exception | None]:
    """The same function, with its branches on its last input made through sites.

    Code that cannot be read stays as it is, and so does any branch on its results. Then there is
    also an error, which names the first such code.
    """
    motion, values = Motion(graph), Values()
    numbers = Numbers(graph, motion.levels, values)
    comparisons = Comparisons(numbers, motion.levels, values)

    def body(inner: Graph, args: Sequence[Any], taken: Array | None) -> list[Any]:
        return run(inner, args, partial(visit, taken), values)

    def visit(taken: Array | None, node: Node, args: list[Any]) -> Sequence[Any]:
        name = node.name
        if node in motion.opaque:
            return opaque(node, args, taken)
        if node in motion.branches and name in COMPARISONS:
            return [comparisons.compare(node)]
        if node in motion.branches:
            result = RULES[name](Branch(node, numbers, comparisons), *map(jnp.asarray, args))
            return result if isinstance(result, list) else [result]
        if node not in motion.opened:
            return node.bind(*args)
        if name == "scan":
            return run_scan(node, args, lambda ins, _: (body(node.bodies[0], ins, taken), None))[0]
        if name != "cond":
            return body(node.bodies[0], args, taken)
        cases = []
        for index, case in enumerate(node.bodies):
            chosen = jnp.equal(args[0], index)
            cases.append(body(case, args[1:], chosen if taken is None else taken & chosen))
        return [lax.select_n(args[0], *outputs) for outputs in zip(*cases, strict=True)]

    shapes = [var.abstract for var in graph.inputs]
    result, consts = capture(lambda *args: body(graph, args, None), *shapes)
    for var, value in zip(result.inputs, consts, strict=False):
        var.value = value  # tables that the rules made, which are the same on every call
    inputs = result.inputs[len(consts) :]
    for var, old in zip(inputs, graph.inputs, strict=True):
        var.mutable = old.mutable
    return Graph(inputs, result.nodes, result.outputs).pruned(result.outputs), motion.refusal
