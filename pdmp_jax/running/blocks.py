"""A block of steps for many chains, as one pure function."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from pdmp_jax.kernels.steps import Kernel, Rows, Schedule, take_steps
from pdmp_jax.xla.fusion import fused


class Execution(NamedTuple):
    """How a block is compiled. `capacity` is the most steps that it can keep."""

    capacity: int
    vectorized: bool
    mesh: Mesh | None
    fuse: bool = False


def run_block(
    how: Execution, kernel: Kernel, schedule: Schedule, seeds: Array, states: Any
) -> tuple[tuple[Any, Rows], Array]:
    """Advance each chain. Rows beyond `schedule.num_steps` mean nothing.

    The second result is only for `fused`, which needs it computed.
    """
    on_device = partial(_on_device, how)
    if how.mesh is not None:
        whole, split = PartitionSpec(), PartitionSpec(how.mesh.axis_names)
        specs = (whole, whole, split, split)
        on_device = jax.shard_map(
            on_device, mesh=how.mesh, in_specs=specs, out_specs=split, check_vma=False
        )
    return on_device(kernel, schedule, seeds, states)


def _on_device(
    how: Execution, kernel: Kernel, schedule: Schedule, seeds: Array, states: Any
) -> tuple[tuple[Any, Rows], Array]:
    def chain(*args: Any) -> tuple[tuple[Any, Rows], Array]:
        one = partial(take_steps, how.capacity)
        return fused(one, *args) if how.fuse else (one(*args), jnp.float32(0))

    if how.vectorized:
        return jax.vmap(chain, (None, None, 0, 0))(kernel, schedule, seeds, states)
    if len(seeds) == 1:  # a loop around it would be a quarter of all there is to compile
        own = jax.tree.map(lambda leaf: leaf[0], (seeds, states))
        return jax.tree.map(lambda leaf: leaf[None], chain(kernel, schedule, *own))
    # On a CPU, chains taken in turn keep their branches and never wait for each other.
    return lax.map(lambda own: chain(kernel, schedule, *own), (seeds, states))
