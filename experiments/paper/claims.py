"""The paper's claims, measured."""

import jax
import numpy as np

import pdmp_jax as pdmp
from experiments import common
from experiments.benchmark import measure
from experiments.paper.setting import SAMPLERS, exact_draw, exact_inside, make_sampler


def efficiency(job: tuple, seeds: int, patience: float) -> dict:
    """One row of the table: four chains a seed, until the worst ESS is 400 or patience ends."""
    target, size, name, kernel = job
    runs = []
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        starts = np.stack([exact_draw(target, size, rng) for _ in range(4)])
        with jax.enable_x64(True):
            first = pdmp.sample(
                jax.random.key(seed),
                target,
                starts,
                sampler=make_sampler(name, kernel, size),
                step_time=size / 4 if name == "coordinate" else 2.0,
                per_chain_start=True,
                num_warmup=0,
                num_draws=1,
                progress_bar=False,
            )
            draw = measure.continuing(target, starts[0], first, seed)
            runs.append(measure.timed_run(draw, lambda s, _: s > patience, min(patience / 10, 1)))
    inside = [
        common.mean_and_error(np.abs(run.chunk.draws).max(-1, keepdims=True) < 1) for run in runs
    ]
    return {
        "job": (target.__name__, size, name, kernel),
        "per_event": [1e6 * run.ess / run.chunk.events for run in runs],
        "per_second": [run.ess / run.seconds for run in runs],
        "ess": min(run.ess for run in runs),
        "inside": (np.mean([m for m, _ in inside]), np.linalg.norm([e for _, e in inside]) / seeds),
    }


def table(rows: list[dict]) -> str:
    lines = [
        "| Target | Sampler | Kernel | Worst ESS per 10⁶ events | Per second "
        "| Least ESS | P(inside) |",
        "|---|---|---|--:|--:|--:|--:|",
    ]
    for row in rows:
        target, size, name, kernel = row["job"]
        inside = "{:.3f} ± {:.3f} (exact {:.3f})".format(*row["inside"], exact_inside(size))
        cells = [f"{target}, d = {size}", SAMPLERS[name], kernel]
        cells += [measure.spread(row["per_event"]), measure.spread(row["per_second"])]
        cells += [measure.rounded(row["ess"]), inside if target == "jump" else ""]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join([*lines, "", measure.hardware()])
