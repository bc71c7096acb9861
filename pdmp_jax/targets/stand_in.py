"""The part of a target's structure that a stand-in can keep: its bounds, its walls, its jumps."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pdmp_jax.samplers.adjusted import Stops
from pdmp_jax.targets.jumps import jumps, may_jump
from pdmp_jax.targets.piecewise import Chart, Piecewise
from pdmp_jax.targets.spike_and_slab import SoftThreshold
from pdmp_jax.tracing.kept import is_break, is_flat_wall, is_wall, keeping, passing_all
from pdmp_jax.tracing.program import Program, Region
from pdmp_jax.tracing.sites import CELLS
from pdmp_jax.tracing.walls import FREE
from pdmp_jax.xla.eager import at_once, concrete, namespace
from pdmp_jax.xla.loops import is_traced, light_jit

FEW_DIMENSIONS = 3  # up to which it is cheap enough to reject the flights that end beyond a wall
_MANY = 30  # dimensions, from which a suspected jump is tested numerically


def kept(target: Piecewise, stops: Stops) -> Piecewise:
    """The target with only the surfaces that such flights stop at."""
    return _with_program(target, _kept_program(target, stops) or passing_all(target.program))


def count_kept(target: Piecewise, stops: Stops) -> int:
    """How many surfaces `kept` keeps."""
    program = _kept_program(target, stops)
    return 0 if program is None else program.num_surfaces


def _kept_program(target: Piecewise, stops: Stops) -> Program | None:
    if stops == Stops.NONE:
        return None
    return keeping(target.program, is_wall if stops == Stops.WALLS else is_break)


def keeps_all_jumps(target: Piecewise) -> bool:
    """Whether flights that stop at jumps can stop at every one."""
    jumps = sum(site.num_surfaces for site in target.sites if is_break(site))
    return count_kept(target, Stops.JUMPS) >= jumps


def has_few_jumps(target: Piecewise) -> bool:
    """Whether there are jumps, and so few that each may be large and hide much of the mass."""
    count = count_kept(target, Stops.JUMPS) - count_kept(target, Stops.WALLS)
    endless = any(site.kind in CELLS for site in target.sites)
    kinks = isinstance(target.chart, SoftThreshold)
    return 0 < count <= 64 + 4 * target.dimension and not endless and not kinks


def _with_program(target: Piecewise, program: Program) -> Piecewise:
    consts = program.prepared(target.consts)
    return replace(target, program=program, consts=consts, chart=Chart(), lipschitz=None)


class Bounds(NamedTuple):
    """The least and the greatest value of each coordinate, and how many walls say so."""

    lower: Any
    upper: Any
    num_walls: Any


class Outline(NamedTuple):
    """What is known of each coordinate: its bounds, and whether the density may jump along it."""

    bounds: Bounds | None
    broken: Any

    @classmethod
    def of(cls, target: Piecewise) -> "Outline":
        # Much smooth code branches, such as NumPyro's truncated laws. To take that for a jump does
        # harm only in many dimensions, so only there is the numerical test worth its compilation.
        broken = may_jump(target)
        if broken.any() and target.dimension >= _MANY and target.program.refusal is None:
            broken = jumps(target)
        return cls(bounds_of(target), broken)


def has_slanted_walls(target: Piecewise, bounds: Bounds | None) -> Any:
    """Whether flights could stop at a wall that is not one of these bounds."""
    return np.int32(count_kept(target, Stops.WALLS)) > (0 if bounds is None else bounds.num_walls)


def bounds_of(target: Piecewise) -> Bounds | None:
    """The walls that each bound one coordinate, or `None` if no wall can."""
    program = keeping(target.program, is_flat_wall)
    if program is None:
        return None
    target = _with_program(target, program)
    size, bits = target.dimension, np.arange(max(target.dimension - 1, 1).bit_length())
    # A plane follows one axis if, for each bit of an index, only one half of the axes moves it.
    halves = (np.arange(size) >> bits[:, None]) & 1
    weights = 1 + np.random.default_rng(0).random(size)
    probes = np.concatenate([halves * weights, (1 - halves) * weights, np.ones((1, size))])
    required = concrete(target.required())
    found = at_once(
        _planes, target, tuple(side == 1 for side in required), probes.astype(target.dtype)
    )
    (offset, slopes), xp = concrete(found), namespace(found)
    # The sites that a flat wall reads are kept with it, and they need not be planes.
    is_proved = xp.concatenate(
        [
            side.ravel() != FREE if is_flat_wall(site) else np.zeros(site.num_surfaces, bool)
            for site, side in zip(target.sites, required, strict=True)
        ]
    )
    ones, zeros, slope = slopes[: len(bits)] != 0, slopes[len(bits) : -1] != 0, slopes[-1]
    aligned = is_proved & xp.all(ones != zeros, axis=0) & xp.isfinite(slope)
    axis = xp.where(aligned, xp.sum(ones * (1 << bits)[:, None], axis=0), 0)
    end = -offset / xp.where(aligned, slope, 1)
    aligned &= ~xp.isnan(end)
    lower = -_least(size, axis, xp.where(aligned & (slope > 0), -end, np.inf))
    upper = _least(size, axis, xp.where(aligned & (slope < 0), end, np.inf))
    return Bounds(lower, upper, xp.sum(aligned))


@light_jit
def _planes(target: Piecewise, region: Region, probes: Array) -> tuple[Array, Array]:
    """Each margin at zero, and its slope along each probe."""
    zero = jnp.zeros_like(probes[0])
    offset, linear = jax.linearize(lambda x: jnp.concatenate(target.margins(x, region)), zero)
    return offset, jax.vmap(linear)(probes)


def _least(size: int, axis: Any, values: Any) -> Any:
    endless = np.full(size, np.inf, values.dtype)
    if is_traced(axis, values):
        return jnp.asarray(endless).at[axis].min(values)
    np.minimum.at(endless, axis, values)
    return endless
