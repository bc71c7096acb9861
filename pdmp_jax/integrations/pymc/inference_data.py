"""A result as `pymc.sample` returns it: an `InferenceData` in PyMC 5, and a `DataTree` in 6."""

from collections.abc import Sequence
from importlib import import_module
from importlib.metadata import version
from typing import Any

import numpy as np
import pymc
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_constants, find_observations
from pymc.stats import compute_log_likelihood, compute_log_prior

from pdmp_jax.results.arviz import sample_stats
from pdmp_jax.results.result import Result

_DENSITIES = {"log_likelihood": compute_log_likelihood, "log_prior": compute_log_prior}


def inference_data(
    model: Any, result: Result, names: Sequence[str], options: dict[str, Any], attrs: dict[str, Any]
) -> Any:
    """The draws of these variables, with the model's data. `options` are `idata_kwargs`."""
    coords, dims = coords_and_dims_for_inferencedata(model)
    labels = {"coords": coords | options.get("coords", {}), "dims": dims | options.get("dims", {})}
    groups = {
        "posterior": {name: np.array(result.draws[name]) for name in names},
        "sample_stats": sample_stats(result),
        "observed_data": find_observations(model),
        "constant_data": find_constants(model),
    }
    for group, compute in _DENSITIES.items():
        if wanted := options.get(group):
            # These need every free variable, whichever of them are kept.
            free = {rv.name: np.asarray(result.draws[rv.name]) for rv in model.free_RVs}
            dataset = compute(
                _from_groups({"posterior": free}, coords=coords, dims=dims),
                var_names=None if wanted is True else wanted,
                extend_inferencedata=False,
                model=model,
                progressbar=False,
            )
            groups[group] = {name: array.values for name, array in dataset.data_vars.items()}
    found = _from_groups({name: group for name, group in groups.items() if group}, **labels)

    attrs = attrs | {
        "inference_library": "pdmp_jax",
        "inference_library_version": version("piecewise-pdmp"),
    }
    if result.log_normalizer is not None:
        attrs["log_marginal_likelihood"] = float(result.log_normalizer)
        attrs["log_marginal_likelihood_error"] = float(np.asarray(result.log_normalizer_error))
    for group in ("posterior", "sample_stats"):
        found[group].attrs.update(attrs)
    return found


def _from_groups(groups: dict[str, Any], **labels: Any) -> Any:
    if not pymc.__version__.startswith("5."):
        return import_module("arviz_base").from_dict(groups, **labels)  # `arviz` is slow to import
    found = import_module("arviz").from_dict(**groups, **labels)
    if "log_prior" in groups:  # which `from_dict` passes over
        found.add_groups(log_prior=groups["log_prior"], **labels)
    return found
