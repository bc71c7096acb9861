"""A graph's cost, from counts of operations. Timings would make the draws irreproducible."""

import math

from pdmp_jax.tracing.graph import Graph, Node
from pdmp_jax.xla.operations import RESHAPING, names

# Rough nanoseconds on one core. Only their ratios to each other, and to the sampler's own, matter.
_SLOW = names(
    "pow exp exp2 expm1 log log1p logistic sin cos tan asin acos atan atan2 sinh cosh tanh asinh "
    "acosh atanh erf erfc erf_inv lgamma digamma igamma igammac sort"
)
_FACTORING = names("cholesky lu qr eigh eig svd triangular_solve")
_TURNS = 30  # a guess at the length of a `while_loop`
_CALLBACK = 100_000.0


def cost_of(graph: Graph) -> float:
    """About how many nanoseconds one run takes."""
    return sum(map(_cost, graph.nodes), 0.0)


def _cost(node: Node) -> float:
    size = max((var.size for var in node.inputs + node.outputs), default=1)
    if "callback" in node.name:
        return _CALLBACK
    if node.bodies:
        turns = _TURNS if node.name == "while" else node.params.get("length", 1)
        return turns * (5 + sum(map(cost_of, node.bodies)))
    if node.name in RESHAPING:
        return 0.0
    if node.name == "dot_general":
        (axes, _), _ = node.params["dimension_numbers"]
        terms = math.prod(node.inputs[0].shape[axis] for axis in axes)
        return 1 + 0.2 * terms * node.outputs[0].size
    if node.name in _FACTORING:
        return 500 + 0.1 * size * max(var.shape[-1] for var in node.outputs if var.shape)
    if node.name in ("gather", "dynamic_slice"):
        size = node.outputs[0].size
    return 1 + size * (4 if node.name in _SLOW else 0.4 if node.name.startswith("reduce") else 0.1)
