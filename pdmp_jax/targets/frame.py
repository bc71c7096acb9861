"""A target as the sampler sees it: in its basis, and near the start of a step."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdmp_jax.targets.piecewise import Piecewise
from pdmp_jax.tracing.program import Region
from pdmp_jax.xla.eager import Values, namespace
from pdmp_jax.xla.loops import entry

GRAIN = 1e-3  # in standard deviations


def times(matrix: Array, vector: Array) -> Array:
    """A product with a matrix, or with a diagonal one kept as a vector."""
    return matrix * vector if matrix.ndim == 1 else matrix @ vector


def inverse_of(basis: Array) -> Array:
    """The inverse of a basis, whose rows may be on very different scales."""
    if basis.ndim == 1:
        return 1 / basis
    scales = row_lengths(basis)
    return jnp.linalg.inv(basis / scales[:, None]) / scales


def row_lengths(basis: Values) -> Values:
    """The scale of each coordinate under a basis."""
    return abs(basis) if basis.ndim == 1 else namespace(basis).linalg.norm(basis, axis=1)


def is_regular(basis: Array, slack: float = 1) -> Array:
    """Whether a basis is far enough from singular for its dtype."""
    return jnp.all(
        jnp.abs(inverse_of(basis) * row_lengths(basis)) < 1 / (slack * jnp.finfo(basis.dtype).eps)
    )


class Frame(NamedTuple):
    """The sampler's coordinates z, with x = center + basis z.

    Only a curved flow has a center, and only it needs the inverse.

    Attributes:
        grain: Parallel surfaces that rounding cannot tell apart are crossed as one, but never if
            they are further apart than this. Far from zero, rounding can span real mass.
    """

    basis: Array
    scales: Array
    center: Array | None
    inverse: Array | None
    grain: Any = GRAIN


@dataclass(frozen=True)
class LocalTarget:
    """A target in the sampler's coordinates, during one step.

    The point is always `origin` plus a displacement, so that it is exact at the start of the step
    and precise far from zero. `anchor` is z at the origin; straight flows take it to be zero.
    """

    target: Piecewise
    frame: Frame
    origin: Array
    anchor: Array

    @classmethod
    def at(cls, target: Piecewise, frame: Frame, point: Array) -> "LocalTarget":
        if frame.inverse is None or frame.center is None:
            return cls(target, frame, point, jnp.zeros_like(point))
        return cls(target, frame, point, times(frame.inverse, point - frame.center))

    def push(self, direction: Array) -> Array:
        """A direction in z, as a direction in x."""
        return times(self.frame.basis, direction)

    def pull(self, gradient: Array) -> Array:
        """A gradient in x, as a gradient in z."""
        basis = self.frame.basis
        return basis * gradient if basis.ndim == 1 else gradient @ basis

    def point(self, z: Array) -> Array:
        return self.origin + self.push(z - self.anchor)

    def terms(self, z: Array) -> Array:
        """The size of the numbers that `point` adds up, and so the scale of its rounding error."""
        moved = jnp.abs(z - self.anchor)
        moved = moved if self.frame.basis.ndim == 1 else jnp.mean(moved)
        return jnp.abs(self.origin) + self.frame.scales * moved

    def gradient(self, z: Array, region: Region) -> Array:
        return self.pull(self.target.gradient(self.point(z), region))

    def logdensity(self, z: Array, velocity: Array, region: Region) -> Array:
        """The log density at a point of the path.

        Rounding may put the point just past a surface, where its region's formula is NaN, as sqrt x
        is below zero. It is then evaluated slightly further along the path, or slightly back.
        """
        if self.target.quadratic or not self.target.num_surfaces:
            return self.target.logdensity(self.point(z), region)

        def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            way = entry(np.array([0, 32, -32], z.dtype), carry[1])
            there = z + jnp.where(way == 0, 0, way * self.resolution(z, velocity, True)) * velocity
            return self.target.logdensity(self.point(there), region), carry[1] + 1

        start = jnp.full((), jnp.nan, z.dtype), jnp.int32(0)
        return lax.while_loop(lambda c: jnp.isnan(c[0]) & (c[1] < 3), attempt, start)[0]

    def resolution(self, z: Array, velocity: Array, coarse: Any = False) -> Array:
        """About the shortest time in which the point changes by more than rounding.

        A point near zero may still carry the rounding of a long flight. `coarse` allows for that.
        """
        size = self.terms(z) / self.frame.scales + jnp.abs(z) + coarse
        speed = jnp.abs(self.push(velocity)) / self.frame.scales
        eps = jnp.finfo(z.dtype).eps
        return eps * ((size @ speed) / (speed @ speed) + eps)
