"""The pure pair `init` and `step`, for use inside other JAX programs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import PRNGKey
from jax import Array

from pdmp_jax.arguments import require_count, require_key, require_number
from pdmp_jax.samplers.base import Sampler, require_fit
from pdmp_jax.targets.layout import Layout
from pdmp_jax.targets.piecewise import Chart, Piecewise
from pdmp_jax.targets.target import as_piecewise
from pdmp_jax.transitions.engine import MAX_EVENTS, advance
from pdmp_jax.transitions.plan import make_plan, with_reference
from pdmp_jax.transitions.state import Info, State, fresh_state, launched, verified
from pdmp_jax.velocity import VelocityLaw
from pdmp_jax.xla.loops import fast_key, step_key, when, without_gradient


class SamplingAlgorithm(NamedTuple):
    """`init(position, rng_key=None) -> state` and `step(rng_key, state) -> (state, info)`."""

    init: Callable[..., State]
    step: Callable[[Array, State], tuple[State, Info]]


def build(
    target: Any,
    sampler: Sampler,
    *,
    step_time: Any,
    cell_time: Any = None,
    max_events: int = MAX_EVENTS,
) -> SamplingAlgorithm:
    """A Markov kernel that runs the process for `step_time`, shaped like BlackJAX's.

    Nothing is tuned: a setting left out of `sampler` takes a default that suits a target of unit
    scale. A step never raises for a chain that fails. It sets `state.status` and makes
    `state.position` NaN.

    Args:
        target: A plain log density, or any other target.
        sampler: Such as `bouncy_particle()`.
        step_time: The process time from one state to the next.
        cell_time: The longest time that one bound, or one search for a surface, may cover.
        max_events: The most turns of the event loop in one step, rejected proposals included.

    Example:
        ```python
        algorithm = pdmp.build(lambda x: -jnp.abs(x).sum(), pdmp.zig_zag(), step_time=1.0)
        state, info = algorithm.step(jax.random.key(0), algorithm.init(jnp.ones(3)))
        ```
    """
    if step_time is None:
        raise ValueError("step_time must be a positive number: `build` tunes nothing.")
    require_number("step_time", step_time)
    require_number("cell_time", cell_time)
    require_count("max_events", max_events)

    def traced(position: Any) -> Piecewise:
        piecewise = as_piecewise(target, Layout.of(position)).readable()
        require_fit(sampler, piecewise.dimension, piecewise.dtype)
        return piecewise

    def init(position: Any, rng_key: PRNGKey | None = None) -> State:
        return _init(*without_gradient((traced(position), position)), rng_key, sampler.law)

    def step(rng_key: PRNGKey, state: State) -> tuple[State, Info]:
        require_key(rng_key)
        piecewise = traced(state.position)
        if [side.shape for side in state.region] != [site.shape for site in piecewise.sites]:
            raise ValueError("The state was made for a target with other surfaces. Call `init`.")
        settled, matched = with_reference(piecewise, sampler)
        inputs = without_gradient((piecewise, settled, state, step_time, cell_time))
        return _step(rng_key, *inputs, max_events, matched)

    return SamplingAlgorithm(init, step)


@jax.jit(static_argnums=3)
def _init(target: Piecewise, position: Any, rng_key: PRNGKey | None, law: VelocityLaw) -> State:
    state = fresh_state(target, target.point(position))
    return state if rng_key is None else launched(fast_key(rng_key), target, law, state)


@jax.jit(static_argnums=7)
def _step(
    rng_key: PRNGKey,
    target: Piecewise,
    sampler: Sampler,
    state: State,
    step_time: Any,
    cell_time: Any,
    max_events: Any,
    matched: bool,
) -> tuple[State, Info]:
    key = fast_key(rng_key)
    plan = make_plan(target, sampler, matched, cell_time)
    if type(target.chart) is Chart:  # honour a position that the caller has replaced
        point = jnp.where(state.status == 0, target.point(state.position), state.point)
        state = state._replace(point=point)
    state = verified(plan, state)
    state = when(state.fresh, lambda: launched(step_key(key, 1), target, sampler.law, state), state)
    return advance(key, plan, state, step_time, max_events=max_events)[:2]
