"""Learn the sampler's settings from a window of warm-up draws, pooled over chains."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pdmp_jax.inference.blocks import Trace
from pdmp_jax.loops import light_jit
from pdmp_jax.plan import Plan, make_plan
from pdmp_jax.samplers.base import Sampler
from pdmp_jax.targets.frame import inverse_of
from pdmp_jax.targets.piecewise import Piecewise

# The step time aims at this decay of the slowest autocorrelation from one draw to the next.
_DECAY = 1.2
_STRIDES, _CHURNS = (0.5, 100.0), (0.25, 3.0)


def event_budget(dimension: int) -> int:
    """The most turns of the loop in one step of warm-up. Tuning aims for at most a third."""
    return 6000 + 150 * dimension


class Tuning(NamedTuple):
    """The settings so far.

    Attributes:
        unit: The time in which a typical coordinate moves by its standard deviation.
        stride: The step time, in units.
        churn: The refreshment rate, relative to the sampler's default for one unit.
        elongation: The ratio of the draws' longest axis to their shortest, in the last basis.
    """

    basis: Array
    center: Array
    unit: Array
    stride: Array
    churn: Array
    elongation: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """A target, and what the user, or the target's own Gaussian, has fixed."""

    matched: bool = field(metadata={"static": True})
    dense: bool = field(metadata={"static": True})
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
            unit = self._limited(jnp.sqrt(jnp.sum(spread**2) / size))
        one = jnp.ones((), dtype)
        return Tuning(basis, points.mean(0), unit * self.sampler.unit_time(size), 2 * one, one, one)

    def _limited(self, unit: Array) -> Array:
        """A curved flow turns back after about one unit of time, however wide the target."""
        return jnp.minimum(unit, 1) if self.sampler.dynamics.flow.curved else unit

    def settled(self, tuning: Tuning) -> tuple[Sampler, Array, Array]:
        """The sampler, the step time and the cell time, with what the user set left as it is."""
        sampler, size, dtype = self.sampler, self.target.dimension, self.target.dtype

        def given(value: Any, tuned: Array) -> Array:
            return jnp.asarray(tuned if value is None else value, dtype)

        rate = (
            tuning.churn
            * sampler.default_refresh_rate(size)
            * sampler.unit_time(size)
            / tuning.unit
        )
        center = given(sampler.center, tuning.center) if sampler.dynamics.flow.curved else None
        basis, rate = given(sampler.basis, tuning.basis), given(sampler.refresh_rate, rate)
        return (
            replace(sampler, basis=basis, center=center, refresh_rate=rate),
            given(self.step_time, tuning.stride * tuning.unit),
            given(self.cell_time, 2 * tuning.unit),
        )


@jax.jit
def planned(problem: Problem, tuning: Tuning) -> tuple[Plan, Sampler, Array, Array]:
    """The plan for a tuning, its sampler, the step time for draws, and that for warm-up."""
    sampler, step_time, cell_time = problem.settled(tuning)
    plan = make_plan(problem.target, sampler, problem.matched, cell_time, tabled=True)
    return plan, sampler, step_time, tuning.stride * tuning.unit


