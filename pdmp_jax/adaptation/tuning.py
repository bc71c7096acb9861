"""Learn the sampler's settings from a window of warm-up draws, pooled over chains."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pdmp_jax.kernels.plan import Plan, make_plan
from pdmp_jax.kernels.steps import Trace
from pdmp_jax.samplers.base import Sampler
from pdmp_jax.targets.frame import inverse_of, is_regular, row_lengths
from pdmp_jax.targets.piecewise import Piecewise
from pdmp_jax.xla.loops import light_jit

# The step time aims at this decay of the slowest autocorrelation from one draw to the next.
_DECAY = 1.2
_STEP_LIMITS, _REFRESH_LIMITS = (0.5, 300.0), (0.25, 3.0)
# Keeping a draw costs about as much as this many events, so shorter steps would be a waste.
_FEWEST_EVENTS = 6


def event_budget(dimension: int) -> int:
    """The most iterations of the loop in one step of warm-up. Tuning aims for at most a third."""
    return 6000 + 150 * dimension


class Tuning(NamedTuple):
    """The settings so far.

    Attributes:
        unit: The time in which a typical coordinate moves by its standard deviation.
        relative_step: The step time, in units.
        relative_refresh: The refreshment rate, relative to the sampler's default for one unit.
        num_doublings: For how many windows in a row the draws have outgrown the basis.
    """

    basis: Array
    center: Array
    unit: Array
    relative_step: Array
    relative_refresh: Array
    num_doublings: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """A target, and what the user, or the target's own Gaussian, has fixed."""

    matched: bool = field(metadata={"static": True})
    dense: bool = field(metadata={"static": True})
    aligned: bool = field(metadata={"static": True})
    target: Piecewise
    sampler: Sampler
    step_time: Any
    cell_time: Any

    def first_tuning(self, points: Array, scales: Array) -> Tuning:
        """A tuning from scales alone."""
        dtype, size = points.dtype, points.shape[1]
        basis, unit = jnp.diag(scales) if self.dense else scales, jnp.ones((), dtype)
        if self.sampler.basis is not None:
            basis = jnp.asarray(self.sampler.basis, dtype)
            spread = _whitened(jnp.diag(scales) if basis.ndim == 2 else scales, basis)
            unit = self.limited(jnp.sqrt(jnp.sum(spread**2) / size))
        one = jnp.ones((), dtype)
        return Tuning(
            basis, points.mean(0), unit * self.sampler.unit_time(size), 2 * one, one, 0 * one
        )

    def limited(self, unit: Array) -> Array:
        """A curved flow turns back after about one unit of time, however wide the target."""
        return jnp.minimum(unit, 1) if self.sampler.dynamics.flow.curved else unit

    def settled(self, tuning: Tuning) -> tuple[Sampler, Array, Array]:
        """The sampler, the step time and the cell time, with what the user set left as it is."""
        sampler, size, dtype = self.sampler, self.target.dimension, self.target.dtype

        def given(value: Any, tuned: Array) -> Array:
            return jnp.asarray(tuned if value is None else value, dtype)

        rate = (
            tuning.relative_refresh
            * sampler.default_refresh_rate(size)
            * sampler.unit_time(size)
            / tuning.unit
        )
        center = given(sampler.center, tuning.center) if sampler.dynamics.flow.curved else None
        basis, rate = given(sampler.basis, tuning.basis), given(sampler.refresh_rate, rate)
        return (
            replace(sampler, basis=basis, center=center, refresh_rate=rate),
            given(self.step_time, tuning.relative_step * tuning.unit),
            given(self.cell_time, 2 * tuning.unit),
        )


@jax.jit
def planned(problem: Problem, tuning: Tuning) -> tuple[Plan, Sampler, Array, Array]:
    """The plan for a tuning, its sampler, the step time for draws, and that for warm-up."""
    sampler, step_time, cell_time = problem.settled(tuning)
    plan = make_plan(
        problem.target, sampler, problem.matched, cell_time, tabled=True, aligned=problem.aligned
    )
    return plan, sampler, step_time, tuning.relative_step * tuning.unit


class _Window(NamedTuple):
    """Which chains of a window are whole, and how many draws they hold."""

    alive: Array
    size: Array

    def centred(self, values: Array) -> tuple[Array, Array]:
        # Less a typical value first, so that a constant comes out as exactly zero.
        anchor, alive = values[jnp.argmax(self.alive), 0], self.alive[:, None, None]
        values = jnp.where(alive, values - anchor, 0)
        mean = values.sum((0, 1)) / self.size
        return jnp.where(alive, values - mean, 0), anchor + mean

    def total(self, values: Array) -> Array:
        return jnp.sum(jnp.where(self.alive[:, None], values, 0).astype(self.size.dtype))


@light_jit
def adapted(problem: Problem, tuning: Tuning, trace: Trace) -> Tuning:
    """The tuning after one window. What comes out unsound is left as it was."""
    skip = trace.points.shape[1] // 5  # the chains are still settling to the last change
    trace = jax.tree.map(lambda rows: rows[:, skip:], trace)
    alive = jnp.isfinite(trace.logdensity[:, -1])
    window = _Window(alive, jnp.sum(alive).astype(tuning.unit.dtype) * trace.points.shape[1])
    offsets, center = window.centred(trace.points)
    with jax.default_matmul_precision("highest"):
        new, growth = _reshaped(problem, tuning._replace(center=center), window, offsets)
    relative_step, relative_refresh = _paced(tuning, window, trace, offsets, informative=growth < 3)
    new = new._replace(
        relative_step=relative_step,
        relative_refresh=relative_refresh,
        num_doublings=(tuning.num_doublings + 1) * (growth > 2),
    )
    return jax.tree.map(
        lambda a, b: jnp.where(jnp.all(jnp.isfinite(a)), a, b).astype(b.dtype), new, tuning
    )


