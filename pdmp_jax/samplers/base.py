"""What the engine needs to know about a sampler."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax import Array

from pdmp_jax.arguments import require_number
from pdmp_jax.boundary import Crossing, Kernel
from pdmp_jax.flow import Flow
from pdmp_jax.velocity import REFRESHMENTS, VelocityLaw
from pdmp_jax.xla.loops import is_traced


@dataclass(frozen=True)
class Dynamics:
    """The process inside a region.

    Attributes:
        name: The function that makes this sampler.
        flow: The motion between events.
        rates: `rates(v, g)`, a vector linear in g whose positive parts are the bounce rates.
        bounce: `bounce(rng_key, v, g, index)`, the velocity after the rate `index` has fired.
        refresh_rate: The default, in refreshments per time taken to travel one basis vector.
        per_coordinate: Whether each coordinate has its own rate, and a bounce changes it alone.
    """

    name: str
    flow: Flow
    rates: Callable[[Array, Array], Array]
    bounce: Callable[[Array, Array, Array, Array], Array]
    refresh_rate: float
    per_coordinate: bool = False


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Sampler:
    """A sampler's settings, which know no target. A setting that is `None` is left to tuning."""

    dynamics: Dynamics = field(metadata={"static": True})
    law: VelocityLaw = field(metadata={"static": True})
    boundary: Kernel = field(metadata={"static": True})
    refresh: str = field(default="full", metadata={"static": True})
    persistence: float = field(default=0.7, metadata={"static": True})
    refresh_rate: Any = None
    basis: Any = None
    center: Any = None

    def refreshed(self, rng_key: PRNGKey, velocity: Array) -> Array:
        """The velocity after a refreshment."""
        return REFRESHMENTS[self.refresh][0](rng_key, velocity, self.law, self.persistence)

    def unit_time(self, dimension: int) -> float:
        """The time a typical coordinate takes to travel one basis vector."""
        if self.law.name == "axes":
            return float(dimension)
        return math.sqrt(dimension) if self.law.unit_speed else 1.0

    def default_refresh_rate(self, dimension: int) -> float:
        """A rate that forgets the velocity about as fast for every kind of refreshment."""
        if self.law.name == "axes":  # in a flat region, nothing else changes the axis
            return self.dynamics.refresh_rate
        share = {"full": 1, "autoregressive": 1 - self.persistence, "coordinate": 1 / dimension}
        return self.dynamics.refresh_rate / self.unit_time(dimension) / share[self.refresh]

    def __repr__(self) -> str:
        kernel = getattr(self.boundary, "__name__", self.boundary)
        shown = [f"boundary={kernel}", f"law={self.law.name}", f"refresh={self.refresh!r}"]
        for name in ("refresh_rate", "basis", "center"):
            value = getattr(self, name)
            if value is not None:
                hidden = np.ndim(value) or is_traced(value)
                shown.append(f"{name}=<{np.shape(value)}>" if hidden else f"{name}={value:.3g}")
        return f"{self.dynamics.name}({', '.join(shown)})"


def validated(sampler: Sampler) -> Sampler:
    """Raise if the settings cannot make a valid sampler, and turn lists into arrays."""
    law = sampler.law
    allowed = [kind for kind, (_, laws) in REFRESHMENTS.items() if law in laws]
    if sampler.refresh not in allowed:
        raise ValueError(
            f"refresh={sampler.refresh!r} does not keep the {law.name} velocity law; "
            f"choose from {allowed}."
        )
    if not 0 <= sampler.persistence < 1:
        raise ValueError(f"persistence must be in [0, 1), not {sampler.persistence}.")
    if not callable(sampler.boundary):
        raise TypeError(
            "boundary must be a function kernel(rng_key, velocity, crossing, law), such as "
            f"pdmp_jax.boundary.resample, not {sampler.boundary!r}."
        )
    require_number("refresh_rate", sampler.refresh_rate, zero_allowed=True)
    basis, center = (
        value if value is None or is_traced(value) else np.asarray(value, float)
        for value in (sampler.basis, sampler.center)
    )
    if basis is not None:
        _require_basis(basis)
    if isinstance(center, np.ndarray) and not np.isfinite(center).all():
        raise ValueError("center must be finite.")
    return replace(sampler, basis=basis, center=center)


def require_fit(sampler: Any, dimension: int, dtype: Any) -> None:
    """Raise unless `sampler` can run on positions of this size."""
    if not isinstance(sampler, Sampler):
        raise TypeError(
            f"sampler must be made by a call such as pdmp_jax.zig_zag(), not {sampler!r}."
        )
    for name in ("basis", "center"):
        value = getattr(sampler, name)
        shapes = [(dimension,), (dimension, dimension)] if name == "basis" else [(dimension,)]
        if value is not None and np.shape(value) not in shapes:
            raise ValueError(
                f"{name} has shape {np.shape(value)}, but the target has {dimension} free "
                f"coordinates; give it the shape {' or '.join(map(str, shapes))}."
            )

    def try_kernel(vector: Array) -> Array:
        crossing = Crossing(vector, vector[0])
        return sampler.boundary(jax.random.key(0), vector, crossing, sampler.law)

    probe = jax.ShapeDtypeStruct((dimension,), dtype)
    if len(shape := jax.eval_shape(sampler.dynamics.rates, probe, probe).shape) != 1:
        raise ValueError(f"rates must return a vector, such as rate[None], not the shape {shape}.")
    result = jax.eval_shape(try_kernel, probe)
    if getattr(result, "shape", None) != (dimension,):
        raise ValueError(f"boundary must return a velocity of shape ({dimension},), not {result}.")


def _require_basis(basis: Any) -> None:
    shape = jnp.shape(basis)
    if len(shape) not in (1, 2) or shape[0] != shape[-1]:
        raise ValueError(f"basis must be a square matrix or a vector of scales, not shape {shape}.")
    if is_traced(basis):
        return
    lengths = np.abs(basis) if basis.ndim == 1 else np.linalg.norm(basis, axis=1)
    regular = np.isfinite(basis).all() and (lengths > 0).all()
    if regular and basis.ndim == 2:
        # Coordinates may be in any units, so rows are scaled before the rank is found.
        regular = np.linalg.matrix_rank(basis / lengths[:, None], tol=1e-7) == len(basis)
    if not regular:
        raise ValueError(
            "basis is singular or not finite, so the sampler could not reach every point. "
            "Its columns must be independent, and its scales non-zero."
        )
