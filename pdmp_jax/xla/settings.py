"""The settings of JAX under which the library's own arithmetic runs."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import jax


@contextmanager
def usual_settings() -> Iterator[None]:
    """A context, or a decorator, in which JAX promotes as by default and lets NaN and ∞ pass.

    The samplers add flags to counts, and carry NaN for what is unknown and −∞ for a wall.
    """
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


def full_precision() -> AbstractContextManager[Any]:
    """A context in which matrix products keep all their digits, as on a GPU they otherwise do not.

    On a CPU they always do, and to ask for it makes them ten times slower in JAX 0.12.2.
    """
    is_cpu = jax.default_backend() == "cpu"
    return nullcontext() if is_cpu else jax.default_matmul_precision("highest")
