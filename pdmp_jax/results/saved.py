"""The state of a run as a flat dictionary of arrays, from which it can be continued.

It holds the user's positions and the tuning, and nothing that depends on how a target is traced.
Regions are found again and velocities redrawn, which leaves the target invariant. Format 2 is
format 1 with the settings of the adjusted process's flights, and format 3 is format 2 with the
replicas and the ladder of a tempered run.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pdmp_jax.targets.piecewise import Piecewise
from pdmp_jax.targets.polytope import Embedding
from pdmp_jax.targets.target import outward
from pdmp_jax.transitions.ladder import Rungs
from pdmp_jax.transitions.state import State
from pdmp_jax.transitions.tempering import Replicas
from pdmp_jax.warmup.adjusted import SETTINGS
from pdmp_jax.xla.eager import namespace
from pdmp_jax.xla.loops import is_traced

_NAMES = ("position", "caution", "basis", "center", "unit", "stride", "churn")
_LADDER = ("replicas", *(f"ladder_{name}" for name in Rungs._fields))
_ADDED = {1: (), 2: SETTINGS, 3: (*SETTINGS, *_LADDER)}


def saved(target: Piecewise, tuning: dict[str, Any], states: Any) -> dict[str, Any]:
    """The dictionary for chains at the end of a run."""
    state = {**tuning, "position": outward(target, states.point)}
    if isinstance(target.chart, Embedding) and target.dtype != np.float64:
        state["origin"] = target.chart.origin
    if isinstance(states, State):
        return {**state, "format": np.int32(1), "caution": states.caution}
    state |= {"format": np.int32(2), "undefined_at": outward(target, states.undefined_at)}
    if isinstance(states, Replicas):
        state |= {"format": np.int32(3), "replicas": outward(target, states.points)}
    return state


def restored(target: Piecewise, state: Any) -> dict[str, Any]:
    """The arrays of a saved state, checked against the target and in its dtype."""
    if not isinstance(state, Mapping) or any(name not in state for name in ("format", *_NAMES)):
        raise ValueError(
            f"resume must be a result of `sample`, or its `state`, which has {_NAMES}."
        )
    number = 1 if is_traced(state["format"]) else int(state["format"])
    if number not in _ADDED:
        raise ValueError(
            f"The saved state has format {number}, and this release reads formats 1 to 3. Upgrade "
            "piecewise-pdmp."
        )
    if missing := [name for name in _ADDED[number] if name not in state]:
        raise ValueError(f"The saved state has format {number}, and lacks {missing}.")
    names = [name for name in (*_NAMES, *_ADDED[3]) if name in state]
    found = {name: namespace(state[name]).asarray(state[name], target.dtype) for name in names}
    shape, free = found["position"].shape[1:], len(found["basis"])
    if shape != (target.layout.size,) or free != target.dimension:
        raise ValueError(
            f"The saved state has positions of shape {shape} with {free} free coordinates; this "
            f"target has ({target.layout.size},) and {target.dimension}."
        )
    return found
