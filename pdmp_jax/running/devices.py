"""Spread chains over devices and hosts. Each device runs its own loop, and they never talk."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec


def mesh_for(devices: Sequence[Any] | None, num_chains: int, eager: bool) -> Mesh | None:
    """The devices to use. Inside a user's own transformation, only those that were asked for."""
    if devices is None:
        devices = jax.devices()
        if not eager or len(devices) == 1:
            return None
    if not len(devices):
        raise ValueError("devices must hold at least one device, or be None.")
    if jax.process_count() == 1:  # across hosts, every process must take part
        devices = devices[:num_chains]
    return Mesh(np.array(devices), ("chains",))


def padded(tree: Any, mesh: Mesh | None) -> Any:
    """Repeat chains until each device has the same number."""

    def pad(leaf: Any) -> Any:
        assert mesh is not None
        return leaf[np.arange(-(-len(leaf) // mesh.size) * mesh.size) % len(leaf)]

    return tree if mesh is None else jax.tree.map(pad, tree)


def distributed(tree: Any, mesh: Mesh | None, *, split: bool) -> Any:
    """Values that every process holds, split by chain or copied to each device."""
    if mesh is None:
        return tree
    sharding = NamedSharding(mesh, PartitionSpec("chains") if split else PartitionSpec())
    if jax.process_count() == 1:
        return jax.device_put(tree, sharding)
    return jax.tree.map(
        lambda leaf: jax.make_array_from_callback(
            np.shape(leaf), sharding, lambda index: jnp.asarray(leaf)[index]
        ),
        tree,
    )


def gathered(tree: Any) -> Any:
    """NumPy copies of arrays that may be spread over hosts."""
    if all(leaf.is_fully_addressable for leaf in jax.tree.leaves(tree)):
        return jax.tree.map(np.asarray, tree)
    return multihost_utils.process_allgather(tree, tiled=True)
