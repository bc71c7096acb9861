"""From the user's start to tuned ladders of temperatures.

Each of four rounds fits the modes that are known, tunes the ladder on them, and sends out scouts
for more. The replicas of the ladders serve as the crews and as the scouts, so one program is
compiled for all.
"""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from pdmp_jax.adaptation import modes as found
from pdmp_jax.adaptation.adjusted import guarded, kept_of
from pdmp_jax.adaptation.arms import product_cost
from pdmp_jax.adaptation.modes import Mode, first_step, one_of
from pdmp_jax.adaptation.ready import Keys, Ready, Request
from pdmp_jax.adaptation.schedule import equalised, first_betas
from pdmp_jax.adaptation.tuning import event_budget
from pdmp_jax.exploration.scatter import scouts
from pdmp_jax.exploration.support import inside, lifted, without_volume
from pdmp_jax.kernels.flights import most_events
from pdmp_jax.kernels.ladder import IDLE, Ladder, Rungs, count_kicks, make_ladder, stops_of
from pdmp_jax.kernels.laws import log_determinant
from pdmp_jax.kernels.planning import untuned
from pdmp_jax.kernels.steps import Driver, Schedule, Trace
from pdmp_jax.kernels.tempering import TARGET, Readings, Replicas
from pdmp_jax.samplers.adjusted import Adjusted, Stops
from pdmp_jax.status import Status
from pdmp_jax.targets.density import Density
from pdmp_jax.targets.piecewise import Piecewise
from pdmp_jax.targets.stand_in import Outline, count_kept
from pdmp_jax.targets.target import inward
from pdmp_jax.xla.eager import at_hand, either, mapped, namespace, only_if, pick

_MOST_MODES, _ROWS = 8, 25
# The windows of each round: to fit the modes, to tune the ladder, and to scout.
_ROUNDS = np.array([[8, 0, 3], [7, 3, 2], [7, 3, 2], [7, 8, 0]], np.int32)
_DEAREST = 1e7  # the counted cost of a draw, beyond which it gets no more sweeps


class _Search(NamedTuple):
    modes: Mode
    rungs: Rungs
    points: Any  # (chain, rung, coordinate)
    status: Any
    barrier: Any  # Σ r / (1 − r) over the rejections r between the target and the mixture
    clock: Any  # the windows so far
    strays: Any  # for each chain, the draw of this round that the modes account for least


