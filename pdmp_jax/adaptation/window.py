"""The draws of one window of warm-up, pooled over the chains that are whole."""

from typing import Any, NamedTuple

import numpy as np

from pdmp_jax.kernels.state import Info
from pdmp_jax.kernels.steps import Trace
from pdmp_jax.xla.eager import namespace


class Window(NamedTuple):
    """A trace less its first steps. `weights` sum to one, and are zero for a chain that failed."""

    trace: Trace
    weights: Any

    @classmethod
    def of(cls, trace: Trace) -> "Window":
        xp, skip = namespace(trace), trace.points.shape[1] // 5  # the pace was still adapting
        alive = xp.isfinite(trace.logdensity[:, -1])

        def kept(rows: Any) -> Any:
            # A failed chain is replaced by a whole one, so that it has no NaN to spread.
            return (
                None if rows is None else rows[xp.where(alive, np.arange(len(rows)), first), skip:]
            )

        first = xp.argmax(alive)
        points, logdensity, elapsed, info, gradients, _ = trace
        parts = kept(points), kept(logdensity), kept(elapsed), Info._make(map(kept, info))
        weights = alive[:, None] * xp.ones_like(parts[1])
        return cls(Trace(*parts, kept(gradients)), weights / xp.sum(weights))

    @classmethod
    def of_chains(cls, points: Any, logdensity: Any, gradients: Any) -> "Window":
        """Draws that are all to be used, and of which nothing else is known."""
        weights = namespace(logdensity).ones_like(logdensity) / logdensity.size
        info = Info._make([None] * len(Info._fields))
        return cls(Trace(points, logdensity, None, info, gradients), weights)

    @property
    def size(self) -> Any:
        """The number of draws."""
        return 1 / self.weights.max()

    def mean(self, values: Any) -> Any:
        """The mean over chains and draws."""
        xp = namespace(self, values)
        return xp.tensordot(self.weights, values.astype(self.weights.dtype), 2)

    def centred(self, values: Any) -> tuple[Any, Any]:
        """The values less their mean, and the mean. A constant gives exact zeros."""
        values, anchor = values - values[0, 0], values[0, 0]
        mean = self.mean(values)
        return values - mean, anchor + mean

    def deviation(self, centred: Any) -> Any:
        """The root mean square, without overflow."""
        xp = namespace(self, centred)
        largest = xp.max(xp.abs(centred), axis=(0, 1))
        return largest * xp.sqrt(self.mean((centred / xp.where(largest > 0, largest, 1)) ** 2))

    def covariance(self, centred: Any, weights: Any = 1) -> Any:
        flat = centred.reshape(-1, centred.shape[-1])
        return (flat * (self.weights * weights).reshape(-1, 1)).T @ flat

    def autocorrelation(self, centred: Any, lag: int) -> Any:
        """About the pooled mean, so that chains stuck apart look slow. Zero for a constant."""
        xp = namespace(self, centred)
        early, late, weights = centred[:, :-lag], centred[:, lag:], self.weights[:, lag:]
        scale = xp.tensordot(weights, early**2 + late**2, 2) / 2
        return xp.tensordot(weights, early * late, 2) / xp.where(scale > 0, scale, 1)
