"""Bounce times by Poisson thinning (Lewis and Shedler, 1979), with bounds from gradients alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from chex import PRNGKey
from jax import Array, lax

from pdmp_jax.events.parts import Bounces, Bound, Deflection, Particle, Tally
from pdmp_jax.samplers.base import Dynamics
from pdmp_jax.targets.frame import LocalTarget
from pdmp_jax.xla.loops import choose, entry, when

# An estimated bound is the chord of the rate over a cell, raised by these shares of the rate's
# distance from the chord at the midpoint and of its change over the cell. The floor keeps a few
# proposals coming where the rate looks negative, so that a bound that is wrong there is detected.
_SAG, _RISE, _FLOOR = 2.0, 0.15, 0.02
# The integral of that margin is the expected number of wasted proposals in the cell. A cell
# aims at the first figure, and is thrown away above the second.
_AIM, _MOST = 0.5, 1.0
_MOST_CAUTION = 32.0
_MOST_SKIPS = 10


class _Carry(NamedTuple):
    gradient: Array  # at the particle, whenever a new cell is due
    at_end: Array  # at the end of the cell
    bound: Bound  # what is left of the cell; a horizon of zero asks for a new one
    skips: Array  # cells in a row that were too short to look into


class Thinning(Bounces):
    """The general part. Its bound is an estimate."""

    exact = False

    def __init__(self, local: LocalTarget, dynamics: Dynamics, cell_time: Array) -> None:
        self._local, self._cell_time = local, cell_time
        self._flow, self._rates = dynamics.flow, dynamics.rates
        self._per_coordinate = dynamics.per_coordinate

    def _gradient(self, particle: Particle) -> Array:
        return self._flow.residual(particle.z, self._local.gradient(particle.z, particle.region))

    def start(self, particle: Particle, tally: Tally) -> tuple[_Carry, Tally]:
        gradient = self._gradient(particle)
        zeros = jnp.zeros_like(self._rates(particle.velocity, gradient))
        carry = _Carry(gradient, gradient, Bound(zeros, zeros, zeros[0]), jnp.int32(0))
        return carry, tally._replace(gradients=tally.gradients + 1)

    def renewed(self, carry: _Carry, particle: Particle, tally: Tally) -> tuple[_Carry, Tally]:
        return self.deflected(carry, particle, Deflection()), tally

    def entered(self, carry: _Carry, particle: Particle, tally: Tally) -> tuple[_Carry, Tally]:
        if self._local.target.program.shared_gradient:
            return carry, tally
        return self.start(particle, tally)

    def bound(
        self, carry: _Carry, particle: Particle, limit: Array, tally: Tally
    ) -> tuple[_Carry, Bound, Tally]:
        due = (carry.bound.horizon <= 0) & (limit > 0)
        carry, tally = when(due, lambda: self._cell(carry, particle, limit, tally), (carry, tally))
        return carry, carry.bound, tally

    def _look(self, particle: Particle, time: Array) -> tuple[Array, Array]:
        z, velocity = self._flow.move(particle.z, particle.velocity, particle.z, time)
        gradient = self._gradient(Particle(z, velocity, particle.region))
        return gradient, self._rates(velocity, gradient)

    def _cell(
        self, carry: _Carry, particle: Particle, limit: Array, tally: Tally
    ) -> tuple[_Carry, Tally]:
        resolution = self._local.resolution(particle.z, particle.velocity, carry.skips > 2)
        shortest = 4 * resolution * 2**carry.skips
        first = self._rates(particle.velocity, carry.gradient)
        # On a surface the gradient may be infinite, as that of sqrt|x| is. Step clear of it.
        cell = jnp.where(jnp.all(jnp.isfinite(first)), jnp.maximum(tally.cell, shortest), shortest)
        width = jnp.minimum(cell, limit)
        gradients, (middle, last) = lax.map(
            lambda time: self._look(particle, time), jnp.stack([width / 2, width])
        )
        margin = _SAG * jnp.abs(middle - (first + last) / 2) + _RISE * jnp.abs(last - first)
        margin = tally.caution * margin + 1e-3 * jnp.maximum(jnp.abs(first), jnp.abs(last))
        waste = width * jnp.sum(jnp.where(jnp.maximum(first, last) + margin < 0, 0, margin))
        usable = jnp.isfinite(waste) & ((waste <= _MOST) | (width <= shortest))
        skipped = ~usable & (width <= shortest)

        growth = jnp.clip(jnp.sqrt(_AIM / waste), 0.2, 2)
        growth = jnp.where(jnp.isfinite(waste), growth, 0.6)
        following = jnp.where(growth < 1, width * growth, jnp.maximum(width * growth, tally.cell))
        intercept = first + margin + _FLOOR / (jnp.maximum(width, shortest) * first.size)
        bound = choose(
            usable,
            Bound(intercept, (last - first) / width, width),
            Bound(jnp.zeros_like(first), jnp.zeros_like(first), jnp.where(skipped, width, 0)),
        )
        skips = jnp.where(usable, 0, carry.skips + skipped)
        tally = tally._replace(
            cell=jnp.minimum(following, self._cell_time),
            gradients=tally.gradients + 2,
            failed=tally.failed | (skips > _MOST_SKIPS),
        )
        return _Carry(carry.gradient, gradients[1], bound, skips), tally

    def moved(self, carry: _Carry, time: Array) -> _Carry:
        intercept, slope, horizon = carry.bound
        # A flight ends at a proposal, which brings its own gradient, or where the cell does.
        gradient = jnp.where(time > 0, carry.at_end, carry.gradient)
        bound = Bound(intercept + slope * time, slope, horizon - time)
        return _Carry(gradient, carry.at_end, bound, carry.skips)

    def deflected(self, carry: _Carry, particle: Particle, deflection: Deflection) -> _Carry:
        return carry._replace(bound=carry.bound._replace(horizon=0 * carry.bound.horizon))

    def propose(
        self, rng_key: PRNGKey, carry: _Carry, particle: Particle, index: Array, tally: Tally
    ) -> tuple[_Carry, Array, Array, Tally]:
        gradient = self._gradient(particle)
        rates, bounds = self._rates(particle.velocity, gradient), carry.bound.intercept
        level = jax.random.uniform(rng_key, dtype=rates.dtype) * entry(bounds, index)
        violated = jnp.any(rates > 1.001 * jnp.maximum(bounds, 0))
        tally = Tally(
            cell=jnp.where(violated, tally.cell / 2, tally.cell),
            caution=jnp.minimum(tally.caution * jnp.where(violated, 1.5, 1), _MOST_CAUTION),
            gradients=tally.gradients + 1,
            violations=tally.violations + violated,
            failed=tally.failed,
        )
        # A new cell follows a violation, and also a gradient that is not finite: it will decide
        # whether that is the edge of a singularity or a failure.
        keep = ~violated & jnp.all(jnp.isfinite(rates))
        bound = carry.bound._replace(horizon=jnp.where(keep, carry.bound.horizon, 0))
        accepted = (level < entry(rates, index)) & jnp.all(jnp.isfinite(rates))
        return carry._replace(gradient=gradient, bound=bound), accepted, gradient, tally


class Rigorous(Thinning):
    """Thinning under the user's bound L on the Hessian's norm, which needs no look ahead."""

    def _cell(
        self, carry: _Carry, particle: Particle, limit: Array, tally: Tally
    ) -> tuple[_Carry, Tally]:
        z, velocity, _ = particle
        local, basis = self._local, self._local.frame.basis
        unknown = jnp.isnan(carry.gradient[0])
        gradient = when(unknown, lambda: self._gradient(particle), carry.gradient)
        lipschitz, speed = local.target.lipschitz, jnp.linalg.norm(local.push(velocity))
        width = jnp.minimum(limit, self._cell_time)
        if self._flow.curved:
            # With r the residual and H its Jacobian, the rate's derivative is ⟨z, r⟩ − ⟨v, Hv⟩.
            # Along the ellipse ‖z‖² + ‖v‖² is constant, and so is ‖Bz‖² + ‖Bv‖².
            square = z @ z + velocity @ velocity
            stretched = jnp.sum(local.push(z) ** 2) + speed**2
            bend = lipschitz * stretched + square
            slope = jnp.sqrt(square) * jnp.linalg.norm(gradient) + bend * (1 + width)
        elif self._per_coordinate:
            columns = jnp.abs(basis) if basis.ndim == 1 else jnp.linalg.norm(basis, axis=0)
            slope = lipschitz * speed * columns
        else:
            slope = lipschitz * speed**2
        first = self._rates(velocity, gradient)
        bound = Bound(first + 1e-3 * jnp.abs(first), jnp.broadcast_to(slope, first.shape), width)
        failed = tally.failed | ~jnp.all(jnp.isfinite(first))
        tally = tally._replace(gradients=tally.gradients + unknown, failed=failed)
        return _Carry(gradient, jnp.full_like(gradient, jnp.nan), bound, carry.skips), tally

    def propose(
        self, rng_key: PRNGKey, carry: _Carry, particle: Particle, index: Array, tally: Tally
    ) -> tuple[_Carry, Array, Array, Tally]:
        # The bound loosens with time, so start it again from the gradient just paid for.
        carry, accepted, gradient, tally = super().propose(rng_key, carry, particle, index, tally)
        return self.deflected(carry, particle, Deflection()), accepted, gradient, tally
