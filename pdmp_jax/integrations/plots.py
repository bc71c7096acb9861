"""Pictures of trajectories."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdmp_jax.extras import optional
from pdmp_jax.results.skeleton import Event, Skeleton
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
        `plot_trajectory(path, logdensity).figure.savefig("path.png")`
    """
    layout = Layout.shaped(path.position, batch_axes=1)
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
            places, size = corners[kind == event].T, 18 * weight
            ax.scatter(*places, size, color, marker=marker, label=label, linewidths=0, zorder=3)
    outline = {"edgecolors": "black", "linewidths": 0.5}
    ax.scatter(*corners[0], 70, "gold", marker="*", label="start", zorder=4, **outline)

    low, high = np.nanmin(line, axis=0), np.nanmax(line, axis=0)
    pad = 0.08 * np.where(high > low, high - low, 1)
    window = np.array(limits) if limits else np.stack([low - pad, high + pad], axis=1)
    if target is not None:
        anchor = np.asarray(layout.flatten(path.mean()))
        _draw_regions(ax, as_piecewise(target, layout), anchor, chosen, window)
    names = layout.names()
    ax.set(xlim=window[0], ylim=window[1], xlabel=names[chosen[0]], ylabel=names[chosen[1]])
    if legend:
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    return ax


def _draw_regions(
    ax: Any, target: Piecewise, anchor: np.ndarray, chosen: list[int], window: np.ndarray
) -> None:
    steps = np.eye(anchor.size)[chosen] * np.diff(window) / (_GRID - 1)
    corner = anchor.copy()
    corner[chosen] = window[:, 0]
    forbidden, edge = map(np.asarray, _survey_grid(target, corner, steps.astype(anchor.dtype)))
    image = np.zeros((_GRID, _GRID, 4))
    image[forbidden], image[edge] = (0.88, 0.88, 0.88, 1), (0, 0, 0, 1)
    ax.imshow(image, origin="lower", extent=window.ravel(), aspect="auto", zorder=1)


@jax.jit
def _survey_grid(target: Piecewise, corner: Array, steps: Array) -> tuple[Array, Array]:
    """For each node, whether it is forbidden, and whether its region fails a neighbour."""

    def node(number: Array) -> tuple[Array, Array]:
        flat = corner + number % _GRID * steps[0] + number // _GRID * steps[1]
        value, region = target.locate(target.chart.inward(flat))

        def differs(step: Array) -> Array:
            point = target.chart.inward(flat + step)
            own, continued = target.locate(point)[0], target.logdensity(point, region)
            return ~jnp.isclose(own, continued, equal_nan=True)

        return value == -jnp.inf, differs(steps[0]) | differs(steps[1])

    forbidden, edge = lax.map(node, jnp.arange(_GRID**2))
    return forbidden.reshape(_GRID, _GRID), edge.reshape(_GRID, _GRID)
