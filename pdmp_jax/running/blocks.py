"""A block of steps for many chains, as one pure function."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from pdmp_jax.transitions.engine import advance
from pdmp_jax.transitions.plan import Plan
from pdmp_jax.transitions.state import Info, State
from pdmp_jax.transitions.steps import Schedule, Trace
from pdmp_jax.xla.fusion import fused
from pdmp_jax.xla.loops import as_key, step_key


class Execution(NamedTuple):
    """How a block is compiled. `capacity` is the most steps that it can keep."""

    capacity: int
    vectorized: bool
    mesh: Mesh | None
    fuse: bool = False


def run_block(
    how: Execution, plan: Plan, schedule: Schedule, seeds: Array, states: State
) -> tuple[tuple[State, Trace], Array]:
    """Advance each chain. Rows of the trace beyond `schedule.num_steps` mean nothing.

    The second result is only for `fused`, which needs it computed.
    """
    on_device = partial(_on_device, how)
    if how.mesh is not None:
        whole, split = PartitionSpec(), PartitionSpec(how.mesh.axis_names)
        specs = (whole, whole, split, split)
        on_device = jax.shard_map(
            on_device, mesh=how.mesh, in_specs=specs, out_specs=split, check_vma=False
        )
    return on_device(plan, schedule, seeds, states)


def _on_device(
    how: Execution, plan: Plan, schedule: Schedule, seeds: Array, states: State
) -> tuple[tuple[State, Trace], Array]:
    def chain(*args: Any) -> tuple[tuple[State, Trace], Array]:
        one = partial(_one_chain, how)
        return fused(one, *args) if how.fuse else (one(*args), jnp.float32(0))

    if how.vectorized:
        return jax.vmap(chain, (None, None, 0, 0))(plan, schedule, seeds, states)
    # On a CPU, chains taken in turn keep their branches and never wait for each other.
    return lax.map(lambda own: chain(plan, schedule, *own), (seeds, states))


def _one_chain(
    how: Execution, plan: Plan, schedule: Schedule, seed: Array, state: State
) -> tuple[State, Trace]:
    key = as_key(seed)
    # Carried products drift as a leg's length to the power 1.5, which only float64 can afford.
    long_legs = not how.vectorized and state.point.dtype == jnp.float64

    def step(index: Array, carry: tuple[State, Trace]) -> tuple[State, Trace]:
        state, info, elapsed = advance(
            step_key(key, schedule.first + index),
            plan,
            carry[0],
            schedule.step_time,
            max_events=schedule.max_events,
            forgiving=schedule.forgiving,
            leg_length=256 if long_legs else 32,
        )
        row = Trace(
            jnp.where(state.status == 0, state.point, jnp.nan), state.logdensity, elapsed, info
        )
        write = partial(
            lax.dynamic_update_index_in_dim, index=index, axis=0, allow_negative_indices=False
        )
        return state._replace(position=None), jax.tree.map(write, carry[1], row)

    counts = Info(*[jnp.int32(0)] * len(Info._fields))
    row = Trace(state.point, state.logdensity, state.logdensity, counts)
    rows = jax.tree.map(lambda leaf: jnp.zeros((how.capacity, *leaf.shape), leaf.dtype), row)
    return lax.fori_loop(jnp.int32(0), schedule.num_steps, step, (state, rows))
