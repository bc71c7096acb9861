"""The adapters that tune flights. Each has one rule, which its docstring states."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pdmp_jax.adaptation import fit
from pdmp_jax.adaptation.fit import Fit
from pdmp_jax.adaptation.flight_state import LOCATE, SEARCH, SELECT, FlightState, Location
from pdmp_jax.adaptation.flights import FlightWarmup
from pdmp_jax.adaptation.landmarks import Landmarks
from pdmp_jax.adaptation.loop import Adapter, MoveAdapters, Sometimes, Window
from pdmp_jax.adaptation.pool import SHORTEST_WINDOW
from pdmp_jax.adaptation.scales import Likelihoods
from pdmp_jax.adaptation.step_size import growth
from pdmp_jax.exploration import masses
from pdmp_jax.samplers.adjusted import Stops
from pdmp_jax.xla.eager import Values, either, namespace, only_if

_NUM_SEARCHES = 2
_SLOW, _OFTEN_OUTSIDE, _MOST_EFFORT = 0.7, 0.2, 16
_TO_LOCATE = 8  # the windows that it takes to locate again and still select


def adapters_for(warmup: FlightWarmup) -> list[Adapter[FlightState]]:
    """Those that a warm-up has use for, in the order in which they act."""
    if warmup.length < SHORTEST_WINDOW:
        return []

    def during(adapter: Any, *phases: np.int32, until: float = np.inf) -> Sometimes:
        def due(_: FlightState, window: Window) -> Values:
            now = sum(window.run.settings.phase == phase for phase in phases) > 0
            return now & (window.index < until)

        return Sometimes(due, adapter)

    # The last windows measure the flights that will be used, so the fit has to stay as it is.
    last, at_home = warmup.num_windows - 2 if warmup.selects else np.inf, (LOCATE, SELECT)
    found = [during(Mixing(), *at_home)]
    found += [during(Locating(warmup), LOCATE)] * (not warmup.sampler.named)
    found += [during(Selection(warmup), SELECT)] * warmup.selects
    found += [during(Metric(), SELECT, until=last)] * (warmup.selects and warmup.refits)
    found += [during(LowRank(warmup), *at_home, until=last)] * warmup.has_low_rank
    found += [during(Rescue(warmup), *at_home, until=last)]
    if warmup.hierarchy and warmup.hierarchy.flown and warmup.sampler.likelihoods is None:
        likelihoods = Likelihoods(warmup.hierarchy, warmup.target.density)
        found += [during(likelihoods, *at_home, until=warmup.last_locating + 2)]
    found += [during(Landmarks(hinges), *at_home)] if (hinges := warmup.request.hinges) else []
    found += [during(Excursion(warmup), SEARCH)] * warmup.searches
    found += [during(MoveAdapters(warmup.sampler.adapters), *at_home)] * bool(warmup.sampler.moves)
    return list(found)


class Mixing:
    """Estimate the largest lag-one autocorrelation."""

    def update(self, state: FlightState, window: Window) -> FlightState:
        return state._replace(persistence=state.persistence.updated(window.pool))


@dataclass
class Locating:
    """Fit each window afresh, until the scales and the level hold still and the chains mix.

    Where they do not mix, flights are too short for the widest directions, so their kicks double.
    """

    warmup: FlightWarmup

    def update(self, state: FlightState, window: Window) -> FlightState:
        warmup, (index, run, _, trace, pool), old = self.warmup, window, state.location
        xp, size = namespace(state, index, trace, warmup.oblique), warmup.target.dimension
        step, rewarped = old.step * growth(window), state.warped & ~run.settings.sampler.warped
        new = flown = state.fit._replace(basis=run.settings.basis)
        if warmup.may_warp:
            afresh = Fit.first(flown.center, xp.where(rewarped, 1, flown.scales))
            flown = either(xp.any(rewarped), afresh, flown)
        if warmup.refits:
            near = fit.near_bounds(flown, warmup.folds(state.warped))
            broken = warmup.outline.broken | warmup.oblique | near
            new = fit.located(flown, pool, step, index, broken)
        change, level = new.scales / flown.scales, pool.mean(pool.logdensity)

        # More kicks would only add to the jumps that a flight passes, or the walls that it meets.
        slow = (state.persistence.linear > _SLOW) & (index >= 2) & ~warmup.oblique
        slow &= pool.mean(trace.statistics[0].outcomes.outside) < _OFTEN_OUTSIDE
        slow &= warmup.kicked and not warmup.has_jumps
        settled = (index >= 4) & ~slow & (xp.max(xp.abs(xp.log(change))) < np.log(3.5))
        settled &= xp.abs(level - old.level) < 3 + size**0.5
        # A negligible mode, or the tail of a pole, takes some more windows to show.
        settled &= (index >= 8) | ~(pool.apart | xp.any(state.warped))
        settled = settled & ~xp.any(rewarped) | (index + 1 >= warmup.last_locating)

        following = xp.clip(step / xp.min(change), warmup.first_step / 30, 1.5 * warmup.first_step)
        # Once the scales hold still, their noise must not undo what the acceptance has taught.
        following = xp.where(index >= 4, xp.minimum(following, step), following)
        location = Location(
            xp.where(following > 0, following, warmup.first_step),
            xp.clip(old.effort * (1 + slow), 1, _MOST_EFFORT),
            level,
            pool.mean(trace.info.num_hits) / pool.mean(trace.statistics[0].elapsed),
        )
        # Chains that the user has started in separate modes are left to show those.
        searches = warmup.searches & (state.num_searches == 0) & ~(pool.apart & warmup.own_starts)
        return state._replace(
            fit=new,
            location=Location._make(xp.asarray(part, step.dtype) for part in location),
            phase=xp.where(settled, xp.where(searches, SEARCH, SELECT), LOCATE),
        )


@dataclass
class Selection:
    """Score the window's trial by its effective draws for each unit of counted cost."""

    warmup: FlightWarmup

    def update(self, state: FlightState, window: Window) -> FlightState:
        warmup, pool, info = self.warmup, window.pool, window.trace.info
        settings = window.run.settings
        xp, flown, price = namespace(state, window.trace), settings.trajectory, settings.price
        events = pool.mean(info.num_hits + info.num_bounces)
        cost = (flown.num_flights - 1) * price.flight + price.of(
            pool.mean(info.num_gradients), events
        )
        flown = flown._replace(flight_time=flown.flight_time * growth(window))
        # Only flights that stop can tell the user of a jump that is seldom crossed.
        hits, crossings = pool.mean(info.num_jump_hits), pool.mean(info.num_jump_crossings)
        handicap = xp.where((hits * pool.size >= 20) & (crossings < 0.02 * hits), 100.0, 1.0)
        if warmup.kicked and not warmup.has_jumps:
            # Flights with no kicks are marked down if they are short or often rejected: the fit is
            # then poor, and they stick in skewed or heavy tails that a short window misses.
            blind = (settings.sampler.num_kicks == 0) & (settings.sampler.stops == Stops.NONE)
            success = xp.clip(pool.mean(info.acceptance) / 0.75, 0.55, 1)
            handicap *= xp.where(blind, xp.minimum(flown.flight_time, 1) ** 2 * success**6, 1)
        scores = state.scores.scored(settings.trial, flown, state.persistence.worst, cost, handicap)
        is_last = window.index == warmup.num_windows - 1
        return state._replace(scores=either(is_last, scores.recent(), scores))


