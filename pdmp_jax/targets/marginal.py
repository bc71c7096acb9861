"""Collapsed Gibbs sampling (Liu, 1994), for conditionally independent latents with few values.

Flights run on the marginal density with those latents summed out, where they mix faster than given
the latents. The latents are then drawn from their full conditional.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pdmp_jax.targets.colouring import Ledger
from pdmp_jax.targets.parts import Part
from pdmp_jax.tracing import dead
from pdmp_jax.tracing.compact import run_compactly
from pdmp_jax.tracing.cost import cost_of
from pdmp_jax.tracing.graph import Node, run
from pdmp_jax.tracing.hoist import Prelude, hoisted
from pdmp_jax.tracing.parting import depending, parted, retraced
from pdmp_jax.tracing.terms import rest_of
from pdmp_jax.xla.loops import computed_once
from pdmp_jax.xla.operations import ELEMENTWISE


class Summation:
    """As functions of the smooth coordinates: a plate's terms at each of its values, and the rest.

    Attributes:
        cost: Of one evaluation of them all, in about nanoseconds.
    """

    def __init__(self, plate: Part, values: range, smooth: Part) -> None:
        terms, rest = plate.graph, rest_of(plate.parted)
        assert terms is not None

        def function(*args: Array) -> list[Array]:
            at = [[*args, np.full(1, value, args[-1].dtype)] for value in values]
            return run_compactly(rest, at[0]) + [t for own in at for t in run_compactly(terms, own)]

        whole = retraced(function, terms.inputs[:-1])
        prelude, self._graph = hoisted(parted(whole, smooth.columns, differentiated=False))
        self.values, self.prepared, self.cost = values, Prelude(prelude), cost_of(self._graph)
        self._moving = depending(self._graph, self._graph.inputs[-1:])

    @property
    def is_differentiable(self) -> bool:
        *consts, own = (var.abstract for var in self._graph.inputs)
        try:
            jax.eval_shape(
                jax.grad(lambda x, c: sum(map(jnp.sum, self([*c, x]))) + 0.0), own, consts
            )
        except Exception:  # each primitive and library refuses in a way of its own
            return False
        return True

    def __call__(self, args: Sequence[Any]) -> list[Array]:
        def bind(node: Node, inputs: list[Any]) -> list[Any]:
            # A value of probability zero may have a NaN derivative, which must not reach the sum.
            varying = [var in self._moving and var.continuous for var in node.inputs]
            guarded = node.name in ELEMENTWISE
            return dead.bind_guarded(node, inputs, varying) if guarded else node.bind(*inputs)

        return run(self._graph, args, bind)


@lru_cache(maxsize=32)
def summation_of(plate: Part, values: range, smooth: Part) -> Summation | None:
    """A cached `Summation`, or `None` if it cannot be differentiated."""
    found = Summation(plate, values, smooth)
    return found if found.is_differentiable else None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Marginal:
    """The marginal log density of the smooth coordinates, given any other latents."""

    summation: Summation = field(metadata={"static": True})
    ledger: Ledger
    consts: list[Any]

    def parts(self, own: Array) -> tuple[Array, list[Array]]:
        """The terms that no latent enters; and for each value, each block's log density there."""
        rest, *terms = self.summation([*self.consts, own])
        each = len(terms) // len(self.summation.values)
        return rest + self.ledger.others(terms, own.dtype), [
            self.ledger.sums(terms[at : at + each], own.dtype) for at in range(0, len(terms), each)
        ]

    def __call__(self, own: Array) -> Array:
        rest, logs = self.parts(own)
        top, weights = weighed(logs)
        return jnp.where(rest == -jnp.inf, rest, rest + jnp.sum(top + jnp.log(sum(weights))))

    def gradient(self, own: Array) -> Array:
        """By Fisher's identity: the conditional expectation of the complete-data gradient."""
        (rest, logs), pull = jax.vjp(self.parts, own)
        weights = weighed(logs)[1]
        share = 1 / sum(weights)
        chances = computed_once([share * weight for weight in weights])
        (gradient,) = pull((jnp.ones_like(rest), chances))
        return jnp.where(jnp.isfinite(gradient), gradient, 0)


def weighed(logs: Sequence[Array]) -> tuple[Array, list[Array]]:
    """Each block's highest log density, and each value's density over that. NaN and +∞ count as −∞.

    A block whose every value is ruled out has equal weights.
    """
    logs = computed_once([jnp.where(log < jnp.inf, log, -jnp.inf) for log in logs])
    top = reduce(jnp.maximum, logs)
    if len(logs) == 2:  # where one of the weights is one
        other = jnp.where(top > -jnp.inf, jnp.exp(-jnp.abs(logs[0] - logs[1])), 1)
        return top, [jnp.where(log == top, 1, other) for log in logs]
    return top, [jnp.where(top > -jnp.inf, jnp.exp(log - top), 1) for log in logs]
