"""A target and the settings of an adjusted sampler, made ready for each other."""

from dataclasses import replace
from typing import Any

import numpy as np

from pdmp_jax.kernels.carried_planning import Stage, carried_moves
from pdmp_jax.kernels.flight import Kind
from pdmp_jax.kernels.flights import Flights, most_events
from pdmp_jax.kernels.halving import MOST_HALVINGS
from pdmp_jax.kernels.nonstop import Nonstop
from pdmp_jax.kernels.reference import LowRank, Reference
from pdmp_jax.kernels.scales_planning import scales_of
from pdmp_jax.kernels.stopping import stopping
from pdmp_jax.kernels.sweep import Sweep
from pdmp_jax.kernels.transform import Transformed
from pdmp_jax.kernels.warp import Warp
from pdmp_jax.samplers.adjusted import Adjusted, Stops
from pdmp_jax.samplers.bouncy_particle import bouncy_particle
from pdmp_jax.targets.piecewise import Piecewise
from pdmp_jax.targets.stand_in import Bounds, Outline, count_kept, has_slanted_walls, kept
from pdmp_jax.targets.structure import Structure
from pdmp_jax.velocity import gaussian
from pdmp_jax.xla.checksum import checksum
from pdmp_jax.xla.eager import Values, at_once, concrete, namespace
from pdmp_jax.xla.loops import is_traced


def can_kick(target: Piecewise, sampler: Adjusted) -> bool:
    """Whether there is a gradient to kick by, and the settings allow it."""
    # A tuned sampler without kicks may still need them in the first windows of a new warm-up.
    given = sampler.num_kicks is not None and sampler.frequency is None
    never = given and not is_traced(sampler.num_kicks) and not sampler.num_kicks
    if never or sampler.law != gaussian or is_billiard(target):
        return False
    return target.density.original.derivative is not None


def is_flat(target: Piecewise) -> bool:
    """Whether the density is proved constant between its surfaces."""
    return target.program.degree == 0


def is_billiard(target: Piecewise) -> bool:
    """Whether flights are straight and need no kicks.

    On a large polytope a Gaussian or a tilt presses hard on the walls, so kicks would have to be
    many. Bounces off its gradient are exact, and few.
    """
    quadratic = target.quadratic and target.program.shared_gradient
    return is_flat(target) or quadratic and getattr(target.chart, "is_round", False)


def distinct_stops(target: Piecewise) -> list[Stops]:
    """For each code, the least one that keeps the same surfaces of this target."""
    counts = [count_kept(target, stops) for stops in Stops]
    return [Stops(counts.index(count)) for count in counts]


def untuned(target: Piecewise, sampler: Adjusted, step_time: Any) -> Adjusted:
    """The sampler, with what it left out set to suit a target of unit scale."""
    size, given = target.dimension, sampler.degrees_of_freedom
    heavy = given is not None and (is_traced(given) or given < np.inf)
    few = count_kept(target, Stops.JUMPS) <= 64 + 4 * size
    time = np.pi / 2 * sampler.unit_time(size)
    if step_time is not None:
        time = namespace(step_time).minimum(time, step_time)
    return sampler.filled(
        basis=np.ones(size),
        center=np.zeros(size),
        refresh_rate=0,
        flight_time=time,
        num_kicks=round(4 * size**0.25) * can_kick(target, sampler),
        degrees_of_freedom=np.inf,
        stops=Stops.NONE if heavy else Stops.JUMPS if few else Stops.WALLS,
        frequency=1,
        warped=np.zeros(size, bool),
    ).typed(target.dtype)


def is_near(bounds: Bounds, center: Values, scales: Values) -> Values:
    """For each coordinate, whether a bound is close enough to be met."""
    room = namespace(bounds, center).minimum(center - bounds.lower, bounds.upper - center)
    return room < 3.5 * scales


def most_halvings(reference: Reference, bounds: Bounds | None) -> Values:
    """How often a flight may halve its step. No step mends the errors that a bound causes."""
    near = bounds is not None and is_near(bounds, reference.center, reference.scales).any()
    return namespace(near).where(near, 0, MOST_HALVINGS).astype(np.int32)


