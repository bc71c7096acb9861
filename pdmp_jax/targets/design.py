"""Recognise variable selection in a regression, and split the graph at the linear predictor Xβ.

After the split comes the likelihood, which reads Xβ alone. Before it is the prior, in which each
inclusion indicator ("switch") and its coefficient ("slab") have terms of their own.
"""

from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from pdmp_jax.targets.blocks import Family, family_of
from pdmp_jax.targets.density import Density
from pdmp_jax.targets.hinges import halves_of, ranges_of
from pdmp_jax.targets.parts import Opened
from pdmp_jax.targets.piecewise import Piecewise
from pdmp_jax.tracing.graph import Graph, Node, evaluated
from pdmp_jax.tracing.meetings import sources_of
from pdmp_jax.tracing.original import Original
from pdmp_jax.tracing.parting import parted
from pdmp_jax.tracing.places import put, taken
from pdmp_jax.tracing.reads import reads_of
from pdmp_jax.tracing.terms import terms_of, total_of
from pdmp_jax.xla.eager import Values, at_once, concrete, namespace
from pdmp_jax.xla.loops import is_traced

_MANY = 24  # fewer switches are left to carried moves, which refit all the slabs jointly


class _Cut(NamedTuple):
    """Each graph takes the closed-over arrays first.

    Attributes:
        prior: The whole graph, which then takes the product and the point.
        likelihood: The terms in the product. It takes the point, and then the product.
        coefficients: β, from the point.
        reads: The coordinates that the likelihood reads.
    """

    prior: Graph
    likelihood: Original
    coefficients: Graph
    reads: np.ndarray


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Design:
    """A linear predictor Xβ whose columns are selected.

    Attributes:
        family: Each block is a switch and its slab, or one coordinate with an atom.
        entries: For each block, its entry of β.
        rows: For each block, its column of X. `norms` holds the sum of its squares.
        half: For each atom, half the length of its plateau; or `None` for switches.
    """

    node: Node = field(metadata={"static": True})
    graph: Graph = field(metadata={"static": True})
    entries: tuple[int, ...] = field(metadata={"static": True})
    family: Family
    rows: Values
    norms: Values
    half: Values

    def product(self, consts: list[Any], point: Array) -> Array:
        """Xβ at a point."""
        return evaluated(self.graph, self.node.outputs, [*consts, point])[0]

    def coefficients(self, consts: list[Any], point: Array, values: Array) -> Array:
        """Each block's entry of β, if the blocks have these values."""
        graph = _cut(self.graph, self.node).coefficients
        point = put(point, self.family.part.columns, values.ravel())
        (vector,) = evaluated(graph, graph.outputs, [*consts, point])
        return taken(vector, np.array(self.entries))

    def likelihood(self, consts: list[Any], point: Array) -> Density:
        """The log density as a function of the product, up to a constant."""
        original = _cut(self.graph, self.node).likelihood
        return Density(original, original.prepared([*consts, point]))

    def __repr__(self) -> str:
        count, kind = len(self.entries), "switches" if self.half is None else "atoms"
        return f"Column moves:\n  {count:6d} {kind} in `{self.family.name}`"


@lru_cache(maxsize=32)
def _cut(graph: Graph, node: Node) -> _Cut:
    (*consts, point), (product,) = graph.inputs, node.outputs
    nodes = [other for other in graph.nodes if other is not node]
    prior = Graph([*consts, product, point], nodes, graph.outputs).pruned(graph.outputs)
    total = total_of(terms_of(Graph([*consts, point, product], prior.nodes, graph.outputs)))
    *fixed, own, last = total.inputs
    sources = sources_of(Graph([*fixed, last, own], total.nodes, total.outputs))
    reads = sources.get(total.outputs[0], np.zeros(point.shape, bool))
    vector = [var for var in node.inputs if len(var.shape) == 1]
    return _Cut(prior, Original(total), graph.pruned(vector), reads)


def design_of(target: Piecewise) -> Design | None:
    """The first product Xβ that is the only way by which many switches or atoms reach the data."""
    (lowest, counts), original = ranges_of(target), target.density.original
    flags = (halves_of(target) > 0) | (lowest == 0) & (counts == 2)
    if flags.sum() < _MANY or original.calls_back or original.is_explicit:
        return None
    opened = Opened.of(target.density)
    sources = sources_of(opened.graph)
    for node in (node for node in opened.graph.nodes if node.name == "dot_general"):
        kinds = sorted((len(var.shape), var in sources) for var in node.inputs)
        if kinds == [(1, True), (2, False)] and len(node.outputs[0].shape) == 1:
            read = sources[node.outputs[0]]
            if (flags & read).sum() >= _MANY and (
                found := _design(target, opened, node, read, flags)
            ):
                return found
    return None


def _design(
    target: Piecewise, opened: Opened, node: Node, read: np.ndarray, flags: np.ndarray
) -> Design | None:
    layout, cut = target.layout, _cut(opened.graph, node)
    leaves = dict(zip(layout.leaf_names(), jax.tree.leaves(layout.columns), strict=True))
    name = max(leaves, key=lambda name: (flags & read)[leaves[name]].sum())
    leaf = leaves[name]
    own, slabs, bounds = (flags & read)[leaf], [], []
    latents, count = leaf[own], own.sum()
    if layout.whole[latents[0]]:
        alike = (other for other in leaves.values() if other.shape == leaf.shape)
        slabs = [other[own] for other in alike if (read & ~layout.whole)[other[own]].all()][:1]
        bounds = [np.full(count, end, target.dtype) for end in (0, 1)]
    columns = np.concatenate([latents, *slabs])
    if len(slabs) != bool(bounds) or cut.reads[columns].any():
        return None

    blocks = np.arange(len(columns)) % count
    (reads,) = reads_of(parted(cut.coefficients, columns, False), opened.consts, blocks)
    if len(reads.slots) != 1 or reads.wide or is_traced(reads.slots):
        return None
    entries = np.argsort(slot := reads.slots[0], kind="stable")[np.sum(slot < 0) :]
    blank = np.zeros(node.outputs[0].shape, node.outputs[0].dtype)
    prior = Opened(cut.prior, [*opened.consts, blank])
    family = family_of(target, prior, name, latents, slabs, range(0), bounds)
    is_local = family.is_plate and family.columns.size == columns.size
    if not is_local or not np.array_equal(slot[entries], np.arange(count)):
        return None

    side = int(len(node.inputs[1].shape) == 2)
    found = at_once(partial(evaluated, opened.graph, [node.inputs[side]]), [*opened.consts, None])
    (matrix,), (axis,) = concrete(found), node.params["dimension_numbers"][0][side]
    rows = namespace(matrix).moveaxis(matrix, axis, 0)[entries].astype(blank.dtype)
    norms = namespace(rows).einsum("ji,ji->j", rows, rows)
    half = None if bounds else halves_of(target)[latents]
    return Design(node, opened.graph, tuple(entries.tolist()), family, rows, norms, half)
