"""The Coordinate Sampler."""

import jax.numpy as jnp
from chex import PRNGKey
from jax import Array
from jax.typing import ArrayLike

from pdmp_jax.boundary import Kernel, coordinate_limit
from pdmp_jax.flow import Flow
from pdmp_jax.samplers.base import Dynamics, Sampler, validated
from pdmp_jax.samplers.bouncy_particle import descent
from pdmp_jax.velocity import axes


def _uphill_axis(rng_key: PRNGKey, velocity: Array, gradient: Array, index: Array) -> Array:
    return jnp.where(jnp.any(gradient != 0), axes.sample_flux(rng_key, gradient), velocity)


_DYNAMICS = Dynamics("coordinate", Flow(), descent, _uphill_axis, refresh_rate=0.3)


def coordinate(
    *,
    boundary: Kernel | None = None,
    refresh_rate: ArrayLike | None = None,
    refresh: str = "full",
    basis: ArrayLike | None = None,
) -> Sampler:
    """The Coordinate Sampler (Wu and Robert, 2020).

    Velocities lie in {±eᵢ}. With g = ∇ log π, it bounces at rate (−⟨v, g⟩)₊, to an axis v′
    drawn with weight ⟨v′, g⟩₊.

    Args:
        boundary: The boundary kernel; `boundary.coordinate_limit` by default.
        refresh_rate: Refreshments per unit of process time.
        refresh: `"full"`, the only kind that keeps this law.
        basis: A matrix whose columns are the directions, or a vector of scales.
    """
    kernel = coordinate_limit if boundary is None else boundary
    return validated(Sampler(_DYNAMICS, axes, kernel, refresh, 0.0, refresh_rate, basis))
