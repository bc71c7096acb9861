"""A target's hierarchy and a sampler's settings, made into a transform and a move."""

import numpy as np

from pdmp_jax.kernels.rescaling import PROPOSALS, Rescaling
from pdmp_jax.kernels.scales import ConditionalScales
from pdmp_jax.kernels.warp import Warp
from pdmp_jax.samplers.adjusted import Adjusted
from pdmp_jax.targets.frame import row_lengths
from pdmp_jax.targets.hierarchy import Hierarchy
from pdmp_jax.targets.piecewise import Piecewise
from pdmp_jax.targets.stand_in import Bounds
from pdmp_jax.xla.eager import Values, namespace

# The move serves only a neck, and warm-up may never see one. So it gets a fixed share: it costs at
# most this much of what the other moves do.
_SHARE = 0.3


def scales_of(hierarchy: Hierarchy | None, likelihoods: Values) -> ConditionalScales | None:
    """The transform for flights, if they move any effects and have been tuned with it."""
    if hierarchy is None or not hierarchy.flown or likelihoods is None:
        return None
    return ConditionalScales(hierarchy.flown, hierarchy.consts, likelihoods)


def make_rescaling(
    target: Piecewise,
    hierarchy: Hierarchy | None,
    bounds: Bounds | None,
    sampler: Adjusted,
    others: Values,
) -> Rescaling | None:
    """The move of the parents of any effects that jump. `others` is the cost of a sweep's rest."""
    if hierarchy is None or not hierarchy.carried or sampler.likelihoods is None:
        return None
    free = np.any([level.parents for level in hierarchy.carried], axis=0) & ~target.layout.whole
    for level in hierarchy.carried:
        free[level.columns] = False
    parents, warp = np.flatnonzero(free), None
    if not len(parents):
        return None
    if bounds is not None:
        warp = Warp._make(end[parents] for end in Warp.of(bounds, sampler.warped))
    non_centred = np.zeros((2, target.dimension), target.dtype)
    scales = ConditionalScales(hierarchy.carried, hierarchy.consts, non_centred)
    steps = row_lengths(sampler.basis)[parents]
    price = (1 + PROPOSALS) * (500 + target.density.original.cost + 10 * target.dimension)
    xp = namespace(others)
    share = xp.minimum(_SHARE * others / price, 1).astype(target.dtype)
    return Rescaling(scales, tuple(parents.tolist()), warp, steps, share, price)
