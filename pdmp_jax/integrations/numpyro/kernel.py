"""A kernel for `numpyro.infer.MCMC`."""

import copy
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from chex import PRNGKey
from jax import Array
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from pdmp_jax.inference.saved import with_chains
from pdmp_jax.integrations.numpyro import ahead, live
from pdmp_jax.integrations.numpyro.ahead import Unconstrained
from pdmp_jax.integrations.numpyro.calls import Call, current_call
from pdmp_jax.integrations.numpyro.model import Embedded
from pdmp_jax.integrations.numpyro.state import PDMPState
from pdmp_jax.integrations.numpyro.tape import Recorder
from pdmp_jax.kernels.ladder import Rungs
from pdmp_jax.results.result import Result
from pdmp_jax.samplers.adjusted import adjusted
from pdmp_jax.samplers.base import Sampler
from pdmp_jax.targets.layout import Layout
from pdmp_jax.xla.eager import at_once, concrete
from pdmp_jax.xla.loops import is_traced, outside_transformations
from pdmp_jax.xla.settings import usual_settings

_PILOT = 0.25  # draws that choose the length of a step, for each step of warm-up


class PDMP(MCMCKernel):
    """Sample a NumPyro model, with its jumps, kinks, walls and discrete sites.

    When a run starts, all chains warm up together and then draw. Those draws get the warnings of
    `pdmp_jax.sample`. A warmed-up state that is run on other data warms up again. A chain that
    fails after warm-up gives NaN draws. It is marked as diverging, as is one that sticks.

    Args:
        model: A NumPyro model. Its latent sites may be continuous, boolean or integer.
        sampler: As for `pdmp_jax.sample`.
        step_time: As for `pdmp_jax.sample`.
        cell_time: As for `pdmp_jax.sample`.
        init_strategy: A NumPyro initialisation strategy. Its point need not be in the support.
        tempering: As for `pdmp_jax.sample`.

    Example:
        ```python
        mcmc = numpyro.infer.MCMC(PDMP(model), num_warmup=1000, num_samples=1000)
        mcmc.run(jax.random.key(0), data)
        ```
    """

    # NumPyro calls `init` again for a warmed-up state unless it finds this attribute.
    _sample_fn: Any = True
    # Whether it is a block of a Gibbs sampler. Its `z` then holds the sites' values, since the
    # other blocks must hold those fixed, and may move the supports that they are mapped from.
    _is_block = False

    def __init__(
        self,
        model: Callable[..., Any],
        *,
        sampler: Sampler | None = None,
        step_time: Any = None,
        cell_time: Any = None,
        init_strategy: Any = numpyro.infer.init_to_uniform,
        tempering: bool | int = False,
    ) -> None:
        settings = {"sampler": sampler, "step_time": step_time, "cell_time": cell_time}
        self._model, self._init_strategy = model, init_strategy
        self.__setstate__({"_settings": settings | {"tempering": tempering}})

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in self.__dict__.items() if k not in ("_latest", "_recorder")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        # The `kwargs` of a call, which no other call shares, and the states of its chains.
        self._latest: tuple[Any, PDMPState] | None = None
        self._recorder = Recorder()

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
        return f"acc. prob={state.info.acceptance:.2f}, {state.info.num_events} events a step"

    @usual_settings()
    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable[[Any], Any]:
        model = Embedded(self._model, model_args, model_kwargs)

        @usual_settings()
        def values(z: Any) -> Any:
            return model.values(model.position(z) if self._is_block else z)

        return values

    def get_constrain_fn(self, model_args: Any, model_kwargs: Any) -> Callable[[Any], Any]:
        return dict if self._is_block else self.postprocess_fn(model_args, model_kwargs)

    def wrap_model(self, wrapper: Callable[..., Any]) -> "PDMP":
        kernel = copy.copy(self)
        kernel._model, kernel._is_block = wrapper(self._model), True
        if self._settings["sampler"] is None:
            # Its conditional law moves, so its flights must not lean on a centre.
            kernel._settings = self._settings | {"sampler": adjusted().filled(frequency=0)}
        return kernel

    def _own_call(self) -> Call | None:
        call = current_call()
        return call if call is not None and call.mcmc.sampler is self else None

    @usual_settings()
    def init(
        self,
        rng_key: PRNGKey,
        num_warmup: int,
        init_params: Any,
        model_args: Any,
        model_kwargs: Any,
    ) -> PDMPState:
        call = self._own_call()
        if call is None or not call.is_concrete or self._is_block:
            model = Unconstrained(self._model, model_args, model_kwargs)
            idle = num_warmup if call is None else call.span[0]
            return self._tried(model, rng_key, num_warmup, init_params, idle).as_given(rng_key)
        if self._latest is None or self._latest[0] is not call.kwargs:
            self._latest = call.kwargs, at_once(lambda: self._started(call))
        states, keys = self._latest[1], jax.random.key_data(call.keys)
        if keys.shape == np.shape(jax.random.key_data(rng_key)):
            self._latest = None
            return states.as_given(rng_key)
        mine = jnp.all(keys == jax.random.key_data(rng_key), axis=1)
        if is_traced(mine) or mine[-1]:
            self._latest = None
        return states.picked(jnp.argmax(mine))

    def _pilot(
        self, model: Unconstrained, keys: Array, given: Any, sizes: tuple[int, int], **options: Any
    ) -> Result:
        """Warm-up and a pilot run, of the `sizes` given. A lone chain warms up in company."""
        start_key, key, _ = ahead.run_keys(keys, options.pop("iteration", 0))
        chains = np.arange(max(len(keys), ahead.FEWEST_IN_WARM_UP)) % len(keys)
        starts = jax.tree.map(lambda leaf: leaf[chains], concrete(given or {}))
        if not options.pop("placed", False):
            strategy = self._init_strategy
            starts = model.starts(jax.random.split(start_key, len(chains)), strategy, starts)
        return ahead.piloted(key, model, starts, sizes, **self._settings, **options)

    def _lengthened(self, pilot: Result, model: Unconstrained, total: int | None) -> Result:
        is_free = self._settings["step_time"] is None
        return ahead.lengthened(pilot, model, total) if is_free else pilot

    def _tried(
        self, model: Unconstrained, rng_key: PRNGKey, num_warmup: int, given: Any, idle: int
    ) -> PDMPState:
        """States that draw as they are driven. Nothing sees those draws, so a trial is judged."""
        keys, given = _with_chain_axis(rng_key, (rng_key, given))
        placed = self._is_block and given is not None and set(given) >= set(model.latent)
        given = jax.vmap(model.position)(given) if placed else given
        is_judged = outside_transformations() and not is_traced(
            keys, given, model.args, model.kwargs
        )
        sizes = num_warmup, max(num_warmup if is_judged else int(_PILOT * num_warmup), 1)
        pilot = self._pilot(model, keys, given, sizes, placed=placed, progress_bar=False)
        if not is_traced(pilot):
            held = ", with the other blocks held at their starts" * self._is_block
            chains, draws = pilot.logdensity.shape
            model.warn_of(pilot, f"In a trial of {chains} chains of {draws} draws{held}: ")
        pilot = self._lengthened(pilot, model, None)
        states = live.states_after(pilot, model, _tuning(pilot), keys, -idle)
        return states._replace(z=jax.vmap(model.values)(states.z)) if self._is_block else states

    def _started(self, call: Call, last: PDMPState | None = None) -> PDMPState:
        """The states for a call, with its draws on tape. `last` is from an earlier run."""
        mcmc, model = call.mcmc, Unconstrained(self._model, call.args, call.kwargs)
        keys, given = _with_chain_axis(call.keys, (call.keys, call.init_params))
        idle, num_draws = call.iterations()
        options = {"progress_bar": getattr(mcmc, "progress_bar", False)}
        with ahead.in_numpyros_words():
            layout = model.require_room(len(keys), max(num_draws, 1), mcmc.num_warmup)
        if last is None:
            iteration, first = 0, -call.span[0]
        else:
            given, iteration = last.z, int(np.max(last.i))
            if any(given[name].dtype.kind == "f" for name in model.bounds):  # from version 0.2.0
                given = model.starts(keys, self._init_strategy, given)
            first = iteration

        edition, prepared = model.edition(layout), last and last.prepared
        if last is not None and isinstance(prepared, dict) and prepared["edition"] == edition:
            result, z, tuning, saved = None, last.z, last.tuning, prepared["saved"]
        else:
            sizes = mcmc.num_warmup, max(int(_PILOT * mcmc.num_warmup), 1)
            placed = {"placed": last is not None, "iteration": iteration}
            result = self._pilot(model, keys, given, sizes, **placed, **options)
            result = self._lengthened(result, model, len(keys) * mcmc.num_samples)
            z = jax.tree.map(lambda leaf: leaf[: len(keys), -1], concrete(result.draws))
            tuning, saved = _tuning(result), with_chains(concrete(result.state), len(keys))

        # `warmup` keeps no draw, but NumPyro's loop still needs one to idle on.
        key, options["num_draws"] = ahead.run_keys(keys, iteration)[2], max(num_draws, 1)
        result = ahead.drawn(key, model, z, tuning, saved, mcmc.thinning, **options)
        if num_draws:
            model.warn_of(result)
        moving = [name for name in ("position", "caution", "replicas", "stream") if name in saved]
        saved = saved | {name: np.asarray(result.state[name]) for name in moving}
        return live.states_after(result, model, tuning, keys, first)._replace(
            prepared={"saved": saved, "edition": edition},
            tape=self._recorder.recorded(result, idle, mcmc.thinning),
        )

    @usual_settings()
    def _continued(self, call: Call, state: PDMPState) -> PDMPState:
        """A warmed-up state, made ready for a new run."""
        if is_traced(state) or not call.is_concrete or not outside_transformations():
            return self.refresh(state, call.args, call.kwargs)
        shared = np.ndim(state.tuning["step_time"]) == 0
        common = concrete((state.tuning, state.prepared))
        tuning, prepared = common if shared else jax.tree.map(lambda leaf: leaf[0], common)
        z = _with_chain_axis(call.keys, concrete(state.z))
        last = state._replace(z=z, tuning=tuning, prepared=prepared)
        return self._started(call, last).as_given(call.keys, shared)

    @usual_settings()
    def refresh(self, state: PDMPState, model_args: Any, model_kwargs: Any) -> PDMPState:
        """The state for other arguments, with its tuning as it is."""
        model = Unconstrained(self._model, model_args, model_kwargs)
        return live.refreshed(state, model, self._is_block)

    @usual_settings()
    def sample(self, state: PDMPState, model_args: Any, model_kwargs: Any) -> PDMPState:
        call = self._own_call()
        if call is not None and state.tape is not None:
            played = jax.vmap(self._played) if np.ndim(state.status) else self._played
            return played(state.own()).sharing(state)
        model = Unconstrained(self._model, model_args, model_kwargs)
        # Whoever else drives this kernel may pass other arguments each time.
        return live.stepped(state, model, self._is_block, target_stays=call is not None)

    def _played(self, state: PDMPState) -> PDMPState:
        layout = Layout.shaped(state.z)
        tape, row = self._recorder.played(state.tape, layout.dtype)
        chain = state.chain._replace(
            position=layout.unflatten(row.point),
            point=row.point,
            logdensity=row.logdensity,
            status=row.status,
        )
        following = PDMPState.of(chain, row.info, state.rng_key, state.i + 1, row.stay)
        return following._replace(tape=tape)


def _with_chain_axis(keys: Array, tree: Any) -> Any:
    single = is_prng_key(keys)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], tree) if single else tree


def _tuning(pilot: Result) -> dict[str, Any]:
    tuning = concrete(pilot.tuning)
    if pilot.log_normalizer is not None:
        tuning["rungs"] = Rungs.of_state(concrete(pilot.state))
    return tuning
