"""The Boomerang sampler."""

from jax.typing import ArrayLike

from pdmp_jax.boundary import Kernel, bouncy_limit
from pdmp_jax.flow import Rotation
from pdmp_jax.samplers.base import Dynamics, Sampler, validated
from pdmp_jax.samplers.bouncy_particle import descent, mirror
from pdmp_jax.velocity import gaussian

_DYNAMICS = Dynamics("boomerang", Rotation(), descent, mirror, refresh_rate=0.7)


def boomerang(
    *,
    boundary: Kernel | None = None,
    refresh_rate: ArrayLike | None = None,
    refresh: str = "full",
    persistence: float = 0.7,
    basis: ArrayLike | None = None,
    center: ArrayLike | None = None,
) -> Sampler:
    """The Boomerang sampler (Bierkens, Grazzi, Kamatani and Roberts, 2020).

    The particle circles under the reference N(center, basis basisᵀ), and bounces as the Bouncy
    Particle does, off what is left of log π. Where the target's smooth part is one Gaussian and
    neither `basis` nor `center` is given, that Gaussian is the reference and nothing is left.

    Args:
        boundary: The boundary kernel; `boundary.bouncy_limit` by default.
        refresh_rate: Refreshments per unit of process time.
        refresh: `"full"`, `"autoregressive"`, or `"coordinate"` (one at a time).
        persistence: The ρ of an autoregressive refreshment, v ← ρv + √(1 − ρ²) ξ.
        basis: A square root of the reference's covariance, or a vector of standard deviations.
        center: The reference's mean, as a flat vector.
    """
    kernel = bouncy_limit if boundary is None else boundary
    return validated(
        Sampler(_DYNAMICS, gaussian, kernel, refresh, persistence, refresh_rate, basis, center)
    )
