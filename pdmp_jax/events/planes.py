"""Hits on planes that are the same in every region, from carried products Ax and Av."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pdmp_jax.events.parts import Deflection, Hit, Particle, Surfaces
from pdmp_jax.events.tables import Tables, plane_values
from pdmp_jax.flow import Flow
from pdmp_jax.targets.frame import LocalTarget
from pdmp_jax.tracing.program import Region
from pdmp_jax.xla.loops import entry, generic_vectors, indices, smallest, when

# Where segments are short, as under frequent refreshment, values are carried through several.
_OLDEST = 16


class _Carry(NamedTuple):
    """For each plane, its function, that function's rate of change, and ±1 for the side."""

    value: Array
    slope: Array
    sign: Array
    age: Array  # flights since `value` was computed


class Planes(Surfaces):
    """The fast part for surfaces."""

    def __init__(self, local: LocalTarget, flow: Flow, tables: Tables, region: Region) -> None:
        assert tables.planes is not None
        assert tables.normals is not None
        self._local, self._flow = local, flow
        self._table, self._normals, self._parallel = tables.planes, tables.normals, tables.parallel
        target = self._target = local.target
        self._at_origin = plane_values(target, target.values(local.origin, region))
        self._at_center = tables.at_center if flow.curved else 0
        if not target.walls.all():
            # Planes coincide if they agree, up to scale, at one point and along two directions.
            first, second = map(self._times, generic_vectors(2, target.dimension, target.dtype))
            length = jnp.sqrt(first**2 + second**2)
            error = plane_values(target, target.rounding(local.origin, region))
            self._marks = [part / length for part in (first, second, self._at_origin, 2 * error)]

    def _times(self, direction: Array) -> Array:
        return self._table.matrix @ direction

    def start(self, particle: Particle) -> _Carry:
        value = self._at_origin  # of the slope, only the shape; `renewed` fills it
        return self.entered(_Carry(value, value, value, jnp.int32(0)), particle.region)

    def renewed(self, carry: _Carry, particle: Particle) -> _Carry:
        def afresh() -> tuple[Array, Array]:
            return self._at_origin + self._times(particle.z - self._local.anchor), jnp.int32(0)

        value, age = when(carry.age >= _OLDEST, afresh, (carry.value, carry.age))
        return _Carry(value, self._times(particle.velocity), carry.sign, age)

    def first_hit(self, carry: _Carry, particle: Particle, limit: Array) -> Hit:
        value, slope, sign, _ = carry
        roots = self._flow.plane_roots(sign * value, sign * slope, sign * (value - self._at_center))
        root, index = smallest(roots)
        return Hit(*self._flow.flight_time(root), index)

    def moved(self, carry: _Carry, time: Array) -> _Carry:
        value, slope, sign, age = carry
        return _Carry(*self._flow.move(value, slope, value - self._at_center, time), sign, age + 1)

    def deflected(self, carry: _Carry, particle: Particle, deflection: Deflection) -> _Carry:
        return carry._replace(slope=self._table.updated(carry.slope, particle.velocity, deflection))

    def normal(self, carry: _Carry, particle: Particle, index: Array) -> tuple[Array, Array]:
        outward = -entry(carry.sign, index)
        return outward * entry(self._normals, index), outward

    def _sides_past_twins(self, sign: Array, index: Array) -> Array:
        """The side of each plane, once one is crossed with all that coincide with it."""
        (first, second, offset, error), grain = self._marks, self._local.frame.grain
        own = [entry(mark, index) for mark in self._marks]
        facing = jnp.where(first * own[0] + second * own[1] > 0, 1, -1).astype(first.dtype)
        eps, itself = jnp.finfo(first.dtype).eps, indices(first.size) == index
        twin = jnp.abs(first * own[1] - second * own[0]) <= 1024 * eps
        twin &= jnp.abs(offset - facing * own[2]) <= jnp.minimum(error + own[3], grain)

        def confirmed() -> Array:  # two directions can agree by chance, so compare the normals
            gaps = self._normals - facing[:, None] * entry(self._normals, index)
            return twin & jnp.all(jnp.abs(gaps) <= 256 * eps, axis=1) | itself

        twin = when(jnp.any(twin & ~itself), confirmed, itself)
        return jnp.where(twin, -facing * entry(sign, index), sign) > 0

    def beyond(self, carry: _Carry, particle: Particle, index: Array, normal: Array) -> Region:
        assert self._parallel is not None
        alone = (carry.sign > 0) ^ (indices(carry.sign.size) == index)
        sides = when(
            entry(self._parallel, index), lambda: self._sides_past_twins(carry.sign, index), alone
        )
        region, start = [], 0
        for site, state in zip(self._target.sites, particle.region, strict=True):
            end = start + site.num_surfaces
            region.append(sides[start:end].reshape(site.shape) if end > start else state)
            start = end
        return tuple(region)

    def entered(self, carry: _Carry, region: Region) -> _Carry:
        return carry._replace(sign=2 * plane_values(self._target, region) - 1)
