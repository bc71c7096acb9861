"""Variable selection by adding, deleting and swapping columns of a design matrix.

The linear predictor η = Xβ is cached, so a change of one coefficient costs one pass over the rows
(Luu and others, 2024). A block is an inclusion indicator with its coefficient (the "slab"). Each in
turn is proposed from a Gaussian approximation to its full conditional, and accepted by
Metropolis–Hastings. A block that is excluded ("off") and stays so costs two inner products.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax import Array, lax

from pdmp_jax.kernels.conditional import Parabola, laplace, parabola_through
from pdmp_jax.kernels.laws import log_sum
from pdmp_jax.targets.density import Density
from pdmp_jax.targets.design import Design
from pdmp_jax.tracing.places import put, taken
from pdmp_jax.xla.loops import choose, dot, entry, indices, keys_at, open_uniforms, when

NUM_SWAPS = 2  # in a sweep
_AT_ONCE = 16  # columns that are screened together
_KINK_OFFSET = 1e-4
_MAX_INCLUSION = 0.95  # the most that a proposal may favour a block's being on
_Terms = Callable[[Array, Array], tuple[Array, Array]]


class _Blocks(NamedTuple):
    """The state of a sweep. All but `product` and `likelihood` have an entry for each block."""

    on: Array
    slabs: Array
    priors: Array
    coefficients: Array
    product: Array
    likelihood: Array


def swept(
    rng_key: PRNGKey, design: Design, density: Density, consts: list[Any], point: Array
) -> tuple[Array, Array]:
    """The point after a turn for each block and some swaps, and the change in the log density."""
    count, product = len(design.entries), design.product(consts, point)
    prior = design.family.local_density(density, [*consts, product], point)
    likelihood = design.likelihood(consts, point)

    def terms(on: Array, slabs: Array) -> tuple[Array, Array]:
        values = _packed(design, on, slabs)
        logs = prior(values) + (0 if design.half is None else ~on * jnp.log(2 * design.half))
        return logs, design.coefficients(consts, point, values)

    on, slabs = _unpacked(design, taken(point, design.family.columns))
    first = _Blocks(on, slabs, *terms(on, slabs), product, likelihood(product))
    uniforms = open_uniforms(keys_at(rng_key, 0, 2)[1], 3 * count).astype(point.dtype)
    lots, *noise = uniforms.reshape(3, count)
    sweep = _Sweep.of(design, terms, likelihood, lots)
    last = sweep.run(rng_key, first if design.half is not None else sweep.refreshed(first, *noise))

    change = jnp.sum(jnp.where(last.priors != first.priors, last.priors - first.priors, 0))
    if design.half is not None:
        change += jnp.sum((1.0 * last.on - first.on) * jnp.log(2 * design.half), dtype=point.dtype)
    point = put(point, design.family.part.columns, _packed(design, last.on, last.slabs).ravel())
    return point, change + last.likelihood - first.likelihood


def _packed(design: Design, on: Array, slabs: Array) -> Array:
    """The blocks' entries in the point."""
    if design.half is None:
        return jnp.stack([on.astype(slabs.dtype), slabs])
    return jnp.where(on, slabs + jnp.where(slabs < 0, -1, 1) * design.half, 0)[None]


def _unpacked(design: Design, values: Array) -> tuple[Array, Array]:
    if design.half is None:
        return values[0] > 0.5, values[1]
    return jnp.abs(values[0]) > design.half, values[0] - jnp.sign(values[0]) * design.half


def _student_t(uniform: Array, mean: Array, precision: Array) -> Array:
    """A Student-t draw with two degrees of freedom.

    An independence proposal with lighter tails than its target can stay stuck far out.
    """
    return mean + (2 * uniform - 1) * lax.rsqrt(2 * uniform * (1 - uniform) * precision)


def _log_student_t(x: Array, mean: Array, precision: Array) -> Array:
    return jnp.log(precision) / 2 - 1.5 * jnp.log(2 + precision * (x - mean) ** 2)


