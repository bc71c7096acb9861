"""How far each quantity can move, by flux variability analysis."""

from typing import NamedTuple

import numpy as np

from pdmp_jax.presolve.solver import TOLERANCE, Solver
from pdmp_jax.presolve.system import System
from pdmp_jax.progress import progress_bar

THINNEST = 10 * TOLERANCE  # a quantity that moves less is taken to be fixed
_GROUPS = 64  # the optima are averaged in so many groups, to save memory


class Spans(NamedTuple):
    """What the linear programs showed.

    Attributes:
        least: For each coordinate its least value, and for each row the least that was seen.
        endless: For each coordinate, whether it has no bound on some side.
        feasible: Feasible points, whose mean satisfies strictly every bound that any point does.
    """

    least: np.ndarray
    greatest: np.ndarray
    endless: np.ndarray
    feasible: np.ndarray


def spans(system: System, typical: float, progress: bool | None) -> Spans:
    """The spans of a system that holds the origin. An endless one is cut off at `typical`."""
    solver, size, count = Solver(system), system.size, len(system.low)
    seen = {-1: np.zeros(count), 1: np.zeros(count)}  # the greatest of sign × quantity
    ends, endless = {-1: -system.low, 1: system.high}, np.zeros(size, bool)
    sums, counts = np.zeros((_GROUPS, size)), np.zeros(_GROUPS)

    def explore(quantity: int, sign: int) -> None:
        if seen[sign][quantity] >= ends[sign][quantity] - TOLERANCE / 100:
            return
        point = solver.extreme(quantity, sign)
        if point is None:
            endless[quantity : quantity + 1] = True
            point = solver.extreme(quantity, sign, sign * typical)
        assert point is not None
        values, slot = system.matrix @ point, np.argmin(counts)
        for side in seen:
            np.maximum(seen[side], side * values, out=seen[side])
        sums[slot] += point
        counts[slot] += 1

    with progress_bar(progress, total=2 * size, desc="presolve", unit="bound", delay=0.5) as bar:
        # Neighbours in a model tend to move together, so each optimum is close to the last.
        for sign in seen:
            for coordinate in range(size):
                explore(coordinate, sign)
                if bar is not None:
                    bar.update()
    for row in range(size, count):  # of a row, it is enough to know whether it can move
        for sign in seen:
            if seen[1][row] + seen[-1][row] < 1000 * THINNEST:
                explore(row, sign)
    used = counts > 0
    feasible = np.concatenate([sums[used] / counts[used, None], np.zeros((1, size))])
    return Spans(-seen[-1], seen[1], endless, feasible)
