"""R-hat and effective sample sizes, for arrays (series, chain, draw)."""

from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import numpy as np

from pdmp_jax.xla.eager import namespace

FEWEST_DRAWS = 8
_SUSPECTS = 6  # of each kind; rank statistics for every coordinate could outlast the run
_NUMBERS_AT_ONCE = 1 << 21


def by_coordinate(function: Callable[[np.ndarray], Any], flat: np.ndarray) -> np.ndarray:
    """A function of draws (chain, draw, coordinate) whose last axis is the coordinates.

    It is given a few at a time, so that its temporary arrays do not copy a large run whole.
    """
    parts = np.array_split(flat, min(1 + flat.size // _NUMBERS_AT_ONCE, flat.shape[-1]), axis=-1)
    return np.concatenate([function(part) for part in parts], axis=-1)


def slowest(flat: np.ndarray) -> np.ndarray:
    """The coordinates that move least, or differ most among the chains."""

    def shares(part: np.ndarray) -> np.ndarray:
        steps = np.mean(np.diff(part, axis=1) ** 2, axis=(0, 1), dtype=float)
        between = part.mean(axis=1, dtype=float).var(axis=0)
        return np.stack([steps, between]) / part.var(axis=(0, 1), dtype=float)

    with np.errstate(all="ignore"):
        moves, apart = by_coordinate(shares, flat)
    return np.union1d(np.argsort(moves)[:_SUSPECTS], np.argsort(-apart)[:_SUSPECTS])


def statistic(name: str, series: np.ndarray, **options: Any) -> np.ndarray:
    """`ess`, `rhat` or `mcse` from arviz-stats."""
    from arviz_stats.base import array_stats  # slow to import, and not needed inside `jit`

    if name == "rhat" and series.shape[1] == 1:  # compare the halves of a single chain
        series = series[..., : series.shape[2] // 2 * 2].reshape(len(series), 2, -1)
    found = np.full(len(series), np.nan)
    usable = np.isfinite(series).all(axis=(1, 2)) & (series.shape[2] >= FEWEST_DRAWS // 2)
    if usable.any():
        usable &= np.ptp(series, axis=(1, 2)) > 0
    if usable.any():
        with np.errstate(all="ignore"):
            found[usable] = getattr(array_stats, name)(series[usable].astype(float), **options)
    return found


def rough_time(series: Any, lags: int = 6) -> Any:
    """1 + 2 Σ ρ over the first lags, for the slowest series or square. It may be traced."""
    xp = namespace(series)

    def standard(values: Any) -> Any:
        values = values - xp.mean(values, axis=(1, 2), keepdims=True)
        return xp.nan_to_num(values / xp.std(values, axis=(1, 2), keepdims=True))

    with np.errstate(all="ignore"):
        z = xp.concatenate([standard(series), standard(standard(series) ** 2)])
    sums = sum(xp.sum(z[..., k:] * z[..., :-k], axis=(1, 2)) for k in range(1, lags + 1))
    return 1 + 2 * xp.max(sums) / z[0].size


def plainly_mixed(series: np.ndarray, r_hat: float, ess: float) -> bool:
    """Whether every series is within these limits by a margin, so that `statistic` can be spared.

    Importing arviz-stats takes longer than many a whole run. This screen uses the same normal
    scores of ranks, in split chains, and a sum of autocorrelations that errs toward a small ESS.
    """
    length = series.shape[2] // 2
    grid = (np.arange(2000) + 0.5) / 2000
    table = np.array([NormalDist().inv_cdf(level) for level in grid])

    def scores(values: np.ndarray) -> np.ndarray:
        _, places, counts = np.unique(values.ravel(), return_inverse=True, return_counts=True)
        levels = (np.cumsum(counts) - counts / 2) / values.size
        return np.interp(levels, grid, table)[places].reshape(values.shape)

    def passes(split: np.ndarray, least: float) -> bool:
        within, between = split.var(axis=1, ddof=1).mean(), split.mean(axis=1).var(ddof=1)
        total = within * (length - 1) / length + between
        if not total > 1e-12:  # a constant
            return True
        power = np.abs(np.fft.rfft(split - split.mean(axis=1, keepdims=True), 2 * length)) ** 2
        lags = 1 - (within - np.fft.irfft(power.mean(axis=0))[:length] / length) / total
        pairs = lags[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
        time = 2 * np.sum(pairs * np.cumprod(pairs > 0)) - 1
        return total < (1 + 0.9 * (r_hat - 1)) ** 2 * within and split.size > least * max(time, 0.5)

    halves = series[..., : 2 * length].reshape(len(series), -1, length)
    return all(
        passes(scores(split), 1.2 * ess) and passes(scores(np.abs(split - np.median(split))), 0)
        for split in halves
    )
