"""A target's hinges and warm-up's landmarks, made into a move.

Landmarks are points that warm-up has visited, from the oldest on. They are all that is tuned: the
anchor of the fits and the proposals for the places are read from them.
"""

from dataclasses import replace
from enum import IntEnum
from typing import Any, cast

import numpy as np

from pdmp_jax.kernels.carried import Carried
from pdmp_jax.kernels.knots import CarriedKnots
from pdmp_jax.kernels.relocation import Relocation, newest_quarter
from pdmp_jax.kernels.rescaling import Rescaling
from pdmp_jax.kernels.scales_planning import make_rescaling
from pdmp_jax.kernels.slabs import Slabs
from pdmp_jax.kernels.tempering import Tempering
from pdmp_jax.kernels.warp import Warp
from pdmp_jax.samplers.adjusted import Adjusted
from pdmp_jax.targets.hinges import Hinges, halves_of
from pdmp_jax.targets.knots import Knots
from pdmp_jax.targets.piecewise import Piecewise
from pdmp_jax.targets.stand_in import Bounds
from pdmp_jax.targets.structure import Carriable, Structure
from pdmp_jax.xla.eager import Values, namespace, pick
from pdmp_jax.xla.loops import is_traced

_USUAL_STEPS = 4  # of Newton's method
_DEAREST = 5e6  # the most for the proposals of one sweep, in counted nanoseconds
_ON_A_RUNG = 0.5  # the share of those that each rung of a ladder gets
# A gap between the sorted draws of a change point suggests two modes if it spans the first share of
# their range, or the second if it lies in the outer 8% of the draws.
_GAPS = 0.12, 0.35
_APART = 8  # deviations between their means. One reference serves flights in modes that are nearer


class Stage(IntEnum):
    """How hard a lone place is searched for modes. Flights serve it well within one."""

    SCAN = 0
    TUNE = 1
    DRAW = 2


def _proposal_cost(target: Piecewise, hinges: Hinges) -> float:
    """That of one carried proposal, in about nanoseconds."""
    size, cost = len(hinges.carried), target.density.original.cost
    passes, algebra = (2, 0) if hinges.diagonal else (1 + size, size**3 / 2)
    fit = (passes * cost + algebra) * bool(size) * (1 if hinges.quadratic else _USUAL_STEPS)
    inverse = (2000 + 10 * hinges.num_places**3) * bool(hinges.places and hinges.places.rows)
    return 2000 + cost + fit + inverse


def _count_proposals(target: Piecewise, hinges: Hinges, landmarks: Values, stage: Values) -> Values:
    """Two for each hinge, if that is affordable. A lone place with one mode gets fewer."""
    xp, cost = namespace(landmarks, stage), _proposal_cost(target, hinges)
    usual = np.clip(_DEAREST // cost, 2, 2 * hinges.count)
    if hinges.places is None:
        return usual
    scan = max(usual, np.clip(_DEAREST / 2 // cost, 4, 32))
    if hinges.count > 1:
        return xp.where(stage == Stage.SCAN, scan, usual)
    # Some 5% of a draw's flights. A proposal on its own needs two fits, one for each end.
    slight = 0.1 * (100 + target.density.original.cost) / cost
    count = pick(np.array([scan, np.clip(_DEAREST / 50 / cost, 10 * slight, 8), slight]), stage)
    return xp.maximum(count, two_modes(landmarks, hinges.place_columns[0])[0] * usual)


def two_modes(points: Values, column: int) -> tuple[Values, Values]:
    """Whether some points fall into separate modes along a column, and the middle of the gap."""
    xp, levels = namespace(points), np.arange(1, len(points)) / len(points)
    ordered = xp.sort(points[:, column])
    gaps = xp.diff(ordered)
    marks = gaps / np.where(np.abs(levels - 0.5) < 0.42, *_GAPS).astype(points.dtype)
    middle = (ordered[:-1] + gaps / 2)[marks.argmax()]
    above = points[:, [column]] > middle
    with np.errstate(all="ignore"):
        upper, lower = (xp.sum(side * points, axis=0) / side.sum() for side in (above, ~above))
        within = xp.mean((points - xp.where(above, upper, lower)) ** 2, axis=0)
        distance = xp.sqrt(xp.nansum((upper - lower) ** 2 / within))
    return (marks.max() > xp.ptp(ordered)) & (distance > _APART), middle


def make_carried(
    target: Piecewise,
    hinges: Carriable,
    bounds: Bounds | None,
    landmarks: Values,
    stage: Values = Stage.DRAW,
) -> Carried | CarriedKnots | None:
    """The move, if there are hinges and landmarks."""
    if hinges is None or landmarks is None:
        return None
    if isinstance(hinges, Knots):
        return CarriedKnots.of(hinges, landmarks)
    columns, warp = np.array(hinges.carried, int), None
    if bounds is not None and hinges.carried:
        own = bounds._replace(lower=bounds.lower[columns], upper=bounds.upper[columns])
        if is_traced(own) or np.isfinite([own.lower, own.upper]).any():
            warp = Warp.of(own, ~np.isin(columns, hinges.atoms))
    half = halves_of(target)[columns] if hinges.atoms else None
    slabs = Slabs(hinges.carried, hinges.atoms, warp, half)
    with np.errstate(all="ignore"):
        anchor = slabs.anchor(newest_quarter(landmarks)) if hinges.carried else None
    relocation = None
    if hinges.places is not None:
        seen = hinges.places.at_each(landmarks)
        relocation = Relocation.of(hinges.places, seen, stage == Stage.SCAN)
    count = _count_proposals(target, hinges, landmarks, stage)
    count = namespace(count).asarray(count, target.dtype)
    return Carried(hinges, relocation, slabs, anchor, count, _proposal_cost(target, hinges))


def carried_moves(
    target: Piecewise,
    structure: Structure,
    bounds: Bounds | None,
    sampler: Adjusted,
    stage: Values = Stage.DRAW,
    others: Values = np.inf,
) -> tuple[Carried | CarriedKnots | Rescaling, ...]:
    """Those of any hinges, and of the parents of effects that jump.

    `others` is the cost of the rest of a sweep, where there are many sweeps to a draw.
    """
    moves = (
        make_carried(target, structure.hinges, bounds, sampler.landmarks, stage),
        make_rescaling(target, structure.hierarchy, bounds, sampler, others),
    )
    return tuple(move for move in moves if move is not None)


def with_carried(
    kernel: Tempering, target: Piecewise, hinges: Carriable, bounds: Any, landmarks: Values
) -> Tempering:
    """Tempering with a carried move on each rung. Flights then all but leave several hinges be."""
    if not isinstance(hinges, Hinges) or landmarks is None:
        return kernel
    joined = replace(hinges, diagonal=len(hinges.carried) < 2)  # as a rung's Gaussian joins them
    move = cast(Carried, make_carried(target, joined, bounds, landmarks))
    ladder = kernel.ladder
    if len(held := hinges.place_columns + hinges.switches) > 1:
        mobility = np.where(np.isin(np.arange(target.dimension), held), 1e-6, 1)
        ladder = replace(ladder, walls=None, mobility=mobility.astype(target.dtype))
    move = replace(move, num_proposals=move.num_proposals * _ON_A_RUNG)
    return replace(kernel, ladder=ladder, carried=move)
