"""The event loop, one for every sampler.

A step is a run of legs. A leg starts by renewing the carried products, so they cannot drift
far, and flies from event to event until the step ends, a refreshment is due or it has run its
length. Refreshment thus stays out of the inner loop, whose turns are the costly many.
"""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from chex import PRNGKey
from jax import Array, lax

from pdmp_jax.boundary import Crossing, bouncy_limit, reflect
from pdmp_jax.events.crossing import jump_meter
from pdmp_jax.events.exact import arrival, spent
from pdmp_jax.events.parts import Particle, Tally, Turn
from pdmp_jax.status import Status
from pdmp_jax.targets.frame import View
from pdmp_jax.transitions.plan import Plan
from pdmp_jax.transitions.state import Info, State, failing, placed, verified
from pdmp_jax.xla.loops import dot, entry, indices, keys_at, smallest, when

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


class _Flight(NamedTuple):
    """The carry of the loop."""

    particle: Particle
    surfaces: Any
    bounces: Any
    budgets: Any  # for each rate, the part of its exponential that is not yet spent
    tally: Tally
    counts: _Counts
    turns: Array
    time: Array  # since the leg began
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
    leg_length: int = 32,
    single_event: bool = False,
) -> tuple[State, Info, Array]:
    """Run the process for `duration`, or to its next event. Also returns the time that passed.

    A `forgiving` step that uses up `max_events` ends early, and does not fail the chain.
    Under `vmap`, a chain whose refreshment is due waits for the others' legs to end, so legs
    should be short there. `rng_key` should come from `fast_key`.
    """
    duration = jnp.asarray(duration, state.point.dtype)
    status = failing(state.status, (~(plan.valid & (duration > 0)), Status.INVALID_SETTING))
    with jax.default_matmul_precision("highest"):
        loop = _Loop(rng_key, plan, state, single_event)
        flight, elapsed = loop.run(state._replace(status=status), duration, max_events, leg_length)
        (z, velocity, region), tally, counts = flight.particle, flight.tally, flight.counts
        point, status = loop.view.point(z), flight.status
        logdensity = loop.view.logdensity(z, velocity, region)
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
    return state, Info(counts.events, *counts, tally.gradients, tally.violations), elapsed


