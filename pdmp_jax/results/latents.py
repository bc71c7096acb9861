"""Warnings about integers and their local moves."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pdmp_jax.targets.discrete import largest_integer


def from_structure(num_mismatches: int, state: Mapping[str, Any]) -> list[str]:
    """Warnings that a sweep's terms did not add up to the log density, or that it cannot move."""
    cause, messages = (
        "Does it give the same value each time, or hide an infinity behind a zero?",
        [],
    )
    if num_mismatches:
        messages.append(
            f"The terms that local moves go by did not add up to the log density in "
            f"{num_mismatches} of the steps, so the draws may be wrong. {cause} Outside `jit`, a "
            "run whose warm-up meets this goes by the whole density instead."
        )
    elif state.get("dropped", False):
        messages.append(
            "The terms that were found in the log density did not add up to it, so they were "
            f"dropped. Each latent was moved alone, which is right but slow. {cause}"
        )
    if state.get("tied", False):
        messages.append(
            "Some integers that depend on each other never changed, and chains that were started "
            "with other values did not reach theirs. They change one at a time, so they may be "
            "stuck. If a constraint ties them, such as a fixed sum, write one as the remainder."
        )
    return messages


def from_range(names: list[str], flat: np.ndarray, whole: np.ndarray) -> list[str]:
    """A warning if an integer has come near the end of the range that its dtype allows."""
    sizes = whole * np.maximum(flat.max(axis=(0, 1)), -flat.min(axis=(0, 1)))
    if sizes.max() < 0.9 * (most := largest_integer(flat.dtype)):
        return []
    return [
        f"The integer {names[sizes.argmax()]} has reached the limit of {flat.dtype}, which is "
        f"±{most:,}, so its law is cut off there. Give it a proper prior, or use float64."
    ]
