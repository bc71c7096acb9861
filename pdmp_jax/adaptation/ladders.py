"""The warm-up of parallel tempering.

Each of four rounds fits a Gaussian to each known mode and, but for the first, tunes the
temperatures. All but the last then search for more modes. With swaps turned off, the replicas also
serve as the chains that fit each mode (its "crew") and as those that search (the "scouts"), so only
one program is compiled.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pdmp_jax.adaptation import modes as found
from pdmp_jax.adaptation.candidates import product_cost
from pdmp_jax.adaptation.landmarks import Landmarks, first_landmarks
from pdmp_jax.adaptation.loop import Adapter, MoveAdapters, Run, Sometimes, Window
from pdmp_jax.adaptation.modes import Mode, first_step
from pdmp_jax.adaptation.pool import Pool
from pdmp_jax.adaptation.ready import Keys, Request
from pdmp_jax.adaptation.schedule import equalised, first_betas
from pdmp_jax.adaptation.step_size import RungStepSizes, event_budget
from pdmp_jax.exploration.guards import guarded
from pdmp_jax.exploration.search import search
from pdmp_jax.exploration.support import inside
from pdmp_jax.kernels.carried_planning import with_carried
from pdmp_jax.kernels.ladder import ANY_MODE, IDLE, Rungs, count_kicks, make_ladder, stops_of
from pdmp_jax.kernels.laws import log_determinant
from pdmp_jax.kernels.planning import untuned
from pdmp_jax.kernels.rungs import TARGET, Replicas
from pdmp_jax.kernels.steps import Driver
from pdmp_jax.kernels.sweep import Move
from pdmp_jax.kernels.tempering import Tempering
from pdmp_jax.samplers.adjusted import Adjusted
from pdmp_jax.targets.density import values_of
from pdmp_jax.targets.frame import row_lengths
from pdmp_jax.targets.stand_in import Outline, has_slanted_walls
from pdmp_jax.xla.eager import Values, concrete, either, mapped, namespace, only_if, pick

FIT, TUNE, SEARCH, DRAW = range(4)
_ROUNDS = [8, 0, 3], [7, 3, 2], [7, 3, 2], [7, 8, 0]  # windows to fit, tune and search
# For each window: its phase, its number within that, and how many follow it there.
_WINDOWS = np.array(
    [
        *((p, i, n - 1 - i) for counts in _ROUNDS for p, n in enumerate(counts) for i in range(n)),
        (DRAW, 0, 0),
    ],
    np.int32,
)
NUM_WINDOWS = len(_WINDOWS) - 1
_MOST_MODES = 8
# In about nanoseconds: the cost of a draw beyond which it gets no more sweeps, and of a search.
_MAX_COST, _SEARCH_BUDGET = 1e7, 1e8


class LadderState(NamedTuple):
    """What warm-up has learnt so far.

    Attributes:
        points: With axes (chain, rung, coordinate).
        steps: The times between kicks that the last window ended with.
        barrier: Σ r / (1 − r) over the swaps' rejection rates r between the target and the mixture.
            The time of a round trip grows with it.
    """

    modes: Mode
    rungs: Rungs
    points: Values
    status: Values
    steps: Values
    barrier: Values
    landmarks: Values
    moves: tuple[Move, ...]


def seeds_of_replicas(keys: Keys, count: int) -> Values:
    """A seed for each of so many replicas of every chain."""
    offsets = np.arange(count, dtype=np.uint32)[:, None]
    return (concrete(keys.spread)[:, None] + offsets).reshape(-1, 2)


def untempered(request: Request, rungs: Rungs, moves: tuple[Move, ...]) -> Adjusted:
    """The flights of the target's rung in its heaviest mode, for `result.sampler`."""
    target, kicks = request.target, count_kicks(request.target)
    assert isinstance(request.sampler, Adjusted)
    sampler = replace(concrete(request.sampler), moves=moves).filled(
        center=rungs.centers[0],
        basis=rungs.bases[0],
        frequency=0,
        num_kicks=kicks,
        flight_time=kicks * pick(rungs.steps, rungs.cold)[0],
        stops=stops_of(target),
    )
    return untuned(target, sampler, None)


