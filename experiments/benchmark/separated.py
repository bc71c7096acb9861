"""Targets with separate modes and known answers, as a prior and a likelihood for the peers."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import special, stats


class Separated(NamedTuple):
    """A target whose prior is N(0, scale² I).

    Attributes:
        likelihood: Its log, as a function of a position and of `numpy` or `jax.numpy`.
        in_mode: Whether each of some draws is in the mode whose mass is `weight`.
    """

    size: int
    scale: float
    likelihood: Callable
    in_mode: Callable
    weight: float
    log_normalizer: float

    def prior(self, x):
        return -x @ x / (2 * self.scale**2) - self.size * np.log(self.scale * np.sqrt(2 * np.pi))

    def logdensity(self, x):
        return self.prior(x) + self.likelihood(x, jnp)


def mixture(size: int = 10) -> Separated:
    """Three Gaussians of unequal widths."""
    centers = np.random.default_rng(0).uniform(-6, 6, (3, size))
    widths, scale = np.array([1.0, 0.5, 0.7]), 5.0
    masses = [
        stats.norm(0, np.hypot(scale, w)).logpdf(c).sum()
        for c, w in zip(centers, widths, strict=True)
    ]
    heights = np.log([0.5, 0.3, 0.2]) - masses - size * np.log(widths * np.sqrt(2 * np.pi))

    def likelihood(x, xp):
        logs = heights - xp.sum((x - centers) ** 2, axis=1) / (2 * widths**2)
        return logs.max() + xp.log(xp.sum(xp.exp(logs - logs.max())))

    def in_mode(x):
        return np.argmin(np.sum((x[..., None, :] - centers) ** 2, axis=-1), axis=-1) == 1

    return Separated(size, scale, likelihood, in_mode, 0.3, 0.0)


def two_changes(count: int = 120) -> Separated:
    """Three levels for a series that has four. Each change is at Φ(x), in either order."""
    times = (np.arange(count) + 0.5) / count
    noise = np.random.default_rng(0).standard_normal((4, count // 4))
    y = (np.array([[-1.5], [1.5], [-1.5], [1.5]]) + noise - noise.mean(1, keepdims=True)).ravel()
    cuts = stats.norm.ppf(times)

    def likelihood(x, xp):
        passed = (cuts > x[0]).astype(int) + (cuts > x[1])
        return -xp.sum((y - x[2:][passed]) ** 2) / 2

    # Given how many times lie before each change, the levels are Gaussian.
    first, second = np.meshgrid(*[np.arange(count + 1)] * 2)
    edges = np.stack(
        [0 * first, np.minimum(first, second), np.maximum(first, second), 0 * first + count]
    )
    sizes, sums = np.diff(edges, axis=0), np.diff(np.append(0, y.cumsum())[edges], axis=0)
    chances = np.diff(np.concatenate([[0], times, [1]]))
    logs = np.sum(sums**2 / (1 + sizes) - np.log1p(sizes), axis=0) / 2 - y @ y / 2
    logs += np.log(np.outer(chances, chances))
    late = edges[2] > 5 * count // 8

    def in_mode(x):
        return np.max(x[..., :2], axis=-1) > cuts[5 * count // 8]

    weight = special.softmax(logs)[late].sum()
    return Separated(5, 1.0, likelihood, in_mode, weight, special.logsumexp(logs))


def paper(size: int = 50) -> Separated:
    """α exp(−‖x‖²) in the cube and exp(−‖x‖²/4) outside it, with half the mass in each."""
    inner, outer = (size * np.log(2 * stats.norm.cdf(v**-0.5) - 1) for v in (0.5, 2))
    half = np.log1p(-np.exp(outer))
    log_alpha = half + size * np.log(2) - inner

    def likelihood(x, xp):
        return xp.where(xp.all(xp.abs(x) < 1), log_alpha - 0.75 * x @ x, 0.0)

    return Separated(
        size, 2**0.5, likelihood, lambda x: np.abs(x).max(-1) < 1, 0.5, half + np.log(2)
    )


TARGETS = {target.__name__: target for target in (mixture, two_changes, paper)}
