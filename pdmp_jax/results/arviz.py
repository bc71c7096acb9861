"""A result as ArviZ wants it, in release 0.x or 1.x."""

from typing import Any

import jax
import numpy as np

from pdmp_jax.extras import optional
from pdmp_jax.targets.layout import Layout


def to_arviz(result: Any, coords: Any = None, dims: Any = None, more: Any = None) -> Any:
    """The draws as `posterior`; the log density and the counts of events as `sample_stats`.

    `more` holds any further groups, by name.
    """
    arviz = optional("arviz", "arviz")
    names, more = Layout.shaped(result.draws, batch_axes=2).leaf_names(), more or {}
    posterior = dict(zip(names, map(np.asarray, jax.tree.leaves(result.draws)), strict=True))
    if unknown := sorted(set(dims or ()).difference(names, *more.values())):
        raise ValueError(f"dims names {unknown}, but the variables are {list(names)}.")
    statistics = {"lp": result.logdensity, **result.info._asdict()}
    statistics["acceptance_rate"] = result.info.acceptance  # the name that ArviZ's plots look for
    groups = {
        "posterior": posterior,
        "sample_stats": {name: np.asarray(values) for name, values in statistics.items()},
        **{name: group for name, group in more.items() if group},
    }
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, coords=coords, dims=dims)
    return arviz.from_dict(groups, coords=coords, dims=dims)
