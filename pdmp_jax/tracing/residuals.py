"""Find the effects of a hierarchy in a graph: coordinates whose prior has a scale that moves.

A *residual* is an array of distinct coordinates, or of their logs, less something that does not
depend on them. It belongs to a prior if it is scaled and then squared, or its absolute value is
taken, and that reaches the result only through sums, factors and logarithms. This covers normal,
Student-t, Cauchy and Laplace laws, however they are spelt. In a *series*, such as a random walk or
an autoregression, the offset of each effect may also depend on the one before it.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pdmp_jax.tracing.graph import Graph, Node, Var, constants
from pdmp_jax.tracing.places import REARRANGING, moved
from pdmp_jax.tracing.sources import Sources
from pdmp_jax.xla.operations import ADDITIVE, names

_LARGEST_BLOCK = 6  # correlated effects in one group
_AFTER_THE_SQUARE = ADDITIVE | names("mul div log log1p select_n")


class Residual(NamedTuple):
    """An array that is `sign` × (the coordinates at `columns`, or their logs) + an offset.

    Attributes:
        source: The array of those coordinates or logs, before any offset was added.
        logs: How often the logarithm has been taken. An exponential counts as −1.
        previous: For a series, the column that each entry's offset depends on, or −1.
    """

    columns: np.ndarray
    source: Var | None = None
    sign: int = 1
    logs: int = 0
    previous: np.ndarray | None = None


class Scaled(NamedTuple):
    """An array that is linear in the residual `root`, through the nodes of `path`.

    Attributes:
        entries: Those of the root, flattened, that its own entries come from.
        blocks: If a matrix has mixed the entries, those that it mixes, as columns.
    """

    root: Var
    entries: np.ndarray
    path: frozenset[Node] = frozenset()
    blocks: np.ndarray | None = None


def priors_in(graph: Graph) -> Iterator[tuple[Residual, Node, Scaled]]:
    """Each residual whose prior may have a scale that moves, its square, and the way there."""
    sources, constant = Sources.of(graph), constants(graph)
    residuals = {
        var: Residual(places, var)
        for var, places in sources.views.items()
        if 0 < places.size == len(np.unique(places))
    }
    scaled: dict[Var, Scaled] = {}

    def linear(var: Var) -> Scaled | None:
        if var not in scaled and var in residuals and residuals[var].logs >= 0:
            return Scaled(var, np.arange(var.size).reshape(var.shape))
        return scaled.get(var)

    for node in graph.nodes:
        if len(node.outputs) != 1 or node.outputs[0] in sources.views:
            continue
        inputs = list(map(linear, node.inputs))
        if (residual := _shifted(node, residuals, sources)) is not None:
            residuals[node.outputs[0]] = residual
        if (square := _squared(node, inputs, constant)) is not None:
            largest = _LARGEST_BLOCK if residuals[square.root].previous is None else 0
            few = square.blocks is None or len(square.blocks) <= largest
            if few and _may_be_a_moving_prior(graph, node, square, sources.reads):
                yield residuals[square.root], node, square
        elif (multiple := _multiplied(node, inputs)) is not None:
            scaled[node.outputs[0]] = multiple


def _rearranged(node: Node, entries: np.ndarray) -> np.ndarray | None:
    """Where a node with one input puts its entries, if it keeps each of them once."""
    (*inputs,), (output,) = node.inputs, node.outputs
    if len(inputs) != 1 or output.size != entries.size:
        return None
    if output.complex or not output.continuous:
        return None
    if node.name in ("broadcast_in_dim", "convert_element_type", "neg"):
        return entries.reshape(output.shape)
    return np.asarray(moved(node, [entries])[0]) if node.name in REARRANGING else None


def in_order(columns: np.ndarray, previous: np.ndarray) -> np.ndarray:
    """The entries, series by series, so that each comes right after the one that it depends on."""
    following = {column: entry for entry, column in enumerate(previous.tolist()) if column >= 0}
    order = []
    for entry in np.flatnonzero(previous < 0).tolist():
        while entry >= 0:
            order.append(entry)
            entry = following.get(int(columns[entry]), -1)
    return np.array(order, int)


def _shifted(node: Node, residuals: dict[Var, Residual], sources: Sources) -> Residual | None:
    """The residual that a node makes of another, if it does."""
    for place, var in enumerate(node.inputs):
        if (old := residuals.get(var)) is None:
            continue
        is_bare, output = old.source is var, node.outputs[0]
        if node.name in ("log", "exp") and is_bare:
            logs = old.logs + (1 if node.name == "log" else -1)
            return old._replace(source=output, logs=logs) if abs(logs) <= 1 else None
        if node.name == "neg":
            return old._replace(sign=-old.sign)
        columns = moved(node, [old.columns])[0] if node.name == "slice" else None
        columns = _rearranged(node, old.columns) if columns is None else columns
        if columns is not None and columns.size and old.previous is None:
            return old._replace(columns=columns, source=output if is_bare else old.source)
        if node.name in ("add", "sub") and var.shape == output.shape and old.logs >= 0:
            if (previous := sources.among(node.inputs[1 - place], old.columns)) is None:
                return None
            if np.any(previous >= 0):
                fits = previous.shape == var.shape and old.previous is None and not old.logs
                if not fits or len(in_order(old.columns.ravel(), previous.ravel())) < previous.size:
                    return None
                old = old._replace(previous=previous)
            return old._replace(sign=-old.sign if node.name == "sub" and place else old.sign)
    return None


def _squared(
    node: Node, inputs: list[Scaled | None], constant: Callable[[Var], Any]
) -> Scaled | None:
    """What a node squares, or takes the absolute value of."""
    if not inputs or (first := inputs[0]) is None:
        return None
    power = constant(node.inputs[1]) if node.name == "pow" else node.params.get("y")
    if node.name in ("square", "abs") or node.name in ("integer_pow", "pow") and power == 2:
        return first
    second = inputs[-1] if node.name in ("mul", "dot_general") else None
    if second is None or second.root is not first.root:
        return None
    is_mixed = first.blocks is not None
    return (first if is_mixed else second)._replace(path=first.path | second.path)


def _multiplied(node: Node, inputs: list[Scaled | None]) -> Scaled | None:
    """The multiple of a residual that a node makes, if it does."""
    # Of two residuals in a product, as in x × precision, the larger is the effect.
    places = [place for place, part in enumerate(inputs) if part is not None]
    for place in sorted(places, key=lambda place: -node.inputs[place].size):
        old, shape = inputs[place], node.outputs[0].shape
        assert old is not None
        new = old._replace(path=old.path | {node})
        if (entries := _rearranged(node, old.entries)) is not None:
            return new._replace(entries=entries)
        if (node.name, place) in (("mul", 0), ("mul", 1), ("div", 0)):
            return new if old.entries.shape == shape else None
        if (node.name, place) == ("triangular_solve", 1):
            axes = [-2 if node.params["left_side"] else -1]
        else:
            axes = node.params["dimension_numbers"][0][place] if node.name == "dot_general" else []
        if len(axes) == 1 and np.prod(shape) == old.entries.size and old.blocks is None:
            blocks = np.moveaxis(old.entries, axes[0], 0)
            blocks = blocks.reshape(len(blocks), -1)
            return new._replace(entries=old.entries.reshape(shape), blocks=blocks)
    return None


def _may_be_a_moving_prior(
    graph: Graph, square: Node, scaled: Scaled, reads: dict[Var, int]
) -> bool:
    """Whether a square ends in the result as a prior's does, with some factor that may move."""
    own = {scaled.root, *(node.outputs[0] for node in scaled.path)}
    moves = any(reads.get(var) for node in scaled.path for var in set(node.inputs) - own)
    after, has_moving_addend = {square.outputs[0]}, False
    for node in graph.nodes:
        if after.intersection(node.inputs) and any(var.continuous for var in node.outputs):
            if node.name not in _AFTER_THE_SQUARE or node.name == "div" and node.inputs[1] in after:
                return False
            others = any(reads.get(var) for var in node.inputs if var not in after)
            moves |= others and node.name in ("mul", "div")
            moves |= has_moving_addend and node.name in ("log", "log1p")
            has_moving_addend |= others
            after.update(node.outputs)
    return moves
