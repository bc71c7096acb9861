"""The move of a scale, or a mean, that carries effects along when flights cannot move those.

It is Metropolis in the non-centred form. The other moves work in the centred one, so between them
both ends of a funnel are served (interweaving; Yu and Meng, 2011).
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax import Array, lax

from pdmp_jax.kernels.flight import random_inputs
from pdmp_jax.kernels.metropolis import metropolis
from pdmp_jax.kernels.scales import ConditionalScales
from pdmp_jax.kernels.state import Info
from pdmp_jax.kernels.sweep import Chain
from pdmp_jax.kernels.warp import Warp
from pdmp_jax.tracing.places import put, taken
from pdmp_jax.xla.eager import Values
from pdmp_jax.xla.loops import computed_once, indices, keys_at, open_uniforms, uniform_index, when

PROPOSALS = 8
_REDRAWING = 0.25  # the share of proposals that move the effects, and leave the parents
_STEPS = 0.5, 100.0  # the shortest and the longest, in a parent's deviations given its effects


class _Current(NamedTuple):
    point: Array
    logdensity: Array
    z: Array
    log_volume: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rescaling:
    """A move. Its statistic is the change in the log density.

    Attributes:
        parents: The columns that take steps, in the coordinates of the `warp`, if there is one.
        steps: The deviation of each parent.
        share: The chance that a sweep makes this move's proposals.
        price: Their cost, in about nanoseconds.
    """

    scales: ConditionalScales
    parents: tuple[int, ...] = field(metadata={"static": True})
    warp: Warp | None
    steps: Values
    share: Values
    price: float = field(metadata={"static": True})

    @property
    def cost(self) -> Values:
        return self.share * self.price

    def apply(self, rng_key: PRNGKey, density: Any, chain: Chain) -> tuple[Chain, Info, Array]:
        def moved() -> tuple[Chain, Array]:
            first = _Current(chain.point, density(chain.point), *self.scales.inward(chain.point))
            attempt = partial(self._attempt, rng_key, density)
            last = lax.fori_loop(np.int32(0), np.int32(PROPOSALS), attempt, first)
            change = jnp.where(last.logdensity > -jnp.inf, last.logdensity - first.logdensity, 0)
            return chain._replace(point=last.point, logdensity=last.logdensity), change

        due = (chain.status == 0) & (open_uniforms(keys_at(rng_key, 0, 2)[1], 1)[0] < self.share)
        chain, change = when(due, moved, (chain, jnp.zeros((), chain.point.dtype)))
        return chain, Info.none(), change

    def _attempt(self, rng_key: PRNGKey, density: Any, number: Array, now: _Current) -> _Current:
        """One Metropolis–Hastings update: of one parent, or of all the effects."""
        parents, dtype = np.array(self.parents), now.point.dtype
        effects = np.sort(np.concatenate([level.columns.ravel() for level in self.scales.levels]))
        normals, uniforms = random_inputs(keys_at(rng_key, number, 1)[0], 1 + len(effects), dtype)
        kind, which, length, level = uniforms[:4]
        redraws = kind < _REDRAWING

        chosen = (indices(len(parents)) == uniform_index(which, len(parents))) & ~redraws
        step = normals[0] * self.steps * _STEPS[0] * (_STEPS[1] / _STEPS[0]) ** length
        moved, log_weight = self._stepped(taken(now.z, parents), chosen * step, chosen)
        # A Crank–Nicolson step, which a neck accepts whole, since the data say nothing there.
        old, angle = taken(now.z, effects), redraws * np.pi / 2 * 0.03**length
        new = jnp.cos(angle) * old + jnp.sin(angle) * normals[1:]
        log_weight += jnp.sum((new - old) * (new + old)) / 2

        z = computed_once(put(put(now.z, effects, new), parents, moved))
        point, log_volume = computed_once(self.scales.outward(z))
        value = density(point)
        log_ratio = value - now.logdensity + log_volume - now.log_volume + log_weight
        log_ratio = jnp.where(jnp.isfinite(now.logdensity), log_ratio, jnp.nan)
        return metropolis(now, _Current(point, value, z, log_volume), value, log_ratio, level)[0]

    def _stepped(self, values: Array, steps: Array, chosen: Array) -> tuple[Array, Any]:
        """The parents after their steps, and the log of the ratio of the proposal's densities."""
        if self.warp is None:
            return values + steps, 0
        moved = jnp.where(chosen, self.warp.backward(self.warp.forward(values) + steps), values)
        return moved, jnp.sum(jnp.log(self.warp.slope(moved) / self.warp.slope(values)))
