"""Find a target's hinges: the few change points and indicators on which other parameters depend.

`kernels/carried.py` defines the kinds of hinge, and moves them.
"""

from dataclasses import dataclass, field, replace
from functools import partial

import jax
import numpy as np
from jax import Array

from pdmp_jax.targets.blocks import are_local
from pdmp_jax.targets.change_points import Places, places_of
from pdmp_jax.targets.density import Density
from pdmp_jax.targets.discrete import Integers
from pdmp_jax.targets.jumps import made_up
from pdmp_jax.targets.parts import Opened
from pdmp_jax.targets.piecewise import Chart, Piecewise
from pdmp_jax.targets.spike_and_slab import SoftThreshold
from pdmp_jax.tracing.kept import is_wall
from pdmp_jax.tracing.meetings import followers_of, sources_of, thresholds_of
from pdmp_jax.tracing.places import put, taken
from pdmp_jax.xla.eager import at_once, concrete
from pdmp_jax.xla.loops import generic_vectors, is_traced, light_jit

_MOST = 128  # the most hinges of one kind, and the most coordinates that are carried
_MOST_ADDED = 24  # the most of one leaf that are carried for being added to what hinges pick
_WIDEST = 1_000_000  # integer bounds further apart than this are no guide to proposals
_MOST_VALUES = 10_000  # the most values of an integer that is proposed uniformly


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Hinges:
    """A target's hinges, and what moves with them. The tuples list coordinates.

    Attributes:
        switches: Integers other than change points. Each has `counts` values, from `lowest` up.
        atoms: Those of `spike_and_slab`. They are carried too.
        partners: The places' columns; then rows of the switches that are relabelled with them, or
            −1.
        carried: The smooth coordinates that move with a hinge.
        diagonal: Whether the Hessian in `carried` seems diagonal; `quadratic`, whether constant.
    """

    places: Places | None
    partners: tuple[tuple[int, ...], ...] = field(metadata={"static": True})
    diagonal: bool = field(metadata={"static": True})
    quadratic: bool = field(metadata={"static": True})
    switches: tuple[int, ...] = field(metadata={"static": True})
    lowest: tuple[int, ...] = field(metadata={"static": True})
    counts: tuple[int, ...] = field(metadata={"static": True})
    atoms: tuple[int, ...] = field(metadata={"static": True})
    carried: tuple[int, ...] = field(metadata={"static": True})

    @property
    def place_columns(self) -> tuple[int, ...]:
        return () if self.places is None else self.places.columns

    @property
    def num_places(self) -> int:
        return len(self.place_columns)

    @property
    def count(self) -> int:
        return self.num_places + len(self.switches) + len(self.atoms)

    def __repr__(self) -> str:
        kinds = {"places": self.num_places, "switches": len(self.switches)}
        kinds |= {"atoms": len(self.atoms), "coordinates carried": len(self.carried)}
        lines = [f"  {count:6d} {kind}" for kind, count in kinds.items() if count]
        return "\n".join(["Carried moves:", *lines])


def hinges_of(target: Piecewise, taken_up: np.ndarray, carries: bool) -> Hinges | None:
    """A target's hinges, apart from coordinates that other moves have `taken_up`.

    If `carries` is false, nothing moves with them, and no derivative of the density is taken.
    """
    original, chart, whole = target.density.original, target.chart, target.layout.whole
    usable = original.bears_far_points and not original.is_explicit
    usable &= any(site.num_surfaces and not is_wall(site) for site in target.sites)
    if not usable or type(chart) not in (Chart, Integers, SoftThreshold):
        return None
    opened, atoms = Opened.of(target.density), halves_of(target) > 0
    sources, free = sources_of(opened.graph), ~(atoms | taken_up)
    thresholds = [own for own in thresholds_of(opened.graph) if free[sources[own.value]].all()]
    # Integers and reals are moved in different ways, so only one kind can be the places.
    thresholds = [t for t in thresholds if whole[sources[t.value]].all()] or [
        t for t in thresholds if not whole[sources[t.value]].any()
    ]
    moving = _few_and_coupled(target, sum((sources[t.value] for t in thresholds), 0 * whole) > 0)
    thresholds = [own for own in thresholds if moving[sources[own.value]].all()]
    lowest, counts = ranges_of(target)
    switches = _few_and_coupled(target, free & ~moving & (counts > 1) & (counts <= _MOST_VALUES))
    atoms &= ~taken_up & (np.sum(atoms & ~taken_up) <= _MOST)

    leaders, still = moving | switches | atoms, moving | whole | taken_up
    if not leaders.any():
        return None
    picked, added = followers_of(opened.graph, leaders, still | atoms) & carries
    # A whole set of effects, such as an intercept for each group, would make every fit dear.
    for leaf in jax.tree.leaves(target.layout.columns):
        added[leaf] &= np.sum((added & ~picked)[leaf]) <= _MOST_ADDED
    options = picked | added | atoms, picked | atoms, atoms
    carried = np.flatnonzero(next(own for own in options if own.sum() <= _MOST))

    point = _generic_point(target, lowest + counts - 1)
    generic, places = (list(map(made_up, opened.consts)), point), None
    if thresholds:
        places = places_of(opened, thresholds, np.flatnonzero(moving), target.layout, generic)
    if places is not None and np.all((counts[moving] > 0) & (counts[moving] <= _WIDEST)):
        places = places.among(lowest[moving].min(), np.max((lowest + counts - 1)[moving]))
    curvature = _curvature(target, carried, point) if len(carried) and carries else None
    if curvature is None:
        switches, atoms, carried, curvature = (
            switches & False,
            atoms & False,
            carried[:0],
            (True, True),
        )
    found = Hinges(
        places=places,
        partners=_partners(target, places, switches | atoms),
        diagonal=curvature[0],
        quadratic=curvature[1],
        switches=tuple(np.flatnonzero(switches).tolist()),
        lowest=tuple(lowest[switches].tolist()),
        counts=tuple(counts[switches].tolist()),
        atoms=tuple(np.flatnonzero(atoms).tolist()),
        carried=tuple(carried.tolist()),
    )
    return found if found.count else None