def prepare(driver: Driver, keys: Keys, request: Request) -> Ready:
    """Warm up or resume, as the request asks."""
    target, saved, size = request.target, request.saved, request.target.dimension
    starts = at_hand(inside(driver, keys.inside, target, at_hand(request.points)))
    starts = at_hand(lifted(keys.launch, target, starts))
    status = (without_volume(target, starts) * Status.OUTSIDE_SUPPORT).astype(np.int32)
    outline, length = Outline.of(target), max(request.num_warmup // _ROUNDS.sum(), 10)
    course = _Course(driver, keys, target, request.prior, outline, int(length))
    precise = nullcontext() if driver.eager else jax.default_matmul_precision("highest")
    with np.errstate(all="ignore"), precise:
        if request.num_warmup:
            driver.add_steps(int(length * _ROUNDS.sum()) - request.num_warmup)
            rungs, points, status = course.warmed(starts, status, request.num_temperatures)
        else:
            assert saved is not None
            rungs = Rungs.of_state(saved)
            rungs, points = at_hand(rungs.typed(target.dtype)), _restored(course, saved)
        sampler, step_time = _untempered(target, request, rungs), request.step_time
        cold = namespace(points, rungs).take(points, rungs.cold, axis=1)
        if request.num_warmup:
            status = guarded(target, outline, sampler, starts, cold, status)
        step_time = sampler.flight_time * 2 if step_time is None else step_time
        tuning = kept_of(target, sampler, step_time, cold, np.ones(len(cold), target.dtype))
    tuning |= {f"ladder_{name}": part for name, part in rungs._asdict().items()}
    states = Replicas.at(points, status, rungs.steps, rows=course.rows)._replace(point=cold)
    limit = min(request.max_events, most_events(size))
    plan = make_ladder(target, request.prior, rungs)
    return Ready(plan, states, sampler, step_time, 2 * sampler.unit_time(size), limit, tuning)


def _restored(course: "_Course", saved: dict[str, Any]) -> Any:
    points = at_hand(inward(course.target, saved["replicas"]))
    seeds, flat = course.seeds_of_replicas(points.shape[1]), points.reshape(-1, points.shape[2])
    flat = inside(course.driver, seeds, course.target, flat)
    return at_hand(lifted(seeds, course.target, flat)).reshape(points.shape)


def _untempered(target: Piecewise, request: Request, rungs: Rungs) -> Adjusted:
    """The flights of the target's rung in its heaviest mode, for `result.sampler`."""
    assert isinstance(request.sampler, Adjusted)
    kicks = count_kicks(target)
    sampler = at_hand(request.sampler).filled(
        center=rungs.centers[0],
        basis=rungs.bases[0],
        frequency=0,
        num_kicks=kicks,
        flight_time=kicks * pick(rungs.steps, rungs.cold)[0],
        stops=stops_of(target),
    )
    return untuned(target, sampler, None)


@dataclass
class _Course:
    driver: Driver
    keys: Keys
    target: Piecewise
    prior: Density | None
    outline: Outline
    length: int

    @property
    def rows(self) -> int:
        return min(self.length, _ROWS)

    def seeds_of_replicas(self, count: int) -> Any:
        offsets = np.arange(count, dtype=np.uint32)[:, None]
        return (at_hand(self.keys.spread)[:, None] + offsets).reshape(-1, 2)

    def warmed(self, starts: Any, status: Any, count: int) -> tuple[Rungs, Any, Any]:
        xp, (chains, size) = namespace(starts, status, self.keys), starts.shape
        places = np.arange(min(_MOST_MODES, count))
        own = starts[places % chains]
        used = (places == 0) | (places < chains) & xp.any(own != own[0], axis=1)
        crew, step = chains * (count // len(places)), first_step(size) / 2
        modes = mapped(lambda pair: Mode.at(pair[0], None, step, crew, pair[1]), (own, used))
        points = xp.broadcast_to(starts[:, None], (chains, count, size))
        rungs = self._first_rungs(modes, count, xp.ones_like(modes.step))
        search = _Search(modes, rungs, points, status, 0 * modes.step[0], np.int32(0), starts)
        search = self.driver.repeat(len(_ROUNDS), self._round, search)

        original, kicks = self.target.density.original, count_kicks(self.target)
        cost = count * (kicks + 2) * (200 + original.gradient_cost + 4 * product_cost(size))
        sweeps = xp.clip(xp.round(1.5 + 0.6 * search.barrier), 1, np.clip(_DEAREST // cost, 1, 8))
        rungs = search.rungs._replace(num_sweeps=xp.nan_to_num(sweeps, nan=1))
        return rungs.typed(starts.dtype), search.points, search.status

    def _round(self, number: Any, search: _Search) -> _Search:
        (fitting, tuning, scouting), repeat = pick(_ROUNDS, number), self.driver.repeat
        search = repeat(fitting, lambda _, search: self._fitted(search), search)
        if self.driver.interrupted:
            return search
        search = self._laid_out(search._replace(modes=found.merged(search.modes)))
        search = repeat(tuning, self._tuned, search)
        return only_if(scouting > 0, lambda: self._scouted(search, scouting), search)

    def _flown(
        self, search: _Search, plan: Ladder, points: Any, steps: Any, gain: Any
    ) -> tuple[_Search, Replicas, Trace]:
        # Warm-up steps have negative numbers, and so keys that no draw will use.
        first = (search.clock - np.int32(_ROUNDS.sum())) * np.int32(self.length)
        budget, one = np.int32(event_budget(self.target.dimension) // 10), points.dtype.type(1)
        states, trace = self.driver.run(
            replace(plan, length=np.int32(self.length)),
            Schedule(first, self.length, np.asarray(one), budget, np.True_),
            self.keys.steps,
            Replicas.at(points, search.status, steps, gain, self.rows),
        )
        return search._replace(status=states.status, clock=search.clock + 1), states, trace

    def _apart(self, search: _Search, modes: Any) -> Ladder:
        """A plan in which each rung is a chain on the target, in the basis of its mode."""
        xp, own = namespace(search), search.modes
        rungs = search.rungs._replace(
            centers=xp.concatenate([own.fit.center, search.rungs.centers[-1:]]),
            bases=xp.concatenate([own.basis, search.rungs.bases[-1:]]),
            betas=xp.ones_like(search.rungs.betas),
        )
        plan = make_ladder(self.target, self.prior, rungs)
        return replace(plan, modes=modes.astype(np.int32), swaps=np.False_)

    def _fitted(self, search: _Search) -> _Search:
        xp, modes, (chains, count, size) = namespace(search), search.modes, search.points.shape
        number, rungs = len(modes.used), np.arange(count)
        each, places = count // number, rungs % number

        def by_mode(values: Any) -> Any:
            grouped = values[:, : each * number].reshape(chains * each, number, *values.shape[2:])
            return xp.swapaxes(grouped, 0, 1)

        points = xp.swapaxes(modes.crew, 0, 1).reshape(chains, -1, size)[:, rungs % (each * number)]
        busy = modes.used[places] & (rungs < each * number)
        plan = self._apart(search, xp.where(busy, places, IDLE))
        steps = xp.broadcast_to(modes.step, (count, number))
        search, states, _ = self._flown(search, plan, points, steps, 1.5)
        if self.driver.interrupted:
            return search
        steps = xp.exp(xp.mean(xp.log(by_mode(states.steps[:, rungs, places])), axis=1))
        bounds, broken = self.outline
        folded = 0 if bounds is None else bounds.num_walls
        broken = broken | (count_kept(self.target, Stops.WALLS) > folded)
        broken |= self.target.density.original.derivative is None

        def refit(parts: tuple[Mode, Any, Any]) -> Mode:
            due = parts[0].used & xp.all(search.status == 0)
            return only_if(due, lambda: found.refitted(*parts, broken, bounds), parts[0])

        modes = modes._replace(crew=by_mode(states.points))
        seen = by_mode(xp.swapaxes(states.seen, 1, 2))
        return search._replace(modes=mapped(refit, (modes, seen, steps)))

    def _first_rungs(self, modes: Mode, count: int, shrinks: Any) -> Rungs:
        xp, size = namespace(modes, shrinks), self.target.dimension
        # As wide as half the rungs can span.
        center, basis = found.wide_law(
            modes, float(np.clip(np.exp(0.3 * count / size**0.5), 2, 30))
        )
        log_width = (log_determinant(basis) - log_determinant(modes.basis[0])) / size
        betas, cold = first_betas(count, log_width, xp.log(shrinks[0]))
        levels = xp.where(modes.used, xp.nan_to_num(modes.level), -np.inf)
        weights = xp.exp(levels - xp.max(levels))
        weights = 0.7 * weights / xp.sum(weights) + 0.3 * modes.used / xp.sum(modes.used)
        rest = xp.where(np.arange(count) < cold, xp.exp(-2 * log_width), shrinks[0] ** -2)
        steps = modes.step * ((betas + (1 - betas) * rest) ** -0.5)[:, None]
        centers = xp.concatenate([modes.fit.center, center[None]])
        laws = centers, xp.concatenate([modes.basis, basis[None]]), xp.log(weights), shrinks
        return Rungs(betas, cold, steps, 1, *laws).typed(self.target.dtype)

    def _laid_out(self, search: _Search) -> _Search:
        """A ladder on the modes as they are now, with replicas from their crews."""
        xp, modes, (chains, count, _) = namespace(search), search.modes, search.points.shape

        def shrink(mode: Mode) -> Any:
            one = xp.ones_like(mode.step)
            return only_if(mode.used, lambda: found.shrink_of(self.target.density, mode), one)

        rungs = self._first_rungs(modes, count, mapped(shrink, modes))
        numbers = np.arange(chains * count).reshape(chains, count)
        lots = (0.5 + 0.618034 * numbers[..., None]) % 1
        places = xp.argmax(xp.cumsum(xp.exp(rungs.log_weights)) > lots, axis=-1)
        points = modes.crew[places, numbers % len(modes.crew[0])]
        return search._replace(rungs=rungs, points=points, strays=points[:, 0])

    def _tuned(self, index: Any, search: _Search) -> _Search:
        xp, rungs = namespace(search), search.rungs
        plan, gain = make_ladder(self.target, self.prior, rungs), xp.where(index < 3, 1.0, 0.3)
        search, states, trace = self._flown(search, plan, search.points, rungs.steps, gain)
        if self.driver.interrupted:
            return search
        late = np.s_[:, self.length // 3 :]
        rejections = xp.mean(Readings.of(trace.extras[late]).rejections, axis=(0, 1))
        logs = mapped(lambda mode: mode.log_gaussian(trace.points[late]), search.modes)
        logs = logs + rungs.log_weights[:, None, None]
        shares = xp.exp(logs - xp.max(logs, axis=0))
        shares, used = xp.mean(shares / xp.sum(shares, axis=0), axis=(1, 2)), search.modes.used
        weights = 0.6 * xp.exp(rungs.log_weights) + 0.36 * shares + 0.04 * used / xp.sum(used)
        steps = xp.exp(xp.mean(xp.log(states.steps), axis=0))
        rungs = rungs._replace(steps=steps, log_weights=xp.log(weights / xp.sum(weights)))
        fitted = np.arange(len(rejections)) >= rungs.cold
        barrier = xp.sum(fitted * rejections / (1.01 - rejections))
        rungs, sources = equalised(rungs, rejections)
        seen = xp.concatenate([search.strays[:, None], trace.points], axis=1)
        strays = found.least_explained(self.target.density, search.modes, seen)
        following = search._replace(rungs=rungs, points=states.points[:, sources])
        following = following._replace(barrier=barrier, strays=strays)
        return either(xp.all(xp.isfinite(weights)), following, search)

    def _scouted(self, search: _Search, num_windows: Any) -> _Search:
        xp, (chains, count, size) = namespace(search), search.points.shape
        first, rungs = one_of(search.modes, 0), np.arange(count)
        seeds = self.seeds_of_replicas(count) + (search.clock * 1024).astype(np.uint32)
        homes = search.points.reshape(-1, size)
        points = scouts(self.driver, seeds, self.target, homes, first.fit.scales)
        numbers, cold = np.arange(len(homes)), search.rungs.cold
        sifted = found.prospects(self.target.density, search.modes, search.clock, len(homes[::2]))
        usable = (numbers % 2 == 0)[:, None] & ~xp.isnan(sifted[numbers // 2])
        points = xp.where(usable, sifted[numbers // 2], points).reshape(search.points.shape)
        # Replicas near the target may be in a mode that the hot end has brought, so they stay.
        stays = (rungs <= cold) & (rungs >= cold - 2)
        points = xp.where(stays[:, None], search.points, points)
        strays = search.strays[:, None]
        points = xp.where((rungs == cold)[:, None] & ~xp.isnan(strays), strays, points)
        plan = self._apart(search, 0 * rungs)

        def window(index: Any, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            search, points, steps, _ = carry
            roams = (index == 0) & (rungs % 2 == 1) & ~stays & (self.prior is not None)
            powers = xp.stack([~roams, roams, 0 * roams], axis=1).astype(points.dtype)
            gain = xp.where(index < num_windows - 1, 2.0, 0.7)
            search, states, _ = self._flown(
                search, replace(plan, powers=powers), points, steps, gain
            )
            return search, states.points, states.steps, states.values[..., TARGET]

        steps = xp.broadcast_to(first.step, (chains, count, len(search.modes.used)))
        start = search, points, steps, 0 * points[..., 0]
        search, points, steps, values = self.driver.repeat(num_windows, window, start)
        seen = points.reshape(-1, size), values.ravel(), steps[..., 0].ravel()
        modes = found.recruited(self.driver, self.target.density, search.modes, *seen)
        return search._replace(modes=modes)
