"""Detect an improper density, on which the chains drift to infinity."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from pdmp_jax.targets.piecewise import Piecewise
from pdmp_jax.xla.loops import generic_vectors, indices

VAST = 1e3  # a scale beyond which chains may be running away


@jax.jit
def has_run_away(target: Piecewise, starts: Array, points: Array, scales: Array) -> Array:
    """For each chain, whether it has a way to infinity, or has gone as far as its dtype allows.

    A density that rises for ever ends near overflow. On a level ridge that is oblique to the axes,
    the chains spread until rounding at that scale throws them off it.
    """
    limits = jnp.finfo(points.dtype)
    reach = jnp.where(scales > VAST, jnp.maximum(scales, jnp.abs(points)), scales)
    nudge = 4 * limits.eps * reach * generic_vectors(1, points.shape[1], points.dtype)[0]
    probes = jnp.concatenate([points, points + nudge, points - nudge])
    here, *beside = lax.map(target.density, probes).reshape(3, -1)
    on_a_ridge = jnp.mean(jnp.minimum(*beside) < here - 1, dtype=points.dtype) >= 0.5
    overflowing = here > limits.max**0.5
    return on_a_ridge | overflowing | (escapes(target, points, points - starts, scales) >= 0)


@jax.jit
def escapes(target: Piecewise, points: Array, travelled: Array, scales: Array) -> Array:
    """For each chain, a direction along which the density stays level or rises, or −1.

    The directions are each axis, by its index, and last the way that the chain has `travelled`.
    They are probed 10⁴, 10⁸ and 10¹² scales out. A proper density falls off by then from any
    typical point, unless it is wider still.
    """
    size = points.shape[1]

    def one_chain(args: tuple[Array, Array]) -> Array:
        point, way = args
        floor = target.density(point) - 1
        way = way / jnp.max(jnp.abs(way) / scales)

        # One rising count holds the ray and the stage. For two, XLA would evaluate the density
        # twice, and on a ridge the copies can round apart, so that neither advances.
        def look(count: Array) -> Array:
            ray, stage = jnp.divmod(count, 4)
            axis = jnp.where(indices(size) == ray // 2, 1 - 2 * (ray % 2), 0) * scales
            distance = jnp.asarray(1e4, point.dtype) ** (stage + 1)
            far = point + distance * jnp.where(ray < 2 * size, axis, way)
            level = target.density(far) >= floor
            level &= jnp.isfinite(floor) & ((ray < 2 * size) | jnp.all(jnp.isfinite(way)))
            return jnp.where(level, count + 1, 4 * (ray + 1))

        count = lax.while_loop(lambda c: (c // 4 <= 2 * size) & (c % 4 < 3), look, jnp.int32(0))
        ray, stage = jnp.divmod(count, 4)
        return jnp.where(stage == 3, ray // 2, -1)

    return lax.map(one_chain, (points, travelled))


@jax.jit
def beside_pole(target: Piecewise, point: Array) -> Array:
    """Whether the density falls from here as δ^−a, with 0 < a < d, over a short δ along an axis.

    A step of rounding size loses much density there, as it does on a ridge far out.
    """
    size = point.shape[0]
    steps = jnp.finfo(point.dtype).eps ** 0.5 * jnp.maximum(jnp.abs(point), 1)
    here = target.density(point)

    def falls(ray: Array) -> Array:
        step = jnp.where(indices(size) == ray // 2, 1 - 2 * (ray % 2), 0) * steps
        values = lax.map(target.density, jnp.stack([point + n * step for n in (1, 2, 4)]))
        power, further = -jnp.diff(values) / jnp.log(2)
        steady = jnp.abs(further - power) < 0.1 * power
        return (values[0] < here - 1) & steady & (power > 0.05) & (power < size - 0.01)

    return jnp.any(lax.map(falls, indices(2 * size)))
