"""Without tempering: give other modes a chance to show, and leave chains that settle apart so."""

from typing import Any

import numpy as np

from pdmp_jax.adaptation.course import Course, Progress
from pdmp_jax.adaptation.window import Window
from pdmp_jax.exploration import scatter
from pdmp_jax.targets.density import Density, values_of
from pdmp_jax.xla.eager import at_hand, namespace, only_if, pick

EXCURSIONS = 3  # windows
_SLIGHT = 6.0  # a mode with less log mass than the chains' own, by this much, is left unseen


def allowed_for(
    density: Density, progress: Progress, window: Window, stretch: Any, due: Any
) -> tuple[Window, Any]:
    """The window to tune on, and each chain's factor on the flight time.

    If chains are in separate modes, the distance between those says nothing of a good step. So each
    chain's draws are moved onto their common mean, and it keeps a length of flight of its own.
    """
    xp, points = namespace(progress, window), window.trace.points
    means, ends = xp.mean(points, axis=1), points[:, -1]
    within = xp.sqrt(xp.mean(xp.var(points, axis=1), axis=0))
    distant = due & xp.any(xp.ptp(means, axis=0) > 6 * within)
    apart = only_if(
        distant, lambda: xp.any(scatter.parted(density, ends, xp.roll(ends, 1, axis=0))), np.False_
    )
    points = xp.where(apart, points + (xp.mean(means, axis=0) - means)[:, None], points)
    levels = window.trace.logdensity
    levels = xp.where(apart, levels + (xp.mean(levels) - xp.mean(levels, axis=1))[:, None], levels)
    logs = xp.log(progress.factors * stretch)
    factors = xp.where(apart, xp.exp(logs - xp.mean(logs)), 1).astype(points.dtype)
    return window._replace(trace=window.trace._replace(points=points, logdensity=levels)), factors


def thrown(course: Course, progress: Progress) -> Any:
    """Where copies of the chains start an excursion. For the first, climbers have looked ahead."""
    seeds = at_hand(course.keys.spread) + progress.excursions.astype(np.uint32)
    around = course.target.density, progress.points, progress.fit.scales
    points = at_hand(scatter.thrown(seeds, *around, scatter.TRIES, np.False_))

    def led() -> Any:
        summits = scatter.summits(course.driver, seeds, *around)
        xp = namespace(summits, points)
        return xp.where(xp.isnan(summits), points, summits)

    return only_if(progress.excursions == 0, led, points)


def returned(
    course: Course, index: Any, progress: Progress, flown: Progress, window: Window
) -> Progress:
    """The progress after an excursion. A copy that found another mode takes its chain's place."""
    xp, late = namespace(progress, flown, window), window.weights.shape[1] // 2
    points, levels = (part[:, late:] for part in window.trace[:2])
    level, home = xp.mean(levels, axis=1), values_of(course.target.density, progress.points)
    trend = 2 * (level - xp.mean(levels[:, : late // 2], axis=1))
    # A wide mode around a narrow one has no valley. It shows as a chain at rest far below home.
    root = points.shape[2] ** 0.5
    around = (trend < 2 + root) & (xp.max(levels, axis=1) < xp.median(home) - 6 - root)
    # A chain that is still travelling spans much and holds little, so a span counts only so far.
    widths = xp.std(points, axis=1)
    plateaus = only_if(
        xp.any(around), lambda: _plateaus(course.target.density, progress, flown.points), 0 * widths
    )
    widths = xp.maximum(widths, around[:, None] * plateaus) / progress.fit.scales
    widths = xp.clip(widths, 1e-3, xp.where(around, 1e3, 10)[:, None])
    masses = level + xp.sum(xp.log(widths), axis=1)
    # One that has hardly moved shows no width, so a height like home's is enough.
    weighty = (masses > xp.median(home) - _SLIGHT) | (level > xp.median(home) - 1)
    weighty &= (flown.status == 0) & (progress.status == 0)
    found = weighty & only_if(
        xp.any(weighty),
        lambda: scatter.parted(course.target.density, progress.points, flown.points) | around,
        weighty,
    )
    found &= (np.arange(len(home)) > 0) | ~xp.all(found)  # one always stays
    news = xp.any(found)
    peers = found & (masses < xp.median(home) + _SLIGHT)
    sides = (progress.points, home), (flown.points, level)
    pair = xp.stack([pick(xp.column_stack(side), xp.argmax(peers)) for side in sides])
    return progress._replace(
        witnesses=xp.where(xp.any(peers), pair, progress.witnesses),
        points=xp.where(found[:, None], flown.points, progress.points),
        excursions=xp.where(news, EXCURSIONS, progress.excursions + 1).astype(np.int32),
        locating=news & (index + 8 < course.num_windows),
    )


def _plateaus(density: Density, progress: Progress, points: Any) -> Any:
    """How far the density stays level beyond each point, in the coordinate that is most remote.

    Past the end of the data a change point has only its prior, whose width no short walk shows.
    """
    xp, offsets = namespace(density, progress, points), points - progress.points
    remote = xp.argmax(xp.abs(offsets) / progress.fit.scales, axis=1)
    offsets *= np.arange(points.shape[1]) == remote[:, None]
    multiples = np.array([0, 1, 2, 4, 10, 25, 60], points.dtype)
    values = values_of(density, points + multiples[:, None, None] * offsets)
    level = xp.cumsum(~(values > values[0] - 1), axis=0) == 0
    return xp.max(level * multiples[:, None], axis=0)[:, None] * xp.abs(offsets)
