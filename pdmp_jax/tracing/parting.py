"""Rewrite a graph with a separate input for some coordinates, so that the rest are constants."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdmp_jax.tracing.capture import capture
from pdmp_jax.tracing.graph import Graph, Node, Var, run
from pdmp_jax.tracing.places import REARRANGING, moved, taken

_FEW = 8  # entries of a table, up to which comparisons are quicker than a look-up


def retraced(function: Callable[..., Sequence[Any]], inputs: Sequence[Var]) -> Graph:
    """The graph of a function of such inputs. It may close over NumPy's arrays alone."""
    graph, consts = capture(function, *(v.abstract for v in inputs))
    for var, const in zip(graph.inputs, consts, strict=False):
        var.value = const if jnp.issubdtype(var.dtype, jax.dtypes.extended) else np.asarray(const)
    return Graph(graph.inputs[len(consts) :], graph.nodes, graph.outputs).pruned(graph.outputs)


def depending(graph: Graph, sources: Sequence[Var]) -> set[Var]:
    """The sources, and all that is computed from them."""
    found = set(sources)
    for node in graph.nodes:
        if found.intersection(node.inputs):
            found.update(node.outputs)
    return found


class _View(NamedTuple):
    """An array whose entries are those of the point at these places."""

    places: np.ndarray


def parted(graph: Graph, columns: np.ndarray, differentiated: bool) -> Graph:
    """The graph with one more input, which stands for the point's entries at these columns.

    What is computed from other entries alone is then seen not to depend on it. Unless the graph is
    to be `differentiated`, calls and branches are opened up.
    """
    point, varying = graph.inputs[-1], depending(graph, graph.inputs[-1:])
    numbers = np.full(point.shape, -1)
    numbers[columns] = np.arange(len(columns))

    def function(*args: Array) -> list[Any]:
        *consts, whole, own = args

        def array(value: Any) -> Any:
            if not isinstance(value, _View):
                return value
            inside = numbers[value.places]
            if np.all(inside >= 0) or np.all(inside < 0):
                return taken(own, inside) if np.any(inside >= 0) else taken(whole, value.places)
            either = np.where(inside < 0, own.size + value.places, inside)
            return taken(jnp.concatenate([own, whole]), either)

        def visit(node: Node, inputs: list[Any]) -> Sequence[Any]:
            if node.name in REARRANGING and all(isinstance(value, _View) for value in inputs):
                return [_View(np.asarray(part)) for part in moved(node, [v.places for v in inputs])]
            if (
                node.name == "convert_element_type"
                and node.outputs[0].dtype == node.inputs[0].dtype
            ):
                return inputs
            inputs = list(map(array, inputs))
            if not differentiated and node.name == "custom_jvp_call":
                return run(node.bodies[0], inputs, visit)
            if not differentiated and node.name == "cond" and not _has_loops(node):
                cases = zip(*(run(body, inputs[1:], visit) for body in node.bodies), strict=True)
                which = inputs[0] != 0 if len(node.bodies) == 2 else inputs[0]
                return [lax.select_n(which, *case) for case in cases]
            return _plainly(node, inputs, varying)

        return list(map(array, run(graph, [*consts, _View(np.arange(whole.size))], visit)))

    found = retraced(function, [*graph.inputs, Var(columns.shape, point.dtype)])
    return _guarded(found) if differentiated else found


def _has_loops(node: Node) -> bool:
    """Whether a branch might never end, or call the user's Python, if it were not to be taken."""
    inner = (part.name for body in node.bodies for part in body.walk())
    return any(name == "while" or "callback" in name for name in inner)


def _plainly(node: Node, inputs: list[Any], varying: set[Var]) -> Sequence[Any]:
    """`node.bind`, with an inner product as a sum, and a look-up in a short table as a choice."""
    ranks = [len(var.shape) for var in node.inputs + node.outputs]
    if node.name == "dot_general" and ranks == [1, 1, 0] and node.outputs[0].dtype.kind != "b":
        dtype = node.outputs[0].dtype
        return [jnp.sum(jnp.multiply(*(jnp.asarray(x, dtype) for x in inputs)), dtype=dtype)]
    if (
        node.name == "gather"
        and node.inputs[1] in varying
        and (axes := _axes_of_look_up(node)) is not None
    ):
        # Its derivative is then a few sums, and not a scatter.
        numbers, shape = node.params["dimension_numbers"], node.outputs[0].shape
        rows = [axis for axis in range(len(shape)) if axis not in numbers.offset_dims]
        index = lax.broadcast_in_dim(jnp.squeeze(inputs[1], -1), shape, rows)
        parts = jnp.unstack(jnp.asarray(inputs[0]), axis=numbers.start_index_map[0])
        found, *others = (lax.broadcast_in_dim(part, shape, axes) for part in parts)
        for entry, other in enumerate(others, 1):
            found = jnp.where(index >= entry, other, found)
        if node.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
            found = jnp.where((index >= 0) & (index < len(parts)), found, node.params["fill_value"])
        return [found]
    return node.bind(*inputs)


def _axes_of_look_up(node: Node) -> list[int] | None:
    """If a gather picks along one short axis of a table, the places of its others in the result."""
    table, numbers = node.inputs[0], node.params["dimension_numbers"]
    if len(numbers.start_index_map) != 1 or numbers.collapsed_slice_dims != numbers.start_index_map:
        return None
    rows = [axis for axis in range(len(node.outputs[0].shape)) if axis not in numbers.offset_dims]
    batch = dict(
        zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    )
    others = [axis for axis in range(len(table.shape)) if axis not in numbers.start_index_map]
    offsets = iter(numbers.offset_dims)
    axes = [rows[batch[axis]] if axis in batch else next(offsets) for axis in others]
    whole = [table.shape[axis] for axis in others] == [node.outputs[0].shape[axis] for axis in axes]
    short = 0 < table.shape[numbers.start_index_map[0]] <= _FEW and table.continuous
    return axes if whole and short and axes == sorted(axes) else None


def _guarded(graph: Graph) -> Graph:
    """The graph, with no derivative through a product whose fixed factor is zero.

    In Binomial(n, p z) with z = 0, the derivative in p z is NaN, and zero times that is NaN too.
    """
    moving, varying = depending(graph, graph.inputs[-1:]), depending(graph, graph.inputs[-2:])

    def visit(node: Node, inputs: list[Any]) -> Sequence[Any]:
        results = node.bind(*inputs)
        pairs = zip(node.inputs, inputs, strict=True)
        still = [value for var, value in pairs if var in varying and var not in moving]
        if node.name == "mul" and still and node.outputs[0] in moving:
            return [jnp.where(still[0] == 0, lax.stop_gradient(results[0]), results[0])]
        return results

    return retraced(lambda *args: run(graph, args, visit), graph.inputs)
