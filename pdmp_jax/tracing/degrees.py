"""Prove how each value in a graph depends on the position and on the region."""

from collections.abc import Sequence

from pdmp_jax.tracing.capture import CUSTOM_DERIVATIVES
from pdmp_jax.tracing.graph import Graph, Levels, Node, constants, propagate
from pdmp_jax.xla.operations import ADDITIVE, BILINEAR, PICKING, STEPPING

GENERAL = 3  # any degree above two, or not a polynomial


def _position_last(graph: Graph) -> list[int]:
    return [0] * (len(graph.inputs) - 1) + [1]


def moving(graph: Graph) -> Levels:
    """Which values of a plain density still vary with the position once its branches are held."""

    def rule(node: Node, inputs: list[int]) -> Sequence[int]:
        if node.smooth:
            return [max(inputs, default=0)] * len(node.outputs)
        varies = any(inputs) and node.name not in STEPPING
        return [int(varies and var.continuous) for var in node.outputs]

    def enter(node: Node) -> bool:
        return node.name in ("cond", *CUSTOM_DERIVATIVES) and not node.smooth

    return propagate(graph, _position_last(graph), rule, enter)


def degrees(graph: Graph) -> Levels:
    """Each value's degree as a polynomial in the position, while the sites are held."""
    constant = constants(graph)

    def degree(node: Node, inputs: list[int]) -> int:
        name = node.name
        if name == "site" or not any(inputs):
            return 0
        if not all(var.continuous for var in node.outputs):
            return GENERAL
        if name in ADDITIVE or name in PICKING:
            return max(inputs)
        if name in BILINEAR:
            return sum(inputs)
        if name in ("square", "integer_pow", "pow"):
            power = constant(node.inputs[1]) if name == "pow" else node.params.get("y", 2)
            return int(power) * inputs[0] if power in (1, 2) else GENERAL
        if name == "div" and not inputs[1]:
            return inputs[0]
        if name in ("triangular_solve", "custom_linear_solve") and not any(inputs[:-1]):
            return inputs[-1]
        return GENERAL

    def rule(node: Node, inputs: list[int]) -> Sequence[int]:
        return [min(degree(node, inputs), GENERAL)] * len(node.outputs)

    return propagate(graph, _position_last(graph), rule)


SHIFTED, RESHAPED = 1, 2


def regional(graph: Graph, degree: Levels) -> Levels:
    """How the region bears on each value: not at all, by a constant, or through its gradient."""

    def level(node: Node, inputs: list[int]) -> int:
        highest = max(inputs, default=0)
        if node.name == "site":
            # A test for equality can change its answer only after some other site has.
            return SHIFTED if highest or node.params["kind"] != "equal" else 0
        if not highest or not any(degree[var] for var in node.inputs):
            return min(highest, SHIFTED)
        if node.name in ADDITIVE:
            return highest
        # A linear map that is the same in every region keeps a shift a shift.
        others = [var for var, level in zip(node.inputs, inputs, strict=True) if not level]
        if node.name in PICKING:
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
