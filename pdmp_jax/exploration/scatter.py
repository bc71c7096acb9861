"""Far-flung starts, from which other modes have a chance to show."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdmp_jax.exploration.support import inside
from pdmp_jax.kernels.steps import Driver
from pdmp_jax.targets.density import Density, values_of
from pdmp_jax.targets.piecewise import Piecewise
from pdmp_jax.xla.eager import at_hand, mapped, namespace, pick
from pdmp_jax.xla.loops import as_key, choose, keys_at, light_jit

TRIES = 60
_CLIMBS, _LONGEST_CLIMB = 100, 0.35
_CREWS = 7  # as many points for each chain as `parted` looks at, so that both share compiled code
_CLIMBING_BUDGET = 3e7  # counted, in about nanoseconds


def scouts(driver: Driver, seeds: Any, target: Piecewise, homes: Any, scales: Any) -> Any:
    """Points of the support, up to a thousand scales from `homes`, or scattered about zero."""
    points = at_hand(thrown(seeds, target.density, homes, scales, TRIES, np.False_))
    if target.walls.all() or target.program.refusal is not None:
        return points
    # A separate piece of the support is seldom hit by chance, but its surfaces lead to it.
    xp, led = namespace(points), np.arange(len(points)) % 2 == 1
    raw = at_hand(thrown(seeds[led], target.density, homes[led], scales, 0, np.False_))
    found = at_hand(inside(driver, seeds[led], target, raw))[np.cumsum(led) - 1]
    usable = led & xp.isfinite(values_of(target.density, found))
    return xp.where(usable[:, None], found, points)


def parted(density: Density, first: Any, second: Any) -> Any:
    """For each pair of points, whether a valley lies between them that no chain would cross."""
    xp, shares = namespace(density, first, second), np.array([0, 1, 0.1, 0.3, 0.5, 0.7, 0.9])
    probes = first + shares.astype(first.dtype)[:, None, None] * (second - first)
    values = values_of(density, probes)
    return xp.min(values[2:], axis=0) < xp.min(values[:2], axis=0) - 8 - first.shape[1] ** 0.5


def summits(driver: Driver, seeds: Any, density: Density, homes: Any, scales: Any) -> Any:
    """For each home, the most promising point that its climbers reach away from it; or NaN.

    A flight is as long as home is wide, so from far out it takes too long to arrive anywhere. A
    climber's step is a share of its distance from home, small enough not to leap a wide valley.
    """
    count, size = homes.shape
    affordable = _CLIMBING_BUDGET / (_CLIMBS * count * (1 + density.original.cost))
    crews = np.arange(np.clip(int(affordable), 1, _CREWS), dtype=np.uint32)
    moves = _moves((_CLIMBS, len(crews), 1, size)).astype(homes.dtype)

    def promise(points: Any, values: Any, away: Any = False) -> Any:
        # What is far off has room to be wide, as a plateau is.
        xp = namespace(points, values, away)
        distances = xp.max(xp.abs(points - homes) / scales, axis=-1)
        return xp.where(away | (distances > 6), values + xp.log(distances), -np.inf)

    def climb(index: Any, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        ((points, values), best), (shares, aside) = carry, pick(moves, index)
        xp, offsets = namespace(density, points, shares), (points - homes) / scales
        distances = xp.linalg.norm(offsets, axis=-1, keepdims=True)
        proposals = points + scales * (distances * aside - shares * offsets)
        reached = values_of(density, proposals)
        reached = xp.where(reached < np.inf, reached, -np.inf)
        best = _higher((proposals, promise(proposals, reached)), best)
        return _higher((proposals, reached), (points, values)), best

    def started(crew: Any) -> Any:
        return at_hand(thrown(seeds + (crew << 8), density, homes, scales, TRIES, crew % 2 == 0))

    starts = mapped(started, crews + 1)
    values = values_of(density, starts)
    first = (starts, values), (starts, promise(starts, values))
    (ends, values), best = driver.repeat(_CLIMBS, climb, first)
    beyond = mapped(lambda crew: parted(density, homes, crew), ends)
    points, scores = _higher((ends, promise(ends, values, beyond)), best)
    xp = namespace(points, scores)
    chosen = xp.argmax(scores, axis=0), np.arange(count)
    return xp.where(scores[chosen][:, None] > -np.inf, points[chosen], np.nan)


def _higher(new: tuple[Any, Any], old: tuple[Any, Any]) -> tuple[Any, Any]:
    """Of two sets of points with their scores, the better at each place."""
    xp, wins = namespace(new, old), new[1] > old[1]
    return xp.where(wins[..., None], new[0], old[0]), xp.where(wins, new[1], old[1])


def _moves(shape: tuple[int, ...]) -> np.ndarray:
    """At each step, a move of some coordinates toward home, or one in any direction."""
    rng, each = np.random.default_rng(0), (*shape[:-1], 1)
    homeward = rng.random(each) < 0.6
    chosen = rng.random(shape) < rng.choice([1, 0.5, 1 / shape[-1]], each)
    shares = homeward * chosen * rng.uniform(0.3, 1, each)
    aside = ~homeward * rng.standard_normal(shape) * shape[-1] ** -0.5 * 30 ** -rng.random(each)
    return _LONGEST_CLIMB * np.stack([shares, aside], axis=1)


@light_jit
def thrown(
    seeds: Array, density: Density, homes: Array, scales: Array, tries: Any, choosy: Any
) -> Array:
    """Each tries to land in the support, or else stays at home. With no tries, any point does.

    A `choosy` one makes all its tries, and keeps the landing whose nearest coordinate is furthest
    from home. The first landing would seldom be in another piece of the support.
    """

    def one(key: Array, home: Array) -> Array:
        def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            first, second = keys_at(key, carry[2], 2)
            reach, kind = jax.random.uniform(first, (2,), home.dtype)
            offset = jax.random.normal(second, home.shape, home.dtype)
            near_zero = 10 ** (4 * reach - 2) * offset
            point = jnp.where(kind < 0.3, near_zero, home + 10 ** (3 * reach) * scales * offset)
            distance = jnp.min(jnp.abs(point - home) / scales)
            better = ((tries == 0) | jnp.isfinite(density(point))) & (distance > carry[1])
            return *choose(better, (point, distance), carry[:2]), carry[2] + 1

        start: tuple[Array, ...] = home, -jnp.ones((), home.dtype), jnp.int32(0)
        return lax.while_loop(lambda c: (choosy | (c[1] < 0)) & (c[2] <= tries), attempt, start)[0]

    return lax.map(lambda pair: one(*pair), (as_key(seeds), homes))
