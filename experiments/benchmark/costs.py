"""What an event costs: beside a C loop, as the problem grows, and on two cores.

Every figure is a ratio within this run, of the fastest of several repeats that take turns. All are
in float64, and an event is the Bouncy Particle's at refreshment rate 1. Needs a C compiler.
"""

import contextlib
import io
import subprocess
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import pdmp_jax as pdmp
from experiments.benchmark import ess, measure, roster, targets
from experiments.benchmark.draws import Chunk
from pdmp_jax.running import runner
from pdmp_jax.running.blocks import Execution

Timer = Callable[[], float]  # nanoseconds an event
SAMPLER = pdmp.bouncy_particle(refresh_rate=1.0)
EXPLICIT_CUBE = pdmp.Target(
    lambda x, sides: jnp.where(sides[0].all() & sides[1].all(), -x @ x / 2, -jnp.inf),
    lambda x: (1 - x, 1 + x),
)


def sampling(target, start, chains: int = 64, draws: int = 120, **options) -> Timer:
    options = {"progress_bar": False, "step_time": 5.0, **options}

    def timer() -> float:
        started = time.perf_counter()
        result = pdmp.sample(
            jax.random.key(0),
            target,
            start,
            sampler=SAMPLER,
            num_chains=chains,
            num_draws=draws,
            num_warmup=0,
            diagnose=False,
            **options,
        )
        return 1e9 * (time.perf_counter() - started) / np.sum(np.asarray(result.info.num_events))

    return timer


def unfused(timer: Timer) -> Timer:
    def without() -> float:
        with mock.patch.object(runner, "Execution", lambda *how: Execution(*how[:3])):
            return timer()

    return without


def vmapped_steps(target, start) -> Timer:
    algorithm = pdmp.build(target, SAMPLER, step_time=5.0)

    @jax.jit
    @jax.vmap
    def run(keys):
        infos = jax.lax.scan(lambda s, k: algorithm.step(k, s), algorithm.init(start), keys)[1]
        return infos.num_events.sum()

    def timer() -> float:
        keys, started = jax.random.split(jax.random.key(0), (64, 15)), time.perf_counter()
        events = np.sum(np.asarray(run(keys)))
        return 1e9 * (time.perf_counter() - started) / events

    return timer


def c_loop(folder: str) -> Timer:
    source, program = Path(__file__).with_name("cube.c"), f"{folder}/cube"
    flags = ["-O3", "-march=native", "-ffast-math"]
    subprocess.run(["cc", *flags, source, "-o", program, "-lm"], check=True)

    def timer() -> float:
        events, seconds, variance = map(
            float, subprocess.check_output([program, "60000", "1"]).split()
        )
        assert abs(variance - targets.CUBE_VARIANCE) < 0.005, "the C loop samples something else"
        return 1e9 * seconds / events

    return timer


def fastest(timers: dict[str, Timer], repeats: int = 6) -> dict[str, float]:
    with contextlib.redirect_stderr(io.StringIO()):  # the progress bar
        times = [[timer() for timer in timers.values()] for _ in range(repeats)]
    return dict(zip(timers, np.min(times, axis=0), strict=True))


def against_c() -> list[str]:
    cube = targets.cube()
    with tempfile.TemporaryDirectory() as folder:
        timers = {
            "C loop": c_loop(folder),
            "`sample`, plain density": sampling(cube.logdensity, cube.start),
            "`sample`, explicit `Target`": sampling(EXPLICIT_CUBE, cube.start),
            "`sample`, with the progress bar": sampling(
                cube.logdensity, cube.start, progress_bar=True
            ),
            "`sample`, without the XLA attribute": unfused(sampling(cube.logdensity, cube.start)),
            "`build` under `vmap` and `scan`": vmapped_steps(cube.logdensity, cube.start),
        }
        times = fastest(timers, 6)
    rows = [f"| {name} | {t:.0f} | {t / times['C loop']:.2f} |" for name, t in times.items()]
    return ["| Cube, d = 100, 64 chains | ns an event | ÷ C |", "|---|--:|--:|", *rows]


