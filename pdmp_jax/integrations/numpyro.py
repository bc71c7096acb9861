"""A kernel for `numpyro.infer.MCMC`."""

import copy
import inspect
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax import Array

from pdmp_jax.extras import optional
from pdmp_jax.inference.build import kernel_for
from pdmp_jax.inference.sample import sample
from pdmp_jax.integrations.embedding import Embedded
from pdmp_jax.integrations.lengthening import lengthening
from pdmp_jax.samplers.adjusted import Adjusted
from pdmp_jax.samplers.base import Sampler
from pdmp_jax.status import SamplingWarning
from pdmp_jax.targets.layout import Layout
from pdmp_jax.targets.target import as_piecewise, edition_of
from pdmp_jax.transitions.adjustment import most_events
from pdmp_jax.transitions.engine import MAX_EVENTS
from pdmp_jax.transitions.kernel import MarkovKernel, initial_state
from pdmp_jax.transitions.ladder import Rungs, make_ladder
from pdmp_jax.transitions.state import Info, State
from pdmp_jax.transitions.tempering import Replicas
from pdmp_jax.xla.eager import at_hand, at_once
from pdmp_jax.xla.loops import choose, fast_key, is_traced, light_jit, step_key, when

if TYPE_CHECKING:
    import numpyro
else:
    numpyro = optional("numpyro", "numpyro")

__all__ = ["PDMP"]

_FEWEST_IN_WARM_UP = 4
_JUDGED = 0.25  # the share of warm-up that is drawn with the tuning frozen, to be diagnosed
_STUCK = 25  # equal draws in a row, after which a chain counts as diverging


@dataclass(frozen=True)
class _Structure:
    """That of a `MarkovKernel`. It holds traced code, which a pickle leaves behind."""

    tree: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Structure, ()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Prepared:
    """The kernel that warm-up made, and the `edition_of` the model and data that it saw."""

    structure: _Structure = field(metadata={"static": True})
    arrays: list[Any]
    edition: Any


class _Fields(NamedTuple):
    z: dict[str, Array]
    potential_energy: Array
    diverging: Array  # whether the chain is stuck, or has failed; then `status` says why
    status: Array
    info: Info
    chain: State
    tuning: dict[str, Any]
    rng_key: PRNGKey
    i: Array  # the iteration; negative during those of NumPyro's warm-up, which do nothing
    stay: Array  # for how many iterations the chain has not moved
    prepared: _Prepared


class PDMPState(_Fields):
    """Any field, such as `"info.num_events"`, can be one of `MCMC.run`'s `extra_fields`."""

    def _replace(self, **changes: Any) -> "PDMPState":
        # `MCMC.run` gives a warmed-up state its new key this way, and tells the kernel nothing. It
        # is the one moment at which a state can be exchanged if the data have changed.
        state = super()._replace(**changes)
        run = _Run.calling(depth=2) if set(changes) == {"rng_key"} else None
        return state if run is None else run.kernel._continued(run, state)


class _Run(NamedTuple):
    """One call of `MCMC.run`.

    A kernel is shown one chain at a time, and not the others. To warm all up together, once, it
    reads the arguments of that call from the stack. Without one, each `init` warms up for itself.
    """

    kernel: "PDMP"
    mcmc: Any
    keys: Array
    init_params: Any
    args: Any
    kwargs: Any
    collects_warmup: bool

    @classmethod
    def calling(cls, depth: int = 1000) -> "_Run | None":
        frame, mcmc = inspect.currentframe(), numpyro.infer.MCMC
        for _ in range(depth):
            frame = frame and frame.f_back
            if frame is None or frame.f_code is mcmc.run.__code__:
                break
        if frame is None or frame.f_code is not mcmc.run.__code__:
            return None
        names, outer = frame.f_locals, frame.f_back
        if not isinstance(names["self"].sampler, PDMP):
            return None
        warms = outer is not None and outer.f_code is mcmc.warmup.__code__
        collects = bool(outer and warms and outer.f_locals["collect_warmup"])
        given = (names[name] for name in ("self", "rng_key", "init_params", "args", "kwargs"))
        return cls._make([names["self"].sampler, *given, collects])


