"""A plain call beside one under `jit` with traced data, and one through NumPyro.

Each figure is the worst ESS per second of a later call, warm-up included, as the median of three
seeds. NumPyro compiles its loop anew in every run, with any kernel, and that time is taken off. All
three ways make the same number of draws, on one core and in float64.
"""

import json
import time
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions import ImproperUniform, constraints

import pdmp_jax as pdmp
from experiments import common
from experiments.benchmark import ess, measure, roster
from experiments.benchmark.draws import Chunk
from experiments.benchmark.problem import CHAINS, Problem
from pdmp_jax.integrations.numpyro import PDMP


def plain(problem: Problem, count: int) -> Callable:
    def run(key):
        result = pdmp.sample(
            key, problem.logdensity, problem.start, num_draws=count, diagnose=False
        )
        return result.draws, result.logdensity

    return run


def jitted(problem: Problem, count: int) -> Callable:
    closed = jax.make_jaxpr(problem.logdensity)(problem.start)

    @jax.jit
    def run(key, data):
        def logdensity(x):
            return jax.core.eval_jaxpr(closed.jaxpr, data, x)[0]

        return plain(problem._replace(logdensity=logdensity), count)(key)

    data = [jnp.asarray(part) for part in closed.consts]
    return lambda key: run(key, data)


def through_numpyro(problem: Problem, count: int) -> Callable:
    def model():
        x = numpyro.sample("x", ImproperUniform(constraints.real, (), problem.start.shape))
        numpyro.factor("density", problem.logdensity(x))

    options = {"num_warmup": 1000, "num_samples": count, "num_chains": CHAINS}
    mcmc = numpyro.infer.MCMC(PDMP(model), chain_method="vectorized", progress_bar=False, **options)

    def run(key):
        starts = {"x": np.tile(problem.start, (CHAINS, 1))}
        mcmc.run(key, init_params=starts, extra_fields=["potential_energy"])
        return mcmc.get_samples(True)["x"], -mcmc.get_extra_fields(True)["potential_energy"]

    return run


def timed(run: Callable, seed: int) -> tuple[float, float, Chunk]:
    """The seconds of a call, those that were not spent on lowering or compiling, and its draws."""
    compiling = []

    def listen(event: str, seconds: float, **_) -> None:
        if event.endswith(("backend_compile_duration", "to_mlir_module_duration")):
            compiling.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(listen)
    started = time.perf_counter()
    chunk = Chunk(*map(np.asarray, run(jax.random.key(seed))))
    seconds = time.perf_counter() - started
    jax.monitoring.unregister_event_duration_listener(listen)
    return seconds, seconds - sum(compiling), chunk


def contest(problem: Problem, least: float) -> dict[str, list[float]]:
    """For each way, its worst ESS per second and the seconds of its first call."""
    started, key = time.perf_counter(), jax.random.key(0)
    pilot = pdmp.sample(key, problem.logdensity, problem.start)
    first, started = time.perf_counter() - started, time.perf_counter()
    pdmp.sample(key, problem.logdensity, problem.start, resume=pilot, diagnose=False)
    count = 1000 * least / (time.perf_counter() - started)
    count, found = measure.hundreds(np.clip(count, 1000, 1000 + 1e6 / problem.start.size)), {}
    for way in (plain, jitted, through_numpyro):
        run = way(problem, count)
        compiling = timed(run, 0)[0]
        later = (timed(run, seed) for seed in (1, 2, 3))
        rate = np.median([ess.summary(chunk).ess / seconds for _, seconds, chunk in later])
        found[way.__name__] = [rate, first if way is plain else compiling]
    return found


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--targets", nargs="+", choices=roster.PEERS, default=list(roster.PEERS))
    parser.add_argument("--least", type=float, default=3, help="about the seconds of a plain call")
    options = parser.parse_args(arguments)
    options.out.mkdir(parents=True, exist_ok=True)
    measure.use_one_core()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", pdmp.SamplingWarning)  # the ESS is what is reported
    print("| Target | Plain | `jit` ÷ it | NumPyro ÷ it | First calls, s |\n|---|--:|--:|--:|--:|")
    for name in options.targets:
        found = contest(roster.problem(name), options.least)
        (options.out / f"wrapped-{name}.json").write_text(json.dumps(found), encoding="utf-8")
        (rate, *others), firsts = zip(*found.values(), strict=True)
        cells = [name, measure.rounded(rate), *(f"{other / rate:.2f}" for other in others)]
        print("|", " | ".join(cells), "|", ", ".join(f"{t:.0f}" for t in firsts), "|", flush=True)
    print(measure.hardware())


if __name__ == "__main__":
    main()
