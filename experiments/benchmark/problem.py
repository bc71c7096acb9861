"""What a sampler is given to sample."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

CHAINS = 4


class Problem(NamedTuple):
    """A target, with what a peer may be told about it.

    Attributes:
        exact: The means, then the variances, where they are known.
        gaussian: The covariance and the constraints Ax ≤ b of a truncated Gaussian.
        constrain: For NUTS, a map onto the support that returns its log Jacobian too.
        unconstrained: Where NUTS starts, before that map.
        data: What was loaded from a data set, for handing to another process.
    """

    logdensity: Callable
    start: np.ndarray
    exact: np.ndarray | None = None
    gaussian: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
    constrain: Callable = lambda u: (u, 0.0)
    unconstrained: np.ndarray | None = None
    data: np.ndarray | None = None
