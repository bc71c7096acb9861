"""The warm-up of flights: what it holds fixed, and the flights of each window.

The first windows *locate* the bulk and its scales, with straight flights. Then two *search* for
other modes, and the rest *select* a way of flying.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from pdmp_jax.adaptation import fit
from pdmp_jax.adaptation.candidates import (
    Candidate,
    Prices,
    candidates_for,
    is_own_stand_in,
    is_patchy,
    prices,
    priorities,
    product_cost,
)
from pdmp_jax.adaptation.fit import Fit
from pdmp_jax.adaptation.flight_state import (
    LOCATE,
    SEARCH,
    SELECT,
    FlightSettings,
    FlightState,
    Location,
)
from pdmp_jax.adaptation.gaussian import OwnGaussian
from pdmp_jax.adaptation.landmarks import first_landmarks, in_one_mode, stage_at
from pdmp_jax.adaptation.loop import Adapter, Run, Window
from pdmp_jax.adaptation.low_rank import Stretch
from pdmp_jax.adaptation.poles import in_warp, poles
from pdmp_jax.adaptation.pool import Persistence
from pdmp_jax.adaptation.ready import Keys, Request
from pdmp_jax.adaptation.scales import first_likelihoods, in_scales
from pdmp_jax.adaptation.selection import CLOSING, Scores, Trajectory, first_trial
from pdmp_jax.adaptation.step_size import StepSize, event_budget
from pdmp_jax.exploration.guards import guarded
from pdmp_jax.exploration.search import KnownModes, most_promising
from pdmp_jax.kernels.planning import can_kick, distinct_stops, make_sweep
from pdmp_jax.kernels.scales_planning import scales_of
from pdmp_jax.kernels.sweep import Chain
from pdmp_jax.kernels.warp import Warp
from pdmp_jax.samplers.adjusted import Adjusted, Stops
from pdmp_jax.targets.jumps import is_jump
from pdmp_jax.targets.polytope import LARGEST_DENSE
from pdmp_jax.targets.stand_in import (
    FEW_DIMENSIONS,
    Bounds,
    Outline,
    has_few_jumps,
    has_slanted_walls,
    keeps_all_jumps,
)
from pdmp_jax.xla.eager import Values, concrete, either, lazily, namespace, only_if, pick
from pdmp_jax.xla.loops import is_traced

# Target acceptance rates: with no kicks; with kicks that pass jumps; with kicks; and with kicks in
# few dimensions, where a rejection usually means high local curvature.
_AIMS, _FEW = (0.3, 0.4, 0.72, 0.87), 30
_LONGEST_STEP = 2.2  # in first steps: about where a Gaussian meets the last of those aims
# The least that a draw should cost, since keeping one is not free; and the most, unless the density
# is so dear that this many evaluations cost more.
_CHEAPEST, _DEAREST, _MOST_EVALUATIONS = 2e3, 2e6, 1000


@dataclass
class FlightWarmup:
    """A `Warmup`. Unless it `selects`, every window locates."""

    keys: Keys
    request: Request
    outline: Outline
    sampler: Adjusted
    starts: Values
    num_windows: int
    length: int
    selects: bool = True
    skip: int = 0  # the steps between its end and the first draw
    adapters: Sequence[Adapter[FlightState]] = ()

    def __post_init__(self) -> None:
        target, sampler, size = self.request.target, self.sampler, self.request.target.dimension
        self.target, self.kicked = target, can_kick(target, self.sampler)
        self.hierarchy, self.bounds = self.request.hierarchy, self.outline.bounds
        if self.hierarchy is not None and self.bounds is not None:
            self.bounds = self.hierarchy.rest_of(self.bounds)
        patchy, has_scales = is_patchy(target, self.outline), bool(self.hierarchy)
        # In few dimensions, a straight flight past jumps seldom ends in a small region, which a
        # window seldom shows. So it is kept short, and tried only if it has bounds to fold at.
        self.overshoots = patchy and size < _FEW and not has_scales
        straight = self.bounds is not None or not self.overshoots
        fits_badly = has_scales or patchy
        self.candidates = candidates_for(target, sampler, self.kicked, fits_badly, straight)
        each = [Candidate(*one) for one in zip(*self.candidates, strict=True)]
        self.prices = np.array(
            [[prices(target, one, dense) for one in each] for dense in (False, True)], target.dtype
        )
        plain = prices(target, Candidate(Stops.NONE, False, self.kicked, False), False)
        unit = plain.kick if self.kicked else plain.flight
        self.toll = max(1.15, 1 + 2 * product_cost(size) / unit)
        self.first_step = 0.6 * size**-0.25 if self.kicked else 2 * size**-0.5
        self.has_jumps = any(map(is_jump, target.sites)) and bool(self.outline.broken.any())
        free = all(part is None for part in (sampler.basis, sampler.center, sampler.stops))
        self.may_warp = self.outline.bounds is not None and self.kicked and self.selects
        self.may_warp &= not sampler.named and (free or sampler.warped is not None)
        # Scales fitted to a few draws would only spoil what the presolve has found.
        self.refits = not (size > LARGEST_DENSE and getattr(target.chart, "is_round", False))
        self.has_low_rank = size > LARGEST_DENSE and self.kicked and self.refits and self.selects
        self.has_low_rank &= not sampler.named and sampler.basis is None
        self.last_locating = max(self.num_windows * 3 // 5, min(self.num_windows, 4))
        self.own_starts = self.request.saved is not None or self.request.per_chain_start
        concave = is_own_stand_in(target) and not self.has_jumps and target.fixed_planes
        self.searches = size <= 50 and not concave and target.density.original.bears_far_points
        self.searches &= self.num_windows >= 20 and len(self.starts) > 1 and not sampler.named
        slanted = has_slanted_walls(target, self.outline.bounds)
        self.oblique = slanted if size > FEW_DIMENSIONS else np.False_
        # Large jumps and oblique walls make corners that a Gaussian fits badly and warm-up rarely
        # visits. So a draw gets more flights there than its autocorrelation asks for.
        corners = slanted & (size <= 10) | (has_few_jumps(target) and not is_own_stand_in(target))
        self.budgets = _CHEAPEST * (1 + 9 * corners), max(_DEAREST, _MOST_EVALUATIONS * unit)

    def first_state(self, status: Values, basis: Values) -> FlightState:
        size, dtype, zero = self.target.dimension, self.target.dtype, np.int32(0)
        warped, likelihoods = np.zeros(size, bool), self.sampler.likelihoods
        if self.hierarchy is not None and likelihoods is None:
            likelihoods = first_likelihoods(self.hierarchy, self.bounds, dtype, ~self.oblique)
        if self.hierarchy is not None and self.bounds is not None and self.may_warp:
            # A scale with a bound flies as its logarithm, in which its neck is an ordinary tail.
            bounded = (self.bounds.lower > -np.inf) | (self.bounds.upper < np.inf)
            warped = self.hierarchy.scales & bounded & ~self.oblique
        return FlightState(
            points=self.starts,
            status=status,
            factors=np.ones(len(status), dtype),
            phase=LOCATE,
            fit=Fit.first(self.starts[0], basis),
            stretch=Stretch.none(size, dtype) if self.has_low_rank else None,
            warped=warped,
            location=Location(*np.array([self.first_step, 0, np.nan, 0], dtype)),
            persistence=Persistence.unknown(size, dtype),
            scores=Scores.empty(len(self.candidates.stops), dtype),
            gaussian=OwnGaussian.unknown(self.target) if self.candidates.own.any() else None,
            num_searches=zero,
            num_moved=zero,
            two_modes=np.full((2, size + 1), np.nan, dtype),
            landmarks=first_landmarks(self.request.hinges, self.starts),
            likelihoods=likelihoods,
            moves=self.sampler.typed(dtype).moves,
        )

    def folds(self, warped: Values) -> Bounds | None:
        """The bounds at which straight flights fold."""
        bounds = self.bounds
        return None if bounds is None else Warp.of(bounds, warped).rest_of(bounds)

    def scales(self, state: FlightState) -> Values:
        """Those of the fit, with a warped coordinate's in its own units."""
        if self.bounds is None or not self.may_warp:
            return state.fit.scales
        slopes = Warp.of(self.bounds, state.warped).slope(state.points)
        return state.fit.scales * slopes.mean(0)

    def planned(self, index: Values, state: FlightState) -> tuple[FlightState, Run]:
        xp, target, size = namespace(index, state, self.oblique), self.target, self.target.dimension
        drawing = index >= self.num_windows
        phase = xp.where(drawing, SELECT, state.phase) if self.selects else LOCATE
        locates = np.False_ if self.sampler.named else phase != SELECT
        closing = self.num_windows - index <= min(CLOSING, self.num_windows // 6)
        trial = self._trial(state, drawing, closing)
        record = state.scores.record(trial)
        number = record.candidate.astype(np.int32)
        # Straight flights that pass all jumps are cheap and safe on any target.
        safe = Candidate(
            self.oblique * np.int32(Stops.WALLS), self.oblique, np.bool_(self.kicked), np.False_
        )
        chosen = Candidate._make(pick(column, number) for column in self.candidates)
        way = either(locates, safe, chosen)

        state, center, fitted, basis = self._reference(state, way)
        dense = basis.ndim == 2 and xp.any(basis != xp.diag(xp.diag(basis))) | way.looped
        price = Prices(*pick(pick(self.prices, xp.asarray(dense, np.int32)), number))
        trial_inputs = trial, chosen, price, state.location.step, self.budgets, closing
        trajectory = lazily(
            locates, lambda: self._locating(state), lambda: state.scores.trajectory(*trial_inputs)
        )
        sampler = self._sampler(state, way, locates, center, basis, trajectory)
        step_time = xp.asarray(trajectory.num_flights * sampler.flight_time, target.dtype)
        if self.request.step_time is not None:
            step_time = either(drawing, xp.asarray(self.request.step_time, target.dtype), step_time)

        # The step size follows the acceptance quickly at first, and not at all in the draws.
        gain = xp.where(record.score > -np.inf, xp.where(closing, 0.05, 0.15), 0.7)
        gain = xp.where(drawing, 0, xp.where(locates, 1.5, gain))
        # Reflections cost time and never cause a rejection, so the length needs a limit of its own.
        longest = xp.where(trajectory.num_kicks > 0, 2, record.longest / trajectory.flight_time)
        longest = xp.minimum(longest, self._stable_growth(way, trajectory))
        longest = xp.where(locates, xp.where(way.looped, 6 / trajectory.flight_time, 1e4), longest)
        longest = xp.where(drawing, np.inf, longest * xp.max(state.factors))
        first = (index - self.num_windows) * self.length - self.skip
        controller = self._controller(sampler, first, gain, longest)
        budget = xp.where(locates, event_budget(size) // 10, event_budget(size))
        limit = xp.where(drawing, self.request.max_events, budget)
        options: Any = {
            "among": self._stops(),
            "structure": self.request.structure(),
            "stage": stage_at(index, self.num_windows),
            "halves": ~locates,  # on the way from a far start, no flight keeps its energy
        }
        kernel = make_sweep(
            target, self.outline, sampler, step_time, limit, kicked=self.kicked, **options
        )

        points, status = state.points, state.status
        if self.searches:
            points = only_if(phase == SEARCH, lambda: self._excursion_starts(state), points)
        if self.selects:
            places = self.outline.bounds, sampler, self.starts, points, status, state.fit.scales
            status = only_if(drawing, lambda: guarded(target, *places, self._stops()), status)
        settings = FlightSettings(sampler, step_time, phase, trial, trajectory, price, fitted)
        return state, Run(kernel, Chain.at(points, status, state.factors), controller, settings)

    def _stops(self) -> set[Stops]:
        """Those that a window may have, and so that `jit` has to compile."""
        if is_traced(self.sampler.stops):
            return set(Stops)
        found = {*map(Stops, self.candidates.stops)} if self.selects else set()
        if not self.sampler.named:
            found.add(Stops.NONE)
            if is_traced(self.oblique) or self.oblique:
                found.add(distinct_stops(self.target)[Stops.WALLS])
        return found

    def _locating(self, state: FlightState) -> Trajectory:
        """From a far start, a long flight gathers speed and overshoots. So the first are short."""
        xp, size, (step, effort, *_) = namespace(state), self.target.dimension, state.location
        if not self.kicked:
            count = namespace(self.oblique).where(self.oblique, 1, min(2 + size, 50))
            return Trajectory(0 * step, step, count + 0 * step)
        usual = round(2 + 1.8 * size ** (1 / 3))
        kicks, count = xp.maximum(usual * effort, 2), xp.where(effort > 0, 1, usual // 2)
        return Trajectory(kicks, kicks * step, count + 0 * step)

    def _trial(self, state: FlightState, drawing: Values, closing: Values) -> Values:
        """That for a window which selects, or for the draws."""
        xp, ways = namespace(state, drawing, self.oblique), self.candidates
        # The draws of a warm-up that is too short to select are made much as it located.
        likeness = 4 * (ways.looped == xp.asarray(self.oblique)) + 2 * ~ways.curved + ways.kicked
        transformed = xp.any(state.warped)
        if state.likelihoods is not None:
            transformed |= xp.any(state.likelihoods[0] < np.inf)
        facts = state.scores.best, state.location.hit_rate, self.oblique, transformed
        ranks = priorities(self.target, self.sampler, ways, self.prices, *facts)
        # Short flights only diffuse along the long neck of a scale, which a window seldom shows.
        shortens = self.hierarchy is None
        trial = state.scores.next_trial(ways, ranks, closing, shortens, self.overshoots)
        return xp.where(
            drawing & (state.scores.best == -np.inf), first_trial(xp.argmax(likeness)), trial
        )

    def _reference(
        self, state: FlightState, way: Candidate
    ) -> tuple[FlightState, Values, Values, Values]:
        """The state, and the reference's centre, its fitted basis and the basis that it has."""
        xp, straight = namespace(state, way), ~way.curved & ~way.looped
        stretched = state.stretch is not None and xp.any(state.stretch.stretches != 1)
        bounds = self.folds(state.warped)
        fitted = fit.basis_for(state.fit, self.toll, straight | stretched, straight, bounds)
        # Flights that stop have a Gaussian reference. With no kicks to correct it, chains would
        # stick in any heavier tail, so it is made wider than the draws.
        margin = 1 + 0.6 * self.target.dimension**-0.5
        basis = either(way.looped & way.curved & ~way.kicked, margin * fitted, fitted)
        if state.gaussian is None:
            return state, state.fit.center, fitted, basis
        point = pick(state.points, xp.argmax(state.status == 0))
        own = state.gaussian.found(self.target, point, state.fit.basis, way.own)
        center = either(way.own, own.center, state.fit.center)
        basis = _either_basis(way.own, own.basis, basis)
        return state._replace(gaussian=own), center, fitted, basis

    def _sampler(
        self,
        state: FlightState,
        way: Candidate,
        locates: Values,
        center: Values,
        basis: Values,
        trajectory: Trajectory,
    ) -> Adjusted:
        """The sampler for a window. What the user has set holds, except in locating."""
        xp, given = namespace(state, way), self.sampler
        heavy, nonstop = way.curved & ~way.looped & ~way.own, ~way.looped & ~way.own
        # Kicks already follow heavy tails, and a heavy-tailed speed would make them unstable.
        degrees = xp.maximum(state.fit.degrees_of_freedom, 10 * way.kicked)
        settings = {
            "center": center,
            "basis": basis,
            "stops": way.stops,
            "frequency": way.curved,
            "degrees_of_freedom": xp.where(heavy, degrees, np.inf),
            "num_kicks": trajectory.num_kicks,
            "flight_time": trajectory.flight_time * given.unit_time(self.target.dimension),
            "warped": state.warped,
        }
        if state.stretch is not None:
            settings["directions"] = state.stretch.directions
            settings["stretches"] = xp.where(nonstop, state.stretch.stretches, 1)
        elif given.stretches is not None:
            settings["stretches"] = 1 + 0 * given.stretches
        learnt = {name: getattr(state, name) for name in ("landmarks", "likelihoods", "moves")}
        tuned = replace(given, **settings, **learnt)
        tuned = tuned.filled(refresh_rate=0)
        own = given.filled(**settings, refresh_rate=0)
        tuned, own = (part.typed(self.target.dtype) for part in (tuned, own))
        merged = {
            name: (_either_basis if name == "basis" else either)(
                locates, getattr(tuned, name), getattr(own, name)
            )
            for name in settings
            if getattr(given, name) is not None
        }
        return replace(tuned, **merged)

    def _stable_growth(self, way: Candidate, trajectory: Trajectory) -> Values:
        """The most that straight flights past jumps may grow, in few dimensions.

        Their aim is low, to allow for the jumps. Alone it would take the step between kicks to the
        edge of stability in a wide region, and no flight could then enter a narrower one.
        """
        if not self.has_jumps or self.target.dimension >= _FEW or self.sampler.basis is not None:
            return np.inf
        room = _LONGEST_STEP * self.first_step * trajectory.num_kicks / trajectory.flight_time
        return namespace(way, room).where(way.kicked & ~way.curved & ~way.looped, room, np.inf)

    def _controller(self, sampler: Adjusted, first: Values, gain: Values, longest: Values) -> Any:
        xp, few = namespace(sampler, gain), self.target.dimension < _FEW
        # Shorter steps between kicks do nothing for rejections that passed jumps or walls cause.
        stopped = (sampler.stops == Stops.JUMPS) & keeps_all_jumps(self.target)
        smooth, kicked = stopped | (not self.has_jumps), sampler.num_kicks > 0
        aim = xp.where(kicked, xp.where(smooth, _AIMS[2 + few], _AIMS[1]), _AIMS[0])
        return StepSize.of(self.target.dtype, first, gain, aim, longest)

    def _excursion_starts(self, state: FlightState) -> Values:
        """Where copies of the chains go to look at what a search has found."""
        seeds = concrete(self.keys.spread) + state.num_searches.astype(np.uint32)
        known = KnownModes.around(self.target.density, state.points, self.scales(state))
        return most_promising(seeds, self.target.density, known, state.points)

    def observed(self, state: FlightState, window: Window) -> tuple[FlightState, Window]:
        xp, settings = namespace(state, window.trace), window.run.settings
        pool = window.pool.with_gradients(window.trace.statistics[0].gradient)
        away, warped = settings.phase == SEARCH, state.warped
        ends = pool.points[:, -1]
        if (scales := scales_of(self.hierarchy, state.likelihoods)) is not None:
            pool = only_if(~away, partial(in_scales, pool, scales), pool)
        if self.may_warp and (bounds := self.bounds) is not None:
            due = (settings.phase == LOCATE) & ~self.oblique
            warped = warped | due & poles(pool, cast(Bounds, self.folds(warped)))
            warps = Warp.of(bounds, warped), Warp.of(bounds, warped & ~state.warped)
            pool = only_if(~away & warped.any(), partial(in_warp, pool, *warps), pool)
        pool = in_one_mode(pool, self.request.hinges, state.fit.center)
        own = pool.separated(self.target.density, ends, ~away & (window.index >= 2))
        logs = xp.log(window.chains.factor)
        factors = xp.where(own.apart, xp.exp(logs - xp.mean(logs)), 1).astype(logs.dtype)
        # Without kicks, a chain's acceptance is mostly a matter of its distance from the reference.
        straight = (settings.sampler.num_kicks > 0) & (settings.sampler.frequency == 0)
        factors = either(straight | (settings.phase == LOCATE), factors, state.factors)
        moved = window.chains.point, window.chains.status, factors
        points, status, factors = either(away, state[:3], moved)
        state = state._replace(points=points, status=status, factors=factors, warped=warped)
        return state, window._replace(pool=own)


def _either_basis(flag: Values, first: Values, second: Values) -> Values:
    """One of two bases. If the choice is traced, scales may have to become a matrix."""
    if is_traced(flag) and first.ndim != second.ndim:
        first, second = (namespace(flag).diag(b) if b.ndim == 1 else b for b in (first, second))
    return either(flag, first, second)
