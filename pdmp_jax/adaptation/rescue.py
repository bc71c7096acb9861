"""Move a chain out of a mode, but only one whose mass is shown to be negligible."""

from typing import Any

import numpy as np

from pdmp_jax.adaptation.window import Window
from pdmp_jax.xla.eager import namespace, pick

_NEGLIGIBLE = 10.0  # in log mass
# A Gaussian's entropy is 1.42 a coordinate above the log of its deviation. The first allows for
# draws that have not seen all of a mode, and the second for a step of two deviations.
_MOST, _LEAST = 1.75, 0.7


def sources(window: Window, log_volumes: Any) -> Any:
    """For each chain, the one whose place it should take: itself, unless it is caught.

    A mode's mass is its height times its volume. A chain is caught if the most that its mode can
    hold, by the deviations of its draws, is nothing beside the least that another's holds. That
    least is from `log_volumes`, the volume of the steps that each chain has been able to take.
    """
    xp, (points, logdensity) = namespace(window, log_volumes), window.trace[:2]
    size, half = points.shape[2], points.shape[1] // 2
    early, late = logdensity[:, :half].mean(1), logdensity[:, half:].mean(1)
    spread = xp.std(points, axis=1)
    most = late + xp.sum(xp.log(xp.where(spread > 0, spread, np.inf)), axis=1) + _MOST * size
    # Steps that fold at bounds can be longer than the mode is wide.
    least = late + xp.minimum(log_volumes, xp.sum(xp.log(spread), axis=1)) + _LEAST * size
    whole = window.weights[:, 0] > 0
    best = xp.argmax(xp.where(whole & ~xp.isnan(least), least, -np.inf))
    settled = late - early < 2 + size**0.5  # one that is still climbing may be on its way to more
    caught = whole & settled & (most < pick(least, best) - _NEGLIGIBLE)
    return xp.where(caught, best, np.arange(len(points)))
