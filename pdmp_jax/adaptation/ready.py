"""What a run is asked, and what it answers, for every kind of sampler."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import PRNGKey
from jax import Array

from pdmp_jax.kernels.steps import Kernel, Trace
from pdmp_jax.samplers.base import Sampler
from pdmp_jax.targets.blocks import Blocks
from pdmp_jax.targets.density import Density
from pdmp_jax.targets.hierarchy import Hierarchy
from pdmp_jax.targets.piecewise import Piecewise
from pdmp_jax.targets.structure import Carriable, Structure
from pdmp_jax.xla.checksum import digest
from pdmp_jax.xla.loops import light_jit


class Request(NamedTuple):
    """The user's wishes. `saved` is the state to resume, or `None`.

    `guesses(seeds)` gives a point for each chain from the prior, if the target is a model.
    """

    target: Piecewise
    points: Any
    sampler: Sampler
    step_time: Any
    cell_time: Any
    saved: dict[str, Any] | None
    num_warmup: int
    num_draws: int
    max_events: int
    check: bool
    per_chain_start: bool = False
    num_temperatures: int = 0
    prior: Density | None = None
    guesses: Callable[[Array], Any] | None = None
    hinges: Carriable = None
    hierarchy: Hierarchy | None = None

    def structure(self, blocks: Blocks | None = None) -> Structure:
        """What the moves go by, with these latents."""
        return Structure(blocks, self.hinges, self.hierarchy)


class Outcome(NamedTuple):
    """A finished run. `tuning` holds the arrays that a saved state keeps of the settings."""

    kernel: Kernel
    chains: Any
    trace: Trace
    sampler: Sampler
    step_time: Any
    cell_time: Any
    tuning: dict[str, Any]


class Keys(NamedTuple):
    """For each stage, two words a chain for `as_key`. Raw words can be sent to any device."""

    inside: Array
    spread: Array
    launch: Array
    steps: Array


@partial(light_jit, static_argnums=1)
def chain_keys(rng_key: PRNGKey, num_chains: int, history: Sequence[Array] = ()) -> Keys:
    """The keys of a run. They depend on the `history` that it resumes, so no stream repeats."""
    for part in history:
        rng_key = jax.random.fold_in(rng_key, digest(part))
    return Keys(*jax.random.bits(rng_key, (4, num_chains, 2), jnp.uint32))
