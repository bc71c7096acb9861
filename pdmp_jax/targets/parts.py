"""The log density as a function of some coordinates, with the others held fixed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pdmp_jax.targets.density import Density
from pdmp_jax.tracing.compact import run_compactly
from pdmp_jax.tracing.cost import cost_of
from pdmp_jax.tracing.graph import Graph
from pdmp_jax.tracing.hoist import Prelude, hoisted
from pdmp_jax.tracing.original import Original
from pdmp_jax.tracing.parting import parted, retraced
from pdmp_jax.tracing.places import put, taken
from pdmp_jax.tracing.scans import vectorised
from pdmp_jax.tracing.terms import terms_of, total_of


class Opened(NamedTuple):
    """A density's graph with its scans vectorised where possible, and the arrays that it takes."""

    graph: Graph
    consts: list[Any]

    @classmethod
    def of(cls, density: Density) -> "Opened":
        prepared, graph = _opened(density.original)
        return cls(graph, prepared(density.consts))


@lru_cache(maxsize=32)
def _opened(original: Original) -> tuple[Callable[[list[Any]], list[Any]], Graph]:
    if (graph := vectorised(original.graph)) is original.graph:
        return list, graph
    prelude, graph = hoisted(graph)
    return Prelude(prelude), graph


class Part:
    """The terms of the log density that involve the point's entries at some `columns`.

    With no graph to read, the whole log density is the only term.

    Attributes:
        parted: The density's graph. Its inputs are the opened one's, and then those entries.
        graph: The graph of the terms, with the same inputs.
        cost: Of one evaluation of the terms, in about nanoseconds, without what is precomputed.
    """

    def __init__(self, columns: np.ndarray, graph: Graph | None, differentiated: bool) -> None:
        self.columns, self.graph = columns, None
        if graph is None:
            return
        self.parted = parted(graph, columns, differentiated)
        self.graph = terms = terms_of(self.parted)
        if differentiated:
            self.original = Original(_compacted(total_of(terms)))
            self.cost = self.original.cost
        else:
            prelude, self._terms = hoisted(_compacted(terms))
            self._prepared, self.cost = Prelude(prelude), cost_of(self._terms)

    def terms(
        self, density: Density, consts: Sequence[Any], point: Array
    ) -> Callable[[Array], list[Array]]:
        """A function of the entries, or of one value for all, that gives the terms they enter."""
        if self.graph is None:
            return lambda own: [
                _Whole(density, point, self)(jnp.broadcast_to(own, self.columns.shape))
            ]
        prepared = self._prepared([*consts, point])
        return lambda own: run_compactly(self._terms, [*prepared, own])

    def density(self, density: Density, consts: Sequence[Any], point: Array) -> Any:
        """Their log density given the rest of a point, up to a constant."""
        if self.graph is None:
            return _Whole(density, point, self)
        return Density(self.original, self.original.prepared([*consts, point]))


def part_of(graph: Graph | None, columns: np.ndarray, differentiated: bool = False) -> Part:
    """The same object for the same arguments, so that nothing is compiled twice."""
    return _part_of(graph, columns.astype(np.int64).tobytes(), differentiated)


@lru_cache(maxsize=256)
def _part_of(graph: Graph | None, columns: bytes, differentiated: bool) -> Part:
    return Part(np.frombuffer(columns, np.int64), graph, differentiated)


def _compacted(graph: Graph) -> Graph:
    return retraced(lambda *args: run_compactly(graph, args), graph.inputs)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Whole:
    density: Density
    point: Array
    part: Part = field(metadata={"static": True})

    def __call__(self, own: Array) -> Array:
        return self.density(put(self.point, self.part.columns, own))

    def gradient(self, own: Array) -> Array:
        columns = self.part.columns
        return taken(jnp.asarray(self.density.gradient(put(self.point, columns, own))), columns)
