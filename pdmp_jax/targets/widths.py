"""How far the density reaches from a point, found from its values alone."""

import jax.numpy as jnp
from jax import Array, lax

from pdmp_jax.targets.piecewise import Piecewise
from pdmp_jax.xla.loops import indices

_OCTAVES = 32  # widths are sought between 2⁻³² and 2³²


def widths(target: Piecewise, point: Array) -> Array:
    """For each coordinate, about how far it can move before the log density has fallen by one."""
    floor = target.locate(point)[0] - 1

    def reach(ray: Array) -> Array:
        direction = jnp.where(indices(point.size) == ray // 2, 1 - 2 * (ray % 2), 0)

        def bisect(level: Array, octave: Array) -> Array:
            held = target.locate(point + direction * jnp.exp2(octave))[0] > floor
            step = jnp.asarray(_OCTAVES // 2 >> level, point.dtype)
            return octave + jnp.where(held, step, -step)

        octave = lax.fori_loop(0, 5, bisect, jnp.zeros((), point.dtype))
        # A ray that never falls says nothing of the scale.
        return jnp.where(octave >= _OCTAVES - 1, 0, jnp.exp2(octave))

    found = lax.map(reach, indices(2 * point.size)).reshape(-1, 2).max(axis=1)
    return jnp.where(found > 0, found / 2, 1)
