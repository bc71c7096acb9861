"""Import paths of earlier releases, which old programs and pickles still name."""

import sys
from importlib import import_module
from types import ModuleType

_NOW = {
    "engine": "kernels.engine",
    "inference.blocks": "running.blocks",
    "inference.devices": "running.devices",
    "inference.diagnostics": "results.diagnostics",
    "inference.result": "results.result",
    "inference.runner": "running.runner",
    "inference.start": "exploration.start",
    "inference.support": "exploration.support",
    "inference.tuning": "adaptation.tuning",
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
    "transitions.kernel": "kernels.markov",
    "transitions.ladder": "kernels.ladder",
    "transitions.state": "kernels.state",
    "transitions.tempering": "kernels.tempering",
}


def keep_old_paths() -> None:
    """Make each old path another name for the module that took its place."""
    for old, new in _NOW.items():
        path = f"pdmp_jax.{old}"
        sys.modules[path] = import_module(f"pdmp_jax.{new}") if new else ModuleType(path)
        parent, _, name = path.rpartition(".")
        setattr(sys.modules[parent], name, sys.modules[path])
