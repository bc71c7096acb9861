"""The Gaussian that a target's smooth part is, where tracing proves it quadratic."""

from typing import NamedTuple

import numpy as np

from pdmp_jax.adaptation.fit import regular
from pdmp_jax.kernels.laws import log_determinant
from pdmp_jax.targets.piecewise import Piecewise
from pdmp_jax.targets.survey import derivatives
from pdmp_jax.xla.eager import Values, concrete, namespace, only_if
from pdmp_jax.xla.loops import is_traced

_LARGEST_DENSE = 2048
# A direction that is flat, or wider than this relative to the draws, gets this width.
_WIDEST = 100.0


def is_gaussian(target: Piecewise) -> bool:
    """Whether the smooth part is proved linear or quadratic, and the same in every region."""
    return target.program.degree in (1, 2) and target.program.shared_gradient


class OwnGaussian(NamedTuple):
    """Its mean and basis; and the log volume of the fit, past which they have to be found anew.

    Among many jumps the first windows see only a sliver of the target, and that limits its width.
    """

    center: Values
    basis: Values
    until: Values

    @classmethod
    def unknown(cls, target: Piecewise) -> "OwnGaussian":
        ones = np.ones(target.dimension, target.dtype)
        basis = np.diag(ones) if target.dimension <= _LARGEST_DENSE else ones
        return cls(0 * ones, basis, -np.inf * ones[0])

    def found(
        self, target: Piecewise, point: Values, basis: Values, needed: Values
    ) -> "OwnGaussian":
        """This one, or else a new one if it is `needed` and the fitted `basis` has outgrown it."""
        volume = log_determinant(basis)

        def anew() -> OwnGaussian:
            gaussian, cut = _from_derivatives(target, point, basis)
            until = namespace(cut, volume).where(cut, volume + 1, np.inf)
            return OwnGaussian(*gaussian, until.astype(basis.dtype))

        return only_if(needed & (volume > self.until), anew, self)


def _from_derivatives(
    target: Piecewise, point: Values, basis: Values
) -> tuple[tuple[Values, Values], Values]:
    """The mean and a root of the covariance; and whether they were too wide to be given in full.

    They come from derivatives at a draw, in a fitted basis: at a far point such as zero, or in the
    user's units, float32 would give only noise. In very many dimensions the Hessian is taken to be
    diagonal, and if it is not, flights will be rejected.
    """
    dense = target.dimension <= _LARGEST_DENSE
    gradient, hessian = concrete(derivatives(target, point, basis, dense))
    xp = namespace(gradient, basis)
    precision = xp.nan_to_num(-hessian, posinf=0, neginf=0)
    if basis.ndim == 1 and dense and not is_traced(precision):
        diagonal = np.diag(precision)
        precision = diagonal if np.array_equal(precision, np.diag(diagonal)) else precision
    if precision.ndim == 1:
        root = xp.maximum(precision, _WIDEST**-2) ** -0.5
        return (point + basis * root**2 * gradient, basis * root), xp.min(precision) < _WIDEST**-2
    values, vectors = xp.linalg.eigh((precision + precision.T) / 2)
    root = (vectors * xp.maximum(values, _WIDEST**-2) ** -0.5) @ vectors.T
    basis = basis[:, None] * root if basis.ndim == 1 else basis @ root
    return (point + basis @ (root @ gradient), regular(basis)), values[0] < _WIDEST**-2
