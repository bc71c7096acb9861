"""Turn a comparison into sites, in the simplest form its spelling allows.

`abs(x) < c` is two planes and `norm(x) < r` a quadric, once the outer function is moved to the
other side. Moving it also exposes what would hide from a root finder: the pole of `a / b`, and
the edge of the domain of `sqrt` and `log`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdmp_jax.tracing.graph import Graph, Levels, Node, Values, Var, constants
from pdmp_jax.tracing.sites import site

# Whether each comparison asks for "above", and whether it is strict.
COMPARISONS = {
    "gt": (True, True),
    "ge": (True, False),
    "lt": (False, True),
    "le": (False, False),
    "lt_to": (False, True),
    "le_to": (False, False),
}
# For each increasing function: its inverse, infinite outside its range, and where its domain
# starts. `xp` is NumPy for a known number and jax.numpy otherwise.
_INCREASING: dict[str, tuple[Callable[[Any, Any], Any], float | None]] = {
    "sqrt": (lambda xp, t: xp.where(t < 0, -xp.finfo(t.dtype).tiny, t * t), 0.0),
    "log": (lambda xp, t: xp.exp(t), 0.0),
    "log1p": (lambda xp, t: xp.expm1(t), -1.0),
    "exp": (lambda xp, t: xp.log(xp.maximum(t, 0)), None),
    "expm1": (lambda xp, t: xp.log1p(xp.maximum(t, -1)), None),
    "tanh": (lambda xp, t: xp.arctanh(xp.clip(t, -1, 1)), None),
    "logistic": (lambda xp, t: xp.log(xp.clip(t, 0, 1)) - xp.log1p(-xp.clip(t, 0, 1)), None),
}
_EXTREMES = ("abs", "max", "min", "reduce_max", "reduce_min")
_VIEWS = ("broadcast_in_dim", "reshape", "squeeze", "slice", "transpose", "copy")
_ARITHMETIC = ("add", "sub", "mul", "div", "neg")
_DEEPEST = 12  # each level can double the number of sites


def _known(value: Any) -> bool:
    return isinstance(value, np.generic | np.ndarray) and np.ndim(value) == 0


def _either(a: Any, b: Any) -> Any:
    """a | b, with known answers folded so that a wall stays plain to see."""
    for first, second in ((a, b), (b, a)):
        if _known(first):
            return first if first else second
    return a | b


def _both(a: Any, b: Any) -> Any:
    for first, second in ((a, b), (b, a)):
        if _known(first):
            return second if first else first
    return a & b


@dataclass(frozen=True)
class _Test:
    """Is a value above (or below) `bound`? `view` lays the value out as the result is."""

    bound: Any
    above: bool
    strict: bool
    bound_moves: bool
    view: Callable[[Any], Any]
    origin: Node
    depth: int = 0

    def plainly(self, value: Any) -> Any:
        left, right = (value, self.bound) if self.above else (self.bound, value)
        return left > right if self.strict else left >= right

    def reversed(self, bound: Any) -> "_Test":
        return replace(self, bound=bound, above=not self.above)


class Comparisons:
    """Rewrites the comparisons of one graph, while `values` fills up with its run."""

    def __init__(self, graph: Graph, moving: Levels, values: Values) -> None:
        self._moving, self._values = moving, values
        self._constant = constants(graph)
        self._makers = {var: node for node in graph.walk() for var in node.outputs}
        self._unwraps = cache(self._can_unwrap)

    def compare(self, node: Node) -> Any:
        """The result of a comparison node, through sites."""
        (left, right), (above, strict) = node.inputs, COMPARISONS[node.name]
        if not self._moving[left] or (not self._unwraps(left, 0) and self._unwraps(right, 0)):
            left, right, above = right, left, not above
        shape = node.outputs[0].shape

        def view(value: Any) -> Any:
            return jnp.broadcast_to(value, shape)

        test = _Test(self._read(right, view), above, strict, bool(self._moving[right]), view, node)
        with np.errstate(all="ignore"):
            return view(self._apply(test, left))

    def _read(self, var: Var, view: Callable[[Any], Any]) -> Any:
        known = self._constant(var)
        return view(self._values[var]) if known is None else known

    def _can_unwrap(self, var: Var, depth: int) -> bool:
        """Whether moving operations off `var` would reach one that is not affine."""
        node = self._makers.get(var)
        if node is None or not self._moving[var] or depth > _DEEPEST:
            return False
        if any(not jnp.issubdtype(operand.dtype, jnp.floating) for operand in node.inputs):
            return False
        if node.name in _EXTREMES or node.name in _INCREASING:
            return True
        if node.name == "div" and self._moving[node.inputs[1]]:
            return True
        operands = [operand for operand in node.inputs if self._moving[operand]]
        same_type = node.name == "convert_element_type" and operands[0].dtype == var.dtype
        passes = (node.name in _VIEWS + _ARITHMETIC or same_type) and len(operands) == 1
        return passes and self._unwraps(operands[0], depth + 1)

    def _apply(self, test: _Test, var: Var) -> Any:
        if not self._moving[var] or not self._unwraps(var, test.depth):
            return self._finish(test, self._read(var, test.view), bool(self._moving[var]))
        node, outer = self._makers[var], test
        name, operand = node.name, node.inputs[0]
        test = replace(test, depth=test.depth + 1)
        if name in (*_VIEWS, "convert_element_type"):
            return self._apply(replace(test, view=lambda a: outer.view(*node.bind(a))), operand)
        if name in ("reduce_max", "reduce_min"):
            return self._extreme_of_many(test, node)
        test = replace(test, view=lambda a: outer.view(jnp.broadcast_to(a, var.shape)))
        if name in ("abs", "max", "min"):
            other = test.reversed(-test.bound) if name == "abs" else test
            combine = _either if test.above == (name != "min") else _both
            return combine(self._apply(test, operand), self._apply(other, node.inputs[-1]))
        if name in _ARITHMETIC:
            return self._arithmetic(test, node)
        if test.bound_moves:
            return self._finish(outer, self._read(var, outer.view), True)
        inverse, start = _INCREASING[name]
        bound = inverse(np if _known(test.bound) else jnp, test.bound)
        result = self._apply(replace(test, bound=bound), operand)
        if start is None or test.above or self._never_negative(operand):
            return result
        domain = replace(test, bound=var.dtype.type(start), above=True, strict=False)
        return _both(result, self._apply(domain, operand))

    def _finish(self, test: _Test, value: Any, moves: bool) -> Any:
        if not moves and not test.bound_moves:
            return test.plainly(value)
        if _known(test.bound) and not np.isfinite(test.bound):
            # There is no surface, but the value may be that same infinity throughout a region.
            usually, at_bound = test.plainly(np.float32(0)), test.plainly(test.bound)
            if usually == at_bound:
                return usually
            equal = site("equal", value, test.bound, test.origin.name, test.origin.source)
            return equal if at_bound else ~equal
        left, right = (value, test.bound) if test.above else (test.bound, value)
        return site(">" if test.strict else ">=", left, right, test.origin.name, test.origin.source)

    def _extreme_of_many(self, test: _Test, node: Node) -> Any:
        axes, shape = node.params["axes"], node.outputs[0].shape

        def view(value: Any) -> Any:
            value = jnp.broadcast_to(value, node.inputs[0].shape)
            return jax.vmap(test.view)(
                jnp.moveaxis(value, axes, range(len(axes))).reshape(-1, *shape)
            )

        each = self._apply(replace(test, view=view), node.inputs[0])
        if _known(each):
            return each
        combine = jnp.any if test.above == (node.name == "reduce_max") else jnp.all
        return combine(jnp.broadcast_to(each, view(0.0).shape), axis=0)

    def _arithmetic(self, test: _Test, node: Node) -> Any:
        name, bound = node.name, test.bound
        if name == "neg":
            return self._apply(test.reversed(-bound), node.inputs[0])
        first, second = node.inputs
        if name == "div" and self._moving[second]:
            return self._ratio(test, first, second)
        inner, fixed = (first, second) if self._moving[first] else (second, first)
        other = self._read(fixed, test.view)
        if name == "add":
            return self._apply(replace(test, bound=bound - other), inner)
        if name == "sub" and inner is first:
            return self._apply(replace(test, bound=bound + other), inner)
        if name == "sub":
            return self._apply(test.reversed(other - bound), inner)
        if test.bound_moves and not (_known(other) and other != 0):
            return self._finish(test, self._read(node.outputs[0], test.view), True)
        moved = bound / other if name == "mul" else bound * other
        result = (
            _both(other == 0, test.plainly(np.float32(0))) if not test.bound_moves else np.False_
        )
        for holds, case in (
            (other > 0, replace(test, bound=moved)),
            (other < 0, test.reversed(moved)),
        ):
            if not _known(holds) or holds:
                result = _either(result, _both(holds, self._apply(case, inner)))
        return result

    def _ratio(self, test: _Test, numerator: Var, denominator: Var) -> Any:
        """a / b > t is a > tb where b is positive, and a < tb elsewhere."""
        zero = denominator.dtype.type(0)
        sign = replace(test, bound=zero, above=True, strict=True, bound_moves=False)
        positive = self._apply(sign, denominator)
        finite = jnp.isfinite(test.bound)
        product = jnp.where(finite, test.bound, 0) * self._read(denominator, test.view)
        endless = jnp.where(positive, test.bound, -test.bound)
        cleared = replace(test, bound=jnp.where(finite, product, endless), bound_moves=True)
        if _known(test.bound) and np.isfinite(test.bound):
            cleared = replace(cleared, bound=product)
        if _known(positive):
            return self._apply(cleared if positive else cleared.reversed(cleared.bound), numerator)
        cases = (
            self._apply(case, numerator) for case in (cleared, cleared.reversed(cleared.bound))
        )
        return jnp.where(positive, *cases)

    def _never_negative(self, var: Var, depth: int = 0) -> bool:
        known, node = self._constant(var), self._makers.get(var)
        if known is not None or node is None or depth > _DEEPEST:
            return known is not None and bool(known >= 0)
        if node.name in ("square", "abs", "exp", "sqrt", "logistic"):
            return True
        if node.name in ("integer_pow", "pow"):
            return node.params.get("y", self._constant(node.inputs[-1])) in (2, 4)
        if node.name in ("mul", "dot_general") and node.inputs[0] is node.inputs[1]:
            return node.name == "mul" or len(node.inputs[0].shape) == 1 and not var.shape
        keeps_sign = node.name in ("add", "mul", "div", "reduce_sum", *_VIEWS)
        return keeps_sign and all(self._never_negative(part, depth + 1) for part in node.inputs)
