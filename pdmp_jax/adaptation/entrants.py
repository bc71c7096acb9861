"""From an entrant of the contest to a sampler, and from its window back to a score."""

from typing import Any

import numpy as np

from pdmp_jax.adaptation import apart, contest, fit
from pdmp_jax.adaptation.arms import Arm, Prices
from pdmp_jax.adaptation.contest import Pace
from pdmp_jax.adaptation.course import Course, Progress
from pdmp_jax.adaptation.gaussian import own_gaussian
from pdmp_jax.adaptation.window import Window
from pdmp_jax.kernels.laws import log_determinant
from pdmp_jax.samplers.adjusted import Adjusted, Stops
from pdmp_jax.targets.stand_in import count_kept
from pdmp_jax.xla.eager import either, namespace, only_if, pick
from pdmp_jax.xla.loops import is_traced


def fallback(course: Course) -> Any:
    """The entrant that is most like the first windows', for a warm-up too short for a contest."""
    arms, xp = course.arms, namespace(course.oblique)
    likeness = 4 * (arms.looped == xp.asarray(course.oblique)) + 2 * ~arms.curved + arms.kicked
    return contest.home_of(xp.argmax(likeness))


def entered(
    course: Course, progress: Progress, entrant: Any, closing: Any
) -> tuple[Adjusted, Pace]:
    xp, own_fit = namespace(progress, entrant, course.bounds), progress.fit
    arm = Arm._make(pick(column, contest.arm_of(entrant)) for column in course.arms)
    basis = fit.basis_for_ellipses(own_fit, course.toll)
    folds = ~arm.curved & ~arm.looped
    basis = only_if(
        folds, lambda: fit.basis_for_lines(own_fit, course.toll, course.folds(progress)), basis
    )
    # Draws are narrower than the smooth part that walls and jumps have cut, and no kick makes up.
    margin = 1 + 0.6 * course.target.dimension**-0.5
    basis = either(arm.looped & arm.curved & ~arm.kicked, margin * basis, basis)
    center, basis = either_reference(arm.own, progress.gaussian, (own_fit.center, basis))
    price = _price(course, entrant, basis)
    pace = contest.pace_of(
        progress.standings, entrant, arm, price, progress.step, course.budgets, closing
    )
    heavy = arm.curved & ~arm.looped & ~arm.own
    # Kicks follow the tails themselves, and a wild speed would only upset them.
    degrees = xp.where(heavy, xp.maximum(own_fit.degrees_of_freedom, 10 * arm.kicked), np.inf)
    unit = course.sampler.unit_time(course.target.dimension)
    timed = pace._replace(flight_time=pace.flight_time * unit)
    sampler = course.sampler.filled(warped=progress.warped)
    sampler = course.filled(sampler, center, basis, arm.stops, arm.curved, degrees, timed)
    return sampler, pace


def _price(course: Course, entrant: Any, basis: Any) -> Prices:
    xp, arm = namespace(entrant, basis), contest.arm_of(entrant)
    dense = basis.ndim == 2 and xp.any(basis != xp.diag(xp.diag(basis))) | pick(
        course.arms.looped, arm
    )
    return Prices(*xp.asarray(course.prices)[xp.asarray(dense, np.int32), arm])


def urgency_of_arms(course: Course, progress: Progress) -> Any:
    """For each arm, whether it could beat the leader by enough to be tried, and compiled."""
    arms, xp = course.arms, namespace(progress, course.oblique)
    leading = xp.exp(-xp.max(progress.standings.score))  # the cost of an effective draw
    dense = arms.own | arms.looped & (progress.fit.basis.ndim == 2)
    price = Prices(*course.prices[dense.astype(int), np.arange(len(dense))].T)
    jumps = count_kept(course.target, Stops.JUMPS) - count_kept(course.target, Stops.WALLS)
    events = progress.hit_rate + (arms.stops == Stops.JUMPS) * jumps**0.5
    promise = leading / price.of(2 * arms.kicked, 1.5 * events)

    binding = progress.hit_rate > 1.5
    hopeless = ~arms.looped & binding & (arms.curved | course.oblique)
    due = xp.where(arms.stops == Stops.JUMPS, course.few_jumps, arms.looped & course.oblique)
    # Bounds fold without the event loop, unless the basis has to mix their coordinates.
    mixes = (progress.fit.basis.ndim == 2) & (progress.hit_rate > 0.5)
    useful = arms.own | (arms.stops == Stops.JUMPS) | mixes
    dear = arms.looped & useful & (leading > 3e4) | arms.own & ~arms.looped
    urgency = xp.where(dear, (promise > 3) * (1 + (promise > 30) * (leading < np.inf)), 0)
    urgency = xp.where(arms.looped | arms.own, urgency, 2 * (promise > 1))
    urgency = xp.where(due | course.sampler.named & (arms.stops != Stops.JUMPS), 2, urgency)
    urgency = xp.where(due & (arms.stops == Stops.JUMPS), 3, urgency * ~hopeless)
    return urgency * ~((arms.looped | arms.own) & xp.any(progress.warped))


