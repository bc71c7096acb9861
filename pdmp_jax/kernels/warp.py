"""Flights in the logarithm of the distance to a bound, where the density is unbounded at it.

No reference of a fixed scale can follow x^(−0.7) toward zero, but in log x it is an ordinary tail.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax import Array

from pdmp_jax.kernels.flight import Landing, Launch
from pdmp_jax.kernels.nonstop import Nonstop
from pdmp_jax.targets.density import Density
from pdmp_jax.targets.stand_in import Bounds
from pdmp_jax.xla.eager import Values, namespace, only_if


class Warp(NamedTuple):
    """u = log(x − lower) − log(upper − x), less a term whose bound is infinite; or u = x."""

    lower: Values
    upper: Values

    @classmethod
    def of(cls, bounds: Bounds, warped: Values) -> "Warp":
        xp = namespace(bounds, warped)
        return cls(xp.where(warped, bounds.lower, -np.inf), xp.where(warped, bounds.upper, np.inf))

    def _sides(self) -> tuple[Values, Values]:
        return self.lower > -np.inf, self.upper < np.inf

    def _margins(self, x: Values) -> tuple[Values, Values]:
        xp, (below, above), tiny = namespace(self, x), self._sides(), np.finfo(x.dtype).tiny
        margins = xp.where(below, x - self.lower, 1), xp.where(above, self.upper - x, 1)
        return xp.maximum(margins[0], tiny), xp.maximum(margins[1], tiny)

    def forward(self, x: Values) -> Values:
        xp, (below, above), (first, second) = namespace(self, x), self._sides(), self._margins(x)
        return xp.where(below | above, xp.log(first) - xp.log(second), x)

    def backward(self, u: Array) -> Array:
        below, above = self._sides()
        # From the nearer bound, so that x keeps its precision there.
        both = (self.upper - self.lower) * jax.nn.sigmoid(-jnp.abs(u))
        margin = jnp.where(below & above, both, jnp.exp(jnp.where(below, u, -u)))
        from_below = below & ((u < 0) | ~above)
        return jnp.where(from_below, self.lower + margin, jnp.where(above, self.upper - margin, u))

    def slope(self, x: Values) -> Values:
        """dx/du."""
        xp, (below, above), (first, second) = namespace(self, x), self._sides(), self._margins(x)
        return first * xp.where(below & above, second / (first + second), second)

    def gradient(self, x: Values, gradient: Values) -> Values:
        """The gradient of the density of u, from that of x."""
        xp, (below, above), (first, second) = namespace(self, x), self._sides(), self._margins(x)
        one_sided = below.astype(x.dtype) - above
        bend = xp.where(below & above, (second - first) / (first + second), one_sided)
        return gradient * self.slope(x) + bend

    def rest_of(self, bounds: Bounds) -> Bounds:
        """The bounds that are left for u."""
        xp, (below, above) = namespace(self, bounds), self._sides()
        lower, upper = xp.where(below, -np.inf, bounds.lower), xp.where(above, np.inf, bounds.upper)
        return bounds._replace(lower=lower, upper=upper)


class _Pulled(NamedTuple):
    """As much of the density of u as a flight needs."""

    density: Density
    warp: Warp
    active: Array

    def point(self, u: Array) -> Array:
        return only_if(self.active, lambda: self.warp.backward(u), u)

    def gradient(self, u: Array) -> Array:
        x = self.point(u)
        gradient = self.density.gradient(x)
        return only_if(self.active, lambda: self.warp.gradient(x, gradient), gradient)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Warped:
    """A kind of flight: another kind, in u. The gradients that it keeps are those in u."""

    inner: Nonstop
    warp: Warp

    def fly(
        self, rng_key: PRNGKey, density: Density, launch: Launch, max_events: Values
    ) -> Landing:
        warp, start = self.warp, launch.point
        active = jnp.any(jnp.isfinite(warp.lower) | jnp.isfinite(warp.upper))
        pulled = _Pulled(density, warp, active)
        launch = launch._replace(point=only_if(active, lambda: warp.forward(start), start))
        landing = self.inner.fly(rng_key, pulled, launch, max_events)
        end = pulled.point(landing.point)

        def log_jacobian() -> Array:
            return jnp.sum(jnp.log(warp.slope(end)) - jnp.log(warp.slope(start)))

        change = only_if(active, log_jacobian, jnp.zeros((), end.dtype))
        return landing._replace(point=end, log_weight=landing.log_weight + change)
