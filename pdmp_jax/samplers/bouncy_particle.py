"""The Bouncy Particle Sampler."""

import jax.numpy as jnp
from chex import PRNGKey
from jax import Array
from jax.typing import ArrayLike

from pdmp_jax.boundary import Kernel, bouncy_limit
from pdmp_jax.flow import Flow
from pdmp_jax.samplers.base import Dynamics, Sampler, validated
from pdmp_jax.velocity import VelocityLaw, gaussian, sphere
from pdmp_jax.xla.loops import dot


def descent(velocity: Array, gradient: Array) -> Array:
    """The single signed rate −⟨v, g⟩."""
    return -dot(velocity, gradient)[None]


def mirror(rng_key: PRNGKey, velocity: Array, gradient: Array, index: Array) -> Array:
    """Mirror v in the plane normal to g."""
    square = dot(gradient, gradient)
    return velocity - jnp.where(square > 0, 2 * dot(velocity, gradient) / square, 0) * gradient


_DYNAMICS = Dynamics("bouncy_particle", Flow(), descent, mirror, refresh_rate=0.7)


def bouncy_particle(
    *,
    boundary: Kernel | None = None,
    refresh_rate: ArrayLike | None = None,
    refresh: str = "full",
    persistence: float = 0.7,
    basis: ArrayLike | None = None,
    law: VelocityLaw = gaussian,
) -> Sampler:
    """The Bouncy Particle Sampler (Bouchard-Côté, Vollmer and Doucet, 2018).

    With g = ∇ log π, it bounces at rate (−⟨v, g⟩)₊, and v is mirrored in the plane normal to g.

    Args:
        boundary: The boundary kernel; `boundary.bouncy_limit` by default.
        refresh_rate: Refreshments per unit of process time.
        refresh: `"full"`, `"autoregressive"`, or `"coordinate"` (one at a time; Gaussian law).
        persistence: The ρ of an autoregressive refreshment, v ← ρv + √(1 − ρ²) ξ.
        basis: A matrix whose columns are the directions, or a vector of scales.
        law: `velocity.gaussian` or `velocity.sphere`.
    """
    if law not in (gaussian, sphere):
        raise ValueError(f"law must be velocity.gaussian or velocity.sphere, not {law!r}.")
    kernel = bouncy_limit if boundary is None else boundary
    return validated(Sampler(_DYNAMICS, law, kernel, refresh, persistence, refresh_rate, basis))
