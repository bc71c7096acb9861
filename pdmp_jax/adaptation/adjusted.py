"""From the user's start to chains of the adjusted process that are ready to draw from."""

from contextlib import nullcontext
from typing import Any

import jax
import numpy as np

from pdmp_jax.adaptation.course import Course
from pdmp_jax.adaptation.fit import Fit
from pdmp_jax.adaptation.ready import Keys, Ready, Request
from pdmp_jax.adaptation.rounds import outcome, run_windows
from pdmp_jax.exploration.guards import leaks, noise
from pdmp_jax.exploration.runaway import has_run_away
from pdmp_jax.exploration.support import inside, lifted, without_volume
from pdmp_jax.kernels.flights import Chain, most_events
from pdmp_jax.kernels.planning import can_kick, make_flights, untuned
from pdmp_jax.kernels.steps import Driver
from pdmp_jax.samplers.adjusted import Adjusted
from pdmp_jax.status import Status
from pdmp_jax.targets.density import values_of
from pdmp_jax.targets.piecewise import Piecewise
from pdmp_jax.targets.polytope import Embedding
from pdmp_jax.targets.stand_in import Outline
from pdmp_jax.targets.target import inward, outward
from pdmp_jax.xla.eager import at_hand, namespace, only_if

SETTINGS = ("flight_time", "num_kicks", "degrees_of_freedom", "stops", "frequency", "warped")
_WINDOWS, _USUAL_WINDOW = 27, 25
_MIGRATION = 500  # steps that choose the flights for a state which has none


