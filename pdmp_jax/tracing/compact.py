"""Put off each broadcast for as long as possible, so that no entry is computed twice.

With a plate's latents all at one value, most of a term depends only on shared parameters.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from pdmp_jax.tracing.graph import Graph, Node, run
from pdmp_jax.xla.operations import ENTRY_BY_ENTRY, names

_UNMOVED = names("transpose squeeze reduce_and reduce_or reduce_max reduce_min")


def run_compactly(graph: Graph, args: Sequence[Any]) -> list[Any]:
    """The outputs. An argument may have length one along an axis on which it does not vary."""
    results = run(graph, args, _bind_compactly)
    return [jnp.broadcast_to(x, var.shape) for x, var in zip(results, graph.outputs, strict=True)]


def _bind_compactly(node: Node, inputs: list[Any]) -> Sequence[Any]:
    name, shapes = node.name, list(map(np.shape, inputs))
    if name in _UNMOVED:
        return node.bind(*inputs)
    if name in ENTRY_BY_ENTRY:
        common = np.broadcast_shapes(*shapes)
        return node.bind(*(jnp.broadcast_to(x, common) for x in inputs))
    if name == "broadcast_in_dim" and 0 not in node.outputs[0].shape:
        sizes = dict(zip(node.params["broadcast_dimensions"], shapes[0], strict=True))
        return [
            jnp.reshape(inputs[0], [sizes.get(a, 1) for a in range(len(node.outputs[0].shape))])
        ]
    if name == "reduce_sum":
        repeats = (
            node.inputs[0].shape[axis] // max(shapes[0][axis], 1) for axis in node.params["axes"]
        )
        return [node.bind(*inputs)[0] * np.array(math.prod(repeats), node.outputs[0].dtype)]
    if name in ("reshape", "slice") and math.prod(shapes[0]) == 1 <= node.outputs[0].size:
        return [jnp.reshape(inputs[0], [1] * len(node.outputs[0].shape))]
    pairs = list(zip(inputs, node.inputs, strict=True))
    return node.bind(
        *(x if np.shape(x) == var.shape else jnp.broadcast_to(x, var.shape) for x, var in pairs)
    )
