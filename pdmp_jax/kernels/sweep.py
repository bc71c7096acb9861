"""The default kernel: a sweep of moves, each of which keeps the target."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree, PRNGKey
from jax import Array

from pdmp_jax.kernels.metropolis import metropolis
from pdmp_jax.kernels.state import Info, State, as_placed, placed
from pdmp_jax.kernels.steps import Trace
from pdmp_jax.targets.density import Density
from pdmp_jax.targets.piecewise import Piecewise
from pdmp_jax.xla.eager import Values, namespace
from pdmp_jax.xla.loops import fast_key, in_turn, keys_at, step_key, when
from pdmp_jax.xla.settings import full_precision


class Chain(NamedTuple):
    """One chain between two moves. A log density of NaN is one that is still to be found.

    Attributes:
        undefined_at: The last proposal at which the log density was NaN, or else NaN.
        gradient: That at the point, which flights keep for each other.
        square_speed: ‖v‖² at the end of the last flight, or zero if there was none.
        factor: The chain's own, on the length of its flights: one, unless chains are apart.
    """

    point: Array
    logdensity: Array
    status: Array
    undefined_at: Array
    gradient: Array
    square_speed: Array
    factor: Array

    @classmethod
    def at(cls, point: Values, status: Values, factor: Any = 1) -> "Chain":
        """One chain or many, of which nothing is known but the place."""
        xp = namespace(point, status, factor)
        one, unknown = xp.ones_like(point[..., 0]), xp.full_like(point, np.nan)
        factor = (factor * one).astype(point.dtype)
        return cls(point, np.nan * one, status, unknown, xp.zeros_like(point), 0 * one, factor)

    def judged(
        self, proposal: "Chain", log_weight: Any, uniform: Array, **options: Any
    ) -> tuple["Chain", Info]:
        """The chain after a proposal, with log α = f(x′) − f(x) + `log_weight`."""
        log_ratio = proposal.logdensity - self.logdensity + log_weight
        chain, info = metropolis(self, proposal, proposal.logdensity, log_ratio, uniform, **options)
        where = jnp.where(info.num_undefined > 0, proposal.point, self.undefined_at)
        return chain._replace(undefined_at=where), info


class Move(Protocol):
    """A transition that keeps any density that it is given. It is a pytree of its settings."""

    def apply(self, rng_key: PRNGKey, density: Any, chain: Chain) -> tuple[Chain, Info, ArrayTree]:
        """The chain with its new point and log density, the counts, and statistics to adapt by."""


def swept(
    rng_key: PRNGKey, density: Any, moves: Sequence[Move], chain: Chain
) -> tuple[Chain, Info, tuple[ArrayTree, ...]]:
    """Each move in turn, and their summed counts. A chain with no finite log density stays put."""
    total, statistics = Info.none(), []
    for number, move in enumerate(moves):
        apply = jax.jit(partial(move.apply, key_of_move(rng_key, number), density), inline=True)
        nothing = jax.tree.map(jnp.zeros_like, apply.eval_shape(chain)[1:])
        alive = jnp.isfinite(chain.logdensity) & (chain.status == 0)
        chain, info, own = when(alive, partial(apply, chain), (chain, *nothing))
        total = jax.tree.map(jnp.add, total, info)
        statistics.append(own)
    return chain, total, tuple(statistics)


def key_of_move(rng_key: PRNGKey, number: int) -> Array:
    """A stream of its own. Flights count a step's keys upward, so these count down."""
    return fast_key(keys_at(rng_key, np.int32(-1 - number), 1)[0])


class _Known(NamedTuple):
    """What a `State` keeps for the next sweep.

    Attributes:
        checksum: That of the density for which it is true.
        signature: That of the flights which left the gradient and the speed.
    """

    checksum: Array
    gradient: Array
    square_speed: Array
    signature: Any = np.uint32(0)


def nothing_known(point: Array) -> _Known:
    """That of a new state."""
    return _Known(jnp.uint32(0), jnp.zeros_like(point), jnp.zeros((), point.dtype), jnp.uint32(0))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sweep:
    """A kernel: any `carried` moves, then the `main` one, then the user's further `moves`.

    Attributes:
        main: Flights, or `Gibbs`. It finds the log density if that is unknown.
        signature: A number that is shared only by flights which keep the same gradient in a chain.
        has_events: Whether they run the event loop.
    """

    density: Density
    carried: tuple[Move, ...]
    main: Move
    moves: tuple[Move, ...]
    signature: Array
    has_events: bool = field(metadata={"static": True})
    law = None

    def step(self, rng_key: PRNGKey, chain: Chain) -> tuple[Chain, Trace]:
        if self.moves:  # which have left the gradient stale
            chain = chain._replace(logdensity=jnp.full_like(chain.logdensity, jnp.nan))
        with full_precision():
            for number, move in enumerate(self.carried, len(self.moves)):
                point = move.apply(key_of_move(rng_key, number), self.density, chain)[0].point
                known = jnp.where(jnp.all(point == chain.point), chain.logdensity, jnp.nan)
                chain = chain._replace(point=point, logdensity=known)
            chain, info, own = self.main.apply(rng_key, self.density, chain)
            chain, more, statistics = swept(rng_key, self.density, self.moves, chain)
        info = jax.tree.map(jnp.add, info, more)._replace(acceptance=info.acceptance)
        point, value = (jnp.where(chain.status == 0, part, jnp.nan) for part in chain[:2])
        return chain, Trace(point, value, info, (own, *statistics))

    def step_state(
        self, rng_key: PRNGKey, target: Piecewise, state: State, checksum: Array
    ) -> tuple[State, Info]:
        if state.known is None:
            raise ValueError("The state was made for a sampler that is not adjusted. Call `init`.")
        (state, replaced), known = as_placed(target, state), state.known
        lifted = target.chart.lifted(step_key(rng_key, 1), state.point)
        # Other flights may have left a gradient in other coordinates, or let it go stale.
        alike = known.signature == self.signature
        current = (known.checksum == checksum) & (checksum != 0) & ~replaced & ~state.fresh
        chain = Chain.at(jnp.where(state.fresh, lifted, state.point), state.status, state.caution)
        chain = chain._replace(
            logdensity=jnp.where(current & alike, state.logdensity, jnp.nan),
            gradient=known.gradient,
            square_speed=jnp.where(alike, known.square_speed, 0),
        )
        step: Any = partial(in_turn, Sweep.step) if self.has_events else Sweep.step
        chain, row = step(self, rng_key, chain)
        state = state._replace(
            point=chain.point,
            logdensity=chain.logdensity,
            status=chain.status,
            fresh=jnp.array(False),
            known=_Known(checksum, chain.gradient, chain.square_speed, self.signature),
        )
        return placed(target, state), row.info

    def saved(self, chains: Chain) -> dict[str, Values]:
        return {"format": np.int32(2), "undefined_at": chains.undefined_at}
