"""Turn a comparison into sites, in the simplest form its spelling allows.

`abs(x) < c` is two planes and `norm(x) < r` a quadric, once the outer function is moved to the
other side. Moving it also exposes what would hide from a root finder: the pole of `a / b`, and
the edge of the domain of `sqrt` and `log`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pdmp_jax.tracing.graph import Levels, Node, Values, Var
from pdmp_jax.tracing.marks import steady
from pdmp_jax.tracing.numbers import Numbers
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


class _Increasing(NamedTuple):
    """An increasing function.

    Attributes:
        inverse: Of `xp` and a bound, infinite outside the range. `xp` is NumPy for a known number
            and jax.numpy otherwise.
        start: Where the domain starts.
        limits: The values at −∞ and ∞, if the domain is the whole line.
    """

    inverse: Callable[[Any, Any], Any]
    start: float | None = None
    limits: tuple[float, float] | None = None


def _inside(xp: Any, inverse: Any, exact: Any, start: float = 0.0) -> Any:
    """An inverse, kept from rounding to an end of the domain, where a plateau may lie."""
    info = xp.finfo(inverse.dtype)
    least = start + (info.eps / 2 if start else info.tiny)
    return xp.where(exact, inverse, xp.clip(inverse, least, info.max)).astype(inverse.dtype)


def _squared(xp: Any, t: Any) -> Any:
    return xp.where(t < 0, -xp.finfo(t.dtype).tiny, _inside(xp, t * t, (t == 0) | xp.isinf(t)))


def _logit(xp: Any, t: Any) -> Any:
    return xp.log(xp.clip(t, 0, 1)) - xp.log1p(-xp.clip(t, 0, 1))


_INCREASING = {
    "sqrt": _Increasing(_squared, 0.0),
    "log": _Increasing(lambda xp, t: _inside(xp, xp.exp(t), xp.isinf(t)), 0.0),
    "log1p": _Increasing(lambda xp, t: _inside(xp, xp.expm1(t), xp.isinf(t), -1.0), -1.0),
    "exp": _Increasing(lambda xp, t: xp.log(xp.maximum(t, 0)), limits=(0, np.inf)),
    "expm1": _Increasing(lambda xp, t: xp.log1p(xp.maximum(t, -1)), limits=(-1, np.inf)),
    "tanh": _Increasing(lambda xp, t: xp.arctanh(xp.clip(t, -1, 1)), limits=(-1, 1)),
    "logistic": _Increasing(_logit, limits=(0, 1)),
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

    def site(self, kind: str, left: Any, right: Any) -> Any:
        return site(kind, left, right, self.origin.name, self.origin.source)

    def reversed(self, bound: Any) -> "_Test":
        return replace(self, bound=bound, above=not self.above)


class Comparisons:
    """Rewrites the comparisons of one graph, while `values` fills up with its run."""

    def __init__(self, numbers: Numbers, moving: Levels, values: Values) -> None:
        self._numbers, self._moving, self._values = numbers, moving, values
        self._constant, self._makers = numbers.constant, numbers.makers
        self._unwraps = cache(self._can_unwrap)

    def compare(self, node: Node) -> Any:
        """The result of a comparison node, through sites."""
        return self._compare(node, *COMPARISONS[node.name])

    def first_wins(self, node: Node) -> Any:
        """Where a `max` or `min` picks its first operand; `None` unless a pole would hide that."""
        if not any(map(self._has_pole, node.inputs)):
            return None
        return self._compare(node, node.name == "max", True)

    def _has_pole(self, var: Var, depth: int = 0) -> bool:
        if not self._unwraps(var, depth):
            return False
        node = self._makers[var]
        return self._is_ratio(node) or any(self._has_pole(part, depth + 1) for part in node.inputs)

    def _compare(self, node: Node, above: bool, strict: bool) -> Any:
        left, right = node.inputs
        if not self._moving[left] or (not self._unwraps(left, 0) and self._unwraps(right, 0)):
            left, right, above = right, left, not above
        shape = node.outputs[0].shape

        def view(value: Any) -> Any:
            return jnp.broadcast_to(value, shape)

        test = _Test(self._read(right, view), above, strict, bool(self._moving[right]), view, node)
        with np.errstate(all="ignore"):
            result = self._apply(test, left)
            if node.name.endswith("_to"):  # the order of a sort, in which NaN comes last
                first, second = (self._is_number(test, var) for var in node.inputs)
                result = _either(result, _both(~second, first if strict else np.True_))
        return view(result)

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
        if self._is_ratio(node):
            return True
        operands = [operand for operand in node.inputs if self._moving[operand]]
        same_type = node.name == "convert_element_type" and operands[0].dtype == var.dtype
        passes = (node.name in _VIEWS + _ARITHMETIC or same_type) and len(operands) == 1
        return passes and self._unwraps(operands[0], depth + 1)

    def _is_number(self, test: _Test, var: Var) -> Any:
        if self._numbers.finite(var):
            return np.True_
        return self._numbers.is_number(var, test.view(self._as_written(var)), test.origin)

    def _as_written(self, var: Var, depth: int = 0, scaled: bool = False) -> Any:
        """A value without the sites of the kinks that a comparison moves past.

        A kink keeps them where its plateau could make NaN: as 0 / 0, or as 0 × ∞ once `scaled`.
        """
        if not self._unwraps(var, depth):
            return self._values[var]
        node = self._makers[var]
        if self._is_ratio(node) or scaled and node.name in _EXTREMES and node.name != "abs":
            return self._values[var]
        scaled |= node.name in ("mul", "div") and not self._is_ordinary(node)
        return node.bind(*(self._as_written(part, depth + 1, scaled) for part in node.inputs))[0]

    def _is_ratio(self, node: Node) -> bool:
        return node.name == "div" and bool(self._moving[node.inputs[1]])

    def _is_ordinary(self, node: Node) -> bool:
        """Whether the fixed operand of some arithmetic is a literal that makes no NaN."""
        fixed = (self._constant(var) for var in node.inputs if not self._moving[var])
        zero_is_safe = node.name in ("add", "sub")
        return all(c is not None and np.isfinite(c) and (c or zero_is_safe) for c in fixed)

    def _unless_nan(self, test: _Test, var: Var) -> _Test:
        """A test that fails where `var` is NaN. Only its bound changes, so walls stay plain."""
        number = self._is_number(test, var)
        return (
            test if _known(number) else replace(test, bound=jnp.where(number, test.bound, np.nan))
        )

    def _apply(self, test: _Test, var: Var) -> Any:
        if not self._moving[var] or not self._unwraps(var, test.depth):
            return self._finish(test, var)
        node = self._makers[var]
        name, operand = node.name, node.inputs[0]
        if test.bound_moves and name in _INCREASING:
            return self._finish(test, var)
        if self._hides_nan(test, node):
            test = self._unless_nan(test, var)
        outer, test = test, replace(test, depth=test.depth + 1)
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
        return self._increasing(test, operand, _INCREASING[name])

    def _hides_nan(self, test: _Test, node: Node) -> bool:
        """Whether tests on the operands could pass though the result is NaN."""
        if node.name in _EXTREMES:
            return node.name != "abs" and test.above == node.name.endswith("max")
        return node.name in ("add", "sub") and not self._is_ordinary(node)

    def _finish(self, test: _Test, var: Var) -> Any:
        value = self._read(var, test.view)
        if not self._moving[var] and not test.bound_moves:
            return test.plainly(value)
        if _known(test.bound) and not np.isfinite(test.bound):
            # There is no surface, but the value may be infinite or NaN throughout a region.
            usually, at_bound = test.plainly(np.float32(0)), test.plainly(test.bound)
            if usually == at_bound:
                return self._is_number(test, var) if usually else usually
            equal = test.site("equal", value, test.bound)
            return equal if at_bound else _both(self._is_number(test, var), ~equal)
        return _side(test, value)

    def _increasing(self, test: _Test, operand: Var, function: _Increasing) -> Any:
        xp: Any = np if _known(test.bound) else jnp
        bound, always = function.inverse(xp, test.bound), np.False_
        if function.limits and not self._numbers.finite(operand):
            # An infinite operand reaches a limit, but not a bound that lies beyond it.
            under, over = test.bound < function.limits[0], test.bound > function.limits[1]
            always, never = (under, over) if test.above else (over, under)
            bound = xp.where(never, np.nan, bound).astype(bound.dtype)
        result = self._apply(replace(test, bound=bound), operand)
        if test.strict and (not _known(always) or always):
            result = _either(result, _both(always, self._is_number(test, operand)))
        if function.start is None or test.above or self._numbers.never_negative(operand):
            return result
        domain = replace(test, bound=operand.dtype.type(function.start), above=True, strict=False)
        return _both(result, self._apply(domain, operand))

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
        if self._is_ratio(node):
            return self._ratio(test, first, second)
        inner, fixed = (first, second) if self._moving[first] else (second, first)
        other = self._read(fixed, test.view)
        if name in ("mul", "div"):
            return self._scaled(test, node, inner, other)
        term = -other if name == "sub" and inner is first else other
        moved = bound - term
        if not test.strict and not self._numbers.finite(fixed):  # ∞ ≥ ∞, whatever is added
            tied = steady(jnp.isinf(term) & (bound == term))
            moved = jnp.where(tied, -np.inf if test.above else np.inf, moved)
        if name == "sub" and inner is second:
            return self._apply(test.reversed(-moved), inner)
        return self._apply(replace(test, bound=moved), inner)

    def _scaled(self, test: _Test, node: Node, inner: Var, other: Any) -> Any:
        bound = test.bound
        ordinary = self._is_ordinary(node)
        if test.bound_moves and not ordinary:
            return self._finish(test, node.outputs[0])
        moved, factor = (bound / other, other) if node.name == "mul" else (bound * other, 1 / other)
        if ordinary:
            return self._apply(
                replace(test, bound=moved) if other > 0 else test.reversed(moved), inner
            )
        # A factor of zero gives 0, but only of a finite value.
        result = _both(factor == 0, test.plainly(np.float32(0)))
        if not self._numbers.finite(inner):
            value = test.view(self._as_written(inner))
            zeroed = jnp.where(factor == 0, value - value, 0)
            result = _both(result, self._numbers.is_number(inner, zeroed, test.origin))
        # An infinite one gives ±∞ by the sign of the value, and NaN of zero.
        # The bound that shuts zero out must not underflow when it is scaled in its turn.
        endless, least = jnp.isinf(factor), 0 if test.strict else jnp.finfo(inner.dtype).tiny ** 0.5
        for sign in (1, -1):
            above = sign > 0
            usual = factor > 0 if above == test.above else factor < 0
            holds = jnp.where(endless, test.plainly(sign * factor), usual)
            case = replace(test, above=above, bound=jnp.where(endless, sign * least, moved))
            result = _either(result, _both(holds, self._apply(case, inner)))
        return result

    def _ratio(self, test: _Test, numerator: Var, denominator: Var) -> Any:
        """a / b > t is a > tb where b is positive, and a < tb where it is negative."""
        a, b = (self._read(var, test.view) for var in (numerator, denominator))
        sign = replace(test, bound=b.dtype.type(0), above=True, strict=True, bound_moves=False)
        positive, negative = self._apply(sign, denominator), np.False_
        if not self._numbers.never_negative(denominator):
            negative = self._apply(sign.reversed(sign.bound), denominator)
        zero = ~_either(positive, negative)
        plain = self._numbers.finite(denominator)
        if not plain:  # a / ∞ is taken as 0 / 1
            endless = test.site("equal", 1 / b, 0.0)
            a, b = jnp.where(endless, steady(a / b), a), jnp.where(endless, 1, b)
            positive = _either(positive, endless)
        if _known(test.bound) and np.isfinite(test.bound):
            product = test.bound * b
        else:
            finite, bound = steady(jnp.isfinite(test.bound)), steady(test.bound)
            beyond = jnp.where(finite | zero, 0, jnp.where(positive, bound, -bound))
            product = jnp.where(finite, test.bound, 0) * b + beyond
        cleared = replace(test, bound=product, bound_moves=True)
        same, opposite = (
            self._apply(case, numerator) if plain else _side(case, a)
            for case in (cleared, cleared.reversed(product))
        )
        # Elsewhere b is ±0 throughout, and the two cases tell the sign of a; or it is NaN.
        direction = jnp.subtract(*(jnp.asarray(case, b.dtype) for case in (same, opposite)))
        quotient = (direction if test.above else -direction) / jnp.where(b == 0, b, np.nan)
        at_pole = steady(test.plainly(quotient))
        return jnp.where(zero, at_pole, jnp.where(positive, same, opposite))


def _side(test: _Test, value: Any) -> Any:
    left, right = (value, test.bound) if test.above else (test.bound, value)
    return test.site(">" if test.strict else ">=", left, right)
