"""The event loop, one for every sampler.

A step is a run of segments. A segment starts by renewing the carried products, so they cannot drift
far, and flies from event to event until the step ends, a refreshment is due or it has run its
length. Refreshment thus stays out of the inner loop, whose iterations are the costly many.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from chex import PRNGKey
from jax import Array, lax

from pdmp_jax.events.exact import arrival, spent
from pdmp_jax.events.parts import Deflection, Particle, Tally
from pdmp_jax.kernels.plan import Plan
from pdmp_jax.kernels.state import Info, State, failing, placed, verified
from pdmp_jax.status import Status
from pdmp_jax.targets.frame import LocalTarget
from pdmp_jax.xla.loops import entry, indices, keys_at, smallest, when
from pdmp_jax.xla.settings import full_precision

MAX_EVENTS = 1_000_000


class _Counts(NamedTuple):
    bounces: Array
    hits: Array
    refreshments: Array
    crossings: Array
    jump_hits: Array
    jump_crossings: Array

    @property
    def events(self) -> Array:
        return self.bounces + self.hits + self.refreshments

    def as_info(self) -> dict[str, Array]:
        return {f"num_{name}": count for name, count in self._asdict().items()}


class _Path(NamedTuple):
    """The carry of the loop."""

    particle: Particle
    surfaces: Any
    bounces: Any
    budgets: Any  # for each rate, the part of its exponential that is not yet spent
    tally: Tally
    counts: _Counts
    iterations: Array
    time: Array  # since the segment began
    climbed: Array  # the sum of r over the jumps crossed
    grazed: Array
    status: Array


def advance(
    rng_key: PRNGKey,
    plan: Plan,
    state: State,
    duration: Any,
    *,
    max_events: Any = MAX_EVENTS,
    forgiving: Any = False,
    segment_length: int = 32,
    single_event: bool = False,
) -> tuple[State, Info, Array]:
    """Run the process for `duration`, or to its next event. Also returns the time that passed.

    A `forgiving` step that uses up `max_events` ends early, and does not fail the chain.
    Under `vmap`, a chain whose refreshment is due waits for the others' segments to end, so
    those should be short there. `rng_key` should come from `fast_key`.
    """
    duration = jnp.asarray(duration, state.point.dtype)
    status = failing(state.status, (~(plan.valid & (duration > 0)), Status.INVALID_SETTING))
    with full_precision():
        loop = Loop(rng_key, plan, state.point, state.region, single_event)
        path = loop.start(state.velocity, cell=state.cell, caution=state.caution)
        path, elapsed = loop.run(
            path._replace(status=status),
            duration,
            lambda path: path.iterations >= max_events,
            segment_length,
        )
        (z, velocity, region), tally, counts = path.particle, path.tally, path.counts
        point, status = loop.local.point(z), path.status
        logdensity = loop.local.logdensity(z, velocity, region)
        if single_event:  # on a wall, the density may be zero or infinite
            logdensity = jnp.where(counts.hits > 0, state.logdensity, logdensity)
        state = state._replace(
            point=point,
            velocity=velocity,
            region=region,
            logdensity=logdensity,
            status=jnp.where(forgiving & (status == Status.TOO_MANY_EVENTS), 0, status),
            cell=tally.cell,
            caution=tally.caution,
        )
        state = placed(plan.target, verified(plan, state))
    info = Info.none()._replace(
        **counts.as_info(),
        num_events=counts.events,
        num_gradients=tally.gradients,
        num_bound_violations=tally.violations,
        acceptance=jnp.ones_like(elapsed),
    )
    return state, info, elapsed


class Loop:
    """The parts chosen for one step, and the transitions made of them."""

    def __init__(
        self, rng_key: PRNGKey, plan: Plan, point: Array, region: Any, single_event: bool = False
    ) -> None:
        self.key, self.sampler, self.target = rng_key, plan.sampler, plan.target
        self.dynamics, self.single_event = plan.sampler.dynamics, single_event
        self.local, self.region = LocalTarget.at(plan.target, plan.frame, point), region
        self.surfaces = plan.surfaces(self.local, region)
        self.bounces = plan.bounces(self.local)
        self.cell_time, self.is_the_target = plan.cell_time, plan.is_the_target
        self.boundaries = plan.boundaries(self.local, self.surfaces)

    def keys(self, path: _Path, count: int) -> list[Array]:
        """Keys for this iteration alone. They cost nothing where they are not used."""
        return keys_at(self.key, path.iterations, count)

    def going(self, path: _Path) -> Array:
        alive = (path.status == 0) & ~path.tally.failed
        return alive & (path.counts.events == 0) if self.single_event else alive

    def start(
        self, velocity: Array, *, iterations: Any = 0, cell: Any = 1, caution: Any = 1
    ) -> _Path:
        """The carry at the start of a step. Its keys are numbered from `iterations`."""
        zero, no_time, no = jnp.int32(0), jnp.zeros((), velocity.dtype), jnp.array(False)
        particle = Particle(self.local.anchor, velocity, self.region)
        tally = Tally(jnp.minimum(cell, self.cell_time), caution + no_time, zero, zero, no)
        counts = _Counts(*[zero] * len(_Counts._fields))
        surfaces = self.surfaces.start(particle)
        path = _Path(
            particle,
            surfaces,
            None,
            None,
            tally,
            counts,
            zero + iterations,
            no_time,
            no_time,
            no,
            zero,
        )
        if self.bounces is None:
            return path
        shape = self.dynamics.rates(velocity, velocity).shape
        budgets = jax.random.exponential(self.keys(path, 1)[0], shape, velocity.dtype)
        bounces, tally = self.bounces.start(particle, tally)
        return path._replace(budgets=budgets, bounces=bounces, tally=tally)

    def run(
        self, path: _Path, duration: Array, exhausted: Callable[[Any], Array], segment_length: int
    ) -> tuple[_Path, Array]:
        """Fly for `duration`, or until the chain fails. Also returns the time that passed.

        It fails if the path is `exhausted` at the end of a segment, with time still to go.
        """
        no_time = jnp.zeros_like(duration)

        def segment(carry: tuple[_Path, Array]) -> tuple[_Path, Array]:
            path, elapsed = carry
            path, finished = self.segment(path, duration - elapsed, segment_length)
            too_many = ~finished & exhausted(path)
            status = failing(path.status, (too_many, Status.TOO_MANY_EVENTS))
            elapsed = jnp.where(finished, duration, elapsed + path.time)
            return path._replace(status=status), elapsed

        path, elapsed = lax.while_loop(
            lambda carry: self.going(carry[0]) & (carry[1] < duration), segment, (path, no_time)
        )
        status = failing(path.status, (path.tally.failed, Status.NOT_A_NUMBER))
        return path._replace(status=status), elapsed

    def segment(self, path: _Path, remaining: Array, length: int) -> tuple[_Path, Array]:
        path = path._replace(iterations=path.iterations + 1, time=jnp.zeros_like(remaining))
        clock_key, refresh_key = self.keys(path, 2)
        # The clock has no memory, so each segment may wind it anew.
        wait = jax.random.exponential(clock_key, dtype=remaining.dtype) / self.sampler.refresh_rate
        end, last = jnp.fmin(wait, remaining), path.iterations + length
        path = path._replace(surfaces=self.surfaces.renewed(path.surfaces, path.particle))
        if self.bounces is not None:
            bounces, tally = self.bounces.renewed(path.bounces, path.particle, path.tally)
            path = path._replace(bounces=bounces, tally=tally)

        path = lax.while_loop(
            lambda f: self.going(f) & (f.time < end) & (f.iterations < last) & ~f.grazed,
            lambda f: self.iterate(f._replace(iterations=f.iterations + 1), end),
            path,
        )
        arrived = path.time >= end
        due = (arrived & (wait < remaining) & self.going(path)) | path.grazed
        velocity = path.particle.velocity
        velocity = when(due, lambda: self.sampler.refreshed(refresh_key, velocity), velocity)
        path = path._replace(
            particle=path.particle._replace(velocity=velocity),
            counts=path.counts._replace(refreshments=path.counts.refreshments + due),
            grazed=jnp.array(False),
        )
        return path, arrived & ~(wait < remaining)

    def iterate(self, path: _Path, end: Array) -> _Path:
        """Fly to whichever comes first: a surface, a proposed bounce, or the end of the segment."""
        particle, flow, left = path.particle, self.dynamics.flow, end - path.time
        hit = self.surfaces.first_hit(path.surfaces, particle, left)
        time = clear = jnp.minimum(hit.time, left)
        proposed = jnp.array(False)
        endless = jnp.isinf(hit.time) & (self.is_the_target and not flow.curved)
        if self.bounces is not None:
            bounces, bound, tally = self.bounces.bound(path.bounces, particle, clear, path.tally)
            wait, index = smallest(arrival(bound, path.budgets))
            time = jnp.minimum(clear, bound.horizon)
            proposed, time = wait < time, jnp.minimum(wait, time)
            endless &= jnp.isinf(wait) & self.bounces.exact
            budgets = jnp.maximum(path.budgets - spent(bound, time), 0)
            bounces = self.bounces.moved(bounces, time)
            path = path._replace(bounces=bounces, budgets=budgets, tally=tally)

        # A ray on which the density never falls, and that meets nothing, carries infinite mass.
        runaway = endless | ~jnp.isfinite(time)
        time = jnp.where(runaway, 0, time)
        path = path._replace(
            particle=Particle(
                *flow.move(particle.z, particle.velocity, particle.z, time), particle.region
            ),
            surfaces=self.surfaces.moved(path.surfaces, time),
            time=jnp.where(time >= left, end, path.time + time),
            status=failing(path.status, (runaway, Status.RUNAWAY)),
        )
        if self.target.num_surfaces:
            met = hit.found & (time >= hit.time)
            path = when(met, lambda: self.meet(path, hit.surface), path)
        if self.bounces is not None:
            path = when(proposed, lambda: self.bounce(path, index), path)
        return path

    def deflected(self, path: _Path, velocity: Array, deflection: Deflection) -> _Path:
        particle = path.particle._replace(velocity=velocity)
        surfaces = self.surfaces.deflected(path.surfaces, particle, deflection)
        bounces = self.bounces and self.bounces.deflected(path.bounces, particle, deflection)
        return path._replace(particle=particle, surfaces=surfaces, bounces=bounces)

    def bounce(self, path: _Path, index: Array) -> _Path:
        """Decide on a proposed bounce, and make it."""
        assert self.bounces is not None
        budget_key, accept_key, bounce_key = self.keys(path, 3)
        bounces, accepted, gradient, tally = self.bounces.propose(
            accept_key, path.bounces, path.particle, index, path.tally
        )
        budget = jax.random.exponential(budget_key, dtype=gradient.dtype)
        budgets = jnp.where(indices(path.budgets.size) == index, budget, path.budgets)
        counts = path.counts._replace(bounces=path.counts.bounces + accepted)
        path = path._replace(bounces=bounces, budgets=budgets, tally=tally, counts=counts)

        def bounced() -> _Path:
            old = path.particle.velocity
            new = self.dynamics.bounce(bounce_key, old, gradient, index)
            chex.assert_equal_shape([old, new])
            if self.dynamics.per_coordinate:
                return self.deflected(path, new, Deflection(entry(new - old, index), axis=index))
            return self.deflected(path, new, Deflection())

        return bounced() if self.bounces.exact else when(accepted, bounced, path)

    def meet(self, path: _Path, index: Array) -> _Path:
        """Apply the boundary kernel at a surface, and go through if it says so."""
        key, counts = partial(self.keys, path, 1), path.counts
        met = self.boundaries.met(key, path.surfaces, path.particle, index)
        path = self.boundaries.if_deflected(
            met, lambda: self.deflected(path, met.velocity, met.deflection), path
        )
        at_jump = jnp.isfinite(met.log_ratio) & (met.log_ratio != 0)
        path = path._replace(
            counts=counts._replace(
                hits=counts.hits + 1,
                crossings=counts.crossings + met.crossed,
                jump_hits=counts.jump_hits + at_jump,
                jump_crossings=counts.jump_crossings + (at_jump & met.crossed),
            ),
            climbed=path.climbed + jnp.where(met.crossed, met.log_ratio, 0),
            grazed=met.grazed,
            status=failing(path.status, (met.undefined, Status.NOT_A_NUMBER)),
        )
        return self.boundaries.if_crossed(met, lambda: self.enter(path, met.beyond), path)

    def enter(self, path: _Path, region: Any) -> _Path:
        particle = path.particle._replace(region=region)
        surfaces = self.surfaces.entered(path.surfaces, region)
        path = path._replace(particle=particle, surfaces=surfaces)
        if self.bounces is None:
            return path
        bounces, tally = self.bounces.entered(path.bounces, particle, path.tally)
        return path._replace(bounces=bounces, tally=tally)