def _peak_megabytes() -> float:
    (line,) = [row for row in Path("/proc/self/status").read_text().splitlines() if "VmHWM" in row]
    return int(line.split()[1]) / 1024


def _scaled(case: tuple[int, int, int]) -> tuple[float, float]:
    size, count, chains = case
    problem = targets.polytope(size, count)
    draws = max(1_000_000 // (count * chains), 30)  # enough to outweigh the building of tables
    timer = sampling(problem.logdensity, 0 * problem.start, chains, draws, step_time=2.0)
    return fastest({"": timer}, 2)[""], _peak_megabytes()


def scaling() -> list[str]:
    cases = [(50, count, 4) for count in (100, 200, 2000, 3000, 20_000, 100_000)]
    cases += [(500, 2000, 4), (500, 3000, 4), (50, 200, 40)]
    found = [measure.in_new_process(_scaled, case) for case in cases]
    rows = [
        "| {:,} | {:,} | {:,} | {:,.0f} | {:.1f} | {:.0f} |".format(*case, t, t / found[0][0], peak)
        for case, (t, peak) in zip(cases, found, strict=True)
    ]
    header = "| Dimension | Surfaces | Chains | ns an event | ÷ first row | Peak MB |"
    return [header, "|--:|--:|--:|--:|--:|--:|", *rows]


def tracing() -> list[str]:
    rows = jnp.asarray(np.random.default_rng(0).standard_normal((100_000, 10)))
    started = time.perf_counter()
    pdmp.from_logdensity(lambda x: jnp.sum(rows @ x > 0) - x @ x / 2, np.zeros(10))
    return [f"Tracing 100,000 surfaces: {time.perf_counter() - started:.2f} s"]


def default_rate(name: str, chains: int, draws: int, **options) -> float:
    """The worst ESS per second of the default sampler's draws."""
    problem = roster.problem(name)
    call = partial(
        pdmp.sample, jax.random.key(0), problem.logdensity, problem.start, diagnose=False
    )
    tuned = call(num_draws=chains // 4 * 5)
    starts = np.asarray(tuned.draws)[:, ::5].reshape(chains, -1)
    state = tuned.state | {"position": starts, "caution": np.ones(chains)}
    call(resume=state, num_draws=1, **options)
    started = time.perf_counter()
    result = call(resume=state, num_draws=draws, **options)
    chunk, seconds = (
        Chunk(np.asarray(result.draws), np.asarray(result.logdensity)),
        time.perf_counter() - started,
    )
    return ess.summary(chunk).ess / seconds


def default_sampler() -> list[str]:
    lines = ["| Target | 4 vectorised chains | 1,024 ÷ 4 | Without the XLA attribute ÷ with it |"]
    for name in ("stick", "cube"):
        few, many = (
            default_rate(name, n, 102_400 // n, chain_method="vectorized") for n in (4, 1024)
        )
        plain = partial(default_rate, name, 4, 25_600)
        without = unfused(plain)() / plain()
        lines.append(f"| {name} | {measure.rounded(few)} | {many / few:.2f} | {without:.2f} |")
    return [lines[0], "|---|--:|--:|--:|", *lines[1:]]


def _two_cores(_: None) -> list[str]:
    problem = roster.problem("change")
    call = partial(pdmp.sample, jax.random.key(0), problem.logdensity, problem.start)
    call()
    started, worked = time.perf_counter(), time.process_time()
    call(num_draws=20_000)
    busy = (time.process_time() - worked) / (time.perf_counter() - started)
    return [f"Cores kept busy by a long default run on change: {busy:.2f}"]


def main() -> None:
    cores = measure.in_new_process(_two_cores)
    measure.use_one_core()
    jax.config.update("jax_enable_x64", True)
    for lines in (
        against_c(),
        scaling(),
        tracing(),
        default_sampler(),
        cores,
        [measure.hardware()],
    ):
        print(*lines, sep="\n", end="\n\n", flush=True)


if __name__ == "__main__":
    main()
