"""`jit` for a function that is a new closure on every call, but mostly computes the same thing."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax

from pdmp_jax.tracing.capture import capture
from pdmp_jax.tracing.fingerprint import Keyed, keyed
from pdmp_jax.tracing.graph import run
from pdmp_jax.xla.loops import light_jit


def compiled(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`. It is traced each time, and compiled only if its graph is a new one."""
    (leaves, tree), results = jax.tree.flatten(args), []

    def flat(*leaves: Any) -> list[Any]:
        found, structure = jax.tree.flatten(function(*jax.tree.unflatten(tree, leaves)))
        results.append(structure)
        return found

    graph, consts = capture(flat, *leaves)
    call = _jitted(keyed(graph, differentiated=False))
    return jax.tree.unflatten(results[0], call([*consts, *leaves]))


@lru_cache(maxsize=64)
def _jitted(key: Keyed) -> Callable[[list[Any]], list[Any]]:
    return light_jit(lambda args: run(key.graph, args))
