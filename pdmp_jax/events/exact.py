"""Bounce times in closed form: for rates that are affine in time, and so in quadratic regions."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import PRNGKey
from jax import Array

from pdmp_jax.events.parts import Bounces, Bound, Deflection, Particle, Tally
from pdmp_jax.events.tables import Table
from pdmp_jax.samplers.base import Dynamics
from pdmp_jax.targets.frame import LocalTarget


def arrival(bound: Bound, budget: Array) -> Array:
    """The time t at which ∫₀ᵗ (a + bs)₊ ds reaches `budget`, or ∞."""
    a, b = bound.intercept, bound.slope
    root = jnp.sqrt(jnp.maximum(a, 0) ** 2 + 2 * b * budget)
    time = jnp.where(a > 0, 2 * budget, root - a) / jnp.where(a > 0, a + root, b)
    return jnp.where(((a > 0) | (b > 0)) & (time >= 0), time, jnp.inf)


def spent(bound: Bound, time: Array) -> Array:
    """∫₀ᵗ (a + bs)₊ ds."""
    start, end = bound.intercept, bound.intercept + bound.slope * time
    height = jnp.maximum(start, 0) + jnp.maximum(end, 0)
    # The share of the interval in which the rate is positive.
    share = jnp.where(height > 0, height / (jnp.abs(start) + jnp.abs(end)), 0)
    return time * share * height / 2


class Exact(Bounces):
    """The part for quadratic regions. It carries nothing."""

    exact = True

    def __init__(self, local: LocalTarget, dynamics: Dynamics) -> None:
        self._local, self._rates = local, dynamics.rates

    def _bound(self, velocity: Array, gradient: Array, change: Array) -> Bound:
        intercept, slope = self._rates(velocity, gradient), self._rates(velocity, change)
        return Bound(intercept, slope, jnp.full((), jnp.inf, velocity.dtype))

    def start(self, particle: Particle, tally: Tally) -> tuple[Any, Tally]:
        return None, tally

    def bound(
        self, carry: Any, particle: Particle, limit: Array, tally: Tally
    ) -> tuple[Any, Bound, Tally]:
        z, velocity, region = particle
        derivatives = jax.jvp(lambda y: self._local.gradient(y, region), (z,), (velocity,))
        bound = self._bound(velocity, *derivatives)
        return carry, bound, _counted(tally, bound.intercept + bound.slope)

    def propose(
        self, rng_key: PRNGKey, carry: Any, particle: Particle, index: Array, tally: Tally
    ) -> tuple[Any, Array, Array, Tally]:
        return carry, jnp.array(True), self._local.gradient(particle.z, particle.region), tally


def _counted(tally: Tally, computed: Array) -> Tally:
    failed = tally.failed | ~jnp.isfinite(jnp.sum(computed))
    return tally._replace(gradients=tally.gradients + 1, failed=failed)


class Standard(Exact):
    """The part for a stand-in whose smooth part is N(0, I), whatever the target's is."""

    def bound(
        self, carry: Any, particle: Particle, limit: Array, tally: Tally
    ) -> tuple[Any, Bound, Tally]:
        return carry, self._bound(particle.velocity, -particle.z, -particle.velocity), tally

    def propose(
        self, rng_key: PRNGKey, carry: Any, particle: Particle, index: Array, tally: Tally
    ) -> tuple[Any, Array, Array, Tally]:
        return carry, jnp.array(True), -particle.z, tally


class _Products(NamedTuple):
    gradient: Array
    change: Array  # the Hessian times the velocity


class Carried(Exact):
    """The fast part for one dense Hessian that all regions share: it carries g and Hv."""

    def __init__(self, local: LocalTarget, dynamics: Dynamics, hessian: Table) -> None:
        super().__init__(local, dynamics)
        self._hessian = hessian

    def start(self, particle: Particle, tally: Tally) -> tuple[_Products, Tally]:
        return _Products(particle.z, particle.z), tally  # only the shapes; `renewed` fills it

    def renewed(self, carry: Any, particle: Particle, tally: Tally) -> tuple[_Products, Tally]:
        gradient = self._local.gradient(particle.z, particle.region)
        carry = _Products(gradient, self._hessian.matrix @ particle.velocity)
        return carry, _counted(tally, carry.gradient + carry.change)

    def bound(
        self, carry: _Products, particle: Particle, limit: Array, tally: Tally
    ) -> tuple[_Products, Bound, Tally]:
        return carry, self._bound(particle.velocity, *carry), tally

    def moved(self, carry: _Products, time: Array) -> _Products:
        return carry._replace(gradient=carry.gradient + time * carry.change)

    def deflected(self, carry: _Products, particle: Particle, deflection: Deflection) -> _Products:
        return carry._replace(
            change=self._hessian.updated(carry.change, particle.velocity, deflection)
        )

    def propose(
        self, rng_key: PRNGKey, carry: _Products, particle: Particle, index: Array, tally: Tally
    ) -> tuple[_Products, Array, Array, Tally]:
        return carry, jnp.array(True), carry.gradient, tally
