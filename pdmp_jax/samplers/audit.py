"""Monte Carlo tests of the parts of a sampler that a user has written."""

from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdmp_jax.boundary import Kernel
from pdmp_jax.flux import asymmetry, check_flux
from pdmp_jax.samplers.base import Dynamics, Sampler
from pdmp_jax.velocity import VelocityLaw

_GRADIENT = np.array([0.7, -0.5, 0.3, 0.1, -0.6, 0.45])
_TRIALS, _MOST_ERRORS = 200_000, 5.5


def _is_ours(*functions: Any) -> bool:
    return all((getattr(f, "__module__", None) or "").startswith("pdmp_jax.") for f in functions)


def doubts(sampler: Sampler, dimension: int) -> list[str]:
    """Warnings of a kernel or a bounce that does not keep the target, tried in few dimensions."""
    size, dynamics = min(dimension, len(_GRADIENT)), sampler.dynamics
    try:
        with jax.core.eval_context():
            kernel = _is_ours(sampler.boundary) or _keeps_flux(sampler.boundary, sampler.law, size)
            ours = _is_ours(dynamics.rates, dynamics.bounce)
            bounce = ours or _keeps_law(dynamics, sampler.law, size)
    except (TypeError, ValueError, IndexError):
        if size == dimension:
            raise
        return []  # it is written for the target's dimension alone
    faults = ["Its boundary kernel fails `check_flux`."] * (not kernel)
    faults += ["Its bounces do not balance its rates."] * (not bounce)
    return [
        f"The sampler does not keep the target, so the draws are wrong. {fault} Mend that, or "
        "leave `sampler` out."
        for fault in faults
    ]


@lru_cache(maxsize=32)
def _keeps_flux(kernel: Kernel, law: VelocityLaw, size: int) -> bool:
    normal = _GRADIENT[:size]
    return check_flux(jax.random.key(0), kernel, law, normal=normal, num_samples=50_000).ok


def _bounces(dynamics: Dynamics, law: VelocityLaw, size: int) -> list[np.ndarray]:
    """Draws v of the law, what a bounce makes of each, and their total rates λ(v)."""
    gradient = jnp.asarray(_GRADIENT[:size])

    def trial(key: jax.Array) -> tuple[jax.Array, ...]:
        draw_key, index_key, bounce_key = jax.random.split(key, 3)
        velocity = law.sample(draw_key, gradient)
        rates = jnp.maximum(jnp.atleast_1d(dynamics.rates(velocity, gradient)), 0)
        index = jax.random.categorical(index_key, jnp.log(rates)).astype(jnp.int32)
        after = dynamics.bounce(bounce_key, velocity, gradient, index)
        return velocity, jnp.where(rates.sum() > 0, after, velocity), rates.sum()

    found = jax.jit(jax.vmap(trial))(jax.random.split(jax.random.key(0), _TRIALS))
    return [np.asarray(part, float) for part in found]


@lru_cache(maxsize=32)
def _keeps_law(dynamics: Dynamics, law: VelocityLaw, size: int) -> bool:
    """Whether E λ(v) (φ(w) − φ(v)) = E ⟨v, g⟩ φ(v), for each of some functions φ."""
    before, after, rate = _bounces(dynamics, law, size)
    gradient = _GRADIENT[:size]

    def features(v: np.ndarray) -> np.ndarray:
        side = np.sign(v @ gradient)
        return np.array([side, *v.T, *v.T**2, *(side * v.T)])

    terms = rate * features(after) - (rate + before @ gradient) * features(before)
    errors = np.sqrt((terms.var(axis=1) + 1e-4) / _TRIALS)
    return bool(np.all(np.abs(terms.mean(axis=1)) < _MOST_ERRORS * errors))


@lru_cache(maxsize=32)
def require_reversible_bounce(dynamics: Dynamics, law: VelocityLaw) -> None:
    """Raise unless bounces from v to w are as frequent as those from −w to −v."""
    if _is_ours(dynamics.rates, dynamics.bounce):
        return
    with jax.core.eval_context():
        before, after, rate = _bounces(dynamics, law, 4)
    fired = np.random.default_rng(0).random(_TRIALS) * rate.max() < rate
    worst = asymmetry(-before[fired], after[fired], _GRADIENT[:4])
    if not worst < _MOST_ERRORS:
        raise ValueError(
            f"The bounce of {dynamics.name} is not reversible (a test is off by {worst:.0f} "
            "standard errors), so `adjusted` cannot judge its flights. Mend it, or use that "
            "sampler without `adjusted`."
        )
