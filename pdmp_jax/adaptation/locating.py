"""The first windows, which find the bulk of the target and its scales from any start."""

from dataclasses import replace
from typing import Any

import numpy as np

from pdmp_jax.adaptation import apart, fit, rescue
from pdmp_jax.adaptation.contest import Pace
from pdmp_jax.adaptation.course import Course, Progress
from pdmp_jax.adaptation.fit import Fit
from pdmp_jax.adaptation.poles import poles
from pdmp_jax.adaptation.window import Window
from pdmp_jax.kernels.laws import log_determinant
from pdmp_jax.samplers.adjusted import Adjusted, Stops
from pdmp_jax.xla.eager import namespace, only_if, pick

# How much wider than its draws each of the first windows may take the target to be.
_REACH = np.array([100, 100, 30, 10, 5])


def scouting(course: Course, progress: Progress) -> tuple[Adjusted, Pace]:
    """Straight flights that pass all jumps, which are cheap and safe on any target."""
    size, xp = course.target.dimension, namespace(progress, course.oblique)
    kicks = round(2 + 1.8 * size ** (1 / 3)) * course.kicked
    count = xp.where(course.oblique | course.kicked, 1, min(2 + size, 50))
    pace = Pace(kicks, progress.step * max(kicks, 1), count)
    bounds = course.folds(progress, course.oblique)
    basis = fit.basis_for_lines(progress.fit, course.toll, bounds)
    stops = xp.where(course.oblique, Stops.WALLS, Stops.NONE)
    blank: dict[str, Any] = dict.fromkeys(
        ["basis", "center", "num_kicks", "flight_time", "stops", "frequency", "warped"]
    )
    sampler = replace(course.sampler, **blank, degrees_of_freedom=None)
    sampler = replace(sampler, warped=progress.warped)
    return course.filled(sampler, progress.fit.center, basis, stops, 0, np.inf, pace), pace


def longest_scouting(course: Course, pace: Pace) -> Any:
    """A flight that reflects off walls is accepted however long it is, and is not free."""
    return namespace(pace, course.oblique).where(course.oblique, 6 / pace.flight_time, 1e4)


def located(
    course: Course, index: Any, progress: Progress, sampler: Adjusted, window: Window, stretch: Any
) -> Progress:
    xp, size, old = namespace(index, progress, window), course.target.dimension, progress.fit
    whole = window
    window, factors = apart.allowed_for(
        course.target.density, progress, window, stretch, index >= 2
    )
    own_steps, steps = progress.step * stretch * progress.factors, progress.step * stretch
    step = xp.exp(window.weights.sum(1) @ xp.log(steps))
    reach = pick(_REACH.astype(steps.dtype), xp.minimum(index, len(_REACH) - 1))
    flown, warped = old._replace(basis=sampler.basis), progress.warped
    if course.may_warp and (folds := course.folds(progress, course.oblique)) is not None:
        warped = warped | poles(window, folds)
    window, rewarped = course.seen(window, progress.warped, warped), warped != progress.warped
    flown = only_if(
        xp.any(rewarped),
        lambda: Fit.first(flown.center, xp.where(rewarped, 1, flown.scales)),
        flown,
    )
    progress = progress._replace(warped=warped)
    broken = course.broken | course.oblique | fit.near_bounds(flown, course.folds(progress))
    new = fit.located(flown, window, step, reach, broken) if course.refits else flown
    change, level = new.scales / flown.scales, window.mean(window.trace.logdensity)

    unit = log_determinant(sampler.basis)
    chains = np.arange(len(steps))
    sources = xp.where(index >= 3, rescue.sources(whole, unit + size * xp.log(own_steps)), chains)
    num_moved = xp.sum(sources != chains, dtype=np.int32)

    settled = (index >= 4) & (num_moved == 0) & (xp.max(xp.abs(xp.log(change))) < np.log(3.5))
    settled &= ~xp.any(rewarped) & (index >= 7 * course.may_warp * xp.any(warped))
    settled &= (index >= 8) | xp.all(factors == 1)  # time to weigh separate modes
    settled &= xp.abs(level - progress.level) < 3 + size**0.5
    step = xp.clip(step / xp.min(change), course.first_step / 30, 1.5 * course.first_step)
    step = xp.where(index >= 4, xp.minimum(step, xp.exp(xp.mean(xp.log(steps)))), step)
    hit_rate = window.mean(window.trace.info.num_hits) / window.mean(window.trace.elapsed)
    return progress._replace(
        points=progress.points[sources],
        factors=factors[sources],
        fit=new,
        locating=~settled & (index + 1 < course.last_locating),
        step=xp.where(step > 0, step, course.first_step).astype(steps.dtype),
        level=level,
        hit_rate=hit_rate,
        num_moved=progress.num_moved + num_moved,
        witnesses=xp.where(num_moved > 0, np.nan, progress.witnesses),
    )
