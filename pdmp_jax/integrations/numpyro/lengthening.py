"""A longer step for `MCMC`, whose runs are often of one chain, and cost seconds to set up."""

from typing import Any

import numpy as np

from pdmp_jax.mixing import rough_time
from pdmp_jax.results.result import Result, flattened
from pdmp_jax.tracing.original import Original
from pdmp_jax.xla.eager import concrete, namespace

_SPARE = 2e9  # counted, in about nanoseconds: what a run's draws may cost and hardly be noticed
_AMPLE = 16_000  # draws: with so many, a longer step adds more to the time than to the ESS
_LONGEST = 4


def lengthening(frozen: Result, original: Original, count: int | None) -> Any:
    """A factor on the step, for a run of `count` draws in all, given warm-up's `frozen` draws.

    It is above one if they show a slowness that short windows have missed, or if the run is short
    and cheap.
    """
    draws, info = concrete((frozen.draws, frozen.info))
    xp, flat = namespace(draws), flattened(draws)[1]
    factor = rough_time(xp.moveaxis(flat, -1, 0)) / 1.2
    if count is not None:
        event = 300 + 10 * flat.shape[-1] + original.cost
        cost = (
            xp.mean(info.num_events) * event + xp.mean(info.num_gradients) * original.gradient_cost
        )
        with np.errstate(divide="ignore"):
            factor = xp.maximum(factor, xp.minimum(_SPARE / cost, _AMPLE) / count)
    return xp.clip(xp.floor(factor), 1, _LONGEST).astype(flat.dtype)
