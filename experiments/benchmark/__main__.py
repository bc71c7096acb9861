"""Worst ESS per second, ours beside the peers: on one core, in float64, taking turns by seed."""

import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np

from experiments import common
from experiments.benchmark import ess, measure, report, results, roster
from experiments.benchmark.draws import Chunk
from experiments.benchmark.problem import Problem
from experiments.benchmark.roster import OURS

Timed = tuple[measure.Run, float]  # with the seconds of set-up


def in_process(prepare, seed: int, best_peer: float, least: float) -> Timed:
    """A peer far behind the best is stopped at 5/3 of the least time; any other, after a minute."""

    def give_up(seconds: float, ess: float) -> bool:
        return seconds > 60 or seconds > 5 / 3 * least and ess / seconds < best_peer / 1.5

    started = time.perf_counter()
    draw = prepare(seed)[1]
    setup = time.perf_counter() - started
    return measure.timed_run(draw, give_up, least), setup


def namesake_python(folder: Path) -> Path:
    python = folder / "pdmp-jax-env" / "bin" / "python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", python.parent.parent], check=True)
        subprocess.run(
            [python, "-m", "pip", "install", "-q", "pdmp-jax==0.1.1", "jax==0.4.38"], check=True
        )
    return python


def in_own_environment(sampler: str, problem: Problem, seed: int, options) -> Timed:
    data, output = options.out / "namesake_data.npy", options.out / "namesake_draws.npz"
    np.save(data, problem.data)
    python = options.namesake_python or namesake_python(options.out)
    script = Path(__file__).with_name("namesake.py")
    subprocess.run([python, "-I", script, data, output, sampler, str(seed)], check=True)
    found = np.load(output)
    chunk = Chunk(found["draws"], found["logdensity"])
    summary = ess.summary(chunk)
    return measure.Run(chunk, float(found["seconds"]), summary.ess, summary), float(found["setup"])


def contest(name: str, options) -> dict:
    problem = roster.problem(name)
    entrants = [roster.ENTRANTS[key] for key in roster.chosen(name, options)]
    prepared = {e.label: e.on(problem) for e in entrants if e.module != "namesake"}
    runs, summaries = ({entrant.label: [] for entrant in entrants} for _ in range(2))
    verdicts = {}
    for seed in range(options.seeds):
        for label, _, function, _ in entrants:
            if label in verdicts:
                continue
            rivals = [r[-1]["rate"] for key, r in runs.items() if r and key not in (OURS, label)]
            best_peer = 0 if label == OURS else max(rivals, default=0)
            try:
                if label in prepared:
                    run, setup = in_process(prepared[label], seed, best_peer, options.least)
                else:
                    run, setup = in_own_environment(function, problem, seed, options)
            except RecursionError:  # as tmg-hmc raises among many walls
                verdicts[label] = "RecursionError"
                continue
            rate = run.ess / run.seconds
            runs[label].append({"rate": rate, "ess": run.summary.ess, "setup": setup})
            summaries[label].append(run.summary)
            print(f"{name}, seed {seed}, {label}: {rate:.4g} a second", file=sys.stderr)
    return results.judged(runs, summaries, verdicts, problem.exact)


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--targets", nargs="+", choices=roster.PEERS, default=list(roster.PEERS))
    roster.add_options(parser)
    parser.add_argument("--least", type=float, default=3, help="the least seconds of a timed run")
    parser.add_argument("--namesake-python", help="a Python with PyPI's pdmp-jax; else one is made")
    options = parser.parse_args(arguments)
    if not options.report:
        options.out.mkdir(parents=True, exist_ok=True)
        measure.use_one_core()
        jax.config.update("jax_enable_x64", True)
        for name in options.targets:
            results.save(contest(name, options), options.out, "rate", name)
    found = results.load(options.out, "rate", options.targets)
    (options.out / "benchmark.md").write_text(report.table(found) + "\n", encoding="utf-8")
    print(report.table(found))
    common.save(report.plot(found), options.out, "benchmark.png")


if __name__ == "__main__":
    main()