class PDMP(numpyro.infer.mcmc.MCMCKernel):
    """Sample a NumPyro model, with its jumps, kinks, walls and discrete sites.

    All chains warm up together when a run starts, in `num_warmup` steps, and what that shows to be
    wrong is issued as a `SamplingWarning`. A warmed-up state that is run on other data warms up
    again. A chain that fails later gives NaN draws. It is marked as diverging, as is one that
    sticks.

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
        self._model, self._init_strategy = model, init_strategy
        self._settings = {"sampler": sampler, "step_time": step_time, "cell_time": cell_time}
        self._settings["tempering"] = tempering
        self._latest: tuple[Any, PDMPState] | None = None  # the keys of a run, and its states
        self._ready_for: Any = None  # the keys of the run whose states are known to fit its data
        # NumPyro calls `init` again for a warmed-up state unless it finds this attribute.
        self._sample_fn = True

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_latest": None, "_ready_for": None}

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

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable[[Any], Any]:
        return Embedded(self._model, model_args, model_kwargs).values

    def wrap_model(self, wrapper: Callable[..., Any]) -> "PDMP":
        kernel = copy.copy(self)
        kernel._model = wrapper(self._model)
        return kernel

    def init(
        self,
        rng_key: PRNGKey,
        num_warmup: int,
        init_params: Any,
        model_args: Any,
        model_kwargs: Any,
    ) -> PDMPState:
        run = _Run.calling()
        if run is None or run.kernel is not self or is_traced(run[2:6]) and is_traced(rng_key):
            collects = run is not None and run.collects_warmup
            own = _Run(self, None, rng_key, init_params, model_args, model_kwargs, collects)
            return _as_given(self._warmed(own, num_warmup, init_params), rng_key, True)
        if self._latest is None or self._latest[0] is not run.keys or run.mcmc.num_chains == 1:
            states = at_once(lambda *_: self._warmed(run, num_warmup, run.init_params), run[2:6])
            self._latest = run.keys, states
        states, self._ready_for = self._latest[1], run.keys
        if np.shape(jax.random.key_data(rng_key)) == np.shape(jax.random.key_data(run.keys)):
            self._latest = None
            return _as_given(states, rng_key, True)
        mine = jnp.all(jax.random.key_data(run.keys) == jax.random.key_data(rng_key), axis=1)
        if is_traced(mine) or mine[-1]:
            self._latest = None
        return _one_of(states, jnp.argmax(mine))

    def _warmed(self, run: _Run, num_warmup: int, given: Any, moved: bool = False) -> PDMPState:
        """A state for each of the run's keys. If `moved`, `given` is an earlier state's `z`."""
        single = numpyro.util.is_prng_key(run.keys)
        count, model = 1 if single else len(run.keys), Embedded(self._model, run.args, run.kwargs)
        # A chain that is run alone warms up in company, since tuning learns from their spread.
        size = max(count, _FEWEST_IN_WARM_UP)
        keys, tuning_key, start_keys = _split(run.keys, single, size)
        given = at_hand({} if given is None else given)
        given = jax.tree.map(lambda x: (x[None] if single else x)[np.arange(size) % count], given)
        judged = max(int(_JUDGED * num_warmup), 1)
        result = sample(
            tuning_key,
            model.logdensity,
            given if moved else model.starts(start_keys, self._init_strategy, given),
            num_chains=size,
            num_draws=judged,
            num_warmup=max(num_warmup - judged, 0),
            per_chain_start=True,
            progress_bar=False,
            diagnose=False,
            **self._settings,
        )
        if not is_traced(result):
            for message in result._warnings(strict=False) + model.clipped(at_hand(result.draws)):
                warnings.warn(f"In warm-up: {message}", SamplingWarning, stacklevel=1)

        ends = at_hand((result.draws, result.info))
        z, info = jax.tree.map(lambda leaf: leaf[:count, -1], ends)
        tuning = at_hand(result.tuning)
        if tempered := result.log_normalizer is not None:
            tuning["rungs"] = Rungs.of_state(at_hand(result.state))
        kernel = _kernel(model, Layout.of(z, 1), tuning, tabled=True)
        if not tempered and self._settings["step_time"] is None and judged >= 100:
            total = run.mcmc and max(count * run.mcmc.num_samples, 1)
            factor = lengthening(result, kernel.target.density.original, total)
            tuning["step_time"] = tuning["step_time"] * factor
            kernel = replace(kernel, step_time=tuning["step_time"])
        edition = np.uint32(edition_of(kernel.target))
        # Its arrays cannot change, so it can trust what it has found even if they are traced.
        trusts = not kernel.target.density.original.calls_back
        arrays, structure = jax.tree.flatten(replace(kernel, edition=np.uint32(trusts)))
        prepared = _Prepared(_Structure(structure), arrays, edition)
        idle = 0 if run.collects_warmup or moved else num_warmup
        status, caution = (
            at_hand(part)[:count] for part in (result.status, result.state["caution"])
        )
        chains = _chains(kernel, z, status, caution)
        if tempered:
            points = at_hand(result.state["replicas"])[:count]
            chains = chains._replace(known=Replicas.at(points, status, tuning["rungs"].steps))
        steps, stay = np.full(count, -idle, np.int32), np.zeros(count, np.int32)
        return _wrapped(chains, info, keys, steps, stay)._replace(tuning=tuning, prepared=prepared)

    def _continued(self, run: _Run, state: PDMPState) -> PDMPState:
        """A warmed-up state for a new run: itself, unless that run has other data."""
        if is_traced(state, run[2:6]):
            return self.refresh(state, run.args, run.kwargs)
        model, self._ready_for = Embedded(self._model, run.args, run.kwargs), run.keys
        edition = edition_of(as_piecewise(model.logdensity, _layout(state)))
        if state.prepared.structure.tree and np.all(np.asarray(state.prepared.edition) == edition):
            return state
        states = self._warmed(run, run.mcmc.num_warmup, state.z, moved=True)
        return _as_given(states, run.keys, shared=np.ndim(state.prepared.edition) == 0)

    def refresh(self, state: PDMPState, model_args: Any, model_kwargs: Any) -> PDMPState:
        """The state for other arguments, with its tuning as it is."""
        target = as_piecewise(
            Embedded(self._model, model_args, model_kwargs).logdensity, _layout(state)
        )
        sampler = state.tuning["sampler"]
        law = None if isinstance(sampler, Adjusted) else sampler.law

        def init(z: Any) -> State:
            return initial_state(target, z, None, law)

        chain = (jax.vmap(init) if np.ndim(state.status) else init)(state.z)
        if "rungs" in state.tuning:
            replicas = state.chain.known
            chain = chain._replace(known=replicas._replace(values=jnp.nan * replicas.values))
        return state._replace(chain=chain, potential_energy=-chain.logdensity)

    def sample(self, state: PDMPState, model_args: Any, model_kwargs: Any) -> PDMPState:
        run, batched = _Run.calling(), np.ndim(state.status) > 0
        if run is not None and run.keys is self._ready_for:
            kernel = state.prepared.structure.tree.unflatten(state.prepared.arrays)
        else:  # whoever drives this kernel may pass other arguments each time
            model = Embedded(self._model, model_args, model_kwargs)
            kernel = _kernel(model, _layout(state), state.tuning, tabled=False)
            kernel = replace(kernel, edition=np.uint32(0))

        def one_chain(own: tuple[Any, ...]) -> PDMPState:
            chain, info, rng_key, i, stay = own
            key = step_key(fast_key(rng_key), i)
            following, info = when(i >= 0, lambda: kernel.step(key, chain), (chain, info))
            stay = choose(jnp.all(following.point == chain.point) & (i >= 0), stay + 1, 0 * stay)
            return _wrapped(following, info, rng_key, i + 1, stay)

        own = state.chain, state.info, state.rng_key, state.i, state.stay
        if not batched:
            following = one_chain(own)
        elif jax.default_backend() == "cpu":  # where chains in turn never wait for each other
            following = jax.lax.map(one_chain, own)
        else:
            following = jax.vmap(one_chain)(own)
        return following._replace(tuning=state.tuning, prepared=state.prepared)


def _layout(state: PDMPState) -> Layout:
    return Layout.of(state.z, np.ndim(state.status))


def _kernel(
    model: Embedded, layout: Layout, tuning: dict[str, Any], *, tabled: bool
) -> MarkovKernel:
    target = as_piecewise(model.logdensity, layout)
    if "rungs" in tuning:
        plan, limit = make_ladder(target, None, tuning["rungs"]), most_events(target.dimension)
        return MarkovKernel(target, plan, tuning["step_time"], limit, np.uint32(0))
    return kernel_for(target, **tuning, max_events=MAX_EVENTS, tabled=tabled)


@light_jit
def _chains(kernel: MarkovKernel, z: Any, status: Array, caution: Array) -> State:
    chains = jax.lax.map(kernel.init, z)
    return chains._replace(status=jnp.where(status != 0, status, chains.status), caution=caution)


def _split(keys: Array, single: bool, size: int) -> tuple[Array, Array, Array]:
    """The chains' own keys with a leading axis, one for warm-up, and `size` for the starts."""
    keys = keys[None] if single else keys
    derived = jax.random.split(jax.random.fold_in(keys[0], 1), size + 1)
    return keys, derived[0], derived[1:]


def _wrapped(chain: State, info: Info, rng_key: PRNGKey, i: Any, stay: Any) -> PDMPState:
    diverging = (chain.status != 0) | (stay >= _STUCK)
    shown = chain.position, -chain.logdensity, diverging, chain.status, info
    return PDMPState(*shown, chain, {}, rng_key, i, stay, None)  # type: ignore[arg-type]


def _one_of(states: PDMPState, chain: Any) -> PDMPState:
    own = states._replace(tuning={}, prepared=None)
    own = _picked(own, chain)
    return own._replace(tuning=states.tuning, prepared=states.prepared)


@light_jit
def _picked(tree: Any, index: Array) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _as_given(states: PDMPState, keys: Array, shared: bool) -> PDMPState:
    """The states, in the shape of the keys. Unless `shared`, each has the tuning of its own."""
    if numpyro.util.is_prng_key(keys):
        return _one_of(states, 0)
    if shared:
        return states
    common = states.tuning, states.prepared
    tuning, prepared = jax.tree.map(
        lambda x: jnp.broadcast_to(x, (len(keys), *np.shape(x))), common
    )
    return states._replace(tuning=tuning, prepared=prepared)
