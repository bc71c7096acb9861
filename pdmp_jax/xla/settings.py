"""Keep the user's debugging settings of JAX away from the library's own arithmetic."""

from collections.abc import Iterator
from contextlib import contextmanager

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
