"""Building blocks for loops that are fast in XLA, with and without `vmap`."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax import Array, lax

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def _over_chains(flag: Array) -> tuple[Array, Array]:
    """Whether any chain has the flag set and, supposing one has, whether this one does."""
    return flag, jnp.array(True)


@_over_chains.def_vmap
def _reduce_over_chains(size: int, batched: list[bool], flag: Array) -> tuple[Any, Any]:
    return (_over_chains(jnp.any(flag))[0], flag), (False, True)


def when(flag: Array, branch: Callable[[], T], otherwise: T) -> T:
    """Return `branch()` if `flag` is set, else `otherwise`.

    Under `vmap` a `cond` runs both sides; this runs `branch` only if some chain needs it.
    """
    return lax.cond(
        _over_chains(flag)[0],
        lambda: choose(_over_chains(flag)[1], branch(), otherwise),
        lambda: otherwise,
    )


def in_turn(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, which `vmap` on a lone CPU runs for one chain after another.

    In lockstep each chain pays for every kind of event that any has, and waits for the slowest.
    That pays only on a parallel device, such as a GPU.
    """
    if jax.default_backend() != "cpu" or jax.device_count() > 1:
        return function(*args)
    # What the function closes over may be batched too, so it is made an argument.
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)

    def run(consts: Any, leaves: Any) -> Any:
        return jax.core.eval_jaxpr(closed.jaxpr, consts, *leaves)

    call = run if closed.effects else jax.custom_batching.sequential_vmap(run)
    return jax.tree.unflatten(
        jax.tree.structure(shapes), call(closed.consts, jax.tree.leaves(args))
    )


def choose(flag: Array, first: T, second: T) -> T:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(flag, a, b), first, second)


def computed_once(tree: T) -> T:
    """Floats that XLA must keep. It would compute them anew for each use, in time and in code."""
    if jax.__version_info__ >= (0, 12):
        return lax.optimization_barrier(tree)
    # Earlier releases drop that barrier before they fuse, but never repeat a division.
    return jax.tree.map(lambda x: x / lax.stop_gradient(jnp.where(x == x, 1, x)), tree)


def indices(size: int) -> Array:
    """0, 1, …, size − 1 in 32 bits, whatever JAX's default width is."""
    return jnp.arange(size, dtype=jnp.int32)


def dot(a: Array, b: Array) -> Array:
    """⟨a, b⟩ for two vectors."""
    # Inside a loop, XLA on a CPU sums one number at a time. Adding quarters is vectorised.
    terms, quarter = a * b, a.size // 4
    if quarter < 8:
        return jnp.sum(terms)
    parts = jnp.split(terms, quarter * np.arange(1, 5))
    return jnp.sum((parts[0] + parts[1]) + (parts[2] + parts[3])) + jnp.sum(parts[4])


def _least(integers: Array) -> Array:
    # XLA on a CPU cuts a reduction of one array into windows that are not vectorised, and leaves
    # a reduction of two alone.
    top = np.array(np.iinfo(integers.dtype).max, integers.dtype)
    pair = lax.reduce((integers,) * 2, (top,) * 2, lambda a, b: tuple(map(lax.min, a, b)), (0,))
    return lax.min(*pair)


def smallest(values: Array) -> tuple[Array, Array]:
    """The least entry of a vector of numbers from +0 to +∞, and its first index."""
    if values.size == 1:
        return values[0], jnp.int32(0)
    # Such floats are ordered as their bits are, and integers have no NaN to slow `min` down.
    integer = np.dtype(f"int{8 * values.dtype.itemsize}")
    bits = lax.bitcast_convert_type(computed_once(values), integer)
    least = _least(bits)
    places = jnp.where(bits == least, jnp.arange(values.size, dtype=integer), values.size)
    index = _least(places).astype(jnp.int32)
    return lax.bitcast_convert_type(least, values.dtype), index


def entry(values: Array | np.ndarray, index: Array) -> Array:
    """`values[index]` for an index known to be in range."""
    return lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)


def as_key(words: Array) -> Array:
    """The `fast_key` that two 32-bit words stand for."""
    # On a CPU the default Threefry is a loop, and dear for one number. But JAX 0.10 cannot
    # compile Philox into any program that spans devices, be it the user's.
    spans = jax.__version_info__ < (0, 12) and jax.device_count() > 1
    return jax.random.wrap_key_data(words, impl="threefry2x32" if spans else "philox4x32")


def fast_key(rng_key: PRNGKey) -> Array:
    """Derive a key of the generator that the engine uses."""
    # Keys that users make can be neighbours, as key(0) and key(1) are, so the words are scrambled.
    words = jax.random.key_data(rng_key)
    words = words if words.size == 2 else jax.random.bits(rng_key, (2,), jnp.uint32)
    return as_key(jax.random.bits(as_key(words), (2,), jnp.uint32))


def keys_at(rng_key: PRNGKey, counter: Any, count: int) -> list[Array]:
    """Up to four keys, numbered by a counter, from a `fast_key`.

    Philox and Threefry give independent streams for keys that differ at all, so adding to the key
    does the work of `fold_in`, at a fraction of the time and of the code to compile.
    """
    return [_offset(rng_key, np.uint32(slot), counter) for slot in range(count)]


def step_key(rng_key: PRNGKey, number: Any) -> Array:
    """The `fast_key` of a numbered step. No two steps share any of their `keys_at`."""
    return _offset(rng_key, 4 * number, np.uint32(0))


def _offset(rng_key: PRNGKey, first: Any, second: Any) -> Array:
    first, second = (jnp.asarray(word).astype(jnp.uint32) for word in (first, second))
    offset = jnp.where(np.array([True, False]), first, second)
    return as_key(jax.random.key_data(rng_key) + offset)


def open_uniforms(rng_key: PRNGKey, count: int) -> Array:
    """Uniform numbers in float32 that are never zero, which would accept any proposal at all."""
    return computed_once(jax.random.uniform(rng_key, (count,), jnp.float32) + 2.0**-24)


def uniform_index(uniform: Array, count: int) -> Array:
    """One of 0, …, count − 1, with equal probabilities, from a uniform number."""
    return jnp.minimum((uniform * count).astype(jnp.int32), count - 1)


def generic_vectors(count: int, size: int, dtype: Any) -> np.ndarray:
    """Fixed directions that are aligned with nothing a user would write."""
    return np.random.default_rng(2021).standard_normal((count, size)).astype(dtype)


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is a tracer, so that its value cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def outside_transformations() -> bool:
    """Whether operations run at once. Inside `jit` they are traced, even on constants."""
    return not is_traced(lax.neg(np.float32(0)))


def light_jit(function: Callable[..., T], **options: Any) -> Callable[..., T]:
    """`jax.jit` for a function that takes longer to optimise than it will ever take to run."""
    # Compiler options are allowed only on an outermost `jit`.
    outermost = jax.jit(function, compiler_options={"xla_backend_optimization_level": 0}, **options)
    inner = jax.jit(function, **options)

    @functools.wraps(function)
    def call(*args: Any) -> T:
        return (outermost if outside_transformations() and not is_traced(args) else inner)(*args)

    return call


def without_gradient(tree: T) -> T:
    """Make inputs constants to autodiff. Stopping the draws instead would fail on a callback."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)
