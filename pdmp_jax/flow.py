"""How the particle moves between events, and when it meets a plane."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array


def falling_root(constant: Array, linear: Array, quadratic: Array) -> Array:
    """The first t ≥ 0 at which c + bt + at² falls through zero, or ∞.

    A constant below zero is a particle past the surface by rounding, and counts as zero: if it
    is still moving outward, it hits now.
    """
    constant = jnp.maximum(constant, 0)
    discriminant = linear**2 - 4 * quadratic * constant
    root = jnp.sqrt(jnp.maximum(discriminant, 0))
    outward = linear < 0
    # A ray that is tangent to within rounding, as to x² = 0, does not cross.
    cuts = discriminant > 8 * jnp.finfo(constant.dtype).eps * linear**2
    # Of the two forms of the root, take the one that does not cancel.
    time = jnp.where(outward, 2 * constant, linear + root) / jnp.where(
        outward, root - linear, -2 * quadratic
    )
    return jnp.where(jnp.where(outward, cuts, quadratic < 0) & (time >= 0), time, jnp.inf)


@dataclass(frozen=True)
class Flow:
    """Straight lines: (x, v) ↦ (x + tv, v).

    An affine function of x moves by the same rule as x. Its `pull` is its value less its value
    at the origin, which only a curved flow needs.
    """

    curved = False

    def move(self, value: Array, slope: Array, pull: Array, time: Array) -> tuple[Array, Array]:
        """An affine function's value and slope after `time`."""
        return value + time * slope, slope

    def residual(self, position: Array, gradient: Array) -> Array:
        """The part of ∇ log π that bounces must answer to."""
        return gradient

    def plane_roots(self, margin: Array, slope: Array, pull: Array) -> Array:
        """For each plane, a number that grows with the time it takes to hit it."""
        root = jnp.maximum(margin, 0) / -slope
        return jnp.where((slope < 0) & (root >= 0), root, jnp.inf)

    def flight_time(self, root: Array) -> tuple[Array, Array]:
        """How long to fly for the least of `plane_roots`, and whether that ends in a hit."""
        return root, root < jnp.inf


@dataclass(frozen=True)
class Rotation(Flow):
    """Ellipses that keep N(0, I): (x, v) ↦ (x cos t + v sin t, v cos t − x sin t)."""

    curved = True

    def move(self, value: Array, slope: Array, pull: Array, time: Array) -> tuple[Array, Array]:
        half_sine = jnp.sin(time / 2)
        sine, versine = 2 * half_sine * jnp.cos(time / 2), 2 * half_sine**2
        return value + (slope * sine - pull * versine), slope - (pull * sine + slope * versine)

    def residual(self, position: Array, gradient: Array) -> Array:
        return gradient + position

    def plane_roots(self, margin: Array, slope: Array, pull: Array) -> Array:
        # In u = tan(t / 2) the margin is a quadratic over 1 + u².
        return falling_root(margin, 2 * slope, margin - 2 * pull)

    def flight_time(self, root: Array) -> tuple[Array, Array]:
        longest = 14.0  # u wraps at t = π; this is t ≈ 3
        return 2 * jnp.arctan(jnp.minimum(root, longest)), root <= longest
