"""Redraw the five figures of Chevallier, Power, Wang and Fearnhead (2021), and measure its claims.

The paper states no settings. Here the Gaussian in the cube has variance 1, every sampler refreshes
fully at rate 0.2, and every chain starts from an exact draw.
"""

import dataclasses
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import pdmp_jax as pdmp
from experiments import common, measure
from pdmp_jax.integrations.plots import plot_trajectory

REFRESH_RATE = 0.2
SAMPLERS = {"bouncy": "Bouncy Particle", "coordinate": "Coordinate", "zig_zag": "Zig-Zag"}
KERNELS = {
    "limit": None,
    "Metropolis 1": pdmp.boundary.metropolis(1),
    "Metropolis 100": pdmp.boundary.metropolis(100),
    "resample": pdmp.boundary.resample,
}
DRAWN = list(KERNELS)[:3]
MAIN_EVENTS = 1500
# The appendix grids: each one's sampler, whether its basis is rotated, and its process time.
GRIDS = {
    "bouncy": ("bouncy", False, 30),
    "coordinate": ("coordinate", True, 120),
    "zig_zag": ("zig_zag", True, 30),
    "zig_zag_canonical": ("zig_zag", False, 30),
}
ALPHA, INNER, OUTER = 1000.0, 0.5, 2.0  # the finite jump: the weight inside, and the variances


def wall(x):
    return jnp.where(jnp.all(jnp.abs(x) < 1), -x @ x / 2, -jnp.inf)


def jump(x):
    return jnp.where(
        jnp.all(jnp.abs(x) < 1), np.log(ALPHA) - x @ x / (2 * INNER), -x @ x / (2 * OUTER)
    )


def exact_inside(size: int) -> float:
    """P(inside the cube) under `jump`."""
    inner, outer = ((2 * stats.norm.cdf(s**-0.5) - 1) ** size for s in (INNER, OUTER))
    mass = ALPHA * INNER ** (size / 2) * inner
    return mass / (mass + OUTER ** (size / 2) * (1 - outer))


def exact_draw(target, size: int, rng: np.random.Generator) -> np.ndarray:
    if target is jump and rng.random() > exact_inside(size):
        draws = np.sqrt(OUTER) * rng.standard_normal((200, size))
        return draws[np.abs(draws).max(axis=1) > 1][0]
    scale = np.sqrt(INNER if target is jump else 1)
    return stats.truncnorm.rvs(-1 / scale, 1 / scale, scale=scale, size=size, random_state=rng)


def make_sampler(name: str, kernel: str, size: int, rotated: bool = True):
    settings = {"boundary": KERNELS[kernel], "refresh_rate": REFRESH_RATE}
    if name == "bouncy":  # which is the same in every rotated basis
        return pdmp.bouncy_particle(**settings)
    basis = stats.special_ortho_group.rvs(size, random_state=0) if rotated else np.eye(size)
    return getattr(pdmp, name)(basis=basis, **settings)


def trajectories(job: tuple[str, str, int]) -> dict[bool, pdmp.Skeleton]:
    """One sampler and kernel in one dimension, in each basis that a figure needs."""
    name, kernel, size = job
    start = exact_draw(wall, size, np.random.default_rng(0))
    return {
        rotated: jax.device_get(
            pdmp.skeleton(
                jax.random.key(0), wall, start, sampler=make_sampler(*job, rotated), num_events=3000
            )
        )
        for sampler, rotated, _ in GRIDS.values()
        if sampler == name
    }


def first_events(path: pdmp.Skeleton, count: int) -> pdmp.Skeleton:
    rows = ("time", "position", "velocity", "kind", "duration")
    return dataclasses.replace(path, **{name: getattr(path, name)[: count + 1] for name in rows})


def draw_grid(panels: dict[tuple[str, str], pdmp.Skeleton], title: str) -> plt.Figure:
    columns = list(dict.fromkeys(column for _, column in panels))
    figure, axes = plt.subplots(
        3,
        len(columns),
        figsize=(9, 9.3),
        sharex=True,
        sharey=True,
        squeeze=False,
        layout="constrained",
    )
    for (kernel, column), path in panels.items():
        ax = axes[DRAWN.index(kernel), columns.index(column)]
        # In many dimensions nearly every event is a hit on a wall out of view, and would blot.
        marked = [pdmp.Event.REFRESHMENT]
        marked += [pdmp.Event.BOUNCE, pdmp.Event.REFLECTION] if path.position.shape[1] == 2 else []
        plot_trajectory(path, limits=((-1.1, 1.1),) * 2, events=marked, legend=False, ax=ax)
        ax.add_patch(plt.Rectangle((-1, -1), 2, 2, fill=False))
        ax.set(title=f"{column}, {kernel}", xticks=[-1, 0, 1], yticks=[-1, 0, 1], aspect="equal")
        ax.label_outer()
    figure.suptitle(title)
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    return figure


def draw_figures(options, run_all) -> None:
    jobs = [(s, k, size) for s in options.samplers for k in DRAWN for size in options.dimensions]
    paths = dict(zip(jobs, run_all(trajectories, jobs), strict=True))
    size = max(options.dimensions)
    panels = {
        (kernel, SAMPLERS[name]): first_events(
            paths[name, kernel, size][name != "bouncy"], MAIN_EVENTS
        )
        for name in options.samplers
        for kernel in DRAWN
    }
    title = f"Gaussian in the cube, d = {size}: {MAIN_EVENTS} events in each panel"
    common.save(draw_grid(panels, title), options.out, "main.png", dpi=90)
    for grid, (name, rotated, duration) in GRIDS.items():
        if name in options.samplers:
            panels = {
                (kernel, f"d = {size}"): first_events(path, np.searchsorted(path.time, duration))
                for size in options.dimensions
                for kernel in DRAWN
                for path in [paths[name, kernel, size][rotated]]
            }
            basis = (
                "" if name == "bouncy" else ", rotated basis" if rotated else ", canonical basis"
            )
            title = f"{SAMPLERS[name]}{basis}: process time {duration} in each panel"
            common.save(draw_grid(panels, title), options.out, f"{grid}.png", dpi=90)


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
            runs.append(measure.timed_run(draw, lambda s, _: s > patience, min(patience, 1)))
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


def main(arguments: list[str] | None = None) -> list[dict]:
    """Returns the rows of the table."""
    parser = common.parser(__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="a rough table, in at most ten dimensions"
    )
    parser.add_argument("--dimensions", type=int, nargs="+", default=[2, 10, 100])
    parser.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=list(SAMPLERS))
    options = parser.parse_args(arguments)
    largest = max(options.dimensions)
    sizes = (wall, min(10, largest) if options.quick else largest), (jump, min(10, largest))
    jobs = [
        (*pair, name, kernel) for pair in sizes for name in options.samplers for kernel in KERNELS
    ]
    if options.quick:
        # Compiling is most of a quick run, so it is done lightly and on two cores.
        os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        draw_figures(options, pool.map)
        if options.quick:
            rows = list(pool.map(partial(efficiency, seeds=2, patience=0.1), jobs))
    if not options.quick:
        measure.use_one_core()
        rows = [efficiency(job, seeds=3, patience=25) for job in jobs]
    (options.out / "table.md").write_text(table(rows) + "\n", encoding="utf-8")
    print(table(rows))
    return rows


if __name__ == "__main__":
    main()
