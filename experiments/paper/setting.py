"""The paper's targets and samplers, with the settings that it leaves unsaid."""

import jax.numpy as jnp
import numpy as np
from scipy import stats

import pdmp_jax as pdmp

REFRESH_RATE = 0.2
SAMPLERS = {"bouncy": "Bouncy Particle", "coordinate": "Coordinate", "zig_zag": "Zig-Zag"}
KERNELS = {
    "limit": None,
    "Metropolis 1": pdmp.boundary.metropolis(1),
    "Metropolis 100": pdmp.boundary.metropolis(100),
    "resample": pdmp.boundary.resample,
}

ALPHA, INNER, OUTER = 1000.0, 0.5, 2.0  # the finite jump: the weight inside, and the variances


def wall(x):
    return jnp.where(jnp.all(jnp.abs(x) < 1), -x @ x / 2, -jnp.inf)


def jump(x):
    return jnp.where(
        jnp.all(jnp.abs(x) < 1), np.log(ALPHA) - x @ x / (2 * INNER), -x @ x / (2 * OUTER)
    )


def exact_inside(size: int) -> float:
    """P(inside the cube) under `jump`."""
    inner, outer = ((2 * stats.norm.cdf(s**-0.5) - 1) ** size for s in (INNER, OUTER))
    mass = ALPHA * INNER ** (size / 2) * inner
    return mass / (mass + OUTER ** (size / 2) * (1 - outer))


def exact_draw(target, size: int, rng: np.random.Generator) -> np.ndarray:
    if target is jump and rng.random() > exact_inside(size):
        draws = np.sqrt(OUTER) * rng.standard_normal((200, size))
        return draws[np.abs(draws).max(axis=1) > 1][0]
    scale = np.sqrt(INNER if target is jump else 1)
    return stats.truncnorm.rvs(-1 / scale, 1 / scale, scale=scale, size=size, random_state=rng)


def make_sampler(name: str, kernel: str, size: int, rotated: bool = True):
    settings = {"boundary": KERNELS[kernel], "refresh_rate": REFRESH_RATE}
    if name == "bouncy":  # which is the same in every rotated basis
        return pdmp.bouncy_particle(**settings)
    basis = stats.special_ortho_group.rvs(size, random_state=0) if rotated else np.eye(size)
    return getattr(pdmp, name)(basis=basis, **settings)
