"""Step sizes within a window, by the Robbins–Monro rule: log step += gain × (acceptance − aim)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pdmp_jax.adaptation.loop import Window
from pdmp_jax.kernels.rungs import Replicas
from pdmp_jax.kernels.steps import Trace
from pdmp_jax.kernels.sweep import Chain
from pdmp_jax.xla.eager import Values, namespace

_AIM_AT_WALLS = 0.4  # the acceptance of flights whose only fault is to end beyond a wall


class StepSize(NamedTuple):
    """A controller of the length of each chain's flights. With no gain it does nothing.

    Attributes:
        gain: That at the window's `first` step. After n steps it is gain / (1 + 0.15 n gain).
        longest: The most that a chain's factor may be.
    """

    first: Values
    gain: Values
    aim: Values
    longest: Values

    @classmethod
    def of(
        cls, dtype: Any, first: Any = 0, gain: Any = 0, aim: Any = 1, longest: Any = np.inf
    ) -> Any:
        """One with arrays of fixed types, so that all windows and the draws share their code."""
        reals = (namespace(part).asarray(part, dtype) for part in (gain, aim, longest))
        return cls(namespace(first).asarray(first, np.int32), *reals)

    def gain_at(self, number: Array) -> Array:
        return self.gain / (1 + 0.15 * self.gain * (number - self.first).astype(self.gain.dtype))

    def update(self, chain: Chain, row: Trace, number: Array) -> Chain:
        # A flight that needed a halved step counts as rejected, or the step would grow unchecked.
        # One that ended beyond a wall counts only in part, since more kicks would not mend that.
        halved, outside = row.statistics[0].outcomes
        excused = jnp.maximum(self.aim - _AIM_AT_WALLS, 0) / (1 - _AIM_AT_WALLS)
        acceptance = row.info.acceptance - halved + excused * outside
        change = self.gain_at(number) * (acceptance - self.aim)
        return chain._replace(factor=jnp.minimum(chain.factor * jnp.exp(change), self.longest))


class RungStepSizes(StepSize):
    """The same for each rung and mode of a ladder."""

    def update(self, chain: Replicas, row: Trace, number: Array) -> Replicas:  # type: ignore[override]
        surplus = jnp.nan_to_num(row.statistics[0].acceptances - self.aim)
        return chain._replace(steps=chain.steps * jnp.exp(self.gain_at(number) * surplus))


def growth(window: Window) -> Values:
    """The factor by which the controller has lengthened flights, as a geometric mean."""
    xp, ratios = namespace(window.trace), window.chains.factor / window.run.chains.factor
    return xp.exp(window.pool.weights.sum(1) @ xp.log(ratios))


def event_budget(dimension: int) -> int:
    """The most events in one step of warm-up. Tuning aims for at most a third."""
    return 6000 + 150 * dimension
