"""From the user's start to the draws of the adjusted process."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from pdmp_jax.adaptation.adapters import adapters_for
from pdmp_jax.adaptation.flight_state import SELECT, FlightState
from pdmp_jax.adaptation.flights import FlightWarmup
from pdmp_jax.adaptation.loop import Run, adapt, adapt_and_draw, count_windows, draw
from pdmp_jax.adaptation.ready import Keys, Outcome, Request
from pdmp_jax.adaptation.step_size import StepSize
from pdmp_jax.exploration.guards import noise
from pdmp_jax.exploration.support import started
from pdmp_jax.kernels.planning import can_kick, make_sweep, untuned
from pdmp_jax.kernels.steps import Driver
from pdmp_jax.kernels.sweep import Chain
from pdmp_jax.samplers.adjusted import Adjusted, adjusted
from pdmp_jax.targets.density import values_of
from pdmp_jax.targets.frame import row_lengths
from pdmp_jax.targets.piecewise import Piecewise
from pdmp_jax.targets.polytope import Embedding
from pdmp_jax.targets.stand_in import Outline
from pdmp_jax.targets.target import inward, outward
from pdmp_jax.xla.eager import Values, concrete, namespace, only_if
from pdmp_jax.xla.loops import is_traced

SETTINGS = ("flight_time", "num_kicks", "degrees_of_freedom", "stops", "frequency", "warped")
LOCAL = ("reaches", "slopes", "root")
OPTIONAL = ("directions", "stretches", "landmarks", "likelihoods")  # as the structure calls for
TUNED = ("basis", "center", *SETTINGS, *LOCAL, *OPTIONAL)
_MIGRATION = 500  # steps that choose the flights for a state which has none
_LOCATING = 8  # windows, before a process that the user chose


def run(driver: Driver, keys: Keys, request: Request) -> Outcome:
    """Warm up, resume or just start, as the request asks; and draw."""
    target, saved = request.target, request.saved
    sampler = given = cast(Adjusted, concrete(request.sampler))
    moves_in = bool(request.num_warmup) or saved is not None
    points, status = started(
        driver.eager, keys.inside, keys.launch, target, request.points, moves_in
    )
    if request.num_warmup:
        return _warmed(driver, keys, request, sampler, points, status)

    findings, factors, step_time = {}, np.ones(len(points), target.dtype), request.step_time
    if saved is None:
        sampler = untuned(target, sampler, concrete(step_time))
        tuned_time = 2 * sampler.flight_time
    else:
        has_flights, tuned_time = all(n in saved for n in SETTINGS), saved["stride"] * saved["unit"]
        if sampler.basis is None:
            sampler = sampler.filled(**{n: saved[n] for n in OPTIONAL if n in saved})
        # A polytope's free coordinates are those of the release that made the state.
        if has_flights or not isinstance(target.chart, Embedding):
            sampler = sampler.filled(basis=saved["basis"], center=saved["center"])
        if has_flights:
            sampler = sampler.filled(refresh_rate=0, **{name: saved[name] for name in SETTINGS})
            factors, findings = saved["caution"], _still_seen(target, saved)
        else:  # copies of the chains find the flights, and the chains go on from where they were
            driver.add_steps(_MIGRATION)
            copies = request._replace(num_warmup=_MIGRATION, num_draws=0, per_chain_start=True)
            copies = copies._replace(hinges=None, hierarchy=None)
            sampler = cast(Adjusted, _warmed(driver, keys, copies, sampler, points, status).sampler)

    sampler, step_time = sampler.typed(target.dtype), tuned_time if step_time is None else step_time
    settings = Outline.of(target), sampler, step_time, request.max_events
    kernel = make_sweep(
        target, *settings, kicked=can_kick(target, given), structure=request.structure()
    )
    first = Run(kernel, Chain.at(points, status, factors), StepSize.of(target.dtype))
    last, trace = draw(driver, keys.steps, first, request.num_draws)
    return outcome_of(
        driver, request, last, trace, sampler, step_time, findings | {"caution": factors}
    )


def located(
    driver: Driver, keys: Keys, request: Request, points: Values, status: Values
) -> tuple[FlightState, int, int]:
    """The first windows for a process that the user chose, which plays no part in them.

    Also gives the number of windows that are left, and their length.
    """
    count, length = count_windows(request.num_warmup)
    driver.add_steps(count * length - request.num_warmup)
    first, outline = min(max(count // 2, 1), _LOCATING), Outline.of(request.target)
    skip = (count - first) * length
    warmup = FlightWarmup(keys, request, outline, adjusted(), points, first, length, False, skip)
    warmup.adapters = adapters_for(warmup)
    state = warmup.first_state(status, _first_basis(request))
    return adapt(driver, keys.steps, warmup, state, skip), count - first, length


def _first_basis(request: Request) -> Values:
    return concrete(request.sampler.basis if request.saved is None else request.saved["basis"])


def _warmed(
    driver: Driver, keys: Keys, request: Request, sampler: Adjusted, points: Values, status: Values
) -> Outcome:
    target, (count, length), found = request.target, count_windows(request.num_warmup), None
    if sampler.named:
        found, count, length = located(driver, keys, request, points, status)
    else:
        driver.add_steps(count * length - request.num_warmup)
    warmup = FlightWarmup(keys, request, Outline.of(target), sampler, points, count, length)
    warmup.adapters, state = adapters_for(warmup), warmup.first_state(status, _first_basis(request))
    if found is not None:
        own = {name: getattr(state, name) for name in ("scores", "gaussian", "moves")}
        state = found._replace(phase=SELECT, **own)
    state, last, trace = adapt_and_draw(driver, keys.steps, warmup, state, request.num_draws)
    seen, xp = state.two_modes, namespace(state, target)
    findings = {
        "caution": state.factors,
        "num_moved": xp.asarray(state.num_moved, np.int32),
        "witnesses": xp.column_stack([outward(target, seen[:, :-1]), seen[:, -1]]),
    }
    sampler, step_time = last.settings[:2]
    return outcome_of(driver, request, last, trace, sampler, step_time, findings)


def _still_seen(target: Piecewise, saved: dict[str, Values]) -> dict[str, Values]:
    """The two modes that an earlier warm-up saw, unless the target has changed since."""
    if "witnesses" not in saved:
        return {}
    seen, xp = saved["witnesses"], namespace(saved)

    def unchanged() -> Values:
        home, away = values_of(target.density, inward(target, seen[:, :-1]))
        return (abs(home - seen[0, -1]) < 1e-2 + 1e-5 * abs(home)) & (away > -np.inf)

    holds = only_if(xp.all(xp.isfinite(seen)), unchanged, np.False_)
    return {"witnesses": namespace(holds, seen).where(holds, seen, np.nan)}


def outcome_of(
    driver: Driver,
    request: Request,
    last: Run,
    trace: Any,
    sampler: Adjusted,
    step_time: Any,
    findings: dict[str, Values],
) -> Outcome:
    """That of a run of flights, with what a saved state keeps of their tuning."""
    target, points = request.target, last.chains.point
    one, unit = np.ones((), target.dtype), sampler.unit_time(target.dimension)
    if sampler.stretches is not None and not is_traced(sampler) and np.all(sampler.stretches == 1):
        sampler = replace(sampler, directions=None, stretches=None)
    tuning = {
        "unit": one * unit,
        "stride": one * step_time / unit,
        "churn": one,
        "caution": np.ones(len(points), target.dtype),
        "num_moved": np.zeros((), np.int32),
        "witnesses": np.full((2, target.layout.size + 1), np.nan, target.dtype),
        **{name: getattr(sampler, name) for name in TUNED if getattr(sampler, name) is not None},
    }
    if target.dtype != np.float64:
        with np.errstate(all="ignore"):  # a callback that has raised would raise again
            scales = row_lengths(sampler.basis)
            if sampler.likelihoods is not None:  # the effects' own scales may be far smaller
                scales = scales * (sampler.likelihoods[0] == np.inf)
            tuning["noise"] = (
                0 * one if driver.interrupted else noise(target.density, points, scales)
            )
    cell_time = 2 * unit if request.cell_time is None else request.cell_time
    step_time, cell_time = (
        namespace(time).asarray(time, target.dtype) for time in (step_time, cell_time)
    )
    return Outcome(
        last.kernel, last.chains, trace, sampler, step_time, cell_time, tuning | findings
    )
