"""Hits on walls that each bound one coordinate, under a diagonal basis."""

import jax.numpy as jnp
from jax import Array

from pdmp_jax.events.parts import Hit, Particle, Surfaces
from pdmp_jax.flow import Flow
from pdmp_jax.targets.frame import LocalTarget
from pdmp_jax.tracing.program import Region
from pdmp_jax.xla.loops import entry, indices, smallest


class Box(Surfaces):
    """A fast part for straight flows. It carries nothing.

    A hit is numbered by its coordinate, and only the wall that the particle faces is looked at.
    """

    def __init__(self, local: LocalTarget, flow: Flow, ends: tuple[Array, Array]) -> None:
        self._flow = flow
        first, second = ((end - local.origin) / local.frame.basis for end in ends)
        self._lower, self._upper = jnp.minimum(first, second), jnp.maximum(first, second)

    def start(self, particle: Particle) -> None:
        return None

    def first_hit(self, carry: None, particle: Particle, limit: Array) -> Hit:
        z, velocity, _ = particle
        margin = jnp.where(velocity > 0, self._upper - z, z - self._lower)
        root, axis = smallest(self._flow.plane_roots(margin, -jnp.abs(velocity), margin))
        return Hit(*self._flow.flight_time(root), axis)

    def normal(self, carry: None, particle: Particle, index: Array) -> tuple[Array, Array]:
        outward = jnp.sign(entry(particle.velocity, index))
        return jnp.where(indices(particle.z.size) == index, outward, 0), outward

    def beyond(self, carry: None, particle: Particle, index: Array, normal: Array) -> Region:
        return particle.region