def prepare(driver: Driver, keys: Keys, request: Request) -> Ready:
    """Warm up, resume or just start, as the request asks."""
    target, saved, num_warmup = request.target, request.saved, request.num_warmup
    sampler, step_time, points = at_hand((request.sampler, request.step_time, request.points))
    assert isinstance(sampler, Adjusted)
    outline, kicked = Outline.of(target), can_kick(target, sampler)
    if num_warmup or saved is not None:
        points = inside(driver, keys.inside, target, points)
    points = at_hand(lifted(keys.launch, target, points))
    status = (without_volume(target, points) * Status.OUTSIDE_SUPPORT).astype(np.int32)
    findings, factors = {}, np.ones(len(points), target.dtype)

    def warmed(sampler: Adjusted, steps: int, scatters: bool) -> tuple[Any, ...]:
        basis = sampler.basis if saved is None else saved["basis"]
        first = Fit.first(points[0], basis)
        windows = int(np.clip(steps // _USUAL_WINDOW, 1, _WINDOWS))
        length, own_starts = steps // windows, saved is not None or request.per_chain_start
        driver.add_steps(windows * length - steps)
        course = Course(
            driver, keys, target, outline, sampler, kicked, windows, length, scatters, own_starts
        )
        return _warmed(course, points, status, first)

    if num_warmup:
        sampler, tuned_time, points, status, factors, findings = warmed(sampler, num_warmup, True)
    elif saved is None:
        sampler = untuned(target, sampler, step_time)
        tuned_time = 2 * sampler.flight_time
    else:
        # A polytope's free coordinates are those of the release that made the state.
        if all(name in saved for name in SETTINGS) or not isinstance(target.chart, Embedding):
            sampler = sampler.filled(basis=saved["basis"], center=saved["center"])
        tuned_time = saved["stride"] * saved["unit"]
        if all(name in saved for name in SETTINGS):
            sampler = sampler.filled(refresh_rate=0, **{name: saved[name] for name in SETTINGS})
            factors, findings = saved["caution"], _still_seen(target, saved)
        else:  # copies of the chains find the flights, and the chains go on from where they were
            driver.add_steps(_MIGRATION)
            sampler = warmed(sampler, _MIGRATION, False)[0]

    sampler, dtype = sampler.typed(target.dtype), target.dtype
    step_time = tuned_time if step_time is None else step_time
    step_time = namespace(step_time).asarray(step_time, dtype)
    cell_time = (
        2 * sampler.unit_time(target.dimension) if request.cell_time is None else request.cell_time
    )
    plan = make_flights(target, outline, sampler, kicked=kicked)
    tuning = kept_of(target, sampler, step_time, points, factors) | findings
    max_events = min(request.max_events, most_events(target.dimension))
    cell_time = namespace(cell_time).asarray(cell_time, dtype)
    chains = Chain.at(points, status, factor=factors)
    return Ready(plan, chains, sampler, step_time, cell_time, max_events, tuning)


def _still_seen(target: Piecewise, saved: dict[str, Any]) -> dict[str, Any]:
    """The two modes that an earlier warm-up saw, unless the target has changed since."""
    if "witnesses" not in saved:
        return {}
    seen, xp = saved["witnesses"], namespace(saved)

    def unchanged() -> Any:
        home, away = values_of(target.density, inward(target, seen[:, :-1]))
        return (abs(home - seen[0, -1]) < 1e-2 + 1e-5 * abs(home)) & (away > -np.inf)

    holds = only_if(xp.all(xp.isfinite(seen)), unchanged, np.False_)
    return {"witnesses": namespace(holds, seen).where(holds, seen, np.nan)}


def kept_of(
    target: Piecewise, sampler: Adjusted, step_time: Any, points: Any, factors: Any
) -> dict[str, Any]:
    """What a saved state keeps of the tuning."""
    one, unit = np.ones((), target.dtype), sampler.unit_time(target.dimension)
    tuning = {
        "basis": sampler.basis,
        "center": sampler.center,
        "unit": one * unit,
        "stride": one * step_time / unit,
        "churn": one,
        "caution": factors,
        "num_moved": np.zeros((), np.int32),
        "witnesses": np.full((2, target.layout.size + 1), np.nan, target.dtype),
        **{name: getattr(sampler, name) for name in SETTINGS},
    }
    if target.dtype != np.float64:
        with np.errstate(all="ignore"):
            tuning["noise"] = noise(target.density, points, _scales(sampler))
    return tuning


def _scales(sampler: Adjusted) -> Any:
    return Fit.first(sampler.center, sampler.basis).scales


def _warmed(course: Course, starts: Any, status: Any, first: Fit) -> tuple[Any, ...]:
    # Outside `jit` the products are NumPy's, and a setting would only make blocks compile anew.
    precise = nullcontext() if course.driver.eager else jax.default_matmul_precision("highest")
    with np.errstate(all="ignore"), precise:
        progress = run_windows(course, course.start(starts, status, first))
        sampler, step_time = outcome(course, progress)
        places = starts, progress.points, progress.status, progress.fit.scales
        status = guarded(course.target, course.outline, sampler, *places)
    seen, xp = progress.witnesses, namespace(progress, course.target)
    findings = {
        "num_moved": xp.asarray(progress.num_moved, np.int32),
        "witnesses": xp.column_stack([outward(course.target, seen[:, :-1]), seen[:, -1]]),
    }
    return sampler, step_time, progress.points, status, progress.factors, findings


def guarded(
    target: Piecewise,
    outline: Outline,
    sampler: Adjusted,
    starts: Any,
    points: Any,
    status: Any,
    scales: Any = None,
) -> Any:
    """The status of warmed-up chains, after a look for a way to infinity and for false walls."""
    scales = _scales(sampler) if scales is None else scales
    xp = namespace(points, status, scales)
    # Looking for a way to infinity takes compiling, so it waits for scales that have run away.
    runaway = only_if(
        xp.max(scales) > 1e3,
        lambda: at_hand(has_run_away(target, starts, points, scales)),
        np.zeros(len(points), bool),
    )
    status = xp.where((status == 0) & runaway, Status.RUNAWAY, status)
    leaky = leaks(target, outline.bounds, sampler, points, scales)
    return xp.where((status == 0) & leaky, Status.FALSE_WALL, status).astype(np.int32)
