"""The figure of merit, worst ESS, and how a sampler is timed for it."""

import os
import platform
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from arviz_stats.base import array_stats
from threadpoolctl import threadpool_limits

import pdmp_jax as pdmp

ENOUGH = 400


class Chunk(NamedTuple):
    """Draws (chain, draw, coordinate), their log densities, and the events they took."""

    draws: np.ndarray
    logdensity: np.ndarray
    events: int = 0


class Run(NamedTuple):
    chunk: Chunk
    seconds: float
    ess: float


def features(chunk: Chunk) -> np.ndarray:
    """Each coordinate, each centred square and the log density, along the last axis."""
    squares = (chunk.draws - chunk.draws.mean(axis=(0, 1))) ** 2
    return np.concatenate([chunk.draws, squares, chunk.logdensity[..., None]], axis=-1)


def worst_ess(chunk: Chunk) -> float:
    """The least ESS of the `features`."""
    with np.errstate(all="ignore"):
        return float(np.nanmin(array_stats.ess(np.moveaxis(features(chunk), -1, 0), method="mean")))


def timed_run(
    draw: Callable[[int], Chunk], give_up: Callable[[float, float], bool], least: float = 1.0
) -> Run:
    """Call `draw(count)` until the worst ESS is enough and `least` seconds have been timed.

    `give_up(seconds, ess)` ends a run that would take too long.
    """
    chunks, seconds, count, total = [], 0.0, 100, 0
    while True:
        started = time.perf_counter()
        chunks.append(draw(count))
        seconds, total = seconds + time.perf_counter() - started, total + count
        count = 100 * int(np.clip(total * (0.6 if seconds > least else 4) / 100, 1, 200))
        if seconds < least:
            continue
        draws, logdensity, events = zip(*chunks, strict=True)
        whole = Chunk(
            np.concatenate(draws, axis=1), np.concatenate(logdensity, axis=1), sum(events)
        )
        ess = worst_ess(whole)
        if ess >= ENOUGH or give_up(seconds, ess):
            return Run(whole, seconds, ess)


def continuing(
    target: Callable, start: np.ndarray, result: pdmp.Result, seed: int
) -> Callable[[int], Chunk]:
    """A `draw` function that carries on from a result, and has been compiled."""
    keys = iter(jax.random.split(jax.random.key(1000 + seed), 1000))

    def draw(count: int) -> Chunk:
        nonlocal result
        result = pdmp.sample(
            next(keys),
            target,
            start,
            resume=result,
            num_draws=count,
            diagnose=False,
            progress_bar=False,
        )
        events = int(np.sum(np.asarray(result.info.num_events), dtype=np.int64))
        return Chunk(np.asarray(result.draws), np.asarray(result.logdensity), events)

    draw(1)
    return draw


def spread(values: list[float]) -> str:
    """The median, with the least and the greatest in brackets."""
    low, middle, high = (rounded(value) for value in np.quantile(values, [0, 0.5, 1]))
    return f"{middle} ({low}–{high})"


def rounded(value: float) -> str:
    """Three significant digits, or two below 100."""
    value = float(f"{value:.{3 if value >= 100 else 2}g}")
    return f"{value:,.0f}" if value >= 10 else f"{value:g}"


def use_one_core() -> None:
    """Pin this process, and those it starts, where the system allows it."""
    threadpool_limits(1)  # BLAS threads that share a core wait for each other, at great cost
    if hasattr(os, "sched_setaffinity"):
        core = {min(os.sched_getaffinity(0))}
        for thread in os.listdir("/proc/self/task"):
            os.sched_setaffinity(int(thread), core)


def hardware() -> str:
    """The processor and the releases in use."""
    info, name = Path("/proc/cpuinfo"), platform.processor()
    if info.exists():
        lines = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        name = lines[0].partition(": ")[2] if lines else name
    return f"{name}, Python {platform.python_version()}, JAX {jax.__version__}"
