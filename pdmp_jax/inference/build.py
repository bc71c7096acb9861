"""The pure pair `init` and `step`, for use inside other JAX programs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from chex import PRNGKey
from jax import Array

from pdmp_jax.arguments import require_count, require_number
from pdmp_jax.kernels.engine import MAX_EVENTS
from pdmp_jax.kernels.gibbs_planning import make_gibbs, structure_for, untuned_gibbs
from pdmp_jax.kernels.markov import MarkovKernel, initial_state
from pdmp_jax.kernels.plan import make_plan, with_reference
from pdmp_jax.kernels.planning import can_kick, make_sweep, untuned
from pdmp_jax.kernels.process import Process
from pdmp_jax.kernels.state import Info, State
from pdmp_jax.samplers.adjusted import Adjusted
from pdmp_jax.samplers.base import Sampler, require_fit
from pdmp_jax.targets.piecewise import Piecewise
from pdmp_jax.targets.stand_in import Outline, bounds_of
from pdmp_jax.targets.survey import survey
from pdmp_jax.targets.target import as_piecewise, checksum_of, layout_of
from pdmp_jax.xla.eager import at_once, concrete
from pdmp_jax.xla.loops import is_traced, without_gradient
from pdmp_jax.xla.settings import usual_settings


class SamplingAlgorithm(NamedTuple):
    """`init(position, rng_key=None) -> state` and `step(rng_key, state) -> (state, info)`."""

    init: Callable[..., State]
    step: Callable[[Array, State], tuple[State, Info]]


def build(
    target: Any,
    sampler: Sampler,
    *,
    step_time: Any,
    cell_time: Any = None,
    max_events: int = MAX_EVENTS,
) -> SamplingAlgorithm:
    """A Markov kernel that runs the process for `step_time`, shaped like BlackJAX's.

    Nothing is tuned: a setting left out of `sampler` takes a default that suits a target of unit
    scale. A step never raises for a chain that fails. It sets `state.status` and makes
    `state.position` NaN.

    Args:
        target: A plain log density, or any other target.
        sampler: Such as `adjusted()` or `bouncy_particle()`.
        step_time: The process time from one state to the next.
        cell_time: The longest time that one bound, or one search for a surface, may cover.
        max_events: The most iterations of the event loop in one step, rejected proposals included.
            For the adjusted process, the most events in one flight, beyond which it is rejected.

    Example:
        ```python
        algorithm = pdmp.build(lambda x: -jnp.abs(x).sum(), pdmp.zig_zag(), step_time=1.0)
        state, info = algorithm.step(jax.random.key(0), algorithm.init(jnp.ones(3)))
        ```
    """
    if step_time is None:
        raise ValueError("step_time must be a positive number: `build` tunes nothing.")
    require_number("step_time", step_time)
    require_number("cell_time", cell_time)
    require_count("max_events", max_events)

    is_adjusted, latest = isinstance(sampler, Adjusted), dict[int, MarkovKernel]()

    def traced(position: Any) -> Piecewise:
        piecewise = as_piecewise(target, layout_of(target, position))
        require_fit(sampler, piecewise.dimension, piecewise.dtype)
        return without_gradient(piecewise if is_adjusted else piecewise.readable())

    @usual_settings()
    def init(position: Any, rng_key: PRNGKey | None = None) -> State:
        law = None if is_adjusted else sampler.law
        return initial_state(traced(position), without_gradient(position), rng_key, law)

    @usual_settings()
    def step(rng_key: PRNGKey, state: State) -> tuple[State, Info]:
        inputs = traced(state.position), *without_gradient((sampler, step_time, cell_time))
        if is_traced(inputs):
            return kernel_for(*inputs, max_events, tabled=False).step(rng_key, state)
        # Made now, so that no loop around this step holds the work, and kept while the data last.
        if (checksum := checksum_of(inputs[0])) not in latest:
            latest.clear()
            latest[checksum] = at_once(lambda: kernel_for(*inputs, max_events, tabled=True))
        return latest[checksum].step(rng_key, state)

    return SamplingAlgorithm(init, step)


def kernel_for(
    target: Piecewise,
    sampler: Sampler,
    step_time: Any,
    cell_time: Any,
    max_events: int,
    *,
    tabled: bool,
) -> MarkovKernel:
    """The kernel with these settings, and with defaults for those that are left out.

    An unadjusted process gets tables only if `tabled`, since they pay only if they are built once.
    """
    # A callback's results may change while the graph and the data do not, so it gets no checksum.
    checksum = np.uint32(0 if target.density.original.calls_back else checksum_of(target))
    if isinstance(sampler, Adjusted):
        structure = structure_for(target, sampler)
        if (blocks := structure.blocks) is not None:
            sampler = untuned_gibbs(target, blocks, concrete(sampler))
        sampler = untuned(target, *concrete((sampler, step_time)))
        kicked = can_kick(target, sampler) and (is_traced(sampler.num_kicks) or sampler.num_kicks)
        settings, kicked = (sampler, step_time), bool(kicked)
        if blocks is None:
            parts = target, Outline.of(target), *settings, max_events
            sweep = make_sweep(*parts, kicked=kicked, structure=structure)
        else:
            sweep = make_gibbs(target, structure, bounds_of(target), *settings, kicked=kicked)
        return MarkovKernel(target, sweep, checksum)
    facts = survey(target) if tabled else None
    sampler, matched = with_reference(target, sampler, facts)
    aligned = facts is not None and facts.aligned and not is_traced(target.consts)
    plan = _plan(target, sampler, matched, cell_time, tabled=tabled, aligned=aligned)
    return MarkovKernel(target, Process(plan, step_time, max_events), checksum)


_plan = jax.jit(make_plan, static_argnames=("matched", "tabled", "aligned"))
