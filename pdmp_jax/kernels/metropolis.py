"""The Metropolis–Hastings test (Hastings, 1970), with the user's own log density."""

from typing import TypeVar

import jax.numpy as jnp
from jax import Array

from pdmp_jax.kernels.state import Info, failing
from pdmp_jax.status import Status
from pdmp_jax.xla.loops import choose, computed_once

T = TypeVar("T")


def metropolis(
    current: T,
    proposal: T,
    logdensity: Array,
    log_ratio: Array,
    uniform: Array,
    plausible: Array | bool = True,
    forced: Array | bool = False,
) -> tuple[T, Info]:
    """Accept with probability min(1, exp(log_ratio)), unless the log density is not finite.

    A log density of NaN or +∞ is reported only if the proposal is `plausible`: far out in the tails
    it is usually overflow where the density is zero. A `forced` proposal is always accepted. It is
    the chain's own point, proposed so as to evaluate the log density there.
    """
    logdensity, log_ratio = computed_once((logdensity, log_ratio))
    sound = jnp.isfinite(logdensity) & ~jnp.isnan(log_ratio)
    acceptance = jnp.where(sound, jnp.exp(jnp.minimum(log_ratio, 0)), 0)
    undefined = (~(logdensity < jnp.inf) & plausible).astype(jnp.int32)
    info = Info.none()._replace(acceptance=acceptance, num_undefined=undefined)
    return choose(forced | (uniform < acceptance), proposal, current), info


def status_at_start(status: Array, logdensity: Array, is_start: Array) -> Array:
    """The status of a chain whose own log density has just been found."""
    return failing(
        status,
        (is_start & (logdensity == -jnp.inf), Status.OUTSIDE_SUPPORT),
        (is_start & ~(logdensity < jnp.inf), Status.NOT_A_NUMBER),
    )
