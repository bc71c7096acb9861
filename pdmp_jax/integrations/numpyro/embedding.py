"""Unconstrained coordinates for the sites that NumPyro's own transforms do not handle.

Each such site's value is a function of new coordinates u. The density gains a Jacobian, or else a
normalised law of u given the value. So the site's marginal and the model's normalising constant are
unchanged.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from pdmp_jax.xla.loops import is_traced

Site = dict[str, Any]
_RING = 8.0  # how tightly the point that stands for an angle keeps to the unit circle


class Embedding(NamedTuple):
    """`encode(value, law)` gives some u, and `decode(u, law)` the value and log q(u | value).

    Attributes:
        axes: How many more axes u has than the value.
        is_numpyros: Whether u is NumPyro's own unconstrained value, as `init_params` gives it.
    """

    encode: Callable[[Array, Any], Array]
    decode: Callable[[Array, Any], tuple[Array, Array]]
    axes: int = 0
    is_numpyros: bool = False


def bare(wrapped: Any, attribute: str) -> Any:
    """The object inside all the wrappers that hold it under this attribute."""
    while hasattr(wrapped, attribute):
        wrapped = getattr(wrapped, attribute)
    return wrapped


def support_of(law: Any) -> Any:
    """The support of one element."""
    return bare(law.support, "base_constraint")


def log_normal(u: Array) -> Array:
    """The standard normal log density of each entry."""
    return -(u**2 + math.log(2 * math.pi)) / 2


def _ends(law: Any) -> tuple[Any, Any]:
    """The least and the greatest value of a discrete law. Either may be `None`."""
    support = support_of(law)
    if isinstance(support, type(dist.constraints.boolean)):
        return 0, 1
    if isinstance(support, dist.constraints.multinomial):
        total = support.upper_bound
        return 0, total[..., None] if np.ndim(total) else total
    return getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)


def bounds_of(law: Any) -> tuple[Any, Any]:
    """Bounds on all entries of a discrete site, unless other sites or traced data move them."""
    return tuple(  # type: ignore[return-value]
        None if end is None or is_traced(end) or not np.isfinite(end).all() else int(extreme(end))
        for end, extreme in zip(_ends(law), (np.min, np.max), strict=True)
    )


def _integer(value: Array, law: Any) -> tuple[Array, Array]:
    # Beyond the walls the value stays in the support, so that the model can still be evaluated.
    allowed = jnp.clip(value, *_ends(law)).astype(value.dtype)
    return allowed, jnp.where(allowed == value, 0.0, -jnp.inf)


def _counts(firsts: Array, law: Any) -> tuple[Array, Array]:
    last = _ends(law)[1] - jnp.sum(firsts, axis=-1, keepdims=True)
    value = jnp.concatenate([firsts, jnp.maximum(last, 0).astype(firsts.dtype)], axis=-1)
    return value, jnp.where(last[..., 0] >= 0, 0.0, -jnp.inf)


def from_embedded(u: Array, law: Any, rank: int) -> Array:
    """A discrete site's value, from the real numbers that stood for it in version 0.2.0."""
    if jnp.ndim(u) > rank:
        return jnp.argmax(u, axis=-1)
    return u > 0 if isinstance(support_of(law), type(dist.constraints.boolean)) else jnp.floor(u)


def _angle(u: Array, law: Any) -> tuple[Array, Array]:
    square, half = jnp.sum(u**2, axis=-1), _RING / 2
    mass = math.lgamma(half + 1) - (half + 1) * math.log(half) - math.log(2)  # along one ray
    return jnp.arctan2(u[..., 1], u[..., 0]), half * (jnp.log(square) - square) - mass


def _sticks(shares: Array, law: Any) -> Array:
    shares = jnp.maximum(shares, jnp.finfo(shares.dtype).tiny)
    later = jnp.flip(jnp.cumsum(jnp.flip(shares[..., 1:], -1), axis=-1), -1)
    return jnp.log(shares[..., :-1] / later * np.arange(later.shape[-1], 0, -1))


