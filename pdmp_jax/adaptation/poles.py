"""Find the bounds at which the density is unbounded, from the draws that came closest to them."""

from typing import Any

import numpy as np

from pdmp_jax.adaptation.window import Window
from pdmp_jax.kernels.warp import Warp
from pdmp_jax.targets.stand_in import Bounds
from pdmp_jax.xla.eager import namespace

# A draw this close, in standard deviations, at which the density rises as this power or faster.
_CLOSE, _POWER = 0.02, 0.12


def poles(window: Window, bounds: Bounds) -> Any:
    """For each coordinate, whether the density rises as a power of the distance to a bound."""
    xp, points, gradients = namespace(window, bounds), window.trace.points, window.trace.gradients
    spread, found = window.deviation(window.centred(points)[0]), np.False_
    for margins, outward in ((points - bounds.lower, -1), (bounds.upper - points, 1)):
        close = margins < _CLOSE * spread
        powers = xp.where(close, outward * gradients * xp.where(close, margins, 0), 0)
        # Where the density is bounded, the power goes to zero with the distance.
        steep = xp.sum(close & (powers > _POWER), axis=(0, 1))
        found |= (steep >= 2) & (steep > 0.7 * xp.sum(close, axis=(0, 1)))
    return found


def in_warp(window: Window, whole: Warp, added: Warp) -> Window:
    """A window in the coordinates of `whole`. Its gradients lack only the part that is `added`."""
    points, gradients = window.trace.points, window.trace.gradients
    gradients = None if gradients is None else added.gradient(points, gradients)
    return window._replace(
        trace=window.trace._replace(points=whole.forward(points), gradients=gradients)
    )
