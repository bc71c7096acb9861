"""What the adjusted process's warm-up holds fixed, what it has learnt, and how it runs a window."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pdmp_jax.adaptation.arms import Arm, arms_for, is_own_stand_in, prices, product_cost
from pdmp_jax.adaptation.contest import Pace, Standings
from pdmp_jax.adaptation.fit import Fit
from pdmp_jax.adaptation.gaussian import shape_of_basis
from pdmp_jax.adaptation.poles import in_warp
from pdmp_jax.adaptation.ready import Keys
from pdmp_jax.adaptation.tuning import event_budget
from pdmp_jax.adaptation.window import Window
from pdmp_jax.kernels.flights import Chain
from pdmp_jax.kernels.planning import distinct_stops, make_flights
from pdmp_jax.kernels.steps import Driver, Schedule
from pdmp_jax.kernels.warp import Warp
from pdmp_jax.samplers.adjusted import Adjusted, Stops
from pdmp_jax.targets.piecewise import Piecewise
from pdmp_jax.targets.polytope import LARGEST_DENSE
from pdmp_jax.targets.spike_and_slab import SoftThreshold
from pdmp_jax.targets.stand_in import (
    Bounds,
    Outline,
    count_kept,
    has_few_jumps,
    is_jump,
    keeps_all_jumps,
)
from pdmp_jax.xla.eager import namespace, only_if
from pdmp_jax.xla.loops import is_traced

# The acceptance aimed at: with no kicks, with kicks past jumps, with kicks, and with kicks in few
# dimensions, where a rejection mostly means a place that is too curved for the step.
_AIMS, _FEW = (0.3, 0.4, 0.72, 0.87), 30
# Chains stick in such a place, which is rare. The mean acceptance hardly shows it.
_WARINESS = 30
_FINEST = 0.08  # the shortest step that this asks for: in a funnel, none would be short enough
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
        gaussian: The target's own mean and basis.
        gaussian_until: The log volume of the fit, past which they have to be found anew.
        warped: For each coordinate, whether the fit is of the log of its distance to a bound.
        num_moved: How often a chain was taken out of a negligible mode.
        factors: For each chain, its own factor on the flight time, if the chains are apart.
        excursions: How many windows have gone on looking for other modes.
        witnesses: A point and its log density, at home and in a mode that they found; or NaN.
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
    gaussian_until: Any
    warped: Any
    num_moved: Any
    factors: Any
    excursions: Any
    witnesses: Any


@dataclass
class Course:
    """All that is fixed during a warm-up."""

    driver: Driver
    keys: Keys
    target: Piecewise
    outline: Outline
    sampler: Adjusted
    kicked: bool
    num_windows: int
    length: int
    scatters: bool  # whether to look for other modes
    own_starts: bool  # whether each chain was given a place, so that a mode may have been chosen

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
        # Scales fitted to a few draws would only spoil what the presolve has found.
        self.refits = not (size > LARGEST_DENSE and getattr(target.chart, "is_round", False))
        self.has_jumps = any(map(is_jump, target.sites))
        self.last_locating = max(self.num_windows * 3 // 5, min(self.num_windows, 4))
        concave = is_own_stand_in(target) and not self.has_jumps and target.fixed_planes
        self.scatters &= size <= 50 and not concave and target.density.original.bears_far_points
        self.scatters &= self.num_windows >= 20 and len(self.keys.steps) > 1
        # In a few dimensions, rejection deals with the walls that lines cannot fold at.
        folded = 0 if self.bounds is None else self.bounds.num_walls
        slanted = np.int32(count_kept(target, Stops.WALLS)) > folded
        self.oblique = slanted & (size > 3)
        # Large jumps, atoms and slanted walls make corners that no reference fits, and that warm-up
        # seldom sees.
        corners = slanted & (size <= 10) | (self.few_jumps and not is_own_stand_in(target))
        care = 50 if isinstance(target.chart, SoftThreshold) else 1 + 9 * corners
        self.budgets = _CHEAPEST * care, max(_DEAREST, _MOST_EVALUATIONS * unit)
        if not self.kicked:
            self.first_step = 2 * size**-0.5

    def start(self, points: Any, status: Any, first_fit: Fit) -> Progress:
        size, dtype = self.target.dimension, self.target.dtype
        standings = Standings.empty(len(self.arms.stops), size, dtype)
        shape = shape_of_basis(self.target) if self.arms.own.any() else (size,)
        gaussian = (
            np.zeros(size, dtype),
            np.eye(size, dtype=dtype) if len(shape) == 2 else np.ones(size, dtype),
        )
        step, level, hit_rate, until = np.array([self.first_step, np.nan, 0, -np.inf], dtype)
        return Progress(
            points,
            status,
            first_fit,
            standings,
            np.True_,
            step,
            level,
            hit_rate,
            gaussian,
            until,
            np.zeros(size, bool),
            np.int32(0),
            np.ones(len(points), dtype),
            np.int32(0),
            np.full((2, size + 1), np.nan, dtype),
        )

    def filled(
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

    def folds(self, progress: Progress, none: Any = np.False_) -> Bounds | None:
        """The bounds at which straight flights fold."""
        if self.bounds is None:
            return None
        return Warp.of(self.bounds, progress.warped | none).rest_of(self.bounds)

    def seen(self, window: Window, before: Any, after: Any) -> Window:
        """A window that was flown with some coordinates warped, in those that are warped now."""
        if not self.may_warp or self.bounds is None:
            return window
        whole, added = Warp.of(self.bounds, after), Warp.of(self.bounds, after & ~before)
        return only_if(after.any(), lambda: in_warp(window, whole, added), window)

    def flown(
        self, index: Any, progress: Progress, sampler: Adjusted, count: Any, gain: Any, longest: Any
    ) -> tuple[Progress, Any, Any]:
        """Run one window. Gives its draws, if they are of use, and each chain's `stretch`."""
        among = {*map(Stops, self.arms.stops)} | {distinct_stops(self.target)[Stops.WALLS]}
        among |= set() if sampler.named else {Stops.NONE}
        among = set(Stops) if is_traced(self.sampler.stops) else among
        # Shorter steps between kicks do nothing for the rejections that passed jumps cause.
        passes = self.has_jumps & (
            (sampler.stops != Stops.JUMPS) | (not keeps_all_jumps(self.target))
        )
        aims = namespace(sampler).asarray([*_AIMS[:2], _AIMS[2 + (self.target.dimension < _FEW)]])
        kind = (sampler.num_kicks > 0) * (2 - passes)
        # While the bulk is being found, with a high gain, any step is unstable somewhere.
        wary = (kind == 2) * (gain < 1) * (self.target.dimension < _FEW)
        wary *= sampler.flight_time > _FINEST * sampler.num_kicks
        steering = aims[kind], longest, _WARINESS * wary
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
        chains = Chain.at(progress.points, progress.status, gain, progress.factors)
        chains, trace = self.driver.run(plan, schedule, self.keys.steps, chains)
        progress = progress._replace(points=chains.point, status=chains.status)
        usable = not self.driver.interrupted and self.length >= _SHORTEST_WINDOW
        return progress, Window.of(trace) if usable else None, chains.stretch
