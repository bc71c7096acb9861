"""Read a function's jaxpr into a `Graph`."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from pdmp_jax.tracing.graph import Graph, Node, Var
from pdmp_jax.tracing.smooth import listed_name

CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")
_CALLS = ("jit", "pjit", "closed_call", "core_call", "remat2", "checkpoint")
_LIBRARIES = tuple(f"/{name}/" for name in ("jax", "numpyro", "optax", "chex", "blackjax"))
_USERS = 2
_OWN_FOLDER = os.path.dirname(os.path.dirname(__file__)).replace(os.sep, "/") + "/"
_STANDARD_FOLDER = os.path.dirname(os.__file__).replace(os.sep, "/") + "/"


class _Origin(NamedTuple):
    """Where an operation comes from.

    Attributes:
        source: The best line to name for it.
        rank: How good that line is; see `_rank`.
        smooth: The outermost listed function that holds it, if any.
    """

    source: str = ""
    rank: int = 0
    smooth: str = ""


def _detached(const: Any) -> Any:
    """A copy of NumPy data that JAX has converted.

    While the original lives, JAX 0.10 hands it back even after `jax_enable_x64` has changed.
    """
    return np.array(const) if type(const).__name__ == "TypedNdArray" and const.ndim else const


def capture(function: Callable[..., Any], *args: Any) -> tuple[Graph, list[Any]]:
    """Trace `function`. The graph's inputs are the values it closes over, then `args`."""
    # A new lambda, or JAX would hand back the trace it made before those values changed.
    jaxpr = jax.make_jaxpr(lambda *inputs: function(*inputs))(*args)
    constvars, consts = _open(jaxpr).constvars, list(map(_detached, jaxpr.consts))
    closed_over = [_variable(var) for var in constvars]
    inputs = [_variable(var) for var in _open(jaxpr).invars]
    nodes: list[Node] = []
    outputs = _inline(jaxpr, inputs, nodes, _Origin(), closed_over)
    return Graph(closed_over + inputs, nodes, outputs), consts


def _open(jaxpr: Any) -> Any:
    """JAX 0.10 wraps a jaxpr with constants in a `ClosedJaxpr`; later releases have one class."""
    return jaxpr.jaxpr if type(jaxpr).__name__ == "ClosedJaxpr" else jaxpr


def _variable(var: Any, value: Any = None) -> Var:
    shape, dtype = getattr(var.aval, "shape", ()), getattr(var.aval, "dtype", np.dtype(bool))
    if value is not None and not jnp.issubdtype(dtype, jax.dtypes.extended):
        value = np.array(value, dtype)  # a copy, since a cached graph outlives the user's array
    return Var(shape, dtype, value, isinstance(var.aval, jax.ref.AbstractRef))


def _inline(
    jaxpr: Any,
    inputs: Sequence[Var],
    nodes: list[Node],
    origin: _Origin,
    consts: Sequence[Var] | None = None,
) -> list[Var]:
    """Append the operations of `jaxpr` to `nodes`, with calls flattened, and give its outputs."""
    inner = _open(jaxpr)
    if consts is None:
        consts = list(map(_variable, inner.constvars, getattr(jaxpr, "consts", ())))
    scope = dict(zip([*inner.constvars, *inner.invars], [*consts, *inputs], strict=True))

    def read(var: Any) -> Var:
        return _variable(var, var.val) if isinstance(var, Literal) else scope[var]

    for eqn in inner.eqns:
        name, operands = eqn.primitive.name, [read(var) for var in eqn.invars]
        here = _origin(eqn, origin)
        if name == "mark":
            mark = eqn.params["node"]
            outputs = [replace(var) for var in mark.outputs]
            nodes.append(replace(mark, inputs=operands, outputs=outputs))
        elif name in _CALLS:
            outputs = _inline(next(_jaxprs(eqn.params.values())), operands, nodes, here)
        elif name == "call_hi_primitive":
            outputs = _inline(_expanded(eqn), operands, nodes, here)
        else:
            outputs = [_variable(var) for var in eqn.outvars]
            bodies = tuple(_body(body, here) for body in _jaxprs(eqn.params.values()))
            details = eqn.params, eqn.primitive, here.source, here.smooth, bodies, bool(eqn.effects)
            nodes.append(Node(name, operands, outputs, *details))
        scope.update(zip(eqn.outvars, outputs, strict=True))
    return [read(var) for var in inner.outvars]


def _body(jaxpr: Any, origin: _Origin) -> Graph:
    inputs = [_variable(var) for var in _open(jaxpr).invars]
    nodes: list[Node] = []
    return Graph(inputs, nodes, _inline(jaxpr, inputs, nodes, origin))


def _expanded(eqn: Any) -> Any:
    """The ordinary operations behind a high-level primitive, such as JAX 0.12's searchsorted."""
    shapes = [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in eqn.invars]
    return jax.make_jaxpr(lambda *args: eqn.primitive.to_lojax(*args, **eqn.params))(*shapes)


def _jaxprs(params: Any) -> Iterator[Any]:
    for param in params:
        if hasattr(param, "eqns"):
            yield param
        elif isinstance(param, tuple | list):
            yield from _jaxprs(param)
        elif isinstance(param, dict):
            yield from _jaxprs(param.values())


def _origin(eqn: Any, outer: _Origin) -> _Origin:
    """The origin of an operation that lies in a call from `outer`."""
    traceback = eqn.source_info.traceback
    source, rank, smooth = "", 0, ""
    for frame in traceback.frames if traceback else ():
        # JAX reuses traces, so frames beyond the start of this one may belong to another caller.
        if frame.function_name.startswith("trace_to_jaxpr"):
            break
        file = frame.file_name.replace(os.sep, "/")
        smooth = listed_name(file, frame.function_name) or smooth
        if _rank(file) > rank:
            source, rank = f"{os.path.basename(file)}:{frame.line_num}", _rank(file)
        if rank == _USERS:
            break
    if rank < max(outer.rank, 1):
        source, rank = outer.source, outer.rank
    return _Origin(source, rank, outer.smooth or smooth)


@cache
def _rank(file: str) -> int:
    """Highest for the user's own file. An installed package may be theirs, if nothing else is."""
    if file.startswith((_OWN_FOLDER, "<frozen")) or "/jax/_src/" in file:
        return 0
    _, installed, rest = file.rpartition("-packages")
    if installed:
        return 0 if rest.startswith(_LIBRARIES) else 1
    return 0 if file.startswith(_STANDARD_FOLDER) else _USERS
