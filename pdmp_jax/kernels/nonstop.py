"""Flights that stop at no surface: ellipses under a Student-t reference, or lines in a box.

With no events there is nothing to wait for, so each drift is one formula.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax import Array, lax

from pdmp_jax.kernels.flight import Landing, Launch, impulse
from pdmp_jax.kernels.reference import Reference
from pdmp_jax.kernels.state import Info
from pdmp_jax.targets.stand_in import Outline
from pdmp_jax.xla.eager import namespace
from pdmp_jax.xla.loops import computed_once, dot

# To reflect at a bound is to fly through a mirrored density, which has a kink there. Kicks are
# inaccurate at a kink, so the gradient is faded out within this many steps of a bound. The
# Metropolis test corrects for that, from the two ends of the flight.
_TAPER = 1.3
# A change point's posterior has heavier tails than a joint fit. So if only a few coordinates can
# jump, this share of the flights widens the reference along one of them, by this factor.
MOST_WIDENED, _WIDENED, _WIDER = 4, 0.2, 4.0


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Nonstop:
    """A kind of flight.

    Attributes:
        frequency: That of the rotation; zero for straight lines.
        tail: 1/ν for a Student-t reference; zero for a Gaussian.
        ends: The lower and upper bounds at which straight lines fold, if any.
        spans: For each coordinate, the uniform numbers for which a flight widens its reference.
    """

    reference: Reference
    frequency: Any
    tail: Any
    ends: tuple[Any, Any] | None
    spans: Any

    @classmethod
    def of(cls, reference: Reference, frequency: Any, tail: Any, outline: Outline) -> "Nonstop":
        xp, (bounds, broken) = namespace(reference, frequency, tail, outline), outline
        ends, tail = None, tail * (frequency > 0)
        if bounds is not None:
            # Only a coordinate that the basis leaves alone is mirrored by a change of its own sign.
            folds = frequency == 0
            if reference.root is not None:
                others = ~np.eye(len(reference.root), dtype=bool)
                folds &= xp.all(xp.where(others, reference.root == 0, reference.root > 0), axis=1)
            if reference.low_rank is not None:
                folds &= xp.all(reference.low_rank.gains * reference.low_rank.directions.T == 0, 1)
            folds &= reference.scales > 0
            ends = xp.where(folds, bounds.lower, -np.inf), xp.where(folds, bounds.upper, np.inf)
        count = xp.sum(broken)
        widens = (count <= MOST_WIDENED) & (tail > 0)
        chances = broken * (_WIDENED / xp.maximum(count, 1)) * widens
        spans = xp.stack([xp.cumsum(chances) - chances, xp.cumsum(chances)]).astype(tail.dtype)
        return cls(reference, frequency, tail, ends, spans)

    def fly(self, rng_key: PRNGKey, density: Any, launch: Launch, max_events: Any) -> Landing:
        start, kicks, lot = launch.point, launch.num_kicks, launch.uniforms[1]
        wide = (lot >= self.spans[0]) & (lot < self.spans[1]) & (kicks == 0)
        scales = self.reference.scales
        reference = self.reference._replace(scales=jnp.where(wide, _WIDER * scales, scales))
        anchor, step = reference.whitened(start), launch.duration / jnp.maximum(kicks, 1)
        precision, drawn = self._precision(dot(anchor, anchor), launch)
        if launch.precision is not None:
            precision = jnp.where(launch.precision > 0, launch.precision, precision)
        speed = lax.rsqrt(precision)
        ends = [(end - start) / reference.scales for end in self.ends or ()]

        taper = 1 / jnp.maximum(_TAPER * step, 1e-20)

        # The state of a flight is z less its start, which keeps x precise, and v √w.
        def drift(moved: Array, velocity: Array, hits: Array, time: Array) -> tuple[Array, ...]:
            half = self.frequency * time / 2
            sine, cosine, z = jnp.sin(half), jnp.cos(half), anchor + moved
            along, versine = time * cosine * jnp.where(half > 0, sine / half, 1), 2 * sine**2
            moved += (speed * along) * velocity - versine * z
            velocity -= (self.frequency**2 * along / speed) * z + versine * velocity
            if not ends:
                return moved, velocity, hits
            moved, turns = folded(moved, *ends)
            return moved, jnp.where(turns > 0, -velocity, velocity), hits + turns

        def kick(moved: Array, gradient: Array) -> Array:
            z = anchor + moved
            # Along a rotation the reference pulls with w z. What is left is the target less it.
            pull = lax.cond(self.tail > 0, lambda: self._pull(dot(z, z)), lambda: 1 + 0 * step)
            force = reference.pull(gradient) + self.frequency**2 * pull * z
            if ends:
                force *= jnp.minimum(jnp.minimum(moved - ends[0], ends[1] - moved) * taper, 1)
            return impulse(force, step * speed, launch)

        def kick_and_drift(number: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            moved, velocity, hits, _ = carry
            # Without the barrier, a gradient that reads a coordinate often computes it as often.
            point = lax.optimization_barrier(start + reference.push(moved))
            gradient, last = density.gradient(point), number == kicks - 1
            velocity += jnp.where(last, 0.5, 1) * kick(moved, gradient)
            velocity, gradient = computed_once((velocity, gradient))
            return *drift(moved, velocity, hits, jnp.where(last, 0, step)), gradient

        first, moved, gradient = launch.normals[:-1], jnp.zeros_like(start), launch.gradient
        velocity, hits = first, jnp.zeros(() if self.ends is None else start.shape, start.dtype)
        if gradient is not None:
            velocity = lax.cond(kicks > 0, lambda: first + kick(moved, gradient) / 2, lambda: first)
        moved, velocity, hits = drift(moved, velocity, hits, step)
        if gradient is not None:
            carry: tuple[Array, ...] = (moved, velocity, hits, gradient)
            moved, velocity, hits, gradient = lax.fori_loop(0, kicks, kick_and_drift, carry)

        kinetic = dot(velocity - first, velocity + first) / 2
        log_weight = self._change_of_scale_law(anchor, moved, precision) - kinetic
        hits = jnp.sum(hits)
        log_weight = jnp.where(hits < jnp.inf, log_weight, -jnp.inf)
        hits = jnp.where(hits < jnp.inf, hits, 0).astype(jnp.int32)
        info = Info.none()._replace(num_hits=hits, num_gradients=kicks)
        end = start + reference.push(moved)
        return Landing(
            end,
            gradient,
            dot(velocity, velocity),
            dot(moved, moved),
            log_weight,
            jnp.array(False),
            ~drawn,
            info,
            launch.counter,
            velocity,
            precision,
        )

    def _pull(self, square: Array) -> Array:
        """E(w | z) = (ν + d) / (ν + ‖z‖²), which is also −∇ log t(z) / z."""
        size = self.reference.scales.size
        return (1 + self.tail * size) / (1 + self.tail * self.frequency**2 * square)

    def _precision(self, square: Array, launch: Launch) -> tuple[Array, Array]:
        """w ~ Gamma((ν + d)/2, rate (ν + ‖z‖²)/2), and whether it was drawn.

        It is one try of Marsaglia and Tsang's method, whose success does not depend on z. So a
        flight may be left out when it fails, and no chain waits for another's second try.
        """
        heavy, normal = self.tail > 0, launch.normals[-1]
        shape = (1 / jnp.where(heavy, self.tail, 1) + launch.point.size) / 2
        offset = shape - 1 / 3
        rise = normal * lax.rsqrt(9 * offset)
        excess = 3 * (jnp.log1p(rise) - rise - rise**2) - rise**3
        drawn = (rise > -1) & (jnp.log(launch.uniforms[0]) < normal**2 / 2 + offset * excess)
        precision = self._pull(square) * (1 + rise) ** 3 * offset / shape
        return computed_once(jnp.where(heavy & drawn, precision, 1)), drawn | ~heavy

    def _change_of_scale_law(self, anchor: Array, moved: Array, precision: Array) -> Array:
        """log p(w | z′) − log p(w | z), which is zero for a Gaussian reference."""
        tail, scale = jnp.where(self.tail > 0, self.tail, 1), self.frequency**2
        before, rise = scale * dot(anchor, anchor), scale * dot(moved, 2 * anchor + moved)
        change = (1 / tail + anchor.size) * jnp.log1p(rise / (1 / tail + before)) - precision * rise
        return jnp.where(self.tail > 0, change / 2, 0)


def folded(position: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Where straight paths to `position` end if they reflect at the bounds, and how often they do.

    A bound's normal is an axis, so the Bouncy Particle's kernel changes the sign of that coordinate
    alone, and all can be dealt with at once. A second reflection in one drift counts as infinitely
    many. That flight is rejected, as its reverse would be.
    """
    below, above = position < lower, position > upper
    image = jnp.where(below, 2 * lower - position, jnp.where(above, 2 * upper - position, position))
    twice = (image < lower) | (image > upper)
    return jnp.where(twice, 0, image), jnp.where(
        twice, jnp.inf, (below | above).astype(image.dtype)
    )
