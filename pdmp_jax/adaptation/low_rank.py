"""In many dimensions, the few directions that scales alone leave far too wide or too narrow."""

from typing import Any, NamedTuple

import numpy as np

from pdmp_jax.adaptation.fit import fisher_root
from pdmp_jax.adaptation.pool import Pool
from pdmp_jax.xla.eager import Values, either, namespace

_RANK, _NEW = 12, 6
# Chance alone gives stretches of two or so, and each direction makes a kick dearer.
_LEAST, _MOST, _RIDGE = 4.0, 1e3, 0.1


class Stretch(NamedTuple):
    """L = I + Σ (s − 1) u uᵀ, for orthonormal `directions` u. The basis is diag(scales) L."""

    directions: Values
    stretches: Values

    @classmethod
    def none(cls, size: int, dtype: Any) -> "Stretch":
        return cls(np.zeros((_RANK, size), dtype), np.ones(_RANK, dtype))

    def times(self, rows: Values, power: int = 1) -> Values:
        return rows + (rows @ self.directions.T * (self.stretches**power - 1)) @ self.directions

    def refitted(self, pool: Pool, scales: Values, free: Values) -> "Stretch":
        """The fit by Fisher divergence to one more window, in the coordinates that are `free`.

        It is made in the span of the present directions and the leading principal components of
        the draws and of their gradients, as in Seyboldt, Carlson and Carpenter's low-rank metric.
        """
        xp = namespace(self, pool, scales, free)
        z = free * self.times(pool.centred(pool.points)[0] / scales, -1)
        forces = free * self.times(pool.centred(pool.gradients)[0] * scales)
        z, forces = (xp.nan_to_num(part, posinf=0, neginf=0) for part in (z, forces))
        leading = [_leading(part.reshape(-1, len(scales)), _NEW) for part in (z, forces)]
        span = _leading(xp.concatenate([free * self.directions, *leading]), _RANK + 2 * _NEW)

        def scatter(part: Values) -> Values:
            """Relative to that in a typical direction, outside the span."""
            inside = part @ span.T
            rest = pool.mean(xp.sum((part - inside @ span) ** 2, axis=-1)) / xp.sum(free)
            return pool.covariance(inside) / rest

        none = np.zeros((len(span),) * 2, scales.dtype)
        eye = np.eye(len(span), dtype=scales.dtype)
        relative = fisher_root(
            scatter(z) + _RIDGE * eye, scatter(forces) + _RIDGE * eye, none, 0, 100
        )
        root = (eye + (self.times(span) - span) @ span.T) @ relative
        vectors, roots, _ = xp.linalg.svd(xp.nan_to_num(root, posinf=0, neginf=0))
        sizes = xp.abs(xp.log(roots))
        order = xp.argsort(-sizes)[:_RANK]
        marked = sizes[order] > np.log(_LEAST)
        stretches = xp.where(marked, xp.clip(roots[order], 1 / _MOST, _MOST), 1)
        new = Stretch(marked[:, None] * (vectors.T[order] @ span), stretches)
        new = Stretch._make(part.astype(scales.dtype) for part in new)
        return either(xp.all(xp.isfinite(root)) & xp.all(roots > 0), new, self)


def _leading(rows: Values, count: int) -> Values:
    """The first principal directions of some rows, with zeros where their rank runs out."""
    xp = namespace(rows)
    rows = xp.pad(rows, ((0, max(count - len(rows), 0)), (0, 0)))
    values, vectors = (part[..., -count:] for part in xp.linalg.eigh(rows @ rows.T))
    real = values > 1e-4 * values[-1]
    return (vectors * real / xp.sqrt(xp.where(real, values, 1))).T @ rows
