"""The Zig-Zag sampler."""

import jax.numpy as jnp
from chex import PRNGKey
from jax import Array
from jax.typing import ArrayLike

from pdmp_jax.boundary import Kernel, zig_zag_limit
from pdmp_jax.flow import Flow
from pdmp_jax.samplers.base import Dynamics, Sampler, validated
from pdmp_jax.velocity import hypercube
from pdmp_jax.xla.loops import indices


def _rates(velocity: Array, gradient: Array) -> Array:
    return -velocity * gradient


def _flip_one(rng_key: PRNGKey, velocity: Array, gradient: Array, index: Array) -> Array:
    return jnp.where(indices(velocity.size) == index, -velocity, velocity)


_DYNAMICS = Dynamics("zig_zag", Flow(), _rates, _flip_one, refresh_rate=0.15, per_coordinate=True)


def zig_zag(
    *,
    boundary: Kernel | None = None,
    refresh_rate: ArrayLike | None = None,
    refresh: str = "full",
    basis: ArrayLike | None = None,
) -> Sampler:
    """The Zig-Zag sampler (Bierkens, Fearnhead and Roberts, 2019).

    Velocities lie in {±1}ᵈ. With g = ∇ log π, coordinate i flips at rate (−vᵢgᵢ)₊.

    Args:
        boundary: The boundary kernel; `boundary.zig_zag_limit` by default.
        refresh_rate: Refreshments per unit of process time.
        refresh: `"full"`, or `"coordinate"` to redraw one coordinate at a time.
        basis: A matrix whose columns are the directions, or a vector of scales.
    """
    kernel = zig_zag_limit if boundary is None else boundary
    return validated(Sampler(_DYNAMICS, hypercube, kernel, refresh, 0.0, refresh_rate, basis))
