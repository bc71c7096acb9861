"""A result as ArviZ wants it, in release 0.x or 1.x."""

from typing import Any

import jax
import numpy as np

from pdmp_jax.extras import optional
from pdmp_jax.targets.layout import Layout


def _by_name(values: Any) -> dict[str, np.ndarray]:
    names = Layout.shaped(values, batch_axes=2).leaf_names()
    return dict(zip(names, map(np.asarray, jax.tree.leaves(values)), strict=True))


def pointwise(values: Any) -> dict[str, np.ndarray]:
    """The group `log_likelihood`, from what the user's function gave at each draw."""
    group = _by_name({"obs": values} if isinstance(values, jax.Array) else values)
    if all(array.ndim == 2 for array in group.values()):
        raise ValueError(
            "log_likelihood must return an array with a value for each observation, and not "
            "their sum."
        )
    return group


def sample_stats(result: Any) -> dict[str, np.ndarray]:
    """The log density and the counts, with two more under the names that ArviZ's plots look for."""
    statistics = {"lp": result.logdensity, **result.info._asdict()}
    statistics["acceptance_rate"] = result.info.acceptance
    statistics["diverging"] = np.asarray(result.info.num_divergences) > 0
    return {name: np.array(values) for name, values in statistics.items()}


def to_arviz(result: Any, coords: Any = None, dims: Any = None, more: Any = None) -> Any:
    """The draws as `posterior`; the log density and the counts of events as `sample_stats`.

    `more` holds any further groups, by name.
    """
    arviz = optional("arviz", "arviz")
    posterior, more = _by_name(result.draws), more or {}
    if unknown := sorted(set(dims or ()).difference(posterior, *more.values())):
        raise ValueError(f"dims names {unknown}, but the variables are {list(posterior)}.")
    groups = {
        "posterior": posterior,
        "sample_stats": sample_stats(result),
        **{name: group for name, group in more.items() if group},
    }
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, coords=coords, dims=dims)
    return arviz.from_dict(groups, coords=coords, dims=dims)
