"""Far-flung starts, from which other modes have a chance to show."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdmp_jax.targets.density import Density
from pdmp_jax.targets.piecewise import Piecewise
from pdmp_jax.transitions.steps import Driver
from pdmp_jax.warmup.support import inside, values_of
from pdmp_jax.xla.eager import at_hand, namespace
from pdmp_jax.xla.loops import as_key, keys_at, light_jit

TRIES = 60


def scouts(driver: Driver, seeds: Any, target: Piecewise, homes: Any, scales: Any) -> Any:
    """Points of the support, up to a thousand scales from `homes`, or scattered about zero."""
    points = at_hand(thrown(seeds, target.density, homes, scales, TRIES))
    if target.walls.all() or target.program.refusal is not None:
        return points
    # A separate piece of the support is seldom hit by chance, but its surfaces lead to it.
    xp, led = namespace(points), np.arange(len(points)) % 4 == 3
    raw = at_hand(thrown(seeds[led], target.density, homes[led], scales, 0))
    found = at_hand(inside(driver, seeds[led], target, raw))[np.cumsum(led) - 1]
    usable = led & xp.isfinite(values_of(target.density, found))
    return xp.where(usable[:, None], found, points)


@light_jit
def thrown(seeds: Array, density: Density, homes: Array, scales: Array, tries: Any) -> Array:
    """Each tries to land in the support, or else stays at home. With no tries, any point does."""

    def one(key: Array, home: Array) -> Array:
        def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            first, second = keys_at(key, carry[2], 2)
            reach, kind = jax.random.uniform(first, (2,), home.dtype)
            offset = jax.random.normal(second, home.shape, home.dtype)
            near_zero = 10 ** (4 * reach - 2) * offset
            point = jnp.where(kind < 0.3, near_zero, home + 10 ** (3 * reach) * scales * offset)
            return point, (tries == 0) | jnp.isfinite(density(point)), carry[2] + 1

        start: tuple[Array, ...] = home, jnp.array(False), jnp.int32(0)
        point, found, _ = lax.while_loop(lambda c: ~c[1] & (c[2] <= tries), attempt, start)
        return jnp.where(found, point, home)

    return lax.map(lambda pair: one(*pair), (as_key(seeds), homes))
