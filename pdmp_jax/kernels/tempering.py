"""Non-reversible parallel tempering (Syed, Bouchard-Côté, Deligiannidis and Doucet, 2022).

In a sweep each replica makes one adjusted flight, or redraws a coordinate. Each end is offered an
independent draw, and the even or the odd neighbours, in turn, are offered a swap.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax import Array, lax

from pdmp_jax.kernels.flight import (
    GENTLE_SHARE,
    Launch,
    is_gentle,
    open_uniforms,
    random_inputs,
)
from pdmp_jax.kernels.ladder import IDLE, Ladder
from pdmp_jax.kernels.laws import drawn_from, log_sum
from pdmp_jax.kernels.state import Info, failing
from pdmp_jax.status import Status
from pdmp_jax.xla.eager import namespace
from pdmp_jax.xla.loops import choose, entry, indices, keys_at, when

# The columns of a replica's log densities. Those of the modes follow.
TARGET, HOT, MIXTURE, WIDE, _MODES = range(5)
_CROSSING = 0.8  # a normal number is above this in a fifth of the moves
_put = partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)


class Replicas(NamedTuple):
    """One chain of parallel tempering. Log densities of NaN are still to be found.

    Attributes:
        point: That of the target's own rung.
        origins: For each replica, the end that it has touched since it was on that rung: 1 for the
            hot end, 2 for the fitted one, or 0.
        steps: For each rung and mode, the time between kicks, which follows the acceptance at the
            rate `gain`.
        clock: The number of sweeps so far.
        seen: For warm-up, evenly spaced rows of each replica's point, gradient and log density.
    """

    point: Array
    status: Array
    undefined_at: Array
    points: Array
    values: Array
    origins: Array
    steps: Array
    gain: Array
    clock: Array
    seen: Array

    @classmethod
    def at(cls, points: Any, status: Any, steps: Any, gain: Any = 0, rows: int = 1) -> "Replicas":
        """One chain or many, of which nothing is known but the places."""
        xp, dtype = namespace(points, status, steps, gain), points.dtype
        *chains, count, size = points.shape
        return cls(
            points[..., 0, :],
            status,
            xp.full((*chains, size), np.nan, dtype),
            points,
            xp.full((*chains, count, _MODES + steps.shape[-1]), np.nan, dtype),
            xp.zeros((*chains, count), np.int32),
            xp.broadcast_to(steps.astype(dtype), (*chains, *steps.shape[-2:])),
            xp.full(chains, gain, dtype),
            xp.zeros(chains, np.int32),
            xp.zeros((*chains, rows, count, 2 * size + 1), dtype),
        )


class Readings(NamedTuple):
    """What a step shows of the ladder.

    Attributes:
        log_ratios: On each rung, log π less the log density of the mixture.
        rejections: For each pair of neighbours, the chance that a swap fails.
        inside: The share of the mixture's draws that were in the support.
        arrivals: How many replicas came to the target from the hot end, and from the fitted one.
    """

    log_ratios: Any
    rejections: Any
    inside: Any
    arrivals: Any

    @classmethod
    def of(cls, row: Any) -> "Readings":
        """From the `2 × rungs + 2` numbers that a trace keeps of a step."""
        count = row.shape[-1] // 2 - 1
        return cls(row[..., :count], row[..., count:-3], row[..., -3], row[..., -2:])


def tempered_step(
    rng_key: PRNGKey, plan: Ladder, replicas: Replicas, max_events: Any
) -> tuple[Replicas, Info, Array]:
    """The sweeps from one draw to the next. Also gives the target's `Info`, and `Readings`."""
    count, dtype = len(replicas.points), replicas.points.dtype
    nothing = Info.none()._replace(acceptance=jnp.zeros((), dtype))

    def sweep(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        index, counter, replicas, info, totals = carry
        real = index >= 0  # sweep −1 only finds the log densities

        def move(turn: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            def moved() -> tuple[Any, ...]:
                return moved_rung(rng_key, plan, turn, real, max_events, *carry)

            busy = entry(plan.modes, jnp.minimum(turn, count - 1)) != IDLE
            return when(busy, moved, carry)

        turns = jnp.int32(count) + 2 * (real & plan.swaps).astype(jnp.int32)
        start = counter, replicas, info, jnp.zeros((), dtype)
        counter, replicas, info, inside = lax.fori_loop(jnp.int32(0), turns, move, start)
        key = keys_at(rng_key, counter, 4)[3]
        replicas, rejections, arrivals = _swapped(key, plan, replicas, real & plan.swaps)
        totals += real * jnp.concatenate([rejections, inside[None], arrivals * plan.num_sweeps])
        gain = replicas.gain / (1 + 0.15 * replicas.gain * real)
        replicas = replicas._replace(gain=gain, clock=replicas.clock + real)
        return index + 1, counter + 1, replicas, info, totals

    def going(carry: tuple[Any, ...]) -> Array:
        return (carry[0] < plan.num_sweeps) & (carry[2].status == 0)

    first = -jnp.isnan(replicas.values[0, TARGET]).astype(jnp.int32)
    start = first, jnp.int32(0), replicas, nothing, jnp.zeros(count + 2, dtype)
    with jax.default_matmul_precision("highest"):
        _, _, replicas, info, totals = lax.while_loop(going, sweep, start)
    info = info._replace(
        acceptance=info.acceptance / plan.num_sweeps,
        num_refreshments=info.num_refreshments + plan.num_sweeps,
        num_events=info.num_hits + plan.num_sweeps,
    )
    log_ratios = replicas.values[:, TARGET] - replicas.values[:, MIXTURE]
    row = jnp.concatenate([log_ratios, totals / plan.num_sweeps])
    return replicas._replace(point=entry(replicas.points, plan.cold)), info, row


def _values(plan: Ladder, point: Array) -> Array:
    wide, mixture, modes = plan.laws.read(point)
    hot = wide if plan.prior is None else plan.prior(point)
    return jnp.concatenate([jnp.stack([plan.density(point), hot, mixture, wide]), modes])


def rung_change(powers: Array, change: Array) -> Array:
    """The change of a rung's log density, from that of a replica's values."""
    return jnp.sum(jnp.where(powers != 0, powers * change[..., :WIDE], 0), axis=-1)


def _chances(plan: Ladder, rung: Array, values: Array) -> Array:
    """The log probability that a replica flies in each mode's basis."""
    powers, forced, logs = entry(plan.powers, rung), entry(plan.modes, rung), values[_MODES:]
    logs = jnp.maximum((1 - powers[HOT]) * (logs - jnp.max(logs)), -30)
    logs = jnp.where(plan.laws.log_weights > -jnp.inf, jnp.nan_to_num(logs), -jnp.inf)
    logs = jnp.where(forced < 0, logs, jnp.where(indices(logs.size) == forced, 0, -jnp.inf))
    return logs - log_sum(logs)


class _Force(NamedTuple):
    """The gradient of a rung, with one mode in place of the mixture: any force is a valid kick."""

    plan: Ladder
    powers: Array
    mode: Array

    def gradient(self, point: Array) -> Array:
        plan, (own, hot, fitted), zero = self.plan, self.powers, jnp.zeros_like(point)
        total = zero
        if plan.density.original.derivative is not None:
            total = own * plan.density.gradient(point)
        if plan.prior is not None:
            prior, power, hot = plan.prior, hot, 0 * hot
            if prior.original.derivative is not None:
                total += when(power > 0, lambda: power * prior.gradient(point), zero)
        law, power = jnp.where(hot > 0, np.int32(plan.laws.wide), self.mode), hot + fitted
        total += when(power > 0, lambda: power * plan.laws.gradient(law, point), zero)
        return jnp.where(jnp.isfinite(total), total, 0)


def moved_rung(
    rng_key: PRNGKey,
    plan: Ladder,
    turn: Array,
    real: Array,
    max_events: Any,
    counter: Array,
    replicas: Replicas,
    total: Info,
    inside: Array,
) -> tuple[Any, ...]:
    """A flight for the rung `turn`; in the two turns after the last rung, a draw for an end."""
    (count, size), dtype = replicas.points.shape, replicas.points.dtype
    rung = jnp.where(turn == count, 0, jnp.minimum(turn, count - 1))
    start, before = entry(replicas.points, rung), entry(replicas.values, rung)
    powers, steps = entry(plan.powers, rung), entry(replicas.steps, rung)
    normals, uniforms = random_inputs(keys_at(rng_key, counter, 4)[3], size + 1, dtype)
    draws, (length, level, lot) = turn >= count, uniforms[2:]
    # Modes often combine, as those of two change points or atoms do, in more ways than are fitted.
    several = plan.swaps & (jnp.sum(plan.laws.log_weights > -jnp.inf) > 1)
    crosses = real & ~draws & several & (normals[size] > _CROSSING)
    flies = real & ~draws & ~crosses
    chances = _chances(plan, rung, before)
    mode = drawn_from(chances, lot)

    def flight() -> tuple[Any, ...]:
        force = _Force(plan, powers, mode)
        shrink = jnp.where(is_gentle(uniforms), 20 ** (-uniforms[1] / GENTLE_SHARE), 1)
        duration = entry(steps, mode) * plan.num_kicks * (0.6 + 0.8 * length) * shrink
        gradient, kicks = force.gradient(start), jnp.int32(plan.num_kicks)
        launch = Launch(start, gradient, duration, kicks, normals, uniforms[:2], counter + 1)
        landing = plan.kind(mode, powers[TARGET]).fly(rng_key, force, launch, max_events)
        log_weight = jnp.where(landing.broken, -jnp.inf, landing.log_weight)
        info = landing.info._replace(num_abandoned=landing.broken.astype(jnp.int32))
        return landing.point, log_weight, gradient, info, landing.counter

    point = when(draws, lambda: plan.laws.drawn(rung == 0, normals[:size], uniforms), start)
    unchanged = point, jnp.zeros((), dtype)
    redrawn = when(crosses, lambda: plan.laws.redrawn(start, normals[0], uniforms), unchanged)
    still = *redrawn, jnp.zeros_like(point), Info.none(), counter + 1
    point, log_weight, gradient, info, counter = when(flies, flight, still)

    after = _values(plan, point)
    change, finite = after - before, jnp.isfinite(after[TARGET])
    proposed = -jnp.where(rung == 0, change[WIDE], change[MIXTURE])
    chosen = jnp.where(flies, entry(_chances(plan, rung, after) - chances, mode), 0)
    log_ratio = rung_change(powers, change) + jnp.where(draws, proposed, log_weight + chosen)
    acceptance = jnp.where(finite & ~jnp.isnan(log_ratio), jnp.exp(jnp.minimum(log_ratio, 0)), 0)
    kept = choose(~real | (level < acceptance), (point, after), (start, before))

    # A flight that reflects is accepted however long it is, and is not free.
    surplus = jnp.where(info.num_hits > 4 + size, -0.4, acceptance - _aim(plan))
    steps *= jnp.exp(replicas.gain * surplus * (flies & (indices(steps.size) == mode)))
    rows, own = len(replicas.seen), real & ~draws & (rung == plan.cold)
    place = jnp.minimum(replicas.clock * rows // plan.length, rows - 1), rung, jnp.int32(0)
    row = jnp.concatenate([start, gradient, before[:1]])[None, None]
    # Far out, where a flight would be rejected anyway, NaN is only the overflow of a true zero.
    near = (change[MIXTURE] > -50 * (size + 2)) & (
        (log_weight > -1000) | (after[TARGET] == jnp.inf)
    )
    undefined = own & ~(after[TARGET] < jnp.inf) & near
    replicas = replicas._replace(
        points=_put(replicas.points, kept[0], rung),
        values=_put(replicas.values, kept[1], rung),
        steps=_put(replicas.steps, steps, rung),
        seen=lax.dynamic_update_slice(replicas.seen, row, place, allow_negative_indices=False),
        undefined_at=jnp.where(undefined, point, replicas.undefined_at),
        status=failing(
            replicas.status,
            (~real & (after[TARGET] == -jnp.inf), Status.OUTSIDE_SUPPORT),
            (~real & ~finite, Status.NOT_A_NUMBER),
        ),
    )
    info = info._replace(
        acceptance=acceptance,
        num_undefined=undefined.astype(jnp.int32),
        num_abandoned=jnp.where(undefined, 0, info.num_abandoned),
    )
    total = jax.tree.map(lambda sum_, part: sum_ + own * part, total, info)
    return counter, replicas, total, inside + (finite & (turn > count))


def _aim(plan: Ladder) -> float:
    return 0.3 if plan.density.original.derivative is None else 0.6


def _swapped(
    rng_key: PRNGKey, plan: Ladder, replicas: Replicas, active: Array
) -> tuple[Replicas, Array, Array]:
    """The replicas after their swaps, each pair's chance of rejection, and the arrivals."""
    values, numbers = replicas.values, indices(len(replicas.points))
    log_ratios = rung_change(plan.powers[:-1] - plan.powers[1:], values[1:] - values[:-1])
    chances = jnp.where(jnp.isnan(log_ratios), 0, jnp.exp(jnp.minimum(log_ratios, 0)))
    due = active & ((numbers[:-1] + replicas.clock) & 1 == 0)
    swaps = due & (open_uniforms(rng_key, chances.size) < chances)
    sources = numbers + jnp.pad(swaps, (0, 1)) - jnp.pad(swaps, (1, 0))
    points, values, origins = (
        part.at[sources].get(mode="promise_in_bounds")
        for part in (replicas.points, values, replicas.origins)
    )
    arrivals = (entry(origins, plan.cold) == np.array([1, 2], np.int32)).astype(values.dtype)
    origins = jnp.where(numbers == 0, 1, jnp.where(numbers == numbers[-1], 2, origins))
    origins = jnp.where(numbers == plan.cold, 0, origins)
    return replicas._replace(points=points, values=values, origins=origins), 1 - chances, arrivals
