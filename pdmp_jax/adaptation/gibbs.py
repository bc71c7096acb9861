"""The warm-up of sweeps: local moves for the latents, and flights for the smooth coordinates.

In the first window the latents move alone, until each is in the support and has climbed. Scales
that moved before that would collapse or explode.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pdmp_jax.adaptation import fit
from pdmp_jax.adaptation.candidates import product_cost
from pdmp_jax.adaptation.fit import Fit
from pdmp_jax.adaptation.landmarks import first_landmarks, stage_at
from pdmp_jax.adaptation.loop import Adapter, Run, Window
from pdmp_jax.adaptation.low_rank import Stretch
from pdmp_jax.adaptation.pool import Persistence
from pdmp_jax.adaptation.scales import first_likelihoods
from pdmp_jax.adaptation.step_size import StepSize
from pdmp_jax.adaptation.walks import Walks
from pdmp_jax.exploration.arrival import with_columns
from pdmp_jax.exploration.guards import guarded
from pdmp_jax.kernels.carried_planning import carried_moves
from pdmp_jax.kernels.gibbs_planning import make_gibbs, sweep_cost, untuned_gibbs
from pdmp_jax.kernels.planning import can_kick
from pdmp_jax.kernels.sweep import Chain, Move
from pdmp_jax.kernels.warp import Warp
from pdmp_jax.samplers.adjusted import Adjusted, Stops
from pdmp_jax.targets.blocks import Blocks
from pdmp_jax.targets.frame import row_lengths
from pdmp_jax.targets.hierarchy import Hierarchy
from pdmp_jax.targets.piecewise import Piecewise
from pdmp_jax.targets.polytope import LARGEST_DENSE
from pdmp_jax.targets.stand_in import Bounds
from pdmp_jax.targets.structure import Carriable, Structure
from pdmp_jax.xla.eager import Values, either, namespace, only_if

_FLIGHT_TIME = 2.0  # a little past a quarter turn, since the latents pull a flight's end back
_AIMS = 0.3, 0.78  # the acceptance of flights: without kicks, and with them
_MOST_KICKS, _KICKS_AT_FIRST, _FIRST_WINDOWS = 256, 12, 5
# For each draw: the most sweeps; and in counted nanoseconds, a cost that is hardly noticed and the
# most that is allowed.
_MOST_SWEEPS, _CHEAP, _DEAREST = 1000, 1e6, 2e7
# From one draw to the next the slowest autocorrelation decays by the first, or if cheap the second.
_DECAYS = 0.45, 1.2
_SWEEPS_TO_ARRIVE = 100  # in a step, for a chain that is outside the support
REMEMBERED = 4  # windows of flights that the fit is made from


class GibbsState(NamedTuple):
    """What warm-up has learnt so far.

    Attributes:
        spreads: With `center`, the deviations and means of all coordinates in the last window.
        fit: That of the smooth coordinates given the latents. Only its basis means anything.
        flown: The shifts and the turns of the latest flights, each as (chain, step, coordinate).
        step: The time between kicks.
        decay: That of the slowest autocorrelation, in one sweep.
        num_mismatches: In how many steps the changes did not add up to that of the user's function.
    """

    points: Values
    status: Values
    center: Values
    spreads: Values
    warped: Values
    fit: Fit | None
    stretch: Stretch | None
    flown: Values
    step: Values
    walks: Walks
    persistence: Persistence
    decay: Values
    num_moved: Values
    num_mismatches: Values
    landmarks: Values
    likelihoods: Values
    moves: tuple[Move, ...]


class GibbsSettings(NamedTuple):
    """Those of a window."""

    sampler: Adjusted
    step_time: Values
    num_sweeps: Values


@dataclass
class GibbsWarmup:
    """A `Warmup`. `starts` are the user's."""

    target: Piecewise
    blocks: Blocks
    hinges: Carriable
    hierarchy: Hierarchy | None
    bounds: Bounds | None
    sampler: Adjusted
    step_time: Any
    starts: Values
    num_windows: int
    length: int
    adapters: Sequence[Adapter[GibbsState]] = ()

    def __post_init__(self) -> None:
        part, self.arrives = self.blocks.smooth, self.num_windows > 1
        self.smooth = np.zeros(0, int) if part is None else part.columns
        self.kicked = part is not None and can_kick(self.target, self.sampler)
        size = max(len(self.smooth), 1)
        self.first_step = 0.6 * size**-0.25 if self.kicked else 2 * size**-0.5
        kick = sweep_cost(self.target, self.blocks, 1) - sweep_cost(self.target, self.blocks, 0)
        self.toll = max(1.5, 1 + 2 * product_cost(size) / (1 + kick))

    def first_state(self, points: Values, status: Values) -> GibbsState:
        size, dtype, zero = len(self.smooth), self.target.dtype, np.int32(0)
        ones, is_large = np.ones(self.target.dimension, dtype), size > LARGEST_DENSE and self.kicked
        likelihoods = self.sampler.likelihoods
        if self.hierarchy is not None and likelihoods is None:
            likelihoods = first_likelihoods(self.hierarchy, self.bounds, dtype)
        return GibbsState(
            points=points,
            status=status,
            center=0 * ones,
            spreads=ones,
            warped=self.near_bounds(self.starts),
            fit=Fit.first(np.zeros(size, dtype)) if size else None,
            stretch=Stretch.none(size, dtype) if is_large else None,
            flown=np.zeros((2, len(points), REMEMBERED * self.length, size), dtype),
            step=self.first_step * ones[0],
            walks=Walks.first(self.target.dimension, dtype),
            persistence=Persistence.unknown(self.target.dimension, dtype),
            decay=0.3 * ones[0],
            num_moved=zero,
            num_mismatches=zero,
            landmarks=first_landmarks(self.hinges, points),
            likelihoods=likelihoods,
            moves=self.sampler.typed(dtype).moves,
        )

    def near_bounds(self, points: Values) -> Values:
        """The smooth coordinates that fly on a log scale. Far from a bound that is imprecise."""
        free = np.isin(np.arange(self.target.dimension), self.smooth)
        if self.hierarchy is not None:
            free &= ~self.hierarchy.logs
        if self.bounds is None or not self.kicked:
            return free & False
        xp, (lower, upper, _) = namespace(points, self.bounds), self.bounds
        room = xp.minimum(points - lower, upper - points)
        return free & xp.any(room < 10 * (1 + xp.abs(points)), axis=0)

    def warp(self, state: GibbsState) -> Warp:
        """That of the smooth coordinates, for a target that has bounds."""
        assert self.bounds is not None
        return Warp._make(end[self.smooth] for end in Warp.of(self.bounds, state.warped))

    def planned(self, index: Values, state: GibbsState) -> tuple[GibbsState, Run]:
        xp, target = namespace(index, state), self.target
        drawing, arriving = index >= self.num_windows, (index == 0) & self.arrives
        most = xp.where((index < _FIRST_WINDOWS) & ~drawing, _KICKS_AT_FIRST, _MOST_KICKS)
        kicks = self.kicked * xp.clip(xp.round(_FLIGHT_TIME / state.step), 1, most)
        kicks = kicks if self.sampler.num_kicks is None else self.sampler.num_kicks
        sampler = self._sampler(state, kicks)

        cost, stage = sweep_cost(target, self.blocks, kicks), stage_at(index, self.num_windows)
        parts = target, Structure(self.blocks, self.hinges, self.hierarchy), self.bounds, sampler
        cost += sum(move.cost for move in carried_moves(*parts, stage, cost))
        sweeps = xp.clip(_CHEAP / cost, *(decay / state.decay for decay in _DECAYS))
        sweeps = xp.ceil(xp.minimum(sweeps, xp.minimum(_DEAREST / cost, _MOST_SWEEPS)))
        sweeps = xp.where(arriving, xp.clip(_DEAREST // 10 // cost, 3, _SWEEPS_TO_ARRIVE), sweeps)
        step_time = xp.asarray(sweeps * sampler.flight_time, target.dtype)
        if self.step_time is not None:
            step_time = either(drawing, xp.asarray(self.step_time, target.dtype), step_time)
        # Columns wait until the noise and the rate of inclusion have settled. Under a rate near ½,
        # thousands would come on and leave only slowly.
        holding = index < min(2, self.num_windows // 4)
        kernel = make_gibbs(
            *parts, step_time, kicked=self.kicked, arriving=arriving, holding=holding, stage=stage
        )

        # The step size follows the acceptance quickly at first, and not at all in the draws.
        gain = xp.where(index < self.num_windows // 2, 1.5, 0.3) * ~(drawing | arriving)
        gain *= self.sampler.flight_time is None and len(self.smooth) > 0
        first = (index - self.num_windows) * self.length
        controller = StepSize.of(target.dtype, first, gain, _AIMS[self.kicked], 1e4)
        places = None, sampler, self.starts, state.points, state.status, state.spreads
        status = only_if(drawing, lambda: guarded(target, *places, {Stops.NONE}), state.status)
        settings = GibbsSettings(sampler, step_time, sweeps)
        return state, Run(kernel, Chain.at(state.points, status), controller, settings)

    def _sampler(self, state: GibbsState, kicks: Values) -> Adjusted:
        xp, walks = namespace(state, kicks), state.walks
        settings = {
            "basis": walks.steps,
            "center": state.center,
            "reaches": walks.reaches,
            "slopes": walks.slopes,
            "warped": state.warped,
            "num_kicks": kicks,
            "landmarks": state.landmarks,
            "likelihoods": state.likelihoods,
        }
        if state.fit is not None:
            basis = fit.basis_for(state.fit, self.toll, np.False_, np.False_, None)
            scales = row_lengths(basis)
            settings["basis"] = with_columns(walks.steps, self.smooth, scales)
            settings["root"] = None if basis.ndim == 1 else basis / scales[:, None]
        if state.stretch is not None:
            nothing = np.zeros((len(state.stretch.stretches), len(walks.steps)), self.target.dtype)
            settings["directions"] = with_columns(nothing, self.smooth, state.stretch.directions)
            settings["stretches"] = state.stretch.stretches
        sampler = replace(self.sampler, **settings, moves=state.moves)
        sampler = sampler.filled(flight_time=xp.maximum(kicks, 1) * state.step)
        return untuned_gibbs(self.target, self.blocks, sampler)

    def observed(self, state: GibbsState, window: Window) -> tuple[GibbsState, Window]:
        xp, pool, chains = namespace(state, window.trace), window.pool, window.chains
        offsets, center = pool.centred(pool.points)
        known = xp.all(xp.isfinite(center))
        state = state._replace(
            points=chains.point,
            status=chains.status,
            center=xp.where(known, center, 0),
            spreads=xp.where(known, pool.deviation(offsets), 1),
            num_mismatches=state.num_mismatches
            + window.trace.info.num_abandoned.sum(dtype=np.int32),
        )
        return state, window
