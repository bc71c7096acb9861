"""Import paths of earlier releases, which old programs and pickles still name."""

import sys
from importlib import import_module

_NOW = {
    "engine": "transitions.engine",
    "inference.blocks": "running.blocks",
    "inference.devices": "running.devices",
    "inference.diagnostics": "results.diagnostics",
    "inference.result": "results.result",
    "inference.runner": "running.runner",
    "inference.saved": "results.saved",
    "inference.start": "warmup.start",
    "inference.support": "warmup.support",
    "inference.tuning": "warmup.tuning",
    "inference.warmup": "warmup.unadjusted",
    "integrations.arviz": "results.arviz",
    "loops": "xla.loops",
    "plan": "transitions.plan",
    "state": "transitions.state",
    "targets.constraints": "presolve.constraints",
    "targets.rounding": "presolve.rounding",
    "tracing.fusion": "xla.fusion",
    "tracing.operations": "xla.operations",
}


def keep_old_paths() -> None:
    """Make each old path another name for the module that took its place."""
    for old, new in _NOW.items():
        module = sys.modules[f"pdmp_jax.{old}"] = import_module(f"pdmp_jax.{new}")
        parent, _, name = f"pdmp_jax.{old}".rpartition(".")
        setattr(sys.modules[parent], name, module)
