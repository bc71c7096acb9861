"""Sites: the places in a graph where a discrete value is read off a continuous one.

A site compares a left operand with a right one, element by element. Its state is part of the
region. There are three families:

- a side (`">"`, `">="`), whose state is a boolean, with one surface;
- a cell (`"floor"` and its kin), whose state is a whole number, with a surface at each end;
- `"equal"`, with no surface: it is true only where the two operands agree throughout the region.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive

from pdmp_jax.tracing.graph import Graph, Node
from pdmp_jax.tracing.marks import Mark

SIDES = (">", ">=")
CELLS: dict[str, Callable[[Array], Array]] = {
    "floor": jnp.floor,
    "ceil": jnp.ceil,
    "trunc": jnp.trunc,
    "round_even": jnp.round,
    "round_away": lambda value: lax.round(value, lax.RoundingMethod.AWAY_FROM_ZERO),
}
MAX_SURFACES = 1_000_000


class UnsupportedOperationError(ValueError):
    """A plain log density holds an operation whose boundaries cannot be found."""


def refusal(operation: str, source: str, reason: str) -> UnsupportedOperationError:
    """The error for an operation, with the user's line and the way out."""
    return UnsupportedOperationError(
        f"Cannot find the boundaries of `{operation}` at {source or 'an unknown line'}: {reason}. "
        "Write it another way, or list the surfaces yourself in an explicit "
        "pdmp_jax.Target(logdensity_fn, surfaces_fn)."
    )


_site = Primitive("site")


@_site.def_abstract_eval
def _site_shape(left: Any, right: Any, *, kind: str, **_: Any) -> Any:
    return jax.core.ShapedArray(left.shape, left.dtype if kind in CELLS else jnp.dtype(bool))


def site(kind: str, left: Any, right: Any, operation: str, source: str) -> Array:
    """Put a site into the graph being traced."""
    left, right = jnp.broadcast_arrays(left, right)
    dtype = jnp.result_type(left, right)
    operands = left.astype(dtype), right.astype(dtype)
    return _site.bind(*operands, kind=kind, operation=operation, source=source)


def sites_in(node: Node, outer: tuple[int, ...] = ()) -> list[tuple[Node, tuple[int, ...]]]:
    """The sites at or inside a node, each with its shape. A scan adds a leading axis."""
    if node.name == "site":
        return [(node, outer + node.outputs[0].shape)]
    if node.name != "scan":
        return []
    outer += (node.params["length"],)
    return [found for inner in node.bodies[0].nodes for found in sites_in(inner, outer)]


def surfaces_each(kind: str) -> int:
    """How many surfaces each element of a site has."""
    return 1 if kind in SIDES else 2 if kind in CELLS else 0


def within_limit(graph: Graph) -> tuple[Graph, UnsupportedOperationError | None]:
    """The graph with its largest sites made opaque if there are too many surfaces, and why."""
    found = (pair for node in graph.nodes for pair in sites_in(node))
    counts = {node: surfaces_each(node.params["kind"]) * math.prod(shape) for node, shape in found}
    total = left = sum(counts.values())
    dropped = []
    for node in sorted(counts, key=lambda node: -counts[node]):
        if left > MAX_SURFACES:
            dropped.append(node)
            left -= counts[node]
    if not dropped:
        return graph, None
    largest = dropped[0].params
    reason = f"there are {total:,} surfaces and the limit is {MAX_SURFACES:,}"
    return _without(graph, set(dropped)), refusal(largest["operation"], largest["source"], reason)


def _without(graph: Graph, dropped: set[Node]) -> Graph:
    def changed(node: Node) -> Node:
        if node.name == "scan":
            return replace(node, bodies=(_without(node.bodies[0], dropped),))
        if node not in dropped:
            return node

        def read(left: Array, right: Array) -> list[Array]:
            kind = node.params["kind"]
            return [state_of(kind, difference(kind, left, right))]

        return Mark("opaque", node.inputs, node.outputs, source=node.source, function=read)

    return Graph(graph.inputs, list(map(changed, graph.nodes)), graph.outputs)


def difference(kind: str, left: Any, right: Any) -> Array:
    """A site's left operand less its right."""
    value = jnp.subtract(left, right)
    if kind in ("equal", ">="):  # where ∞ − ∞ must not be NaN
        return jnp.where(jnp.isinf(left) & (left == right), 0, value)
    return value


def state_of(kind: str, value: Array) -> Array:
    """The state of a site whose left operand exceeds its right by `value`."""
    if kind in CELLS:
        return jnp.nan_to_num(CELLS[kind](value))
    return {">": jnp.greater, ">=": jnp.greater_equal, "equal": jnp.equal}[kind](value, 0)


def bind_unheld(node: Node, inputs: Sequence[Any]) -> list[Any]:
    """`node.bind`, with a site's state read from its operands instead of from a region."""
    if node.name == "site":
        return [state_of(node.params["kind"], jnp.asarray(inputs[0]) - inputs[1])]
    return node.bind(*inputs)


def cell_ends(kind: str, state: Array) -> tuple[Array, Array]:
    """The interval on which a cell site keeps its state."""
    if kind == "trunc":
        return state - (state <= 0), state + (state >= 0)
    lower = state - {"floor": 0, "ceil": 1}.get(kind, 0.5)
    return lower, lower + 1


def margins_of(kind: str, state: Array, value: Array) -> Array:
    """A site's surfaces as a vector, each positive while the state holds."""
    if kind in SIDES:
        return jnp.where(state, value, -value).ravel()
    if kind in CELLS:
        lower, upper = cell_ends(kind, state)
        return jnp.concatenate([(value - lower).ravel(), (upper - value).ravel()])
    return value.ravel()[:0]
