"""A target with latents and the settings of an adjusted sampler, made ready for each other."""

from dataclasses import replace
from typing import Any

import numpy as np

from pdmp_jax.kernels.carried_planning import Stage, carried_moves
from pdmp_jax.kernels.flights import Flights, count_flights
from pdmp_jax.kernels.gibbs import Gibbs
from pdmp_jax.kernels.local import Local
from pdmp_jax.kernels.nonstop import Nonstop
from pdmp_jax.kernels.planning import can_kick, most_halvings
from pdmp_jax.kernels.reference import LowRank, Reference
from pdmp_jax.kernels.scales_planning import scales_of
from pdmp_jax.kernels.sweep import Sweep
from pdmp_jax.kernels.transform import Transformed
from pdmp_jax.kernels.warp import Warp
from pdmp_jax.samplers.adjusted import Adjusted, Stops
from pdmp_jax.targets.blocks import Blocks, Family
from pdmp_jax.targets.piecewise import Piecewise
from pdmp_jax.targets.stand_in import Bounds, Outline, has_slanted_walls
from pdmp_jax.targets.structure import Structure, structure_of
from pdmp_jax.xla.eager import Values, concrete, namespace
from pdmp_jax.xla.loops import is_traced


def structure_for(target: Piecewise, sampler: Adjusted, local: bool = True) -> Structure:
    """The target's, for the moves that the sampler is tuned for or leaves to be chosen."""
    chosen = sampler.basis, sampler.stops, sampler.degrees_of_freedom
    is_free = not sampler.named and all(setting is None for setting in chosen)
    local &= is_free or sampler.reaches is not None
    carried = is_free or sampler.landmarks is not None
    scaled = is_free or sampler.likelihoods is not None
    return structure_of(target, local, carried, scaled, can_kick(target, sampler))


def sweep_cost(target: Piecewise, blocks: Blocks, num_kicks: Values) -> Values:
    """That of one sweep, in about nanoseconds."""
    cost = sum(
        (len(f.values) or f.walk[0] + 1) * f.passes * (500 + f.cost + 8 * f.columns.size)
        for f in blocks.families
    )
    if blocks.design is not None:  # as if some twenty switches were on
        count, rows = blocks.design.rows.shape
        cost += count * rows + 40 * (1000 + blocks.design.family.cost + 20 * rows)
    if (part := blocks.smooth) is None:
        return cost + 0 * num_kicks
    own = part.cost if part.graph else target.density.original.cost
    if blocks.summed is not None and blocks.summation is not None:
        own = blocks.summation.cost + 2 * len(blocks.summed.values) * blocks.summed.ledger.count
    return cost + 500 + (3 + 2 * num_kicks) * (50 + own + 2 * len(part.columns))


def untuned_gibbs(target: Piecewise, blocks: Blocks, sampler: Adjusted) -> Adjusted:
    """The sampler, with what it left out set to suit a target of unit scale."""
    size = 1 if blocks.smooth is None else len(blocks.smooth.columns)
    ones = np.ones(target.dimension)
    return sampler.filled(
        basis=ones,
        center=0 * ones,
        refresh_rate=0,
        flight_time=np.pi / 2,
        num_kicks=round(4 * size**0.25) * can_kick(target, sampler),
        degrees_of_freedom=np.inf,
        stops=Stops.NONE,
        frequency=0,
        warped=ones < 0,
        reaches=30 * ones,
        slopes=0 * ones,
    ).typed(target.dtype)


def make_gibbs(
    target: Piecewise,
    structure: Structure,
    bounds: Bounds | None,
    sampler: Adjusted,
    step_time: Any,
    *,
    kicked: bool,
    arriving: Any = False,
    holding: Any = False,
    stage: Values = Stage.DRAW,
) -> Sweep:
    """The kernel for a sampler that has all its settings. A sweep lasts as long as its flight."""
    (blocks, _, hierarchy), sampler, dtype = structure, concrete(sampler), target.dtype
    assert blocks is not None
    xp, scales = namespace(sampler, step_time), sampler.basis
    arriving, holding = (namespace(flag).asarray(flag) for flag in (arriving, holding))

    def local(family: Family) -> Local:
        latents, others = family.columns[0], family.columns[1:]
        return Local(
            family, scales[latents], sampler.reaches[latents], sampler.slopes[others], arriving
        )

    moves = tuple(map(local, blocks.families))
    others = sweep_cost(target, blocks, sampler.num_kicks * kicked)
    carried = carried_moves(target, structure, bounds, sampler, stage, others)
    conditional = scales_of(hierarchy, sampler.likelihoods)
    time, flights = xp.asarray(sampler.flight_time, dtype), None
    count = count_flights(xp.asarray(step_time, dtype), time)
    # With nothing between two flights but a plate that they sum out, it need be drawn only once.
    count, span = (
        (count, time)
        if moves or carried or blocks.design
        else (0 * count + 1, count.astype(dtype) * time)
    )
    valid = xp.all(xp.isfinite(scales) & (scales > 0)) & (time > 0) & (step_time > 0)
    if blocks.smooth is not None:
        own, root, nothing = blocks.smooth.columns, sampler.root, np.zeros((), dtype)
        dense = root is not None and len(root) == len(own)
        with np.errstate(all="ignore"):
            basis = scales[own, None] * root if dense else scales[own]
            reference = Reference.of(sampler.center[own], basis)
        if sampler.stretches is not None and (is_traced(sampler) or np.any(sampler.stretches != 1)):
            low_rank = LowRank.of(sampler.directions[:, own], sampler.stretches)
            reference = reference._replace(low_rank=low_rank)
        kind: Any = Nonstop.of(reference, nothing, nothing, Outline(None, np.zeros(len(own), bool)))
        if bounds is not None:
            bounds = bounds if hierarchy is None or not conditional else hierarchy.rest_of(bounds)
            bounds = bounds._replace(lower=bounds.lower[own], upper=bounds.upper[own])
            if is_traced(sampler.warped) or sampler.warped.any():
                kind = Transformed(kind, Warp.of(bounds, sampler.warped[own]))
        kicks, zero = sampler.num_kicks * kicked, xp.int32(0)
        left = bounds and Warp.of(bounds, sampler.warped[own]).rest_of(bounds)
        # Where a move carries effects into their neck, flights need not follow it there.
        halves = kicked and not (hierarchy and hierarchy.carried)
        most = most_halvings(reference, left) * ~holding if halves else None
        settings = kicks, time, span, zero, valid, most, has_slanted_walls(target, bounds)
        flights = Flights(kicked, bounds, (kind,), zero, *settings)
    rest = replace(blocks, families=())
    parts = moves, carried, flights, conditional
    gibbs = Gibbs(rest, target.chart, *parts, count, arriving, holding, valid)
    return Sweep(target.density, (), gibbs, sampler.moves, xp.uint32(1), False)
