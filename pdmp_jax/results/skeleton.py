"""What `skeleton` returns."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pdmp_jax.targets.layout import Layout
from pdmp_jax.xla.settings import usual_settings


class Event(IntEnum):
    """The codes in `Skeleton.kind`. A hit is a `REFLECTION` or a `CROSSING`."""

    START = 0
    BOUNCE = 1
    REFLECTION = 2
    CROSSING = 3
    REFRESHMENT = 4
    FAILED = 5


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Skeleton:
    """A path, as a pytree. Row 0 is the start, and row i the state just after event i.

    Positions at events are not draws from the target. Averages over time are.

    Attributes:
        time: The time of each event.
        position: The position at it, in the user's coordinates.
        velocity: The velocity on leaving it, in the user's coordinates.
        kind: Its `Event` code.
        status: Zero, or the `Status` that stopped the chain. Later rows are then NaN.
        duration: The time from each event to the next; more precise than differences of `time`.
        center: For a curved flow, the centre of each arc, as a flat vector.
    """

    time: Array
    position: Any
    velocity: Any
    kind: Array
    status: Array
    duration: Array
    center: Array | None

    def _arcs(self) -> tuple[Layout, Array, Array, Array]:
        """Each flight as x(t) = p + v f(t) + w g(t): f = t, or f = sin t and g = cos t − 1."""
        layout = Layout.shaped(self.position, batch_axes=1)
        start, velocity = (layout.flatten(part)[:-1] for part in (self.position, self.velocity))
        radius = 0 * start if self.center is None else start - self.center[:-1]
        return layout, start, velocity, radius

    @usual_settings()
    def interpolate(self, time: ArrayLike) -> Any:
        """The position at any times from 0 to `self.time[-1]`, and NaN outside them."""
        layout, start, velocity, radius = self._arcs()
        time = jnp.asarray(time, start.dtype)
        row = jnp.clip(jnp.searchsorted(self.time, time, side="right") - 1, 0, len(start) - 1)
        t = jnp.minimum(time - self.time[row], self.duration[row])[..., None]
        along = t if self.center is None else jnp.sin(t)
        flat = start[row] + velocity[row] * along + radius[row] * (jnp.cos(t) - 1)
        covered = (time >= 0) & (time <= jnp.nanmax(self.time))
        return layout.unflatten(jnp.where(covered[..., None], flat, jnp.nan))

    def _integrals(self) -> tuple[Array, ...]:
        """∫1, ∫f, ∫g, ∫f², ∫g² and ∫fg over each flight, as shares of the whole time."""
        t = self.duration[:-1]
        if self.center is None:
            f, g, ff, gg, fg = t**2 / 2, 0 * t, t**3 / 3, 0 * t, 0 * t
        else:
            sine, versine, double = jnp.sin(t), 2 * jnp.sin(t / 2) ** 2, jnp.sin(2 * t) / 4
            f, g = versine, sine - t
            ff, gg, fg = t / 2 - double, 1.5 * t - 2 * sine + double, -(versine**2) / 2
        return tuple(part[:, None] / t.sum() for part in (t, f, g, ff, gg, fg))

    def _mean(self) -> Array:
        (_, p, v, w), (t, f, g, *_) = self._arcs(), self._integrals()
        return p[0] + jnp.sum((p - p[0]) * t + v * f + w * g, axis=0)

    @usual_settings()
    def mean(self) -> Any:
        """The exact time average of the position."""
        return self._arcs()[0].unflatten(self._mean())

    @usual_settings()
    def covariance(self) -> Array:
        """The exact time average of (x − mean)(x − mean)ᵀ, for the flattened position."""
        (_, p, v, w), (t, f, g, ff, gg, fg) = self._arcs(), self._integrals()
        p = p - self._mean()
        mixed = p.T @ (v * f + w * g) + v.T @ (w * fg)
        return p.T @ (p * t) + v.T @ (v * ff) + w.T @ (w * gg) + mixed + mixed.T

    @usual_settings()
    def variance(self) -> Any:
        """The diagonal of `covariance`, in the structure of the position."""
        (layout, p, v, w), (t, f, g, ff, gg, fg) = self._arcs(), self._integrals()
        p = p - self._mean()
        terms = p * p * t + v * v * ff + w * w * gg + 2 * (p * (v * f + w * g) + v * w * fg)
        return layout.unflatten(terms.sum(axis=0))
