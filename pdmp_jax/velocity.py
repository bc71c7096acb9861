"""Velocity laws, and the refreshments that keep them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from chex import PRNGKey
from jax import Array, lax

from pdmp_jax.xla.loops import dot, indices

__all__ = ["VelocityLaw", "axes", "gaussian", "hypercube", "sphere"]


@dataclass(frozen=True)
class VelocityLaw:
    """A law p on velocities, with p(v) = p(−v).

    Attributes:
        name: `"gaussian"`, `"sphere"`, `"hypercube"` or `"axes"`.
        sample: `sample(rng_key, like)` draws from p, with the shape and dtype of `like`.
        sample_flux: `sample_flux(rng_key, normal)` draws from ⟨v, n⟩₊ p(v), for a unit normal n.
        unit_speed: Whether ‖v‖ = 1. Otherwise each coordinate has unit variance.
    """

    name: str
    sample: Callable[[Array, Array], Array] = field(repr=False)
    sample_flux: Callable[[Array, Array], Array] = field(repr=False)
    unit_speed: bool = field(repr=False)


def unit(vector: Array) -> Array:
    """The direction of a vector."""
    return vector * (1 / jnp.sqrt(dot(vector, vector)))


def _gaussian(rng_key: PRNGKey, like: Array) -> Array:
    return jax.random.normal(rng_key, like.shape, like.dtype)


def _gaussian_flux(rng_key: PRNGKey, normal: Array) -> Array:
    tangent_key, normal_key = jax.random.split(rng_key)
    velocity = _gaussian(tangent_key, normal)
    rayleigh = jnp.sqrt(2 * jax.random.exponential(normal_key, dtype=normal.dtype))
    return velocity + (rayleigh - velocity @ normal) * normal


def _sphere(rng_key: PRNGKey, like: Array) -> Array:
    return unit(_gaussian(rng_key, like))


def _sphere_flux(rng_key: PRNGKey, normal: Array) -> Array:
    return unit(_gaussian_flux(rng_key, normal))


def _hypercube(rng_key: PRNGKey, like: Array) -> Array:
    words = jax.random.bits(rng_key, (-(-like.size // 32), 1), jnp.uint32)
    bits = (words >> jnp.arange(32, dtype=jnp.uint32)) & 1
    return 2 * bits.ravel()[: like.size].astype(like.dtype) - 1


def _hypercube_flux(rng_key: PRNGKey, normal: Array) -> Array:
    # A try succeeds with probability above 1 / √(2d), so the cap is met less than once in e⁷⁰.
    cap = 100 * math.ceil(math.sqrt(normal.size))

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tries = carry[0]
        draw_key, accept_key = jax.random.split(jax.random.fold_in(rng_key, tries))
        velocity = _hypercube(draw_key, normal)
        flux = velocity @ normal
        level = jax.random.uniform(accept_key, dtype=normal.dtype) * jnp.abs(normal).sum()
        return tries + 1, jnp.abs(flux) > level, jnp.where(flux > 0, velocity, -velocity)

    start = (jnp.int32(0), jnp.array(False), normal)
    return lax.while_loop(lambda carry: ~carry[1] & (carry[0] < cap), attempt, start)[2]


def _axes(rng_key: PRNGKey, like: Array) -> Array:
    choice = jax.random.randint(rng_key, (), 0, 2 * like.size, jnp.int32)
    sign = (2 * (choice % 2) - 1).astype(like.dtype)
    return jnp.where(indices(like.size) == choice // 2, sign, 0)


def _axes_flux(rng_key: PRNGKey, normal: Array) -> Array:
    axis = jax.random.categorical(rng_key, jnp.log(jnp.abs(normal)))
    return jnp.where(indices(normal.size) == axis, jnp.sign(normal), 0)


gaussian = VelocityLaw("gaussian", _gaussian, _gaussian_flux, unit_speed=False)
"""The standard normal law N(0, I)."""

sphere = VelocityLaw("sphere", _sphere, _sphere_flux, unit_speed=True)
"""The uniform law on the unit sphere."""

hypercube = VelocityLaw("hypercube", _hypercube, _hypercube_flux, unit_speed=False)
"""The uniform law on {±1}ᵈ."""

axes = VelocityLaw("axes", _axes, _axes_flux, unit_speed=True)
"""The uniform law on {±eᵢ}."""


def _refresh_fully(
    rng_key: PRNGKey, velocity: Array, law: VelocityLaw, persistence: float
) -> Array:
    return law.sample(rng_key, velocity)


def _refresh_partly(
    rng_key: PRNGKey, velocity: Array, law: VelocityLaw, persistence: float
) -> Array:
    noise = math.sqrt(1 - persistence**2) * _gaussian(rng_key, velocity)
    if law == sphere:
        # The step commutes with rotations, so it keeps the uniform law.
        return unit(persistence * velocity + noise / math.sqrt(velocity.size))
    return persistence * velocity + noise


def _refresh_one(rng_key: PRNGKey, velocity: Array, law: VelocityLaw, persistence: float) -> Array:
    axis_key, draw_key = jax.random.split(rng_key)
    axis = jax.random.randint(axis_key, (), 0, velocity.size, jnp.int32)
    return jnp.where(indices(velocity.size) == axis, law.sample(draw_key, velocity[:1]), velocity)


# Each kind of refreshment, with the laws it keeps.
REFRESHMENTS = {
    "full": (_refresh_fully, (gaussian, sphere, hypercube, axes)),
    "autoregressive": (_refresh_partly, (gaussian, sphere)),
    "coordinate": (_refresh_one, (gaussian, hypercube)),
}
