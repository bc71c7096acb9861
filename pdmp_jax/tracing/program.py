"""A log density with its sites, what is proved about it, and how to run it with them held."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pdmp_jax.tracing import dead, walls
from pdmp_jax.tracing.advice import advising
from pdmp_jax.tracing.capture import capture
from pdmp_jax.tracing.degrees import GENERAL, RESHAPED, degrees, regional
from pdmp_jax.tracing.fingerprint import Keyed, keyed
from pdmp_jax.tracing.graph import Graph, Node, Values, computed, run, run_scan, trimmed
from pdmp_jax.tracing.hoist import Prelude, hoisted
from pdmp_jax.tracing.original import Original
from pdmp_jax.tracing.rewrite import with_sites
from pdmp_jax.tracing.sites import (
    CELLS,
    difference,
    sites_in,
    state_of,
    surfaces_each,
    within_limit,
)
from pdmp_jax.xla.eager import namespace

Region = tuple[Array, ...]
_MATRIX_WORK = ("dot_general", "conv_general_dilated", "triangular_solve", "custom_linear_solve")


@dataclass(frozen=True, eq=False)
class Site:
    """What is proved about one site.

    Attributes:
        degree: The degree of its surfaces in the position; `GENERAL` if above two or unknown.
        dependent: Whether its surfaces move when the region changes.
        maskable: Whether its surfaces are ignored while it lies in a branch not taken.
        required: For each element, the state that the support demands, or `walls.FREE`.
        may_be_wall: False only if no data could make `Program.required` demand a state of it.
    """

    kind: str
    operation: str
    source: str
    shape: tuple[int, ...]
    degree: int
    dependent: bool
    maskable: bool
    required: np.ndarray
    may_be_wall: bool

    @property
    def surfaces_each(self) -> int:
        return surfaces_each(self.kind)

    @property
    def num_surfaces(self) -> int:
        return self.surfaces_each * math.prod(self.shape)


class Reading(NamedTuple):
    """A site at a point: its left operand less its right, and the size of the operands."""

    value: Array
    size: Array


def trace(
    function: Callable[[Array], Sequence[Array]], point: Any, *, plain: bool
) -> tuple["Program", Original, list[Any]]:
    """The program of `function`, the function as written, and the arrays that it closes over.

    `function` returns the log density, then perhaps its gradient. A `plain` one is searched for
    branches; any other has placed its own sites.
    """
    with advising():
        graph, consts = capture(function, point)
    return *_analysed(keyed(graph), plain), consts


@lru_cache(maxsize=128)
def _analysed(key: Keyed, plain: bool) -> tuple["Program", Original]:
    graph = key.graph
    try:
        program = Program(*with_sites(graph.pruned(graph.outputs))) if plain else Program(graph)
    except Exception as error:  # the adjusted process needs no sites; the others raise this
        if not plain:
            raise
        program = Program(graph, error)
    return program, Original(graph)


def _holds_sites(node: Node) -> bool:
    return bool(sites_in(node))


class Program:
    """Functions of `args`, the `prepared` arrays and then the flat position, and of a region.

    Attributes:
        prepared: Gives the leading `args`, from what the function closes over.
        graph: The graph that takes `args`.
        refusal: Why some jump or kink may have no site, as the error to raise; else `None`.
        sites: One for each array of a region.
        degree: One more than the degree of the gradient, so 2 for a Gaussian region.
        shared_gradient: Whether the regions' log densities differ by constants alone.
        passes: Whether it is a stand-in that reads some branches from the position.
        constant_jumps: Whether the jump between two regions is the same wherever it is measured.
        own_gradient: Whether the user supplied the gradient.
        opaque: Whether a callback computes part of the density or its gradient.
        matrix_surfaces: Whether evaluating the surfaces takes a product with a matrix.
        matrix_gradient: Whether evaluating the gradient does.
    """

    def __init__(self, graph: Graph, refusal: Exception | None = None) -> None:
        graph, excess = within_limit(graph)
        refusal = refusal or excess
        prelude, graph = hoisted(graph)
        self.prepared, self.graph, self.refusal = Prelude(prelude), graph, refusal
        self._whole = graph.pruned(graph.outputs[:1], _holds_sites)
        need = self._need = walls.needs(self._whole)
        inside = walls.on_support(graph, need).pruned(graph.outputs, _holds_sites)
        self._inside = inside.pruned(graph.outputs[-1:], _holds_sites)
        self._surfaces = trimmed(inside, [], _holds_sites)
        self._degree = degrees(inside)
        region = regional(inside, self._degree)
        self._dead = dead.may_be_dead(inside, region)
        open_to_data = len(graph.inputs) > 1 and any(map(_holds_sites, inside.nodes))
        needed = walls.may_be_needed(self._whole) if open_to_data else need

        def describe(node: Node, shape: tuple[int, ...]) -> Site:
            kind, operation, source = (node.params[key] for key in ("kind", "operation", "source"))
            degree = max(self._degree[var] for var in node.inputs)
            dependent = any(region[var] for var in node.inputs)
            # Polynomial surfaces are few and finite even in a dead branch, so they stay.
            wild = degree == GENERAL or kind in CELLS
            required = need.get(node.outputs[0]) if kind not in CELLS else None
            maskable = wild and node.outputs[0] in self._dead and required is None
            required = np.broadcast_to(np.int8(walls.FREE) if required is None else required, shape)
            wall = kind not in CELLS and (node.outputs[0] in needed or node.outputs[0] in need)
            return Site(kind, operation, source, shape, degree, dependent, maskable, required, wall)

        found = [pair for node in inside.nodes for pair in sites_in(node)]
        self.sites = tuple(describe(*pair) for pair in found)
        self._states = [node.outputs[0] for node, _ in found]
        self.num_surfaces = sum(site.num_surfaces for site in self.sites)

        last = graph.outputs[-1]
        self.own_gradient = len(graph.outputs) > 1
        self.degree = GENERAL if refusal else min(self._degree[last] + self.own_gradient, GENERAL)
        self.shared_gradient = not refusal and region[last] < (1 if self.own_gradient else RESHAPED)
        # The gradient is proved shared on the support alone. A passed surface can still decide
        # whether a kept one is a wall, and makes `steady` values vary within a region.
        self.passes = any(node.name == "passed" for node in self._whole.walk())
        self.constant_jumps = self.shared_gradient and not self.own_gradient and not self.passes
        self.opaque = any("callback" in node.name for node in inside.walk())
        self.matrix_surfaces = self._has_matrix_work(self._surfaces)
        self.matrix_gradient = self._has_matrix_work(inside.pruned([last]))

    def _has_matrix_work(self, graph: Graph) -> bool:
        return any(
            node.name in _MATRIX_WORK
            and self._degree[node.outputs[0]]
            and any(len(var.shape) > 1 for var in node.inputs)
            for node in graph.walk()
        )

    def required(self, prepared: Sequence[Any]) -> list[Any]:
        """Each site's `required`, with all that the values of the `prepared` arrays add to it."""
        found = [site.required for site in self.sites]
        undecided = [
            number
            for number, site in enumerate(self.sites)
            if site.may_be_wall and np.any(site.required == walls.FREE)
        ]
        if undecided:
            proved = walls.needs_given(self._whole, prepared, [self._states[i] for i in undecided])
            for number, codes in zip(undecided, proved, strict=True):
                static = found[number]
                found[number] = namespace(codes).where(static == walls.FREE, codes, static)
        return found

    def locate(self, args: Sequence[Any]) -> tuple[Array, Region]:
        """The log density at a point, and the region that holds the point."""
        (value,), found = _run_held(self._whole, args, None, computed)
        return value, tuple(state for state, _ in found)

    def region(self, args: Sequence[Any]) -> Region:
        """The region that `locate` gives, with nothing run but what the sites read."""
        found = _run_held(trimmed(self._whole, [], _holds_sites), args, None, computed)[1]
        return tuple(state for state, _ in found)

    def logdensity(self, args: Sequence[Any], region: Region) -> Array:
        """A region's log density, which extends smoothly beyond it."""
        return _run_held(self._whole, args, region, computed)[0][0]

    def unmet(self, args: Sequence[Any], region: Region) -> list[tuple[Node, Array]]:
        """Each operation that the support puts a condition on, and how many elements fail it."""
        counts = []

        def bind(node: Node, inputs: list[Any]) -> list[Any]:
            results = node.bind(*inputs)
            if node.outputs and node.outputs[0] in self._need:
                counts.append((node, walls.count_unmet(self._need[node.outputs[0]], results[0])))
            return results

        _run_held(self._whole, args, region, bind)
        return counts

    def branches_behind(self, node: Node) -> list[str]:
        """Where each branch is that an operation depends on."""
        earlier = self._whole.pruned(node.outputs).nodes
        found = (site.params for inner in earlier for site, _ in sites_in(inner))
        return list(dict.fromkeys(f"`{p['operation']}` at {p['source']}" for p in found))

    def logdensity_at(self, args: Sequence[Any]) -> Callable[[Region], Array]:
        """`logdensity` as a function of the region, with all else computed once, now."""
        graph, values = self._whole, Values(zip(self._whole.inputs, args, strict=True))
        later = []
        for node in graph.nodes:
            ready = all(var in values or var.value is not None for var in node.inputs)
            if ready and not _holds_sites(node):
                alone = Graph(node.inputs, [node], node.outputs)
                results = _run_held(alone, [values[var] for var in node.inputs], (), computed)[0]
                values.update(zip(node.outputs, results, strict=True))
            else:
                later.append(node)
        rest = Graph(list(values), later, graph.outputs)
        return lambda region: _run_held(rest, list(values.values()), region, computed)[0][0]

    def gradient(self, args: Sequence[Any], region: Region) -> Array:
        """The gradient of `logdensity` in a region of the support."""
        if self.own_gradient:
            return _run_held(self._inside, args, region, computed)[0][0]

        def bind(node: Node, inputs: list[Any]) -> list[Any]:
            exposed = self._dead.intersection(node.outputs)
            return self._guarded(node, inputs) if exposed else node.bind(*inputs)

        def value(point: Array) -> Array:
            return _run_held(self._inside, [*args[:-1], point], region, bind)[0][0]

        return jax.grad(value)(args[-1])

    def readings(
        self, args: Sequence[Any], region: Region, *, reverse: bool = False
    ) -> list[Reading]:
        """Each site's reading, fit for forward-mode derivatives, or else for `reverse` mode."""

        def forward(node: Node, inputs: list[Any]) -> list[Any]:
            if node.name == "custom_vjp_call":  # which has no forward mode
                return run(node.bodies[0], inputs, forward)
            return node.bind(*inputs)

        found = _run_held(self._surfaces, args, region, self._guarded if reverse else forward)[1]
        return [reading for _, reading in found]

    def live(self, args: Sequence[Any], region: Region) -> list[Array | None]:
        """For each maskable site, which of its elements the log density reads in this region."""
        if not any(site.maskable for site in self.sites):
            return [None] * len(self.sites)
        masks = dead.live_sites(self._whole, args, region)
        return [
            mask if site.maskable else None for site, mask in zip(self.sites, masks, strict=True)
        ]

    def _guarded(self, node: Node, inputs: list[Any]) -> list[Any]:
        varying = [var.continuous and self._degree[var] > 0 for var in node.inputs]
        return dead.bind_guarded(node, inputs, varying)


def _run_held(
    graph: Graph,
    args: Sequence[Any],
    region: Sequence[Array] | None,
    bind: Callable[[Node, list[Any]], list[Any]],
) -> tuple[list[Any], list[tuple[Array, Reading]]]:
    """Run a graph with its sites held at `region`, or, without one, read from the position."""
    found: list[tuple[Array, Reading]] = []

    def visit(node: Node, inputs: list[Any]) -> Sequence[Any]:
        if node.name == "site":
            kind, (left, right) = node.params["kind"], map(jnp.asarray, inputs)
            value = difference(kind, left, right)
            state = state_of(kind, value) if region is None else region[len(found)]
            found.append((state, Reading(value, jnp.minimum(jnp.abs(left), jnp.abs(right)))))
            return [state]
        if node.name == "scan" and not node.stateful:
            end = len(found) + len(sites_in(node))
            own = None if region is None else region[len(found) : end]
            body = node.bodies[0]
            outputs, inner = run_scan(node, inputs, lambda a, r: _run_held(body, a, r, bind), own)
            found.extend(inner)
            return outputs
        return bind(node, inputs)

    return run(graph, args, visit), found
