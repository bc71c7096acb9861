"""Sites: the places in a graph where a discrete value is read off a continuous one.

A site compares a left operand with a right one, element by element. Its state is part of the
region. There are three families:

- a side (`">"`, `">="`), whose state is a boolean, with one surface;
- a cell (`"floor"` and its kin), whose state is a whole number, with a surface at each end;
- `"equal"`, with no surface: it is true only where the two operands agree throughout the region.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive

from pdmp_jax.tracing.graph import Node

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


def state_of(kind: str, value: Array) -> Array:
    """The state of a site whose left operand exceeds its right by `value`."""
    if kind in CELLS:
        return jnp.nan_to_num(CELLS[kind](value))
    return {">": jnp.greater, ">=": jnp.greater_equal, "equal": jnp.equal}[kind](value, 0)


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
