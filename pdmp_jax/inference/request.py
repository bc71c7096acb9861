"""From the arguments that `sample` and `warm_up` share to a finished run."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from chex import PRNGKey

from pdmp_jax.adaptation import adjusted as adjusted_warmup
from pdmp_jax.adaptation import sweeps
from pdmp_jax.adaptation import tempered as tempered_warmup
from pdmp_jax.adaptation import unadjusted as unadjusted_warmup
from pdmp_jax.adaptation.ready import Keys, Outcome, Request, chain_keys
from pdmp_jax.arguments import require_count, require_key, require_number
from pdmp_jax.inference.failures import raised
from pdmp_jax.inference.limits import require_counts, require_room
from pdmp_jax.inference.saved import restored, with_chains
from pdmp_jax.kernels.ladder import count_temperatures
from pdmp_jax.kernels.steps import Driver
from pdmp_jax.results.models import Model
from pdmp_jax.results.result import Result
from pdmp_jax.running.runner import COMPILED_ERRORS
from pdmp_jax.samplers.adjusted import Adjusted, adjusted
from pdmp_jax.samplers.base import require_fit
from pdmp_jax.status import SamplingError
from pdmp_jax.targets.density import Density
from pdmp_jax.targets.piecewise import Piecewise
from pdmp_jax.targets.target import (
    as_piecewise,
    inward,
    layout_of,
    require_finite,
    start_of,
    trace_plain,
)
from pdmp_jax.tracing.sites import UnsupportedOperationError
from pdmp_jax.xla.eager import namespace
from pdmp_jax.xla.loops import without_gradient

_HISTORY = ("position", "stream")  # a state of an earlier release has only the first


class Default(int):
    """A count that the caller has left at its default, so that a resumed state may decide it."""


def requested(
    rng_key: PRNGKey,
    target: Any,
    position: Any,
    tuning: tuple[Any, Any, Any],
    *,
    num_chains: int,
    num_draws: int,
    num_warmup: int | None,
    per_chain_start: bool,
    resume: Any,
    check: bool,
    max_events: int,
    tempering: bool | int = False,
    prior: Any = None,
) -> tuple[Request, Keys]:
    """Check the arguments and trace the target. `tuning` is the sampler and the two times."""
    state = resume.state if isinstance(resume, Result) else resume
    fresh = resume is None or bool(tempering) and not _goes_on(state, tempering)
    num_warmup = 1000 * fresh if num_warmup is None else num_warmup
    if tempering and fresh and num_warmup == 0:
        raise ValueError("Tempering has to tune its temperatures, so `num_warmup` cannot be 0.")
    require_key(rng_key)
    require_counts(num_chains=num_chains, num_draws=num_draws, num_warmup=num_warmup)
    if not isinstance(tempering, bool | np.bool_):
        require_counts(tempering=tempering)
    require_count("max_events", max_events)
    require_number("step_time", tuning[1])
    require_number("cell_time", tuning[2])
    if isinstance(resume, Result):
        pairs = zip(tuning, resume.tuning.values(), strict=True)
        tuning, resume = tuple(old if new is None else new for new, old in pairs), resume.state

    if isinstance(num_chains, Default) and isinstance(state, Mapping) and "position" in state:
        num_chains = len(state["position"])
    position = start_of(target, position)
    layout = layout_of(target, position, int(per_chain_start))
    count = _count_temperatures(layout.size, tempering, state)
    sizes = {"num_chains": num_chains, "num_draws": num_draws, "num_warmup": num_warmup}
    require_room(layout.size, layout.dtype.itemsize, tempering=count, **sizes)

    piecewise = without_gradient(as_piecewise(target, layout))
    position, (sampler, step_time, cell_time), resume = without_gradient((position, tuning, resume))
    sampler = adjusted() if sampler is None else sampler
    if resume is None:
        flat, history = _starts(piecewise, position, num_chains, per_chain_start), []
    else:
        resume = with_chains(restored(piecewise, resume), num_chains)
        flat, history = resume["position"], [resume[n] for n in _HISTORY if n in resume]
    require_fit(sampler, piecewise.dimension, piecewise.dtype)
    points = inward(piecewise, flat)
    count = _count_temperatures(piecewise.dimension, tempering, resume)
    if count and (not isinstance(sampler, Adjusted) or sampler.named):
        raise ValueError("Tempering runs its own adjusted process, so leave `sampler` out.")
    request = Request(
        target=piecewise,
        points=points,
        sampler=sampler,
        step_time=step_time,
        cell_time=cell_time,
        saved=resume,
        num_warmup=num_warmup,
        num_draws=num_draws,
        max_events=max_events,
        check=check,
        per_chain_start=per_chain_start,
        num_temperatures=count,
        prior=_hot_end(piecewise, prior, count),
        guesses=partial(target.guesses, layout) if isinstance(target, Model) else None,
    )
    return request, chain_keys(rng_key, len(points), history)


def _goes_on(state: Any, tempering: bool | int) -> bool:
    """Whether a saved state has the ladder that is asked for."""
    if not isinstance(state, Mapping) or "ladder_betas" not in state:
        return False
    return tempering is True or tempering == len(state["ladder_betas"])


def _count_temperatures(size: int, tempering: Any, state: Any) -> int:
    if not isinstance(tempering, bool | np.bool_):
        return int(tempering)
    if _goes_on(state, True):
        return len(state["ladder_betas"])
    return count_temperatures(size) if tempering else 0


def _hot_end(target: Piecewise, prior: Any, count: int) -> Density | None:
    if prior is None:
        return None
    if not count:
        raise ValueError("`prior` is the hot end of tempering, so it needs `tempering=True`.")
    if not callable(prior):
        raise TypeError(f"prior must be a log density of the position, not {prior!r}.")
    traced = trace_plain(prior, target.layout, target.chart, target.dimension)
    return without_gradient(traced.density)


def _starts(target: Piecewise, position: Any, num_chains: int, per_chain: bool) -> Any:
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(position)]
    if per_chain and any(shape[:1] != (num_chains,) for shape in shapes):
        raise ValueError(
            f"With per_chain_start, each leaf of initial_position needs a leading axis of "
            f"num_chains={num_chains}; the shapes are {shapes}."
        )
    flat = target.layout.flatten(position)
    require_finite(target.layout, flat)
    return namespace(flat).broadcast_to(flat, (num_chains, target.layout.size))


def carried_out(driver: Driver, keys: Keys, request: Request) -> Outcome:
    """Warm up, resume or just start, as the request asks; and draw."""
    warmup = adjusted_warmup if isinstance(request.sampler, Adjusted) else unadjusted_warmup
    try:
        blocks, hinges, hierarchy = sweeps.structure_in(request)
        request = request._replace(hinges=hinges, hierarchy=hierarchy)
        if blocks is not None:
            return sweeps.run(driver, keys, request, blocks)
        if isinstance(sampler := request.sampler, Adjusted):
            request = request._replace(
                sampler=replace(sampler, reaches=None, slopes=None, root=None)
            )
        return (tempered_warmup if request.num_temperatures else warmup).run(driver, keys, request)
    except COMPILED_ERRORS as error:
        if "callback" not in str(error).lower() or isinstance(error, UnsupportedOperationError):
            raise
        raise SamplingError(raised(error, 0)) from error
