"""The coordinates z in which a reference law is standard: x = center + basis z."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdmp_jax.xla.eager import Values, namespace, only_if

# Up to this size, a product with a matrix costs less than asking whether it is diagonal.
_SMALL = 12


class LowRank(NamedTuple):
    """L = I + Uᵀ diag(gains) U. Its inverse is I − Uᵀ `undo` U, by Woodbury's identity."""

    directions: Values
    gains: Values
    undo: Values

    @classmethod
    def of(cls, directions: Values, stretches: Values) -> "LowRank":
        xp, gains = namespace(directions, stretches), stretches - 1
        inner = xp.eye(len(gains), dtype=gains.dtype) + directions @ directions.T * gains
        return cls(directions, gains, gains[:, None] * xp.linalg.inv(inner))

    def times(self, vector: Array, inverse: bool = False) -> Array:
        def product(vector: Array) -> Array:
            along = self.directions @ vector
            return (
                vector + (-self.undo @ along if inverse else self.gains * along) @ self.directions
            )

        return lax.cond(jnp.any(self.gains != 0), product, lambda same: same, vector)


class Reference(NamedTuple):
    """The basis is diag(scales) root, so that rows on very different scales do no harm.

    Attributes:
        root: A matrix with rows of unit length, or `None` for the identity.
        correlated: Whether `root` is other than the identity.
        low_rank: A further factor on the right of the basis, which `basis` leaves out.
    """

    center: Values
    scales: Values
    root: Values
    inverse: Values
    correlated: Values
    low_rank: LowRank | None = None

    @classmethod
    def of(cls, center: Values, basis: Values) -> "Reference":
        xp = namespace(basis)
        if basis.ndim == 1:
            return cls(center, basis, None, None, np.False_)
        scales = xp.linalg.norm(basis, axis=1)
        root = basis / scales[:, None]
        correlated = xp.any(xp.where(np.eye(len(basis), dtype=bool), root < 0, root != 0))
        inverse = only_if(correlated, lambda: xp.linalg.inv(root), root)
        return cls(center, scales, root, inverse, correlated)

    @property
    def basis(self) -> Values:
        return self.scales if self.root is None else self.scales[:, None] * self.root

    def _mixed(self, vector: Array, product: Values) -> Array:
        if self.root is None:
            return vector
        if vector.size <= _SMALL:
            return product(vector)
        return lax.cond(self.correlated, product, lambda same: same, vector)

    def _stretched(self, vector: Array, inverse: bool = False) -> Array:
        return vector if self.low_rank is None else self.low_rank.times(vector, inverse)

    def push(self, direction: Array) -> Array:
        """A direction in z, as a direction in x."""
        return self.scales * self._mixed(self._stretched(direction), lambda v: self.root @ v)

    def pull(self, gradient: Array) -> Array:
        """A gradient in x, as a gradient in z."""
        return self._stretched(self._mixed(self.scales * gradient, lambda g: g @ self.root))

    def unwhitened_gradient(self, gradient: Array) -> Array:
        """A gradient in z, as a gradient in x."""
        return (
            self._mixed(self._stretched(gradient, True), lambda g: g @ self.inverse) / self.scales
        )

    def whitened(self, point: Array) -> Array:
        """The z of a point."""
        z = self._mixed((point - self.center) / self.scales, lambda x: self.inverse @ x)
        return self._stretched(z, inverse=True)
