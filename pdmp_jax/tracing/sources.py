"""Which coordinates of the point each array of a graph may depend on."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from pdmp_jax.tracing.graph import Graph, Node, Var
from pdmp_jax.tracing.places import REARRANGING, moved
from pdmp_jax.xla.operations import names

_ENTRYWISE = names("add sub neg mul div convert_element_type broadcast_in_dim")
_DEEPEST = 24  # operations between an effect and the offset of the next


class Sources(NamedTuple):
    """Those of a graph whose last input is a point of some `size`.

    Attributes:
        views: The arrays that only rearrange entries of the point, with the columns of those.
        reads: For each array, its coordinates as the bits of an integer.
    """

    size: int
    makers: dict[Var, Node]
    views: dict[Var, np.ndarray]
    reads: dict[Var, int]

    @classmethod
    def of(cls, graph: Graph) -> "Sources":
        point = graph.inputs[-1]
        views = {point: np.arange(point.shape[0])}
        reads, places = {point: _bits(views[point])}, dict(views)  # −1 for an entry from elsewhere
        for node in graph.nodes:
            parts: Any = ()
            if node.name in REARRANGING and places.keys() & node.inputs:
                parts = moved(node, [places.get(v, np.full(v.shape, -1)) for v in node.inputs])
            elif node.name == "gather" and node.inputs[0] in views:
                if (index := node.inputs[1].value) is not None:
                    parts = moved(node, [views[node.inputs[0]].astype(np.int32), index])
            elif node.name == "convert_element_type" and node.inputs[0] in views:
                parts = [views[node.inputs[0]]] * (node.outputs[0].dtype == point.dtype)
            for var, part in zip(node.outputs, map(np.asarray, parts), strict=False):
                places[var] = part
                if np.all(part >= 0):
                    views[var] = part
            union = 0
            for var in node.inputs:
                union |= reads.get(var, 0)
            reads |= {var: _bits(views[var]) if var in views else union for var in node.outputs}
        makers = {var: node for node in graph.nodes for var in node.outputs}
        return cls(point.shape[0], makers, views, reads)

    def mask(self, var: Var) -> np.ndarray:
        """For each coordinate, whether an array may depend on it."""
        bits = self.reads.get(var, 0).to_bytes(self.size // 8 + 1, "little")
        return np.unpackbits(np.frombuffer(bits, np.uint8), None, self.size, "little").astype(bool)

    def among(self, var: Var, columns: np.ndarray) -> np.ndarray | None:
        """For each entry, the one of these columns that it reads, or −1. `None` if not known."""
        bits = _bits(columns)

        @cache
        def found(var: Var, depth: int) -> np.ndarray | None:
            if not self.reads.get(var, 0) & bits:
                return np.full(var.shape, -1)
            if var in self.views:
                return np.where(np.isin(self.views[var], columns), self.views[var], -1)
            node, parts = self.makers[var], []
            if depth == _DEEPEST or node.name not in REARRANGING and node.name not in _ENTRYWISE:
                return None
            for given in node.inputs:
                if (part := found(given, depth + 1)) is None:
                    return None
                parts.append(part)
            if node.name in REARRANGING:
                return np.asarray(moved(node, parts)[node.outputs.index(var)])
            reading = [part for part in parts if np.any(part >= 0)] or [np.full(var.shape, -1)]
            is_single = len(reading) == 1 and reading[0].size == var.size
            return reading[0].reshape(var.shape) if is_single else None

        return found(var, 0)


def _bits(columns: np.ndarray) -> int:
    mask = np.bincount(columns.ravel()) > 0
    return int.from_bytes(np.packbits(mask, bitorder="little").tobytes(), "little")
