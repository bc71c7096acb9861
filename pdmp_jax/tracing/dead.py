"""Keep the branch not taken from doing harm, by its NaN or by its surfaces."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdmp_jax.tracing.graph import Graph, Levels, Node, Var, run, run_scan
from pdmp_jax.tracing.sites import sites_in
from pdmp_jax.xla.operations import ADDITIVE, ELEMENTWISE, PICKING, RESHAPING


def may_be_dead(graph: Graph, region: Levels) -> set[Var]:
    """The values that feed a branch which some region does not take."""
    found: set[Var] = set()
    for node in reversed(graph.nodes):
        inner = list(node.bodies[0].walk()) if node.name == "scan" else []
        if found.intersection(node.outputs) or any(part.name in PICKING for part in inner):
            found.update(node.inputs, node.outputs, *(part.outputs for part in inner))
        elif node.name == "select_n":
            found.update(node.inputs[1:])
        elif node.name in PICKING and any(region[var] for var in node.inputs if not var.continuous):
            found.update(var for var in node.inputs if var.continuous)
    return found


def bind_guarded(node: Node, args: list[Any], varying: list[bool]) -> list[Any]:
    """Apply a node so that, in reverse mode, a zero cotangent annihilates NaN and infinity."""
    if node.name in ADDITIVE or node.name in (*PICKING, "patched", "steady") or not any(varying):
        return node.bind(*args)
    if not all(var.continuous for var in node.outputs):
        return node.bind(*args)
    if node.name in ELEMENTWISE:
        args = [jnp.broadcast_to(arg, node.outputs[0].shape) for arg in args]

    def plain(operands: list[Any]) -> list[Any]:
        return node.bind(*operands)

    def backward(operands: list[Any], cotangents: list[Array]) -> tuple[list[Any]]:
        if node.name == "dot_general":  # one NaN row would spoil the sum over all rows
            operands = [jnp.where(jnp.isfinite(operand), operand, 0) for operand in operands]

        def partial(*inputs: Array) -> list[Any]:
            given = iter(inputs)
            return plain([next(given) if v else a for a, v in zip(operands, varying, strict=True)])

        inputs = [operand for operand, v in zip(operands, varying, strict=True) if v]
        raw = iter(jax.vjp(partial, *inputs)[1](cotangents))
        return ([_annihilated(next(raw), cotangents) if v else None for v in varying],)

    guarded = jax.custom_vjp(plain)
    guarded.defvjp(lambda operands: (plain(operands), operands), backward)
    return guarded([jnp.asarray(arg) for arg in args])


def _annihilated(gradient: Array, cotangents: list[Array]) -> Array:
    if len(cotangents) == 1 and cotangents[0].shape == gradient.shape:
        unused = cotangents[0] == 0
    else:
        unused = jnp.all(jnp.array([jnp.all(cotangent == 0) for cotangent in cotangents]))
    # Only NaN is replaced, so that second derivatives stay right where a cotangent crosses zero.
    return jnp.where(unused & jnp.isnan(gradient), 0, gradient)


class _Shadowed(dict[Var, Any]):
    def __missing__(self, var: Var) -> tuple[Any, Array]:
        return var.value, jnp.zeros(var.shape, jnp.float32)


def live_sites(graph: Graph, args: Sequence[Any], region: Sequence[Array]) -> list[Array]:
    """For each element of each site, whether the log density reads it in this region.

    Every value gets a shadow: the sum of the shadows it is made from, leaving out branches not
    taken. A site adds a probe to its shadow, and is live if the result varies with that probe.
    """

    def shadow(body: Graph, inputs: Sequence[Any], held: Sequence[Any]) -> list[Any]:
        remaining = iter(held)

        def visit(node: Node, pairs: list[Any]) -> Sequence[Any]:
            if node.name == "site":
                state, probe = next(remaining)
                return [(state, probe + pairs[0][1] + pairs[1][1])]
            if node.name == "scan":
                own = [next(remaining) for _ in sites_in(node)]
                inner = node.bodies[0]
                return run_scan(node, pairs, lambda ins, h: (shadow(inner, ins, h), None), own)[0]
            values, shadows = [pair[0] for pair in pairs], [pair[1] for pair in pairs]
            return list(zip(node.bind(*values), _shadows(node, values, shadows), strict=True))

        return run(body, inputs, visit, _Shadowed())

    def total(probes: list[Array]) -> Array:
        inputs = [(arg, jnp.zeros(np.shape(arg), jnp.float32)) for arg in args]
        return shadow(graph, inputs, list(zip(region, probes, strict=True)))[0][1]

    probes = [jnp.zeros(state.shape, jnp.float32) for state in region]
    return [weight != 0 for weight in jax.grad(total)(probes)]


def _shadows(node: Node, values: list[Any], shadows: list[Array]) -> list[Array]:
    name, shape = node.name, node.outputs[0].shape if node.outputs else ()
    if name == "select_n":
        return [lax.select_n(values[0], *shadows[1:]) + shadows[0]]
    if name in ("patched", "steady"):
        return shadows[:1]
    if name in RESHAPING:
        return node.bind(*shadows)
    if name in ELEMENTWISE:
        return [jnp.broadcast_to(sum(shadows), shape)]
    if name.startswith("reduce_") and "axes" in node.params:
        return [shadows[0].sum(node.params["axes"])]
    if name in ("dynamic_slice", "gather") and node.inputs[0].continuous:
        picked = node.bind(shadows[0], *values[1:])[0]
        return [picked + sum(index.sum() for index in shadows[1:])]
    everything = sum((shadow.sum() for shadow in shadows), jnp.float32(0))
    return [jnp.broadcast_to(everything, var.shape) for var in node.outputs]