@dataclass
class LadderWarmup:
    """The `Warmup` of parallel tempering."""

    driver: Driver
    keys: Keys
    request: Request
    starts: Values
    length: int
    num_windows: int = NUM_WINDOWS
    adapters: Sequence[Adapter[LadderState]] = ()

    def __post_init__(self) -> None:
        self.target, self.outline = self.request.target, Outline.of(self.request.target)
        (phases, _, left), own = _WINDOWS.T, getattr(self.request.sampler, "adapters", ())

        def after(windows: np.ndarray, adapter: Adapter[LadderState]) -> Sometimes:
            return Sometimes(lambda _, window: pick(windows, window.index), adapter)

        self.adapters = [
            after(phases == FIT, ModeFits(self)),
            after((phases == FIT) & (left == 0), LadderLayout(self)),
            after(phases == TUNE, Spacing()),
            *[after(phases == TUNE, MoveAdapters(own))] * bool(own),
            after((phases != SEARCH) & (np.roll(phases, -1) == SEARCH), ModeSearch(self)),
            after((phases == SEARCH) & (left == 0), NewModes(self)),
        ]
        if self.request.hinges is not None:
            landmarks = after(phases != SEARCH, Landmarks(self.request.hinges))
            self.adapters = [*self.adapters, landmarks]

    def first_state(self, status: Values, moves: tuple[Move, ...]) -> LadderState:
        starts, count = self.starts, self.request.num_temperatures
        xp, (chains, size) = namespace(starts, status, self.keys), starts.shape
        places = np.arange(min(_MOST_MODES, count))
        own = starts[places % chains]
        used = (places == 0) | (places < chains) & xp.any(own != own[0], axis=1)
        crew, step = chains * (count // len(places)), first_step(size) / 2
        modes = mapped(lambda pair: Mode.at(pair[0], None, step, crew, pair[1]), (own, used))
        points = xp.broadcast_to(starts[:, None], (chains, count, size))
        with np.errstate(all="ignore"):
            rungs = self.first_rungs(modes, count, xp.ones_like(modes.step))
        steps = xp.broadcast_to(rungs.steps, (chains, *rungs.steps.shape))
        barrier = 0 * starts[0, 0]
        landmarks = first_landmarks(self.request.hinges, starts)
        return LadderState(modes, rungs, points, status, steps, barrier, landmarks, moves)

    def first_rungs(self, modes: Mode, count: int, shrinks: Values) -> Rungs:
        """The ladder that would suit the modes if they were Gaussian."""
        xp, size = namespace(modes, shrinks), self.target.dimension
        # The hot end is as wide as about half of the rungs can bridge.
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

    def planned(self, index: Values, state: LadderState) -> tuple[LadderState, Run]:
        xp, target, modes = namespace(index, state), self.target, state.modes
        (phase, number, left), (chains, count, size) = pick(_WINDOWS, index), state.points.shape
        fits, searches, drawing = phase == FIT, phase == SEARCH, phase == DRAW
        cost = count * (count_kicks(target) + 2)
        cost *= 200 + target.density.original.gradient_cost + 4 * product_cost(size)
        sweeps = xp.clip(xp.round(1.5 + 0.6 * state.barrier), 1, np.clip(_MAX_COST // cost, 1, 8))
        rungs = state.rungs._replace(num_sweeps=xp.where(drawing, xp.nan_to_num(sweeps, nan=1), 1))
        # A crew or a scout is a chain on the target itself, in the basis of one mode.
        apart = rungs._replace(
            centers=xp.concatenate([modes.fit.center, rungs.centers[-1:]]),
            bases=xp.concatenate([modes.basis, rungs.bases[-1:]]),
            betas=xp.ones_like(rungs.betas),
        )
        rungs = either(fits | searches, apart, rungs).typed(target.dtype)
        limit = xp.where(drawing, self.request.max_events, event_budget(size) // 10)
        ladder = make_ladder(target, self.request.prior, rungs, limit)

        numbers, places = np.arange(count), np.arange(count) % len(modes.used)
        crewed = count // len(modes.used) * len(modes.used)
        busy = modes.used[places] & (numbers < crewed)
        forced = xp.where(fits, xp.where(busy, places, IDLE), xp.where(searches, 0, ANY_MODE))
        # Half of the scouts first sample the user's prior, to start from all over it.
        roams = searches & (number == 0) & (numbers % 2 == 1) & ~_near_target(state.rungs)
        roams &= self.request.prior is not None
        powers = xp.where(roams[:, None], np.array([0, 1, 0], target.dtype), ladder.powers)
        ladder = replace(
            ladder, modes=forced.astype(np.int32), swaps=~(fits | searches), powers=powers
        )

        crews = xp.swapaxes(modes.crew, 0, 1).reshape(chains, -1, size)[:, numbers % crewed]
        points, status = either(fits, crews, state.points), state.status
        steps = xp.where(fits, modes.step, xp.where(searches, state.steps, rungs.steps))
        cold, sampler = xp.take(points, rungs.cold, axis=1), untempered(self.request, rungs, ())
        seen = self.starts, cold, status, row_lengths(sampler.basis)
        status = only_if(
            drawing,
            lambda: guarded(target, self.outline.bounds, sampler, *seen, {stops_of(target)}),
            status,
        )
        gains = [1.5, xp.where(number < 3, 1.0, 0.3), xp.where(left > 0, 2.0, 0.7), 0]
        aim = 0.3 if target.density.original.derivative is None else 0.6
        first, gain = (index - NUM_WINDOWS) * self.length, pick(xp.asarray(gains), phase)
        replicas = Replicas.at(points, status, steps)._replace(point=cold)
        controller = RungStepSizes.of(target.dtype, first, gain, aim)
        carrying = self.request.hinges, self.outline.bounds, state.landmarks
        kernel = with_carried(Tempering(ladder, state.moves), target, *carrying)
        return state, Run(kernel, replicas, controller, rungs)

    def observed(self, state: LadderState, window: Window) -> tuple[LadderState, Window]:
        chains = window.chains
        return state._replace(
            points=chains.points, status=chains.status, steps=chains.steps
        ), window


def _near_target(rungs: Rungs) -> Values:
    """The rungs that are not restarted by a search, as they may hold a new mode already."""
    numbers = np.arange(len(rungs.betas))
    return (numbers <= rungs.cold) & (numbers >= rungs.cold - 2)


@dataclass
class ModeFits:
    """Fit each mode to the draws of its crew."""

    warmup: LadderWarmup

    def update(self, state: LadderState, window: Window) -> LadderState:
        xp, modes = namespace(state, window.trace), state.modes
        chains, count, _ = state.points.shape
        target, (bounds, broken), number = self.warmup.target, self.warmup.outline, len(modes.used)
        each, rungs = count // number, np.arange(count)

        def by_mode(values: Values) -> Values:
            grouped = values[:, : each * number].reshape(chains * each, number, *values.shape[2:])
            return xp.swapaxes(grouped, 0, 1)

        steps = xp.exp(xp.mean(xp.log(by_mode(state.steps[:, rungs, rungs % number])), axis=1))
        broken = broken | has_slanted_walls(target, bounds)
        broken |= target.density.original.derivative is None

        def refit(parts: tuple[Mode, Values, tuple[Values, ...]]) -> Mode:
            mode, step, (points, logdensity, gradients) = parts

            def refitted() -> Mode:
                pool = Pool.of(points, logdensity).with_gradients(gradients)
                return found.refitted(mode, pool, step, broken, bounds)

            return only_if(mode.used & xp.all(state.status == 0), refitted, mode)

        seen = tuple(by_mode(xp.swapaxes(part, 1, 2)) for part in window.trace.statistics[0][:3])
        modes = modes._replace(crew=by_mode(state.points))
        return state._replace(modes=mapped(refit, (modes, steps, seen)))


@dataclass
class LadderLayout:
    """Merge duplicate modes, set up the ladder, and start its replicas from the modes' chains."""

    warmup: LadderWarmup

    def update(self, state: LadderState, window: Window) -> LadderState:
        xp, modes = namespace(state), found.merged(state.modes)
        chains, count, _ = state.points.shape

        def shrink(mode: Mode) -> Values:
            density, one = self.warmup.target.density, xp.ones_like(mode.step)
            return only_if(mode.used, lambda: found.shrink_of(density, mode), one)

        rungs = self.warmup.first_rungs(modes, count, mapped(shrink, modes))
        numbers = np.arange(chains * count).reshape(chains, count)
        uniforms = (0.5 + 0.618034 * numbers[..., None]) % 1
        places = xp.argmax(xp.cumsum(xp.exp(rungs.log_weights)) > uniforms, axis=-1)
        points = modes.crew[places, numbers % len(modes.crew[0])]
        return state._replace(modes=modes, rungs=rungs, points=points)


class Spacing:
    """Equalise the swaps' rejection rates, and weight the modes by their shares of the draws."""

    def update(self, state: LadderState, window: Window) -> LadderState:
        xp, rungs, trace = namespace(state, window.trace), state.rungs, window.trace
        late = np.s_[:, trace.logdensity.shape[1] // 3 :]
        rejections = xp.mean(trace.readings.rejections[late], axis=(0, 1))
        logs = mapped(lambda mode: mode.log_gaussian(trace.points[late]), state.modes)
        logs = logs + rungs.log_weights[:, None, None]
        shares = xp.exp(logs - xp.max(logs, axis=0))
        shares, used = xp.mean(shares / xp.sum(shares, axis=0), axis=(1, 2)), state.modes.used
        weights = 0.6 * xp.exp(rungs.log_weights) + 0.36 * shares + 0.04 * used / xp.sum(used)
        steps = xp.exp(xp.mean(xp.log(state.steps), axis=0))
        rungs = rungs._replace(steps=steps, log_weights=xp.log(weights / xp.sum(weights)))
        fitted = np.arange(len(rejections)) >= rungs.cold
        barrier = xp.sum(fitted * rejections / (1.01 - rejections))
        rungs, sources = equalised(rungs, rejections)
        following = state._replace(rungs=rungs, points=state.points[:, sources], barrier=barrier)
        return either(xp.all(xp.isfinite(weights)), following, state)


@dataclass
class ModeSearch:
    """Restart the replicas where the fitted modes explain the target worst."""

    warmup: LadderWarmup

    def update(self, state: LadderState, window: Window) -> LadderState:
        warmup, xp, target = self.warmup, namespace(state, window.index), self.warmup.target
        (_, count, size), rungs = state.points.shape, state.rungs
        seeds = seeds_of_replicas(warmup.keys, count) + (window.index << 14).astype(np.uint32)
        known, homes = found.known_modes(state.modes), state.points.reshape(-1, size)
        points, _, _, far = search(seeds, target.density, known, homes, _SEARCH_BUDGET)
        if not target.walls.all() and target.program.refusal is None:
            # Random search seldom hits a disconnected piece of the support. Projecting a far point
            # onto the constraints that it violates often does.
            led = np.arange(len(homes)) % 5 < 2
            ends = concrete(inside(warmup.driver.eager, seeds[led], target, far[led]))
            ends = ends[np.cumsum(led) - 1]
            usable = led & xp.isfinite(values_of(target.density, ends))
            points = xp.where(usable[:, None], ends, points)
        points = points.reshape(state.points.shape)
        points = xp.where(_near_target(rungs)[:, None], state.points, points)
        return state._replace(points=points, steps=xp.zeros_like(state.steps) + state.modes.step[0])


@dataclass
class NewModes:
    """Start a new mode at each scout that no known mode explains, while there are free slots."""

    warmup: LadderWarmup

    def update(self, state: LadderState, window: Window) -> LadderState:
        points, values = state.points.reshape(-1, state.points.shape[2]), window.chains.values
        seen = points, values[..., TARGET].ravel(), state.steps[..., 0].ravel()
        density = self.warmup.target.density
        return state._replace(
            modes=found.with_new_modes(self.warmup.driver, density, state.modes, *seen)
        )
