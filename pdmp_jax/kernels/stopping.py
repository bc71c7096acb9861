"""Flights that stop at walls and jumps: the event loop, run on a stand-in."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from chex import PRNGKey
from jax import Array, lax

from pdmp_jax.boundary import bouncy_limit
from pdmp_jax.events.exact import Standard
from pdmp_jax.events.parts import Bounces
from pdmp_jax.events.tables import tabulate
from pdmp_jax.kernels.engine import Loop
from pdmp_jax.kernels.flight import Landing, Launch, impulse
from pdmp_jax.kernels.plan import Plan
from pdmp_jax.kernels.reference import Reference
from pdmp_jax.kernels.state import Info
from pdmp_jax.samplers.base import Sampler
from pdmp_jax.targets.density import Density
from pdmp_jax.targets.frame import GRAIN, Frame, LocalTarget
from pdmp_jax.targets.piecewise import Piecewise
from pdmp_jax.velocity import gaussian
from pdmp_jax.xla.loops import dot, keys_at, when
from pdmp_jax.xla.settings import full_precision

# An ellipse this much wider than the target is as good as a line, so one flow serves for both.
_SLOWEST = 0.01


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stopping(Plan):
    """A kind of flight: the plan of a process whose smooth part is N(0, I) in its frame.

    Attributes:
        flat: Whether N(0, I) is left out, as for a uniform density.
        own: Whether the target's own quadratic takes its place.
        frequency: The frame's time in one unit of the flight's.
        power: The factor on each finite jump, on a rung of tempering.
    """

    flat: bool = field(metadata={"static": True})
    own: bool = field(metadata={"static": True})
    frequency: Any
    power: Any = None
    is_the_target = False

    def jumps(self, local: LocalTarget) -> Callable[..., Array]:
        measure = super().jumps(local)
        if self.power is None:
            return measure

        def tempered(*crossing: Any) -> Array:
            log_ratio = measure(*crossing)
            return jnp.where(jnp.isinf(log_ratio), log_ratio, self.power * log_ratio)

        return tempered

    def bounces(self, local: LocalTarget) -> Bounces | None:
        if self.own:
            return super().bounces(local)
        return None if self.matched else Standard(local, self.sampler.dynamics)

    def fly(self, rng_key: PRNGKey, density: Density, launch: Launch, max_events: Any) -> Landing:
        kicks, law = launch.num_kicks, self.sampler.law
        step = self.frequency * launch.duration / jnp.maximum(kicks, 1)
        region = self.target.allowed(self.target.locate(launch.point)[1])
        loop = Loop(rng_key, self, launch.point, region)
        local, velocity = loop.local, launch.normals[:-1]
        if law != gaussian:
            velocity = law.sample(keys_at(rng_key, launch.counter, 1)[0], velocity)

        def kicked(z: Array, velocity: Array, gradient: Array, share: Any) -> tuple[Array, Array]:
            change = share * impulse(local.pull(gradient) + (0 if self.flat else z), step, launch)
            return velocity + change, dot(change, velocity + change / 2)

        # A flight and its reverse have the same events, so the cap counts those. They need not take
        # as many iterations, whose far higher limit only ends a loop that makes no progress.
        most_iterations = 4 * (jnp.minimum(max_events, 1 << 28) + kicks) + 1000

        def exhausted(path: Any) -> Array:
            stalled = path.iterations - launch.counter > most_iterations
            return (path.counts.events > max_events) | stalled

        def drift_and_kick(number: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            path, gradient, kinetic = carry
            path = loop.run(path, step, exhausted, _segment_length(step.dtype))[0]

            def kick() -> tuple[Any, ...]:
                z, velocity, _ = path.particle
                gradient = density.gradient(local.point(z))
                share = jnp.where(number == kicks - 1, 0.5, 1)
                velocity, gain = kicked(z, velocity, gradient, share)
                return velocity, gradient, kinetic + gain

            velocity = path.particle.velocity
            if gradient is not None:
                velocity, gradient, kinetic = when(kicks > 0, kick, (velocity, gradient, kinetic))
            return (
                path._replace(particle=path.particle._replace(velocity=velocity)),
                gradient,
                kinetic,
            )

        kinetic = jnp.zeros_like(step)
        if launch.gradient is not None:
            velocity, kinetic = when(
                kicks > 0,
                lambda: kicked(local.anchor, velocity, launch.gradient, 0.5),
                (velocity, kinetic),
            )
        start = loop.start(velocity, iterations=launch.counter + 1), launch.gradient, kinetic
        path, gradient, kinetic = lax.fori_loop(0, jnp.maximum(kicks, 1), drift_and_kick, start)

        z, velocity, _ = path.particle
        # The flow and the bounces leave N(0, I) invariant. So the acceptance ratio uses the change
        # in its log density, in place of their change in kinetic energy.
        fall = 0 if self.flat else dot(z - local.anchor, z + local.anchor) / 2
        if self.own:
            fall = -dot(z - local.anchor, local.gradient((z + local.anchor) / 2, region))
        info = Info.none()._replace(**path.counts.as_info(), num_gradients=kicks)
        log_weight, broken = fall - kinetic - path.climbed, (path.status != 0) | exhausted(path)
        return Landing(
            local.point(z),
            gradient,
            dot(velocity, velocity),
            dot(z - local.anchor, z - local.anchor) / self.frequency**2,
            log_weight,
            broken,
            jnp.array(False),
            info,
            path.iterations + 1,
        )


def _segment_length(dtype: Any) -> int:
    return 256 if dtype == jnp.float64 else 32


@jax.jit(static_argnums=(4, 5))
def stopping(
    target: Piecewise,
    sampler: Sampler,
    reference: Reference,
    frequency: Array,
    flat: bool,
    own: bool = False,
) -> Stopping:
    """The flights of a process on the surfaces of `target`, which are those to be kept."""
    frequency = jnp.ones_like(frequency) if flat else jnp.maximum(frequency, _SLOWEST)
    scales, curved = reference.scales / frequency, sampler.dynamics.flow.curved
    inverse = 1 / scales if reference.root is None else reference.inverse / scales
    frame = Frame(reference.basis / frequency, jnp.abs(scales), reference.center, inverse)
    frame = frame._replace(grain=GRAIN * frequency)
    with full_precision():
        tables = tabulate(
            target,
            frame,
            curved=not own,
            aligned=False,
            by_axis=sampler.dynamics.per_coordinate,
            by_plane=sampler.boundary is bouncy_limit,
        )
    sampler = replace(sampler, refresh_rate=sampler.refresh_rate / frequency)
    one, valid = jnp.ones_like(frequency), jnp.array(True)
    matched = curved or flat and not own
    return Stopping(matched, target, sampler, frame, tables, one, valid, flat, own, frequency)
