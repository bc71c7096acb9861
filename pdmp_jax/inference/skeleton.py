"""The whole path of one chain, event by event."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax import Array, lax
from jax.typing import ArrayLike

from pdmp_jax.engine import advance
from pdmp_jax.inference.diagnostics import failure_message
from pdmp_jax.loops import fast_key, is_traced, step_key, without_gradient
from pdmp_jax.plan import Plan, make_plan, with_reference
from pdmp_jax.samplers.base import Sampler, require_count, require_fit, require_key, require_number
from pdmp_jax.state import State, fresh_state, launched
from pdmp_jax.status import SamplingError
from pdmp_jax.targets.frame import times
from pdmp_jax.targets.layout import Layout
from pdmp_jax.targets.piecewise import Piecewise
from pdmp_jax.targets.target import resolved


class Event(IntEnum):
    """The codes in `Skeleton.kind`. A hit is a `REFLECTION` or a `CROSSING`."""

    START = 0
    BOUNCE = 1
    REFLECTION = 2
    CROSSING = 3
    REFRESHMENT = 4
    FAILED = 5


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Skeleton:
    """A path, as a pytree. Row 0 is the start, and row i the state just after event i.

    Positions at events are not draws from the target. Averages over time are.

    Attributes:
        time: The time of each event.
        position: The position at it, in the user's coordinates.
        velocity: The velocity on leaving it, in the user's coordinates.
        kind: Its `Event` code.
        status: Zero, or the `Status` that stopped the chain. Later rows are then NaN.
        duration: The time from each event to the next; more precise than differences of `time`.
        center: For a curved flow, the centre of each arc, as a flat vector.
    """

    time: Array
    position: Any
    velocity: Any
    kind: Array
    status: Array
    duration: Array
    center: Array | None

    def _arcs(self) -> tuple[Layout, Array, Array, Array]:
        """Each flight as x(t) = p + v f(t) + w g(t): f = t, or f = sin t and g = cos t − 1."""
        layout = Layout.of(self.position, batch_axes=1)
        start, velocity = (layout.flatten(part)[:-1] for part in (self.position, self.velocity))
        radius = 0 * start if self.center is None else start - self.center[:-1]
        return layout, start, velocity, radius

    def interpolate(self, time: ArrayLike) -> Any:
        """The position at any times from 0 to `self.time[-1]`, and NaN outside them."""
        layout, start, velocity, radius = self._arcs()
        time = jnp.asarray(time, start.dtype)
        row = jnp.clip(jnp.searchsorted(self.time, time, side="right") - 1, 0, len(start) - 1)
        t = jnp.minimum(time - self.time[row], self.duration[row])[..., None]
        along = t if self.center is None else jnp.sin(t)
        flat = start[row] + velocity[row] * along + radius[row] * (jnp.cos(t) - 1)
        covered = (time >= 0) & (time <= jnp.nanmax(self.time))
        return layout.unflatten(jnp.where(covered[..., None], flat, jnp.nan))

    def _integrals(self) -> tuple[Array, ...]:
        """∫1, ∫f, ∫g, ∫f², ∫g² and ∫fg over each flight, as shares of the whole time."""
        t = self.duration[:-1]
        if self.center is None:
            f, g, ff, gg, fg = t**2 / 2, 0 * t, t**3 / 3, 0 * t, 0 * t
        else:
            sine, versine, double = jnp.sin(t), 2 * jnp.sin(t / 2) ** 2, jnp.sin(2 * t) / 4
            f, g = versine, sine - t
            ff, gg, fg = t / 2 - double, 1.5 * t - 2 * sine + double, -(versine**2) / 2
        return tuple(part[:, None] / t.sum() for part in (t, f, g, ff, gg, fg))

    def _mean(self) -> Array:
        (_, p, v, w), (t, f, g, *_) = self._arcs(), self._integrals()
        return p[0] + jnp.sum((p - p[0]) * t + v * f + w * g, axis=0)

    def mean(self) -> Any:
        """The exact time average of the position."""
        return self._arcs()[0].unflatten(self._mean())

    def covariance(self) -> Array:
        """The exact time average of (x − mean)(x − mean)ᵀ, for the flattened position."""
        (_, p, v, w), (t, f, g, ff, gg, fg) = self._arcs(), self._integrals()
        p = p - self._mean()
        mixed = p.T @ (v * f + w * g) + v.T @ (w * fg)
        return p.T @ (p * t) + v.T @ (v * ff) + w.T @ (w * gg) + mixed + mixed.T

    def variance(self) -> Any:
        """The diagonal of `covariance`, in the structure of the position."""
        (layout, p, v, w), (t, f, g, ff, gg, fg) = self._arcs(), self._integrals()
        p = p - self._mean()
        terms = p * p * t + v * v * ff + w * w * gg + 2 * (p * (v * f + w * g) + v * w * fg)
        return layout.unflatten(terms.sum(axis=0))


def skeleton(
    rng_key: PRNGKey,
    target: Any,
    initial_position: Any,
    *,
    sampler: Sampler,
    num_events: int,
    cell_time: Any = None,
) -> Skeleton:
    """Run one chain for `num_events` events, with no warm-up, and keep them all.

    Example:
        ```python
        key, sampler = jax.random.key(0), pdmp.zig_zag()
        path = pdmp.skeleton(key, lambda x: -x @ x, jnp.ones(2), sampler=sampler, num_events=500)
        print(path.mean(), path.interpolate(jnp.linspace(0, 10, 5)))
        ```

    Raises:
        SamplingError: If the chain fails, outside `jit`. Its `result` holds the path until then.
    """
    require_key(rng_key)
    require_count("num_events", num_events)
    require_number("cell_time", cell_time)
    piecewise, position = resolved(target, initial_position)
    require_fit(sampler, piecewise.dimension, piecewise.dtype)
    sampler, matched = with_reference(piecewise, sampler)
    inputs = without_gradient((piecewise, position, sampler, cell_time))
    path, last = _skeleton(rng_key, *inputs, matched, num_events)
    if not is_traced(path) and path.status:
        status, points = np.asarray(last.status)[None], np.asarray(last.point)[None]
        raise SamplingError(failure_message(piecewise, status, points), path)
    return path


@jax.jit(static_argnums=(5, 6))
def _skeleton(
    rng_key: PRNGKey,
    target: Piecewise,
    position: Any,
    sampler: Sampler,
    cell_time: Any,
    matched: bool,
    num_events: int,
) -> tuple[Skeleton, State]:
    plan, key = make_plan(target, sampler, matched, cell_time, tabled=True), fast_key(rng_key)
    state = fresh_state(target, target.point(position))
    state = launched(step_key(key, 0), target, sampler.law, state)

    def event(carry: tuple[State, Array], number: Array) -> tuple[tuple[State, Array], Any]:
        state, kind = carry
        following, info, duration = advance(
            step_key(key, number), plan, state, jnp.inf, single_event=True
        )
        happened = [
            following.status != 0,
            info.num_crossings > 0,
            info.num_hits > 0,
            info.num_bounces > 0,
        ]
        kinds = [Event.FAILED, Event.CROSSING, Event.REFLECTION, Event.BOUNCE]
        next_kind = jnp.select(happened, kinds, Event.REFRESHMENT).astype(jnp.int32)
        row = (*_flight(plan, state, duration), duration)
        row = jax.tree.map(lambda part: jnp.where(state.status == 0, part, jnp.nan), row)
        # One event more than asked for shows the last row's flight, and may not fail the path.
        following = jax.tree.map(
            lambda a, b: jnp.where(number > num_events, a, b), state, following
        )
        return (following, next_kind), (*row, kind)

    numbers = jnp.arange(1, num_events + 2)
    (last, _), rows = lax.scan(event, (state, jnp.int32(Event.START)), numbers)
    start, velocity, center, duration, kind = rows
    time = jnp.concatenate([jnp.zeros(1, duration.dtype), jnp.cumsum(duration[:-1])])
    start, velocity = map(target.layout.unflatten, (start, velocity))
    return Skeleton(time, start, velocity, kind, last.status, duration, center), last


def _flight(plan: Plan, state: State, duration: Array) -> tuple[Array, Array, Array | None]:
    """A flight's start, velocity and centre for the user. Between events, a chart is affine."""
    chart, point, center = plan.target.chart, state.point, plan.frame.center
    velocity = times(plan.frame.basis, state.velocity)
    pull = point if center is None else point - center
    middle = plan.sampler.dynamics.flow.move(point, velocity, pull, duration / 2)[0]
    image, linear = jax.linearize(chart.outward, middle)
    moving = linear(jnp.ones_like(point)) != 0
    start = jnp.where(moving, chart.outward(point), image + linear(point - middle))
    return start, linear(velocity), None if center is None else start - linear(pull)
