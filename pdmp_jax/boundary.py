"""Boundary kernels: what happens to the velocity where the density jumps.

A kernel is a pure function `kernel(rng_key, velocity, crossing, law) -> velocity`. With p the
velocity law, let l(w) ∝ |⟨w, n⟩| p(w) × (eʳ if ⟨w, n⟩ > 0, else 1). A kernel Q is valid if
w ↦ Q(· | −w) leaves l invariant. The particle has crossed if its new velocity has ⟨v, n⟩ > 0.
"""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import NamedTuple

import jax
import jax.numpy as jnp
from chex import PRNGKey
from jax import Array, lax

from pdmp_jax.velocity import VelocityLaw, axes, gaussian, hypercube, sphere
from pdmp_jax.xla.loops import dot, indices, smallest, when

__all__ = [
    "Crossing",
    "bouncy_limit",
    "coordinate_limit",
    "flip",
    "metropolis",
    "resample",
    "zig_zag_limit",
]


class Crossing(NamedTuple):
    """The boundary at the point hit.

    Attributes:
        normal: The unit normal n, with ⟨v, n⟩ > 0 on arrival.
        log_ratio: r = log π(ahead) − log π(behind); −∞ at a wall.
    """

    normal: Array
    log_ratio: Array


Kernel = Callable[[PRNGKey, Array, Crossing, VelocityLaw], Array]


def reflect(velocity: Array, normal: Array) -> Array:
    """Mirror a velocity in the plane with this unit normal: v − 2⟨v, n⟩n."""
    return velocity - 2 * dot(velocity, normal) * normal


def _passes(rng_key: PRNGKey, crossing: Crossing) -> Array:
    """True with probability min(1, eʳ)."""
    return jax.random.exponential(rng_key, dtype=crossing.normal.dtype) >= -crossing.log_ratio


def _require(kernel: str, law: VelocityLaw, *fitting: VelocityLaw) -> None:
    if law not in fitting:
        raise ValueError(
            f"boundary={kernel} is valid for the {' or '.join(fit.name for fit in fitting)} "
            f"velocity law, and this sampler's law is {law.name}. Leave `boundary` out, or use "
            "boundary.resample or boundary.metropolis(k), which fit every law."
        )


def bouncy_limit(rng_key: PRNGKey, velocity: Array, crossing: Crossing, law: VelocityLaw) -> Array:
    """Pass with probability min(1, eʳ); otherwise reflect off the surface."""
    _require("bouncy_limit", law, gaussian, sphere)
    return jnp.where(_passes(rng_key, crossing), velocity, reflect(velocity, crossing.normal))


def coordinate_limit(
    rng_key: PRNGKey, velocity: Array, crossing: Crossing, law: VelocityLaw
) -> Array:
    """Pass with probability min(1, eʳ); otherwise take an axis back, with weight |⟨v′, n⟩|."""
    _require("coordinate_limit", law, axes)
    pass_key, axis_key = jax.random.split(rng_key)
    back = law.sample_flux(axis_key, -crossing.normal)
    return jnp.where(_passes(pass_key, crossing), velocity, back)


def zig_zag_limit(rng_key: PRNGKey, velocity: Array, crossing: Crossing, law: VelocityLaw) -> Array:
    """Run Zig-Zag through a ramp of depth |r| in which log π is linear, until it leaves.

    Each coordinate that moves downhill flips after a time τᵢ ~ Exponential(rate |nᵢ|). The
    velocity on leaving, by either side, is the result.
    """
    _require("zig_zag_limit", law, hypercube)
    # Against a coordinate plane the ramp holds a single clock, so one random number decides.
    involved = crossing.normal != 0
    head_on = jnp.where(involved & ~_passes(rng_key, crossing), -velocity, velocity)
    oblique = jnp.sum(involved, dtype=jnp.int32) > 1
    return when(oblique, lambda: _through_ramp(rng_key, velocity, crossing), head_on)


def _through_ramp(rng_key: PRNGKey, velocity: Array, crossing: Crossing) -> Array:
    progress = velocity * crossing.normal
    downhill = jnp.where(crossing.log_ratio > 0, progress < 0, progress > 0)
    waits = jax.random.exponential(rng_key, velocity.shape, velocity.dtype) / jnp.abs(progress)

    def next_flip(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        _, time, depth, current = carry
        flip_time, axis = smallest(jnp.where(downhill & (current == velocity), waits, jnp.inf))
        depth += (flip_time - time) * dot(current, crossing.normal)
        # The depth is linear between flips, so it is enough to look at their times.
        inside = (depth >= 0) & (depth < jnp.abs(crossing.log_ratio))
        flips = inside & (indices(velocity.size) == axis)
        return inside, flip_time, depth, jnp.where(flips, -current, current)

    # Each turn flips a coordinate for good, so there are at most d + 1.
    zero = jnp.zeros((), velocity.dtype)
    start: tuple[Array, ...] = (jnp.array(True), zero, zero, velocity)
    return lax.while_loop(lambda carry: carry[0], next_flip, start)[3]


def flip(rng_key: PRNGKey, velocity: Array, crossing: Crossing, law: VelocityLaw) -> Array:
    """Turn straight back: v′ = −v. It never crosses, so it is of use at walls only."""
    return -velocity


def resample(rng_key: PRNGKey, velocity: Array, crossing: Crossing, law: VelocityLaw) -> Array:
    """Draw exactly from l: go ahead with probability sigmoid(r), with weight |⟨v′, n⟩| p(v′)."""
    side_key, draw_key = jax.random.split(rng_key)
    ahead = jax.random.logistic(side_key, dtype=velocity.dtype) < crossing.log_ratio
    return law.sample_flux(draw_key, jnp.where(ahead, crossing.normal, -crossing.normal))


@dataclass(frozen=True)
class _Metropolis:
    """A class rather than a closure, so that equal kernels share compiled code."""

    num_steps: int

    def __call__(
        self, rng_key: PRNGKey, velocity: Array, crossing: Crossing, law: VelocityLaw
    ) -> Array:
        def weight(w: Array) -> Array:
            flux = dot(w, crossing.normal)
            return jnp.abs(flux) * jax.nn.sigmoid(jnp.where(flux > 0, 1, -1) * crossing.log_ratio)

        def step(index: Array, current: Array) -> Array:
            draw_key, accept_key = jax.random.split(jax.random.fold_in(rng_key, index))
            proposal = law.sample(draw_key, velocity)
            level = jax.random.uniform(accept_key, dtype=velocity.dtype) * weight(current)
            return jnp.where(weight(proposal) > level, proposal, current)

        return lax.fori_loop(0, self.num_steps, step, -velocity)

    def __repr__(self) -> str:
        return f"metropolis({self.num_steps})"


def metropolis(num_steps: int) -> Kernel:
    """The kernel that starts from −v and takes `num_steps` Metropolis steps toward l.

    Each step proposes from the velocity law p and accepts by the ratio of l / p.
    """
    if not isinstance(num_steps, Integral) or num_steps < 1:
        raise ValueError(f"num_steps must be a positive integer, not {num_steps!r}.")
    return _Metropolis(int(num_steps))
