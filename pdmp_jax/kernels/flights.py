"""The move that flies on a stand-in, and lets the user's own log density judge each flight.

Without kicks a flight is the paper's process. With them it is split Hamiltonian Monte Carlo
(Shahbaba, Lan, Johnson and Neal, 2014), in which that process is the part that is solved exactly.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax import Array, lax

from pdmp_jax.kernels.flight import Kind, Landing, Launch, gentle_factor, overrelaxed, random_inputs
from pdmp_jax.kernels.halving import Flown, halved, has_diverged
from pdmp_jax.kernels.metropolis import status_at_start
from pdmp_jax.kernels.state import Info, failing
from pdmp_jax.kernels.sweep import Chain
from pdmp_jax.status import Status
from pdmp_jax.targets.density import Density
from pdmp_jax.targets.stand_in import Bounds
from pdmp_jax.xla.eager import Values, namespace
from pdmp_jax.xla.loops import dot, indices, keys_at, when

_MANY = 30  # dimensions, from which the speed is overrelaxed


def most_events(max_events: Values, dimension: int) -> Values:
    """The most events in one flight: the user's limit, or one that no useful flight comes near."""
    return namespace(max_events).minimum(max_events, 50_000 + 1500 * dimension).astype(np.int32)


def count_flights(step_time: Values, flight_time: Values) -> Values:
    """The number of flights in a step: the fewest that are no longer than `flight_time`."""
    xp = namespace(step_time, flight_time)
    return xp.clip(xp.ceil(step_time / flight_time * (1 - 1e-5)), 1, 2**30).astype(np.int32)


class Outcomes(NamedTuple):
    """The shares of flights whose acceptance says little about the step between kicks.

    Attributes:
        halved: The part of the acceptance that is due to flights with a halved step.
        outside: The share that ended beyond a wall, without diverging.
    """

    halved: Array
    outside: Array


