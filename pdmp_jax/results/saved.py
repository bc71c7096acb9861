"""The state of a run as a flat dictionary of arrays, from which it can be continued.

Format 1 holds the user's positions and the tuning, and nothing that depends on how a target is
traced. Regions are found again and velocities redrawn, which leaves the target invariant.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pdmp_jax.targets.piecewise import Piecewise
from pdmp_jax.transitions.state import State
from pdmp_jax.warmup.tuning import Tuning
from pdmp_jax.xla.loops import is_traced

_FORMAT = 1
_TUNING = ("basis", "center", "unit", "stride", "churn")


def saved(target: Piecewise, tuning: Tuning, states: State) -> dict[str, Array]:
    """The dictionary for chains at the end of a run."""
    return {
        "format": jnp.int32(_FORMAT),
        "position": jax.vmap(target.chart.outward)(states.point),
        "caution": states.caution,
        **{name: getattr(tuning, name) for name in _TUNING},
    }


def restored(target: Piecewise, state: Any) -> tuple[Any, Any, Tuning]:
    """The flat positions, the caution of each chain, and the tuning."""
    names = ("format", "position", "caution", *_TUNING)
    if not isinstance(state, Mapping) or any(name not in state for name in names):
        raise ValueError(f"resume must be a result of `sample`, or its `state`, which has {names}.")
    if not is_traced(state["format"]) and int(state["format"]) != _FORMAT:
        raise ValueError(
            f"The saved state has format {int(state['format'])}, and this release reads format "
            f"{_FORMAT}. Upgrade piecewise-pdmp."
        )
    position, caution, *tuning = (
        (jnp if is_traced(state[name]) else np).asarray(state[name], target.dtype)
        for name in names[1:]
    )
    if position.shape[1:] != (target.layout.size,) or len(tuning[0]) != target.dimension:
        raise ValueError(
            f"The saved state has positions of shape {position.shape[1:]} with {len(tuning[0])} "
            f"free coordinates; this target has ({target.layout.size},) and {target.dimension}."
        )
    return position, caution, Tuning._make([*tuning, *np.array([1, 0], target.dtype)])
