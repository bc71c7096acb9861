"""Prove how each value in a graph depends on the position and on the region."""

from collections.abc import Sequence

from pdmp_jax.tracing.graph import Graph, Levels, Node, constants, propagate, solver_of
from pdmp_jax.xla.operations import ADDITIVE, BILINEAR, PICKING

GENERAL = 3  # any degree above two, or not a polynomial


def _picks(node: Node) -> bool:
    applies_a_function = node.name == "scatter" and any(body.nodes for body in node.bodies)
    return node.name in PICKING and not applies_a_function


def _solves_directly(node: Node) -> bool:
    """An iterative solve is linear only as far as it has converged."""
    if node.name == "custom_linear_solve":
        return not any(part.name in ("while", "scan") for part in solver_of(node).walk())
    return node.name == "triangular_solve"


def degrees(graph: Graph) -> Levels:
    """Each value's degree as a polynomial in the position, while the sites are held."""
    constant = constants(graph)

    def degree(node: Node, inputs: list[int]) -> int:
        name = node.name
        if node.stateful:
            return GENERAL
        if name in ("site", "steady") or not any(inputs):
            return 0
        if name == "patched":  # only what is not a polynomial can turn NaN along the way
            return GENERAL if GENERAL in inputs and not node.params["finite"] else inputs[0]
        if not all(var.continuous for var in node.outputs):
            return GENERAL
        if name in ADDITIVE or _picks(node):
            return max(inputs)
        if name in BILINEAR:
            return sum(inputs)
        if name in ("square", "integer_pow", "pow"):
            power = constant(node.inputs[1]) if name == "pow" else node.params.get("y", 2)
            return int(power) * inputs[0] if power in (1, 2) else GENERAL
        if name == "div" and not inputs[1]:
            return inputs[0]
        if _solves_directly(node) and not any(inputs[:-1]):
            return inputs[-1]
        return GENERAL

    def rule(node: Node, inputs: list[int]) -> Sequence[int]:
        return [min(degree(node, inputs), GENERAL)] * len(node.outputs)

    return propagate(graph, [0] * (len(graph.inputs) - 1) + [1], rule)


SHIFTED, RESHAPED = 1, 2


def regional(graph: Graph, degree: Levels) -> Levels:
    """How the region bears on each value: not at all, by a constant, or through its gradient."""

    def level(node: Node, inputs: list[int]) -> int:
        highest = max(inputs, default=0)
        if node.name == "site":
            # A test for equality can change its answer only after some other site has.
            return SHIFTED if highest or node.params["kind"] != "equal" else 0
        if node.name == "patched" and degree[node.outputs[0]] == degree[node.inputs[0]]:
            return inputs[0]
        if not highest or node.name == "steady" or not any(degree[var] for var in node.inputs):
            return min(highest, SHIFTED)
        if node.name in ADDITIVE:
            return highest
        # A linear map that is the same in every region keeps a shift a shift.
        others = [var for var, level in zip(node.inputs, inputs, strict=True) if not level]
        if _picks(node):
            picks = zip(node.inputs, inputs, strict=True)
            linear = not any(level or degree[var] for var, level in picks if not var.continuous)
        elif node.name == "div":
            linear = not inputs[1] and not degree[node.inputs[1]]
        else:
            linear = node.name in BILINEAR and any(not degree[var] for var in others)
        return highest if linear else RESHAPED

    def rule(node: Node, inputs: list[int]) -> Sequence[int]:
        return [level(node, inputs)] * len(node.outputs)

    return propagate(graph, [0] * len(graph.inputs), rule)
