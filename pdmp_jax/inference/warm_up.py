"""Warm-up on its own, for those who write their own loop."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from chex import PRNGKey

from pdmp_jax.inference.failures import failure_message
from pdmp_jax.inference.request import carried_out, requested
from pdmp_jax.kernels.engine import MAX_EVENTS
from pdmp_jax.kernels.markov import MarkovKernel
from pdmp_jax.kernels.state import State, failing, placed
from pdmp_jax.running.runner import Runner
from pdmp_jax.samplers.base import Sampler
from pdmp_jax.status import SamplingError, SamplingWarning
from pdmp_jax.targets.target import outward
from pdmp_jax.xla.checksum import checksum
from pdmp_jax.xla.settings import usual_settings


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class TunedAlgorithm(MarkovKernel):
    """`init(position, rng_key=None)` and `step(rng_key, state)`, as from `build`, but a pytree.

    It holds the data that the density closed over when it was made.

    Attributes:
        tuning: The settings, as keywords for `sample` or `build`.
    """

    tuning: dict[str, Any]


@usual_settings()
def warm_up(
    rng_key: PRNGKey,
    target: Any,
    initial_position: Any,
    *,
    sampler: Sampler | None = None,
    num_chains: int = 4,
    num_warmup: int = 1000,
    step_time: Any = None,
    cell_time: Any = None,
    per_chain_start: bool = False,
    chain_method: str | None = None,
    devices: Sequence[Any] | None = None,
) -> tuple[State, TunedAlgorithm]:
    """The warm-up of `sample`, with the same arguments. It is pure, and works under `jit`.

    Returns:
        The chains' states, each leaf with a leading axis of chains, and the algorithm that
        advances one of them.

    Raises:
        SamplingError: If a chain fails, outside `jit`. Inside, its `status` is non-zero.

    Example:
        ```python
        states, algorithm = pdmp.warm_up(jax.random.key(0), lambda x: -jnp.abs(x), 0.0)
        states, info = jax.vmap(algorithm.step)(jax.random.split(jax.random.key(1), 4), states)
        ```
    """
    request, keys = requested(
        rng_key,
        target,
        initial_position,
        (sampler, step_time, cell_time),
        num_chains=num_chains,
        num_draws=1,
        num_warmup=num_warmup,
        per_chain_start=per_chain_start,
        resume=None,
        check=True,
        max_events=MAX_EVENTS,
    )
    runner, piecewise = Runner.of(request, keys, chain_method, devices), request.target
    outcome = carried_out(runner, keys, request._replace(num_draws=0))
    if runner.interrupted:
        raise KeyboardInterrupt
    status, points = outcome.chains.status, outcome.chains.point
    if runner.eager and np.any(status):
        raise SamplingError(failure_message(piecewise, status, points))
    if runner.eager and np.isfinite(seen := outcome.tuning.get("witnesses", np.nan)).all():
        home, away = (piecewise.layout.describe(point[:-1]) for point in np.asarray(seen))
        message = (
            f"Warm-up found mass both at {home} and at {away}. Unless your chains pass between "
            "them, their shares say nothing of the weights. Use `sample` with `tempering=True`."
        )
        warnings.warn(message, SamplingWarning, stacklevel=3)

    tuning = {name: getattr(outcome, name) for name in ("sampler", "step_time", "cell_time")}
    # Its data cannot change, so their checksum is worth finding once, even if they are traced.
    original = piecewise.density.original
    digest = np.uint32(0) if original.calls_back else checksum(piecewise, original.serial)
    algorithm = TunedAlgorithm(piecewise, outcome.kernel, digest, tuning)
    positions = piecewise.layout.unflatten(outward(piecewise, points))
    states = _states(algorithm, positions, status)
    return states._replace(caution=outcome.tuning.get("caution", states.caution)), algorithm


@jax.jit
def _states(algorithm: TunedAlgorithm, positions: Any, status: Any) -> State:
    def one_chain(position: Any, status: Any) -> State:
        state = algorithm.init(position)
        status = failing(status, (state.status != 0, state.status))
        return placed(algorithm.target, state._replace(status=status))

    return jax.lax.map(lambda pair: one_chain(*pair), (positions, status))
