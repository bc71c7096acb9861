"""From the user's start to the draws, for a target whose latents have local moves."""

from typing import Any

import numpy as np

from pdmp_jax.adaptation.adjusted import TUNED, outcome_of
from pdmp_jax.adaptation.gibbs import GibbsWarmup
from pdmp_jax.adaptation.gibbs_adapters import gibbs_adapters
from pdmp_jax.adaptation.loop import Run, adapt_and_draw, count_windows, draw
from pdmp_jax.adaptation.ready import Keys, Outcome, Request
from pdmp_jax.adaptation.step_size import StepSize
from pdmp_jax.exploration.arrival import dispersed
from pdmp_jax.exploration.support import started
from pdmp_jax.kernels.gibbs_planning import make_gibbs, structure_for, untuned_gibbs
from pdmp_jax.kernels.planning import can_kick
from pdmp_jax.kernels.steps import Driver
from pdmp_jax.kernels.sweep import Chain
from pdmp_jax.samplers.adjusted import Adjusted
from pdmp_jax.targets.blocks import Blocks, blocks_with
from pdmp_jax.targets.stand_in import bounds_of
from pdmp_jax.targets.structure import Structure
from pdmp_jax.xla.eager import Values, concrete, namespace
from pdmp_jax.xla.loops import is_traced


def structure_in(request: Request) -> Structure:
    """That which a run's moves go by. A state that was tuned without local moves goes on so."""
    sampler, saved = request.sampler, request.saved
    if not isinstance(sampler, Adjusted):
        return Structure()
    keeps_flights = saved is not None and "reaches" not in saved and not request.num_warmup
    local = not keeps_flights and not request.num_temperatures
    return structure_for(request.target, sampler, local)


def run(driver: Driver, keys: Keys, request: Request, blocks: Blocks) -> Outcome:
    """Warm up, resume or just start, as the request asks; and draw."""
    if request.num_warmup:
        return _warmed(driver, keys, request, blocks)
    target, saved, step_time = request.target, request.saved or {}, request.step_time
    given: Any = concrete(request.sampler)
    sampler = untuned_gibbs(
        target, blocks, given.filled(**{n: saved[n] for n in TUNED if n in saved})
    )
    if step_time is None:
        step_time = saved["stride"] * saved["unit"] if saved else 2 * sampler.flight_time
    dropped = not is_traced(saved) and bool(saved.get("dropped", False))
    blocks = blocks_with(target, blocks.latents, trusted=False) if dropped else blocks
    points, status = started(
        driver.eager, keys.inside, keys.launch, target, request.points, bool(saved)
    )
    bounds, kicked = bounds_of(target), can_kick(target, given)
    kernel = make_gibbs(
        target, request.structure(blocks), bounds, sampler, step_time, kicked=kicked
    )
    first = Run(kernel, Chain.at(points, status), StepSize.of(target.dtype))
    last, trace = draw(driver, keys.steps, first, request.num_draws)
    tied = (saved.get("tied", 0) > 0) & _stand_still(blocks, trace.points)
    findings = {"dropped": np.bool_(dropped), "tied": namespace(tied).asarray(tied)}
    return outcome_of(driver, request, last, trace, sampler, step_time, findings)


def _warmed(
    driver: Driver, keys: Keys, request: Request, blocks: Blocks, dropped: bool = False
) -> Outcome:
    target, (count, length) = request.target, count_windows(request.num_warmup)
    sampler: Any = concrete(request.sampler)
    starts = points = concrete(target.chart.rounded(concrete(request.points)))
    status = np.zeros(len(starts), np.int32)
    if count == 1:  # which leaves no window for the latents to arrive in
        points, status = started(driver.eager, keys.inside, keys.launch, target, starts, True)
    elif request.saved is None:
        points = dispersed(blocks, starts, request.guesses and request.guesses(keys.spread))
    driver.add_steps(count * length - request.num_warmup)
    parts = blocks, request.hinges, request.hierarchy, bounds_of(target)
    warmup = GibbsWarmup(target, *parts, sampler, request.step_time, starts, count, length)
    warmup.adapters, state = gibbs_adapters(warmup, keys.inside), warmup.first_state(points, status)
    state, last, trace = adapt_and_draw(driver, keys.steps, warmup, state, request.num_draws)
    if driver.eager and state.num_mismatches and not dropped and not driver.interrupted:
        driver.add_steps(request.num_warmup + request.num_draws)
        return _warmed(driver, keys, request, blocks_with(target, blocks.latents, False), True)
    sampler, step_time, _ = last.settings
    findings = {"num_moved": state.num_moved, "dropped": np.bool_(dropped)}
    findings["tied"] = (state.num_moved > 0) & _stand_still(blocks, trace.points)
    return outcome_of(driver, request, last, trace, sampler, step_time, findings)


def _stand_still(blocks: Blocks, points: Values) -> Values:
    """Whether some family of integers that may be tied to others has never changed."""
    several = len(blocks.every) > 1
    tied = (f.columns[0] for f in blocks.every if f.whole and (several or f.num_colours != 1))
    still = [namespace(points).all(points[..., own] == points[:1, :1, own]) for own in tied]
    return (sum(still) > 0) & (points.shape[1] >= 100)
