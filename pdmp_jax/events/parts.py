"""What the engine asks of the part that meets surfaces and of the part that times bounces."""

from typing import Any, NamedTuple, Protocol

from chex import PRNGKey
from jax import Array

from pdmp_jax.tracing.program import Region


class Particle(NamedTuple):
    """Position and velocity in the sampler's coordinates, and the region."""

    z: Array
    velocity: Array
    region: Region


class Deflection(NamedTuple):
    """What is known of a change of velocity: `amount` times an axis, or times a plane's normal."""

    amount: Any = None
    axis: Array | None = None
    plane: Array | None = None


class Hit(NamedTuple):
    """The way is clear for `time`. If `found`, the surface numbered `surface` is met then."""

    time: Array
    found: Array
    surface: Array


class Bound(NamedTuple):
    """Each signed rate is at most intercept + slope × t, for t up to `horizon`."""

    intercept: Array
    slope: Array
    horizon: Array


class Tally(NamedTuple):
    """What bounding the rates has learnt and spent. The first two outlast a step."""

    cell: Array
    caution: Array
    gradients: Array
    violations: Array
    failed: Array


class Surfaces(Protocol):
    """Finds hits. By default, nothing that happens changes the carry."""

    def start(self, particle: Particle) -> Any:
        """The carry at the start of a step, where the particle is at the origin of the step."""

    def renewed(self, carry: Any, particle: Particle) -> Any:
        """The carry at the start of a segment: with little drift, and right for a new velocity."""
        return carry

    def first_hit(self, carry: Any, particle: Particle, limit: Array) -> Hit:
        """The next hit. A search need not look beyond `limit`."""

    def moved(self, carry: Any, time: Array) -> Any:
        """The carry after a flight."""
        return carry

    def deflected(self, carry: Any, particle: Particle, deflection: Deflection) -> Any:
        """The carry after the velocity has changed."""
        return carry

    def normal(self, carry: Any, particle: Particle, index: Array) -> tuple[Array, Array]:
        """The outward unit normal at a hit, and its sign relative to the plane's own normal."""

    def beyond(self, carry: Any, particle: Particle, index: Array, normal: Array) -> Region:
        """The region on the other side."""

    def entered(self, carry: Any, region: Region) -> Any:
        """The carry in a new region."""
        return carry


class Bounces(Protocol):
    """Times bounces. By default, nothing that happens changes the carry."""

    exact: bool

    def start(self, particle: Particle, tally: Tally) -> tuple[Any, Tally]:
        """The carry at the start of a step."""

    def renewed(self, carry: Any, particle: Particle, tally: Tally) -> tuple[Any, Tally]:
        """The carry at the start of a segment: free of drift, and right for a new velocity."""
        return carry, tally

    def bound(
        self, carry: Any, particle: Particle, limit: Array, tally: Tally
    ) -> tuple[Any, Bound, Tally]:
        """A bound on the rates ahead, which need not reach beyond `limit`."""

    def moved(self, carry: Any, time: Array) -> Any:
        """The carry after a flight."""
        return carry

    def deflected(self, carry: Any, particle: Particle, deflection: Deflection) -> Any:
        """The carry after the velocity has changed."""
        return carry

    def propose(
        self, rng_key: PRNGKey, carry: Any, particle: Particle, index: Array, tally: Tally
    ) -> tuple[Any, Array, Array, Tally]:
        """When the bound `index` fires: the carry, whether to bounce, and off which gradient."""

    def entered(self, carry: Any, particle: Particle, tally: Tally) -> tuple[Any, Tally]:
        """The carry in a new region."""
        return carry, tally
