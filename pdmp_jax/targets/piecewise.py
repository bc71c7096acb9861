"""The one form that every target takes before it is sampled."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax import Array

from pdmp_jax.targets.density import Density
from pdmp_jax.targets.layout import Layout
from pdmp_jax.tracing.degrees import GENERAL
from pdmp_jax.tracing.program import Program, Reading, Region, Site
from pdmp_jax.tracing.sites import margins_of
from pdmp_jax.tracing.walls import FREE
from pdmp_jax.xla.loops import generic_vectors, indices


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Chart:
    """Between the point that the sampler moves and the user's flat position: here, the same."""

    def outward(self, point: Array) -> Array:
        """The user's flat position at a point."""
        return point

    def inward(self, flat: Array) -> Array:
        """A point that `outward` maps to this flat position."""
        return flat

    def rounded(self, point: Array) -> Array:
        """The point with each integer at the middle of its cell."""
        return point

    def lifted(self, rng_key: PRNGKey, point: Array) -> Array:
        """Redraw whatever part of a point the user's position does not show."""
        return point

    def restricted(self, point: Array, logdensity: Array) -> Array:
        """The log density under any constraints that belong to the chart."""
        return logdensity

    def log_volume(self) -> Any:
        """The log of the user's measure of a unit volume of points."""
        return 0.0

    def valid(self) -> Array:
        """Whether traced settings, which could not be checked at once, make sense."""
        return jnp.array(True)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Piecewise:
    """A traced target, on flat points. Print it to see what was found.

    A region is a tuple with the state of each site. A margin is a surface's function, signed so
    that it is positive inside the region.
    """

    program: Program = field(metadata={"static": True})
    layout: Layout = field(metadata={"static": True})
    dimension: int = field(metadata={"static": True})
    consts: list[Any]
    density: Density
    chart: Chart
    lipschitz: Any = None

    @property
    def dtype(self) -> Any:
        return self.layout.dtype

    @property
    def sites(self) -> tuple[Site, ...]:
        return self.program.sites

    @property
    def num_surfaces(self) -> int:
        """How many surfaces were found or declared."""
        return self.program.num_surfaces

    @property
    def exact(self) -> bool:
        """Whether bounce and hit times need no estimated bound, on straight paths."""
        return self.closed_form_hits and (self.quadratic or self.lipschitz is not None)

    @property
    def quadratic(self) -> bool:
        return self.program.degree <= 2

    @property
    def closed_form_hits(self) -> bool:
        return all(site.degree < GENERAL for site in self.sites if site.num_surfaces)

    @property
    def fixed_planes(self) -> bool:
        """Whether the surfaces are planes that are the same in every region."""
        return all(
            not site.dependent and (not site.num_surfaces or site.surfaces_each == 1 >= site.degree)
            for site in self.sites
        )

    def layout_of(self, position: Any, batch_axes: int = 0) -> Layout:
        """That of a position, with integers where this target has them."""
        whole = [dtype.kind != "f" for dtype in self.layout.dtypes]
        alike = jax.tree.structure(position) == self.layout.tree
        return Layout.of(position, batch_axes, whole if alike else ())

    def readable(self) -> "Piecewise":
        """This target, if every jump and kink has its surface, as an unadjusted process needs."""
        if self.program.refusal is not None:
            raise self.program.refusal.with_traceback(None)
        return self

    def per_surface(self, values: list[Any]) -> np.ndarray:
        """Spread a static value, or array, for each site over that site's surfaces."""
        parts = [
            np.broadcast_to(value, (site.surfaces_each, *site.shape)).ravel()
            for site, value in zip(self.sites, values, strict=True)
        ]
        return np.concatenate(parts) if parts else np.zeros(0, bool)

    @property
    def walls(self) -> np.ndarray:
        """For each surface, whether it is proved to be a wall."""
        return self.per_surface([site.required != FREE for site in self.sites])

    def required(self) -> list[Array]:
        """For each site's elements, the state that the support demands, or `FREE`, as int8.

        Unlike `Site.required`, this is proved from the closed-over data too, as `(z > 0) == y`
        needs. The arrays are NumPy's unless the data that decide them are traced.
        """
        return self.program.required(self.consts)

    @property
    def fixed_walls(self) -> np.ndarray:
        """The walls at which the density beyond need not be evaluated.

        A wall that depends on the region is not among them: it may vanish just where it is met.
        """
        return self.walls & ~self.per_surface([site.dependent for site in self.sites])

    def off_ties(self, point: Array, region: Region) -> Region:
        """A region with room to move, for a start at a double root such as that of x² > 0."""
        tied = [site.degree >= 2 and site.surfaces_each == 1 for site in self.sites]
        if not any(tied):
            return region
        step = jnp.sqrt(jnp.finfo(self.dtype).eps) * (jnp.abs(point) + 1e-3)
        nearby = self.region(point + step * generic_vectors(1, self.dimension, self.dtype)[0])
        rows = zip(tied, self.sites, region, nearby, self.values(point, region), strict=True)
        return tuple(
            jnp.where((value == 0) & (site.required == FREE), near, state) if tie else state
            for tie, site, state, near, value in rows
        )

    def position(self, point: Array) -> Any:
        """The user's pytree at a point."""
        return self.layout.unflatten(self.chart.outward(point))

    def point(self, position: Any) -> Array:
        """The inverse of `position`."""
        return self.chart.inward(self.layout.flatten(position))

    def locate(self, point: Array) -> tuple[Array, Region]:
        """The log density at a point, and its region."""
        value, region = self.program.locate([*self.consts, point])
        if self._tests_equality:
            region = self._without_accidents(point, region)
            value = self.logdensity(point, region)
        return jnp.asarray(value, self.dtype), region

    def region(self, point: Array) -> Region:
        """The region that `locate` gives. It runs no code that tracing could not read."""
        region = self.program.region([*self.consts, point])
        return self._without_accidents(point, region) if self._tests_equality else region

    @property
    def _tests_equality(self) -> bool:
        return any(site.kind == "equal" and site.degree for site in self.sites)

    def _without_accidents(self, point: Array, region: Region) -> Region:
        """Equality at one point has measure zero: it counts only if it holds nearby too."""
        direction = generic_vectors(1, self.dimension, self.dtype)[0]
        slopes = jax.jvp(lambda x: self.values(x, region), (point,), (direction,))[1]
        return tuple(
            state & ~(jnp.abs(slope) > 0) if site.kind == "equal" else state
            for site, state, slope in zip(self.sites, region, slopes, strict=True)
        )

    def logdensity(self, point: Array, region: Region) -> Array:
        """A region's log density, continued smoothly past its boundary."""
        return jnp.asarray(self.program.logdensity([*self.consts, point], region), self.dtype)

    def gradient(self, point: Array, region: Region) -> Array:
        return jnp.asarray(self.program.gradient([*self.consts, point], region), self.dtype)

    def readings(self, point: Array, region: Region, reverse: bool = False) -> list[Reading]:
        found = self.program.readings([*self.consts, point], region, reverse=reverse)
        return jax.tree.map(lambda part: part.astype(self.dtype), found)

    def values(self, point: Array, region: Region) -> list[Array]:
        """Each site's left operand less its right."""
        return [reading.value for reading in self.readings(point, region)]

    def live(self, point: Array, region: Region) -> list[Array | None]:
        return self.program.live([*self.consts, point], region)

    def margins(
        self, point: Array, region: Region, live: Any = None, reverse: bool = False
    ) -> list[Array]:
        """Each site's margins, as a vector. They are infinite where a mask in `live` is false."""
        found = []
        readings, masks = self.readings(point, region, reverse), live or [None] * len(region)
        for site, state, reading, mask in zip(self.sites, region, readings, masks, strict=True):
            margins = margins_of(site.kind, state, reading.value).astype(self.dtype)
            if mask is not None:
                margins = jnp.where(jnp.tile(mask.ravel(), site.surfaces_each), margins, jnp.inf)
            found.append(margins)
        return found

    def rounding(self, point: Array, region: Region, terms: Any = 0) -> list[Array]:
        """For each site, about how much rounding alone can change its value.

        `terms` is the size of any larger numbers that were added up to give the point.
        """
        nudges = generic_vectors(2, self.dimension, self.dtype) * (jnp.abs(point) + terms)
        readings, linear = jax.linearize(lambda x: self.readings(x, region), point)
        errors = []
        for reading, first, second in zip(readings, *map(linear, nudges), strict=True):
            size = reading.size + sum(jnp.abs(part.value) for part in (reading, first, second))
            errors.append(jnp.finfo(self.dtype).eps * jnp.where(jnp.isfinite(size), size, 0))
        return errors

    def allowed(self, region: Region) -> Region:
        """A region, put on the right side of every wall that tracing proved."""
        return tuple(
            jnp.where(site.required == FREE, state, site.required == 1).astype(state.dtype)
            for site, state in zip(self.sites, region, strict=True)
        )

    def forbidden(self, region: Region) -> Array:
        """Whether a region lies beyond a wall that tracing proved."""
        result = jnp.array(False)
        for site, state in zip(self.sites, region, strict=True):
            if np.any(site.required != FREE):
                result |= jnp.any((site.required != FREE) & (state != (site.required == 1)))
        return result

    def unmet(self, point: Array, region: Region, flipped: Any = -1) -> Array:
        """How many conditions of the support a region fails, with one surface perhaps `flipped`."""
        states, start = [], 0
        for site, state in zip(self.sites, region, strict=True):
            if site.surfaces_each == 1:
                state = state ^ (start + indices(state.size) == flipped).reshape(site.shape)
            states.append(state)
            start += site.num_surfaces
        counts = self.program.unmet([*self.consts, point], tuple(states))
        return sum((count for _, count in counts), jnp.int32(0))

    def describe_point(self, point: Any) -> str:
        """A point in the user's names, cut short if it is long."""
        return self.layout.describe(self.chart.outward(point))

    def describe_surface(self, index: int) -> str:
        """Where a surface, numbered as the margins are, comes from."""
        site = self.sites[self.per_surface(list(range(len(self.sites))))[index]]
        places = self.per_surface(
            [np.arange(np.prod(s.shape, dtype=int)).reshape(s.shape) for s in self.sites]
        )
        element = [int(i) for i in np.unravel_index(places[index], site.shape)]
        return f"`{site.operation}` at {site.source}" + (f", element {element}" if element else "")

    def __repr__(self) -> str:
        from pdmp_jax.targets.structure import structure_of  # which is built on this class

        counts: Counter[tuple[str, ...]] = Counter()
        for site in self.sites:
            shape = ("affine", "affine", "quadratic", "general")[site.degree]
            walls = site.surfaces_each * int(np.sum(site.required != FREE))
            for role, count in (("wall", walls), ("jump or kink", site.num_surfaces - walls)):
                counts[shape, role, site.operation, site.source] += count
        lines = [f"Target in {self.dimension} dimensions with {self.num_surfaces} surfaces"]
        lines += [
            f"  {count:6d} {shape}, {role}: `{operation}`" + f" at {source}" * bool(source)
            for (shape, role, operation, source), count in counts.items()
            if count
        ]
        if self.quadratic:
            lines.append("Bounce times: exact (each region is quadratic)")
        elif self.lipschitz is not None:
            lines.append("Bounce times: exact (thinning under the lipschitz bound)")
        else:
            lines.append("Bounce times: thinning under an estimated bound")
        if self.num_surfaces:
            how = "exact (closed form)" if self.closed_form_hits else "bracketed root finding"
            lines.append(f"Hit times: {how}")
        return "\n".join(lines + [repr(part) for part in structure_of(self) if part is not None])