class Metric:
    """Add the window to the fit, in proportion to its effective draws."""

    def update(self, state: FlightState, window: Window) -> FlightState:
        kicked = window.run.settings.sampler.num_kicks > 0
        return state._replace(fit=fit.refined(state.fit, window.pool, kicked))


@dataclass
class LowRank:
    """Stretch the directions that the scales miss, among coordinates that are free of surfaces."""

    warmup: FlightWarmup

    def update(self, state: FlightState, window: Window) -> FlightState:
        old: Any = state.stretch
        near = fit.near_bounds(state.fit, self.warmup.folds(state.warped))
        free = ~(near | self.warmup.outline.broken | self.warmup.oblique)
        due = (window.index >= 2) & (window.run.settings.sampler.num_kicks > 0) & (free.sum() > 100)
        arguments = window.pool, state.fit.fisher_scales, free
        stretch = only_if(due, lambda: old.refitted(*arguments), old)
        return state._replace(stretch=stretch)


@dataclass
class Rescue:
    """Move a chain to the best one's place, if its own mode is shown to hold next to no mass."""

    warmup: FlightWarmup

    def update(self, state: FlightState, window: Window) -> FlightState:
        warmup, pool, settings = self.warmup, window.pool, window.run.settings
        xp, chains = namespace(state, window.trace), np.arange(len(state.points))
        z, forces = fit.whitened(settings.basis, pool.points - pool.points[:, :1]), None
        steps = settings.trajectory.flight_time / xp.maximum(settings.trajectory.num_kicks, 1)
        due = settings.phase == LOCATE
        if warmup.kicked and not warmup.has_jumps:
            forces, due = fit.pulled(settings.basis, pool.gradients), settings.sampler.num_kicks > 0
        whole = pool.weights[:, 0] > 0
        sources = masses.rescuers(z, pool.logdensity, forces, steps * window.chains.factor, whole)
        sources = xp.where(due & (window.index >= 3), sources, chains)
        moved = xp.sum(sources != chains, dtype=np.int32)
        relocates = (moved > 0) & (window.index + _TO_LOCATE < warmup.num_windows)
        relocates &= not warmup.sampler.named
        return state._replace(
            points=state.points[sources],
            factors=state.factors[sources],
            phase=xp.where(relocates, LOCATE, state.phase),
            num_moved=state.num_moved + moved,
            two_modes=xp.where(moved > 0, np.nan, state.two_modes),
        )


@dataclass
class Excursion:
    """A copy that has found another mode of some weight takes its chain's place."""

    warmup: FlightWarmup

    def update(self, state: FlightState, window: Window) -> FlightState:
        warmup, xp, pool = self.warmup, namespace(state, window.trace), window.pool
        whole, ends = (window.chains.status == 0) & (state.status == 0), window.chains.point
        draws = pool.points, pool.logdensity, whole
        found, two_modes = masses.discoveries(
            warmup.target.density, state.points, warmup.scales(state), *draws
        )
        news, count = xp.any(found), state.num_searches + 1
        phase = xp.where(news | (count >= _NUM_SEARCHES), SELECT, SEARCH)
        return state._replace(
            points=xp.where(found[:, None], ends, state.points),
            phase=xp.where(news & (window.index + _TO_LOCATE < warmup.num_windows), LOCATE, phase),
            num_searches=count,
            two_modes=two_modes,
        )
