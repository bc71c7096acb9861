"""What an event costs: beside a C loop, as the problem grows, and on two devices.

Every figure is a ratio within this run, of the fastest of several repeats that take turns. All are
BPS in float64 with refreshment rate 1, and all but the last use one core. Needs a C compiler.
"""

import contextlib
import io
import multiprocessing
import subprocess
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import pdmp_jax as pdmp
from experiments.benchmark import measure, targets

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


def c_loop(folder: str, copies: int = 1) -> Timer:
    source, program = Path(__file__).with_name("cube.c"), f"{folder}/cube"
    flags = ["-O3", "-march=native", "-ffast-math"]
    subprocess.run(["cc", *flags, source, "-o", program, "-lm"], check=True)

    def timer() -> float:
        command = [program, "60000", "1"]
        running = [subprocess.Popen(command, stdout=subprocess.PIPE) for _ in range(copies)]
        outputs = np.array([process.communicate()[0].split() for process in running], float)
        events, seconds, variance = outputs[:, 0].sum(), *outputs[:, 1:].max(axis=0)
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
            "`build` under `vmap` and `scan`": vmapped_steps(cube.logdensity, cube.start),
        }
        times = fastest(timers, 12)
    rows = [f"| {name} | {t:.0f} | {t / times['C loop']:.2f} |" for name, t in times.items()]
    return ["| Cube, d = 100, 64 chains | ns an event | ÷ C |", "|---|--:|--:|", *rows]


def _peak_megabytes() -> float:
    (line,) = [row for row in Path("/proc/self/status").read_text().splitlines() if "VmHWM" in row]
    return int(line.split()[1]) / 1024


def _scaled(case: tuple[int, int, int]) -> tuple[float, float]:
    size, count, chains = case
    problem = targets.polytope(size, count)
    timer = sampling(
        problem.logdensity,
        0 * problem.start,
        chains,
        8_000_000 // (count * chains * 10),
        step_time=2.0,
    )
    return fastest({"": timer}, 3)[""], _peak_megabytes()


def scaling() -> list[str]:
    cases = [(50, 200, 4), (500, 200, 4), (50, 2000, 4), (50, 20_000, 4), (50, 200, 40)]
    found = [in_new_process(_scaled, case) for case in cases]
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


def _two_devices(_: None) -> list[str]:
    jax.config.update("jax_num_cpu_devices", 2)
    cube = targets.cube()
    timers = {}
    with tempfile.TemporaryDirectory() as folder:
        for n in (1, 2):
            devices = jax.devices()[:n]
            timers[f"ours {n}"] = sampling(cube.logdensity, cube.start, draws=400, devices=devices)
            timers[f"C {n}"] = c_loop(folder, copies=n)
        times = fastest(timers)
    # Two cores of a virtual machine may be two threads of one. The C loop shows what they can give.
    return [
        f"Two devices against one: {times['ours 1'] / times['ours 2']:.2f}",
        f"Two C loops at once against one: {times['C 1'] / times['C 2']:.2f}",
    ]


def _in_float64(function: Callable, argument):
    jax.config.update("jax_enable_x64", True)
    return function(argument)


def in_new_process(function: Callable, argument=None):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_in_float64, function, argument).result()


def main() -> None:
    devices = in_new_process(_two_devices)
    measure.use_one_core()
    jax.config.update("jax_enable_x64", True)
    for lines in (against_c(), scaling(), tracing(), devices, [measure.hardware()]):
        print(*lines, sep="\n", end="\n\n", flush=True)


if __name__ == "__main__":
    main()
