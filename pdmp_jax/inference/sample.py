"""One call from a log density to draws."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax import Array

from pdmp_jax.arguments import require_count, require_key, require_number
from pdmp_jax.results.diagnostics import failure_message
from pdmp_jax.results.result import Result
from pdmp_jax.results.saved import restored, saved
from pdmp_jax.running.runner import Runner
from pdmp_jax.samplers.base import Sampler
from pdmp_jax.status import SamplingError, SamplingWarning
from pdmp_jax.targets.piecewise import Chart, Piecewise
from pdmp_jax.targets.target import resolved
from pdmp_jax.transitions.engine import MAX_EVENTS
from pdmp_jax.transitions.steps import Schedule, Trace
from pdmp_jax.warmup import stages as warmup
from pdmp_jax.warmup.tuning import planned
from pdmp_jax.xla.loops import is_traced, outside_transformations, without_gradient


def sample(
    rng_key: PRNGKey,
    target: Any,
    initial_position: Any,
    *,
    sampler: Sampler | None = None,
    num_chains: int = 4,
    num_draws: int = 1000,
    num_warmup: int | None = None,
    step_time: Any = None,
    cell_time: Any = None,
    per_chain_start: bool = False,
    resume: Any = None,
    progress_bar: bool | None = None,
    check: bool = True,
    diagnose: bool = True,
    chain_method: str | None = None,
    devices: Sequence[Any] | None = None,
    max_events: int = MAX_EVENTS,
) -> Result:
    """Warm up, then draw at evenly spaced times of the process. Works under `jit` and `vmap`.

    Args:
        rng_key: A JAX random key.
        target: A plain log density, or any other target.
        initial_position: A pytree of floats, from which all chains start. It need not be in the
            support. `None` for a `polytope`.
        sampler: Such as `zig_zag()`. What it leaves out is tuned. By default it is picked from the
            target's structure.
        num_chains: The number of chains.
        num_draws: The number of draws kept from each.
        num_warmup: The number of steps spent on tuning: 1000 by default, and 0 with `resume`. With
            0, the chains start exactly at `initial_position`.
        step_time: The process time between draws. Tuned by default.
        cell_time: The longest time that one bound, or one search for a surface, may cover. Tuned
            by default.
        per_chain_start: Whether each leaf of `initial_position` has a leading axis of chains.
        resume: An earlier result, or its `state`. Its chains go on with its tuning, and
            `initial_position` gives only the structure of a position. Use a new `rng_key`.
        progress_bar: Whether to show one. By default, in a terminal or a notebook.
        check: Whether warm-up runs `check` on a target that is not proved smooth, outside `jit`.
        diagnose: Whether to warn of poor draws, outside `jit`.
        chain_method: `"sequential"` (the default on a CPU) or `"vectorized"`, on each device.
        devices: The devices to spread the chains over: by default all, outside `jit`.
        max_events: The most turns of the event loop in one step, rejected proposals included.

    Returns:
        The draws, with their statistics and the tuning. After Ctrl-C, the draws so far.

    Raises:
        SamplingError: If a chain fails, outside `jit`. Its `result` holds the partial result.
            Inside `jit`, that chain's `status` is non-zero and its later draws are NaN.

    Example:
        ```python
        result = pdmp.sample(jax.random.key(0), lambda x: -x**2 / 2 + 2.0 * (x > 0), 0.0)
        print(result.summary())
        ```
    """
    num_warmup = (1000 if resume is None else 0) if num_warmup is None else num_warmup
    require_key(rng_key)
    require_count("num_chains", num_chains)
    require_count("num_draws", num_draws)
    require_count("num_warmup", num_warmup, least=0)
    require_count("max_events", max_events)
    require_number("step_time", step_time)
    require_number("cell_time", cell_time)
    if isinstance(resume, Result):
        sampler = resume.sampler if sampler is None else sampler
        step_time = resume.step_time if step_time is None else step_time
        cell_time = resume.cell_time if cell_time is None else cell_time
        resume = resume.state

    piecewise, position = resolved(target, initial_position, int(per_chain_start))
    inputs = without_gradient((piecewise, position, sampler, step_time, cell_time, resume))
    piecewise, position, sampler, step_time, cell_time, resume = inputs
    eager = outside_transformations() and not is_traced(rng_key, inputs)
    problem = warmup.posed(piecewise, sampler, step_time, cell_time)
    if resume is None:
        _require_chain_axis(position, num_chains if per_chain_start else None)
        points = _starts(piecewise, position, num_chains)
    else:
        flat, caution, tuning = restored(piecewise, resume)
        points = _inward(piecewise, flat)
    keys = warmup.chain_keys(rng_key, len(points))
    runner = Runner(points.shape, eager=eager, chain_method=chain_method, devices=devices)

    runner.show_progress(progress_bar, num_warmup + num_draws)
    try:
        if resume is not None:
            points = warmup.inside(runner, keys, piecewise, points)
            states = warmup.launch(keys.launch, piecewise, points, problem.sampler.law)
            if problem.sampler.basis is not None:
                tuning = tuning._replace(basis=jnp.asarray(problem.sampler.basis, points.dtype))
            chains = warmup.Chains(problem, tuning, states._replace(caution=caution))
            chains = warmup.tuned(runner, keys, chains, num_warmup) if num_warmup else chains
        elif num_warmup:
            chains = warmup.warm_up(
                runner, keys, problem, points, num_warmup, may_switch=sampler is None, check=check
            )
        else:
            chains = warmup.unwarmed(runner, keys, problem, points, check=check)
        plan, settled, step_time, _ = planned(chains.problem, chains.tuning)
        schedule = Schedule(np.int32(0), num_draws, step_time, np.int32(max_events), np.False_)
        states, trace = runner.run(plan, schedule, keys.steps, chains.states)
    finally:
        runner.close()

    if chains.problem.matched:  # left out, so that passing it back finds the Gaussian again
        settled = replace(settled, basis=None, center=None)
    state = _saved(piecewise, chains.tuning, states)
    result = _result(piecewise, trace, states.status, state, settled, step_time, plan.cell_time)
    if eager:
        _report(result, piecewise, states, runner.interrupted, diagnose)
    return result


def _require_chain_axis(position: Any, num_chains: int | None) -> None:
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(position)]
    if num_chains is not None and any(shape[:1] != (num_chains,) for shape in shapes):
        raise ValueError(
            f"With per_chain_start, each leaf of initial_position needs a leading axis of "
            f"num_chains={num_chains}; the shapes are {shapes}."
        )


@jax.jit(static_argnums=2)
def _starts(target: Piecewise, position: Any, num_chains: int) -> Array:
    return jnp.broadcast_to(target.point(position), (num_chains, target.dimension))


@jax.jit
def _inward(target: Piecewise, flat: Array) -> Array:
    return target.chart.inward(flat)


@jax.jit
def _outward(chart: Chart, points: Array) -> Array:
    return jnp.where(jnp.isnan(points[..., :1]), jnp.nan, chart.outward(points))


_saved = jax.jit(saved)


def _result(target: Piecewise, trace: Trace, *rest: Any) -> Result:
    flat = trace.points if type(target.chart) is Chart else _outward(target.chart, trace.points)
    draws = target.layout.unflatten(flat)
    result = Result(draws, trace.logdensity, trace.info, *rest)
    return result if is_traced(result) else jax.device_put(result)


def _report(
    result: Result, target: Piecewise, states: Any, interrupted: bool, diagnose: bool
) -> None:
    if np.any(states.status):
        raise SamplingError(failure_message(target, states.status, states.point), result)
    messages = result.warnings() if diagnose else []
    if interrupted:
        messages.insert(0, f"Interrupted: each chain has {result.logdensity.shape[1]} draws.")
    for message in messages:
        warnings.warn(message, SamplingWarning, stacklevel=3)
