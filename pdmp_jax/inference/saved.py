"""The state of a run as a flat dictionary of arrays, from which it can be continued.

It holds the user's positions and the tuning, and nothing that depends on how a target is traced.
Regions are found again and velocities redrawn, which leaves the target invariant. Format 2 is
format 1 with the settings of the adjusted process's flights, and format 3 is format 2 with the
replicas and the ladder of a tempered run. Format 4 is format 2 with the settings of local moves.
Any of the last three may have the `landmarks` of carried moves, and formats 2 and 4 the
`likelihoods` of conditional scales.
"""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from pdmp_jax.adaptation.adjusted import LOCAL, OPTIONAL, SETTINGS
from pdmp_jax.adaptation.ready import Outcome
from pdmp_jax.kernels.ladder import Rungs
from pdmp_jax.kernels.rescaling import Rescaling
from pdmp_jax.targets.change_points import Places
from pdmp_jax.targets.density import values_of
from pdmp_jax.targets.piecewise import Piecewise
from pdmp_jax.targets.polytope import Embedding
from pdmp_jax.targets.target import outward
from pdmp_jax.xla.eager import namespace, only_if
from pdmp_jax.xla.loops import is_traced

_NAMES = ("position", "caution", "basis", "center", "unit", "stride", "churn")
_LADDER = ("replicas", *(f"ladder_{name}" for name in Rungs._fields))
_PER_CHAIN = ("position", "caution", "replicas")
_ADDED = {1: (), 2: SETTINGS, 3: (*SETTINGS, *_LADDER), 4: (*SETTINGS, *LOCAL[:2])}


def saved(target: Piecewise, outcome: Outcome, stream: Any) -> dict[str, Any]:
    """The dictionary for chains at the end of a run. `stream` tells its keys from other runs'."""
    chains = outcome.chains
    state = outcome.tuning | outcome.kernel.saved(chains) | {"position": chains.point}
    if "reaches" in state:
        state["format"] = np.int32(4)
    if _parts(outcome.kernel, Rescaling):
        state["rescaled"] = np.True_
    if isinstance(target.chart, Embedding):
        state["origin"] = target.chart.origin
    if "undefined_at" in state:
        state["infinite"] = _is_infinite(target, state["undefined_at"])
    for name in {"position", "undefined_at", "replicas"} & {*state}:
        state[name] = outward(target, state[name])
    # A place that was never found is +∞. NaN would trip `jax_debug_nans` in the user's own `jit`.
    for name in {"undefined_at", "witnesses"} & {*state}:
        xp = namespace(state[name])
        state[name] = xp.where(xp.isnan(state[name]), np.inf, state[name])
    return state | {"stream": stream}


def carried_places(kernel: Any) -> tuple[int, ...]:
    """The coordinates that a kernel moves as change points."""
    return tuple(column for places in _parts(kernel, Places) for column in places.columns)


def _parts(kernel: Any, kind: type) -> list[Any]:
    parts = jax.tree.leaves(kernel, is_leaf=lambda part: isinstance(part, kind))
    return [part for part in parts if isinstance(part, kind)]


def _is_infinite(target: Piecewise, points: Any) -> Any:
    """For each chain, whether its last undefined proposal had a log density of +∞, and not NaN."""
    xp, found = namespace(points), np.zeros(len(points), bool)
    if target.density.original.calls_back:  # which may raise, and take the draws with it
        return found
    known = xp.all(xp.isfinite(points), axis=1)
    return known & only_if(
        xp.any(known), lambda: values_of(target.density, points) == np.inf, found
    )


def with_chains(state: dict[str, Any], count: int) -> dict[str, Any]:
    """A state with so many chains: the first of its own, and then copies of them in turn."""
    chains = np.arange(count) % len(state["position"])
    return state | {name: state[name][chains] for name in _PER_CHAIN if name in state}


def restored(target: Piecewise, state: Any) -> dict[str, Any]:
    """The arrays of a saved state, checked against the target and in its dtype."""
    if not isinstance(state, Mapping) or any(name not in state for name in ("format", *_NAMES)):
        raise ValueError(
            f"resume must be a result of `sample`, or its `state`, which has {_NAMES}."
        )
    number = 1 if is_traced(state["format"]) else int(state["format"])
    if number not in _ADDED:
        raise ValueError(
            f"The saved state has format {number}, and this release reads formats 1 to 4. Upgrade "
            "piecewise-pdmp."
        )
    if missing := [name for name in _ADDED[number] if name not in state]:
        raise ValueError(f"The saved state has format {number}, and lacks {missing}.")
    known = *_NAMES, *_ADDED[3], *LOCAL, *OPTIONAL, "witnesses", "dropped", "tied"
    names = [name for name in known if name in state]
    found = {name: namespace(state[name]).asarray(state[name], target.dtype) for name in names}
    if "stream" in state:
        found["stream"] = namespace(state["stream"]).asarray(state["stream"]).astype(np.uint32)
    shape, free = found["position"].shape[1:], len(found["basis"])
    if shape != (target.layout.size,) or free != target.dimension:
        raise ValueError(
            f"The state in `resume` has positions of shape {shape} with {free} free coordinates; "
            f"this target has ({target.layout.size},) and {target.dimension}."
        )
    return found
