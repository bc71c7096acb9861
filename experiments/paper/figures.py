"""The paper's five figures."""

import dataclasses

import jax
import matplotlib.pyplot as plt
import numpy as np

import pdmp_jax as pdmp
from experiments import common
from experiments.paper.setting import (
    KERNELS,
    SAMPLERS,
    exact_draw,
    make_sampler,
    wall,
)
from pdmp_jax.integrations.plots import plot_trajectory

DRAWN = list(KERNELS)[:3]
MAIN_EVENTS = 1500
# The appendix grids: each one's sampler, whether its basis is rotated, and its process time.
GRIDS = {
    "bouncy": ("bouncy", False, 30),
    "coordinate": ("coordinate", True, 120),
    "zig_zag": ("zig_zag", True, 30),
    "zig_zag_canonical": ("zig_zag", False, 30),
}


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
