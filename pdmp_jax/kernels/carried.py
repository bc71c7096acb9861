"""Carried moves: Metropolis–Hastings on a hinge h, jointly with the parameters x that depend on it.

A hinge is a change point (a "place"), an integer with few values (a "switch"), or whether a
spike-and-slab coefficient is zero (an "atom"). A large change in h alone would be rejected, since x
suits the old h. So x keeps its standardised residual under N(m, (UᵀU)⁻¹), a Laplace approximation
to x given h and the rest:

    x′ = m′ + U′⁻¹ U (x − m)
    log α = f(h′, x′) − f(h, x) + log det U − log det U′ + log q(h | h′) − log q(h′ | h)

The approximation never reads the present x, so the move is exact however poor it is. Where x is
Gaussian it is the sampler with x integrated out, and on a switch it is a reversible jump (Green,
1995).
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax import Array, lax

from pdmp_jax.kernels.conditional import Gaussian, blank, laplace, newton_step
from pdmp_jax.kernels.metropolis import metropolis
from pdmp_jax.kernels.relocation import Relocation, exchanged, relabelled
from pdmp_jax.kernels.slabs import Slabs
from pdmp_jax.kernels.state import Info
from pdmp_jax.kernels.sweep import Chain
from pdmp_jax.targets.hinges import Hinges
from pdmp_jax.tracing.places import put, taken
from pdmp_jax.xla.eager import Values
from pdmp_jax.xla.loops import choose, indices, keys_at, open_uniforms, uniform_index, when

_RELABEL_SHARE = 0.2  # of the proposals for unordered places, those that swap two labels
_SWAP_SHARE = 0.3  # of the proposals for switches, those that exchange two values


class _Current(NamedTuple):
    point: Array
    logdensity: Array
    fit: Gaussian


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Carried:
    """A move. Its statistic is the change in the log density, which it evaluates at both ends.

    Attributes:
        slabs: The coordinates in which x is fitted.
        anchor: Where Newton's method starts, in those coordinates.
        num_proposals: The mean number of proposals in a sweep, which may be less than one.
        price: The cost of one proposal, in about nanoseconds.
    """

    hinges: Hinges
    relocation: Relocation | None
    slabs: Slabs
    anchor: Values
    num_proposals: Values
    price: float = field(metadata={"static": True})

    @property
    def cost(self) -> Values:
        return self.num_proposals * self.price

    def apply(self, rng_key: PRNGKey, density: Any, chain: Chain) -> tuple[Chain, Info, Array]:
        lot = open_uniforms(keys_at(rng_key, 0, 2)[1], 1)[0]
        count = jnp.where(chain.status == 0, jnp.floor(self.num_proposals + lot), 0)
        count = count.astype(jnp.int32)

        def moved() -> tuple[Chain, Array]:
            zeros = jnp.zeros(len(self.hinges.carried), chain.point.dtype)
            first = _Current(chain.point, density(chain.point), blank(zeros, self.hinges.diagonal))
            start = jnp.int32(not self.hinges.carried)
            last = lax.fori_loop(start, count + 1, partial(self._attempt, rng_key, density), first)
            change = jnp.where(last.logdensity > -jnp.inf, last.logdensity - first.logdensity, 0)
            return chain._replace(point=last.point, logdensity=last.logdensity), change

        chain, change = when(count > 0, moved, (chain, jnp.zeros((), chain.point.dtype)))
        return chain, Info.none(), change

    def _attempt(self, rng_key: PRNGKey, density: Any, number: Array, now: _Current) -> _Current:
        """One Metropolis–Hastings update.

        Attempt 0 keeps h. It computes the present fit, and proposes x by a preconditioned
        Crank–Nicolson step, which leaves that Gaussian invariant.
        """
        size, real, dtype = len(self.hinges.carried), number > 0, now.point.dtype
        uniforms = open_uniforms(keys_at(rng_key, number, 1)[0], size + 9).astype(dtype)
        noise, (level,), uniforms = jnp.split(uniforms, [size, size + 1])
        unmoved = now.point, jnp.zeros((), dtype)
        point, log_weight = when(real, lambda: self._proposed(now.point, uniforms), unmoved)
        fit = now.fit
        if size:
            fit = self._fitted(density, point)
            now = now._replace(fit=choose(real, now.fit, fit))
            x, log_jacobian = self.slabs.read(now.point)
            z = now.fit.whitened(x)
            angle = np.pi / 2 * jnp.minimum(2 * uniforms[0], 1)
            fresh = jnp.cos(angle) * z + jnp.sin(angle) * 2**0.5 * lax.erf_inv(2 * noise - 1)
            following = jnp.where(real, z, fresh)
            point, new_jacobian = self.slabs.written(point, fit.coloured(following))
            log_weight += new_jacobian - log_jacobian + jnp.sum(following**2 - z**2) / 2
            log_weight += now.fit.log_determinant - fit.log_determinant
        value = density(point)
        log_ratio = value - now.logdensity + log_weight
        return metropolis(now, _Current(point, value, fit), value, log_ratio, level)[0]

    def _fitted(self, density: Any, point: Array) -> Gaussian:
        def logdensity(x: Array) -> Array:
            there, log_jacobian = self.slabs.written(point, x)
            return density(there) + log_jacobian

        gradient, anchor = partial(self.slabs.gradient, density, point), jnp.asarray(self.anchor)
        if self.hinges.quadratic and self.slabs.warp is None:
            return newton_step(gradient, anchor, self.hinges.diagonal)
        return laplace(logdensity, gradient, anchor, self.hinges.diagonal)

    def _proposed(self, point: Array, uniforms: Array) -> tuple[Array, Array]:
        """A point with other hinges, and log q(h | h′) − log q(h′ | h)."""
        hinges, relocation, (kind, lot) = self.hinges, self.relocation, uniforms[:2]
        chosen, zero = kind * hinges.count - hinges.num_places, jnp.zeros((), point.dtype)
        found = point, zero
        if relocation is not None and hinges.places is not None:
            relabels = (lot < _RELABEL_SHARE * (1 - relocation.sorting)) & (hinges.num_places > 1)
            moved = partial(relocation.proposed, hinges.places, point, uniforms[2:])
            found = when((chosen < 0) & ~relabels, moved, found)
            if hinges.num_places > 1:
                permuted = relabelled(point, hinges.partners, uniforms[2:])
                found = choose(relabels, (permuted, zero), found)
        if hinges.switches or hinges.atoms:
            switched = self._switched(point, lot < _SWAP_SHARE, uniforms[2:])
            found = choose(chosen >= 0, (switched, zero), found)
        return found

    def _switched(self, point: Array, swaps: Array, uniforms: Array) -> Array:
        """The point with another value for one switch or atom, or with two values exchanged."""
        hinges = self.hinges
        if hinges.atoms:
            values, counts = self.slabs.are_on(point).astype(point.dtype), np.full(1, 2)
        else:  # each real keeps its offset from the integer that it rounds to
            reals, counts = taken(point, np.array(hinges.switches)), np.array(hinges.counts)
            values = jnp.floor(reals + 0.5) - np.array(hinges.lowest, point.dtype)
        size, counts = values.size, counts.astype(point.dtype)
        first, shifts = uniform_index(uniforms[0], size), 1 + jnp.floor(uniforms[1] * (counts - 1))
        changed = jnp.where(indices(size) == first, (values + shifts) % counts, values)
        if size > 1:
            second = (first + 1 + uniform_index(uniforms[2], size - 1)) % size
            changed = jnp.where(swaps, exchanged(values, first, second), changed)
        if hinges.atoms:
            return self.slabs.switched(point, changed > 0)
        return put(point, np.array(hinges.switches), reals + (changed - values))
