"""Which blocks of coordinates each entry of a term depends on.

It follows dependence and not derivatives, so `where`, `floor`, a cast and an index all carry it.
The answer has a few numbers for each entry, and so grows as the data do. If an index is traced, so
is the answer. What cannot be followed depends on everything that went into it.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np

from pdmp_jax.tracing.graph import Graph, Node, Var
from pdmp_jax.tracing.parting import depending
from pdmp_jax.tracing.places import moved
from pdmp_jax.xla.eager import Values, at_once, concrete, namespace
from pdmp_jax.xla.loops import is_traced
from pdmp_jax.xla.operations import ENTRY_BY_ENTRY, RESHAPING, names

_WIDEST = 32  # blocks that one entry reads, beyond which all entries are taken to read them
_ALONG_AN_AXIS = names("cumsum cumprod cummax cummin cumlogsumexp sort")


class Reads(NamedTuple):
    """What the entries of an array depend on.

    Attributes:
        slots: Arrays that broadcast to its shape, with the number of a block, or −1 for none.
        wide: The blocks on which any entry may depend.
    """

    slots: tuple[Values, ...] = ()
    wide: frozenset[int] = frozenset()


def reads_of(graph: Graph, consts: Sequence[Any], blocks: np.ndarray) -> list[Reads]:
    """The `Reads` of each output. The inputs are `consts`, the point, and these `blocks`."""
    varying, given = depending(graph, graph.inputs[-2:]), dict(zip(graph.inputs, consts))  # noqa: B905
    makers = {var: node for node in graph.nodes for var in node.outputs}

    @cache
    def known(var: Var) -> Any:
        """A value that does not depend on the point, or else `None`."""
        if var in varying or var not in makers:
            return concrete(given.get(var, var.value))
        node = makers[var]
        return concrete(at_once(node.bind, *map(known, node.inputs))[node.outputs.index(var)])

    def index_parts(var: Var) -> list[Any]:
        """Each component of a gather's index, or `None` for one that varies."""
        node = makers.get(var)
        joined = (
            node and node.name == "concatenate" and node.params["dimension"] == len(var.shape) - 1
        )
        parts = node.inputs if node and joined else [var]
        return [
            None if part in varying else known(part)[..., column]
            for part in parts
            for column in range(part.shape[-1])
        ]

    found = {graph.inputs[-1]: Reads((blocks.astype(np.int32),))}
    rules = _Rules(known, index_parts, frozenset(range(blocks.max() + 1)))
    for node in graph.nodes:
        inputs = [found.get(var, Reads()) for var in node.inputs]
        if any(part.slots or part.wide for part in inputs):
            found |= zip(node.outputs, rules.applied(node, inputs), strict=True)
    return [found.get(var, Reads()) for var in graph.outputs]