@dataclass(frozen=True)
class _Sweep:
    """What holds throughout one sweep.

    Attributes:
        terms: From all switches and slabs, each block's log prior and its coefficient.
        off: A Gaussian approximation to each slab's prior when it is off; `on` likewise.
        offsets: With `slopes`, a linear approximation to the coefficient as a function of its slab.
        lots: For each block, the uniform number that proposes whether it is on.
    """

    design: Design
    terms: _Terms
    likelihood: Density
    off: Parabola
    on: Parabola
    offsets: Array
    slopes: Array
    lots: Array

    @classmethod
    def of(cls, design: Design, terms: _Terms, likelihood: Density, lots: Array) -> "_Sweep":
        def fitted(state: Array) -> Parabola:
            on = jnp.full(lots.shape, state)
            return parabola_through(lambda slabs: terms(on, slabs)[0], jnp.zeros_like(lots))

        both = lax.map(fitted, np.array([False, True]))
        off, on = (Parabola._make(part[state] for part in both) for state in (0, 1))
        step, all_on = lax.rsqrt(on.precision), jnp.ones(lots.shape, bool)
        here, there = (terms(all_on, on.mean + shift)[1] for shift in (0, step))
        return cls(design, terms, likelihood, off, on, here, (there - here) / step, lots)

    def refreshed(self, now: _Blocks, noise: Array, levels: Array) -> _Blocks:
        """Update all excluded slabs at once, from their prior. The likelihood ignores them."""
        mean, precision, _ = self.off
        slabs = _student_t(noise, mean, precision)
        priors, coefficients = self.terms(now.on, slabs)
        log_ratio = priors - now.priors + _log_student_t(now.slabs, mean, precision)
        moves = jnp.log(levels) < log_ratio - _log_student_t(slabs, mean, precision)
        moves &= ~now.on & (coefficients == now.coefficients) & (priors < jnp.inf)
        slabs, priors = choose(moves, (slabs, priors), (now.slabs, now.priors))
        return now._replace(slabs=slabs, priors=priors)

    def run(self, rng_key: PRNGKey, first: _Blocks) -> _Blocks:
        count = len(self.lots)

        def turn(carry: tuple[Array, _Blocks]) -> tuple[Array, _Blocks]:
            start, now = carry
            number = when(start < count, partial(self._next_event, now, start), start)
            uniforms = open_uniforms(keys_at(rng_key, number + 1, 1)[0], 5).astype(self.lots.dtype)
            swaps = number >= count
            leaving = when(swaps, partial(_categorical, 1.0 * now.on, uniforms[0]), number)
            return number + 1, self._updated(now, leaving, swaps, uniforms[1:])

        return lax.while_loop(lambda c: c[0] < count + NUM_SWAPS, turn, (jnp.int32(0), first))[1]

    def _score(self, product: Array) -> Array:
        # A logistic likelihood is coded with a branch at η = 0, which is exactly where η is in the
        # empty model. Rounding in the cached η would then pick the branch, so that the proposal
        # would depend on the chain's history and bias the draws. The offset avoids that point.
        return self.likelihood.gradient(product + _KINK_OFFSET)

    def _derivatives(self, product: Array) -> tuple[Array, Array]:
        """Each row's score and observed information; or with no curvature, its squared score."""
        score, bend = jax.jvp(self._score, (product,), (jnp.ones_like(product),))
        information = jnp.where((bend < 0) & (bend > -jnp.inf), -bend, 0)
        return score, jnp.where(jnp.any(information > 0), information, score**2)

    def _log_odds(self, start: Array | int, size: int, score: Array, information: Array) -> Array:
        """Approximate log odds of inclusion for `size` consecutive blocks, by Laplace's method.

        The score and the information are those of the model without these blocks.
        """
        part = partial(lax.dynamic_slice_in_dim, start_index=start, slice_size=size)
        rows, on, off, offsets, slopes = jax.tree.map(
            part, (self.design.rows, self.on, self.off, self.offsets, self.slopes)
        )
        whole = size == len(self.lots)  # then the mean information saves a pass over the matrix
        pull = rows @ score
        stiffness = self.design.norms * jnp.mean(information) if whole else rows**2 @ information
        precision = on.precision + slopes**2 * stiffness
        gain = offsets * (pull - stiffness * offsets / 2)
        gain += (slopes * (pull - stiffness * offsets)) ** 2 / (2 * precision)
        volume = 2 * np.pi if self.design.half is not None else off.precision
        log_odds = on.height - off.height + gain + jnp.log(volume / precision) / 2
        return jnp.where(jnp.isnan(log_odds), 0, log_odds)

    def _inclusion_probabilities(self, log_odds: Array) -> Array:
        """The probabilities of proposing "on", kept from 0 and 1 as the odds may be wrong."""
        return jnp.clip(jax.nn.sigmoid(log_odds), 0.5 / len(self.lots), _MAX_INCLUSION)

    def _next_event(self, now: _Blocks, start: Array) -> Array:
        """The next block that is in the product, or is proposed to be; or else their count."""
        count, derivatives = len(self.lots), self._derivatives(now.product)
        inside = now.on | (now.coefficients != 0)

        def screened(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            first = jnp.minimum(carry[0], count - _AT_ONCE)
            lots, own = (lax.dynamic_slice_in_dim(x, first, _AT_ONCE) for x in (self.lots, inside))
            chances = self._inclusion_probabilities(self._log_odds(first, _AT_ONCE, *derivatives))
            numbers = first + indices(_AT_ONCE)
            due = (own | (lots < chances)) & (numbers >= carry[0])
            return jnp.min(jnp.where(due, numbers, first + _AT_ONCE)), jnp.any(due)

        def going(carry: tuple[Array, Array]) -> Array:
            return ~carry[1] & (carry[0] < count)

        return lax.while_loop(going, screened, (start, jnp.array(False)))[0]

    def _slab_fit(self, base: Array, number: Array) -> tuple[Array, Array]:
        """The mean and the precision of a slab that is on, given the product without it."""
        own = self.design.rows, self.on.mean, self.on.precision, self.offsets, self.slopes
        row, mean, precision, offset, slope = (entry(part, number) for part in own)

        def product(x: Array) -> Array:
            return base + (offset + slope * (x[0] - mean)) * row

        def logdensity(x: Array) -> Array:
            return self.likelihood(product(x)) - precision * (x[0] - mean) ** 2 / 2

        def gradient(x: Array) -> Array:
            return slope * dot(row, self._score(product(x))) - precision * (x - mean)

        fit = laplace(logdensity, gradient, mean[None], True)
        return fit.mean[0], fit.root[0] ** 2

    def _updated(self, now: _Blocks, leaving: Array, swaps: Array, uniforms: Array) -> _Blocks:
        """After a proposal for one block. In a swap it goes off, and another comes on."""
        rows, numbers = self.design.rows, indices(len(self.lots))
        base = now.product - entry(now.coefficients, leaving) * entry(rows, leaving)
        derivatives, was_on = self._derivatives(base), entry(now.on, leaving)
        chance = self._inclusion_probabilities(self._log_odds(leaving, 1, *derivatives))[0]
        is_on = swaps | (entry(self.lots, leaving) < chance)
        log_weight = jnp.log(jnp.where(was_on, chance, 1 - chance))
        log_weight -= jnp.log(jnp.where(is_on, chance, 1 - chance))

        def partner() -> tuple[Array, Array]:
            logs = jnp.clip(self._log_odds(0, numbers.size, *derivatives), -30, 1e4)
            ahead = jnp.where(now.on, -jnp.inf, logs)
            chosen = _categorical(jnp.exp(ahead - jnp.max(ahead)), uniforms[0])
            back = jnp.where((now.on & (numbers != leaving)) | (numbers == chosen), -jnp.inf, logs)
            change = entry(back, leaving) - log_sum(back) - entry(ahead, chosen) + log_sum(ahead)
            return chosen, jnp.where(was_on & (change < jnp.inf), change, jnp.nan)

        entering, log_weight = when(swaps, partner, (leaving, log_weight))
        new = self._slab_fit(base, entering)
        old = when(swaps, partial(self._slab_fit, base, leaving), new)
        idle, woken = ([entry(part, n) for part in self.off[:2]] for n in (leaving, entering))
        slab, spare = _student_t(uniforms[1], *new), _student_t(uniforms[2], *idle)
        log_weight += jnp.where(was_on, _log_student_t(entry(now.slabs, leaving), *old), 0)
        log_weight -= jnp.where(is_on, _log_student_t(slab, *new), 0)
        if self.design.half is None:  # a slab that is off has a value too
            log_weight += (swaps | ~was_on) * _log_student_t(entry(now.slabs, entering), *woken)
            log_weight -= (swaps | ~is_on) * _log_student_t(spare, *idle)

        goes, comes = numbers == leaving, (numbers == entering) & is_on
        on = now.on & ~goes | comes
        slabs = jnp.where(comes, slab, jnp.where(goes, spare, now.slabs))
        priors, coefficients = self.terms(on, slabs)
        product = base + entry(coefficients, entering) * entry(rows, entering)
        proposal = _Blocks(on, slabs, priors, coefficients, product, self.likelihood(product))
        change = jnp.sum(jnp.where(goes | comes, priors - now.priors, 0))
        change += proposal.likelihood - now.likelihood
        # A swap is reversible only if it and its reverse are proposed from the same `base`.
        alike = (entry(coefficients, leaving) == 0) & (entry(now.coefficients, entering) == 0)
        sound = (alike | ~swaps) & (was_on | is_on) & jnp.isfinite(proposal.likelihood)
        sound &= jnp.all(jnp.isfinite(priors) | ~(goes | comes))
        return choose(sound & (jnp.log(uniforms[3]) < change + log_weight), proposal, now)


def _categorical(weights: Array, uniform: Array) -> Array:
    """An index, in proportion to its weight. A scan, unlike `cumsum`, can be in a fused loop."""
    total, sums = lax.scan(lambda total, w: (total + w,) * 2, jnp.zeros((), weights.dtype), weights)
    return jnp.sum(sums[:-1] < uniform * total, dtype=jnp.int32)
