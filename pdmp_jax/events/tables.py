"""Dense matrices that let a product Mv follow the velocity in O(rows) an event."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pdmp_jax.events.parts import Deflection
from pdmp_jax.targets.frame import Frame, LocalTarget
from pdmp_jax.targets.piecewise import Piecewise
from pdmp_jax.targets.survey import any_region
from pdmp_jax.xla.loops import entry, indices, when

_BUDGET = 1 << 29  # bytes for one table; past it, a product is recomputed
# A table of all pairs is kept up to this many entries, or this many times those of the matrix.
_FEW_PAIRS, _MOST_GROWTH = 1 << 22, 32
# Up to this many, even a sparse matrix is cheaper kept than recomputed.
_SMALL = 2048


def fits(entries: int, dtype: Any) -> bool:
    """Whether a table of this size is within the budget."""
    return entries * jnp.dtype(dtype).itemsize <= _BUDGET


def count_tabled(count: int, length: int, size: int, dtype: Any) -> int:
    """How many of `count` planes in `size` dimensions get a row of this `length`."""
    affordable = _BUDGET // (length * jnp.dtype(dtype).itemsize)
    return min(count, affordable, max(_FEW_PAIRS // length, _MOST_GROWTH * size))


class Table(NamedTuple):
    """A matrix M in the sampler's basis, with M eᵢ and M nⱼ as rows where they are of use.

    Attributes:
        slots: For each plane, its row of `by_plane` or −1, if only the nearest planes have one.
    """

    matrix: Array
    by_axis: Array | None
    by_plane: Array | None
    slots: Array | None = None

    def updated(self, product: Array, velocity: Array, deflection: Deflection) -> Array:
        """Mv after a deflection, from Mv before it."""
        if self.by_axis is not None and deflection.axis is not None:
            return product + deflection.amount * entry(self.by_axis, deflection.axis)
        if self.by_plane is None or deflection.plane is None:
            return self.matrix @ velocity
        if self.slots is None:
            return product + deflection.amount * entry(self.by_plane, deflection.plane)
        slot = entry(self.slots, deflection.plane)
        product += deflection.amount * entry(self.by_plane, jnp.maximum(slot, 0))
        return when(slot < 0, lambda: self.matrix @ velocity, product)


class Tables(NamedTuple):
    """What is `None` is recomputed from the user's function at each event."""

    planes: Table | None = None
    normals: Array | None = None
    hessian: Table | None = None
    box: tuple[Array, Array] | None = None
    at_center: Any = 0  # each plane's function at the frame's centre
    parallel: Array | None = None  # whether each plane may have another that is parallel to it


def tabulate(
    target: Piecewise, frame: Frame, *, curved: bool, aligned: bool, by_axis: bool, by_plane: bool
) -> Tables:
    """The tables that pay for a target, given which deflections its sampler makes."""
    size, count, program = target.dimension, target.num_surfaces, target.program
    zero, region = any_region(target)
    local = LocalTarget(target, frame, zero, zero)
    dense_basis = frame.basis.ndim == 2

    def jacobian(function: Callable[[Array], Array]) -> Array:
        return jax.jacfwd(function)(zero)

    def table(matrix: Array, normals: Array | None) -> Table:
        found = Table(matrix, matrix.T if by_axis else None, None)
        if not by_plane or normals is None:
            return found
        kept = count_tabled(count, len(matrix), size, matrix.dtype)
        if kept == count:
            return found._replace(by_plane=normals @ matrix.T)
        nearest = jnp.argsort(jnp.abs(at_center) / lengths[:, 0])[:kept]
        slots = jnp.full(count, -1, jnp.int32).at[nearest].set(indices(kept))
        return found._replace(by_plane=normals[nearest] @ matrix.T, slots=slots)

    planes = normals = hessian = box = parallel = None
    at_center: Any = 0
    only_walls = target.fixed_planes and count and target.walls.all()
    if only_walls and aligned and not (dense_basis or curved):
        box = _box(target)
    elif (
        target.fixed_planes
        and count
        and fits(count * size, target.dtype)
        and (dense_basis or program.matrix_surfaces or count * size <= _SMALL)
    ):
        matrix = jacobian(lambda z: plane_values(target, target.values(local.point(z), region)))
        lengths = jnp.linalg.norm(matrix, axis=1, keepdims=True)
        normals = matrix / jnp.where(lengths > 0, lengths, 1)
        center = zero if frame.center is None else frame.center
        at_center = plane_values(target, target.values(center, region))
        planes = table(matrix, normals)
        if not only_walls:
            parallel = jnp.ones(count, bool)
            if count**2 <= _FEW_PAIRS:
                parallel = jnp.sum(jnp.abs(normals @ normals.T) > 0.999, axis=1) > 1
    fixed = not curved and target.quadratic and program.shared_gradient
    if fixed and size**2 <= _FEW_PAIRS and (dense_basis or program.matrix_gradient):
        hessian = table(jacobian(lambda z: local.gradient(z, region)), normals)
    return Tables(planes, normals, hessian, box, at_center, parallel)


def _box(target: Piecewise) -> tuple[Array, Array]:
    """The least and greatest value of each coordinate, given that each wall bounds just one."""
    zero, region = any_region(target)
    allowed = target.allowed(region)
    offset, linear = jax.linearize(lambda x: jnp.concatenate(target.margins(x, allowed)), zero)
    slope = linear(jnp.ones_like(zero))
    numbers = indices(zero.size)
    bits = range(max(zero.size - 1, 1).bit_length())
    masks = jnp.stack([(numbers >> bit) & 1 for bit in bits]).astype(zero.dtype)
    axis = jnp.sum((jax.vmap(linear)(masks) != 0) << jnp.array(bits)[:, None], axis=0)
    end, endless = -offset / slope, jnp.full_like(zero, jnp.inf)
    lower = (-endless).at[axis].max(jnp.where(slope > 0, end, -jnp.inf))
    return lower, endless.at[axis].min(jnp.where(slope < 0, end, jnp.inf))


def plane_values(target: Piecewise, per_site: list[Array] | tuple[Array, ...]) -> Array:
    """One vector over the planes, from an array for each site."""
    sites = zip(target.sites, per_site, strict=True)
    return jnp.concatenate(
        [part.ravel().astype(target.dtype) for site, part in sites if site.num_surfaces]
    )
