"""ArviZ's split-chain ESS of a mean, for thousands of features at a time.

ArviZ loops in Python over features and lags, which would take longer than the sampling.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from experiments.benchmark.draws import Chunk

_BLOCK = 250_000  # numbers transformed at a time, so that they stay in the cache


class Summary(NamedTuple):
    """The worst ESS, then the means and variances, and their Monte Carlo standard errors."""

    ess: float
    moments: np.ndarray
    errors: np.ndarray


def of_centred(series: np.ndarray) -> np.ndarray:
    """The ESS of each feature of (feature, chain, draw), by Geyer's initial monotone sequence.

    The features' means must be near zero, since the work is in float32. A constant gets NaN.
    """
    length = series.shape[-1] // 2
    halves = np.concatenate([series[..., :length], series[..., -length:]], axis=1, dtype=np.float32)
    means = halves.mean(axis=-1)
    padded = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(halves - means[..., None], padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariance = fft.irfft(power, padded)[:, : length // 2 * 2] / length
    within = covariance[:, :1] * length / (length - 1)
    with np.errstate(all="ignore"):
        rho = 1 - (within - covariance) / (covariance[:, :1] + means.var(1, ddof=1, keepdims=True))
    rho[:, 0] = 1
    pairs = np.minimum.accumulate(rho[:, ::2] + rho[:, 1::2], axis=1)
    # The even lag of the first pair that is left out still counts, if it is positive.
    ended = pairs <= 0
    last = np.take_along_axis(rho, 2 * ended.argmax(axis=1)[:, None], axis=1)[:, 0]
    tau = 2 * np.maximum(pairs, 0).sum(axis=1) - 1 + ended.any(axis=1) * np.maximum(last, 0)
    count = halves.shape[1] * length
    return count / np.maximum(tau, 1 / np.log10(count))


def _columns(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each feature's mean, ESS and standard error as rows, and the centred squares."""
    mean = series.mean(axis=(1, 2))
    centred = (series - mean[:, None, None]).astype(np.float32)
    ess, squares = of_centred(centred), centred**2
    return np.stack([mean, ess, np.sqrt(squares.mean(axis=(1, 2)) / ess)]), squares


def summary(chunk: Chunk) -> Summary:
    """The least ESS is over each coordinate, each centred square and the log density."""
    width, firsts, seconds = max(1, _BLOCK // chunk.logdensity.size), [], []
    for at in range(0, chunk.draws.shape[-1], width):
        block = np.ascontiguousarray(np.moveaxis(chunk.draws[..., at : at + width], -1, 0))
        first, squares = _columns(block)
        firsts.append(first)
        seconds.append(_columns(squares)[0])
    moments, ess, errors = np.concatenate(firsts + seconds, axis=1)
    # A log density may well be constant. A coordinate that is has not been sampled.
    worst = np.fmin(np.nan_to_num(ess).min(), _columns(chunk.logdensity[None])[0][1, 0])
    return Summary(float(worst), moments, np.nan_to_num(errors))
