"""The ways of flying that a target's structure puts forward, and what each would cost."""

import math
from typing import Any, NamedTuple

import numpy as np

from pdmp_jax.adaptation.gaussian import is_gaussian
from pdmp_jax.events.tables import count_tabled, fits
from pdmp_jax.kernels.nonstop import MOST_WIDENED
from pdmp_jax.kernels.planning import distinct_stops, is_billiard, is_flat
from pdmp_jax.samplers.adjusted import Adjusted, Stops
from pdmp_jax.targets.piecewise import Piecewise
from pdmp_jax.targets.polytope import LARGEST_DENSE
from pdmp_jax.targets.stand_in import FEW_DIMENSIONS, Outline, count_kept, has_few_jumps
from pdmp_jax.xla.eager import Values, namespace
from pdmp_jax.xla.loops import is_traced


class Candidate(NamedTuple):
    """One way of flying; or, with an array in each field, several.

    Attributes:
        looped: Whether the event loop runs it.
        curved: Whether the reference bends the path. If not, it only sets the units.
        own: Whether the reference is the target's own Gaussian rather than a fitted law.
    """

    stops: Values
    looped: Values
    kicked: Values
    curved: Values
    own: Values = np.False_


def is_own_stand_in(target: Piecewise) -> bool:
    """Whether flights that stop at every jump are never rejected."""
    whole = count_kept(target, Stops.JUMPS) == target.num_surfaces
    return whole and (is_flat(target) or is_gaussian(target))


def is_patchy(target: Piecewise, outline: Outline) -> bool:
    """Whether large jumps part many coordinates, so that some regions are small."""
    return has_few_jumps(target) and bool(outline.broken.sum() > MOST_WIDENED)


def candidates_for(
    target: Piecewise, sampler: Adjusted, kicked: bool, fits_badly: bool, straight: bool
) -> Candidate:
    """Those that fit the target and what the user has set, in the order of their trials.

    A Gaussian `fits_badly` where it misses a log scale's long tail, or a patchy target's regions.
    Kicked flights that pass jumps are tried on ellipses, and with `straight` on lines too.
    """
    same, gaussian = distinct_stops(target), is_gaussian(target) and sampler.basis is None
    flat, found = is_flat(target) if sampler.named else is_billiard(target), []
    gaussian &= not flat
    if not sampler.named:
        found += [Candidate(Stops.NONE, False, True, False)] * (kicked and straight)
        found += [Candidate(Stops.NONE, False, True, True)] * kicked
        # Without kicks, a flight is a draw from the fit. So it is tried once kicked flights have
        # refined that, and only if it can be close: a window seldom shows what the fit misses.
        if target.dimension <= LARGEST_DENSE and not fits_badly or not kicked:
            found.append(Candidate(Stops.NONE, False, False, True))
        found += [Candidate(Stops.NONE, False, False, False)] * (not kicked)
        if gaussian and len({*same[1:]}) == 1:
            found.append(Candidate(Stops.NONE, False, False, True, True))
    for stops in sorted({*same[1:]} - (set() if sampler.named else {Stops.NONE})):
        found += [Candidate(stops, True, False, True, True)] * gaussian
        found += [Candidate(stops, True, False, not flat)] * (sampler.named or not kicked)
        found += [Candidate(stops, True, True, sampler.named)] * kicked

    def known(value: Any) -> bool:
        return value is not None and not is_traced(value)

    if known(sampler.stops):
        stops = same[int(sampler.stops)]
        plain = [Candidate(stops, True, kicks, True) for kicks in sorted({False, kicked})]
        found = [one for one in found if one.stops == stops] or plain
    elif known(sampler.degrees_of_freedom) and sampler.degrees_of_freedom < math.inf:
        found = [Candidate(Stops.NONE, False, kicks, True) for kicks in {False, kicked}]
    elif has_few_jumps(target) and is_own_stand_in(target):
        # A short trial cannot tell a flight that crosses all jumps from one that has missed them.
        found = [one for one in found if one.stops == Stops.JUMPS]
    elif target.dimension <= FEW_DIMENSIONS and not sampler.named and not flat:
        # Rejection deals with walls here, so the event loop is not worth compiling for them.
        few = has_few_jumps(target)
        found = [one for one in found if not one.looped or one.own or few and one.stops == same[2]]
    if known(sampler.num_kicks):
        wanted = kicked and bool(sampler.num_kicks)
        found = [one for one in found if one.kicked == wanted] or [found[0]._replace(kicked=wanted)]
    return Candidate(*map(np.array, zip(*found, strict=True)))


