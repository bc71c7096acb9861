"""From the user's start to tuned chains of an unadjusted process, in pure JAX."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdmp_jax.adaptation.ready import Keys, Ready, Request
from pdmp_jax.adaptation.tuning import Problem, Tuning, adapted, event_budget, planned
from pdmp_jax.exploration.runaway import has_run_away
from pdmp_jax.exploration.start import spread_out
from pdmp_jax.exploration.support import inside
from pdmp_jax.kernels.plan import with_reference
from pdmp_jax.kernels.state import State, fresh_state, launched
from pdmp_jax.kernels.steps import Driver, Schedule, Trace
from pdmp_jax.samplers.audit import doubts
from pdmp_jax.samplers.base import Sampler
from pdmp_jax.status import SamplingError, SamplingWarning, Status
from pdmp_jax.targets.check import check_near
from pdmp_jax.targets.density import values_at
from pdmp_jax.targets.frame import row_lengths
from pdmp_jax.targets.piecewise import Piecewise
from pdmp_jax.targets.polytope import LARGEST_DENSE
from pdmp_jax.targets.spike_and_slab import SoftThreshold
from pdmp_jax.targets.survey import survey
from pdmp_jax.targets.widths import widths
from pdmp_jax.velocity import VelocityLaw
from pdmp_jax.xla.loops import as_key, generic_vectors, is_traced, light_jit

_WINDOWS, _SHORTEST_WINDOW = 10, 20
_SAVED = ("basis", "center", "unit", "stride", "churn")  # the keys for the first fields of `Tuning`


class Chains(NamedTuple):
    """Chains that are ready to draw from."""

    problem: Problem
    tuning: Tuning
    states: State


def prepare(driver: Driver, keys: Keys, request: Request) -> Ready:
    """Warm up, resume or just start, as the request asks."""
    target, points, saved = request.target, request.points, request.saved
    problem = _problem(target, request.sampler, request.step_time, request.cell_time)
    if request.check and driver.eager and saved is None:
        for message in doubts(request.sampler, target.dimension):
            warnings.warn(message, SamplingWarning, stacklevel=4)
    if saved is not None:
        chains = _resumed(driver, keys, problem, points, saved)
        chains = tuned(driver, keys, chains, request.num_warmup) if request.num_warmup else chains
    elif request.num_warmup:
        chains = warm_up(driver, keys, problem, points, request.num_warmup, check=request.check)
    else:
        chains = unwarmed(driver, keys, problem, points, check=request.check)
    plan, sampler, step_time, _ = planned(problem, chains.tuning)
    if problem.matched:  # left out, so that passing it back finds the Gaussian again
        sampler = replace(sampler, basis=None, center=None)
    tuning = dict(zip(_SAVED, chains.tuning, strict=False))
    return Ready(
        plan, chains.states, sampler, step_time, plan.cell_time, request.max_events, tuning
    )


def _problem(target: Piecewise, sampler: Sampler, step_time: Any, cell_time: Any) -> Problem:
    """Make the choices that depend on the target's structure."""
    facts = survey(target.readable())
    sampler, matched = with_reference(target, sampler, facts)
    on_axes = facts.separable and facts.aligned or isinstance(target.chart, SoftThreshold)
    dense = not on_axes and 1 < target.dimension <= LARGEST_DENSE
    aligned = facts.aligned and not is_traced(target.consts)
    return Problem(matched, dense, aligned, target, sampler, step_time, cell_time)


def _resumed(driver: Driver, keys: Keys, problem: Problem, points: Array, saved: Any) -> Chains:
    target, sampler = problem.target, problem.sampler
    points = inside(driver, keys.inside, target, points)
    states = launch(keys.launch, target, points, sampler.law)
    tuning = Tuning._make([*(saved[name] for name in _SAVED), np.zeros((), target.dtype)])
    if sampler.basis is not None:
        tuning = tuning._replace(basis=jnp.asarray(sampler.basis, target.dtype))
    return Chains(problem, tuning, states._replace(caution=saved["caution"]))


