"""What happens at a surface: the general part, and faster ones for targets with only walls."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from pdmp_jax.boundary import Crossing, bouncy_limit, reflect
from pdmp_jax.events.parts import Deflection, Particle, Surfaces
from pdmp_jax.samplers.base import Sampler
from pdmp_jax.tracing.program import Region
from pdmp_jax.xla.loops import dot, entry, when

T = TypeVar("T")
Keys = Callable[[], list[Array]]  # called only where a random number is needed


class Meeting(NamedTuple):
    """The outcome of a hit.

    Attributes:
        grazed: Whether the arrival was tangent. It has no flux, so no kernel is defined for it and
            any rule is valid: a refreshment gets the particle off the surface.
    """

    velocity: Array
    deflection: Deflection
    log_ratio: Array
    beyond: Region
    crossed: Array
    grazed: Array
    undefined: Array


@dataclass(frozen=True)
class Boundaries:
    """Any surfaces and any kernel. `walls` marks those known to have zero density beyond."""

    sampler: Sampler
    surfaces: Surfaces
    walls: np.ndarray
    measure_jump: Callable[..., Array]

    def met(self, keys: Keys, carry: Any, particle: Particle, index: Array) -> Meeting:
        normal, orientation = self.surfaces.normal(carry, particle, index)
        beyond, log_ratio = self._across(carry, particle, index, normal)
        before = dot(particle.velocity, normal)
        velocity, after = self._departure(
            keys, particle.velocity, Crossing(normal, log_ratio), before
        )
        deflection, grazed = Deflection(), ~(before > 0)
        if self.sampler.boundary is bouncy_limit:
            deflection = Deflection(orientation * (after - before), plane=index)
        crossed, undefined = (after > 0) & (log_ratio > -jnp.inf), jnp.isnan(log_ratio + after)
        return Meeting(
            velocity, deflection, log_ratio, beyond, crossed, grazed, undefined & ~grazed
        )

    def _across(
        self, carry: Any, particle: Particle, index: Array, normal: Array
    ) -> tuple[Any, Array]:
        def look() -> tuple[Region, Array]:
            region = self.surfaces.beyond(carry, particle, index, normal)
            return region, self.measure_jump(particle, region, normal)

        if not self.walls.any():
            return look()
        return when(~entry(jnp.asarray(self.walls), index), look, _wall(particle))

    def _departure(
        self, keys: Keys, velocity: Array, crossing: Crossing, before: Array
    ) -> tuple[Array, Array]:
        """The new velocity, and its part along the normal. With no jump, it is unchanged."""

        def by_kernel() -> tuple[Array, Array]:
            new = self.sampler.boundary(keys()[0], velocity, crossing, self.sampler.law)
            return new.astype(velocity.dtype), dot(new.astype(velocity.dtype), crossing.normal)

        return when((before > 0) & (crossing.log_ratio != 0), by_kernel, (velocity, before))

    def if_deflected(self, met: Meeting, branch: Callable[[], T], otherwise: T) -> T:
        return when(~met.grazed & (met.log_ratio != 0), branch, otherwise)

    def if_crossed(self, met: Meeting, branch: Callable[[], T], otherwise: T) -> T:
        return when(met.crossed, branch, otherwise)


class Walls(Boundaries):
    """Only walls, so nothing is ever crossed."""

    def _across(
        self, carry: Any, particle: Particle, index: Array, normal: Array
    ) -> tuple[Any, Array]:
        return _wall(particle)

    def if_crossed(self, met: Meeting, branch: Callable[[], T], otherwise: T) -> T:
        return otherwise


class Mirrors(Walls):
    """Only walls, and the Bouncy Particle's kernel, which then needs no random number."""

    def _departure(
        self, keys: Keys, velocity: Array, crossing: Crossing, before: Array
    ) -> tuple[Array, Array]:
        return reflect(velocity, crossing.normal), -before

    def if_deflected(self, met: Meeting, branch: Callable[[], T], otherwise: T) -> T:
        return branch()


def _wall(particle: Particle) -> tuple[Region, Array]:
    return particle.region, jnp.full((), -jnp.inf, particle.z.dtype)
