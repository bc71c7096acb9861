"""The user's own log density, on flat points."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from pdmp_jax.tracing.original import Original
from pdmp_jax.xla.eager import concrete
from pdmp_jax.xla.loops import light_jit


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Density:
    """The function as it was written, with the arrays that it closes over."""

    original: Original = field(metadata={"static": True})
    consts: list[Any]

    def __call__(self, point: Array) -> Array:
        return self.original.logdensity([*self.consts, point])

    def gradient(self, point: Array) -> Array:
        """The gradient, with zero where it is not finite: the Metropolis test corrects for that."""
        gradient = self.original.gradient([*self.consts, point])
        return jnp.where(jnp.isfinite(gradient), gradient, 0)


@light_jit
def values_at(density: Density, points: Array) -> Array:
    """The user's log density at each point."""
    return lax.map(density, points)


def values_of(density: Density, points: Any) -> Any:
    """`values_at` for points with any leading axes, as a NumPy array unless it is traced."""
    flat = points.reshape(-1, points.shape[-1])
    return concrete(values_at(density, flat)).reshape(points.shape[:-1])
