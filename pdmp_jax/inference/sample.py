"""One call from a log density to draws."""

import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from chex import PRNGKey

from pdmp_jax.adaptation.ready import Keys, Outcome, Request
from pdmp_jax.exploration.barriers import barrier
from pdmp_jax.exploration.necks import neck
from pdmp_jax.exploration.scan import scanned
from pdmp_jax.inference.checkpoint import Checkpoint, require_plain_call
from pdmp_jax.inference.failures import failure_message, raised, source_of_nan
from pdmp_jax.inference.identity import identity_of
from pdmp_jax.inference.request import Default, carried_out, requested
from pdmp_jax.inference.saved import carried_places, saved
from pdmp_jax.kernels.engine import MAX_EVENTS
from pdmp_jax.results.models import Model
from pdmp_jax.results.result import Result
from pdmp_jax.results.tempering import log_normalizer, travel
from pdmp_jax.running.interrupts import deferred_interrupt
from pdmp_jax.running.runner import Runner
from pdmp_jax.samplers.base import Sampler
from pdmp_jax.status import SamplingError, SamplingWarning
from pdmp_jax.targets.piecewise import Piecewise
from pdmp_jax.targets.target import outward
from pdmp_jax.xla.eager import concrete
from pdmp_jax.xla.loops import is_traced
from pdmp_jax.xla.settings import usual_settings

_FOUR = Default(4)


