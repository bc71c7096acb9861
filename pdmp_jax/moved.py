"""Import paths of earlier releases, which old programs and pickles still name."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

from pdmp_jax.kernels.rungs import Replicas

_NOW = {
    "engine": "kernels.engine",
    "inference.blocks": "running.blocks",
    "inference.devices": "running.devices",
    "inference.diagnostics": "results.diagnostics",
    "inference.result": "results.result",
    "inference.runner": "running.runner",
    "inference.start": "exploration.search",
    "inference.support": "exploration.support",
    "inference.tuning": "adaptation.process",
    "inference.warmup": "adaptation.unadjusted",
    "integrations.arviz": "results.arviz",
    "loops": "xla.loops",
    "plan": "kernels.plan",
    "state": "kernels.state",
    "targets.constraints": "presolve.constraints",
    "targets.rounding": "presolve.rounding",
    "tracing.fusion": "xla.fusion",
    "tracing.operations": "xla.operations",
    "transitions": None,
    "transitions.kernel": "kernels.sweep",
    "transitions.ladder": "kernels.ladder",
    "transitions.state": "kernels.state",
    "transitions.tempering": None,
}


class _OldReplicas:
    """Pickles of version 0.2.0 hold two more fields, which only warm-up used."""

    def __new__(cls, *fields: Any) -> Any:
        return Replicas._make([*fields[:7], fields[8]])


def keep_old_paths() -> None:
    """Make each old path another name for the module that took its place."""
    for old, new in _NOW.items():
        path = f"pdmp_jax.{old}"
        sys.modules[path] = import_module(f"pdmp_jax.{new}") if new else ModuleType(path)
        parent, _, name = path.rpartition(".")
        setattr(sys.modules[parent], name, sys.modules[path])
    vars(sys.modules["pdmp_jax.transitions.tempering"])["Replicas"] = _OldReplicas