def _reshaped(
    problem: Problem, tuning: Tuning, window: _Window, offsets: Array
) -> tuple[Tuning, Array]:
    """The basis and the unit of time that fit the draws, and the most that either has grown."""
    size, basis = offsets.shape[2], tuning.basis
    z = _whitened(offsets, basis)
    flat, unit_time = z.reshape(-1, size), problem.sampler.unit_time(size)
    if problem.sampler.basis is not None:
        unit = unit_time * problem.limited(jnp.sqrt(jnp.sum(z**2) / (window.size * size)))
        unit = jnp.where(unit > 0, unit, tuning.unit)
        return tuning._replace(unit=unit), unit / tuning.unit
    persistence = jnp.clip(jnp.mean(_autocorrelation(z, 1)), 0, 0.98)
    effective = window.size * (1 - persistence) / (1 + persistence)
    stretch = _stretch(flat, window.size, effective, dense=basis.ndim == 2)
    stretched = basis * stretch if basis.ndim == 1 else basis @ stretch
    basis = jnp.where(is_regular(stretched, slack=10), stretched, basis)
    growth = jnp.max(row_lengths(stretch))
    return tuning._replace(basis=basis, unit=jnp.full_like(tuning.unit, unit_time)), growth


def _paced(
    tuning: Tuning, window: _Window, trace: Trace, offsets: Array, informative: Array
) -> tuple[Array, Array]:
    """The relative step and refreshment rate. Under far too small a basis, draws say little."""
    standard = offsets / jnp.max(jnp.abs(offsets), axis=(0, 1))
    energies = jnp.concatenate([standard**2, trace.logdensity[..., None]], axis=-1)
    linear = _decay(standard, window.size)
    energy = _decay(window.centred(energies)[0], window.size)
    longer = jnp.clip(_DECAY / jnp.minimum(linear, energy), 0.7, 2.5)
    work = window.total(trace.info.num_events + trace.info.num_gradients // 2)
    per_event = window.total(trace.elapsed) / work / tuning.unit
    relative_step = tuning.relative_step * jnp.where(informative, longer, 1)
    relative_step = jnp.maximum(
        relative_step, jnp.minimum(_FEWEST_EVENTS * per_event, 1.5 * tuning.relative_step)
    )
    relative_step = jnp.minimum(relative_step, event_budget(offsets.shape[2]) / 3 * per_event)
    # Refreshment mixes the squares and the log density, and slows the coordinates.
    relative_refresh = tuning.relative_refresh * jnp.where(
        informative, jnp.clip(jnp.sqrt(linear / energy), 0.7, 1.4), 1
    )
    return jnp.clip(relative_step, *_STEP_LIMITS), jnp.clip(relative_refresh, *_REFRESH_LIMITS)


def _whitened(offsets: Array, basis: Array) -> Array:
    return offsets / basis if basis.ndim == 1 else offsets @ inverse_of(basis).T


def _autocorrelation(centred: Array, lag: int) -> Array:
    """About the pooled mean, so that chains stuck apart look slow. Zero for a constant."""
    early, late = centred[:, :-lag], centred[:, lag:]
    scale = jnp.sum(early**2 + late**2, axis=(0, 1)) / 2
    return jnp.where(scale > 0, jnp.sum(early * late, axis=(0, 1)) / scale, 0)


def _decay(centred: Array, count: Array) -> Array:
    """The rate, per draw, at which the slowest of some series forgets. At most 3."""
    chance = jnp.sqrt(2 * float(np.log(1 + centred.shape[-1])) / count)  # the largest of so many
    rates = [jnp.asarray(3.0, centred.dtype)]
    lasting = jnp.ones(centred.shape[-1], centred.dtype)
    for lag in (1, 2, 3, 4):
        # A correlation that has dipped and comes back is an orbit, not slowness.
        lasting = jnp.minimum(lasting, _autocorrelation(centred, lag))
        excess = jnp.max(lasting) - chance * (1 if lag == 1 else 1.5)
        rates.append(jnp.where(excess > 0.05, -jnp.log(excess) / lag, 3))
    return jnp.min(jnp.stack(rates))


def _stretch(z: Array, count: Array, effective: Array, dense: bool) -> Array:
    """The change of basis that would whiten z, less what chance explains."""
    deviations = jnp.sqrt(jnp.sum(z**2, axis=0) / count)
    logs = jnp.log(jnp.clip(deviations, 1e-3, 1e2))
    # James–Stein shrinkage of the log scales toward their mean.
    trust = jnp.maximum(1 - 0.7 / effective / (jnp.var(logs) + 1e-9), 0)
    scales = jnp.exp(logs.mean() + trust * (logs - logs.mean()))
    if not dense:
        return scales
    standard = z / jnp.where(deviations > 0, deviations, 1)
    values, vectors = jnp.linalg.eigh(standard.T @ standard / count)
    # Eigenvalues inside the Marchenko–Pastur band would arise with no correlation at all.
    reach = 1.1 * jnp.sqrt(z.shape[1] / effective)
    chance = (values > jnp.where(reach < 1, (1 - reach) ** 2, -1)) & (values < (1 + reach) ** 2)
    typical = jnp.sum(jnp.where(chance, values, 0)) / jnp.maximum(chance.sum(), 1)
    roots = jnp.sqrt(jnp.maximum(jnp.where(chance, typical, values), 1e-4))
    return scales[:, None] * (vectors * roots) @ vectors.T