@partial(light_jit, static_argnums=3)
def launch(seeds: Array, target: Piecewise, points: Array, law: VelocityLaw) -> State:
    """A state for each chain. The position is left out, since a run keeps only points."""

    def one_chain(args: tuple[Array, Array]) -> State:
        return launched(args[0], target, law, fresh_state(target, args[1]))._replace(position=None)

    return lax.map(one_chain, (as_key(seeds), points))


first_tuning = jax.jit(Problem.first_tuning)


def warm_up(
    driver: Driver,
    keys: Keys,
    problem: Problem,
    points: Array,
    num_warmup: int,
    *,
    check: bool,
) -> Chains:
    """Place the chains, then alternate windows of draws with tuning."""
    target = problem.target
    starts, scales = spread_out(keys.spread, target, inside(driver, keys.inside, target, points))
    compare, check = check and driver.eager, check and _needs_check(driver, target)
    states = launch(keys.launch, target, starts, problem.sampler.law)
    if check:
        _require_smooth(keys, target, states, scales)
    states = _unless_escaping(target, states, starts, scales, np.False_)
    chains = Chains(problem, first_tuning(problem, starts, scales), states)
    chains = tuned(driver, keys, chains, num_warmup)
    if problem.sampler.basis is None:
        scales = _row_lengths(chains.tuning.basis)
    if compare:
        _require_faithful(target, chains.states)
    if check:  # again, now that the chains are where it matters
        _require_smooth(keys, target, chains.states, scales)
    unsettled = chains.tuning.num_doublings >= _WINDOWS - 2
    return chains._replace(
        states=_unless_escaping(target, chains.states, starts, scales, unsettled)
    )


_row_lengths = jax.jit(row_lengths)


def unwarmed(driver: Driver, keys: Keys, problem: Problem, points: Array, *, check: bool) -> Chains:
    """Chains exactly at their starts, with the settings that suit a target of unit scale."""
    target, ones = problem.target, np.ones(points.shape[1], points.dtype)
    states = launch(keys.launch, target, points, problem.sampler.law)
    if check and driver.eager:
        _require_faithful(target, states)
    if check and _needs_check(driver, target):
        _require_smooth(keys, target, states, jax.jit(widths)(target, np.asarray(points)[0]))
    return Chains(problem, _unit_tuning(problem, ones), states)


@jax.jit
def _unit_tuning(problem: Problem, ones: Array) -> Tuning:
    one, basis = ones[0], ones if problem.sampler.basis is None else problem.sampler.basis
    unit = one * problem.sampler.unit_time(ones.size)
    return Tuning(jnp.asarray(basis, ones.dtype), 0 * ones, unit, 2 * one, one, 0 * one)


def _needs_check(driver: Driver, target: Piecewise) -> bool:
    return driver.eager and (target.program.own_gradient or not target.quadratic)


