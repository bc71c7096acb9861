"""From the user's start to tuned chains in the bulk, in pure JAX."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax import Array, lax

from pdmp_jax.samplers.base import Sampler, require_fit
from pdmp_jax.samplers.bouncy_particle import bouncy_particle
from pdmp_jax.status import SamplingError, Status
from pdmp_jax.targets.check import check_near
from pdmp_jax.targets.frame import row_lengths
from pdmp_jax.targets.piecewise import Piecewise
from pdmp_jax.targets.survey import survey
from pdmp_jax.targets.widths import widths
from pdmp_jax.transitions.plan import with_reference
from pdmp_jax.transitions.state import State, fresh_state, launched
from pdmp_jax.transitions.steps import Driver, Schedule, Trace
from pdmp_jax.velocity import VelocityLaw
from pdmp_jax.warmup.defaults import default_sampler, wants_dense_basis
from pdmp_jax.warmup.start import escapes, spread_out
from pdmp_jax.warmup.support import all_inside, moved_inside
from pdmp_jax.warmup.tuning import Problem, Tuning, adapted, event_budget, planned
from pdmp_jax.xla.loops import as_key, is_traced, light_jit

_WINDOWS, _SHORTEST_WINDOW = 10, 20


class Keys(NamedTuple):
    """One key a chain for each stage. `steps` is raw key data, which can be sent to any device."""

    inside: Array
    spread: Array
    launch: Array
    steps: Array


class Chains(NamedTuple):
    """Chains that are ready to draw from."""

    problem: Problem
    tuning: Tuning
    states: State


@partial(light_jit, static_argnums=1)
def chain_keys(rng_key: PRNGKey, num_chains: int) -> Keys:
    """The keys of a run."""
    *words, steps = jax.random.bits(rng_key, (4, num_chains, 2), jnp.uint32)
    return Keys._make([*map(as_key, words), steps])


def posed(target: Piecewise, sampler: Sampler | None, step_time: Any, cell_time: Any) -> Problem:
    """Make the choices that depend on the target's structure."""
    facts = survey(target.readable())
    sampler = default_sampler(target, facts) if sampler is None else sampler
    require_fit(sampler, target.dimension, target.dtype)
    sampler, matched = with_reference(target, sampler, facts)
    dense = wants_dense_basis(target, facts)
    aligned = facts.aligned and not is_traced(target.consts)
    return Problem(matched, dense, aligned, target, sampler, step_time, cell_time)


def inside(runner: Driver, keys: Keys, target: Piecewise, points: Array) -> Array:
    """The starts, moved into the support if need be. Outside `jit`, no need means no compiling."""
    if runner.eager and all_inside(target, points):
        return points
    return moved_inside(keys.inside, target, points)


@partial(light_jit, static_argnums=3)
def launch(keys: Array, target: Piecewise, points: Array, law: VelocityLaw) -> State:
    """A state for each chain. The position is left out, since a run keeps only points."""

    def one_chain(args: tuple[Array, Array]) -> State:
        return launched(args[0], target, law, fresh_state(target, args[1]))._replace(position=None)

    return lax.map(one_chain, (keys, points))


first_tuning = jax.jit(Problem.first_tuning)


def warm_up(
    runner: Driver,
    keys: Keys,
    problem: Problem,
    points: Array,
    num_warmup: int,
    *,
    may_switch: bool,
    check: bool,
) -> Chains:
    """Place the chains, then alternate windows of draws with tuning.

    With `may_switch`, a Boomerang that turns out to be a poor choice gives way to the Bouncy
    Particle. That needs values, so it happens outside `jit` only, and so does `check`.
    """
    target = problem.target
    starts, scales = spread_out(keys.spread, target, inside(runner, keys, target, points))
    check = check and _needs_check(runner, target)
    states = launch(keys.launch, target, starts, problem.sampler.law)
    if check:
        _require_smooth(keys, target, states, scales)
    states = _unless_escaping(target, states, starts, scales, np.False_)
    chains = Chains(problem, first_tuning(problem, starts, scales), states)
    chains = tuned(runner, keys, chains, num_warmup)

    may_switch = may_switch and runner.eager and not runner.interrupted
    if may_switch and problem.sampler.dynamics.flow.curved and chains.tuning.misfit > 1:
        problem = replace(problem, sampler=bouncy_particle(), matched=False)
        tuning = first_tuning(problem, starts, scales)
        runner.add_steps(num_warmup)
        chains = tuned(runner, keys, Chains(problem, tuning, states), num_warmup)
    if problem.sampler.basis is None:
        scales = _row_lengths(chains.tuning.basis)
    if check:  # again, now that the chains are where it matters
        _require_smooth(keys, target, chains.states, scales)
    unsettled = chains.tuning.swelling >= _WINDOWS - 2
    return chains._replace(
        states=_unless_escaping(target, chains.states, starts, scales, unsettled)
    )


_row_lengths = jax.jit(row_lengths)


def unwarmed(runner: Driver, keys: Keys, problem: Problem, points: Array, *, check: bool) -> Chains:
    """Chains exactly at their starts, with the settings that suit a target of unit scale."""
    target, ones = problem.target, np.ones(points.shape[1], points.dtype)
    states = launch(keys.launch, target, points, problem.sampler.law)
    if check and _needs_check(runner, target):
        _require_smooth(keys, target, states, jax.jit(widths)(target, np.asarray(points)[0]))
    return Chains(problem, _unit_tuning(problem, ones), states)


@jax.jit
def _unit_tuning(problem: Problem, ones: Array) -> Tuning:
    one, basis = ones[0], ones if problem.sampler.basis is None else problem.sampler.basis
    unit = one * problem.sampler.unit_time(ones.size)
    return Tuning(jnp.asarray(basis, ones.dtype), 0 * ones, unit, 2 * one, one, one, 0 * one)


def _needs_check(runner: Driver, target: Piecewise) -> bool:
    return runner.eager and (target.program.own_gradient or not target.quadratic)


def tuned(runner: Driver, keys: Keys, chains: Chains, num_warmup: int) -> Chains:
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
        states, trace = runner.run(plan, schedule, keys.steps, states)
        if runner.interrupted or length < _SHORTEST_WINDOW:
            return tuning, states
        early = (index > 0) & (index < windows // 2)
        return adapted(problem, tuning, trace), _regrouped(states, trace, early)

    return Chains(problem, *runner.repeat(windows, window, (chains.tuning, chains.states)))


@light_jit
def _regrouped(states: State, trace: Trace, allowed: Array) -> State:
    """Move a chain that is caught in a mode of negligible mass to where the best chain is.

    Mass is judged by height and width together. Modes that matter are left for R-hat to report.
    """
    half, size = trace.points.shape[1] // 2, trace.points.shape[2]
    log_volume = jnp.sum(jnp.log(jnp.std(trace.points[:, half:], axis=1)), axis=1)
    log_mass = jnp.mean(trace.logdensity[:, half:], axis=1) + log_volume
    best = jnp.argmax(jnp.where(jnp.isnan(log_mass), -jnp.inf, log_mass))
    caught = allowed & (log_mass < log_mass[best] - 10 - size)
    source = jnp.where(caught, best, jnp.arange(len(caught)))
    return jax.tree.map(lambda leaf: leaf[source], states)


@jax.jit
def _unless_escaping(
    target: Piecewise, states: State, starts: Array, scales: Array, unsettled: Array
) -> State:
    """Fail chains with a way to infinity, and all if their spread has never stopped doubling."""
    runaway = (escapes(target, states.point, states.point - starts, scales) >= 0) | unsettled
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
