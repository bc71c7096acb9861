"""The windows of the adjusted process's warm-up: first locate the target, then hold the contest."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pdmp_jax.samplers.adjusted import Adjusted, Stops, adjusted
from pdmp_jax.targets.piecewise import Piecewise
from pdmp_jax.targets.stand_in import Bounds, Outline, count_kept, is_jump
from pdmp_jax.transitions.adjustment import Chain
from pdmp_jax.transitions.flights import distinct_stops, make_flights
from pdmp_jax.transitions.steps import Driver, Schedule
from pdmp_jax.transitions.warp import Warp
from pdmp_jax.warmup import contest, fit, rescue
from pdmp_jax.warmup.arms import Arm, Prices, arms_for, has_few_jumps, prices, product_cost
from pdmp_jax.warmup.contest import Pace, Standings
from pdmp_jax.warmup.fit import Fit
from pdmp_jax.warmup.gaussian import own_gaussian, shape_of_basis
from pdmp_jax.warmup.poles import in_warp, poles
from pdmp_jax.warmup.tuning import event_budget
from pdmp_jax.warmup.window import Window
from pdmp_jax.xla.eager import either, namespace, only_if, pick
from pdmp_jax.xla.loops import is_traced

# How much wider than its draws each of the first windows may take the target to be.
_REACH = np.array([100, 100, 30, 10, 5])
# The acceptance aimed at: with no kicks, with kicks past jumps, with kicks, and with kicks in few
# dimensions, where a rejection mostly means a place that is too curved for the step.
_AIMS, _FEW = (0.3, 0.4, 0.72, 0.87), 30
_CLOSING = 3  # the last windows, which only measure the leader
_SHORTEST_WINDOW = 8
# The least that a draw should cost, since keeping one is not free; and the most, unless the density
# is so dear that this many evaluations cost more.
_CHEAPEST, _DEAREST, _MOST_EVALUATIONS = 2e3, 2e6, 1000


class Progress(NamedTuple):
    """What warm-up has learnt so far.

    Attributes:
        locating: Whether the chains, or the scales, are still on their way.
        step: The time between kicks that the first windows found.
        level: The mean log density in the last of them.
        hit_rate: The walls that they met in a unit of time.
        gaussian: The target's own mean and basis, once `has_gaussian`.
        warped: For each coordinate, whether the fit is of the log of its distance to a bound.
        num_moved: How often a chain was taken out of a negligible mode.
    """

    points: Any
    status: Any
    fit: Fit
    standings: Standings
    locating: Any
    step: Any
    level: Any
    hit_rate: Any
    gaussian: tuple[Any, Any]
    has_gaussian: Any
    warped: Any
    num_moved: Any


@dataclass
class Rounds:
    """All that is fixed during a warm-up."""

    driver: Driver
    seeds: Any
    target: Piecewise
    outline: Outline
    sampler: Adjusted
    kicked: bool
    num_windows: int
    length: int

    def __post_init__(self) -> None:
        target, size = self.target, self.target.dimension
        self.bounds, self.broken = self.outline
        self.arms = arms_for(target, self.sampler, self.kicked)
        each = [Arm(*arm) for arm in zip(*self.arms, strict=True)]
        dense = [[prices(target, arm, dense) for arm in each] for dense in (False, True)]
        self.prices = np.array(dense, target.dtype)
        plain = prices(target, Arm(Stops.NONE, False, self.kicked, False), False)
        unit = plain.kick if self.kicked else plain.flight
        self.toll = max(1.15, 1 + 2 * product_cost(size) / unit)
        self.budgets = _CHEAPEST, max(_DEAREST, _MOST_EVALUATIONS * unit)
        self.few_jumps, self.first_step = has_few_jumps(target), 0.6 * size**-0.25
        given = self.sampler.named or any(
            part is not None
            for part in (self.sampler.basis, self.sampler.center, self.sampler.stops)
        )
        self.may_warp = (
            self.bounds is not None
            and self.kicked
            and (not given or self.sampler.warped is not None and not self.sampler.named)
        )
        self.has_jumps = any(map(is_jump, target.sites))
        self.last_locating = max(self.num_windows * 3 // 5, min(self.num_windows, 4))
        # In a few dimensions, rejection deals with the walls that lines cannot fold at.
        folded = 0 if self.bounds is None else self.bounds.num_walls
        self.oblique = (count_kept(target, Stops.WALLS) > folded) & np.bool_(size > 3)
        if not self.kicked:
            self.first_step = 2 * size**-0.5

    def start(self, points: Any, status: Any, first_fit: Fit) -> Progress:
        size, dtype, no = self.target.dimension, self.target.dtype, np.False_
        standings = Standings.empty(len(self.arms.stops), size, dtype)
        shape = shape_of_basis(self.target) if self.arms.own.any() else (size,)
        gaussian = (
            np.zeros(size, dtype),
            np.eye(size, dtype=dtype) if len(shape) == 2 else np.ones(size, dtype),
        )
        numbers = np.array([self.first_step, np.nan, 0], dtype)
        return Progress(
            points,
            status,
            first_fit,
            standings,
            np.True_,
            *numbers,
            gaussian,
            no,
            np.zeros(size, bool),
            np.int32(0),
        )

    def run(self, progress: Progress) -> Progress:
        """All the windows. A process that the user chose is no part of the first ones."""
        if not self.sampler.named:
            return self.driver.repeat(self.num_windows, self._window, progress)
        first = min(self.last_locating, 8)
        scout = replace(self, sampler=adjusted(), kicked=self.kicked)
        scout.last_locating, scout.may_warp = first, False
        progress = self.driver.repeat(first, scout._locating_window, progress)
        progress = progress._replace(locating=np.False_)
        rest = self.num_windows - first
        return self.driver.repeat(rest, lambda i, p: self._window(i + first, p), progress)

    def outcome(self, progress: Progress) -> tuple[Adjusted, Any]:
        """The sampler with all its settings, and the time between draws."""
        xp, standings = namespace(progress), progress.standings
        entrant = xp.where(xp.max(standings.score) > -np.inf, standings.leader, self._fallback())
        progress = self._with_gaussian(progress, entrant)
        sampler, pace = self._entered(progress, entrant, np.True_)
        return sampler, pace.num_flights.astype(self.target.dtype) * sampler.flight_time

    def _fallback(self) -> Any:
        """The entrant that is most like the first windows', for a warm-up too short for a contest."""
        arms, xp = self.arms, namespace(self.oblique)
        likeness = 4 * (arms.looped == xp.asarray(self.oblique)) + 2 * ~arms.curved + arms.kicked
        return contest.home_of(xp.argmax(likeness))

    def _scouting(self, progress: Progress) -> tuple[Adjusted, Pace]:
        """Straight flights that pass all jumps, which are cheap and safe on any target."""
        size, xp = self.target.dimension, namespace(progress, self.oblique)
        kicks = round(2 + 1.8 * size ** (1 / 3)) * self.kicked
        count = xp.where(self.oblique | self.kicked, 1, min(2 + size, 50))
        pace = Pace(kicks, progress.step * max(kicks, 1), count)
        bounds = self._folds(progress, self.oblique)
        basis = fit.basis_for_lines(progress.fit, self.toll, bounds)
        stops = xp.where(self.oblique, Stops.WALLS, Stops.NONE)
        blank = dict.fromkeys(
            ["basis", "center", "num_kicks", "flight_time", "stops", "frequency", "warped"]
        )
        sampler = replace(self.sampler, **blank, degrees_of_freedom=None)
        sampler = replace(sampler, warped=progress.warped)
        return self._filled(sampler, progress.fit.center, basis, stops, 0, np.inf, pace), pace

    def _entered(self, progress: Progress, entrant: Any, closing: Any) -> tuple[Adjusted, Pace]:
        xp, own_fit = namespace(progress, entrant, self.bounds), progress.fit
        arm = Arm._make(pick(column, contest.arm_of(entrant)) for column in self.arms)
        basis = fit.basis_for_ellipses(own_fit, self.toll)
        folds = ~arm.curved & ~arm.looped
        basis = only_if(
            folds, lambda: fit.basis_for_lines(own_fit, self.toll, self._folds(progress)), basis
        )
        center, basis = _either_reference(arm.own, progress.gaussian, (own_fit.center, basis))
        price = self._price(entrant, basis)
        pace = contest.pace_of(
            progress.standings, entrant, arm, price, progress.step, self.budgets, closing
        )
        heavy = arm.curved & ~arm.looped & ~arm.own
        # Kicks follow the tails themselves, and a wild speed would only upset them.
        degrees = xp.where(heavy, xp.maximum(own_fit.degrees_of_freedom, 10 * arm.kicked), np.inf)
        unit = self.sampler.unit_time(self.target.dimension)
        timed = pace._replace(flight_time=pace.flight_time * unit)
        sampler = self.sampler.filled(warped=progress.warped)
        sampler = self._filled(sampler, center, basis, arm.stops, arm.curved, degrees, timed)
        return sampler, pace

    def _filled(
        self,
        sampler: Adjusted,
        center: Any,
        basis: Any,
        stops: Any,
        curved: Any,
        nu: Any,
        pace: Pace,
    ) -> Adjusted:
        sampler = sampler.filled(
            center=center,
            basis=basis,
            stops=stops,
            frequency=curved,
            degrees_of_freedom=nu,
            num_kicks=pace.num_kicks,
            flight_time=pace.flight_time,
            refresh_rate=0,
        )
        return sampler.typed(self.target.dtype)

    def _folds(self, progress: Progress, none: Any = np.False_) -> Bounds | None:
        """The bounds at which straight flights fold."""
        if self.bounds is None:
            return None
        return Warp.of(self.bounds, progress.warped | none).rest_of(self.bounds)

    def _seen(self, window: Window, before: Any, after: Any) -> Window:
        """A window that was flown with some coordinates warped, in those that are warped now."""
        if not self.may_warp:
            return window
        whole, added = (Warp.of(self.bounds, mask) for mask in (after, after & ~before))
        return only_if(after.any(), lambda: in_warp(window, whole, added), window)

    def _price(self, entrant: Any, basis: Any) -> Prices:
        xp, arm = namespace(entrant, basis), contest.arm_of(entrant)
        dense = basis.ndim == 2 and xp.any(basis != xp.diag(xp.diag(basis))) | pick(
            self.arms.looped, arm
        )
        return Prices(*xp.asarray(self.prices)[xp.asarray(dense, np.int32), arm])

    def _urgency(self, progress: Progress) -> Any:
        """For each arm, whether it could beat the leader by enough to be tried, and compiled."""
        arms, xp = self.arms, namespace(progress, self.oblique)
        leading = xp.exp(-xp.max(progress.standings.score))  # the cost of an effective draw
        dense = arms.own | arms.looped & (progress.fit.basis.ndim == 2)
        price = Prices(*self.prices[dense.astype(int), np.arange(len(dense))].T)
        jumps = count_kept(self.target, Stops.JUMPS) - count_kept(self.target, Stops.WALLS)
        events = progress.hit_rate + (arms.stops == Stops.JUMPS) * jumps**0.5
        promise = leading / price.of(2 * arms.kicked, 1.5 * events)

        binding = progress.hit_rate > 1.5
        hopeless = ~arms.looped & binding & (arms.curved | self.oblique)
        due = xp.where(arms.stops == Stops.JUMPS, self.few_jumps, arms.looped & self.oblique)
        # Bounds fold without the event loop, unless the basis has to mix their coordinates.
        mixes = (progress.fit.basis.ndim == 2) & (progress.hit_rate > 0.5)
        useful = arms.own | (arms.stops == Stops.JUMPS) | mixes
        dear = arms.looped & useful & (leading > 3e4) | arms.own & ~arms.looped
        urgency = xp.where(dear, (promise > 3) * (1 + (promise > 30) * (leading < np.inf)), 0)
        urgency = xp.where(arms.looped | arms.own, urgency, 2 * (promise > 1))
        urgency = xp.where(due | self.sampler.named & (arms.stops != Stops.JUMPS), 2, urgency)
        urgency = xp.where(due & (arms.stops == Stops.JUMPS), 3, urgency * ~hopeless)
        return urgency * ~((arms.looped | arms.own) & xp.any(progress.warped))

    def _with_gaussian(self, progress: Progress, entrant: Any) -> Progress:
        if not self.arms.own.any():
            return progress
        xp = namespace(progress, entrant)
        due = pick(self.arms.own, contest.arm_of(entrant)) & ~progress.has_gaussian
        point = pick(progress.points, xp.argmax(progress.status == 0))
        basis = progress.fit.basis
        gaussian = only_if(due, lambda: own_gaussian(self.target, point, basis), progress.gaussian)
        return progress._replace(gaussian=gaussian, has_gaussian=progress.has_gaussian | due)

    def _flown(
        self, index: Any, progress: Progress, sampler: Adjusted, count: Any, gain: Any, longest: Any
    ) -> tuple[Progress, Window, Any]:
        """Run one window. Also gives the factor that each chain has put on its flight time."""
        among = {*map(Stops, self.arms.stops)} | {distinct_stops(self.target)[Stops.WALLS]}
        among |= set() if sampler.named else {Stops.NONE}
        among = set(Stops) if is_traced(self.sampler.stops) else among
        # Shorter steps between kicks do nothing for the rejections that passed jumps cause.
        passes = self.has_jumps & (sampler.stops != Stops.JUMPS)
        aims = namespace(sampler).asarray([*_AIMS[:2], _AIMS[2 + (self.target.dimension < _FEW)]])
        steering = aims[(sampler.num_kicks > 0) * (2 - passes)], longest
        plan = make_flights(
            self.target, self.outline, sampler, kicked=self.kicked, among=among, steering=steering
        )
        # Warm-up steps have negative numbers, and so keys that no draw will use.
        first = (index - np.int32(self.num_windows)) * np.int32(self.length)
        step_time = namespace(count, sampler).asarray(
            count * sampler.flight_time, self.target.dtype
        )
        budget = event_budget(self.target.dimension) // namespace(gain).where(
            gain > 1, 10, 1
        ).astype(np.int32)
        schedule = Schedule(first, self.length, step_time, budget, np.True_)
        chains = Chain.at(progress.points, progress.status, gain)
        chains, trace = self.driver.run(plan, schedule, self.seeds, chains)
        progress = progress._replace(points=chains.point, status=chains.status)
        usable = not self.driver.interrupted and self.length >= _SHORTEST_WINDOW
        return progress, Window.of(trace) if usable else None, chains.stretch

    def _longest(self, pace: Pace) -> Any:
        """A flight that reflects off walls is accepted however long it is, and is not free."""
        return namespace(pace, self.oblique).where(self.oblique, 6 / pace.flight_time, 1e4)

    def _locating_window(self, index: Any, progress: Progress) -> Progress:
        sampler, pace = self._scouting(progress)
        progress, window, stretch = self._flown(
            index, progress, sampler, pace.num_flights, 1.5, self._longest(pace)
        )
        return (
            progress if window is None else self._located(index, progress, sampler, window, stretch)
        )

    def _window(self, index: Any, progress: Progress) -> Progress:
        xp, locating = namespace(index, progress), progress.locating
        if not is_traced(locating) and locating:
            return self._locating_window(index, progress)
        left = self.num_windows - index
        closing = left <= min(_CLOSING, self.num_windows // 6)
        urgency = self._urgency(progress)
        entrant = contest.next_entrant(progress.standings, self.arms, urgency, closing)
        progress = self._with_gaussian(progress, xp.where(locating, self._fallback(), entrant))
        sampler, pace = self._entered(progress, entrant, closing)
        tried = pick(progress.standings.score, entrant) > -np.inf
        gain = xp.where(tried, xp.where(closing, 0.05, 0.15), 0.7)
        longest = xp.where(pace.num_kicks > 0, 2, contest.longest_time(entrant) / pace.flight_time)
        settings = sampler, pace.num_flights, gain, longest
        if is_traced(locating) and not self.sampler.named:
            scout, scouting = self._scouting(progress)
            settings = _either_settings(
                locating, (scout, scouting.num_flights, 1.5, self._longest(scouting)), settings
            )
        progress, window, stretch = self._flown(index, progress, *settings)
        if window is None:
            return progress
        following = only_if(
            ~locating,
            lambda: self._contested(progress, entrant, sampler, pace, window, stretch, left > 2),
            progress,
        )
        if self.sampler.named or not is_traced(locating):
            return following
        return only_if(
            locating, lambda: self._located(index, progress, scout, window, stretch), following
        )

    def _located(
        self, index: Any, progress: Progress, sampler: Adjusted, window: Window, stretch: Any
    ) -> Progress:
        xp, size, old = namespace(index, progress, window), self.target.dimension, progress.fit
        steps = progress.step * stretch
        step = xp.exp(window.weights.sum(1) @ xp.log(steps))
        reach = pick(_REACH.astype(steps.dtype), xp.minimum(index, len(_REACH) - 1))
        flown, warped = old._replace(basis=sampler.basis), progress.warped
        if self.may_warp:
            warped = warped | poles(window, self._folds(progress, self.oblique))
        window, rewarped = self._seen(window, progress.warped, warped), warped != progress.warped
        flown = only_if(
            xp.any(rewarped),
            lambda: Fit.first(flown.center, xp.where(rewarped, 1, flown.scales)),
            flown,
        )
        progress = progress._replace(warped=warped)
        broken = self.broken | self.oblique | fit.near_bounds(flown, self._folds(progress))
        new = fit.located(flown, window, step, reach, broken)
        change, level = new.scales / flown.scales, window.mean(window.trace.logdensity)

        basis = sampler.basis
        unit = xp.sum(xp.log(xp.abs(basis))) if basis.ndim == 1 else xp.linalg.slogdet(basis)[1]
        chains = np.arange(len(steps))
        sources = xp.where(index >= 3, rescue.sources(window, unit + size * xp.log(steps)), chains)
        num_moved = xp.sum(sources != chains, dtype=np.int32)

        settled = (index >= 4) & (num_moved == 0) & (xp.max(xp.abs(xp.log(change))) < np.log(3.5))
        settled &= ~xp.any(rewarped) & (index >= 7 * self.may_warp * xp.any(warped))
        settled &= xp.abs(level - progress.level) < 3 + size**0.5
        step = xp.clip(step / xp.min(change), self.first_step / 30, 1.5 * self.first_step)
        step = xp.where(index >= 4, xp.minimum(step, xp.exp(xp.mean(xp.log(steps)))), step)
        hit_rate = window.mean(window.trace.info.num_hits) / window.mean(window.trace.elapsed)
        return progress._replace(
            points=progress.points[sources],
            fit=new,
            locating=~settled & (index + 1 < self.last_locating),
            step=xp.where(step > 0, step, self.first_step).astype(steps.dtype),
            level=level,
            hit_rate=hit_rate,
            num_moved=progress.num_moved + num_moved,
        )

    def _contested(
        self,
        progress: Progress,
        entrant: Any,
        sampler: Adjusted,
        pace: Pace,
        window: Window,
        stretch: Any,
        refits: Any,
    ) -> Progress:
        xp, info = namespace(progress, entrant, window), window.trace.info
        window = self._seen(window, progress.warped, progress.warped)
        price = self._price(entrant, sampler.basis)
        events = window.mean(info.num_hits + info.num_bounces)
        cost = (pace.num_flights - 1) * price.flight + price.of(
            window.mean(info.num_gradients), events
        )
        stretch = xp.exp(window.weights.sum(1) @ xp.log(stretch))
        pace = pace._replace(flight_time=pace.flight_time * stretch)
        # Stopping at a few jumps is the safer way, so passing them has to win clearly.
        handicap = 1.0 + self.few_jumps * (sampler.stops == Stops.JUMPS)
        # Only flights that stop can tell the user of a jump that is seldom crossed.
        hits, crossings = window.mean(info.num_jump_hits), window.mean(info.num_jump_crossings)
        handicap *= xp.where((hits * window.size >= 20) & (crossings < 0.02 * hits), 100, 1)
        standings = contest.scored(progress.standings, entrant, pace, window, cost, handicap)
        kicked = sampler.num_kicks > 0
        new = only_if(refits, lambda: fit.refined(progress.fit, window, kicked), progress.fit)
        return progress._replace(standings=standings, fit=new)


def _either_reference(
    flag: Any, first: tuple[Any, Any], second: tuple[Any, Any]
) -> tuple[Any, Any]:
    """One of two centres and bases. If the choice is traced, scales may have to become a matrix."""
    if is_traced(flag) and first[1].ndim != second[1].ndim:
        first, second = (
            (center, namespace(flag).diag(basis) if basis.ndim == 1 else basis)
            for center, basis in (first, second)
        )
    return either(flag, first, second)


def _either_settings(flag: Any, first: tuple[Any, ...], second: tuple[Any, ...]) -> tuple[Any, ...]:
    a, b = first[0], second[0]
    basis = _either_reference(flag, (a.center, a.basis), (b.center, b.basis))[1]
    a, b = replace(a, basis=basis), replace(b, basis=basis)
    return either(flag, (a, *first[1:]), (b, *second[1:]))
