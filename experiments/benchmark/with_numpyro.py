"""Our kernel beside NumPyro's own, each in a new process, with compilation and warm-up included.

Every run has four sequential chains of 1000 draws after 1000 of warm-up, on one core, in float64.
"""

import json
import time
import warnings
from functools import partial
from pathlib import Path

import jax
import numpy as np
from numpyro import infer

from experiments import common
from experiments.benchmark import ess, measure, models
from experiments.benchmark.draws import Chunk
from pdmp_jax.integrations.numpyro import PDMP

KERNELS = {
    "ours": PDMP,
    "NUTS": infer.NUTS,
    "DiscreteHMCGibbs": lambda model, **start: infer.DiscreteHMCGibbs(infer.NUTS(model, **start)),
    "MixedHMC": lambda model, **start: infer.MixedHMC(
        infer.HMC(model, trajectory_length=1.2, **start), num_discrete_updates=10
    ),
}


def run(job: tuple[str, str, Path | None]) -> tuple[float, ess.Summary, float | None, int]:
    """The seconds, the summary, the largest error from reference means, and the warnings."""
    (name, kernel, folder), reference, start = job, None, {}
    if name in models.POSTERIORDB:
        stored = json.loads((folder / f"{name}.json").read_text(encoding="utf-8"))
        data, reference = {k: np.array(v) for k, v in stored["data"].items()}, stored["reference"]
        model = partial(models.POSTERIORDB[name], data)
    else:
        model = (models.SMOOTH | models.DISCRETE)[name](np.random.default_rng(0))
    if name == "lotka_volterra":  # from NumPyro's usual start, chains of any kernel get lost
        start["init_strategy"] = infer.init_to_median
    options = {"num_warmup": 1000, "num_samples": 1000, "num_chains": 4, "progress_bar": False}
    started = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        mcmc = infer.MCMC(KERNELS[kernel](model, **start), chain_method="sequential", **options)
        mcmc.run(jax.random.key(0))
        draws = {
            k: np.asarray(v, float).reshape(4, 1000, -1) for k, v in mcmc.get_samples().items()
        }
    seconds, flat = time.perf_counter() - started, np.concatenate(list(draws.values()), axis=-1)
    if name in models.DISCRETE:  # an indicator that is nearly always on has no ESS to speak of
        flat = flat[
            ..., [bool(column.std() > 0.2 or len(np.unique(column)) > 2) for column in flat.T]
        ]
    summary, errors = ess.summary(Chunk(flat, flat[..., 0])), []
    for label, exact in (reference or {}).items():
        site, _, index = label.rstrip("]").partition("[")
        mean, error = common.mean_and_error(draws[site][..., int(index or 1) - 1, None])
        errors.append(abs(mean[0] - exact["mean"]) / np.hypot(error[0], exact["mcse"]))
    told = sum(warning.category.__name__ == "SamplingWarning" for warning in caught)
    return seconds, summary, max(errors, default=None), told


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument(
        "--posteriordb", type=Path, help="a folder of <model>.json with `data` and `reference`"
    )
    parser.add_argument("--models", nargs="+")
    options = parser.parse_args(arguments)
    names = [*(models.POSTERIORDB if options.posteriordb else ()), *models.SMOOTH, *models.DISCRETE]
    measure.use_one_core()
    print("| Model | Kernel | Seconds | Worst ESS | Ours ÷ it | Gap, s.e. | Warnings |")
    print("|---|---|--:|--:|--:|--:|--:|")
    for name in options.models or names:
        kernels = ["ours", *(list(KERNELS)[2:] if name in models.DISCRETE else ["NUTS"])]
        found = [measure.in_new_process(run, (name, k, options.posteriordb)) for k in kernels]
        own_seconds, own = found[0][:2]
        for kernel, (seconds, summary, gap, told) in zip(kernels, found, strict=True):
            if gap is None and summary.moments.shape == own.moments.shape:
                gap = np.max(
                    abs(summary.moments - own.moments) / np.hypot(summary.errors, own.errors)
                )
            ratio = measure.rounded(own.ess / own_seconds / max(summary.ess / seconds, 1e-9))
            shown = "" if gap is None else f"{gap:.1f}"
            cells = f"{seconds:.1f} | {summary.ess:,.0f} | {ratio} | {shown} | {told}"
            print(f"| {name} | {kernel} | {cells} |", flush=True)
    print(measure.hardware())


if __name__ == "__main__":
    main()
