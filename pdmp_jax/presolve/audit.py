"""Check a reduced polytope against the constraints as the user gave them."""

import numpy as np

from pdmp_jax.presolve.body import Body
from pdmp_jax.presolve.system import System

_CHORDS = 64


def excess(system: System, body: Body, noise: np.ndarray) -> str | None:
    """What the body's origin or boundary breaks, beyond `noise` in each coordinate, if anything."""
    if not np.all(body.offsets > 0):
        return "its centre is not inside it"
    ways = np.random.default_rng(0).standard_normal((_CHORDS, body.dimension))
    # Half aim at a facet each, since a random chord ends at the nearest ones.
    aimed = body.normals[:: max(2 * len(body.normals) // _CHORDS, 1)][: _CHORDS // 2]
    ways[: len(aimed)] = aimed
    rates = np.max(ways @ body.normals.T / body.offsets, axis=1, initial=1e-3)
    points = body.origin + np.concatenate([0 * ways[:1], ways / rates[:, None]]) @ body.embedding.T
    allowed = abs(system.matrix) @ (1e-11 * np.abs(points).max(axis=0) + noise)
    broken = ~(system.violations(points).max(axis=0) <= allowed)
    return f"points of it break {system.named(broken)}" if broken.any() else None


def shortfall(
    system: System, body: Body, feasible: np.ndarray, tolerance: np.ndarray
) -> str | None:
    """The coordinates in which feasible points lie off the body's affine hull, if any."""
    offsets = feasible - body.origin
    missed = np.abs(offsets - offsets @ body.projection.T @ body.embedding.T).max(axis=0)
    short = ~(missed <= tolerance)
    return f"it leaves out feasible values of {system.named(short)}" if short.any() else None


def coarseness(system: System, body: Body) -> tuple[float, str]:
    """1 / ε for the relative rounding error ε that makes draws useless, and the worst coordinate.

    A position must be held to a small part of the body's width, and an equality to less than the
    range of each of its terms.
    """
    widths = np.linalg.norm(body.embedding, axis=1)
    sizes = np.abs(body.origin) + widths
    blur = 20 * np.linalg.norm(body.projection * sizes, axis=0)
    rows = abs(system.matrix[system.low == system.high])
    totals, ranges = rows @ sizes, rows.multiply(widths).tocoo()
    moves = ranges.data > 0
    np.maximum.at(blur, ranges.col[moves], totals[ranges.row[moves]] / ranges.data[moves])
    return float(blur.max()), system.names[int(blur.argmax())]
