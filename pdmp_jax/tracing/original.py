"""The user's function as it was written, which is what the Metropolis test evaluates."""

import zlib
from collections.abc import Sequence
from functools import cached_property
from itertools import count
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pdmp_jax.tracing import dead
from pdmp_jax.tracing.columns import by_columns
from pdmp_jax.tracing.cost import cost_of
from pdmp_jax.tracing.graph import Graph, Node, Var, all_values, constants, open_side, run
from pdmp_jax.tracing.hoist import Prelude, hoisted
from pdmp_jax.tracing.sites import bind_unheld
from pdmp_jax.xla.operations import ADDITIVE, ELEMENTWISE

_SERIALS = count(1)


class Original:
    """Functions of `args`: the `prepared` arrays, then the flat position.

    Attributes:
        graph: That of the log density.
        is_explicit: Whether it is a `Target`'s, with sites or a gradient of its own.
        cost: About how many nanoseconds one evaluation takes, counted from the graph.
        serial: A number that tells it from the other functions of this process.
        digest: A checksum of its operations and literals, which is the same in every process.
        calls_back: Whether it runs Python of the user's, or changes anything.
        bears_far_points: Whether it is safe to evaluate far from the bulk: it has no such call,
            and no `while_loop`, such as a solver's, which might fail or never end there.
    """

    def __init__(self, graph: Graph) -> None:
        closed_over, self.digest = graph.inputs[:-1], _digest(graph)
        prelude, self.graph, self._given = Graph(closed_over, [], closed_over), graph, graph
        if not any(node.effects for node in graph.walk()):  # else none may be moved or dropped
            prelude, graph = hoisted(by_columns(graph))
            self.graph, self._given = (graph.pruned([graph.outputs[i]]) for i in (0, -1))
        self._own_gradient = len(graph.outputs) > 1
        self.is_explicit = self._own_gradient or any(node.name == "site" for node in graph.walk())
        self._walls = _walls(self.graph)
        self._exposed = _exposed(self.graph, self._walls)
        self.prepared = Prelude(prelude)
        # A state may come from another process, whose count began at the same number.
        self.serial = zlib.crc32(next(_SERIALS).to_bytes(8), self.digest)
        self.calls_back = any("callback" in node.name or node.effects for node in graph.walk())
        self.bears_far_points = not self.calls_back and all(
            node.name != "while" for node in graph.walk()
        )
        self.cost = cost_of(self.graph)
        # Under `jit`, so that each is traced once however many programs hold it.
        self.logdensity, self._reverse = jax.jit(self._logdensity), jax.jit(self._pulled_back)

    def _logdensity(self, args: Sequence[Any]) -> Array:
        # The only sites here are those that an explicit `Target` places, to read its `sides`.
        return jnp.asarray(run(self.graph, args, bind_unheld)[0], args[-1].dtype)

    def magnitude(self, args: Sequence[Any]) -> Array:
        """The total size of the numbers that add up to the result, which sets its rounding."""
        values, summed, sizes = (
            all_values(self.graph, args, bind_unheld),
            set(self.graph.outputs),
            [],
        )
        for node in reversed(self.graph.nodes):
            if summed.intersection(node.outputs) and node.name in (*ADDITIVE, "select_n", "mul"):
                summed.update(var for var in node.inputs if var.continuous)
                if node.name in ("add", "sub", "reduce_sum"):
                    sizes += [jnp.abs(values[var]) for var in node.inputs]
        total = sum(jnp.sum(jnp.where(size < jnp.inf, size, 0)) for size in sizes)
        return jnp.asarray(total, args[-1].dtype) + jnp.abs(values[self.graph.outputs[0]])

    def _pulled_back(self, args: Sequence[Any]) -> Array:
        def bind(node: Node, inputs: list[Any]) -> list[Any]:
            if node in self._walls:  # ignored, so that the gradient is also defined beyond it
                return [inputs[self._walls[node]]]
            if node not in self._exposed:
                return bind_unheld(node, inputs)
            return dead.bind_guarded(node, inputs, self._exposed[node])

        def value(point: Array) -> Array:
            return jnp.asarray(run(self.graph, [*args[:-1], point], bind)[0], point.dtype)

        return jax.grad(value)(args[-1])

    def _pushed_forward(self, args: Sequence[Any]) -> Array:
        return jax.jacfwd(lambda point: self.logdensity([*args[:-1], point]))(args[-1])

    @cached_property
    def derivative(self) -> str | None:
        """Where gradients come from: `"grad_fn"`, `"reverse"` or `"forward"` mode, or nowhere."""
        if self._own_gradient:
            return "grad_fn"
        shapes = [var.abstract for var in self.graph.inputs]
        for mode, gradient in (("reverse", self._reverse), ("forward", self._pushed_forward)):
            try:
                jax.eval_shape(gradient, shapes)
            except Exception:  # each primitive and library refuses in a way of its own
                continue
            return mode
        return None

    @property
    def gradient_cost(self) -> float:
        """As `cost`, for one gradient."""
        if self._own_gradient:
            return cost_of(self._given)
        size = self.graph.inputs[-1].shape[0]
        return self.cost * (1 + size if self.derivative == "forward" else 2)

    def gradient(self, args: Sequence[Any]) -> Array:
        """The gradient, by whichever way `derivative` names."""
        if self._own_gradient:
            return jnp.asarray(run(self._given, args, bind_unheld)[-1], args[-1].dtype)
        return self._reverse(args) if self.derivative == "reverse" else self._pushed_forward(args)

    def source_of_nan(self, args: Sequence[Any]) -> tuple[str, str, bool] | None:
        """The operation behind a result of NaN, its line, and whether it read NaN from the data."""
        values = all_values(self.graph, args, bind_unheld)
        makers = {var: node for node in self.graph.nodes for var in node.outputs}

        def holds_nan(var: Var) -> bool:
            return var.continuous and bool(np.isnan(values[var]).any())

        node, var = None, self.graph.outputs[0]
        while var in makers and holds_nan(var):
            node = makers[var]
            causes = [var for var in node.inputs if holds_nan(var)]
            if not causes:
                return node.name, node.source, False
            var = causes[0]
        return None if node is None else (node.name, node.source, var.value is None)