def _running_sums(x: Array) -> Array:
    """`cumsum` along the last axis. A short one is written out, since XLA cannot fuse its loop."""
    if x.shape[-1] > 16:
        return jnp.cumsum(x, axis=-1)
    return jnp.sum(jnp.where(np.tri(x.shape[-1], dtype=bool), x[..., None, :], 0), axis=-1)


def _broken_stick(u: Array) -> tuple[Array, Array, Array]:
    """The shares, their logarithms, and the log Jacobian, which is the sum of those.

    NumPyro takes what is left of the stick as 1 − z. That is nothing below the dtype's epsilon, so
    its last share cannot be small. Here that is σ(−x), which keeps its precision.
    """
    x = u - jnp.log(u.shape[-1] - jnp.arange(u.shape[-1], dtype=u.dtype))
    zero = jnp.zeros((*u.shape[:-1], 1), u.dtype)
    left = jnp.concatenate([zero, _running_sums(jax.nn.log_sigmoid(-x))], axis=-1)
    logs = left + jnp.concatenate([jax.nn.log_sigmoid(x), zero], axis=-1)
    shares = jax.nn.softmax(logs) + jnp.finfo(u.dtype).tiny  # so that they sum to one
    return shares, logs, jnp.sum(logs, axis=-1)


def _simplex(u: Array, law: Any) -> tuple[Array, Array]:
    shares, _, log_jacobian = _broken_stick(u)
    return shares, log_jacobian


def _dirichlet(u: Array, law: Any) -> tuple[Array, Array]:
    # The model sees shares that stop at the least float. Their logarithms put its prior right.
    shares, logs, log_jacobian = _broken_stick(u)
    powers = bare(law, "base_dist").concentration - 1
    return shares, log_jacobian + jnp.sum(powers * (logs - jnp.log(shares)), axis=-1)


INTEGER = Embedding(lambda k, _: k, _integer)
COUNTS = Embedding(lambda counts, _: counts[..., :-1], _counts)
ANGLE = Embedding(lambda a, _: jnp.stack([jnp.cos(a), jnp.sin(a)], axis=-1), _angle, 1)
SIMPLEX = Embedding(_sticks, _simplex, is_numpyros=True)
DIRICHLET = Embedding(_sticks, _dirichlet, is_numpyros=True)


def embedding_of(site: Site, trace: dict[str, Site]) -> Embedding | None:
    """How a latent site of a trace is embedded, if it needs to be."""
    law, support = site["fn"], support_of(site["fn"])
    if support is dist.constraints.circular or _is_unwrapped_angle(site, trace):
        return ANGLE
    if support is dist.constraints.simplex:
        while isinstance(law, dist.ExpandedDistribution | dist.Independent):
            law = law.base_dist
        return DIRICHLET if isinstance(law, dist.Dirichlet) and site["scale"] is None else SIMPLEX
    if not support.is_discrete:
        return None
    if isinstance(support, dist.constraints.multinomial):
        return COUNTS
    if support.event_dim or _ends(law)[0] is None:
        raise ValueError(
            f"The latent site {site['name']!r} has the support {support}, and PDMP takes only "
            "booleans, ranges of integers and Multinomial counts."
        )
    return INTEGER


def _is_unwrapped_angle(site: Site, trace: dict[str, Site]) -> bool:
    """Whether `CircularReparam` made the site. It has a periodic density on the whole line."""
    flat = isinstance(bare(site["fn"], "base_dist"), dist.ImproperUniform)
    return flat and is_made_for_another(site, trace, "_unwrapped", "_factor")


def is_made_for_another(site: Site, trace: dict[str, Site], suffix: str, partner: str) -> bool:
    """Whether NumPyro has split some site into this one, an observed partner and their outcome."""
    stem = site["name"].removesuffix(suffix)
    outcome, other = trace.get(stem, {}), trace.get(stem + partner, {})
    return outcome.get("type") == "deterministic" and other.get("is_observed", False)
