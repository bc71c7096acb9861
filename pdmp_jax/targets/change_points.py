"""Change points ("places"): the values that the data are compared with, however parametrised.

They may be coordinates, or any smooth function of some: an ordered vector, the sums of a simplex.
Moves act on the places themselves, and Newton's method finds the coordinates that give them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.linalg import qr

from pdmp_jax.targets.layout import Layout
from pdmp_jax.targets.parts import Opened
from pdmp_jax.tracing.graph import Graph, Node, Var, evaluated, run
from pdmp_jax.tracing.meetings import Threshold
from pdmp_jax.tracing.places import put, taken
from pdmp_jax.xla.eager import Values, at_once, concrete, namespace
from pdmp_jax.xla.elimination import solved
from pdmp_jax.xla.loops import light_jit

_SAMPLE = 64  # values of the data that stand for their range
_MOST_STEPS = 25
_UNDONE = ("sort", "floor", "ceil", "round")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Places:
    """The places, and the coordinates that move them.

    Attributes:
        columns: As many coordinates as there are places.
        rows: Which entries of the `values` in the `graph` are the places; none if the coordinates
            themselves are.
        sets: For each place, the number of its set: one for each leaf, and one for all lone places.
        sample: Values of the data, with the least and the greatest.
        spacing: The mean distance between two neighbours in the data.
    """

    graph: Graph = field(metadata={"static": True})
    values: tuple[Var, ...] = field(metadata={"static": True})
    rows: tuple[int, ...] = field(metadata={"static": True})
    columns: tuple[int, ...] = field(metadata={"static": True})
    sets: tuple[int, ...] = field(metadata={"static": True})
    consts: list[Any]
    sample: Values
    spacing: Values

    def at(self, point: Values) -> Values:
        """The places of a point."""
        if not self.rows:
            return taken(point, np.array(self.columns))
        return taken(_entries(self.graph, self.values, self.consts, point), np.array(self.rows))

    def at_each(self, points: Values) -> Values:
        return concrete(_at_each(self, points)) if self.rows else points[:, list(self.columns)]

    def among(self, lowest: int, highest: int) -> "Places":
        """These places, as integers in a range. They need not be in the data's units."""
        values = np.append([lowest, highest], np.linspace(lowest, highest, _SAMPLE))
        dtype = self.sample.dtype
        return replace(self, sample=values.astype(dtype), spacing=np.ones((), dtype))

    def moved(self, point: Array, wanted: Array) -> tuple[Array, Array]:
        """The point with these places, and log |det ∂x′/∂x|; or NaN if there is none.

        The map need not be one to one, so reversibility is checked: solving for the old places must
        lead back to this point.
        """
        columns = np.array(self.columns)
        if not self.rows:
            return put(point, columns, wanted), jnp.zeros((), point.dtype)

        def leg(start: Array, aim: Array) -> tuple[Array, tuple[Array, Array]]:
            found = self._inverse(point, start, aim)
            return found[0], found

        home, aims = taken(point, columns), jnp.stack([wanted, self.at(point)])
        ends, logs = lax.scan(leg, home, aims)[1]
        there, back = ends
        returns = jnp.all(jnp.abs(back - home) < 0.02 * (1 + jnp.abs(home)))
        return put(point, columns, there), jnp.where(returns, logs[1] - logs[0], jnp.nan)

    def _inverse(self, point: Array, start: Array, aim: Array) -> tuple[Array, Array]:
        """The coordinates of some places, and log |det ∂places/∂x| there."""
        columns = np.array(self.columns)
        slack = 16 * jnp.finfo(point.dtype).eps * jnp.max(jnp.abs(aim))

        def places(own: Array) -> Array:
            return self.at(put(point, columns, own))

        def closer(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            own, step, _, _, count = carry
            own += jnp.sign(step) * jnp.log1p(jnp.abs(step))  # exact for a gap that grows as exp
            gap = aim - places(own)
            step, log_determinant = solved(jax.jacfwd(places)(own), gap)
            return own, step, log_determinant, jnp.max(jnp.abs(gap)), count + 1

        def going(carry: tuple[Array, ...]) -> Array:
            return (carry[3] > slack) & (carry[4] < _MOST_STEPS)

        first: tuple[Array, ...] = start, 0 * start, 0 * slack, slack + jnp.inf, jnp.int32(0)
        own, step, log_determinant, miss, _ = lax.while_loop(going, closer, first)
        return own + step, jnp.where(miss <= slack, log_determinant, jnp.nan)


@light_jit
def _at_each(places: Places, points: Array) -> Array:
    return lax.map(places.at, points)


def _entries(graph: Graph, wanted: Sequence[Var], consts: list[Any], point: Array) -> Array:
    """The entries of some arrays of a graph, skipping any sort or rounding so as to be smooth."""

    def smoothly(node: Node, inputs: list[Any]) -> list[Any]:
        return inputs if node.name in _UNDONE and len(inputs) == 1 else node.bind(*inputs)

    found = run(graph.pruned(wanted), [*consts, point], smoothly)
    return jnp.concatenate([jnp.ravel(part).astype(point.dtype) for part in found])


@partial(light_jit, static_argnums=(0, 1, 2))
def _linearised(
    graph: Graph, values: tuple[Var, ...], columns: tuple[int, ...], consts: list[Any], point: Array
) -> tuple[Array, Array]:
    def entries(own: Array) -> Array:
        return _entries(graph, values, consts, put(point, np.array(columns), own))

    own = taken(point, np.array(columns))
    return entries(own), jax.jacfwd(entries)(own)


def places_of(
    opened: Opened,
    thresholds: Sequence[Threshold],
    columns: np.ndarray,
    layout: Layout,
    generic: tuple[list[Any], np.ndarray],
) -> Places | None:
    """The places that these coordinates move. `generic` holds untraced data and a point."""
    graph, values = opened.graph, tuple(dict.fromkeys(value for value, _ in thresholds))
    rows = np.zeros(0, int)
    if not layout.whole[columns].any():
        probe = partial(_linearised, graph, values, tuple(columns.tolist()))
        try:
            entries, jacobian = map(np.nan_to_num, concrete(at_once(probe, *generic)))
        except Exception:  # each primitive and library refuses a derivative in a way of its own
            return None
        if not (rank := np.linalg.matrix_rank(jacobian, rtol=1e-5)):
            return None
        rows = np.sort(qr(jacobian.T, pivoting=True)[2][:rank])
        columns = columns[np.sort(qr(jacobian[rows], pivoting=True)[2][:rank])]
        if np.array_equal(np.sort(entries[rows]), np.sort(generic[1][columns])):
            rows = rows[:0]
    leaves = np.repeat(range(len(layout.shapes)), [np.prod(s, dtype=int) for s in layout.shapes])
    sets = np.where(np.bincount(leaves[columns])[leaves[columns]] > 1, leaves[columns], -1)

    data = list(dict.fromkeys(data for _, data in thresholds))
    parts = concrete(at_once(partial(evaluated, graph, data), [*opened.consts, None]))
    xp, dtype = namespace(parts), layout.dtype
    parts = xp.concatenate([xp.ravel(part).astype(dtype) for part in parts])
    parts = xp.where(xp.isfinite(parts), parts, xp.nanmedian(parts[:_SAMPLE]))
    some = parts[(0.618034 * np.arange(_SAMPLE) % 1 * len(parts)).astype(int)]
    sample = xp.concatenate([xp.stack([parts.min(), parts.max()]), some])
    spacing = xp.maximum(
        xp.ptp(sample) / max(var.size for var in data), layout.whole[columns].any()
    ).astype(dtype)
    fixed = tuple(rows.tolist()), tuple(columns.tolist()), tuple(sets.tolist())
    return Places(graph, values, *fixed, opened.consts if len(rows) else [], sample, spacing)
