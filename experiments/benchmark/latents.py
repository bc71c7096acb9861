"""Many latents: ours from NumPyro's starts with its defaults, beside JAGS from the true values.

Each run is a new process on one core, in float64. The ESS is the worst among the parameters that a
user would report. The rate is that of drawing alone.
"""

import resource
import time
import warnings
from typing import NamedTuple

import jax
import numpy as np

from experiments import common
from experiments.benchmark import ess, measure, with_jags
from experiments.benchmark.latent_models import MODELS

ANSWER = 1000
PEERS = ("JAGS", "DiscreteHMCGibbs", "NUTS, summed out")
_JAGS_DRAWS = {"onsets": 1500, "abundance": 3000, "occupancy": 2000, "labels": 3000}


class Timed(NamedTuple):
    """Draws (chain, draw, parameter), the seconds before them, and those that they took."""

    draws: np.ndarray
    setup: float
    seconds: float
    warnings: int = 0

    @property
    def ess(self) -> float:
        series = np.moveaxis(self.draws - self.draws.mean(axis=(0, 1)), -1, 0)
        return float(np.nan_to_num(ess.of_centred(series)).min())

    @property
    def answer(self) -> float:
        """The seconds to an ESS of 1,000 at this rate; for a run that passed it, all of them."""
        return self.setup + self.seconds * max(ANSWER / max(self.ess, 1), 1)


def _flat(draws: dict, names: tuple[str, ...]) -> np.ndarray:
    return np.concatenate([np.reshape(draws[n], (*draws[n].shape[:2], -1)) for n in names], axis=-1)


def ours(job: tuple[str, int, tuple[int, ...]]) -> tuple[Timed, float, float]:
    """The run, the seconds of a sweep, and the megabytes that sampling added to the peak."""
    started, (name, count, size) = time.perf_counter(), job
    from pdmp_jax.integrations.numpyro import sample_model

    problem, keys = MODELS[name](*size), jax.random.split(jax.random.key(0), 2)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    with warnings.catch_warnings(record=True) as caught:
        result = sample_model(keys[0], problem.model, num_warmup=count, num_draws=count)
    total = time.perf_counter() - started
    megabytes = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024

    def resumed(count: int) -> float:
        started = time.perf_counter()
        sample_model(keys[1], problem.model, resume=result, num_draws=count, diagnose=False)
        return time.perf_counter() - started

    # A call that resumes traces the model again, so that much is taken off.
    seconds = [resumed(draws) for draws in (1, 1, count)]
    seconds = seconds[2] - seconds[1]
    told = sum(warning.category.__name__ == "SamplingWarning" for warning in caught)
    timed = Timed(_flat(result.draws, problem.reported), total - seconds, seconds, told)
    return (
        timed,
        seconds / (4 * count) / float(result.step_time / result.sampler.flight_time),
        megabytes,
    )


def numpyros(job: tuple[str, str]) -> Timed | None:
    """One of NumPyro's kernels from the medians of the prior, or `None` if it cannot run."""
    from numpyro import handlers, infer

    (name, peer), started = job, time.perf_counter()
    problem = MODELS[name]()
    if "z" not in problem.start:  # both need a finite set of values
        return None
    model, count = problem.model, 25 if peer == "DiscreteHMCGibbs" else 500
    if peer != "DiscreteHMCGibbs":
        model = handlers.infer_config(
            model, lambda site: {"enumerate": "parallel"} if site["name"] == "z" else {}
        )
    kernel = infer.NUTS(model, init_strategy=infer.init_to_median)
    kernel = infer.DiscreteHMCGibbs(kernel) if peer == "DiscreteHMCGibbs" else kernel
    mcmc = infer.MCMC(kernel, num_warmup=4 * count, num_samples=4 * count, progress_bar=False)
    try:
        mcmc.warmup(jax.random.key(0))
    except RuntimeError:  # it finds no start with a finite density and gradient
        return None
    seconds = []
    for _ in range(2):
        seconds.append(time.perf_counter())
        mcmc.run(jax.random.key(1))
        draws = _flat(jax.device_get(mcmc.get_samples(group_by_chain=True)), problem.reported)
    return Timed(draws, seconds[1] - started, time.perf_counter() - seconds[1])


def _gap(first: np.ndarray, second: np.ndarray) -> float:
    """The largest difference of means, in standard errors."""
    (ours, our_errors), (theirs, errors) = map(common.mean_and_error, (first, second))
    return float(np.max(np.abs(ours - theirs) / np.hypot(our_errors, errors)))


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=PEERS)
    parser.add_argument("--tenfold", action="store_true", help="also ten times the latents")
    options = parser.parse_args(arguments)
    measure.use_one_core()
    print(
        "| Model | Sampler | ESS | A second | Ours ÷ it | Seconds to 1,000 | Gap, s.e. | Warnings |"
    )
    print("|---|---|--:|--:|--:|--:|--:|--:|")
    growth = []
    for name in options.models:
        problem, own = MODELS[name](), measure.in_new_process(ours, (name, 1000, ()))[0]
        for peer in ("ours", *options.peers):
            found: Timed | None = own
            if peer == "JAGS":
                inputs = problem.bugs, problem.data, problem.inits, problem.reported
                found = Timed(*with_jags.run(*inputs, 200, _JAGS_DRAWS[name]))
            elif peer != "ours":
                found = measure.in_new_process(numpyros, (name, peer))
            if found is not None:
                rate = found.ess / found.seconds
                cells = found.ess, rate, own.ess / own.seconds / max(rate, 1e-9), found.answer
                shown = [*map(measure.rounded, cells), f"{_gap(own.draws, found.draws):.1f}"]
                print(f"| {name} | {peer} | {' | '.join(shown)} | {found.warnings} |", flush=True)
        if options.tenfold:
            (size,) = MODELS[name].__defaults__
            costs, larger = (
                measure.in_new_process(ours, (name, 200, (n,)))[1:] for n in (size, 10 * size)
            )
            sweep, memory = np.divide(larger, costs)
            growth.append(
                f"{name}: a sweep of {costs[0] * 1e6:.0f} µs grows {sweep:.1f} times, "
                f"and {costs[1]:.0f} MB {memory:.1f} times"
            )
    print(*growth, measure.hardware(), sep="\n")


if __name__ == "__main__":
    main()