@light_jit
def adapted(problem: Problem, tuning: Tuning, trace: Trace) -> Tuning:
    """The tuning after one window. Chains that have failed are left out."""
    skip = trace.points.shape[1] // 5  # the chains are still settling to the last change
    points, logdensity = trace.points[:, skip:], trace.logdensity[:, skip:]
    alive = jnp.isfinite(logdensity[:, -1])
    count, size = jnp.sum(alive).astype(points.dtype) * points.shape[1], points.shape[2]

    def centred(values: Array) -> tuple[Array, Array]:
        # Less a typical value first, so that a constant comes out as exactly zero.
        anchor = values[jnp.argmax(alive), 0]
        values = jnp.where(alive[:, None, None], values - anchor, 0)
        mean = values.sum((0, 1)) / count
        return jnp.where(alive[:, None, None], values - mean, 0), anchor + mean

    with jax.default_matmul_precision("highest"):
        offsets, center = centred(points)
        z = _whitened(offsets, tuning.basis)
        persistence = jnp.clip(jnp.mean(_autocorrelation(z, 1)), 0, 0.98)
        effective = count * (1 - persistence) / (1 + persistence)
        stretch, elongation = _stretch(
            z.reshape(-1, size), count, effective, tuning.basis.ndim == 2
        )
        basis, unit = tuning.basis, jnp.ones_like(tuning.unit)
        if problem.sampler.basis is None:
            basis = basis * stretch if basis.ndim == 1 else basis @ stretch
            growth = jnp.max(jnp.abs(stretch))
        else:
            unit = problem._limited(jnp.sqrt(jnp.sum(z**2) / (count * size)))
    unit *= problem.sampler.unit_time(size)
    if problem.sampler.basis is not None:
        growth = unit / tuning.unit

    standard = offsets / jnp.max(jnp.abs(offsets), axis=(0, 1))
    energies = centred(jnp.concatenate([standard**2, logdensity[..., None]], axis=-1))[0]
    linear, energy = _decay(standard, count), _decay(energies, count)
    # Autocorrelations under a basis that was far too small say nothing of the next window's.
    informative = growth < 3
    stride = tuning.stride * jnp.where(
        informative, jnp.clip(_DECAY / jnp.minimum(linear, energy), 0.7, 2.5), 1
    )
    work = trace.info.num_events + trace.info.num_gradients // 2
    work_rate = jnp.sum(jnp.where(alive[:, None], work, 0).astype(unit.dtype)) / jnp.sum(
        jnp.where(alive[:, None], trace.elapsed, 0)
    )
    affordable = event_budget(size) / 3 / (work_rate * tuning.unit)
    stride = jnp.clip(jnp.minimum(stride, affordable), *_STRIDES)
    # Refreshment mixes the squares and the log density, and slows the coordinates.
    churn = tuning.churn * jnp.where(informative, jnp.clip(jnp.sqrt(linear / energy), 0.7, 1.4), 1)
    new = Tuning(basis, center, unit, stride, jnp.clip(churn, *_CHURNS), elongation)
    sound = jnp.all(jnp.array([jnp.all(jnp.isfinite(leaf)) for leaf in new[:-1]])) & (unit > 0)
    return jax.tree.map(lambda a, b: jnp.where(sound, a, b).astype(b.dtype), new, tuning)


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
    for lag in (1, 2, 4):
        excess = jnp.max(_autocorrelation(centred, lag)) - chance * (1 if lag == 1 else 1.5)
        rates.append(jnp.where(excess > 0.05, -jnp.log(excess) / lag, 3))
    return jnp.min(jnp.stack(rates))


def _stretch(z: Array, count: Array, effective: Array, dense: bool) -> tuple[Array, Array]:
    """The change of basis that would whiten z, less what chance explains, and z's elongation."""
    size = z.shape[1]
    deviations = jnp.sqrt(jnp.sum(z**2, axis=0) / count)
    logs = jnp.log(jnp.clip(deviations, 1e-3, 1e2))
    # James–Stein shrinkage of the log scales toward their mean.
    trust = jnp.maximum(1 - 0.7 / effective / (jnp.var(logs) + 1e-9), 0)
    scales = jnp.exp(logs.mean() + trust * (logs - logs.mean()))
    elongation = deviations.max() / deviations.min()
    if not dense:
        return scales, elongation
    standard = z / jnp.where(deviations > 0, deviations, 1)
    values, vectors = jnp.linalg.eigh(standard.T @ standard / count)
    if 4 * size <= len(z):  # with fewer draws the smallest eigenvalue says nothing
        elongation = jnp.maximum(elongation, jnp.sqrt(values[-1] / jnp.maximum(values[0], 1e-8)))
    # Eigenvalues inside the Marchenko–Pastur band would arise with no correlation at all.
    reach = 1.1 * jnp.sqrt(size / effective)
    chance = (values > jnp.where(reach < 1, (1 - reach) ** 2, -1)) & (values < (1 + reach) ** 2)
    values = jnp.where(
        chance, jnp.sum(jnp.where(chance, values, 0)) / jnp.maximum(chance.sum(), 1), values
    )
    roots = jnp.sqrt(jnp.maximum(values, 1e-4))
    return scales[:, None] * (vectors * roots) @ vectors.T, elongation
