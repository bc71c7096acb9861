"""Tell arrays apart by their bits."""

import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdmp_jax.xla.eager import at_once
from pdmp_jax.xla.loops import is_traced


def checksum(tree: Any, start: int = 0) -> Any:
    """32 bits that differ between pytrees whose numbers differ, but for a chance of about 2⁻³².

    Concrete arrays are hashed by a quicker method, so the result differs if they are traced.
    """
    total, traced = start, []
    for leaf in jax.tree.leaves(tree):
        if jnp.issubdtype(jnp.result_type(leaf), jax.dtypes.prng_key):
            leaf = at_once(jax.random.key_data, leaf)
        if is_traced(leaf):
            traced.append(leaf)
        else:
            total = zlib.crc32(np.ascontiguousarray(leaf).data, total)
    mixed: Any = np.uint32(total)
    for leaf in traced:
        mixed = scrambled(mixed) + digest(leaf)
    return mixed


def digest(array: Array) -> Array:
    """32 bits that depend on each number of an array and on its place."""
    if jnp.iscomplexobj(array):
        array = jnp.stack([array.real, array.imag])
    if array.dtype.itemsize < 4:
        array = array.astype(jnp.float32)
    words = lax.bitcast_convert_type(array, jnp.uint32).ravel()
    places = scrambled(jnp.arange(words.size, dtype=jnp.uint32) + 1)
    return jnp.sum(scrambled(words ^ places), dtype=jnp.uint32)


def scrambled(words: Any) -> Array:
    """A bijection of 32-bit words in which each bit bears on all: MurmurHash3's finaliser."""
    words = jnp.asarray(words, jnp.uint32)
    words = (words ^ words >> 16) * np.uint32(0x85EBCA6B)
    words = (words ^ words >> 13) * np.uint32(0xC2B2AE35)
    return words ^ words >> 16