def sample(
    rng_key: PRNGKey,
    target: Any,
    initial_position: Any,
    *,
    sampler: Sampler | None = None,
    num_chains: int = _FOUR,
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
    tempering: bool | int = False,
    prior: Callable[[Any], Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Result:
    """Warm up, then draw at even intervals of the process. Works under `jit` and `vmap`.

    Args:
        rng_key: A JAX random key.
        target: A plain log density, or any other target.
        initial_position: A pytree of floats, from which all chains start. It need not be in the
            support. `None` for a `polytope`.
        sampler: Such as `zig_zag()`. What it leaves out is tuned. By default, `adjusted()`.
        num_chains: The number of chains. With `resume`, by default as many as it has; any further
            ones start as copies of those.
        num_draws: The number of draws kept from each.
        num_warmup: The number of steps spent on tuning: 1000 by default, and 0 with `resume`. With
            0, the chains start exactly at `initial_position`.
        step_time: The process time between draws. Tuned by default.
        cell_time: For an unadjusted sampler, the longest time that one bound, or one search for a
            surface, may cover. Tuned by default.
        per_chain_start: Whether each leaf of `initial_position` has a leading axis of chains.
        resume: An earlier result, or its `state`. Its chains go on with its tuning, and
            `initial_position` gives only the structure of a position. Any `rng_key` gives new
            draws, even the one that it was made with.
        progress_bar: Whether to show one. By default, in a terminal or a notebook.
        check: Whether an unadjusted sampler first runs `check`, and compares its density with
            the user's, and tests a kernel or a bounce of the user's. All of it is outside `jit`.
        diagnose: Whether to warn of poor draws, outside `jit`. Without it, a resumed run does not
            search for mass that its draws miss.
        chain_method: `"sequential"` (the default on a CPU) or `"vectorized"`, on each device.
        devices: The devices to spread the chains over: by default all, outside `jit`.
        max_events: The most iterations of the event loop in one step, rejected proposals included.
            For the adjusted process, the most events in one flight, beyond which it is rejected.
        tempering: `True`, or a number of temperatures, runs parallel tempering. It crosses separate
            modes and gives `result.log_normalizer`. A tempered run stays so when it is resumed.
        prior: A log density of the position, to be tempering's hot end. `target` is still the whole
            density, and the prior need not be normalised.
        checkpoint: The path of an `.npz` file, to which the run saves itself when warm-up ends and
            every 50 seconds. The same call goes on from it, and gives the draws of an unbroken
            run. The file of any other call is refused. Not under `jit`.

    Returns:
        The draws, with their statistics and the tuning. After Ctrl-C, the draws so far, which
        in warm-up are none. A second Ctrl-C raises at once.

    Raises:
        SamplingError: If a chain fails, a callback raises or the checkpoint cannot be written,
            outside `jit`. Its `result` holds the draws so far. Inside `jit`, a failed chain's
            `status` is non-zero and its later draws are NaN.

    Example:
        ```python
        result = pdmp.sample(jax.random.key(0), lambda x: -x**2 / 2 + 2.0 * (x > 0), 0.0)
        print(result.summary())
        ```
    """
    stops_at_nan = jax.config.jax_debug_nans  # type: ignore[attr-defined]
    with usual_settings(), deferred_interrupt() as interrupt:
        ask = partial(
            requested,
            rng_key,
            target,
            initial_position,
            (sampler, step_time, cell_time),
            num_chains=num_chains,
            num_draws=num_draws,
            num_warmup=num_warmup,
            per_chain_start=per_chain_start,
            resume=resume,
            check=check,
            max_events=max_events,
            tempering=tempering,
            prior=prior,
        )
        request, keys = ask()
        runner = Runner.of(request, keys, chain_method, devices, interrupt)
        report, is_model = partial(_result, target), isinstance(target, Model)
        # A run is often resumed for a few draws, which cost less than a search for missed mass.
        judged = runner.eager and (diagnose or is_model)
        searches = request.num_warmup > 0 or request.saved is not None and judged
        with runner.progress(progress_bar, request.num_warmup + num_draws):
            if checkpoint is None:
                outcome = carried_out(runner, keys, request)
                result, states = report(request, keys, outcome, searches), outcome.chains
            else:
                require_plain_call(runner)
                start = None if is_model else initial_position
                identity = identity_of(rng_key, request, start, tempering, runner.vectorized)
                file = Checkpoint(checkpoint, identity, target, runner, ask, report)
                result, states = file.run(request, keys, searches)
        if not runner.eager:
            return result
        place, count = request.target.describe_point, result.logdensity.shape[1]
        if is_model:
            place = partial(target.describe, request.target.layout)
        if stops_at_nan and states is not None:
            _stop_at_nan(request.target, states, place)
        if runner.error is not None:
            raise SamplingError(raised(runner.error, count), result) from runner.error
        if np.any(np.asarray(result.status)):
            message = failure_message(request.target, states.status, states.point, place)
            raise SamplingError(message, result)
        messages = result.warnings() if diagnose else []
    if runner.interrupted:
        messages.insert(0, _interrupted(count, request.num_warmup))
    for message in messages:
        warnings.warn(message, SamplingWarning, stacklevel=2)
    return result


def _result(given: Any, request: Request, keys: Keys, outcome: Outcome, searches: bool) -> Result:
    """The result in the terms of the target that the user has `given`."""
    target, states, trace = request.target, outcome.chains, outcome.trace
    draws = target.layout.unflatten(outward(target, trace.points))
    state = saved(target, outcome, concrete(keys.steps)[0])
    state["unvisited"] = scanned(target, trace.points, wanted=searches)
    state["neck"] = neck(target, trace.points, wanted=searches, scaled="likelihoods" in state)
    # Tempering and local moves have a way of their own past a jump, as carried change points do.
    flown = "undefined_at" in state and not {"replicas", "reaches"} & {*state}
    carried = carried_places(outcome.kernel)
    state["barrier"] = barrier(target, trace.points, carried, wanted=searches and flown)
    settings = outcome.sampler, outcome.step_time, outcome.cell_time
    result = Result(draws, trace.logdensity, trace.info, states.status, state, *settings)
    if (readings := trace.readings) is not None:
        with np.errstate(all="ignore"):
            estimate, error = log_normalizer(readings, state["ladder_betas"], state["ladder_cold"])
        result = replace(
            result,
            state=state | travel(readings),
            log_normalizer=estimate + target.chart.log_volume(),
            log_normalizer_error=error,
        )
    result = result if is_traced(result) else jax.device_put(result)
    return given.presented(result) if isinstance(given, Model) else result


def _interrupted(count: int, num_warmup: int) -> str:
    if count or not num_warmup:
        return f"Interrupted: each chain has {count} draws."
    return "Interrupted in warm-up, so there are no draws, and the tuning is unfinished."


def _stop_at_nan(target: Piecewise, states: Any, place: Callable[[Any], str]) -> None:
    """Do as `jax_debug_nans` asks, if a chain has met a NaN of the user's own."""
    proposals = np.asarray(getattr(states, "undefined_at", states.point))
    for point in (*np.asarray(states.point)[np.asarray(states.status) != 0], *proposals):
        if np.isfinite(point).all() and np.isnan(target.density(point)):
            cause = source_of_nan(target, point)
            raise FloatingPointError(f"The log density is NaN at {place(point)}.{cause}")
