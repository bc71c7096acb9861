"""Funnels: a coordinate on which the spread of several others hangs, and the mass in its neck.

Chains that never enter a neck look well mixed. So the marginal law of that coordinate is followed
past the draws, by importance sampling from a Gaussian fit to the others at each of its values.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array, lax

from pdmp_jax.kernels.planning import is_near
from pdmp_jax.kernels.transform import Pulled
from pdmp_jax.kernels.warp import Warp
from pdmp_jax.mixing import slowest
from pdmp_jax.targets.density import values_of
from pdmp_jax.targets.piecewise import Chart, Piecewise
from pdmp_jax.targets.stand_in import bounds_of
from pdmp_jax.xla.loops import is_traced, light_jit, outside_transformations

# Spreads are compared at these quantiles of a coordinate, from one end to its middle.
_BANDS = (0, 0.03), (0.05, 0.2), (0.3, 0.7)
_SEVERAL, _MOST_COMPARED = 3, 300
_SLIGHT = 1.5  # the narrowing from which a neck is looked into
# The most dimensions: where the search seldom finds anything, since conditional scales serve the
# effects; and elsewhere.
_LARGEST_SCALED, _LARGEST = 100, 300
_BUDGET = 2e9  # counted cost, in about nanoseconds
_SLICES, _SPACING, _NEWTON_STEPS = 40, 0.4, 3
_DRAWS, _LEAST_ESS = 6, 10  # of importance sampling: for each dimension, and effective ones in all


class Funnel(NamedTuple):
    """A coordinate, the sign of its narrow end, and how many times narrower several others are."""

    axis: int
    sign: int
    narrowing: float


def funnel_in(flat: np.ndarray) -> Funnel:
    """The most marked funnel along any slow coordinate of draws (chain, draw, coordinate).

    Effects in a neck still follow their common mean, so their differences are looked at too.
    """
    draws, found = flat.reshape(-1, flat.shape[-1]), [Funnel(0, 1, 1.0)]
    own, following = _compared(draws.shape[1])
    moved = np.flatnonzero(np.any(np.diff(draws[:, own], axis=0), axis=1))
    if len(moved) < 500 or len(own) <= _SEVERAL:
        return found[0]
    moved = moved[:: 1 + len(moved) // 8000]
    first, second = (draws[np.ix_(moved, columns)].astype(float) for columns in (own, following))
    series = np.stack([first, first - second])
    for axis in slowest(flat):
        for sign in (-1, 1):
            bands = _bands(sign * draws[moved, axis])
            with np.errstate(all="ignore"):
                steps = np.diff([np.log(series[:, rows].std(axis=1)) for rows in bands], axis=0)
                total = steps.sum(axis=0)
            # Separate modes differ in spread too, but a funnel narrows all the way along.
            steady = np.all((steps > 0.05) & (steps < np.inf), axis=0)
            logs = np.where(steady & (own != axis) & (following != axis), total, 0)
            found.append(Funnel(axis, sign, np.exp(np.sort(logs)[:, -_SEVERAL].max())))
    return max(found, key=lambda funnel: funnel.narrowing)


def shortening(flat: np.ndarray, funnel: Funnel) -> float:
    """How many times shorter several coordinates' moves are in a funnel's neck than in its middle.

    A slow chain visits each end of a coordinate just once or twice, and the others change little
    meanwhile. That looks like narrowing too, but the moves there are as long as anywhere.
    """
    own, following = _compared(flat.shape[-1])
    first, second = (np.diff(flat[..., columns], axis=1) for columns in (own, following))
    moved = first.any(axis=-1)
    moves = np.stack([first[moved], first[moved] - second[moved]]).astype(float)
    end, _, middle = _bands(funnel.sign * flat[:, :-1, funnel.axis][moved])
    with np.errstate(all="ignore"):
        ratios = np.nan_to_num(moves[:, middle].std(axis=1) / moves[:, end].std(axis=1))
    ratios *= (own != funnel.axis) & (following != funnel.axis)
    return float(np.sort(ratios)[:, -_SEVERAL].max())


def _compared(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Coordinates spread evenly over all, and the one after each."""
    own = np.unique(np.linspace(0, size - 1, _MOST_COMPARED).astype(int))
    return own, (own + 1) % size


def _bands(along: np.ndarray) -> list[np.ndarray]:
    """The rows in each band, from the largest values down."""
    order = np.argsort(-along)
    return [order[int(low * len(order)) : int(high * len(order))] for low, high in _BANDS]


