"""A Markov kernel on `State`s, for any sampler, with all that its steps can share made ready."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax import Array

from pdmp_jax.arguments import require_key
from pdmp_jax.kernels.engine import advance
from pdmp_jax.kernels.flights import Chain, Flights, adjusted_step
from pdmp_jax.kernels.ladder import Ladder
from pdmp_jax.kernels.plan import Plan
from pdmp_jax.kernels.state import Info, State, fresh_state, launched, placed, verified
from pdmp_jax.kernels.tempered_transitions import tempered_transitions
from pdmp_jax.kernels.tempering import TARGET, tempered_step
from pdmp_jax.targets.piecewise import Chart, Piecewise
from pdmp_jax.velocity import VelocityLaw
from pdmp_jax.xla.loops import entry, fast_key, in_turn, step_key, when, without_gradient
from pdmp_jax.xla.settings import usual_settings


class _Known(NamedTuple):
    """What the adjusted process knows at a state's point.

    Attributes:
        edition: That of the density for which it is true.
        signature: That of the flights which left the gradient and the speed.
    """

    edition: Array
    gradient: Array
    square_speed: Array
    signature: Any = np.uint32(0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class MarkovKernel:
    """`init` and `step` for one target with its data. It is a pytree.

    Attributes:
        edition: A number that tells this density from others. At zero, nothing is known of it, so
            each step evaluates it anew.
    """

    target: Piecewise
    plan: Plan | Flights | Ladder
    step_time: Any
    max_events: Any
    edition: Any

    @usual_settings()
    def init(self, position: Any, rng_key: PRNGKey | None = None) -> State:
        """The state of one chain at a position."""
        law = self.plan.sampler.law if isinstance(self.plan, Plan) else None
        return initial_state(self.target, without_gradient(position), rng_key, law)

    @usual_settings()
    def step(self, rng_key: PRNGKey, state: State) -> tuple[State, Info]:
        """The next draw of one chain, and what happened on the way."""
        require_key(rng_key)
        if isinstance(self.plan, Ladder):
            return _tempered(self, rng_key, without_gradient(state))
        if isinstance(self.plan, Flights):
            return _adjusted(self, rng_key, without_gradient(state))
        if [side.shape for side in state.region] != [site.shape for site in self.target.sites]:
            raise ValueError("The state was made for a target with other surfaces. Call `init`.")
        return _unadjusted(self, rng_key, without_gradient(state))


@jax.jit(static_argnums=3)
def initial_state(
    target: Piecewise, position: Any, rng_key: PRNGKey | None, law: VelocityLaw | None
) -> State:
    """A state at a position. The adjusted process keeps no velocity, so its `law` is `None`."""
    point = target.point(position)
    if law is not None:
        state = fresh_state(target, point)
        return state if rng_key is None else launched(fast_key(rng_key), target, law, state)
    one, zeros, status = jnp.ones((), point.dtype), jnp.zeros_like(point), jnp.int32(0)
    known = _Known(jnp.uint32(0), zeros, 0 * one, jnp.uint32(0))
    state = State(None, target.density(point), status, point, zeros, (), one, one, jnp.array(True))
    return placed(target, state._replace(known=known))


def _as_placed(target: Piecewise, state: State) -> tuple[State, Array]:
    """Honour a position that the caller has replaced, and say whether there was one."""
    flat, point = target.layout.flatten(state.position), state.point
    if type(target.chart) is Chart:
        replaced = jnp.any(flat != point)
    else:  # the way there and back rounds, or loses the place on an atom
        own = target.chart.outward(point)
        slack = 16 * jnp.finfo(flat.dtype).eps * jnp.max(jnp.abs(own))
        replaced, flat = jnp.any(jnp.abs(flat - own) > slack), target.chart.inward(flat)
        state = state._replace(fresh=state.fresh | replaced)
    return state._replace(point=jnp.where(replaced & (state.status == 0), flat, point)), replaced


@jax.jit
def _unadjusted(kernel: MarkovKernel, rng_key: PRNGKey, state: State) -> tuple[State, Info]:
    key, target, plan = fast_key(rng_key), kernel.target, kernel.plan
    assert isinstance(plan, Plan)
    state = verified(plan, _as_placed(target, state)[0])
    law = plan.sampler.law
    state = when(state.fresh, lambda: launched(step_key(key, 1), target, law, state), state)
    run = partial(advance, max_events=kernel.max_events)
    return in_turn(run, key, plan, state, kernel.step_time)[:2]


@jax.jit
def _adjusted(kernel: MarkovKernel, rng_key: PRNGKey, state: State) -> tuple[State, Info]:
    key, target, plan = fast_key(rng_key), kernel.target, kernel.plan
    assert isinstance(plan, Flights)
    if state.known is None:
        raise ValueError("The state was made for a sampler that is not adjusted. Call `init`.")
    (state, replaced), known = _as_placed(target, state), state.known
    point = jnp.where(state.fresh, target.chart.lifted(step_key(key, 1), state.point), state.point)
    # Other flights may have left a gradient in other coordinates, or let it go stale.
    alike = known.signature == plan.signature
    current = (known.edition == kernel.edition) & (kernel.edition != 0) & ~replaced & ~state.fresh
    chain = Chain.at(point, state.status, factor=state.caution)._replace(
        logdensity=jnp.where(current & alike, state.logdensity, jnp.nan),
        gradient=known.gradient,
        square_speed=jnp.where(alike, known.square_speed, 0),
    )
    step_time = jnp.asarray(kernel.step_time, point.dtype)
    stops = any(isinstance(kind, Plan) for kind in plan.kinds)
    run = partial(in_turn, adjusted_step) if stops else adjusted_step
    chain, info = run(key, plan, chain, step_time, kernel.max_events)
    edition = jnp.asarray(kernel.edition, jnp.uint32)
    state = state._replace(
        point=chain.point,
        logdensity=chain.logdensity,
        status=chain.status,
        fresh=jnp.array(False),
        known=_Known(edition, chain.gradient, chain.square_speed, plan.signature),
    )
    return placed(target, state), info


@jax.jit
def _tempered(kernel: MarkovKernel, rng_key: PRNGKey, state: State) -> tuple[State, Info]:
    plan, replicas = kernel.plan, state.known
    assert isinstance(plan, Ladder)
    values = jnp.where(kernel.edition != 0, replicas.values, jnp.nan)
    replicas = replicas._replace(point=state.point, values=values, status=state.status)
    step = tempered_step if plan.parallel else tempered_transitions
    replicas, info, *_ = step(fast_key(rng_key), plan, replicas, kernel.max_events)
    state = state._replace(
        point=replicas.point,
        logdensity=entry(replicas.values, plan.cold)[TARGET],
        status=replicas.status,
        known=replicas,
    )
    return placed(kernel.target, state), info
