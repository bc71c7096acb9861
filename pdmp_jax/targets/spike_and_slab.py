"""Atoms at zero, as plateaus of a soft threshold."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax import Array

from pdmp_jax.targets.layout import Layout
from pdmp_jax.targets.piecewise import Chart, Piecewise
from pdmp_jax.targets.target import trace_plain
from pdmp_jax.xla.eager import namespace
from pdmp_jax.xla.loops import is_traced


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SoftThreshold(Chart):
    """x = sign(z) (|z| − half)₊, which gives the value zero a plateau of length 2 half."""

    half: Any

    def outward(self, point: Array) -> Array:
        below = jnp.where(point < -self.half, point + self.half, 0)
        return jnp.where(point > self.half, point - self.half, below)

    def inward(self, flat: Array) -> Array:
        return flat + jnp.sign(flat) * self.half

    def lifted(self, rng_key: PRNGKey, point: Array) -> Array:
        anywhere = self.half * jax.random.uniform(rng_key, point.shape, point.dtype, -1, 1)
        return jnp.where(jnp.abs(point) < self.half, anywhere, point)

    def valid(self) -> Array:
        return jnp.all((self.half >= 0) & (self.half < jnp.inf))


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True)
class SpikeAndSlab:
    """The target that `spike_and_slab` makes."""

    logdensity_fn: Callable[[Any], Any]
    weight: Any

    def tree_flatten(self) -> tuple[tuple[Any], Any]:
        return (self.weight,), self.logdensity_fn

    @classmethod
    def tree_unflatten(cls, logdensity_fn: Any, leaves: tuple[Any]) -> "SpikeAndSlab":
        return cls(logdensity_fn, leaves[0])

    def traced(self, layout: Layout) -> Piecewise:
        """This target, for positions with the given layout."""
        xp = namespace(self.weight)
        try:
            scalar = not isinstance(self.weight, dict | list | tuple) and not np.ndim(self.weight)
            weights = [self.weight] * len(layout.shapes)
            pairs = zip(
                weights if scalar else layout.tree.flatten_up_to(self.weight),
                layout.shapes,
                strict=True,
            )
            parts = [xp.broadcast_to(xp.asarray(w, layout.dtype), shape) for w, shape in pairs]
        except (ValueError, TypeError) as error:
            raise ValueError(
                "weight must be a scalar, or have the structure of the position with leaves that "
                f"broadcast to its shapes {layout.shapes}."
            ) from error
        half = xp.concatenate([part.ravel() for part in parts]) / 2
        return trace_plain(self.logdensity_fn, layout, SoftThreshold(half))


def spike_and_slab(logdensity_fn: Callable[[Any], Any], weight: Any) -> SpikeAndSlab:
    """The measure exp(logdensity_fn(x)) Πᵢ (dxᵢ + weightᵢ δ₀(dxᵢ)). Draws hold exact zeros.

    For the prior p slab(xᵢ) dxᵢ + (1 − p) δ₀, put log slab(xᵢ) into `logdensity_fn` for every
    coordinate, and use the weight (1 − p) / (p slab(0)).

    Args:
        logdensity_fn: A plain log density, which may have jumps and walls of its own.
        weight: A scalar, or one weight for each coordinate in the structure of the position. Zero
            means no atom.

    Example:
        ```python
        target = pdmp.spike_and_slab(lambda x: -((x - 1) ** 2).sum() / 2, weight=2.0)
        result = pdmp.sample(jax.random.key(0), target, jnp.zeros(3))
        inclusion = (result.draws != 0).mean(axis=(0, 1))
        ```
    """
    if not callable(logdensity_fn):
        raise TypeError(f"logdensity_fn must be a plain function, not {logdensity_fn!r}.")
    for leaf in jax.tree.leaves(weight) or [np.nan]:
        if not is_traced(leaf) and not (np.isfinite(leaf).all() and np.all(leaf >= 0)):
            raise ValueError(f"weight must be finite and at least zero, not {weight}.")
    return SpikeAndSlab(logdensity_fn, weight)