def neck(target: Piecewise, points: Any, wanted: bool, scaled: bool) -> np.ndarray:
    """A funnel's coordinate, the share of the mass that draws miss in it, and where; or zeros."""
    original, size, nothing = target.density.original, target.dimension, np.zeros(3, target.dtype)
    cost = _SLICES * (_NEWTON_STEPS * 4 + _DRAWS) * size * original.cost
    eager = outside_transformations() and not is_traced(target, points)
    wanted &= size <= (_LARGEST_SCALED if scaled else _LARGEST)
    if not (wanted and eager and cost < _BUDGET and points.size):
        return nothing
    plain = type(target.chart) is Chart and original.bears_far_points and np.isfinite(points).all()
    if not plain or (funnel := funnel_in(points)).narrowing < _SLIGHT or not original.derivative:
        return nothing
    bounds, endless = bounds_of(target), np.full(size, np.inf, target.dtype)
    flat, warp = points.reshape(-1, size), Warp(-endless, endless)
    if bounds is not None:  # near a bound, a Gaussian fits only on a log scale
        warp = Warp.of(bounds, is_near(bounds, flat.mean(axis=0), 3 * flat.std(axis=0)))
    draws = warp.forward(flat).astype(float)
    along = funnel.sign * draws[:, funnel.axis]
    places = np.median(along) + _SPACING * along.std() * np.arange(_SLICES)
    unbounded = Pulled(target.density, warp)
    with np.errstate(all="ignore"):
        logs = _marginal(unbounded, draws, funnel.axis, funnel.sign * places, target.dtype)
    if len(logs) < 3:
        return nothing
    cells = np.exp((logs[1:] + logs[:-1]) / 2 - logs.max())
    expected = np.cumsum(cells[::-1])[::-1] / cells.sum() / 2
    seen = np.mean(along > places[: len(cells), None], axis=1)
    missed = np.where(expected > 2.5 * seen, expected - seen, 0)
    # The place is given as the draw that is nearest to it.
    worst = np.argmax(missed)
    place = flat[np.argmin(np.abs(along - places[worst])), funnel.axis]
    return np.array([funnel.axis, missed[worst], place], target.dtype)


def _marginal(
    density: Any, draws: np.ndarray, axis: int, places: np.ndarray, dtype: Any
) -> np.ndarray:
    """The log marginal density of a coordinate at places in a row, as far as the fit holds."""
    others, logs = np.arange(draws.shape[1]) != axis, list[float]()
    near = draws[np.argsort(np.abs(draws[:, axis] - places[0]))[: len(draws) // 3]][:, others]
    values, vectors = np.linalg.eigh(
        np.corrcoef(near.T) if near.std(axis=0).all() else np.eye(others.sum())
    )
    center, root = near.mean(axis=0), near.std(axis=0)[:, None] * vectors * np.sqrt(abs(values))
    normals = np.random.default_rng(0).standard_normal((100 + _DRAWS * len(center), len(center)))

    def at(offsets: np.ndarray, place: float) -> np.ndarray:
        return np.insert(center + offsets, axis, place, axis=1).astype(dtype)

    for place in places:
        for _ in range(_NEWTON_STEPS):  # with curvature from differences of the gradient at ±1 sd
            probes = at(np.concatenate([root.T, -root.T]), place)
            forces = np.asarray(_gradients(density, probes), float)[:, others]
            ahead, behind = np.split(forces @ root, 2)
            precision = np.nan_to_num(behind - ahead, posinf=0, neginf=0)
            values, vectors = np.linalg.eigh((precision + precision.T) / 4)
            root = root @ vectors / np.sqrt(np.clip(values, 0.25, 25))
            center = center + root @ (root.T @ forces.mean(axis=0))
        ratios = values_of(density, at(normals @ root.T, place)) + (normals**2).sum(1) / 2
        weights = np.exp(ratios - ratios.max())
        if not weights.sum() ** 2 > _LEAST_ESS * (weights @ weights):
            break
        logs.append(ratios.max() + np.log(weights.mean()) + np.linalg.slogdet(root)[1])
        if logs[-1] < max(logs) - 12:
            break
    return np.array(logs)


@light_jit
def _gradients(density: Pulled, points: Array) -> Array:
    return lax.map(density.gradient, points)
