"""The whole path of one chain, event by event."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax import Array, lax

from pdmp_jax.arguments import require_key, require_number
from pdmp_jax.inference.failures import failure_message
from pdmp_jax.inference.limits import require_counts, require_memory
from pdmp_jax.kernels.engine import advance
from pdmp_jax.kernels.plan import Plan, make_plan, with_reference
from pdmp_jax.kernels.state import State, fresh_state, launched
from pdmp_jax.results.skeleton import Event, Skeleton
from pdmp_jax.samplers.adjusted import Adjusted
from pdmp_jax.samplers.base import Sampler, require_fit
from pdmp_jax.samplers.bouncy_particle import bouncy_particle
from pdmp_jax.status import SamplingError
from pdmp_jax.targets.frame import times
from pdmp_jax.targets.piecewise import Piecewise
from pdmp_jax.targets.target import require_finite, resolved
from pdmp_jax.xla.loops import fast_key, is_traced, step_key, without_gradient
from pdmp_jax.xla.settings import usual_settings


@usual_settings()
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

    The path is always that of an unadjusted process. An `adjusted` sampler gives the one that it
    adjusts, or by default the Bouncy Particle, in its basis.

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
    require_counts(num_events=num_events)
    require_number("cell_time", cell_time)
    piecewise, position = resolved(target, initial_position)
    size, given = piecewise.layout.size, f"num_events={num_events:,}"
    require_memory(num_events * (2 * size + 3) * piecewise.dtype.itemsize, given, size)
    require_finite(piecewise.layout, piecewise.layout.flatten(position))
    require_fit(sampler, piecewise.readable().dimension, piecewise.dtype)
    if isinstance(sampler, Adjusted):
        sampler = _unadjusted(sampler)
    sampler, matched = with_reference(piecewise, sampler)
    inputs = without_gradient((piecewise, position, sampler, cell_time))
    path, last = _skeleton(rng_key, *inputs, matched, num_events)
    if not is_traced(path) and path.status:
        status, points = np.asarray(last.status)[None], np.asarray(last.point)[None]
        raise SamplingError(failure_message(piecewise, status, points), path)
    return path


def _unadjusted(sampler: Adjusted) -> Sampler:
    """The process, on the target itself. Time averages along a path with rejections are biased."""
    if not sampler.named:
        return replace(bouncy_particle(), basis=sampler.basis)
    rate = sampler.refresh_rate
    return replace(sampler.process, refresh_rate=rate if is_traced(rate) or rate else None)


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
