"""Flights on a stand-in, each accepted or rejected by the user's own log density."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax import Array, lax

from pdmp_jax.kernels.flight import (
    GENTLE_SHARE,
    Kind,
    Landing,
    Launch,
    is_gentle,
    overrelaxed,
    random_inputs,
)
from pdmp_jax.kernels.state import Info, failing
from pdmp_jax.status import Status
from pdmp_jax.targets.density import Density
from pdmp_jax.targets.stand_in import Bounds
from pdmp_jax.xla.eager import namespace
from pdmp_jax.xla.loops import choose, dot, indices, keys_at, when

_MANY = 30  # dimensions, from which the speed is overrelaxed
_SEVERAL = 10  # flights a draw
_UNSTABLE = -3  # a log α that stable kicks, tuned to a high acceptance, all but never give


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Flights:
    """All that a step of the adjusted process needs besides the chain.

    Attributes:
        kinds: The kinds of flight that a traced setting can pick, of which `chosen` is used.
        aim: The acceptance toward which warm-up steers the length of flights.
        longest: The most by which it may lengthen them.
        wariness: For how many rejections it counts a flight whose kicks have gone unstable.
        valid: Whether the traced settings make sense.
        signature: A number that is shared only by flights which keep the same gradient in a chain.
    """

    kicked: bool = field(metadata={"static": True})
    density: Density
    bounds: Bounds | None
    kinds: tuple[Kind, ...]
    chosen: Any
    num_kicks: Any
    flight_time: Any
    aim: Any
    longest: Any
    wariness: Any
    valid: Any
    signature: Any


class Chain(NamedTuple):
    """One chain of the adjusted process. A log density of NaN is one that is still to be found.

    Attributes:
        square_speed: ‖v‖² at the end of the last flight, or zero if there was none.
        factor: The chain's own, on the length of its flights: one, unless chains are apart.
        stretch: Another such factor, which is one after warm-up.
        gain: How fast `stretch` follows the acceptance; zero after warm-up.
        undefined_at: The last proposal at which the log density was NaN, or else NaN.
    """

    point: Array
    logdensity: Array
    gradient: Array
    square_speed: Array
    status: Array
    factor: Array
    stretch: Array
    gain: Array
    undefined_at: Array

    @classmethod
    def at(cls, point: Any, status: Any, gain: Any = 0, factor: Any = 1) -> "Chain":
        """One chain or many, of which nothing is known but the place."""
        xp = namespace(point, status, gain, factor)
        one, unknown = xp.ones_like(point[..., 0]), xp.full_like(point, np.nan)
        gain, factor = ((part * one).astype(point.dtype) for part in (gain, factor))
        known = point, unknown[..., 0], xp.zeros_like(point), 0 * one
        return cls(*known, status, factor, one, gain, unknown)


def most_events(dimension: int) -> int:
    """The most events in one flight. No useful flight comes near it."""
    return 50_000 + 1500 * dimension


def count_flights(step_time: Any, flight_time: Any) -> Any:
    """The number of flights in a step: the fewest that are no longer than `flight_time`."""
    xp = namespace(step_time, flight_time)
    return xp.clip(xp.ceil(step_time / flight_time * (1 - 1e-5)), 1, 2**30).astype(np.int32)


def adjusted_step(
    rng_key: PRNGKey, plan: Flights, chain: Chain, step_time: Any, max_events: Any
) -> tuple[Chain, Info]:
    """Fly for `step_time`, in equal flights. `rng_key` should come from `fast_key`."""
    valid = plan.valid & (step_time > 0) & jnp.isfinite(step_time)
    chain = chain._replace(status=failing(chain.status, (~valid, Status.INVALID_SETTING)))
    outcome = chain, Info.none()._replace(acceptance=jnp.zeros_like(chain.stretch))
    with jax.default_matmul_precision("highest"):
        for number, kind in enumerate(plan.kinds):
            flights = partial(_flights, rng_key, plan, kind, chain, step_time, max_events)
            if len(plan.kinds) == 1:
                outcome = flights()
            else:
                outcome = when(plan.chosen == number, partial(flights, number), outcome)
    chain, info = outcome
    stretch = jnp.minimum(
        chain.stretch * jnp.exp(chain.gain * (info.acceptance - plan.aim)), plan.longest
    )
    return chain._replace(stretch=stretch, gain=chain.gain / (1 + 0.15 * chain.gain)), info


def _flights(
    rng_key: PRNGKey,
    plan: Flights,
    kind: Kind,
    chain: Chain,
    step_time: Any,
    max_events: Any,
    number: int | None = None,
) -> tuple[Chain, Info]:
    count, dtype = count_flights(jnp.asarray(step_time), plan.flight_time), chain.point.dtype
    size = chain.point.size
    mean_time = chain.factor * chain.stretch * step_time / count
    # Lengths vary, so that no flight keeps time with an orbit.
    spread = jnp.where(plan.num_kicks > 0, 0.8, 0.4).astype(dtype)

    wariness = jnp.minimum(plan.wariness * chain.gain / count, 0.3)  # a window must recover

    def flight(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        index, counter, chain, total, made = carry
        key = keys_at(rng_key, counter, 4)[3]
        normals, uniforms = random_inputs(key, size + 1, dtype)
        length, level, mirror = uniforms[2:]
        # Flight −1 goes nowhere. It finds the density and its gradient with no more to compile.
        real, length = index >= 0, 1 + spread * (length - 0.5)
        kicks = jnp.round(plan.num_kicks * length * real).astype(jnp.int32)
        kicks = jnp.where(plan.num_kicks > 0, jnp.maximum(kicks, 1), 0)
        gradient = chain.gradient if plan.kicked else None
        if plan.kicked and size >= _MANY:
            fresh = dot(normals[:size], normals[:size])
            square = jnp.where(real, overrelaxed(chain.square_speed, fresh, size, mirror), fresh)
            square = jnp.where(kicks > 0, square, fresh)
            normals *= jnp.where(indices(size + 1) < size, jnp.sqrt(square / fresh), 1)
            chain = chain._replace(square_speed=square)
        # Shorter steps reach where the target is more curved than warm-up's step allows. Short
        # flights leave a place that the reference misses, as many flights a draw suggest it may.
        gentle = is_gentle(uniforms) & ((kicks > 0) | (count >= _SEVERAL))
        shrink = jnp.where(gentle, 20 ** (-uniforms[1] / GENTLE_SHARE), 1)
        duration = mean_time * length * shrink * real
        launch = Launch(chain.point, gradient, duration, kicks, normals, uniforms[:2], counter + 1)
        landing = kind.fly(rng_key, plan.density, launch, max_events)
        chain, info, unstable = _judged(plan, chain, landing, level, real)
        chain = chain._replace(stretch=chain.stretch / (1 + unstable * wariness))
        total = jax.tree.map(jnp.add, total, info)
        return index + 1, landing.counter, chain, total, made + (real & ~landing.idle)

    def going(carry: tuple[Any, ...]) -> Array:
        # Under `vmap` every kind is run for all chains, so those that chose another must idle.
        mine = True if number is None else plan.chosen == number
        return (carry[0] < count) & (carry[2].status == 0) & mine

    zero, nothing = jnp.int32(0), Info.none()._replace(acceptance=jnp.zeros((), dtype))
    start = -jnp.isnan(chain.logdensity).astype(jnp.int32), zero, chain, nothing, zero
    _, _, chain, total, made = lax.while_loop(going, flight, start)
    return chain, total._replace(
        num_events=total.num_bounces + total.num_hits + total.num_refreshments + made,
        num_refreshments=total.num_refreshments + made,
        acceptance=total.acceptance / jnp.maximum(made, 1).astype(dtype),
    )


def log_acceptance(logdensity: Array, chain: Chain, landing: Landing) -> Array:
    """log α = f(z′) − f(z) − ΔK − Σ r."""
    return logdensity - chain.logdensity + landing.log_weight


def _judged(
    plan: Flights, chain: Chain, landing: Landing, level: Array, real: Array
) -> tuple[Chain, Info, Array]:
    """The chain after its proposal, the counts, and whether the flight looks unstable."""
    point = jnp.where(real, landing.point, chain.point)
    value = plan.density(point)
    log_ratio, counts = log_acceptance(value, chain, landing), real & ~landing.idle
    defined = value < jnp.inf
    fit = counts & defined & ~landing.broken & ~jnp.isnan(log_ratio)
    gradient = chain.gradient if landing.gradient is None else landing.gradient
    moved = chain._replace(
        point=point, logdensity=value, gradient=gradient, square_speed=landing.square_speed
    )
    chain = choose(~real | fit & (jnp.log(level) < log_ratio), moved, chain)

    # Far out, where a flight would be rejected anyway, NaN is only the overflow of a true zero.
    # But a flight that stops at jumps has no weight left once it has met +∞.
    weighty = ~landing.broken & (landing.log_weight > -1000) | (value == jnp.inf)
    undefined = counts & ~defined & weighty & (landing.square_distance < 100 * (point.size + 2))
    if plan.bounds is not None:  # beyond a wall, NaN is only its −∞ plus a term that has no value
        undefined &= jnp.all((point > plan.bounds.lower) & (point < plan.bounds.upper))
    status = failing(
        chain.status,
        (~real & (value == -jnp.inf), Status.OUTSIDE_SUPPORT),
        (~real & ~defined, Status.NOT_A_NUMBER),
    )
    chain = chain._replace(
        status=status, undefined_at=jnp.where(undefined, point, chain.undefined_at)
    )
    info = landing.info._replace(
        acceptance=jnp.where(fit, jnp.exp(jnp.minimum(log_ratio, 0)), 0),
        num_undefined=undefined.astype(jnp.int32),
        num_abandoned=(counts & landing.broken & ~undefined).astype(jnp.int32),
    )
    return chain, info, fit & (value > -jnp.inf) & (log_ratio < _UNSTABLE)
