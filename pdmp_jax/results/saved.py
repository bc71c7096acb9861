"""The state of a run as a flat dictionary of arrays, from which it can be continued.

It holds the user's positions and the tuning, and nothing that depends on how a target is traced.
Regions are found again and velocities redrawn, which leaves the target invariant. Format 2 is
format 1 with the settings of the adjusted process's flights.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pdmp_jax.targets.piecewise import Piecewise
from pdmp_jax.targets.target import outward
from pdmp_jax.transitions.adjustment import Chain
from pdmp_jax.warmup.adjusted import SETTINGS
from pdmp_jax.xla.eager import namespace
from pdmp_jax.xla.loops import is_traced

_NAMES = ("position", "caution", "basis", "center", "unit", "stride", "churn")


def saved(target: Piecewise, tuning: dict[str, Any], states: Any) -> dict[str, Any]:
    """The dictionary for chains at the end of a run."""
    state = {**tuning, "position": outward(target, states.point)}
    if not isinstance(states, Chain):
        return {**state, "format": np.int32(1), "caution": states.caution}
    return {**state, "format": np.int32(2), "undefined_at": outward(target, states.undefined_at)}


def restored(target: Piecewise, state: Any) -> dict[str, Any]:
    """The arrays of a saved state, checked against the target and in its dtype."""
    if not isinstance(state, Mapping) or any(name not in state for name in ("format", *_NAMES)):
        raise ValueError(
            f"resume must be a result of `sample`, or its `state`, which has {_NAMES}."
        )
    if not is_traced(state["format"]) and int(state["format"]) not in (1, 2):
        raise ValueError(
            f"The saved state has format {int(state['format'])}, and this release reads formats 1 "
            "and 2. Upgrade piecewise-pdmp."
        )
    names = [name for name in (*_NAMES, *SETTINGS) if name in state]
    missing = [name for name in SETTINGS if name not in state]
    if missing and not is_traced(state["format"]) and int(state["format"]) == 2:
        raise ValueError(f"The saved state has format 2, and lacks {missing}.")
    found = {name: namespace(state[name]).asarray(state[name], target.dtype) for name in names}
    shape, free = found["position"].shape[1:], len(found["basis"])
    if shape != (target.layout.size,) or free != target.dimension:
        raise ValueError(
            f"The saved state has positions of shape {shape} with {free} free coordinates; this "
            f"target has ({target.layout.size},) and {target.dimension}."
        )
    return found