def with_gaussian(course: Course, progress: Progress, entrant: Any) -> Progress:
    """Find the target's own Gaussian if the entrant needs it, and again if it was cut short.

    Among many jumps the first windows see only a sliver of the target, and that sets the cut.
    """
    if not course.arms.own.any():
        return progress
    xp, basis = namespace(progress, entrant), progress.fit.basis
    volume = log_determinant(basis)
    due = pick(course.arms.own, contest.arm_of(entrant)) & (volume > progress.gaussian_until)
    point = pick(progress.points, xp.argmax(progress.status == 0))
    known = progress.gaussian, np.False_
    gaussian, cut = only_if(due, lambda: own_gaussian(course.target, point, basis), known)
    until = xp.where(due, xp.where(cut, volume + 1, np.inf), progress.gaussian_until)
    return progress._replace(gaussian=gaussian, gaussian_until=until.astype(basis.dtype))


def contested(
    course: Course,
    progress: Progress,
    entrant: Any,
    sampler: Adjusted,
    pace: Pace,
    window: Window,
    stretch: Any,
    refits: Any,
) -> Progress:
    xp, info = namespace(progress, entrant, window), window.trace.info
    window, factors = apart.allowed_for(course.target.density, progress, window, stretch, np.True_)
    window = course.seen(window, progress.warped, progress.warped)
    price = _price(course, entrant, sampler.basis)
    events = window.mean(info.num_hits + info.num_bounces)
    cost = (pace.num_flights - 1) * price.flight + price.of(window.mean(info.num_gradients), events)
    stretch = xp.exp(window.weights.sum(1) @ xp.log(stretch))
    pace = pace._replace(flight_time=pace.flight_time * stretch)
    # Stopping at a few jumps is the safer way, so passing them has to win clearly.
    handicap = 1.0 + course.few_jumps * (sampler.stops == Stops.JUMPS)
    # Only flights that stop can tell the user of a jump that is seldom crossed.
    hits, crossings = window.mean(info.num_jump_hits), window.mean(info.num_jump_crossings)
    handicap *= xp.where((hits * window.size >= 20) & (crossings < 0.02 * hits), 100, 1)
    if course.kicked and not course.has_jumps:
        # Without kicks, flights that are short or often rejected have places where they are slow,
        # which a window seldom meets.
        blind = (sampler.num_kicks == 0) & (sampler.stops == Stops.NONE)
        ease = xp.minimum(pace.flight_time, 1) * xp.clip(
            window.mean(info.acceptance) / 0.75, 0.3, 1
        )
        handicap *= xp.where(blind, ease**2, 1)
    standings = contest.scored(progress.standings, entrant, pace, window, cost, handicap)
    kicked = sampler.num_kicks > 0
    new = only_if(
        refits & course.refits, lambda: fit.refined(progress.fit, window, kicked), progress.fit
    )
    # Without kicks, a chain's acceptance is mostly a matter of its distance from the reference.
    factors = xp.where(kicked & (sampler.frequency == 0), factors, progress.factors)
    return progress._replace(standings=standings, fit=new, factors=factors)


def either_reference(flag: Any, first: tuple[Any, Any], second: tuple[Any, Any]) -> tuple[Any, Any]:
    """One of two centres and bases. If the choice is traced, scales may have to become a matrix."""
    if is_traced(flag) and first[1].ndim != second[1].ndim:
        first, second = (
            (center, namespace(flag).diag(basis) if basis.ndim == 1 else basis)
            for center, basis in (first, second)
        )
    return either(flag, first, second)
