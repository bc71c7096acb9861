"""A result as ArviZ wants it, in release 0.x or 1.x."""

from typing import Any

import jax
import numpy as np

from pdmp_jax.integrations import optional
from pdmp_jax.results.result import Result
from pdmp_jax.targets.layout import Layout


def to_arviz(result: Result) -> Any:
    """The draws as `posterior`; the log density and the counts of events as `sample_stats`."""
    arviz = optional("arviz", "arviz")
    names = Layout.of(result.draws, batch_axes=2).leaf_names()
    posterior = dict(zip(names, map(np.asarray, jax.tree.leaves(result.draws)), strict=True))
    statistics = {"lp": result.logdensity, **result.info._asdict()}
    groups = {
        "posterior": posterior,
        "sample_stats": {name: np.asarray(values) for name, values in statistics.items()},
    }
    return (
        arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)
    )
