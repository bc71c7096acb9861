"""Take what does not depend on the position out of a graph, so that it is computed once.

XLA does not move work out of a branch, so a table or a Cholesky factor that the user's function
builds from data would otherwise be rebuilt at every event.
"""

from typing import Any

import jax

from pdmp_jax.tracing.graph import Graph, Var, constants, run
from pdmp_jax.tracing.sites import sites_in
from pdmp_jax.xla.loops import is_traced, without_gradient
from pdmp_jax.xla.operations import RESHAPING


def hoisted(graph: Graph) -> tuple[Graph, Graph]:
    """A graph from the closed-over arrays to new ones, and the rest, which takes those instead."""
    constant = constants(graph)
    *closed_over, point = graph.inputs
    varying: set[Var] = {point}
    early, late = [], []
    for node in graph.nodes:
        if varying.intersection(node.inputs) or sites_in(node) or node.stateful:
            varying.update(node.outputs)
        else:
            early.append(node)

    # What is free to redo stays, and so does a known number, which the proofs need to see.
    needed = set(graph.outputs)
    for node in reversed(graph.nodes):
        free = (
            node.name in ("iota", "convert_element_type", *RESHAPING) and node.name != "transpose"
        )
        wanted = needed.intersection(node.outputs)
        stays = node.stateful or varying.intersection(node.outputs)
        if stays or (wanted and (free or constant(node.outputs[0]) is not None)):
            late.append(node)
            needed.update(node.inputs)
    redone = {var for node in late for var in node.outputs}
    made = [*closed_over, *(var for node in early for var in node.outputs)]
    passed = [var for var in made if var in needed and var not in redone]
    prelude = Graph(closed_over, early, passed).pruned(passed)
    return prelude, Graph([*passed, point], late[::-1], graph.outputs)


class Prelude:
    """The hoisted part, as a function of the closed-over arrays. Concrete arrays stay concrete."""

    def __init__(self, graph: Graph) -> None:
        self._graph, self._compiled = graph, jax.jit(self._run)

    def _run(self, consts: list[Any]) -> list[Any]:
        return run(self._graph, consts)

    def __call__(self, consts: list[Any]) -> list[Any]:
        if not self._graph.nodes:
            return self._run(consts)
        if is_traced(consts):
            return self._compiled(without_gradient(consts))
        with jax.core.eval_context():
            return self._compiled(consts)
