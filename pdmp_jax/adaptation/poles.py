"""Find the bounds at which the density is unbounded, from the draws that came closest to them."""

import numpy as np

from pdmp_jax.adaptation.pool import Pool
from pdmp_jax.kernels.warp import Warp
from pdmp_jax.targets.stand_in import Bounds
from pdmp_jax.xla.eager import Values, namespace

# A draw this close, in standard deviations, at which the density rises as this power or faster.
_CLOSE, _POWER = 0.02, 0.12


def poles(pool: Pool, bounds: Bounds) -> Values:
    """For each coordinate, whether the density rises as a power of the distance to a bound."""
    xp, points, gradients = namespace(pool, bounds), pool.points, pool.gradients
    spread, found = pool.deviation(pool.centred(points)[0]), np.False_
    for margins, outward in ((points - bounds.lower, -1), (bounds.upper - points, 1)):
        close = margins < _CLOSE * spread
        powers = xp.where(close, outward * gradients * xp.where(close, margins, 0), 0)
        # Where the density is bounded, the power goes to zero with the distance.
        steep = xp.sum(close & (powers > _POWER), axis=(0, 1))
        found |= (steep >= 2) & (steep > 0.7 * xp.sum(close, axis=(0, 1)))
    return found


def in_warp(pool: Pool, whole: Warp, added: Warp) -> Pool:
    """A pool in the coordinates of `whole`. Its gradients lack only the part that is `added`."""
    xp, points = namespace(pool, whole), pool.points
    return pool._replace(
        points=whole.forward(points),
        logdensity=pool.logdensity + xp.sum(xp.log(whole.slope(points)), axis=-1),
        gradients=added.gradient(points, pool.gradients),
    )
