"""The draws of one window of warm-up, pooled over the chains that are whole."""

from typing import Any, NamedTuple

import numpy as np

from pdmp_jax.exploration.search import parted
from pdmp_jax.targets.density import Density
from pdmp_jax.xla.eager import Values, namespace, only_if, pick

SHORTEST_WINDOW = 8  # from which anything can be learnt


class Pool(NamedTuple):
    """Draws with axes (chain, draw). `weights` sum to one, and are zero for a chain that failed.

    Attributes:
        apart: Whether the chains are in separate modes. The distance between those says nothing of
            a good step, so each chain's points have then been moved onto their common mean.
    """

    points: Values
    logdensity: Values
    weights: Values
    gradients: Values = None
    apart: Values = np.False_

    @classmethod
    def of(cls, points: Values, logdensity: Values) -> "Pool":
        """A window less its first fifth, in which the step size was still adapting."""
        xp, count = namespace(points), points.shape[1] - points.shape[1] // 5
        weights = xp.isfinite(logdensity[:, -1:]) * np.ones(count, points.dtype)
        pool = cls(None, None, weights / xp.sum(weights))
        return pool._replace(points=pool.kept(points), logdensity=pool.kept(logdensity))

    def kept(self, rows: Values) -> Values:
        """The rows of a trace that are pooled. A whole chain stands in for one that has failed."""
        xp, whole = namespace(self.weights, rows), self.weights[:, 0] > 0
        rows = rows[:, -self.weights.shape[1] :]
        return xp.where(whole.reshape(-1, *[1] * (rows.ndim - 1)), rows, pick(rows, whole.argmax()))

    def with_gradients(self, gradients: Values) -> "Pool":
        return self if gradients is None else self._replace(gradients=self.kept(gradients))

    def separated(self, density: Density, ends: Values, due: Any = True) -> "Pool":
        """The pool, marked `apart` if the chains are distant, and a valley parts their `ends`."""
        xp, points = namespace(self), self.points
        means = xp.mean(points, axis=1)
        within = xp.sqrt(xp.mean(xp.var(points, axis=1), axis=0))
        distant = due & xp.any(xp.ptp(means, axis=0) > 6 * within)
        valley = only_if(
            distant, lambda: xp.any(parted(density, ends, xp.roll(ends, 1, axis=0))), np.False_
        )
        moved = points + (xp.mean(means, axis=0) - means)[:, None]
        return self._replace(points=xp.where(valley, moved, points), apart=valley)

    @property
    def size(self) -> Values:
        """The number of draws."""
        return 1 / self.weights.max()

    def mean(self, values: Values) -> Values:
        """The mean over chains and draws, of pooled rows or of finite ones from the trace."""
        xp, values = namespace(self.weights, values), values[:, -self.weights.shape[1] :]
        return xp.tensordot(self.weights, values.astype(self.weights.dtype), 2)

    def centred(self, values: Values) -> tuple[Values, Values]:
        """The values less their mean, and the mean. A constant gives exact zeros."""
        values, anchor = values - values[0, 0], values[0, 0]
        mean = self.mean(values)
        return values - mean, anchor + mean

    def deviation(self, centred: Values) -> Values:
        """The root mean square, without overflow."""
        xp = namespace(self, centred)
        largest = xp.max(xp.abs(centred), axis=(0, 1))
        return largest * xp.sqrt(self.mean((centred / xp.where(largest > 0, largest, 1)) ** 2))

    def covariance(self, centred: Values, weights: Any = 1) -> Values:
        flat = centred.reshape(-1, centred.shape[-1])
        return (flat * (self.weights * weights).reshape(-1, 1)).T @ flat

    def autocorrelation(self, centred: Values, lag: int) -> Values:
        """About the pooled mean, so that chains stuck apart look slow. Zero for a constant."""
        xp = namespace(self, centred)
        early, late, weights = centred[:, :-lag], centred[:, lag:], self.weights[:, lag:]
        scale = xp.tensordot(weights, early**2 + late**2, 2) / 2
        return xp.tensordot(weights, early * late, 2) / xp.where(scale > 0, scale, 1)


class Persistence(NamedTuple):
    """How much of a draw is left in the next, as a lag-one autocorrelation.

    Attributes:
        linear: That of the slowest coordinate.
        energy: That of the slowest square, or of the log density.
        slowness: For each coordinate and each square, what the windows so far have shown.
    """

    linear: Values
    energy: Values
    slowness: Values

    @classmethod
    def unknown(cls, size: int, dtype: Any) -> "Persistence":
        return cls(np.zeros((), dtype), np.zeros((), dtype), np.zeros((2, size), dtype))

    @property
    def worst(self) -> Values:
        return namespace(self).maximum(self.linear, self.energy)

    def updated(self, pool: Pool, whole: Any = np.False_) -> "Persistence":
        """That of one more window. Only a coordinate that is a `whole` number may stand still.

        The largest of thousands of estimates would be mostly noise. So earlier windows say which
        are slow, and this one says how slow they are.
        """
        xp, size, noise = namespace(self, pool), pool.points.shape[-1], pool.size**-0.5
        offsets = pool.centred(pool.points)[0]
        largest = xp.max(xp.abs(offsets), axis=(0, 1))
        standard = offsets / xp.where(largest > 0, largest, 1)
        level = pool.logdensity - pool.apart * xp.mean(pool.logdensity, axis=1, keepdims=True)
        series = pool.centred(xp.concatenate([standard, standard**2, level[..., None]], axis=-1))[0]
        lags = xp.stack([pool.autocorrelation(series, lag) for lag in (1, 2, 4)])
        lags = xp.where(xp.pad((largest == 0) & ~whole, (0, size + 1)), 1, lags)

        weights = xp.exp((self.slowness - xp.max(self.slowness, axis=1, keepdims=True)) / noise)
        weights /= xp.sum(weights, axis=1, keepdims=True)
        each = lags[:, :-1].reshape(3, 2, size)
        first, second, fourth = xp.concatenate([xp.sum(weights * each, axis=-1), lags[:, -1:]], 1)
        chance = 1.5 * noise * xp.sqrt(xp.append(xp.sum(weights**2, axis=1), 1)) + 0.03
        # A slow part under a fast one shows at later lags. One that dips and returns is an orbit.
        second = xp.minimum(first, second)
        later = xp.maximum(second - chance, 0) ** 0.5
        latest = xp.maximum(xp.minimum(second, fourth) - 2 * chance, 0) ** 0.25
        # Chains that seldom move can look quick by their few jumps.
        still = pool.mean(xp.all(xp.diff(offsets, axis=1, prepend=offsets[:, 1:2]) == 0, axis=-1))
        lasting = xp.clip(xp.maximum(xp.maximum(first, later), xp.maximum(latest, still)), 0, 0.999)
        slowness = xp.nan_to_num(0.6 * self.slowness + 0.4 * xp.arctanh(xp.clip(each[0], 0, 0.95)))
        found = lasting[0], xp.max(lasting[1:]), slowness
        return Persistence._make(xp.asarray(part, self.slowness.dtype) for part in found)
