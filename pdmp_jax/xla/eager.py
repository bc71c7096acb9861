"""One piece of code for both concrete arrays and those that JAX is tracing.

Warm-up's arithmetic is small, and compiling it would take far longer than doing it. So it runs in
NumPy when it can, and a branch that is not taken is never compiled.
"""

from collections.abc import Callable
from operator import itemgetter
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, use_abstract_mesh

from pdmp_jax.xla.loops import entry, is_traced, when

T = TypeVar("T")
# An array of NumPy's, or a traced one. They have no common type for a type checker.
Values: TypeAlias = Any


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if any leaf is traced, else NumPy."""
    return jnp if is_traced(*trees) else np


def concrete(tree: T) -> T:
    """The tree with NumPy arrays in place of all concrete ones."""
    return jax.tree.map(lambda leaf: leaf if is_traced(leaf) else np.asarray(leaf), tree)


def only_if(flag: Any, branch: Callable[[], T], otherwise: T) -> T:
    """`loops.when`, decided at once if the flag is known."""
    if is_traced(flag):
        return when(flag, branch, otherwise)
    return branch() if flag else otherwise


def either(flag: Any, first: T, second: T) -> T:
    """`loops.choose`, decided at once if the flag is known."""
    if is_traced(flag):
        return jax.tree.map(lambda a, b: jnp.where(flag, a, b), first, second)
    return first if flag else second


def lazily(flag: Any, first: Callable[[], T], second: Callable[[], T]) -> T:
    """`either`, with only what is needed computed if the flag is known."""
    if is_traced(flag):
        return either(flag, first(), second())
    return first() if flag else second()


def pick(values: Any, index: Any) -> Any:
    """`values[index]`, for an index that may be traced."""
    if is_traced(index) and not np.ndim(index):
        return entry(jnp.asarray(values), index)
    return namespace(values, index).asarray(values)[index]


def mapped(function: Callable[[Any], T], stacked: Any) -> T:
    """`lax.map`, done at once if no leaf is traced."""
    if is_traced(stacked):
        return jax.lax.map(function, stacked)
    count = len(jax.tree.leaves(stacked)[0])
    rows = [function(jax.tree.map(itemgetter(index), stacked)) for index in range(count)]
    return jax.tree.map(lambda *parts: namespace(parts).stack(parts), *rows)


def at_once(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, run now if no argument is traced, even inside `jit`."""
    if is_traced(args):
        return function(*args)
    # Inside `pmap` or `shard_map`, the mesh would outlast the trace.
    with jax.core.eval_context(), use_abstract_mesh(AbstractMesh((), ())):
        return function(*args)