class _Rules(NamedTuple):
    known: Callable[[Var], Any]
    index_parts: Callable[[Var], list[Any]]
    everything: frozenset[int]

    def applied(self, node: Node, inputs: list[Reads]) -> list[Reads]:
        name, params, rank = node.name, node.params, len(node.outputs[0].shape)
        # JAX's `log_ndtr` masks bits. Between types of one width, each entry keeps its place.
        recast = name == "bitcast_convert_type" and node.inputs[0].shape == node.outputs[0].shape
        if name in ENTRY_BY_ENTRY or recast:
            found = self.union(*(_placed(part, range(rank), rank) for part in inputs))
        elif name == "broadcast_in_dim":
            found = _placed(inputs[0], params["broadcast_dimensions"], rank)
        elif name.startswith(("reduce_", "argm")) and "axes" in params:
            found = _squeezed(self.spread(inputs[0], params["axes"]), params["axes"])
        elif name in _ALONG_AN_AXIS:
            found = self.spread(
                self.union(*inputs), [params["dimension" if name == "sort" else "axis"]]
            )
        elif name in RESHAPING or name == "pad":
            return self.moved(node, inputs, [])
        elif name == "gather":
            found = self.gathered(node, *inputs)
        elif name == "dynamic_slice":
            starts = [self.known(var) for var in node.inputs[1:]]
            loose = [axis for axis, start in enumerate(starts) if start is None]
            zero = np.zeros((), node.inputs[-1].dtype)
            starts = [zero if start is None else start for start in starts]
            (picked,) = self.moved(node, [self.spread(inputs[0], loose)], starts)
            found = self.union(picked, *(_placed(part, (), rank) for part in inputs[1:]))
        elif name == "dot_general":
            found = self.union(*(self.product(node, side, inputs[side]) for side in (0, 1)))
        else:
            found = self.written(node, inputs) or self.widened(*inputs)
        return [found] * len(node.outputs)

    def widened(self, *parts: Reads) -> Reads:
        slots = [slot for part in parts for slot in part.slots]
        if is_traced(slots):
            return Reads((), self.everything)
        blocks = frozenset().union(*(np.unique(slot).tolist() for slot in slots)) - {-1}
        return Reads((), blocks.union(*(part.wide for part in parts)))

    def union(self, *parts: Reads) -> Reads:
        """What any of the parts reads. Two slots are merged if no entry has different blocks."""
        slots: list[Values] = []
        for new in (slot for part in parts for slot in part.slots):
            for place, old in enumerate(slots):
                if (both := _shared(old, new)) is not None:
                    slots[place] = both
                    break
            else:
                if is_traced(new) or np.any(new >= 0):
                    slots.append(new)
        found = Reads(tuple(slots), frozenset().union(*(part.wide for part in parts)))
        return self.widened(found) if len(slots) > _WIDEST else found

    def spread(self, reads: Reads, axes: Sequence[int]) -> Reads:
        """Each entry reads what any does along these axes."""
        parts = [Reads((), reads.wide)]
        for slot in reads.slots:
            shape = [1 if axis in axes else size for axis, size in enumerate(slot.shape)]
            last = namespace(slot).moveaxis(slot, list(axes), range(-len(axes), 0))
            parts.append(self.listed(last.reshape(*shape, -1)) if slot.size else Reads())
        return self.union(*parts)

    def listed(self, lists: Values) -> Reads:
        """From an array whose last axis lists the blocks that an entry reads."""
        if not is_traced(lists) and lists.shape[-1] > 1:
            lists = np.sort(lists)
            lists = -np.sort(-np.where(np.diff(lists, append=-1) != 0, lists, -1))
            lists = lists[..., : np.sum(lists >= 0, axis=-1).max(initial=0)]
        if lists.shape[-1] > _WIDEST:
            return self.widened(Reads((lists,)))
        return Reads(tuple(_compact(lists[..., place]) for place in range(lists.shape[-1])))

    def moved(self, node: Node, inputs: list[Reads], indices: list[Values]) -> list[Reads]:
        """Rearrange the slots as the node does its values. `indices` are its index inputs."""
        wide = frozenset().union(*(part.wide for part in inputs))
        operands = node.inputs[::2] if node.name == "scatter" else node.inputs
        found: list[list[Reads]] = [[Reads((), wide)] for _ in node.outputs]
        for place in range(max(len(part.slots) for part in inputs)):
            slots = [(*part.slots[place:], np.int32(-1))[0] for part in inputs]
            args = [namespace(s).broadcast_to(s, var.shape) for s, var in zip(slots, operands)]  # noqa: B905
            args = [args[0], *indices, args[1]] if node.name == "scatter" else args + indices
            for parts, slot in zip(found, moved(node, args), strict=True):
                parts.append(Reads((_compact(slot),)))
        return [self.union(*parts) for parts in found]

    def gathered(self, node: Node, table: Reads, index: Reads) -> Reads:
        numbers, rank = node.params["dimension_numbers"], len(node.outputs[0].shape)
        last = [len(node.inputs[1].shape) - 1]
        rows = [axis for axis in range(rank) if axis not in numbers.offset_dims]
        by_index = _placed(_squeezed(self.spread(index, last), last), rows, rank)
        if not table.slots:
            return self.union(table, by_index)
        parts = self.index_parts(node.inputs[1])
        loose = [axis for axis, p in zip(numbers.start_index_map, parts, strict=True) if p is None]
        zeros = np.zeros(node.inputs[1].shape[:-1], node.inputs[1].dtype)
        fixed = namespace(parts).stack([zeros if p is None else p for p in parts], axis=-1)
        return self.union(*self.moved(node, [self.spread(table, loose)], [fixed]), by_index)

    def product(self, node: Node, side: int, reads: Reads) -> Reads:
        """What a product reads through one of its factors. A matrix of data may be sparse."""
        summed, batch = node.params["dimension_numbers"]
        ranks = [len(var.shape) for var in node.inputs]
        free = [[a for a in range(ranks[i]) if a not in (*summed[i], *batch[i])] for i in (0, 1)]
        first = len(batch[0]) + side * len(free[0])
        places = [*range(len(batch[0])), *range(first, first + len(free[side]))]
        rank, other = len(node.outputs[0].shape), node.inputs[1 - side]
        is_matrix = len(other.shape) == 2 and len(summed[0]) == 1 and not len(batch[0])
        matrix = self.known(other) if is_matrix and reads.slots else None
        if matrix is None or is_traced(matrix):
            order = [*batch[side], *free[side], *summed[side]]
            slots, wide = self.spread(reads, summed[side])
            found = Reads(tuple(slot.transpose(order) for slot in slots), wide)
            return _placed(_squeezed(found, range(len(places), len(order))), places, rank)
        matrix = np.moveaxis(matrix, summed[1 - side][0], 1)
        if np.count_nonzero(matrix, axis=1).max(initial=0) > _WIDEST:
            return self._replace(known=lambda _: None).product(node, side, reads)
        rows, columns = np.nonzero(matrix)
        table, parts = padded_table(rows, columns, len(matrix)), [Reads((), reads.wide)]
        for slot in reads.slots:
            xp = namespace(slot)
            slot = xp.moveaxis(xp.broadcast_to(slot, node.inputs[side].shape), summed[side][0], -1)
            lists = xp.where(table >= 0, slot[..., table], -1)
            parts.append(self.listed(xp.moveaxis(lists, -2, 0) if side else lists))
        return self.union(*parts)

    def written(self, node: Node, inputs: list[Reads]) -> Reads | None:
        """The `Reads` of an array with entries set or added to, if the indices are known."""
        if node.name == "dynamic_update_slice":
            starts = list(map(self.known, node.inputs[2:]))
            fixed = all(start is not None for start in starts)
            return self.moved(node, inputs[:2], starts)[0] if fixed else None
        if node.name not in ("scatter", "scatter-add"):
            return None
        (array, _, added), index = node.inputs, self.known(node.inputs[1])
        if node.name == "scatter" and index is not None:
            return self.moved(node, inputs[::2], [index])[0]
        size = array.size
        if index is None or is_traced(index) or not array.continuous or size >= 2**24:
            return None

        def destinations() -> Any:  # the scatter's transpose reads where each entry is put
            zeros, numbers = np.zeros(array.shape, array.dtype), np.arange(1.0, size + 1)
            pull = jax.vjp(
                lambda x: node.bind(zeros, index, x)[0], np.zeros(added.shape, zeros.dtype)
            )
            return pull[1](numbers.reshape(array.shape).astype(array.dtype))[0]

        ends = np.asarray(at_once(destinations), int).ravel() - 1
        order = np.argsort(ends, kind="stable")[np.sum(ends < 0) :]
        if np.bincount(ends[order], minlength=1).max() * size > 4 * _WIDEST * (size + len(ends)):
            return None
        table = padded_table(ends[order], order, size)
        parts = [inputs[0], Reads((), inputs[2].wide)]
        for slot in inputs[2].slots:
            xp = namespace(slot)
            lists = xp.where(table >= 0, xp.broadcast_to(slot, added.shape).ravel()[table], -1)
            parts.append(self.listed(lists.reshape(*array.shape, -1)))
        return self.union(*parts)


