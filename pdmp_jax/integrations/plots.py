"""Pictures of trajectories."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from pdmp_jax.inference.skeleton import Event, Skeleton
from pdmp_jax.integrations import optional
from pdmp_jax.targets.layout import Layout
from pdmp_jax.targets.piecewise import Piecewise
from pdmp_jax.targets.target import as_piecewise

__all__ = ["plot_trajectory"]

# Colours and shapes both differ, so the kinds can be told apart without colour vision.
_MARKS = {
    Event.BOUNCE: ("bounce", "o", "#0072b2"),
    Event.REFLECTION: ("hit, turned back", "s", "#d55e00"),
    Event.CROSSING: ("hit, crossed", "D", "#009e73"),
    Event.REFRESHMENT: ("refreshment", "^", "#cc79a7"),
}
_GRID = 300


def plot_trajectory(
    path: Skeleton,
    target: Any = None,
    *,
    coordinates: tuple[int, int] = (0, 1),
    events: Sequence[Event] = tuple(_MARKS),
    limits: tuple[tuple[float, float], tuple[float, float]] | None = None,
    legend: bool = True,
    ax: Any = None,
) -> Any:
    """Draw two coordinates of a path, with its events marked by kind, and return the axes.

    Args:
        path: From `skeleton`.
        target: If given, its boundaries are drawn and what is forbidden is shaded, in the slice
            that holds the other coordinates at their time averages.
        coordinates: Two indices into the flattened position.
        events: The kinds of event to mark.
        limits: The range of each axis. By default, a little more than the path covers.
        legend: Whether to add one.
        ax: The matplotlib axes to draw on. By default, those of a new figure.

    Example:
        `plot_trajectory(pdmp.skeleton(key, logdensity, x0, sampler=sampler, num_events=200), logdensity)`
    """
    layout = Layout.of(path.position, batch_axes=1)
    if len(coordinates) != 2 or not all(0 <= index < layout.size for index in coordinates):
        raise ValueError(f"coordinates must be two indices below {layout.size}, not {coordinates}.")
    if ax is None:
        ax = optional("matplotlib.pyplot", "plot").subplots()[1]
    chosen, time, kind = list(coordinates), np.asarray(path.time), np.asarray(path.kind)
    corners = line = np.asarray(layout.flatten(path.position))[:, chosen]
    if path.center is not None:
        fine = np.union1d(time, np.linspace(0, np.nanmax(time), 8 * len(time)))
        line = np.asarray(layout.flatten(path.interpolate(fine)))[:, chosen]
    # The longer the path, the lighter the ink.
    weight = float(np.clip(np.sqrt(300 / len(time)), 0.45, 1))
    ax.plot(*line.T, color="0.2", linewidth=0.9 * weight, zorder=2)
    for event in events:
        label, marker, color = _MARKS[event]
        if np.any(kind == event):
            size = 16 * weight**2
            ax.scatter(
                *corners[kind == event].T,
                size,
                color,
                marker=marker,
                label=label,
                linewidths=0,
                zorder=3,
            )
    ax.scatter(
        *corners[0],
        70,
        "gold",
        marker="*",
        edgecolors="black",
        linewidths=0.5,
        label="start",
        zorder=4,
    )

    low, high = np.nanmin(line, axis=0), np.nanmax(line, axis=0)
    pad = 0.08 * np.where(high > low, high - low, 1)
    window = np.array(limits) if limits else np.stack([low - pad, high + pad], axis=1)
    if target is not None:
        anchor = corners.dtype.type(0) + np.asarray(layout.flatten(path.mean()))
        _draw_regions(ax, as_piecewise(target, layout), anchor, chosen, window)
    names = layout.names()
    ax.set(xlim=window[0], ylim=window[1], xlabel=names[chosen[0]], ylabel=names[chosen[1]])
    if legend:
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    return ax


def _draw_regions(
    ax: Any, target: Piecewise, anchor: np.ndarray, chosen: list[int], window: Any
) -> None:
    """Mark each edge of a grid across which the region changes and the density jumps or bends."""
    across, up = (np.linspace(*span, _GRID, dtype=anchor.dtype) for span in window)

    def row(height: jax.Array) -> Any:
        def point(x: jax.Array, y: jax.Array) -> jax.Array:
            flat = jax.numpy.asarray(anchor).at[np.array(chosen)].set(jax.numpy.stack([x, y]))
            return target.chart.inward(flat)

        def cell(x: jax.Array) -> tuple[jax.Array, jax.Array]:
            here, corner = (
                point(x, height),
                point(x + across[1] - across[0], height + up[1] - up[0]),
            )
            sides = point(x + across[1] - across[0], height), point(x, height + up[1] - up[0])
            value, region = target.locate(here)
            changes = [
                target.locate(p)[0] != target.logdensity(p, region) for p in (corner, *sides)
            ]
            allowed = [target.locate(p)[0] > -np.inf for p in (here, corner, *sides)]
            return value == -np.inf, jax.numpy.any(jax.numpy.array(changes)) & jax.numpy.any(
                jax.numpy.array(allowed)
            )

        return jax.lax.map(cell, across)

    forbidden, edge = map(np.asarray, jax.jit(lambda: jax.lax.map(row, up))())
    image = np.zeros((_GRID, _GRID, 4))
    image[forbidden], image[edge] = (0.88, 0.88, 0.88, 1), (0, 0, 0, 1)
    ax.imshow(image, origin="lower", extent=window.ravel(), aspect="auto", zorder=1)
