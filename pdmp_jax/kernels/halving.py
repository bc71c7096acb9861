"""A step between kicks that depends on the place: it is halved until a flight keeps its energy.

This is the rule of WALNUTS (Bou-Rabee, Carpenter, Kleppe and Liu, 2025), for a whole flight. The
flight back must choose the same step, so from the far end every longer step must diverge. A
flight that keeps its energy at the first try, as nearly all do, is flown only once.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdmp_jax.kernels.flight import Landing, Launch
from pdmp_jax.kernels.state import Info
from pdmp_jax.xla.loops import choose

MOST_HALVINGS = 5
_TOLERANCE = 3.0  # a |log α| that stable kicks, tuned to a high acceptance, all but never give


class Flown(NamedTuple):
    """A flight's end, the log density there, and how often its step was halved."""

    landing: Landing
    value: Array
    halvings: Array


def has_diverged(landing: Landing, rise: Array) -> Array:
    """Whether a flight on which the log density rose by so much has failed to keep its energy.

    One that ends beyond a wall has diverged only if it has gathered an absurd speed.
    """
    absurd = ~(jnp.abs(landing.log_weight) < 10 * _TOLERANCE + landing.point.size)
    return jnp.where(jnp.isfinite(rise), ~(jnp.abs(rise + landing.log_weight) < _TOLERANCE), absurd)


def halved(
    fly: Callable[[Launch], tuple[Landing, Array]], launch: Launch, value: Array, most: Array
) -> Flown:
    """The flight with the longest step that does not diverge, from a point with this log density.

    If the flight back would choose another, its weight is −∞. All tries share one copy of `fly`.
    """
    zero, no, count = jnp.zeros_like(value), jnp.array(False), jnp.int32(0)
    launch = launch._replace(precision=zero)

    def going(carry: tuple[Flown, Array, Array]) -> Array:
        chosen, number, _ = carry
        return (chosen.halvings < 0) | _is_unchecked(chosen, number)

    def attempt(carry: tuple[Flown, Array, Array]) -> tuple[Flown, Array, Array]:
        chosen, number, gradients = carry
        back = chosen.halvings >= 0
        own = choose(back, _reversed(launch, chosen.landing), launch)
        landing, end = fly(own._replace(num_kicks=launch.num_kicks << number))
        keeps = ~has_diverged(landing, end - jnp.where(back, chosen.value, value))
        settles = ~back & (keeps | (number >= most))
        weight = jnp.where(keeps, -jnp.inf, chosen.landing.log_weight)
        # An end that is not finite may just be beyond a wall.
        fails = ~keeps & (number > 0) & jnp.isfinite(end)
        landing = landing._replace(
            info=landing.info._replace(num_divergences=fails.astype(np.int32))
        )
        checked = chosen._replace(landing=chosen.landing._replace(log_weight=weight))
        following = choose(back, checked, Flown(landing, end, jnp.where(settles, number, -1)))
        return following, jnp.where(settles, 0, number + 1), gradients + landing.info.num_gradients

    point, info = launch.point, Info.none()
    nothing = Landing(point, point, zero, zero, zero, no, no, info, launch.counter, point, zero)
    chosen, _, gradients = lax.while_loop(
        going, attempt, (Flown(nothing, value, count - 1), count, count)
    )
    info = chosen.landing.info._replace(num_gradients=gradients)
    return chosen._replace(landing=chosen.landing._replace(info=info))


def _is_unchecked(chosen: Flown, number: Array) -> Array:
    """Whether the flight back has still to be tried with this number of halvings."""
    return (number < chosen.halvings) & (chosen.landing.log_weight > -jnp.inf)


def _reversed(launch: Launch, landing: Landing) -> Launch:
    normals = lax.dynamic_update_slice(launch.normals, -landing.velocity, (np.int32(0),))
    return launch._replace(
        point=landing.point, gradient=landing.gradient, normals=normals, precision=landing.precision
    )
