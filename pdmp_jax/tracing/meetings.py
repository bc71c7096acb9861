"""Find change points in a graph, and the coordinates whose conditional law depends on them.

These findings only choose proposals. A wrong one slows mixing, but cannot bias the draws.
"""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from pdmp_jax.tracing.graph import Graph, Node, Var, constants
from pdmp_jax.tracing.parting import depending
from pdmp_jax.tracing.places import REARRANGING, moved
from pdmp_jax.xla.operations import ADDITIVE, ENTRY_BY_ENTRY, names

_ROWS = 8  # the fewest values of the data that make a comparison a threshold
_COMPARING = names("lt le gt ge max min")
_SEARCHING = names("lt_to le_to")  # the comparisons of `searchsorted`
_SPREADING = names("broadcast_in_dim convert_element_type reshape squeeze copy")


class Threshold(NamedTuple):
    """Each entry of `value`, which the position moves, is compared with many entries of `data`."""

    value: Var
    data: Var


@lru_cache(maxsize=32)
def sources_of(graph: Graph) -> dict[Var, np.ndarray]:
    """For each array that depends on the point, which of its coordinates it may read."""
    point, size = graph.inputs[-1], graph.inputs[-1].size
    sources = {point: np.ones(size, bool)}
    # While each entry reads one coordinate, a slice can still tell them apart.
    entries = {point: np.arange(size)}
    for node in graph.nodes:
        if not (varying := [var for var in node.inputs if var in sources]):
            continue
        known, found = [entries[var] for var in varying if var in entries], None
        if node.name in REARRANGING and len(known) == len(node.inputs):
            found = moved(node, known)
        elif node.name in ENTRY_BY_ENTRY and len(known) == len(varying):
            alike = all(np.array_equal(own, known[0]) for own in known)
            found = known[:1] if alike and known[0].shape == node.outputs[0].shape else None
        if found is None:
            either = np.logical_or.reduce([sources[var] for var in varying])
            sources.update((var, either) for var in node.outputs)
            continue
        for var, own in zip(node.outputs, found, strict=True):
            entries[var], sources[var] = own, np.bincount(np.ravel(own), minlength=size) > 0
    return sources


@lru_cache(maxsize=32)
def thresholds_of(graph: Graph) -> tuple[Threshold, ...]:
    """The thresholds in `t < τ`, `maximum(t − τ, 0)`, `searchsorted(τ, t)` and the like.

    Comparisons that only bound the support are left out.
    """
    varying, constant = depending(graph, graph.inputs[-1:]), constants(graph)
    origin, relevant = _origins(graph, varying), _relevant(graph, constant)
    gaps: dict[Var, list[Threshold]] = {}
    found: list[Threshold] = []

    def pairs(moving: list[Var], fixed: list[Var], rows: float) -> list[Threshold]:
        each = (Threshold(origin(value), origin(data)) for value in moving for data in fixed)
        return [p for p in each if min(p.data.size, rows / p.value.size) >= _ROWS]

    for node in graph.nodes:
        moving = [var for var in node.inputs if var in varying]
        fixed = [var for var in node.inputs if var not in varying]
        if not moving or not relevant.intersection(node.outputs):
            continue
        rows, gap = node.outputs[0].size, gaps.get(moving[0], []) * (len(moving) == 1)
        inner = {part.name for body in node.bodies for part in body.nodes}
        if node.name == "scan":
            for value, data in _compared_in(node, bool(inner & _SEARCHING)):
                if value in moving and data in fixed:
                    found += pairs([value], [data], math.inf)
        elif node.name == "sub":
            gaps[node.outputs[0]] = pairs(moving, fixed, rows)
        elif node.name in (*_SPREADING, "neg", "mul", "div"):
            gaps[node.outputs[0]] = gap
        elif node.name in (*_COMPARING, "sign") or inner == {"max"}:  # that is `relu`
            found += pairs(moving, fixed, rows) + gap * all(constant(var) == 0 for var in fixed)
    return tuple(dict.fromkeys(found))


def _origins(graph: Graph, varying: set[Var]) -> Callable[[Var], Var]:
    """A look-up of the array whose entries another only repeats."""
    origins: dict[Var, Var] = {}
    for node in graph.nodes:
        indexed = node.name == "gather" and [v in varying for v in node.inputs] == [True, False]
        if node.name in _SPREADING or indexed:
            origins[node.outputs[0]] = origins.get(node.inputs[0], node.inputs[0])
    return lambda var: origins.get(var, var)


def _compared_in(scan: Node, searches: bool) -> Iterator[tuple[Var, Var]]:
    """Pairs of a scan's inputs that its body compares: a fixed one first."""
    (body,), (start, end) = scan.bodies, scan.scan_split
    if searches:
        yield from zip(scan.inputs[: start - 1], scan.inputs[1:start], strict=True)
    origin, outer = _origins(body, set()), dict(zip(body.inputs, scan.inputs, strict=True))
    for node in (node for node in body.nodes if node.name in _COMPARING):
        first, second = map(origin, node.inputs)
        for value, data in ((first, second), (second, first)):
            if value in body.inputs[:start] and data in body.inputs[end:]:
                yield outer[value], outer[data]


def _is_wall(node: Node, constant: Callable[[Var], Any]) -> bool:
    return node.name == "select_n" and any(constant(v) in (np.inf, -np.inf) for v in node.inputs)


def _relevant(graph: Graph, constant: Callable[[Var], Any]) -> set[Var]:
    """The arrays that bear on the result within the support."""
    relevant = set(graph.outputs)
    for node in reversed(graph.nodes):
        if relevant.intersection(node.outputs):
            relevant.update(node.inputs[_is_wall(node, constant) :])
    return relevant


def followers_of(graph: Graph, leaders: np.ndarray, still: np.ndarray) -> np.ndarray:
    """Two masks: the coordinates that `leaders` select or multiply, and those added to that.

    In y ~ N(a + b[segment], σ), with the change points as leaders, they are b, and a. `still` marks
    the coordinates that cannot follow, the leaders among them. To be in different terms of the log
    density's own sum does not count as being added.
    """
    sources, constant, found = sources_of(graph), constants(graph), np.zeros((2, len(still)), bool)
    addends, relevant = set(graph.outputs), _relevant(graph, constant)
    # What depends on an array as large as the data. Any other term is only the leaders' prior.
    arrays = (var for node in graph.nodes for var in node.inputs + node.outputs)
    informed = depending(graph, [v for v in arrays if len(still) != v.size > leaders.sum()])
    for node in reversed(graph.nodes):
        reads = [sources[var] for var in node.inputs if var in sources]
        led, is_addend = [own for own in reads if own[leaders].any()], node.outputs[0] in addends
        scaled = node.name in ("mul", "div", "select_n") and len(reads) == 1
        if is_addend and (node.name in ADDITIVE or scaled or _is_wall(node, constant)):
            addends.update(node.inputs)
        elif not led or not relevant.intersection(node.outputs) or _is_wall(node, constant):
            continue
        elif node.name in ADDITIVE:
            found[1] |= sum(own for own in reads if not own[leaders].any()) > 0
        elif any(not own[~still].any() for own in led):
            found[0] |= np.any(reads, axis=0) & (not is_addend or node.outputs[0] in informed)
    return found & ~still