def make_sweep(
    target: Piecewise,
    outline: Outline,
    sampler: Adjusted,
    step_time: Any,
    max_events: Any,
    *,
    kicked: bool,
    among: Any = tuple(Stops),
    structure: Structure,
    stage: Values = Stage.DRAW,
    halves: Values = True,
) -> Sweep:
    """The kernel for a sampler that has all its settings.

    `kicked` says whether to compile the gradient, and `among` lists what traced `stops` can be.
    Unless it `halves`, a flight that diverges is just rejected.
    """
    sampler, dtype, hierarchy = concrete(sampler), target.dtype, structure.hierarchy
    xp = namespace(sampler)

    def real(value: Any) -> Any:
        return namespace(value).asarray(value, dtype)

    with np.errstate(all="ignore"):
        reference = Reference.of(real(sampler.center), real(sampler.basis))
    frequency, same = real(sampler.frequency), distinct_stops(target)

    scales, bounds, warp = scales_of(hierarchy, sampler.likelihoods), outline.bounds, None
    if bounds is not None and hierarchy is not None and scales is not None:
        bounds = hierarchy.rest_of(bounds)
    if bounds is not None and (is_traced(sampler.warped) or sampler.warped.any()):
        warp = Warp.of(bounds, sampler.warped)
        bounds = warp.rest_of(bounds)

    def nonstop() -> Kind:
        own, stretches, tail = reference, sampler.stretches, 1 / real(sampler.degrees_of_freedom)
        if stretches is not None and (is_traced(stretches) or np.any(stretches != 1)):
            own = own._replace(low_rank=LowRank.of(real(sampler.directions), real(stretches)))
        found: Kind = Nonstop.of(own, frequency, tail, outline._replace(bounds=bounds))
        for transform in (warp, scales):
            found = found if transform is None else Transformed(found, transform)
        return found

    def kind(stops: Stops) -> Kind:
        if stops == Stops.NONE and not sampler.named:
            return nonstop()
        process = replace(sampler.process, refresh_rate=real(sampler.refresh_rate))
        process = replace(process, basis=None, center=None)
        billiard = is_billiard(target) and not sampler.named
        if billiard:
            process = replace(process, dynamics=bouncy_particle().dynamics)
        flat = billiard or is_flat(target) and not process.dynamics.flow.curved
        own = billiard and not is_flat(target)
        return at_once(stopping, kept(target, stops), process, reference, frequency, flat, own)

    codes = among if is_traced(sampler.stops) else [int(sampler.stops)]
    options = sorted({same[code] for code in codes})
    places = [options.index(code) if code in options else 0 for code in same]
    chosen = xp.asarray(places, np.int32)[sampler.stops]
    flight_time, num_kicks = real(sampler.flight_time), xp.asarray(sampler.num_kicks, np.int32)
    parts = (part for part in reference[:4] if part is not None)
    valid = xp.all(xp.asarray([xp.all(xp.isfinite(part)) for part in parts]))
    valid &= xp.all(reference.scales != 0) & (flight_time > 0) & (num_kicks >= 0)
    valid &= (sampler.degrees_of_freedom >= 1) & (sampler.refresh_rate >= 0)
    if is_traced(target.chart):  # a concrete one was checked when it was made
        valid &= target.chart.valid()
    kinds = tuple(map(kind, options))
    limit = most_events(max_events, target.dimension)
    times = flight_time, real(step_time), limit
    is_smooth = kicked and options[0] == Stops.NONE and not (sampler.named or outline.broken.any())
    most = most_halvings(reference, bounds) * halves if is_smooth else None
    nonstop_flights = (chosen == options.index(Stops.NONE)) if Stops.NONE in options else False
    shortens = has_slanted_walls(target, outline.bounds) & nonstop_flights
    settings = num_kicks * kicked, *times, valid, most, shortens
    flights = Flights(kicked, outline.bounds, kinds, chosen, *settings)
    warps = sampler.warped & nonstop_flights & (not sampler.named)
    signature = checksum((warps, num_kicks * kicked > 0, scales and scales.likelihoods))
    has_events = sampler.named or options != [Stops.NONE]
    carried = carried_moves(target, structure, outline.bounds, sampler, stage)
    return Sweep(target.density, carried, flights, sampler.moves, signature, has_events)
