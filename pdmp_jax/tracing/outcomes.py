"""What the elements of a value can be, where data and at most one boolean decide that.

Concrete data are worked on by NumPy, so that nothing is compiled, and traced data by jax.numpy.
"""

from collections.abc import Mapping
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdmp_jax.tracing.graph import Graph, Node, Var, constants
from pdmp_jax.tracing.places import moved
from pdmp_jax.xla.eager import namespace
from pdmp_jax.xla.operations import names

# The operations that only lay entries out anew, in one result.
LAYOUTS = names("slice broadcast_in_dim reshape squeeze transpose rev concatenate stack tile")
_UFUNCS = {
    **{"eq": "equal", "ne": "not_equal", "lt": "less", "le": "less_equal"},
    **{"gt": "greater", "ge": "greater_equal", "not": "invert", "xor": "bitwise_xor"},
    **{"and": "bitwise_and", "or": "bitwise_or", "neg": "negative", "log": "log"},
    **{"add": "add", "sub": "subtract", "mul": "multiply"},
}
_CASTS = ("convert_element_type", "copy")


class Outcomes:
    """Looks up the values of a graph, given `data` for some of its inputs.

    A value is *known* if data and literals fix it. It has a *switch* if each element takes one of
    two known values, as the element of that boolean is false or true.
    """

    def __init__(self, graph: Graph, data: Mapping[Var, Any]) -> None:
        self._constant = constants(graph)
        self._data = {var: value for var, value in data.items() if _is_plain(var)}
        self._makers: dict[Var, Node] = {}
        self._switches: dict[Var, Var] = {}
        self._fixed = set(self._data)
        self._found: dict[Var, list[Any]] = {}
        for node in graph.nodes:
            if len(node.outputs) == 1 and all(map(_is_plain, node.inputs + node.outputs)):
                self._classify(node)

    def _is_known(self, var: Var) -> bool:
        return var in self._fixed or var.value is not None or self._constant(var) is not None

    def _classify(self, node: Node) -> None:
        name, (result,) = node.name, node.outputs
        unknown = [var for var in node.inputs if not self._is_known(var)]
        elementwise = name in (*_UFUNCS, *_CASTS, "select_n")
        if name in _CASTS and node.inputs[0].continuous and result.dtype.kind in "iu":
            elementwise = False  # NumPy and XLA differ on what does not fit
        switches = {self._switch_within(var, result) for var in unknown}
        if not unknown and (elementwise or name in LAYOUTS or name == "iota"):
            self._fixed.add(result)
        elif elementwise and len(switches) == 1 and (switch := switches.pop()):
            self._switches[result] = switch
        elif name not in ("and", "or") or result.dtype != bool:
            return
        self._makers[result] = node

    def _switch_within(self, var: Var, result: Var) -> Var | None:
        # A number made from a boolean has that boolean as its switch, and not an earlier one. So
        # its two outcomes do not depend on traced data.
        if var.dtype == bool and (result.dtype != bool or var not in self._switches):
            return var
        return self._switches.get(var)

    def switch(self, var: Var) -> Var | None:
        """The earlier boolean that picks between the two outcomes of a value."""
        return self._switches.get(var)

    def known(self, var: Var) -> Any:
        """A value, if it is known, in a shape that broadcasts to its own."""
        return self._computed(var)[0] if self._is_known(var) else None

    def of(self, var: Var) -> list[Any] | None:
        """Arrays such that each element takes its value from one of them, if there are so few."""
        if self._is_known(var) or var in self._makers:
            return self._computed(var)
        return [np.False_, np.True_] if var.dtype == bool else None

    def _computed(self, var: Var) -> list[Any]:
        if var not in self._found:
            value = self._constant(var)
            value = self._data.get(var, var.value) if value is None else value
            with np.errstate(all="ignore"):
                values = self._from_operands(self._makers[var]) if value is None else [value]
                self._found[var] = [namespace(v).asarray(v).astype(var.dtype) for v in values]
        return self._found[var]

    def _from_operands(self, node: Node) -> list[Any]:
        (result,) = node.outputs
        operands = []
        for var in node.inputs:
            afresh = var.dtype == bool and result.dtype != bool and not self._is_known(var)
            operands.append([np.False_, np.True_] if afresh else self.of(var) or [])
        # With different switches only `and` and `or` get here. They rise with each operand.
        if result not in self._fixed and result not in self._switches:
            operands = [[both[0] & both[-1], both[0] | both[-1]] for both in operands]
        ends = [0] if result in self._fixed else [0, -1]
        return [_applied(node, [both[end] for both in operands]) for end in ends]


def _is_plain(var: Var) -> bool:
    return not (var.mutable or var.complex or jnp.issubdtype(var.dtype, jax.dtypes.extended))


def _applied(node: Node, args: list[Any]) -> Any:
    name, shape, xp = node.name, node.outputs[0].shape, namespace(args)
    if name == "iota":
        return np.indices(shape, sparse=True)[node.params["dimension"]]
    if name in LAYOUTS:
        whole = [xp.broadcast_to(a, var.shape) for a, var in zip(args, node.inputs, strict=True)]
        return moved(node, whole)[0]
    if name == "select_n":
        cases = enumerate(args[2:], 1)
        return reduce(
            lambda rest, case: xp.where(args[0] >= case[0], case[1], rest), cases, args[1]
        )
    return args[0] if name in _CASTS else getattr(xp, _UFUNCS[name])(*args)