def halves_of(target: Piecewise) -> np.ndarray:
    """For each coordinate, half the length of its atom's plateau. Zero if none is known."""
    if isinstance(target.chart, SoftThreshold) and not is_traced(target.chart):
        return np.asarray(target.chart.half)
    return np.zeros(target.dimension, target.dtype)


def _few_and_coupled(target: Piecewise, wanted: np.ndarray) -> np.ndarray:
    """The `wanted` coordinates that local moves cannot update in parallel, if they are few."""
    found = np.zeros_like(wanted)
    for leaf in jax.tree.leaves(target.layout.columns):
        own = wanted & np.isin(np.arange(len(wanted)), leaf)
        found |= own & (own.sum() <= _MOST and not are_local(target, own))
    return found & (found.sum() <= _MOST)


def ranges_of(target: Piecewise) -> np.ndarray:
    """For each integer with known bounds, the least of its values and their number; else zeros."""
    found = np.zeros((2, target.dimension), int)
    ends = target.chart.ends if isinstance(target.chart, Integers) else ()
    for leaf, pair in zip(jax.tree.leaves(target.layout.columns), ends, strict=False):
        if pair is not None and not is_traced(pair):
            lower, upper = (np.asarray(end).astype(int) for end in pair)
            found[0, leaf], found[1, leaf] = lower, upper - lower + 1
    return found


def _partners(
    target: Piecewise, places: Places | None, flags: np.ndarray
) -> tuple[tuple[int, ...], ...]:
    """The places' columns; and the same in each leaf of switches that has the shape of theirs."""
    if places is None:
        return ()
    leaves, own = jax.tree.leaves(target.layout.columns), np.array(places.columns)
    rows = [own]
    for leaf in (leaf for leaf in leaves if leaf.size > 1 and np.isin(leaf, own).all()):
        others = (other for other in leaves if other.shape == leaf.shape and flags[other].all())
        rows += [np.where(np.isin(own, leaf), own + row.min() - leaf.min(), -1) for row in others]
    return tuple(tuple(row.tolist()) for row in rows)


def _generic_point(target: Piecewise, highest: np.ndarray) -> np.ndarray:
    """An arbitrary point with every switch and atom on, so that no term drops out."""
    point = 0.1 + 0.8 * np.random.default_rng(0).random(target.dimension) + halves_of(target)
    return np.where(target.layout.whole, np.clip(highest, 1, 8), point).astype(target.dtype)


def _curvature(
    target: Piecewise, carried: np.ndarray, point: np.ndarray
) -> tuple[bool, bool] | None:
    """Whether the Hessian is diagonal, and whether it is constant; or `None` if there is none."""
    density = replace(target.density, consts=list(map(made_up, target.density.consts)))
    probe = partial(_hessian_product, tuple(carried.tolist()))
    first, second = np.abs(generic_vectors(2, len(carried), target.dtype))
    tests = (point, first), (point, second), (_shifted(point, carried), first)
    try:
        here, other, there = (concrete(at_once(probe, density, *test)) for test in tests)
    except Exception:  # each primitive and library refuses a derivative in a way of its own
        return None
    close = partial(np.allclose, rtol=1e-3, atol=0)
    return close(here / first, other / second), close(here, there)


def _shifted(point: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return point + np.isin(np.arange(len(point)), columns) * point.dtype.type(0.09)


@partial(light_jit, static_argnums=0)
def _hessian_product(
    columns: tuple[int, ...], density: Density, point: Array, direction: Array
) -> Array:
    places = np.array(columns)
    tangent = put(0 * point, places, direction)
    return taken(jax.jvp(density.gradient, (point,), (tangent,))[1], places)