def _digest(graph: Graph) -> int:
    total = 0
    for node in graph.walk():
        total = zlib.crc32(repr((node.name, [var.shape for var in node.outputs])).encode(), total)
        for var in node.inputs:
            if isinstance(var.value, np.ndarray):
                total = zlib.crc32(var.value.tobytes(), total)
    return total


def _walls(graph: Graph) -> dict[Node, int]:
    """Each choice between an infinity and a value that is added to the result, with that value."""
    constant, summed, found = constants(graph), {graph.outputs[0]}, {}
    for node in reversed(graph.nodes):
        if not summed.intersection(node.outputs):
            continue
        if place := open_side(node, constant):
            found[node] = place
            summed.add(node.inputs[place])
        elif node.name in ADDITIVE:
            summed.update(node.inputs)
    return found


def _exposed(graph: Graph, walls: dict[Node, int]) -> dict[Node, list[bool]]:
    """The operations whose NaN could reach the gradient from a branch not taken.

    Each comes with which of its inputs vary with the position.
    """
    varying = {graph.inputs[-1]}
    for node in graph.nodes:
        if varying.intersection(node.inputs):
            varying.update(var for var in node.outputs if var.continuous)
    branches: set[Var] = set()
    found = {}
    for node in reversed(graph.nodes):
        if branches.intersection(node.outputs):
            branches.update(node.inputs)
            if node.name in ELEMENTWISE and varying.intersection(node.outputs):
                found[node] = [var in varying for var in node.inputs]
        elif node.name == "select_n" and node not in walls:
            branches.update(node.inputs[1:])
    return found
