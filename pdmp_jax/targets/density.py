"""The user's own log density, on flat points."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from pdmp_jax.tracing.original import Original


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Density:
    """The function as it was written, with the arrays that it closes over."""

    original: Original = field(metadata={"static": True})
    consts: list[Any]

    def __call__(self, point: Array) -> Array:
        return self.original.logdensity([*self.consts, point])

    def gradient(self, point: Array) -> Array:
        """The gradient, with zero where it is not finite: any force makes a valid kick."""
        gradient = self.original.gradient([*self.consts, point])
        return jnp.where(jnp.isfinite(gradient), gradient, 0)