def tuned(driver: Driver, keys: Keys, chains: Chains, num_warmup: int) -> Chains:
    """Run the windows. Warm-up has its own step time, and cuts a step short rather than fail."""
    problem = chains.problem
    windows = int(np.clip(num_warmup // _SHORTEST_WINDOW, 1, _WINDOWS))
    length, budget = num_warmup // windows, np.int32(event_budget(problem.target.dimension))

    def window(index: Any, carry: tuple[Tuning, State]) -> tuple[Tuning, State]:
        tuning, states = carry
        plan, _, _, step_time = planned(problem, tuning)
        # Warm-up steps have negative numbers, and so keys that no draw will use.
        first = (index - np.int32(windows)) * np.int32(length)
        schedule = Schedule(first, length, step_time, budget, np.True_)
        states, trace = driver.run(plan, schedule, keys.steps, states)
        if driver.interrupted or length < _SHORTEST_WINDOW:
            return tuning, states
        early = (index > 0) & (index < windows // 2)
        return adapted(problem, tuning, trace), _regrouped(states, trace, early)

    return Chains(problem, *driver.repeat(windows, window, (chains.tuning, chains.states)))


@light_jit
def _regrouped(states: State, trace: Trace, allowed: Array) -> State:
    """Move a chain that is caught in a mode of negligible mass to where the best chain is.

    The most that it can hold, in the box that its draws span, must be nothing beside what the best
    holds in the ellipsoid of its draws. Modes that may matter are left for R-hat to report.
    """
    points, logdensity = (part[:, part.shape[1] // 2 :] for part in trace[:2])
    (count, size), level = points.shape[1:], jnp.mean(logdensity, axis=1)
    most = level + jnp.sum(jnp.log(jnp.ptp(points, axis=1)), axis=1) + size
    if count <= size:
        return states
    triangle = jnp.linalg.qr((points - jnp.mean(points, axis=1, keepdims=True)) / count**0.5, "r")
    least = level + jnp.sum(jnp.log(jnp.abs(jnp.diagonal(triangle, axis1=1, axis2=2))), axis=1)
    best = jnp.argmax(jnp.where(jnp.isnan(least), -jnp.inf, least))
    caught = allowed & (most < least[best] - 15)
    source = jnp.where(caught, best, jnp.arange(len(caught)))
    return jax.tree.map(lambda leaf: leaf[source], states)


@jax.jit
def _unless_escaping(
    target: Piecewise, states: State, starts: Array, scales: Array, unsettled: Array
) -> State:
    """Fail chains with a way to infinity, and all if their spread has never stopped doubling."""
    runaway = has_run_away(target, starts, states.point, scales) | unsettled
    # A chain that has run off until its numbers overflowed has the same cause.
    far = jnp.max(jnp.abs(states.point - starts), axis=1) ** 2 > jnp.finfo(target.dtype).max / 1e6
    runaway = jnp.where(states.status == 0, runaway, far)
    return states._replace(status=jnp.where(runaway, jnp.int32(Status.RUNAWAY), states.status))


def _require_smooth(keys: Keys, target: Piecewise, states: State, scales: Array) -> None:
    points = np.asarray(states.point)
    usable = np.isfinite(points).all(axis=1)
    if not usable.any():
        return
    report = check_near(np.asarray(keys.steps)[0], target, points[usable], scales)
    if report.problems:
        raise SamplingError(f"{report}\nThe draws would be wrong. (check=False skips this test.)")


def _require_faithful(target: Piecewise, states: State) -> None:
    """Stop if the density that the process simulates is not the user's, at the chains' points."""
    points, own = np.asarray(states.point), np.asarray(states.logdensity)
    true = np.asarray(values_at(target.density, points))
    # A point within rounding of a surface may read as its other side, so look beside it.
    slack = 1e-3 + 1e3 * np.finfo(target.dtype).eps * np.abs(own)
    differs = np.isfinite(own) & ~(np.abs(true - own) <= slack)
    nudges = np.sqrt(np.finfo(target.dtype).eps) * (np.abs(points) + 1e-3)
    for chain in np.flatnonzero(differs)[:4]:
        near = points[chain] + nudges[chain] * generic_vectors(1, target.dimension, target.dtype)
        mine, theirs = _located(target, near[0]), values_at(target.density, near)[0]
        if np.isfinite(mine) and not abs(mine - theirs) <= slack[chain]:
            raise SamplingError(
                f"At {target.describe_point(near[0])} the log density is {theirs:.8g}, but as "
                f"traced it is {mine:.8g}, so an unadjusted sampler's draws would be wrong. Leave "
                "`sampler` out: the default is judged by the function as it was written."
            )


@light_jit
def _located(target: Piecewise, point: Array) -> Array:
    return target.locate(point)[0]