def padded_table(rows: np.ndarray, entries: np.ndarray, count: int) -> np.ndarray:
    """Ragged lists as `count` rows padded with −1. `rows` is sorted, and has each entry's row."""
    ranks = np.arange(len(rows)) - np.searchsorted(rows, rows)
    table = np.full((count, ranks.max(initial=0) + 1), -1)
    table[rows, ranks] = entries
    return table


def _placed(reads: Reads, axes: Sequence[int], rank: int) -> Reads:
    """With the slots' axes at these places, among so many."""

    def placed(slot: Values) -> Values:
        sizes = dict(zip(axes, slot.shape, strict=False))
        shape = tuple(sizes.get(axis, 1) for axis in range(rank))
        return slot if shape == slot.shape else slot.reshape(shape)

    return reads._replace(slots=tuple(map(placed, reads.slots)))


def _squeezed(reads: Reads, axes: Sequence[int]) -> Reads:
    return reads._replace(slots=tuple(slot.squeeze(tuple(axes)) for slot in reads.slots))


def _compact(slot: Values) -> Values:
    """The slot, with one entry along each axis on which it is known not to vary."""
    for axis in range(0 if is_traced(slot) or not slot.size else np.ndim(slot)):
        first = slot.take([0], axis)
        slot = first if np.all(slot == first) else slot
    return slot


def _shared(first: Values, second: Values) -> Values:
    """One slot that says all that two do, or `None`."""
    if first is second or is_traced(first, second):
        return first if first is second else None
    if np.any((first != second) & (first >= 0) & (second >= 0)):
        return None
    return _compact(np.maximum(first, second))