class FlightStatistics(NamedTuple):
    """What warm-up learns from a step. It has the gradient at its end if flights can be kicked."""

    gradient: Array | None
    elapsed: Array
    outcomes: Outcomes


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Flights:
    """A move: equal flights that last `step_time` in all.

    Attributes:
        kicked: Whether the gradient is compiled.
        kinds: The kinds of flight that a traced setting can pick, of which `chosen` is used.
        valid: Whether the traced settings make sense.
        halvings: How often the first kind may halve its step; `None` if that is not compiled.
        shortens: Whether a few flights are much shorter, to enter the corners of walls that they
            do not stop at.
    """

    kicked: bool = field(metadata={"static": True})
    bounds: Bounds | None
    kinds: tuple[Kind, ...]
    chosen: Array
    num_kicks: Array
    flight_time: Array
    step_time: Array
    max_events: Array
    valid: Array
    halvings: Array | None = None
    shortens: Values = np.False_

    def apply(
        self, rng_key: PRNGKey, density: Density, chain: Chain
    ) -> tuple[Chain, Info, FlightStatistics]:
        valid = self.valid & (self.step_time > 0) & jnp.isfinite(self.step_time)
        chain = chain._replace(status=failing(chain.status, (~valid, Status.INVALID_SETTING)))
        nothing = Info.none()._replace(acceptance=jnp.zeros_like(chain.factor))
        outcome = chain, nothing, Outcomes(nothing.acceptance, nothing.acceptance)
        for number in range(len(self.kinds)):
            flights = partial(self._flights, rng_key, density, number, chain, nothing)
            alone = len(self.kinds) == 1
            outcome = flights() if alone else when(self.chosen == number, flights, outcome)
        chain, info, outcomes = outcome
        gradient, elapsed = chain.gradient if self.kicked else None, chain.factor * self.step_time
        return chain, info, FlightStatistics(gradient, elapsed, outcomes)

    def _flights(
        self, rng_key: PRNGKey, density: Density, number: int, chain: Chain, nothing: Info
    ) -> tuple[Chain, Info, Outcomes]:
        count = count_flights(jnp.asarray(self.step_time), self.flight_time)
        size, dtype = chain.point.size, chain.point.dtype
        mean_time = chain.factor * self.step_time / count
        # Lengths vary, so that no flight keeps time with an orbit.
        spread = jnp.where(self.num_kicks > 0, 0.8, 0.4).astype(dtype)

        def flight(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            index, counter, chain, total, made, outcomes = carry
            key = keys_at(rng_key, counter, 4)[3]
            normals, uniforms = random_inputs(key, size + 1, dtype)
            length, level, mirror = uniforms[2:]
            # Flight −1 goes nowhere. It finds the density and its gradient with no more to compile.
            real, length = index >= 0, 1 + spread * (length - 0.5)
            kicks = jnp.round(self.num_kicks * length * real).astype(jnp.int32)
            kicks = jnp.where(self.num_kicks > 0, jnp.maximum(kicks, 1), 0)
            gradient = chain.gradient if self.kicked else None
            if self.kicked and size >= _MANY:
                fresh = dot(normals[:size], normals[:size])
                square = overrelaxed(chain.square_speed, fresh, size, mirror)
                square = jnp.where(real & (kicks > 0), square, fresh)
                normals *= jnp.where(indices(size + 1) < size, jnp.sqrt(square / fresh), 1)
                chain = chain._replace(square_speed=square)
            duration, uniforms = mean_time * length * real, uniforms[:2]
            duration *= jnp.where(self.shortens, gentle_factor(uniforms), 1)
            launch = Launch(chain.point, gradient, duration, kicks, normals, uniforms, counter + 1)

            def fly(launch: Launch) -> tuple[Landing, Array]:
                landing = self.kinds[number].fly(rng_key, density, launch, self.max_events)
                landing = landing._replace(point=jnp.where(real, landing.point, chain.point))
                return landing, density(landing.point)

            if number or self.halvings is None:
                flown = Flown(*fly(launch), jnp.int32(0))
            else:
                flown = halved(fly, launch, chain.logdensity, self.halvings * (real & (kicks > 0)))
            chain, info = self._judged(chain, flown, level, real)
            total, made = jax.tree.map(jnp.add, total, info), made + (real & ~flown.landing.idle)
            outside = ~(flown.value > -jnp.inf) & ~has_diverged(flown.landing, flown.value)
            outcomes = Outcomes(
                outcomes.halved + (flown.halvings > 0) * info.acceptance,
                outcomes.outside + (outside & real & ~flown.landing.idle),
            )
            return index + 1, flown.landing.counter, chain, total, made, outcomes

        def going(carry: tuple[Any, ...]) -> Array:
            # Under `vmap` every kind is run for all chains, so those that chose another must idle.
            mine = len(self.kinds) == 1 or self.chosen == number
            return (carry[0] < count) & (carry[2].status == 0) & mine

        zero, first = jnp.int32(0), -jnp.isnan(chain.logdensity).astype(jnp.int32)
        start = first, zero, chain, nothing, zero, Outcomes(nothing.acceptance, nothing.acceptance)
        _, _, chain, total, made, outcomes = lax.while_loop(going, flight, start)
        divisor = jnp.maximum(made, 1).astype(dtype)
        total = total._replace(
            num_events=total.num_bounces + total.num_hits + total.num_refreshments + made,
            num_refreshments=total.num_refreshments + made,
            acceptance=total.acceptance / divisor,
        )
        return chain, total, Outcomes._make(count / divisor for count in outcomes)

    def _judged(self, chain: Chain, flown: Flown, level: Array, real: Array) -> tuple[Chain, Info]:
        """The chain after log α = f(z′) − f(z) − ΔK − Σ r, and the counts."""
        landing, value, _ = flown
        point, counts = landing.point, real & ~landing.idle
        gradient = chain.gradient if landing.gradient is None else landing.gradient
        proposal = chain._replace(
            point=point, logdensity=value, gradient=gradient, square_speed=landing.square_speed
        )
        log_weight = jnp.where(counts & ~landing.broken, landing.log_weight, jnp.nan)

        # A flight that stops at jumps has no weight left once it has met +∞.
        plausible = counts & ((log_weight > -1000) | (value == jnp.inf))
        plausible &= landing.square_distance < 100 * (point.size + 2)
        if self.bounds is not None:  # beyond a wall, NaN is only −∞ plus a term that has no value
            plausible &= jnp.all((point > self.bounds.lower) & (point < self.bounds.upper))
        chain, info = chain.judged(proposal, log_weight, level, plausible=plausible, forced=~real)
        info = landing.info._replace(
            acceptance=info.acceptance,
            num_undefined=info.num_undefined,
            num_abandoned=(counts & landing.broken) * (1 - info.num_undefined),
        )
        return chain._replace(status=status_at_start(chain.status, value, ~real)), info
