"""Hits on any surfaces, from derivatives of their functions along the path."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pdmp_jax.events.crossing import region_beyond
from pdmp_jax.events.parts import Hit, Particle, Surfaces
from pdmp_jax.events.roots import bracketed, on_ellipse
from pdmp_jax.flow import Flow, falling_root
from pdmp_jax.targets.frame import LocalTarget
from pdmp_jax.tracing.degrees import GENERAL
from pdmp_jax.tracing.program import Region
from pdmp_jax.velocity import unit
from pdmp_jax.xla.loops import choose, entry, indices, smallest

Margins = Callable[[Array], Array]
Live = list[Array | None]


class AnySurfaces(Surfaces):
    """The general part. Its carry is the live masks."""

    def __init__(self, local: LocalTarget, flow: Flow, cell_time: Array) -> None:
        self._local, self._flow, self._cell_time = local, flow, cell_time
        self._target = local.target

    def start(self, particle: Particle) -> Live:
        return self.entered([], particle.region)

    def entered(self, carry: Live, region: Region) -> Live:
        return self._target.live(self._local.origin, region)

    def first_hit(self, carry: Live, particle: Particle, limit: Array) -> Hit:
        target = self._target
        first = Hit(jnp.full_like(limit, jnp.inf), jnp.array(False), jnp.int32(0))
        searches = {1: self._planes, 2: self._quadrics, GENERAL: self._general}
        for degree, group in self._groups():

            def margins(z: Array, group: list[int] = group) -> Array:
                each = target.margins(self._local.point(z), particle.region, carry)
                return jnp.concatenate([each[number] for number in group])

            chosen = target.per_surface([number in group for number in range(len(target.sites))])
            numbers = np.flatnonzero(chosen).astype(np.int32)
            horizon = jnp.minimum(limit, first.time)
            hit = searches[degree](margins, particle.z, particle.velocity, horizon)
            index = hit.surface + numbers[0] if len(group) == 1 else entry(numbers, hit.surface)
            first = choose(hit.time < first.time, hit._replace(surface=index), first)
        return first

    def _groups(self) -> list[tuple[int, list[int]]]:
        """The sites that are searched together, and their degree.

        Closed forms come first, so that a search never looks past a surface they found. A large
        array of planes stays apart, because joining arrays would cost as much as searching them.
        """
        groups: dict[tuple[int, int], list[int]] = {}
        for number, site in enumerate(self._target.sites):
            if site.num_surfaces:
                apart = site.degree <= 1 and site.num_surfaces >= 32
                groups.setdefault((max(site.degree, 1), number if apart else -1), []).append(number)
        return [(degree, group) for (degree, _), group in sorted(groups.items())]

    def _planes(self, margins: Margins, z: Array, velocity: Array, limit: Array) -> Hit:
        margin, along = jax.linearize(margins, z)
        root, index = smallest(self._flow.plane_roots(margin, along(velocity), along(z)))
        return Hit(*self._flow.flight_time(root), index)

    def _quadrics(self, margins: Margins, z: Array, velocity: Array, limit: Array) -> Hit:
        def derivatives(first: Array, second: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda y: jax.jvp(margins, (y,), (first,))[1], (z,), (second,))

        slope, vv = derivatives(velocity, velocity)
        if not self._flow.curved:
            time, index = smallest(falling_root(margins(z), slope, vv / 2))
            return Hit(time, time < jnp.inf, index)
        (pull, zz), vz = derivatives(z, z), derivatives(velocity, z)[1]
        harmonics = slope - vz, pull - zz, vz / 2, (zz - vv) / 4
        return on_ellipse(margins(z), harmonics, jnp.minimum(limit, 3.0))

    def _general(self, margins: Margins, z: Array, velocity: Array, limit: Array) -> Hit:
        def along(time: Array) -> tuple[Array, Array]:
            there, direction = self._flow.move(z, velocity, z, time)
            return jax.jvp(margins, (there,), (direction,))

        limit = jnp.minimum(limit, self._cell_time / 4)
        return bracketed(along, limit, self._local.resolution(z, velocity))

    def normal(self, carry: Live, particle: Particle, index: Array) -> tuple[Array, Array]:
        def margins(z: Array) -> Array:
            point = self._local.point(z)
            return jnp.concatenate(self._target.margins(point, particle.region, reverse=True))

        picked = (indices(self._target.num_surfaces) == index).astype(particle.z.dtype)
        return -unit(jax.vjp(margins, particle.z)[1](picked)[0]), jnp.ones((), picked.dtype)

    def beyond(self, carry: Live, particle: Particle, index: Array, normal: Array) -> Region:
        return region_beyond(self._local, particle, index, normal)
