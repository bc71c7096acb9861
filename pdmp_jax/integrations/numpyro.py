"""A kernel for `numpyro.infer.MCMC`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax import Array

from pdmp_jax.inference.build import build
from pdmp_jax.inference.sample import sample
from pdmp_jax.integrations import optional
from pdmp_jax.samplers.base import Sampler
from pdmp_jax.transitions.state import Info, State

if TYPE_CHECKING:
    import numpyro
else:
    numpyro = optional("numpyro", "numpyro")

__all__ = ["PDMP"]

_FEWEST_IN_WARM_UP = 4


class PDMPState(NamedTuple):
    """Any field, such as `"info.num_events"`, can be one of `MCMC.run`'s `extra_fields`."""

    z: dict[str, Array]
    potential_energy: Array
    diverging: Array  # whether the chain has failed; `status` says why
    status: Array
    info: Info
    chain: State
    tuning: dict[str, Any]
    rng_key: PRNGKey


class PDMP(numpyro.infer.mcmc.MCMCKernel):
    """Sample a NumPyro model, with its jumps, kinks and walls found as for a plain log density.

    All tuning is done when the kernel starts, in `num_warmup` steps. NumPyro's own warm-up
    iterations are then further burn-in. A chain that fails afterwards gives NaN draws, and is
    marked as diverging.

    Args:
        model: A NumPyro model whose latent sites are continuous.
        sampler: As for `pdmp_jax.sample`.
        step_time: As for `pdmp_jax.sample`.
        cell_time: As for `pdmp_jax.sample`.
        init_strategy: A NumPyro initialisation strategy. Its point need not be in the support.

    Example:
        ```python
        mcmc = numpyro.infer.MCMC(PDMP(model), num_warmup=1000, num_samples=1000)
        mcmc.run(jax.random.key(0), data)
        ```
    """

    def __init__(
        self,
        model: Callable[..., Any],
        *,
        sampler: Sampler | None = None,
        step_time: Any = None,
        cell_time: Any = None,
        init_strategy: Any = numpyro.infer.init_to_uniform,
    ) -> None:
        self._model, self._init_strategy = model, init_strategy
        self._settings = {"sampler": sampler, "step_time": step_time, "cell_time": cell_time}
        # NumPyro calls `init` again for a warmed-up state unless it finds this attribute.
        self._sample_fn = self.sample

    @property
    def model(self) -> Callable[..., Any]:
        return self._model

    @property
    def sample_field(self) -> str:
        return "z"

    @property
    def default_fields(self) -> tuple[str, ...]:
        return "z", "diverging"

    def get_diagnostics_str(self, state: PDMPState) -> str:
        return f"{state.info.num_events} events a step"

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable[[Any], Any]:
        def constrain(z: Any) -> Any:
            return numpyro.infer.util.constrain_fn(
                self._model, model_args, model_kwargs or {}, z, return_deterministic=True
            )

        return constrain

    def _logdensity(self, args: Any, kwargs: Any) -> Callable[[Any], Array]:
        return lambda z: -numpyro.infer.util.potential_energy(self._model, args, kwargs or {}, z)

    def _start(self, rng_key: PRNGKey, args: Any, kwargs: Any) -> dict[str, Array]:
        """Unconstrained values for the latent sites.

        NumPyro's own search insists on a finite gradient, which a dead branch can deny it.
        """
        handlers, found = numpyro.handlers, {}

        def strategy(site: dict[str, Any]) -> Any:
            if site["type"] != "sample" or site["is_observed"]:
                return None
            if site["fn"].support.is_discrete:
                raise ValueError(
                    f"The latent site {site['name']!r} is discrete, and PDMP samples continuous "
                    "sites only. Sum it out, or sample a real number and take its jnp.floor."
                )
            return self._init_strategy(site)

        model = handlers.substitute(handlers.seed(self._model, rng_key), substitute_fn=strategy)
        with numpyro.validation_enabled(False):
            trace = handlers.trace(model).get_trace(*args, **(kwargs or {}))
        for name, site in trace.items():
            if site["type"] == "sample" and not site["is_observed"]:
                transform = numpyro.distributions.biject_to(site["fn"].support)
                found[name] = jnp.asarray(transform.inv(site["value"]), float)
        return found

    def init(
        self,
        rng_key: PRNGKey,
        num_warmup: int,
        init_params: Any,
        model_args: Any,
        model_kwargs: Any,
    ) -> PDMPState:
        batched = not numpyro.util.is_prng_key(rng_key)
        count = len(rng_key) if batched else 1
        # A chain that is run alone warms up in company, since tuning learns from their spread.
        tuning_key, start_key, chain_key = jax.random.split(rng_key[0] if batched else rng_key, 3)
        start_keys = jax.random.split(start_key, max(count, _FEWEST_IN_WARM_UP))
        starts = jax.vmap(lambda key: self._start(key, model_args, model_kwargs))(start_keys)
        if init_params is not None:
            given = (
                init_params
                if batched
                else jax.tree.map(lambda x: jnp.asarray(x)[None], init_params)
            )
            starts = jax.tree.map(lambda x: x[np.arange(len(start_keys)) % count], given)
        logdensity = self._logdensity(model_args, model_kwargs)
        result = sample(
            tuning_key,
            logdensity,
            starts,
            num_chains=len(start_keys),
            num_draws=1,
            num_warmup=num_warmup,
            per_chain_start=True,
            progress_bar=False,
            diagnose=False,
            **self._settings,
        )
        z, info = jax.tree.map(lambda leaf: leaf[:, 0], (result.draws, result.info))
        chain = jax.vmap(build(logdensity, **result.tuning).init)(z)
        status = jnp.where(result.status != 0, result.status, chain.status)
        chain = chain._replace(status=status, caution=result.state["caution"])
        state = _wrapped(chain, info, jax.random.split(chain_key, len(start_keys)))
        state = jax.tree.map(lambda leaf: leaf[:count] if batched else leaf[0], state)
        return state._replace(tuning=result.tuning)

    def sample(self, state: PDMPState, model_args: Any, model_kwargs: Any) -> PDMPState:
        step = build(self._logdensity(model_args, model_kwargs), **state.tuning).step

        def one_chain(rng_key: PRNGKey, chain: State) -> PDMPState:
            rng_key, step_key = jax.random.split(rng_key)
            return _wrapped(*step(step_key, chain), rng_key)

        advance = jax.vmap(one_chain) if np.ndim(state.status) else one_chain
        return advance(state.rng_key, state.chain)._replace(tuning=state.tuning)


def _wrapped(chain: State, info: Info, rng_key: PRNGKey) -> PDMPState:
    failed = chain.status != 0
    return PDMPState(
        chain.position, -chain.logdensity, failed, chain.status, info, chain, {}, rng_key
    )
