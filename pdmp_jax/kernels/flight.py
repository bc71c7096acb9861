"""What every kind of flight is given, and what it gives back."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from chex import PRNGKey
from jax import Array, lax

from pdmp_jax.kernels.state import Info
from pdmp_jax.xla.loops import computed_once, open_uniforms

# Kicks are clipped, which keeps the move exact, since any function of the position is a valid kick.
# The first limit keeps an unstable flight from reaching absurd points. The second, for a share of
# the flights, lets a chain leave a cusp, where the gradient is infinite.
_STRONGEST, _GENTLE, _GENTLE_SHARE = 10.0, 0.7, 0.1
_MIRRORED = 0.85


class Launch(NamedTuple):
    """A flight's start, and its random inputs.

    Attributes:
        gradient: The target's gradient at the point; `None` if flights are never kicked.
        normals: Standard normal numbers: one for each coordinate, and one more.
        uniforms: Two uniform numbers.
        counter: The first number that the flight may give to `keys_at`.
        precision: If above zero, the w of a Student-t reference, which is otherwise drawn.
    """

    point: Array
    gradient: Any
    duration: Array
    num_kicks: Array
    normals: Array
    uniforms: Array
    counter: Array
    precision: Array | None = None


class Landing(NamedTuple):
    """A flight's end.

    Attributes:
        square_speed: ‖v‖², for a velocity of unit variance.
        square_distance: ‖z′ − z‖², in the reference's units.
        log_weight: log α less the change in the user's log density: −ΔK − Σ r.
        broken: Whether the flight met NaN or its limit on events, and must be rejected.
        idle: Whether its random inputs were unfit, so that it must be left out.
        counter: The first number that the flight has not given to `keys_at`.
        velocity: With `precision`, what the flight back starts from, if the kind has no events.
    """

    point: Array
    gradient: Any
    square_speed: Array
    square_distance: Array
    log_weight: Array
    broken: Array
    idle: Array
    info: Info
    counter: Array
    velocity: Any = None
    precision: Any = None


class Kind(Protocol):
    """A way of flying, with all that it needs. It is a pytree."""

    def fly(self, rng_key: PRNGKey, density: Any, launch: Launch, max_events: Any) -> Landing:
        """One flight, kicked by `density.gradient`. It never reads the density's value."""


def _is_gentle(uniforms: Array) -> Array:
    """Whether a flight with a launch's `uniforms` is one of the few with small kicks."""
    return uniforms[1] < _GENTLE_SHARE


def gentle_factor(uniforms: Array) -> Array:
    """A factor on a flight's length: one, or for a gentle flight as little as a twentieth.

    Short flights reach into a narrow corner. Under tempering, where flights cannot halve their
    step, they also serve regions of high curvature.
    """
    return jnp.where(_is_gentle(uniforms), 20 ** (-uniforms[1] / _GENTLE_SHARE), 1)


def impulse(force: Array, step: Array, launch: Launch) -> Array:
    """The change of velocity in a whole kick."""
    limit = jnp.where(_is_gentle(launch.uniforms), _GENTLE, _STRONGEST).astype(force.dtype)
    return jnp.clip(step * force, -limit, limit)


def random_inputs(rng_key: PRNGKey, size: int, dtype: Any) -> tuple[Array, Array]:
    """`size` normal numbers, and five uniform ones, from one call of the generator.

    They have float32's precision in any dtype: in float64 a normal number costs three times as
    much, and in many dimensions more than a gradient does.
    """
    uniforms = open_uniforms(rng_key, size + 5)
    normals = 2**0.5 * lax.erf_inv(2 * uniforms[:size] - 1)
    return computed_once(normals).astype(dtype), uniforms[size:].astype(dtype)


def overrelaxed(square: Array, fresh: Array, size: int, uniform: Array) -> Array:
    """The next ‖v‖²: mostly the mirror image of the last, and sometimes the `fresh` one.

    In many dimensions the log density is the slowest quantity, since only refreshment changes the
    energy. A mirror changes it twice as fast. The cube root of a χ² number is nearly symmetric, and
    a Metropolis test makes up the difference.
    """
    root = jnp.cbrt(square / size)
    image = 2 * (1 - 2 / (9 * size)) - root
    log_ratio = (1.5 * size - 1) * jnp.log(image / root) - size * (image**3 - root**3) / 2
    mirrored = jnp.where(jnp.log(uniform / _MIRRORED) < log_ratio, size * image**3, square)
    # A start far out in the tails leaves an implausible speed (a chance below 10⁻¹²). Then a fresh
    # one is drawn.
    return jnp.where((uniform < _MIRRORED) & (square > 0) & (root < 1.6), mirrored, fresh)
