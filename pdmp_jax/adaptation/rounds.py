"""The windows of the adjusted process's warm-up: first locate the target, then hold the contest."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pdmp_jax.adaptation import apart, contest
from pdmp_jax.adaptation.course import Course, Progress
from pdmp_jax.adaptation.entrants import (
    contested,
    either_reference,
    entered,
    fallback,
    urgency_of_arms,
    with_gaussian,
)
from pdmp_jax.adaptation.locating import located, longest_scouting, scouting
from pdmp_jax.samplers.adjusted import Adjusted, adjusted
from pdmp_jax.xla.eager import either, namespace, only_if, pick
from pdmp_jax.xla.loops import is_traced

_CLOSING = 3  # the last windows, which only measure the leader


def run_windows(course: Course, progress: Progress) -> Progress:
    """All the windows. A process that the user chose is no part of the first ones."""
    if not course.sampler.named:
        return course.driver.repeat(course.num_windows, partial(_window, course), progress)
    first, course.scatters = min(course.last_locating, 8), False
    scout = replace(course, sampler=adjusted(), kicked=course.kicked)
    scout.last_locating, scout.may_warp = first, False
    progress = course.driver.repeat(first, partial(_locating_window, scout), progress)
    progress = progress._replace(locating=np.False_)
    rest = course.num_windows - first
    return course.driver.repeat(rest, lambda i, p: _window(course, i + first, p), progress)


def outcome(course: Course, progress: Progress) -> tuple[Adjusted, Any]:
    """The sampler with all its settings, and the time between draws."""
    xp, standings = namespace(progress), progress.standings
    entrant = xp.where(xp.max(standings.score) > -np.inf, standings.leader, fallback(course))
    progress = with_gaussian(course, progress, entrant)
    sampler, pace = entered(course, progress, entrant, np.True_)
    return sampler, pace.num_flights.astype(course.target.dtype) * sampler.flight_time


def _locating_window(course: Course, index: Any, progress: Progress) -> Progress:
    sampler, pace = scouting(course, progress)
    progress, window, stretch = course.flown(
        index, progress, sampler, pace.num_flights, 1.5, longest_scouting(course, pace)
    )
    return (
        progress if window is None else located(course, index, progress, sampler, window, stretch)
    )


def _window(course: Course, index: Any, progress: Progress) -> Progress:
    xp, locating = namespace(index, progress), progress.locating
    away = ~locating & (progress.excursions < apart.EXCURSIONS * course.scatters)
    away &= xp.all(progress.factors == 1) | (not course.own_starts)
    if not is_traced(locating) and locating:
        return _locating_window(course, index, progress)
    flying, scouts = progress, locating | away
    if course.scatters:
        points = only_if(away, lambda: apart.thrown(course, progress), progress.points)
        flying = progress._replace(points=points)

    def in_contest() -> tuple[Any, ...]:
        closing = course.num_windows - index <= min(_CLOSING, course.num_windows // 6)
        urgency = urgency_of_arms(course, progress)
        entrant = contest.next_entrant(progress.standings, course.arms, urgency, closing)
        ready = with_gaussian(course, flying, xp.where(scouts, fallback(course), entrant))
        sampler, pace = entered(course, ready, entrant, closing)
        tried = pick(progress.standings.score, entrant) > -np.inf
        gain = xp.where(tried, xp.where(closing, 0.05, 0.15), 0.7)
        longest = xp.where(pace.num_kicks > 0, 2, contest.longest_time(entrant) / pace.flight_time)
        return ready, entrant, pace, (sampler, pace.num_flights, gain, longest)

    undecided = is_traced(scouts) and not course.sampler.named
    if undecided or not is_traced(scouts) and scouts:
        scout, first = scouting(course, progress)
        settings = scout, first.num_flights, 1.5, longest_scouting(course, first)
    if is_traced(scouts) or not scouts:
        flying, entrant, pace, own = in_contest()
        settings = _either_settings(scouts, settings, own) if undecided else own
    flown, window, stretch = course.flown(index, flying, *settings)
    if window is None:
        return flown

    refits = course.num_windows - index > 2
    following = only_if(
        ~scouts,
        lambda: contested(course, flown, entrant, own[0], pace, window, stretch, refits),
        flown,
    )
    if course.scatters:
        following = only_if(
            away, lambda: apart.returned(course, index, progress, flown, window), following
        )
    if not undecided:
        return following
    return only_if(
        locating, lambda: located(course, index, flown, scout, window, stretch), following
    )


def _either_settings(flag: Any, first: tuple[Any, ...], second: tuple[Any, ...]) -> tuple[Any, ...]:
    a, b = first[0], second[0]
    basis = either_reference(flag, (a.center, a.basis), (b.center, b.basis))[1]
    a, b = replace(a, basis=basis), replace(b, basis=basis)
    return either(flag, (a, *first[1:]), (b, *second[1:]))
