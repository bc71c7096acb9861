"""Warnings of draws that their floating-point type cannot hold."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pdmp_jax.mixing import by_coordinate

_FLOAT64 = "use float64: jax.config.update('jax_enable_x64', True)."
# If this share of the draws is within so many steps of rounding of an end, about as much is beyond.
_CROWDED, _STEPS = 0.015, 64


def from_precision(names: list[str], flat: np.ndarray, state: Mapping[str, Any]) -> list[str]:
    """A warning if float32 rounds a coordinate by too much."""
    if flat.dtype != np.float32:
        return []
    # A polytope's draws are offsets from its origin, and are no more precise than that is.
    origin = np.abs(np.asarray(state.get("origin", 0)))
    largest = np.maximum(flat.max(axis=(0, 1)), -flat.min(axis=(0, 1)))
    spacing = np.spacing(np.maximum(largest, origin).astype(np.float32))
    deviation = by_coordinate(lambda part: part.std(axis=(0, 1), dtype=float), flat)
    if (coarse := (spacing > 0.01 * deviation) & (deviation > 0)).any():
        worst = int(np.argmax(coarse))
        far = spacing[worst] > 2 * np.spacing(largest[worst])
        return [
            f"float32 is too coarse for {names[worst]}: its values are {spacing[worst]:.2g} apart, "
            f"against a standard deviation of {deviation[worst]:.2g}. "
            f"{'Bring the bounds closer to the mass' if far else 'Centre and scale it'}, or "
            + _FLOAT64
        ]
    return []


def from_noise(logdensity: np.ndarray, state: Mapping[str, Any]) -> list[str]:
    """A warning if float32 rounds the log density by too much."""
    if logdensity.dtype != np.float32:
        return []
    noise = float(state.get("noise", 0))
    if (step := max(np.spacing(np.abs(logdensity).max()), noise * (noise > 0.25))) > 0.05:
        return [
            f"float32 is too coarse for the log density, which it rounds by {step:.2g}. Centre and "
            f"scale it, or {_FLOAT64}"
        ]
    return []


def from_poles(names: list[str], flat: np.ndarray) -> list[str]:
    """A warning if draws pile up against a bound, so closely that some would round onto it."""
    ends = flat.min(axis=(0, 1)), flat.max(axis=(0, 1))
    for end in ends:
        reach = _STEPS * np.maximum(np.spacing(np.abs(end)), np.finfo(flat.dtype).tiny)
        near = (flat >= end - reach) & (flat <= end + reach)
        shares = near.mean(axis=(0, 1)) * (ends[1] - ends[0] > 1e3 * reach)
        for column in np.flatnonzero(shares > _CROWDED):
            if len(np.unique(flat[..., column][near[..., column]])) > 5:  # so not an atom
                return [
                    f"Draws pile up within rounding of a bound: {shares[column]:.0%} of those of "
                    f"{names[column]} are at {end[column]:.4g}. The mass that is closer still "
                    f"cannot be held in {flat.dtype}, and is missing. Sample the logarithm of the "
                    "distance to that bound instead."
                ]
    return []
