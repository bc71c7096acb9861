"""Operations of our own, which the rewrite puts into a graph beside JAX's."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive

from pdmp_jax.tracing.graph import Graph, Node, Var


@dataclass(eq=False)
class Mark(Node):
    """A node that the proofs know by its name alone, and that `function` computes."""

    function: Callable[..., Sequence[Any]] = field(kw_only=True)

    def bind(self, *args: Any) -> list[Any]:
        return list(self.function(*args))


# It is only ever traced: `capture` puts the node that it carries in its place.
_mark = Primitive("mark")
_mark.multiple_results = True


@_mark.def_abstract_eval
def _mark_shapes(*_: Any, node: Mark) -> list[Any]:
    return [jax.core.ShapedArray(var.shape, var.dtype) for var in node.outputs]


def opaque(node: Node, args: list[Any], taken: Array | None = None) -> list[Array]:
    """An operation as it stands. Nothing is proved through it.

    In a branch of a `cond` it runs only if that is `taken`, since elsewhere it may never end.
    """

    def skipped() -> list[Array]:
        return [jnp.zeros(var.shape, var.dtype) for var in node.outputs]

    def if_taken(taken: Array, *args: Any) -> list[Array]:
        return lax.cond(taken, lambda: node.bind(*args), skipped)

    mark = Mark(
        "opaque",
        [],
        node.outputs,
        source=node.source,
        bodies=(Graph(node.inputs, [node], node.outputs),),
        effects=node.effects,
        function=node.bind if taken is None else if_taken,
    )
    return _mark.bind(*([] if taken is None else [taken]), *args, node=mark)


def steady(value: Any) -> Array:
    """A value that the caller knows to be the same throughout any region in which it is used."""
    value = jnp.asarray(value)
    result = Var(value.shape, value.dtype)
    mark = Mark("steady", [], [result], function=lambda a: [lax.stop_gradient(a)])
    return _mark.bind(value, node=mark)[0]


def patched(node: Node, held: Array, args: Sequence[Array], *, finite: bool) -> Array:
    """`held`, which stands for an operation, with that operation's NaN, infinities and −0.0.

    `finite` says that its operands are, so that it cannot turn NaN within a region.
    """

    def function(held: Array, *args: Array) -> list[Array]:
        return [_patch(held, node.bind(*map(lax.stop_gradient, args))[0])]

    mark = Mark("patched", [], node.outputs, {"finite": finite}, function=function)
    return _mark.bind(held, *args, node=mark)[0]


@jax.custom_jvp
def _patch(held: Array, exact: Array) -> Array:
    return lax.select((held == exact) | ~lax.is_finite(exact) | (held != held), exact, held)


_patch.defjvp(lambda primals, tangents: (_patch(*primals), tangents[0]))
