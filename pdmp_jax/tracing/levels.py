"""The levels of a hierarchy, with each prior's mode and curvature as a function of its parents.

Those come from autodiff of the user's graph, cut at the residual, so no law is known by name.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pdmp_jax.tracing.graph import (
    Graph,
    Node,
    Values,
    Var,
    all_values,
    constants,
    evaluated,
    open_side,
    run,
    without_repeats,
)
from pdmp_jax.tracing.parting import depending, parted, retraced
from pdmp_jax.tracing.places import taken
from pdmp_jax.tracing.residuals import Residual, Scaled, in_order, priors_in
from pdmp_jax.tracing.scans import vectorised
from pdmp_jax.tracing.sources import Sources
from pdmp_jax.xla.eager import at_once
from pdmp_jax.xla.operations import RESHAPING, names

_ARITHMETIC = RESHAPING | names("add sub mul div log exp convert_element_type")
_MOST_LEVELS = 32  # each is traced and compiled by itself, at a cost that grows with the graph


class Level:
    """Effects that share one prior. Functions take the graph's inputs, of which the point is last.

    Attributes:
        columns: Their places in the point. Each column of this array is one correlated block.
        is_log: Whether the prior is that of their logarithms.
        moments: The graph of the prior's mode, shaped as `columns`, and of its curvature there.
            For a series the point must hold zeros at `columns`, and a third output is the slope of
            each mode in the effect before it.
        parents: The coordinates that the mode or the curvature depends on, as a mask.
        scales: Those that the curvature depends on.
        has_free_links: Whether it is a series whose autoregressive coefficient is a parameter.
    """

    def __init__(self, graph: Graph, residual: Residual, square: Node, scaled: Scaled) -> None:
        self._graph, self._residual, self._square, self._scaled = graph, residual, square, scaled
        everything = np.arange(residual.columns.size)[None]
        self._entries = everything if scaled.blocks is None else scaled.blocks
        self.is_series = residual.previous is not None
        if residual.previous is not None:
            self._entries = in_order(residual.columns.ravel(), residual.previous.ravel())[None]
        self.columns = residual.columns.ravel()[self._entries]
        self.is_log, self._sign = residual.logs == 1, residual.sign
        self.moments = retraced(self._moments, graph.inputs)
        mode, self.scales, *links = map(Sources.of(self.moments).mask, self.moments.outputs)
        mode[self.columns] &= not self.is_series
        self.parents = np.any([mode, self.scales, *links], axis=0)
        self.has_free_links = bool(np.any(links))

    @cached_property
    def slope(self) -> Graph:
        """The graph of the prior's gradient in the effects, or in their logs; and of a weight.

        The weight is that gradient as a share of a Gaussian's with the same curvature at the mode,
        as in robust regression. Under heavy tails, it is small for an outlier.
        """

        def slope(*args: Array) -> list[Array]:
            values = all_values(self._graph, args)
            residual, pull = values[self._scaled.root], jax.grad(self._prior(values))
            gradient, linear = pull(residual), jax.jvp(pull, [0 * residual], [residual])[1]
            work, most = (
                taken((residual * g).ravel(), self._entries).sum(0) for g in (gradient, linear)
            )
            weight = jnp.where(most < 0, work / most, 1) + jnp.zeros(
                self._entries.shape, work.dtype
            )
            own = self._sign * taken(gradient.ravel(), self._entries)
            if self.is_series:
                own -= jnp.roll(self._links(args) * own, -1)
            return [part.astype(args[-1].dtype) for part in (own, weight)]

        return retraced(slope, self._graph.inputs)

    def _moments(self, *args: Array) -> list[Array]:
        values, root = all_values(self._graph, args), self._scaled.root
        # A series is given a point that holds zeros already.
        at_zero = (
            values
            if self.is_series
            else _values_with_zero(self._graph, args, self._residual.source)
        )
        offset = at_zero[root]
        slope, along = jax.linearize(jax.grad(self._prior(values)), jnp.zeros_like(offset))
        slope, rows = taken(slope.ravel(), self._entries), []
        for place, entries in enumerate(self._entries):
            own = np.isin(np.arange(offset.size), entries).reshape(offset.shape)
            unit = jnp.ones_like(offset) if own.all() else jnp.asarray(own, offset.dtype)
            rows.append(-taken(along(unit).ravel(), self._entries))
            if self._square.name == "abs":  # no curvature, but its Fisher information is slope²
                rows[-1] += (np.arange(len(slope)) == place)[:, None] * slope**2
        mode = -self._sign * taken(offset.ravel(), self._entries)
        found = [mode, jnp.stack(rows), *([self._links(args)] if self.is_series else [])]
        return [part.astype(args[-1].dtype) for part in found]  # the data's dtype may differ

    def _links(self, args: Sequence[Array]) -> Array:
        # The parents are kept apart, or a slope would seem to depend on the effect that it weighs.
        graph = parted(self._graph.pruned([self._scaled.root]), self.columns.ravel(), True)
        own = taken(args[-1], self.columns.ravel())
        (rise,) = jax.jvp(lambda own: run(graph, [*args, own]), [own], [jnp.ones_like(own)])[1]
        return 1 - self._sign * taken(rise.ravel(), self._entries)

    def _prior(self, values: Values) -> Callable[[Array], Array]:
        """The result as a function of the residual, where only the prior sees that change."""
        graph, (root, _, path, _), constant = self._graph, self._scaled, constants(self._graph)

        def prior(residual: Array) -> Array:
            before, after = {root: residual}, dict[Var, Array]()
            for node in graph.nodes:
                if node in path or node is self._square:
                    inputs = [before.get(var, values[var]) for var in node.inputs]
                    # The third derivative of a power with a real exponent is NaN at zero.
                    results = [inputs[0] ** 2] if node.name == "pow" else node.bind(*inputs)
                    (before if node in path else after)[node.outputs[0]] = results[0]
                elif node.outputs and node.outputs[0].continuous and after.keys() & node.inputs:
                    inputs = [after.get(var, values[var]) for var in node.inputs]
                    inside = open_side(node, constant)
                    results = [inputs[inside]] if inside else node.bind(*inputs)
                    after.update(zip(node.outputs, results, strict=True))
            return after.get(graph.outputs[0], 0 * residual.sum())

        return prior


def levels_of(graph: Graph) -> list[Level]:
    """Those with a scale that moves, each after the levels that hold its parents."""
    graph, found = without_repeats(_unrolled(graph), _ARITHMETIC), list[Level]()
    # An effect may be a residual of its prior, written x − μ, and of its data, written y − x. In
    # x² × τ², each factor looks like an effect scaled by the other; the smaller array is dropped.
    priors = sorted(
        _largest(list(priors_in(graph))), key=lambda p: (-p[0].sign, -p[0].columns.size)
    )
    # A series whose autoregressive coefficient is unknown can absorb the noise of its data. The
    # funnel in the scale of that noise then matters more, so such a series comes last.
    for level in sorted((Level(graph, *p) for p in priors), key=lambda one: one.has_free_links):
        is_new = not any(np.isin(level.columns, other.columns).any() for other in found)
        if is_new and level.scales.any() and not level.parents[level.columns].any():
            found.append(level)
    ordered: list[Level] = []
    while found:
        ready = [one for one in found if not any(one.parents[o.columns].any() for o in found)]
        ordered += ready
        found = [one for one in found if one not in ready] if ready else found[:-1]
    return ordered


def _largest(priors: list[tuple[Residual, Node, Scaled]]) -> list[tuple[Residual, Node, Scaled]]:
    """Those of the largest arrays, if there are too many. Those of one size stay or go together."""
    arrays = {residual.columns.tobytes(): residual.columns.size for residual, _, _ in priors}
    too_small = max(sorted(arrays.values())[:-_MOST_LEVELS], default=0)
    return [prior for prior in priors if prior[0].columns.size > too_small]


def _unrolled(given: Graph) -> Graph:
    """The graph with the steps of its scans side by side, and their step numbers as literals."""
    if (graph := vectorised(given)) is given:
        return graph
    unknown, blanks = depending(graph, graph.inputs), [None] * len(graph.inputs)
    for node in graph.nodes:
        if node.name == "gather" and (index := node.inputs[1]) not in unknown:
            value = np.asarray(at_once(partial(evaluated, graph, [index], blanks))[0])
            node.inputs[1] = Var(index.shape, index.dtype, value)
    return graph


def _values_with_zero(graph: Graph, args: Sequence[Array], zeroed: Var | None) -> Values:
    """`all_values`, with zeros in place of one array."""

    def visit(node: Node, inputs: list[Any]) -> list[Any]:
        pairs = zip(node.outputs, node.bind(*inputs), strict=True)
        return [jnp.zeros_like(value) if var is zeroed else value for var, value in pairs]

    return all_values(graph, args, visit)
