"""A NumPyro model as a density on unconstrained reals, and integers."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from chex import PRNGKey
from jax import Array
from numpyro import handlers
from numpyro.infer.util import constrain_fn, potential_energy
from numpyro.primitives import Messenger

from pdmp_jax.inference.limits import require_counts, require_memory, require_room
from pdmp_jax.integrations.numpyro import embedding
from pdmp_jax.integrations.numpyro.embedding import Site, bare, log_normal
from pdmp_jax.results.models import Model, at_each
from pdmp_jax.targets.layout import Layout
from pdmp_jax.tracing.compiled import compiled
from pdmp_jax.xla.eager import concrete

_LAW = "_pdmp_embedding"  # the end of the name of each factor that is added here
_SCAN_INDEX, _GIVEN = "_scan_current_index", "_pdmp_given"
Values = dict[str, Any]


class _Deterministic(Messenger):
    """Makes a model a function of its latent sites alone."""

    def process_message(self, site: Site) -> None:
        if site["type"] == "prng_key" and site["value"] is None:  # for a `param` too, as in NUTS
            site["value"] = jax.random.key(0)
        if site["type"] == "sample" and isinstance(
            site["value"], np.ndarray | np.generic | int | float
        ):
            # NumPyro checks NumPy data with NumPy, which fails if their support depends on a site.
            site["value"], site[_GIVEN] = jnp.asarray(site["value"]), site["value"]

    def postprocess_message(self, site: Site) -> None:
        if _GIVEN in site and not np.ndim(site[_GIVEN]):  # the model may use a number as a size
            site["value"] = site[_GIVEN]


class _Unmasked(Messenger):
    """The law of an embedding is no part of the model, so no mask or scale may touch it."""

    def process_message(self, site: Site) -> None:
        if site["type"] == "sample" and site["name"].endswith(_LAW):
            site["fn"], site["scale"] = bare(site["fn"], "base_dist"), None


def _is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _mask_of(law: Any) -> Any:
    mask = True
    while law is not None:
        if isinstance(law, dist.MaskedDistribution):
            mask = mask & law._mask
        law = getattr(law, "base_dist", None)
    return mask


@dataclass(eq=False)
class Embedded(Model):
    """A model with its arguments. A position holds numbers for each latent site, by name.

    Attributes:
        embeddings: Those of the sites that need one. NumPyro unconstrains the others.
        imputed: The sites that hold the missing entries of an `obs_mask`.
    """

    model: Callable[..., Any]
    args: Any
    kwargs: Any

    def __post_init__(self) -> None:
        self.kwargs, self._fixed = self.kwargs or {}, _Deterministic(self.model)
        jax.eval_shape(self._survey)

    def _survey(self) -> None:
        trace = self._trace(jax.random.key(0), numpyro.infer.init_to_feasible)
        sites = {name: site for name, site in trace.items() if _is_latent(site)}
        if not sites:
            raise ValueError("The model has no latent site, so there is nothing to sample.")
        found = {name: embedding.embedding_of(site, trace) for name, site in sites.items()}
        self.embeddings = {name: way for name, way in found.items() if way is not None}
        self.imputed = {
            name
            for name, site in sites.items()
            if embedding.is_made_for_another(site, trace, "_unobserved", "_observed")
        }
        self.latent, counted = tuple(sites), (embedding.INTEGER, embedding.COUNTS)
        self.bounds = {n: embedding.bounds_of(sites[n]["fn"]) for n in sites if found[n] in counted}
        supports = {name: embedding.support_of(site["fn"]) for name, site in sites.items()}
        self._correlations = [n for n in sites if supports[n] is dist.constraints.corr_matrix]
        self.unrounded = tuple(name for name in found if found[name] is embedding.DIRICHLET)

    def _trace(self, rng_key: PRNGKey, strategy: Any) -> dict[str, Site]:
        model = handlers.substitute(
            handlers.seed(self._fixed, rng_key),
            substitute_fn=lambda site: strategy(site) if _is_latent(site) else None,
        )
        with numpyro.validation_enabled(False):
            return handlers.trace(model).get_trace(*self.args, **self.kwargs)

    def _decoded(self, position: Values, site: Site) -> Array | None:
        """The value of an embedded site. The law of its coordinates is added as a factor."""
        if not _is_latent(site) or site["name"] not in {*self.embeddings, *self.imputed}:
            return None
        name, law = site["name"], site["fn"]
        way, u, index = self.embeddings.get(name), position[name], site["infer"].get(_SCAN_INDEX)
        rank = len(site["kwargs"]["sample_shape"]) + len(law.batch_shape)
        if way is None:
            event = dist.biject_to(law.support).domain.event_dim
        else:
            event = len(law.event_shape) + way.axes
        if index is not None and u.ndim > rank + event:
            u = u[index]
        value, log_law = (None, jnp.zeros(law.batch_shape)) if way is None else way.decode(u, law)
        log_law = jnp.sum(log_law, tuple(range(rank, log_law.ndim)))
        if name in self.imputed:  # NumPyro keeps an unused copy of each observed entry, with no law
            standard = jnp.sum(log_normal(u), tuple(range(rank, u.ndim)))
            log_law = jnp.where(_mask_of(law), log_law, standard)
        numpyro.factor(f"_{name}{_LAW}", log_law)
        return value

    def _split(self, position: Values) -> tuple[Callable[..., Any], Values]:
        """The model with the embedded sites set, and the rest of the position."""
        model = handlers.substitute(self._fixed, substitute_fn=partial(self._decoded, position))
        rest = {name: u for name, u in position.items() if name not in self.embeddings}
        return _Unmasked(model), rest

    def logdensity(self, position: Values) -> Array:
        model, rest = self._split(position)
        return -potential_energy(model, self.args, self.kwargs, rest)

    def values(self, position: Values) -> Values:
        model, rest = self._split(position)
        found = constrain_fn(model, self.args, self.kwargs, rest, True)
        if self.embeddings:
            model = handlers.substitute(model, data={name: found[name] for name in rest})
            trace = handlers.trace(model).get_trace(*self.args, **self.kwargs)
            found |= {name: trace[name]["value"] for name in self.embeddings}
        for name in self._correlations:  # whose diagonal would otherwise seem to move, by rounding
            found[name] = jnp.where(np.eye(found[name].shape[-1], dtype=bool), 1, found[name])
        return found

    def require_room(self, num_chains: int, num_draws: int, num_warmup: int) -> Layout:
        """The layout of a position, if such a run fits the limits. Its starts alone may not."""
        start = partial(self._start, strategy=numpyro.infer.init_to_feasible, given={})
        position = jax.eval_shape(start, jax.random.key(0))
        layout, sites = self.layout_of(position), jax.eval_shape(self.values, position)
        counts = {"num_chains": num_chains, "num_draws": num_draws, "num_warmup": num_warmup}
        require_counts(**counts)
        require_room(layout.size, layout.dtype.itemsize, tempering=0, **counts)
        sizes = {name: site.size * site.dtype.itemsize for name, site in sites.items()}
        given = f"Keeping the site {max(sizes, key=sizes.__getitem__)!r} at num_draws={num_draws:,}"
        require_memory(sum(sizes.values()) * num_chains * num_draws, given, layout.size)
        return layout

    def position(self, values: Values) -> Values:
        """A position at which the latent sites have these values."""
        return self._start(jax.random.key(0), lambda site: values[site["name"]], {})

    def starts(self, keys: Array, strategy: Any, given: Values) -> Values:
        """A position for each key. `given` is as `init_params`, and may leave sites out."""
        return compiled(jax.vmap(lambda key, own: self._start(key, strategy, own)), keys, given)

    def _start(self, rng_key: PRNGKey, strategy: Any, given: Values) -> Values:
        # NumPyro's own search insists on a finite gradient, which a dead branch can deny it.
        trace, found = self._trace(rng_key, strategy), {}
        for name in self.latent:
            way, law, value = self.embeddings.get(name), trace[name]["fn"], trace[name]["value"]
            if way is None:
                found[name] = given.get(name, dist.biject_to(law.support).inv(value))
            elif name in given and name in self.bounds:
                own = jnp.asarray(given[name])
                if own.dtype.kind == "f":
                    own = embedding.from_embedded(own, law, jnp.ndim(value))
                is_value = own.shape == jnp.shape(value)
                found[name] = way.encode(own, law) if is_value else own
            elif name in given and (way.is_numpyros or jnp.ndim(given[name]) > jnp.ndim(value)):
                found[name] = given[name]
            else:
                found[name] = way.encode(jnp.asarray(given.get(name, value)), law)
        return {n: jnp.asarray(u, int if n in self.bounds else float) for n, u in found.items()}

    def guesses(self, layout: Layout, seeds: Array) -> Array:
        def drawn(site: Site) -> Array:
            try:
                return numpyro.infer.init_to_sample(site)
            except NotImplementedError:
                return numpyro.infer.init_to_uniform(site)

        keys = jax.random.wrap_key_data(seeds, impl="threefry2x32")
        return layout.flatten(concrete(self.starts(keys, drawn, {})))

    def groups(self, draws: Values) -> dict[str, Values]:
        def observed(values: Values) -> dict[str, Site]:
            trace = self._trace(jax.random.key(0), lambda site: values[site["name"]])
            return {
                name: site
                for name, site in trace.items()
                if site.get("is_observed")
                and not isinstance(bare(site["fn"], "base_dist"), dist.Unit)
            }

        def pointwise(values: Values) -> Values:
            return {n: site["fn"].log_prob(site["value"]) for n, site in observed(values).items()}

        latent = {name: draws[name] for name in self.latent}
        first = jax.tree.map(lambda leaf: leaf[0, 0], latent)
        data = {name: site["value"] for name, site in observed(first).items()}
        found = {"log_likelihood": at_each(pointwise, (latent,))[0], "observed_data": data}
        return jax.tree.map(np.asarray, found)
