"""A Monte Carlo check of the condition that makes a boundary kernel valid."""

from dataclasses import dataclass
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from chex import PRNGKey
from jax import Array
from jax.typing import ArrayLike

from pdmp_jax import boundary
from pdmp_jax.boundary import Crossing, Kernel
from pdmp_jax.velocity import VelocityLaw, axes, hypercube, unit
from pdmp_jax.xla.settings import usual_settings

_LEVEL = 1e-5


@dataclass(frozen=True)
class FluxReport:
    """The outcome of `check_flux`.

    Attributes:
        p_values: For each log ratio, the p-value of the hypothesis that the kernel is valid.
        crossed: For each log ratio, the share of arrivals that went through.
    """

    p_values: dict[float, float]
    crossed: dict[float, float]

    @property
    def ok(self) -> bool:
        """Whether every p-value is above 10⁻⁵."""
        return min(self.p_values.values()) > _LEVEL

    def __str__(self) -> str:
        verdict = "The kernel keeps the flux." if self.ok else "The kernel is not valid."
        rows = [
            f"  log ratio {ratio:5.2f}: p-value {p:.2g}, {self.crossed[ratio]:.0%} crossed"
            for ratio, p in self.p_values.items()
        ]
        return "\n".join([verdict, *rows])


@usual_settings()
def check_flux(
    rng_key: PRNGKey,
    kernel: Kernel,
    law: VelocityLaw,
    *,
    normal: ArrayLike | tuple[float, ...] = (0.7, -0.5, 0.3, 0.1),
    log_ratios: tuple[float, ...] = (-np.inf, -1.5, 0.4),
    num_samples: int = 200_000,
) -> FluxReport:
    """Test that w ↦ Q(· | −w) leaves l invariant, for a kernel Q and a velocity law.

    Velocities arrive from both sides, each weighted by |⟨v, n⟩| and by the density it comes
    from. What leaves must follow l. A finite law (in at most 10 dimensions) is compared with l
    itself by a χ² test; a continuous one with exact draws, by Kolmogorov–Smirnov tests.

    Example:
        `check_flux(key, boundary.zig_zag_limit, velocity.hypercube).ok` is true.
    """
    direction = unit(jnp.asarray(normal, dtype=float))
    finite = law in (hypercube, axes)
    if finite and direction.size > 10:
        raise ValueError("For a finite velocity law, `normal` may have at most 10 entries.")

    trials = jax.jit(jax.vmap(partial(_trial, kernel, law, direction), (0, None)))
    p_values, crossed = {}, {}
    for key, ratio in zip(jax.random.split(rng_key, len(log_ratios)), log_ratios, strict=True):
        keys = jax.random.split(key, num_samples)
        _, leaving, through, exact = map(np.asarray, trials(keys, jnp.asarray(ratio, float)))
        crossed[ratio] = float(through.mean())
        if finite:
            p_values[ratio] = _against_l(leaving, law, np.asarray(direction, float), ratio)
        else:
            p_values[ratio] = _against_draws(leaving, exact, np.asarray(direction))
    return FluxReport(p_values, crossed)


def _trial(
    kernel: Kernel, law: VelocityLaw, direction: Array, key: Array, log_ratio: Array
) -> tuple[Array, Array, Array, Array]:
    """A draw w from l, what the kernel makes of −w, whether that crossed, and another draw."""

    def from_l(key: Array) -> Array:
        side_key, draw_key = jax.random.split(key)
        ahead = jax.random.logistic(side_key) < log_ratio
        return law.sample_flux(draw_key, jnp.where(ahead, direction, -direction))

    arrival_key, kernel_key, exact_key = jax.random.split(key, 3)
    arrival = -from_l(arrival_key)
    sign = jnp.sign(arrival @ direction)
    leaving = kernel(kernel_key, arrival, Crossing(sign * direction, sign * log_ratio), law)
    return -arrival, leaving, sign * (leaving @ direction) > 0, from_l(exact_key)


@lru_cache(maxsize=32)
def require_reversible(kernel: Kernel, law: VelocityLaw) -> None:
    """Raise unless w ↦ Q(· | −w) is reversible for l, as far as 50,000 arrivals can show.

    If it is, w and its image w′ are exchangeable, and each feature a(w) b(w′) − a(w′) b(w) has mean
    zero. The library's own kernels are tested elsewhere.
    """
    if getattr(kernel, "__module__", None) == boundary.__name__:
        return
    with jax.core.eval_context():
        direction = unit(jnp.array([0.7, -0.5, 0.3, 0.1]))
        trials = jax.jit(jax.vmap(partial(_trial, kernel, law, direction), (0, None)))
        keys = jax.random.split(jax.random.key(0), 50_000)
        pairs = [trials(keys, jnp.asarray(ratio, float))[:2] for ratio in (-np.inf, -1.5, 0.4)]
        worst = max(asymmetry(*map(np.asarray, (*pair, direction))) for pair in pairs)
    if not worst < 5.5:
        raise ValueError(
            f"The kernel {getattr(kernel, '__name__', kernel)} is not reversible for the flux law "
            f"(a test is off by {worst:.0f} standard errors), so `adjusted` cannot judge its "
            "flights. If `check_flux` passes it, use its sampler without `adjusted`."
        )


def asymmetry(first: np.ndarray, second: np.ndarray, normal: np.ndarray) -> float:
    """By how many standard errors some pairs of velocities fail to be exchangeable."""

    def features(w: np.ndarray) -> np.ndarray:
        flux, side = w @ normal, np.sign(w @ normal)
        columns = [np.ones_like(flux), side, np.abs(flux), (w**2).sum(1), *w.T, *(side * w.T)]
        return np.array(columns, float)

    a, b = features(first), features(second)
    mean, square = (a @ b.T - b @ a.T), a**2 @ b.T**2 + b**2 @ a.T**2 - 2 * (a * b) @ (a * b).T
    # The floor is for features that differ by rounding alone.
    return float(np.max(np.abs(mean) / np.sqrt(np.maximum(square, 0) + 1e-4 * len(first))))


def _against_l(leaving: np.ndarray, law: VelocityLaw, normal: np.ndarray, ratio: float) -> float:
    size = normal.size
    if law == axes:
        support = np.concatenate([np.eye(size), -np.eye(size)])
    else:
        support = 2.0 * np.array(list(np.ndindex((2,) * size))) - 1
    flux = np.round(support @ normal, 6)
    weights = np.abs(flux) * scipy.stats.logistic.cdf(np.where(flux > 0, ratio, -ratio))
    support, weights = support[weights > 0], weights[weights > 0]
    counts = np.array([np.sum(np.abs(leaving - w).max(axis=1) < 1e-4) for w in support])
    if counts.sum() < len(leaving):  # some velocity left that l rules out
        return 0.0
    if len(counts) == 1:
        return 1.0
    return float(scipy.stats.chisquare(counts, counts.sum() * weights / weights.sum()).pvalue)


def _against_draws(leaving: np.ndarray, exact: np.ndarray, normal: np.ndarray) -> float:
    def features(w: np.ndarray) -> np.ndarray:
        flux = w @ normal
        # Rounded, because on the sphere the speed differs from 1 by rounding alone.
        return np.round([flux, np.linalg.norm(w, axis=1), *w.T, *(np.sign(flux) * w.T)], 4)

    if not np.isfinite(leaving).all():
        return 0.0
    p_values = scipy.stats.ks_2samp(
        features(leaving), features(exact), axis=1, method="asymp"
    ).pvalue
    return float(min(1.0, p_values.min() * p_values.size))
