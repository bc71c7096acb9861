"""A NumPyro model as a density on real numbers, with its discrete and circular sites embedded.

Each such site's value is a function of new coordinates u. They get a law given that value which
sums to one, or to a constant, so the site's own marginal is as the model says.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax import Array

from pdmp_jax.extras import optional
from pdmp_jax.results.result import flattened
from pdmp_jax.results.rounding import from_poles
from pdmp_jax.xla.loops import light_jit

if TYPE_CHECKING:
    import numpyro
else:
    numpyro = optional("numpyro", "numpyro")

Site = dict[str, Any]
# Up to this many categories are taken to have no order. Beyond, they are likelier to be an index.
_MOST_UNORDERED = 6
_LAW, _UNOBSERVED = "_pdmp_embedding", "_unobserved"  # the ends of sites' names
_RING = 8.0  # how tightly the point that stands for an angle keeps to the unit circle


class _Embedding(NamedTuple):
    """`decode(u, support)` gives the value and log q(u | value). u may have one more axis."""

    encode: Callable[[Array, Any], Array]
    decode: Callable[[Array, Any], tuple[Array, Array]]
    axes: int


def _floor(u: Array, support: Any) -> tuple[Array, Array]:
    lower, upper = getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)
    value, inside = jnp.floor(u), jnp.ones(u.shape, bool)
    # Beyond the walls the value stays in the support, so that the model can still be evaluated.
    if lower is not None:
        value, inside = jnp.maximum(value, lower), u >= lower
    if upper is not None:
        value, inside = jnp.minimum(value, upper), inside & (u < upper + 1)
    return value.astype(int), jnp.where(inside, 0, -jnp.inf)


def _largest(u: Array, support: Any) -> tuple[Array, Array]:
    # Each pair is compared, so that the surfaces are fixed planes and any category borders all.
    size = u.shape[-1]
    first, second = np.triu_indices(size, 1)
    later = (u[..., second] > u[..., first]).astype(u.dtype)
    eye = np.eye(size, dtype=u.dtype)
    wins = later @ eye[second] + (1 - later) @ eye[first]
    return jnp.argmax(wins, axis=-1).astype(int), -jnp.sum(u**2, axis=-1) / 2


def _angle(u: Array, support: Any) -> tuple[Array, Array]:
    square = jnp.sum(u**2, axis=-1)
    return jnp.arctan2(u[..., 1], u[..., 0]), _RING * (jnp.log(square) - square) / 2


_SIGN = _Embedding(lambda k, _: 1.4 * k - 0.7, lambda u, _: ((u > 0).astype(int), -(u**2) / 2), 0)
_FLOOR = _Embedding(lambda k, _: jnp.floor(k) + 0.5, _floor, 0)
_LARGEST = _Embedding(lambda k, s: jax.nn.one_hot(k, s.upper_bound + 1), _largest, 1)
_ANGLE = _Embedding(lambda a, _: jnp.stack([jnp.cos(a), jnp.sin(a)], axis=-1), _angle, 1)


def _bare(wrapped: Any, attribute: str) -> Any:
    while hasattr(wrapped, attribute):
        wrapped = getattr(wrapped, attribute)
    return wrapped


def _embedding(site: Site) -> tuple[_Embedding | None, Any]:
    """How a latent site is embedded, if it needs to be, and the support of one element."""
    dist, support = numpyro.distributions, _bare(site["fn"].support, "base_constraint")
    if support is dist.constraints.circular:
        return _ANGLE, support
    if not support.is_discrete:
        return None, support
    if isinstance(support, type(dist.constraints.boolean)):
        return _SIGN, support
    if support.event_dim or not hasattr(support, "lower_bound"):
        raise ValueError(
            f"The latent site {site['name']!r} has the support {support}, and PDMP embeds only "
            "booleans and ranges of integers. Write it as a chain of Binomials or Categoricals."
        )
    categorical = isinstance(
        _bare(site["fn"], "base_dist"), dist.CategoricalProbs | dist.CategoricalLogits
    )
    return (
        _LARGEST if categorical and 2 <= support.upper_bound + 1 <= _MOST_UNORDERED else _FLOOR,
        support,
    )


def _is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _decoded(z: dict[str, Array], site: Site) -> Array | None:
    if site["type"] == "sample" and isinstance(
        site["value"], np.ndarray | np.generic | int | float
    ):
        # NumPyro checks NumPy data with NumPy, which fails if their support depends on a site.
        return jnp.asarray(site["value"])
    if not _is_latent(site) or site["name"] not in z:
        return None
    (embedding, support), u = _embedding(site), z[site["name"]]
    index, batch = site["infer"].get("_scan_current_index"), site["fn"].batch_shape
    rank = len(site["kwargs"]["sample_shape"]) + len(batch)
    if embedding is None:
        event = numpyro.distributions.biject_to(site["fn"].support).domain.event_dim
    else:
        event = len(site["fn"].event_shape) + embedding.axes
    if index is not None and u.ndim > rank + event:
        u = u[index]
    value, log_law = (None, jnp.zeros(batch)) if embedding is None else embedding.decode(u, support)
    log_law = jnp.sum(log_law, tuple(range(rank, log_law.ndim)))
    if site["name"].endswith(_UNOBSERVED):
        # NumPyro keeps an unused copy of each observed entry, with a flat law.
        standard = -jnp.sum(u**2, tuple(range(rank, u.ndim))) / 2
        log_law = jnp.where(_mask_of(site["fn"]), log_law, standard)
    numpyro.factor(f"_{site['name']}{_LAW}", log_law)
    return value


def _mask_of(law: Any) -> Any:
    mask = True
    while law is not None:
        if isinstance(law, numpyro.distributions.MaskedDistribution) and law._mask is not False:
            mask = mask & law._mask
        law = getattr(law, "base_dist", None)
    return mask


class _Unmasked(numpyro.primitives.Messenger):
    """The law of an embedding is no part of the model, so no mask or scale may touch it."""

    def process_message(self, site: Site) -> None:
        if site["type"] == "sample" and site["name"].endswith(_LAW):
            site["fn"], site["scale"] = _bare(site["fn"], "base_dist"), None


@dataclass
class Embedded:
    """A model with its arguments. A position holds real numbers for each latent site, by name.

    Attributes:
        embedded: The names of the sites that are embedded. NumPyro unconstrains the others.
    """

    model: Callable[..., Any]
    args: Any
    kwargs: Any

    def __post_init__(self) -> None:
        self.kwargs, self.embedded, self._mapped = self.kwargs or {}, set[str](), set[str]()
        jax.eval_shape(lambda: self._start(jax.random.key(0), numpyro.infer.init_to_feasible, {}))

    def _split(self, z: dict[str, Array]) -> tuple[Callable[..., Any], dict[str, Array]]:
        """The model with the embedded sites set, and the rest of the position."""
        own = {k: u for k, u in z.items() if k in self.embedded or k.endswith(_UNOBSERVED)}
        model = numpyro.handlers.substitute(self.model, substitute_fn=partial(_decoded, own))
        rest = {name: u for name, u in z.items() if name not in self.embedded}
        return _Unmasked(model), rest

    def logdensity(self, z: dict[str, Array]) -> Array:
        model, rest = self._split(z)
        return -numpyro.infer.util.potential_energy(model, self.args, self.kwargs, rest)

    def values(self, z: dict[str, Array]) -> dict[str, Array]:
        """The latent and the deterministic sites, as the model sees them."""
        (model, rest), handlers = self._split(z), numpyro.handlers
        found = numpyro.infer.util.constrain_fn(model, self.args, self.kwargs, rest, True)
        if self.embedded:
            model = handlers.substitute(model, data={name: found[name] for name in rest})
            trace = handlers.trace(model).get_trace(*self.args, **self.kwargs)
            found |= {name: trace[name]["value"] for name in self.embedded}
        return found

    def clipped(self, draws: dict[str, Any]) -> list[str]:
        """A warning if NumPyro's maps round draws onto a bound, and so lose the mass beyond."""
        edge = -np.log(64 * np.finfo(jnp.result_type(float)).eps)
        if not any(np.any(np.mean(np.abs(draws[n]) > edge, (0, 1)) > 0.01) for n in self._mapped):
            return []
        values = light_jit(jax.vmap(jax.vmap(self.values)))(draws)
        return from_poles(*flattened({name: values[name] for name in self._mapped}))

    def starts(self, keys: Array, strategy: Any, given: dict[str, Array]) -> dict[str, Array]:
        """A position for each key. `given` has a leading axis too, and may leave sites out."""
        return light_jit(jax.vmap(lambda key, own: self._start(key, strategy, own)))(keys, given)

    def _start(self, rng_key: PRNGKey, strategy: Any, given: dict[str, Array]) -> dict[str, Array]:
        # NumPyro's own search insists on a finite gradient, which a dead branch can deny it.
        handlers, found = numpyro.handlers, {}
        model = handlers.substitute(
            handlers.seed(self.model, rng_key),
            substitute_fn=lambda site: strategy(site) if _is_latent(site) else None,
        )
        with numpyro.validation_enabled(False):
            trace = handlers.trace(model).get_trace(*self.args, **self.kwargs)
        for name, site in trace.items():
            if not _is_latent(site):
                continue
            embedding, support = _embedding(site)
            if embedding is None:
                transform = numpyro.distributions.biject_to(site["fn"].support)
                found[name] = given.get(name, transform.inv(site["value"]))
                self._mapped |= (
                    set() if support is numpyro.distributions.constraints.real else {name}
                )
                continue
            self.embedded.add(name)
            value = given.get(name, site["value"])
            ready = jnp.ndim(value) > jnp.ndim(site["value"])  # as an earlier state's `z` is
            found[name] = value if ready else embedding.encode(value, support)
        if not found:
            raise ValueError("The model has no latent site, so there is nothing to sample.")
        return {name: jnp.asarray(value, float) for name, value in found.items()}
