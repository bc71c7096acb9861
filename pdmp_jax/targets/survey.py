"""Structure that a graph alone does not show: sparsity, and whether a quadratic is a Gaussian."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdmp_jax.targets.piecewise import Chart, Piecewise
from pdmp_jax.tracing.program import Region
from pdmp_jax.xla.loops import generic_vectors, is_traced, light_jit
from pdmp_jax.xla.settings import full_precision

_LARGEST_DENSE_GAUSSIAN = 2048


class Survey(NamedTuple):
    """What was learnt of a target before sampling.

    Attributes:
        separable: Each coordinate of the gradient depends on that coordinate alone.
        aligned: Each surface depends on one coordinate.
        gaussian: The mean, and a root of the covariance, if the smooth part is one Gaussian.
    """

    separable: bool
    aligned: bool
    gaussian: tuple[np.ndarray, np.ndarray] | None


def any_region(target: Piecewise) -> tuple[Array, Region]:
    """Zero and some region: enough for what is proved to be the same in all of them."""
    point = jnp.asarray(generic_vectors(1, target.dimension, target.dtype)[0])
    return jnp.zeros_like(point), target.locate(point)[1]


def generic_place(target: Piecewise) -> tuple[Array, Region]:
    """An arbitrary point with positive coordinates, and its region."""
    point = jnp.abs(generic_vectors(1, target.dimension, target.dtype)[0])
    return point, target.locate(point)[1]


def with_data(target: Piecewise, consts: list[Any]) -> Piecewise:
    """The target's program on other data, without any other part that might be traced."""
    unread: dict[str, Any] = {"density": None, "lipschitz": None}
    return replace(target, consts=consts, chart=Chart(), **unread)


def survey(target: Piecewise) -> Survey:
    """Inspect a target at once, even inside `jit`.

    Where closed-over values are traced, ones stand in for them. That shows the sparsity, which
    guides only the defaults, and leaves a Gaussian unproved.
    """
    if target.program.opaque:
        return Survey(False, False, None)
    known = not is_traced(target.consts)
    consts = [ones_like(const) if is_traced(const) else const for const in target.consts]
    target = with_data(target, consts)
    with jax.core.eval_context():
        separable, aligned = map(bool, _sparsity(target))
        if not (known and target.quadratic and target.program.shared_gradient):
            return Survey(separable, aligned, None)
        # Masking NaN in untaken branches can hide a dependence, so confirm a diagonal numerically.
        gradient, hessian, diagonal = _quadratic(target, False)
        separable = bool(diagonal)
        if not separable and target.dimension > _LARGEST_DENSE_GAUSSIAN:
            return Survey(separable, aligned, None)
        hessian = hessian if separable else _quadratic(target, True)[1]
        gaussian = _as_gaussian(gradient, hessian, target.dtype)
        return Survey(separable, aligned, gaussian and _polished(target, *gaussian))


def _polished(
    target: Piecewise, mean: np.ndarray, basis: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """The Gaussian as it is read at its own mean, since far away float32 gives mostly noise."""
    if target.dtype == np.float64:
        return mean, basis
    for _ in range(4):
        place = mean.astype(target.dtype), basis.astype(target.dtype)
        gradient, hessian = derivatives(target, *place, basis.ndim == 2)
        found = _as_gaussian(gradient, hessian, target.dtype)
        if found is None:
            return None
        shift, root = found
        mean = place[0] + (basis * shift if basis.ndim == 1 else basis @ shift)
        basis = basis * root if root.ndim == 1 else basis @ root
        if np.max(np.abs(shift)) < 0.01:
            return mean, basis
    return None


def ones_like(const: Any) -> Any:
    """A concrete array in place of a traced one, which may hold random keys."""
    if jnp.issubdtype(const.dtype, jax.dtypes.prng_key):
        with jax.core.eval_context():
            return jnp.broadcast_to(jax.random.key(0, impl=jax.random.key_impl(const)), const.shape)
    return np.ones(const.shape, const.dtype)


def _halves(size: int) -> np.ndarray:
    """A mask for each bit of an index, then their complements. Any two indices differ in one."""
    bits = (np.arange(size) >> np.arange(max(size - 1, 1).bit_length())[:, None]) & 1 == 1
    return np.concatenate([bits, ~bits])


@light_jit
def _sparsity(target: Piecewise) -> tuple[Array, Array]:
    """Whether the target is `separable` and `aligned`, found by putting NaN in some coordinates.

    NaN reaches all that depends on it, and never cancels.
    """
    size = target.dimension
    halves = np.concatenate([_halves(size), np.zeros((1, size), bool)])
    point, region = generic_place(target)

    def poisoned(half: Array) -> tuple[Array, Array]:
        x = jnp.where(half, jnp.nan, point)
        margins = jnp.concatenate([x[:0], *target.margins(x, region)])
        return jnp.isnan(target.gradient(x, region)), jnp.isnan(margins)

    gradients, margins = (found[:-1] & ~found[-1] for found in lax.map(poisoned, halves))
    ones, zeros = jnp.split(margins, 2)
    return ~jnp.any(gradients & ~halves[:-1]), ~jnp.any(ones & zeros)


@jax.jit(static_argnums=1)
def _quadratic(target: Piecewise, dense: bool) -> tuple[Array, Array, Array]:
    """The gradient at zero, the Hessian or its row sums, and whether the Hessian is diagonal."""
    zero, region = any_region(target)
    with full_precision():
        gradient, hessian = jax.linearize(lambda x: target.gradient(x, region), zero)
        halves = _halves(zero.size)
        weights = halves * generic_vectors(1, zero.size, zero.dtype)
        diagonal = ~jnp.any((jax.vmap(hessian)(weights) != 0) & ~halves)
        if dense:
            return gradient, jax.vmap(hessian)(jnp.eye(zero.size, dtype=zero.dtype)), diagonal
        return gradient, hessian(jnp.ones_like(zero)), diagonal


def _as_gaussian(gradient: Any, hessian: Any, dtype: Any) -> tuple[np.ndarray, np.ndarray] | None:
    gradient, precision = np.asarray(gradient, float), -np.asarray(hessian, float)
    diagonal = precision if precision.ndim == 1 else np.diag(precision)
    if not (np.isfinite(precision).all() and np.isfinite(gradient).all() and (diagonal > 0).all()):
        return None
    scales = diagonal**-0.5
    if precision.ndim == 1 or np.count_nonzero(precision) == len(precision):
        return gradient / diagonal, scales
    values, vectors = np.linalg.eigh(scales[:, None] * precision * scales)
    if values[0] < 100 * np.finfo(dtype).eps * values[-1]:  # singular, as far as the dtype can tell
        return None
    basis = scales[:, None] * (vectors * values**-0.5) @ vectors.T
    return basis @ (basis.T @ gradient), basis


@jax.jit(static_argnums=3)
def derivatives(target: Piecewise, point: Array, basis: Array, dense: bool) -> tuple[Array, Array]:
    """The gradient and the Hessian, or its row sums, at a point and in a basis."""
    region = target.locate(point)[1]

    def gradient(z: Array) -> Array:
        if basis.ndim == 1:
            return basis * target.gradient(point + basis * z, region)
        return target.gradient(point + basis @ z, region) @ basis

    with full_precision():
        value, hessian = jax.linearize(gradient, jnp.zeros_like(point))
        if not dense:
            return value, hessian(1 / basis) * basis
        return value, jax.vmap(hessian)(jnp.eye(point.size, dtype=point.dtype))