class Prices(NamedTuple):
    """Counted costs, in about nanoseconds: of a flight, a kick and an event."""

    flight: Values
    kick: Values
    event: Values

    def of(self, kicks: Any, events: Any) -> Values:
        return self.flight + kicks * self.kick + events * self.event


def product_cost(size: int) -> float:
    """That of a product with a dense basis."""
    return 0.2 * size**2


def prices(target: Piecewise, candidate: Candidate, dense: bool) -> Prices:
    """The prices for one candidate, under a dense basis or a diagonal one."""
    size, original = target.dimension, target.density.original
    product = product_cost(size) * dense
    flight = 300 + 10 * size + 2 * product + original.cost
    kick = 50 + 2 * size + 2 * product + (original.gradient_cost if candidate.kicked else 0)
    if not candidate.looped:
        return Prices(flight, kick, 0.0)
    count, program = count_kept(target, Stops(candidate.stops)), target.program
    planes = count * (0.2 * size if dense or program.matrix_surfaces else 1)
    tabled = 0.0  # the share of hits that need no product
    if count and target.fixed_planes and fits(count * size, target.dtype):
        tabled = (dense or program.matrix_surfaces) * count_tabled(count, count, size, target.dtype)
        tabled /= count
    event = 150 + 3 * count + size + 3 * (1 - tabled) * (planes + product)
    if candidate.stops == Stops.JUMPS:
        event += count if program.shared_gradient else 2 * (original.cost + product)
    return Prices(flight + 500 + 2 * planes, kick + 300 + planes + event, event)


def priorities(
    target: Piecewise,
    sampler: Adjusted,
    ways: Candidate,
    table: np.ndarray,
    best: Values,
    hit_rate: Values,
    oblique: Values,
    transformed: Values,
) -> Values:
    """Rank the candidates: first those that the structure requires, then any worth compiling.

    `table` has their prices under a diagonal basis, and under a dense one.
    """
    xp, dense = namespace(best, hit_rate, oblique, transformed), target.dimension <= LARGEST_DENSE
    kinds, leading = (ways.own | ways.looped & dense).astype(int), xp.exp(-best)
    price, jumps = Prices(*table[kinds, np.arange(len(kinds))].T), ways.stops == Stops.JUMPS
    count = count_kept(target, Stops.JUMPS) - count_kept(target, Stops.WALLS)
    promise = leading / price.of(2 * ways.kicked, 1.5 * (hit_rate + jumps * count**0.5))

    called_for = xp.where(jumps, has_few_jumps(target), ways.looped & oblique | sampler.named)
    # Bounds fold without the event loop, unless the basis has to mix their coordinates.
    useful = ways.own | jumps | dense & (hit_rate > 0.5)
    worth = (useful | ~ways.looped) & (promise > 3)
    priority = xp.where(ways.looped | ways.own, worth, 2 * (promise > 1))
    # Among many walls, nearly every flight that passes them ends outside. Its trial would only cost
    # a second compilation.
    hopeless = ~ways.looped & (hit_rate > 1.5) & (ways.curved | oblique)
    hopeless &= target.dimension > FEW_DIMENSIONS
    # Surfaces and a proved Gaussian are known only in the original coordinates.
    barred = (ways.looped | ways.own) & transformed
    return xp.where(called_for, 2 + jumps, priority) * ~(hopeless | barred)
