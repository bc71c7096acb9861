"""The first time at which one of many margins falls through zero, where no formula gives it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from pdmp_jax.events.parts import Hit
from pdmp_jax.flow import falling_root
from pdmp_jax.xla.loops import choose, entry, smallest, when

# A search that uses up its iterations reports how far the way is clear, and the engine goes on.
_ITERATIONS = 100


def on_ellipse(margin: Array, harmonics: tuple[Array, Array, Array, Array], limit: Array) -> Hit:
    """The first hit on quadrics along an ellipse, where each margin is a quartic in tan(t / 2).

    With harmonics (a, b, c, d) a margin is m + a sin t + b (cos t − 1) + c sin 2t + d (cos 2t − 1).
    Its curvature has a known bound, so a step to the root of the parabola beneath it never
    passes a root, and such steps converge as Newton's do.
    """
    a, b, c, d = harmonics
    bend = jnp.hypot(a, b) + 4 * jnp.hypot(c, d)
    eps = jnp.finfo(margin.dtype).eps

    def advance(carry: tuple[Hit, Array]) -> tuple[Hit, Array]:
        t = carry[0].time
        sine, cosine, versine = jnp.sin(t), jnp.cos(t), 2 * jnp.sin(t / 2) ** 2
        value = margin + (a * sine - b * versine + 2 * sine * (c * cosine - d * sine))
        slope = a * cosine - b * sine + 2 * c * (1 - 2 * sine**2) - 4 * d * sine * cosine
        step, index = smallest(falling_root(value, slope, -bend / 2))
        return Hit(jnp.minimum(t + step, limit), step <= 4 * eps * t, index), carry[1] + 1

    def searching(carry: tuple[Hit, Array]) -> Array:
        return ~carry[0].found & (carry[0].time < limit) & (carry[1] < _ITERATIONS)

    start = Hit(jnp.zeros_like(limit), jnp.array(False), jnp.int32(0))
    return lax.while_loop(searching, advance, (start, jnp.int32(0)))[0]


class _March(NamedTuple):
    time: Array
    margin: Array
    slope: Array
    width: Array
    crossing: Array
    iterations: Array


def bracketed(
    along: Callable[[Array], tuple[Array, Array]], limit: Array, resolution: Array
) -> Hit:
    """The first hit before `limit` on general surfaces; `along(t)` gives margins and slopes.

    The values and slopes at the ends of a cell fix a cubic. The cell is cut down until every
    margin, allowed twice that cubic's curvature, either cannot dip to zero in it or falls
    steadily through zero. Only then is the root polished.
    """

    def step(march: _March) -> _March:
        end = jnp.minimum(march.time + march.width, limit)
        width = end - march.time
        margin, slope = along(end)
        rise, early, late = margin - march.margin, width * march.slope, width * slope
        bend = 4 * jnp.maximum(
            jnp.abs(3 * rise - 2 * early - late), jnp.abs(3 * rise - early - 2 * late)
        )
        rising = jnp.minimum(early, late) >= bend / 2
        falling = jnp.maximum(early, late) < -bend / 2
        absent = ~jnp.isfinite(march.margin) & ~jnp.isfinite(margin)
        shortest = width <= 4 * resolution
        crossing = (falling | shortest & (slope < 0)) & (margin <= 0)
        clear = (jnp.minimum(march.margin, margin) > bend / 8) | rising | falling | absent
        settled = shortest | jnp.all(clear)
        passed = settled & ~jnp.any(crossing)
        wider = 2 * jnp.maximum(width, resolution)
        stay = march._replace(
            width=jnp.where(settled, width, width / 3), crossing=settled & crossing
        )
        onward = _March(end, margin, slope, wider, crossing, march.iterations)
        return choose(passed, onward, stay)._replace(iterations=march.iterations + 1)

    def searching(march: _March) -> Array:
        return (
            ~jnp.any(march.crossing) & (march.time < limit) & (march.iterations < 4 * _ITERATIONS)
        )

    zero = jnp.zeros_like(limit)
    margin, slope = along(zero)
    start = _March(zero, margin, slope, limit, jnp.zeros(margin.shape, bool), jnp.int32(0))
    march = lax.while_loop(searching, step, start)
    clear = Hit(march.time, jnp.array(False), jnp.int32(0))
    return when(jnp.any(march.crossing), lambda: _polished(along, march, resolution), clear)


def _polished(
    along: Callable[[Array], tuple[Array, Array]], march: _March, resolution: Array
) -> Hit:
    """Newton's method on the least of the crossing margins, kept inside its bracket."""

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        time, low, high, _, _, iterations = carry
        margins, slopes = along(time)
        margins = jnp.where(march.crossing & ~jnp.isnan(margins), margins, jnp.inf)
        margin, index = jnp.min(margins), jnp.argmin(margins).astype(jnp.int32)
        low, high = jnp.where(margin > 0, time, low), jnp.where(margin > 0, high, time)
        newton = time - margin / entry(slopes, index)
        following = jnp.where((newton >= low) & (newton <= high), newton, (low + high) / 2)
        moving = jnp.abs(following - time) > resolution + jnp.finfo(time.dtype).eps * time
        return following, low, high, index, moving & (iterations < _ITERATIONS), iterations + 1

    bracket = march.time, march.time + march.width
    start: tuple[Array, ...] = (march.time, *bracket, jnp.int32(0), jnp.array(True), jnp.int32(0))
    time, _, _, index, _, _ = lax.while_loop(lambda carry: carry[4], step, start)
    return Hit(time, jnp.array(True), index)
