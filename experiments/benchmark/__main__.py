"""Worst ESS per second, ours beside the peers: on one core, in float64, taking turns by seed."""

import subprocess
import sys
import time
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import jax
import matplotlib.pyplot as plt
import numpy as np

from experiments import common, measure
from experiments.benchmark import contenders, targets

OURS = "pdmp_jax"
NUTS, WALK = ("NUTS", contenders.nuts), ("random walk", contenders.random_walk)
GIBBS = "hopsy", contenders.with_hopsy("TruncatedGaussianProposal")
HIT_AND_RUN = "hopsy, hit-and-run", contenders.with_hopsy("GaussianCoordinateHitAndRunProposal")
HMC = "tmg-hmc", contenders.exact_hmc
# For each target its peers, the likely best first. A string names a sampler of PyPI's pdmp-jax.
PEERS = {
    "cube": [NUTS, GIBBS, HMC],
    "orthant": [GIBBS, NUTS, HMC],
    "polytope": [HIT_AND_RUN, GIBBS, HMC],
    "jump": [WALK, NUTS],
    "zero_one": [WALK, ("elliptical slice", contenders.elliptical_slice)],
    "coal": [WALK, NUTS],
    "logistic": [
        NUTS,
        ("PyPI pdmp-jax, Zig-Zag", "ZigZag"),
        ("PyPI pdmp-jax, BPS", "BouncyParticle"),
    ],
}


class Outcome(NamedTuple):
    rate: float
    ess: float
    setup: float
    moments: np.ndarray
    errors: np.ndarray


def outcome(run: measure.Run, setup: float) -> Outcome:
    moments = common.mean_and_error(measure.features(run.chunk)[..., :-1])
    return Outcome(run.ess / run.seconds, run.ess, setup, *moments)


def in_process(prepare, seed: int, best_peer: float) -> Outcome:
    """A peer that is far behind the best one is stopped after five seconds; any other, after 60."""

    def give_up(seconds: float, ess: float) -> bool:
        return seconds > 60 or seconds > 5 and ess / seconds < best_peer / 1.5

    started = time.perf_counter()
    draw = prepare(seed)
    setup = time.perf_counter() - started
    return outcome(measure.timed_run(draw, give_up, least=3), setup)


def namesake_python(folder: Path) -> Path:
    python = folder / "pdmp-jax-env" / "bin" / "python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", python.parent.parent], check=True)
        subprocess.run(
            [python, "-m", "pip", "install", "-q", "pdmp-jax==0.1.1", "jax==0.4.38"], check=True
        )
    return python


def in_own_environment(sampler: str, problem: targets.Problem, seed: int, options) -> Outcome:
    data, output = options.out / "namesake_data.npy", options.out / "namesake_draws.npz"
    np.save(data, problem.data)
    python = options.namesake_python or namesake_python(options.out)
    script = Path(__file__).with_name("namesake.py")
    subprocess.run([python, "-I", script, data, output, sampler, str(seed)], check=True)
    found = np.load(output)
    chunk = measure.Chunk(found["draws"], found["logdensity"])
    return outcome(
        measure.Run(chunk, float(found["seconds"]), measure.worst_ess(chunk)), float(found["setup"])
    )


def contest(name: str, options) -> tuple[dict[str, list[Outcome]], dict[str, str]]:
    """Each contender's outcomes, and the verdict on those that failed or were wrong."""
    problem = getattr(targets, name)()
    entrants = [(OURS, contenders.ours), *PEERS[name][: options.peers]]
    prepared = {label: make if isinstance(make, str) else make(problem) for label, make in entrants}
    outcomes, verdicts = defaultdict(list), {}
    for seed in range(options.seeds):
        for label, prepare in prepared.items():
            if label in verdicts:
                continue
            rivals = [runs[-1].rate for key, runs in outcomes.items() if key not in (OURS, label)]
            try:
                if isinstance(prepare, str):
                    found = in_own_environment(prepare, problem, seed, options)
                else:
                    found = in_process(
                        prepare, seed, 0 if label == OURS else max(rivals, default=0)
                    )
            except RecursionError:  # as tmg-hmc raises among many walls
                verdicts[label] = "RecursionError"
                continue
            outcomes[label].append(found)
            print(f"{name}, seed {seed}, {label}: {found.rate:.4g} a second", file=sys.stderr)
    for label in outcomes:
        if not agrees(label, outcomes, problem.exact):
            verdicts[label] = "wrong"
    return {label: outcomes[label] for label in prepared}, verdicts


def agrees(label: str, outcomes: dict[str, list[Outcome]], exact: np.ndarray | None) -> bool:
    """Whether all means and variances are within 5 standard errors of the truth or of a peer's."""

    def pooled(runs: list[Outcome]) -> tuple[np.ndarray, np.ndarray]:
        errors = np.linalg.norm([run.errors for run in runs], axis=0) / len(runs)
        return np.mean([run.moments for run in runs], axis=0), errors

    moments, errors = pooled(outcomes[label])
    others = [pooled(runs) for key, runs in outcomes.items() if key != label]
    references = others if exact is None else [(exact, 0)]
    return not references or any(
        np.all(np.abs(moments - m) < 5 * np.hypot(errors, e)) for m, e in references
    )


def table(results: dict) -> str:
    lines = [
        "| Target | Sampler | Worst ESS per second | Ours ÷ it | Least ESS "
        "| First set-up, s | Later, s |",
        "|---|---|--:|--:|--:|--:|--:|",
    ]
    for name, (outcomes, verdicts) in results.items():
        own = np.median([run.rate for run in outcomes[OURS]])
        for label, runs in outcomes.items():
            cells = [verdicts.get(label), "", "", "", ""]
            if label not in verdicts:
                rates = [run.rate for run in runs]
                ratio = "" if label == OURS else measure.rounded(own / np.median(rates))
                cells = [
                    measure.spread(rates),
                    ratio,
                    measure.rounded(min(run.ess for run in runs)),
                ]
                cells += [f"{runs[0].setup:.1f}", f"{runs[-1].setup:.1f}"]
            lines.append(f"| {name if label == OURS else ''} | {label} | {' | '.join(cells)} |")
    return "\n".join([*lines, "", measure.hardware()])


def plot(results: dict) -> plt.Figure:
    figure, ax = plt.subplots(figsize=(8, 7), layout="constrained")
    place, ticks = 0.0, {}
    for name, (outcomes, verdicts) in results.items():
        for label, runs in outcomes.items():
            ticks[place] = f"{name}: {label}"
            if label in verdicts:
                ax.text(1.1, place, verdicts[label], va="center")
            else:
                rate = np.median([run.rate for run in runs])
                ax.barh(place, rate, color="#0072b2" if label == OURS else "0.7")
                ax.text(1.1 * max(rate, 1), place, measure.rounded(rate), va="center")
            place += 1
        place += 0.6
    ax.set(
        xscale="log", xlim=(1, 5e5), ylim=(place - 0.6, -1), xlabel="worst ESS per second, one core"
    )
    ax.set_yticks(list(ticks), list(ticks.values()))
    return figure


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--targets", nargs="+", choices=PEERS, default=list(PEERS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--peers", type=int, help="run only this many peers of each target")
    parser.add_argument("--namesake-python", help="a Python with PyPI's pdmp-jax; else one is made")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    measure.use_one_core()
    jax.config.update("jax_enable_x64", True)
    results = {name: contest(name, options) for name in options.targets}
    (options.out / "benchmark.md").write_text(table(results) + "\n", encoding="utf-8")
    print(table(results))
    common.save(plot(results), options.out, "benchmark.png")


if __name__ == "__main__":
    main()