class _Loop:
    """The parts chosen for one step, and the transitions made of them."""

    def __init__(self, rng_key: PRNGKey, plan: Plan, state: State, single_event: bool) -> None:
        self.key, self.sampler, self.target = rng_key, plan.sampler, plan.target
        self.dynamics, self.single_event = plan.sampler.dynamics, single_event
        self.view = View.at(plan.target, plan.frame, state.point)
        self.surfaces = plan.surfaces(self.view, state.region)
        self.bounces = plan.bounces(self.view)
        self.cell_time = plan.cell_time
        self.measure_jump = jump_meter(self.view)

    def keys(self, flight: _Flight, count: int) -> list[Array]:
        """Keys for this turn alone. They are derived where they are used, and cost nothing else."""
        return keys_at(self.key, flight.turns, count)

    def going(self, flight: _Flight) -> Array:
        alive = (flight.status == 0) & ~flight.tally.failed
        return alive & (flight.counts.events == 0) if self.single_event else alive

    def run(
        self, state: State, duration: Array, max_events: Any, leg_length: int
    ) -> tuple[_Flight, Array]:
        zero, no_time, no = jnp.int32(0), jnp.zeros_like(duration), jnp.array(False)
        particle = Particle(self.view.anchor, state.velocity, state.region)
        tally = Tally(jnp.minimum(state.cell, self.cell_time), state.caution, zero, zero, no)
        counts = _Counts(*[zero] * len(_Counts._fields))
        surfaces = self.surfaces.start(particle)
        flight = _Flight(
            particle, surfaces, None, None, tally, counts, zero, no_time, no, state.status
        )
        if self.bounces is not None:
            shape = self.dynamics.rates(state.velocity, state.velocity).shape
            budgets = jax.random.exponential(self.keys(flight, 1)[0], shape, duration.dtype)
            bounces, tally = self.bounces.start(particle, tally)
            flight = flight._replace(budgets=budgets, bounces=bounces, tally=tally)

        def leg(carry: tuple[_Flight, Array]) -> tuple[_Flight, Array]:
            flight, elapsed = carry
            flight, finished = self.leg(flight, duration - elapsed, leg_length)
            too_many = ~finished & (flight.turns >= max_events)
            status = failing(flight.status, (too_many, Status.TOO_MANY_EVENTS))
            elapsed = jnp.where(finished, duration, elapsed + flight.time)
            return flight._replace(status=status), elapsed

        flight, elapsed = lax.while_loop(
            lambda carry: self.going(carry[0]) & (carry[1] < duration), leg, (flight, no_time)
        )
        status = failing(flight.status, (flight.tally.failed, Status.NOT_A_NUMBER))
        return flight._replace(status=status), elapsed

    def leg(self, flight: _Flight, remaining: Array, length: int) -> tuple[_Flight, Array]:
        flight = flight._replace(turns=flight.turns + 1, time=jnp.zeros_like(remaining))
        clock_key, refresh_key = self.keys(flight, 2)
        # The clock has no memory, so each leg may wind it anew.
        wait = jax.random.exponential(clock_key, dtype=remaining.dtype) / self.sampler.refresh_rate
        end, last_turn = jnp.fmin(wait, remaining), flight.turns + length
        flight = flight._replace(surfaces=self.surfaces.renewed(flight.surfaces, flight.particle))
        if self.bounces is not None:
            bounces, tally = self.bounces.renewed(flight.bounces, flight.particle, flight.tally)
            flight = flight._replace(bounces=bounces, tally=tally)

        flight = lax.while_loop(
            lambda f: self.going(f) & (f.time < end) & (f.turns < last_turn) & ~f.grazed,
            lambda f: self.turn(f._replace(turns=f.turns + 1), end),
            flight,
        )
        arrived = flight.time >= end
        due = (arrived & (wait < remaining) & self.going(flight)) | flight.grazed
        velocity = flight.particle.velocity
        velocity = when(due, lambda: self.sampler.refreshed(refresh_key, velocity), velocity)
        flight = flight._replace(
            particle=flight.particle._replace(velocity=velocity),
            counts=flight.counts._replace(refreshments=flight.counts.refreshments + due),
            grazed=jnp.array(False),
        )
        return flight, arrived & ~(wait < remaining)

    def turn(self, flight: _Flight, end: Array) -> _Flight:
        """Fly to whichever comes first: a surface, a proposed bounce, or the end of the leg."""
        particle, flow, left = flight.particle, self.dynamics.flow, end - flight.time
        hit = self.surfaces.first_hit(flight.surfaces, particle, left)
        time = clear = jnp.minimum(hit.time, left)
        proposed, endless = jnp.array(False), jnp.isinf(hit.time) & (not flow.curved)
        if self.bounces is not None:
            bounces, bound, tally = self.bounces.bound(
                flight.bounces, particle, clear, flight.tally
            )
            wait, index = smallest(arrival(bound, flight.budgets))
            time = jnp.minimum(clear, bound.horizon)
            proposed, time = wait < time, jnp.minimum(wait, time)
            endless &= jnp.isinf(wait) & self.bounces.exact
            budgets = jnp.maximum(flight.budgets - spent(bound, time), 0)
            bounces = self.bounces.moved(bounces, time)
            flight = flight._replace(bounces=bounces, budgets=budgets, tally=tally)

        # A ray on which the density never falls, and that meets nothing, carries infinite mass.
        runaway = endless | ~jnp.isfinite(time)
        time = jnp.where(runaway, 0, time)
        flight = flight._replace(
            particle=Particle(
                *flow.move(particle.z, particle.velocity, particle.z, time), particle.region
            ),
            surfaces=self.surfaces.moved(flight.surfaces, time),
            time=jnp.where(time >= left, end, flight.time + time),
            status=failing(flight.status, (runaway, Status.RUNAWAY)),
        )
        if self.target.num_surfaces:
            met = hit.found & (time >= hit.time)
            flight = when(met, lambda: self.meet(flight, hit.surface), flight)
        if self.bounces is not None:
            flight = when(proposed, lambda: self.bounce(flight, index), flight)
        return flight

    def turned(self, flight: _Flight, velocity: Array, turn: Turn) -> _Flight:
        particle = flight.particle._replace(velocity=velocity)
        surfaces = self.surfaces.turned(flight.surfaces, particle, turn)
        bounces = self.bounces and self.bounces.turned(flight.bounces, particle, turn)
        return flight._replace(particle=particle, surfaces=surfaces, bounces=bounces)

    def bounce(self, flight: _Flight, index: Array) -> _Flight:
        """Decide on a proposed bounce, and make it."""
        assert self.bounces is not None
        budget_key, accept_key, bounce_key = self.keys(flight, 3)
        bounces, accepted, gradient, tally = self.bounces.propose(
            accept_key, flight.bounces, flight.particle, index, flight.tally
        )
        budget = jax.random.exponential(budget_key, dtype=gradient.dtype)
        budgets = jnp.where(indices(flight.budgets.size) == index, budget, flight.budgets)
        counts = flight.counts._replace(bounces=flight.counts.bounces + accepted)
        flight = flight._replace(bounces=bounces, budgets=budgets, tally=tally, counts=counts)

        def turned() -> _Flight:
            old = flight.particle.velocity
            new = self.dynamics.bounce(bounce_key, old, gradient, index)
            chex.assert_equal_shape([old, new])
            if self.dynamics.per_coordinate:
                return self.turned(flight, new, Turn(entry(new - old, index), axis=index))
            return self.turned(flight, new, Turn())

        return turned() if self.bounces.exact else when(accepted, turned, flight)

    def meet(self, flight: _Flight, index: Array) -> _Flight:
        """Apply the boundary kernel at a surface, and go through if it says so."""
        particle, walls = flight.particle, self.target.fixed_walls
        normal, orientation = self.surfaces.normal(flight.surfaces, particle, index)
        beyond, ratio = particle.region, jnp.full((), -jnp.inf, normal.dtype)

        def look_across() -> tuple[Any, Array]:
            region = self.surfaces.beyond(flight.surfaces, particle, index, normal)
            return region, self.measure_jump(particle, region, normal)

        if not walls.any():
            beyond, ratio = look_across()
        elif not walls.all():
            beyond, ratio = when(~entry(jnp.asarray(walls), index), look_across, (beyond, ratio))

        before, mirrors = dot(particle.velocity, normal), self.sampler.boundary is bouncy_limit

        def deflected() -> tuple[_Flight, Array]:
            if mirrors and walls.all():  # with no need of a random number
                velocity, after = reflect(particle.velocity, normal), -before
            else:
                key, crossing = self.keys(flight, 1)[0], Crossing(normal, ratio)
                velocity = self.sampler.boundary(key, particle.velocity, crossing, self.sampler.law)
                velocity = velocity.astype(normal.dtype)
                after = dot(velocity, normal)
            turn = Turn(orientation * (after - before), plane=index) if mirrors else Turn()
            return self.turned(flight, velocity, turn), after

        # No jump, no kernel. A tangent arrival has no flux, so no kernel is defined for it and
        # any rule is valid: a refreshment gets the particle off the surface.
        grazed = ~(before > 0)
        if mirrors and walls.all():
            flight, after = deflected()
        else:
            flight, after = when(~grazed & (ratio != 0), deflected, (flight, before))
        crossed, at_jump = (after > 0) & (ratio > -jnp.inf), jnp.isfinite(ratio) & (ratio != 0)
        counts = flight.counts
        flight = flight._replace(
            counts=counts._replace(
                hits=counts.hits + 1,
                crossings=counts.crossings + crossed,
                jump_hits=counts.jump_hits + at_jump,
                jump_crossings=counts.jump_crossings + (at_jump & crossed),
            ),
            grazed=grazed,
            status=failing(
                flight.status, (~grazed & jnp.isnan(ratio + after), Status.NOT_A_NUMBER)
            ),
        )
        return flight if walls.all() else when(crossed, lambda: self.enter(flight, beyond), flight)

    def enter(self, flight: _Flight, region: Any) -> _Flight:
        particle = flight.particle._replace(region=region)
        surfaces = self.surfaces.entered(flight.surfaces, region)
        flight = flight._replace(particle=particle, surfaces=surfaces)
        if self.bounces is None:
            return flight
        bounces, tally = self.bounces.entered(flight.bounces, particle, flight.tally)
        return flight._replace(bounces=bounces, tally=tally)
