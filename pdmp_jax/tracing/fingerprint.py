"""Tell when two graphs are the same, in value and in derivative."""

import hashlib
import os
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdmp_jax.tracing.capture import CUSTOM_DERIVATIVES, capture
from pdmp_jax.tracing.graph import Graph, Node, Var
from pdmp_jax.tracing.smooth import holds_smooth_functions


@dataclass(frozen=True)
class Keyed:
    """A graph that compares by its fingerprint, so that it can be the key of a cache."""

    fingerprint: Hashable
    graph: Graph = field(compare=False)


def keyed(graph: Graph, differentiated: bool = True) -> Keyed:
    """A value that is equal only for graphs that compute the same thing from the same lines.

    If the last input is `differentiated`, it covers the custom rules that this would use.
    """
    return Keyed(_fingerprint(graph, graph.inputs[-1:] if differentiated else ()), graph)


def _fingerprint(graph: Graph, differentiated: Iterable[Var]) -> Hashable:
    numbers: dict[Var, int] = {}
    varying = set(differentiated)

    def name(var: Var) -> Hashable:
        if var.value is None:
            return numbers.setdefault(var, len(numbers)), var.shape, var.dtype, var.mutable
        return _comparable(var.value)

    def described(node: Node) -> Hashable:
        varies = node.stateful and bool(varying) or not varying.isdisjoint(node.inputs)
        custom = node.name in CUSTOM_DERIVATIVES
        params = (varies and _rule(node, varying)) if custom else _comparable(node.params)
        if varies:
            varying.update(var for var in node.outputs if var.continuous)
        # A rule replaces those inside it, unless the rewrite opens its body. A loop prevents that.
        closed = custom and any(part.name == "while" for part in node.bodies[0].walk())
        inner = varies and not closed
        bodies = tuple(_fingerprint(body, body.inputs if inner else ()) for body in node.bodies)
        variables = tuple(map(name, node.inputs + node.outputs))
        return node.name, node.source, node.smooth, variables, params, bodies

    inputs = tuple(map(name, graph.inputs))
    return inputs, tuple(map(described, graph.nodes)), tuple(map(name, graph.outputs))


def _rule(node: Node, varying: set[Var]) -> Hashable:
    """What a custom rule computes. It is a new thunk in each trace, and may close over arrays."""
    if node.smooth:
        return None
    if place := _library_rule(node):
        return place
    fixed = node.params["num_consts"]
    free = [i for i, v in enumerate(node.inputs) if i >= fixed and v.continuous and v in varying]

    def pulled_back(*args: Any) -> Any:
        def outputs(*values: Any) -> list[Any]:
            inputs = {**dict(enumerate(args)), **dict(zip(free, values, strict=True))}
            results = zip(node.bind(*inputs.values()), node.outputs, strict=True)
            return [result for result, var in results if var.continuous]

        results, pull = jax.vjp(outputs, *(args[i] for i in free))
        return results, pull(results)

    try:
        shapes = (var.abstract for var in node.inputs)
        graph, consts = capture(pulled_back, *shapes)
        return _fingerprint(graph, ()), _comparable(consts)
    except Exception:  # a rule that cannot be read is never taken for another; it may be unused
        return object()


def _library_rule(node: Node) -> str | None:
    """Where a rule is written, if that is beside a listed function. Those close over nothing."""
    info = getattr(node.params.get("jvp_jaxpr_fun"), "debug_info", None)
    file = (getattr(info, "func_filename", None) or "").replace(os.sep, "/")
    return getattr(info, "func_src_info", None) if holds_smooth_functions(file) else None


def _comparable(value: Any) -> Hashable:
    if hasattr(value, "eqns"):  # which is among the node's bodies
        return None
    if isinstance(value, dict):
        return tuple((key, _comparable(item)) for key, item in sorted(value.items()))
    if isinstance(value, tuple | list):
        return tuple(map(_comparable, value))
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value.dtype, _comparable(jax.random.key_data(value))
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return value.shape, value.dtype, hashlib.sha256(np.asarray(value).tobytes()).digest()
    if isinstance(value, float | complex):
        return repr(value)  # NaN is not equal to itself, and −0.0 is equal to 0.0
    try:
        hash(value)
    except TypeError:
        return object()
    return value
