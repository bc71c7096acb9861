"""Checks of the arguments that many functions share."""

import math
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdmp_jax.xla.loops import is_traced


def require_key(rng_key: Any) -> None:
    """Raise unless `rng_key` is one JAX key, typed or raw."""
    dtype, shape = getattr(rng_key, "dtype", np.dtype(object)), getattr(rng_key, "shape", ())
    typed = jnp.issubdtype(dtype, jax.dtypes.prng_key) and not shape
    if not (typed or dtype == np.uint32 and len(shape) == 1):
        raise TypeError(
            f"The first argument must be one key, such as jax.random.key(0), not {rng_key!r}."
        )


def require_number(name: str, value: Any, *, zero_allowed: bool = False) -> None:
    """Raise unless `value` is `None` or a finite positive scalar, as far as can be seen."""
    if value is None:
        return
    if np.ndim(value) != 0:
        raise ValueError(f"{name} must be a scalar, not an array of shape {np.shape(value)}.")
    if not is_traced(value) and not (0 < float(value) < math.inf or zero_allowed and value == 0):
        least = "at least zero" if zero_allowed else "positive"
        raise ValueError(f"{name} must be finite and {least}, not {value}.")


def require_count(name: str, value: Any, least: int = 1) -> None:
    """Raise unless `value` is a Python integer, as anything that fixes a shape must be."""
    if (
        not isinstance(value, Integral)
        or isinstance(value, bool)
        or not least <= int(value) < 2**31
    ):
        raise ValueError(f"{name} must be an integer from {least} to 2**31 - 1, not {value!r}.")
