"""Where a value of a plain density can be NaN, and the sites that tell whether it is."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from pdmp_jax.tracing.graph import Graph, Levels, Node, Values, Var, constants
from pdmp_jax.tracing.sites import site
from pdmp_jax.tracing.smooth import is_trusted
from pdmp_jax.xla.operations import RESHAPING, TOTAL, names

# The least and greatest first operand of each function that is NaN elsewhere.
_DOMAINS: dict[str, tuple[float, float | None]] = {
    **dict.fromkeys(names("sqrt rsqrt log log2 pow"), (0.0, None)),
    **dict.fromkeys(names("log1p log2p1"), (-1.0, None)),
    **dict.fromkeys(names("asin acos atanh asinpi acospi"), (-1.0, 1.0)),
    "acosh": (1.0, None),
}
_KEEP_SIGN = RESHAPING | names("add mul div reduce_sum reduce_prod cumsum cumprod")


class Numbers:
    """Answers for one graph, while `values` fills up with its rewrite.

    Attributes:
        makers: The node that gives each variable.
        constant: The look-up that `constants` makes.
    """

    def __init__(self, graph: Graph, moving: Levels, values: Values) -> None:
        self._moving, self._values = moving, values
        self.constant = constants(graph)
        self.makers = {var: node for node in graph.walk() for var in node.outputs}
        self._finite, self._never_negative = {graph.inputs[-1]}, set[Var]()
        for node in graph.walk():
            if self._gives_no_negative(node):
                self._never_negative.update(node.outputs)
            if self._is_total(node) and all(map(self.finite, node.inputs)):
                self._finite.update(node.outputs)

    def finite(self, var: Var) -> bool:
        """Whether a value is finite whatever the data, short of overflow."""
        known = self.constant(var)
        return var in self._finite or not var.continuous or known is not None and np.isfinite(known)

    def never_negative(self, var: Var) -> bool:
        known = self.constant(var)
        return var in self._never_negative or known is not None and known >= 0

    def _gives_no_negative(self, node: Node) -> bool:
        name, inputs = node.name, node.inputs
        if any(var.complex for var in node.outputs):
            return False
        if name in ("integer_pow", "pow"):
            power = node.params.get("y", self.constant(inputs[-1]))
            return power in (2, 4) or name == "pow" and self.never_negative(inputs[0])
        if name in ("mul", "dot_general") and inputs[0] is inputs[1]:
            return name == "mul" or len(inputs[0].shape) == 1 and not node.outputs[0].shape
        if name in _KEEP_SIGN or name == "convert_element_type" and node.outputs[0].continuous:
            return node.outputs[0].continuous and all(map(self.never_negative, inputs))
        return name in ("square", "abs", "exp", "sqrt", "logistic") and inputs[0].continuous

    def _is_total(self, node: Node) -> bool:
        if node.name == "div":
            return self.constant(node.inputs[1]) not in (None, 0)
        if node.name == "integer_pow":
            return node.params["y"] >= 0
        return node.name in TOTAL or node.name == "sqrt" and self.never_negative(node.inputs[0])

    def is_number(self, var: Var, value: Any, origin: Node) -> Any:
        """Where `value`, which is `var` in some layout, is not NaN."""
        if self.finite(var):
            return np.True_
        if not self._moving[var]:
            return value == value
        return site("equal", self.watched(var, value, origin), value, origin.name, origin.source)

    def watched(self, var: Var, value: Array, origin: Node) -> Array:
        """`value`, made to depend on a surface at the edge of each domain that `var` relies on.

        A site that tests it for NaN is then read again whenever such an edge is crossed.
        """
        sides = [site(">=", *pair, origin.name, origin.source).all() for pair in self._edges(var)]
        return jnp.where(jnp.stack(sides).all(), value, value) if sides else value

    def _edges(self, var: Var) -> Iterator[tuple[Any, Any]]:
        seen, stack = set(), [var]
        while stack:
            var = stack.pop()
            node = self.makers.get(var)
            if node is None or node in seen or self.finite(var) or not self._moving[var]:
                continue
            seen.add(node)
            stack.extend(node.inputs)
            operand = node.inputs[0]
            if node.name not in _DOMAINS or is_trusted(node) or not self._moving[operand]:
                continue
            power = self.constant(node.inputs[-1]) if node.name == "pow" else None
            if operand.complex or power is not None and power == np.round(power):
                continue
            least, greatest = _DOMAINS[node.name]
            if least > 0 or not self.never_negative(operand):
                yield self._values[operand], least
            if greatest is not None:
                yield greatest, self._values[operand]
