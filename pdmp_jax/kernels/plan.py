"""A target and a sampler made ready for each other, once for many steps."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from pdmp_jax.boundary import bouncy_limit
from pdmp_jax.events.boundaries import Boundaries, Mirrors, Walls
from pdmp_jax.events.box import Box
from pdmp_jax.events.crossing import jump_meter
from pdmp_jax.events.exact import Carried, Exact
from pdmp_jax.events.parts import Bounces, Surfaces
from pdmp_jax.events.planes import Planes
from pdmp_jax.events.surfaces import AnySurfaces
from pdmp_jax.events.tables import Tables, tabulate
from pdmp_jax.events.thinning import Rigorous, Thinning
from pdmp_jax.samplers.base import Sampler
from pdmp_jax.targets.frame import Frame, LocalTarget, inverse_of, is_regular, row_lengths
from pdmp_jax.targets.piecewise import Piecewise
from pdmp_jax.targets.survey import Survey, survey
from pdmp_jax.tracing.program import Region
from pdmp_jax.xla.settings import full_precision


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Plan:
    """All that a step needs besides the state.

    Attributes:
        matched: Whether the flow keeps the target's smooth part, so that nothing ever bounces.
        cell_time: The longest time that a bound, or a search for surfaces, may cover.
        valid: Whether the traced settings make sense.
    """

    matched: bool = field(metadata={"static": True})
    target: Piecewise
    sampler: Sampler
    frame: Frame
    tables: Tables
    cell_time: Array
    valid: Array
    is_the_target = True  # and not a stand-in, which may well be improper

    def surfaces(self, local: LocalTarget, region: Region) -> Surfaces:
        """The fastest part that is right for these surfaces."""
        flow = self.sampler.dynamics.flow
        if self.tables.box is not None:
            return Box(local, flow, self.tables.box)
        if self.tables.planes is not None:
            return Planes(local, flow, self.tables, region)
        return AnySurfaces(local, flow, self.cell_time)

    def boundaries(self, local: LocalTarget, surfaces: Surfaces) -> Boundaries:
        """The fastest part that is right for what lies beyond these surfaces."""
        walls, part = self.target.fixed_walls, Boundaries
        if walls.all():
            part = Mirrors if self.sampler.boundary is bouncy_limit else Walls
        return part(self.sampler, surfaces, walls, self.jumps(local))

    def jumps(self, local: LocalTarget) -> Callable[..., Array]:
        """The fastest way that is right to find the jump in the log density at a surface."""
        return jump_meter(local)

    def bounces(self, local: LocalTarget) -> Bounces | None:
        """The fastest part that is right for this gradient; none where nothing bounces."""
        dynamics = self.sampler.dynamics
        if self.matched or self.target.program.degree == 0 and not dynamics.flow.curved:
            return None
        if self.tables.hessian is not None:
            return Carried(local, dynamics, self.tables.hessian)
        if self.target.quadratic and not dynamics.flow.curved:
            return Exact(local, dynamics)
        part = Thinning if self.target.lipschitz is None else Rigorous
        return part(local, dynamics, self.cell_time)


def with_reference(
    target: Piecewise, sampler: Sampler, facts: Survey | None = None
) -> tuple[Sampler, bool]:
    """Give a curved flow the target's own Gaussian, if there is one, and say whether there was."""
    if not sampler.dynamics.flow.curved or sampler.basis is not None or sampler.center is not None:
        return sampler, False
    gaussian = (facts or survey(target)).gaussian
    if gaussian is None:
        return sampler, False
    return replace(sampler, center=gaussian[0], basis=gaussian[1]), True


def make_plan(
    target: Piecewise,
    sampler: Sampler,
    matched: bool,
    cell_time: Any = None,
    *,
    tabled: bool = False,
    aligned: bool = False,
) -> Plan:
    """Fill in the settings that were left out. Tables are worth their cost over many steps.

    `aligned` says that each surface is proved to depend on one coordinate.
    """
    size, dtype, curved = target.dimension, target.dtype, sampler.dynamics.flow.curved

    def setting(value: Any, default: Any) -> Array:
        return jnp.asarray(default if value is None else value, dtype)

    basis = setting(sampler.basis, jnp.ones(size))
    rate = setting(sampler.refresh_rate, sampler.default_refresh_rate(size))
    cell_time = setting(cell_time, 2 * sampler.unit_time(size))
    lipschitz = setting(target.lipschitz, 0)
    if target.lipschitz is not None:
        target = replace(target, lipschitz=lipschitz)

    with full_precision():
        frame = Frame(basis, row_lengths(basis), None, None)
        if curved:
            center = setting(sampler.center, jnp.zeros(size))
            frame = frame._replace(center=center, inverse=inverse_of(basis))
        tables = Tables()
        if tabled:
            by_axis, by_plane = sampler.dynamics.per_coordinate, sampler.boundary is bouncy_limit
            tables = tabulate(
                target, frame, curved=curved, aligned=aligned, by_axis=by_axis, by_plane=by_plane
            )
    valid = (
        is_regular(basis) & (rate >= 0) & (cell_time > 0) & (lipschitz >= 0) & target.chart.valid()
    )
    sampler = replace(sampler, refresh_rate=rate, basis=None, center=None)
    return Plan(matched, target, sampler, frame, tables, cell_time, valid)
