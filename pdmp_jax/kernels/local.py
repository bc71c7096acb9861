"""Local moves: Metropolis within Gibbs for many latents at once.

Blocks of one colour share no term of the log density, so they are conditionally independent. All
are proposed together, and each is accepted or rejected by its own terms.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax import Array, lax

from pdmp_jax.targets.blocks import Family
from pdmp_jax.targets.marginal import weighed
from pdmp_jax.xla.eager import Values
from pdmp_jax.xla.loops import entry, open_uniforms

_TRIES_TO_ARRIVE = 30
_LAZINESS = 0.2  # some chance of staying, or two equally likely values would alternate for ever
LocalDensity = Callable[[Values], Array]


class Tally(NamedTuple):
    """What happened to each block.

    Attributes:
        change: The change in its log density.
        accepted: How many of the random walk's short steps were accepted, of those `tried`.
        surprise: −log P(its value | the rest), if all its values were tried.
        undefined_at: A value of its latent at which the log density was NaN or +∞; or else NaN.
    """

    change: Array
    accepted: Array
    tried: Array
    surprise: Array
    undefined_at: Array

    @classmethod
    def none(cls, latents: Array) -> "Tally":
        zeros = jnp.zeros_like(latents)
        return cls(zeros, zeros, zeros, zeros, jnp.full_like(latents, jnp.nan))


class _Walk(NamedTuple):
    values: Array
    log: Array
    way: Array  # a signed factor on the next step
    tally: Tally


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Local:
    """The moves of one family. The settings matter only to a random walk.

    Attributes:
        steps: For each block, the length of a short step.
        reaches: For each block, the length of the longest step.
        slopes: For each companion, how far it moves for a unit step of its latent.
        arriving: Whether this is the start of warm-up, when a walk only seeks the bulk and need not
            leave the target invariant. Steps then double while they succeed, or while the block is
            outside the support.
    """

    family: Family
    steps: Values
    reaches: Values
    slopes: Values
    arriving: Values

    def swept(self, rng_key: PRNGKey, density: LocalDensity, values: Array) -> tuple[Array, Tally]:
        """The values at the family's `columns`, after a turn for each block."""
        family, count = self.family, values.shape[1]
        rows = 2 if family.values else 2 * family.walk[0] + 1
        move = self._metropolised_gibbs if family.values else self._guided_walk
        uniforms = open_uniforms(rng_key, rows * count).reshape(rows, count).astype(values.dtype)
        turn = partial(move, density, uniforms)
        if family.num_colours == 1:
            return turn(np.True_, values)

        def of_colour(colour: Array, carry: tuple[Array, Tally]) -> tuple[Array, Tally]:
            mine = family.colours == colour
            values, tally = turn(mine, carry[0])
            return values, jax.tree.map(partial(jnp.where, mine), tally, carry[1])

        last = jnp.max(family.colours) + 1
        return lax.fori_loop(jnp.int32(0), last, of_colour, (values, Tally.none(values[0])))

    def _metropolised_gibbs(
        self, density: LocalDensity, uniforms: Array, mine: Values, values: Array
    ) -> tuple[Array, Tally]:
        """Liu's (1996) Metropolised Gibbs: another value, in proportion to its conditional law."""
        options, (now,) = self.family.values, values
        if mine is np.True_:  # with one value for all, most of a term is computed once
            logs = [density(np.full(1, option, now.dtype)) for option in options]
        else:
            each = np.array(options, now.dtype)
            logs = list(lax.map(lambda option: density(jnp.where(mine, option, now)), each))
        weights = weighed(logs)[1]
        others = [jnp.where(now == k, 0, w) for k, w in zip(options, weights, strict=True)]
        forward, proposal = sum(others), picked(options, others, uniforms[0])
        backward = forward - _at(proposal, options, others) + _at(now, options, weights)
        bar = jnp.maximum(forward, backward) + _LAZINESS * jnp.minimum(forward, backward)
        value = jnp.where(mine & (uniforms[1] * bar < forward), proposal, now)
        change = jnp.where(value != now, _at(value, options, logs) - _at(now, options, logs), 0)
        return value[None], tallied(value, options, logs)._replace(change=change)

    def _guided_walk(
        self, density: LocalDensity, uniforms: Array, mine: Values, values: Array
    ) -> tuple[Array, Tally]:
        """Gustafson's (1998) guided walk, which turns round when it is rejected.

        A far step has a length that is uniform in its logarithm, between a short one and the reach.
        """
        family, span = self.family, jnp.log(jnp.maximum(self.reaches / self.steps, 1))
        along = jnp.concatenate([jnp.ones_like(values[:1]), self.slopes])

        usual, share = family.walk

        def attempt(number: Array, walk: _Walk) -> _Walk:
            # Attempt −1 only evaluates the present point, so that the density is compiled once.
            real, row = number >= 0, number % usual
            lot, level = entry(uniforms, 1 + row), entry(uniforms, 1 + usual + row)
            current = walk.log
            far = (lot < share) & ~self.arriving
            short = jnp.abs(0.3 + 1.4 * (lot - share) / (1 - share))
            length = (
                self.steps * jnp.where(far, jnp.exp(span * lot / share), short) * jnp.abs(walk.way)
            )
            length = jnp.maximum(jnp.round(length), 1) if family.whole else length
            proposal = walk.values + jnp.where(real & mine, jnp.sign(walk.way) * length, 0) * along
            found = density(proposal)
            log, lost = jnp.where(found < jnp.inf, found, -jnp.inf), current == -jnp.inf
            # A block outside the support accepts its first step, since its present value may be
            # what keeps its neighbours outside too.
            drifts = (
                lost & (number == 0) & (proposal[0] >= family.lower) & (proposal[0] <= family.upper)
            )
            moves, counts = real & mine & (drifts | (jnp.log(level) < log - current)), real & ~far
            growth = jnp.where(self.arriving, jnp.where(moves | lost, 2, 0.6), 1)
            tally = walk.tally._replace(
                change=walk.tally.change + jnp.where(moves, log - current, 0),
                accepted=walk.tally.accepted + (counts & moves),
                tried=walk.tally.tried + counts,
                undefined_at=jnp.where(
                    counts & ~(found < jnp.inf), proposal[0], walk.tally.undefined_at
                ),
            )
            return _Walk(
                jnp.where(moves, proposal, walk.values),
                jnp.where(moves | ~real, log, current),
                jnp.where(real, jnp.where(moves, growth, -growth) * walk.way, walk.way),
                tally,
            )

        way = jnp.where(uniforms[0] < 0.5, -1, 1).astype(values.dtype)
        first = _Walk(values, jnp.zeros_like(way), way, Tally.none(way))
        tries = jnp.where(self.arriving, jnp.int32(_TRIES_TO_ARRIVE), jnp.int32(usual))
        walk = lax.fori_loop(jnp.int32(-1), tries, attempt, first)
        return walk.values, walk.tally


def picked(options: range, weights: Sequence[Array], uniforms: Array) -> Array:
    """For each block, an option in proportion to its weight."""
    *passed, total = accumulate(weights)
    return sum((part < uniforms * total for part in passed), jnp.full_like(total, options[0]))


def tallied(value: Array, options: range, logs: Sequence[Array]) -> Tally:
    """The `Tally` of blocks at `value`, given their log densities at all the options."""
    top, weights = weighed(logs)
    tally = Tally.none(value)._replace(
        surprise=top + jnp.log(sum(weights)) - _at(value, options, logs)
    )
    for option, log in zip(options, logs, strict=True):
        tally = tally._replace(undefined_at=jnp.where(log < jnp.inf, tally.undefined_at, option))
    return tally


def _at(value: Array, options: range, rows: Sequence[Array]) -> Array:
    found = rows[0]
    for option, row in zip(options[1:], rows[1:], strict=True):
        found = jnp.where(value == option, row, found)
    return found
