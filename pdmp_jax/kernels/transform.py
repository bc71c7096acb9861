"""Flights after a change of variables."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
from chex import PRNGKey
from jax import Array

from pdmp_jax.kernels.flight import Kind, Landing, Launch


class Transform(Protocol):
    """A map between the point x and the coordinates u in which flights move. It is a pytree."""

    def inward(self, x: Array) -> tuple[Array, Array]:
        """u, and log |det dx/du|."""

    def outward(self, u: Array) -> tuple[Array, Array]:
        """x, and log |det dx/du|."""

    def pulled(self, density: Any, u: Array) -> Array:
        """The gradient of the log density of u, by `density.gradient` in x."""


class Pulled(NamedTuple):
    """The density of u, from that of x."""

    density: Any
    transform: Transform

    def __call__(self, u: Array) -> Array:
        x, log_volume = self.transform.outward(u)
        return self.density(x) + log_volume

    def gradient(self, u: Array) -> Array:
        return self.transform.pulled(self.density, u)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Transformed:
    """A kind of flight: another kind, in u. The gradients that it keeps are those in u."""

    inner: Kind
    transform: Transform

    def fly(self, rng_key: PRNGKey, density: Any, launch: Launch, max_events: Any) -> Landing:
        start, before = self.transform.inward(launch.point)
        pulled = Pulled(density, self.transform)
        landing = self.inner.fly(rng_key, pulled, launch._replace(point=start), max_events)
        end, after = self.transform.outward(landing.point)
        return landing._replace(point=end, log_weight=landing.log_weight + after - before)


def as_flown(kind: Kind, density: Any, point: Array) -> tuple[Any, Array]:
    """A density and a point, in the coordinates in which a kind of flight moves."""
    while isinstance(kind, Transformed):
        density, point = Pulled(density, kind.transform), kind.transform.inward(point)[0]
        kind = kind.inner
    return density, point
