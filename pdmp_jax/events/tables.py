"""Dense matrices that let a product Mv follow the velocity in O(rows) an event."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pdmp_jax.events.parts import Turn
from pdmp_jax.targets.frame import Frame, View
from pdmp_jax.targets.piecewise import Piecewise
from pdmp_jax.targets.survey import any_region
from pdmp_jax.xla.loops import entry, indices

# Past this many entries a table gives way to recomputing the product: 32 MiB in float64.
LARGEST_TABLE = 1 << 22
# Up to this many, even a sparse matrix is cheaper kept than recomputed.
_SMALL = 2048


class Table(NamedTuple):
    """A matrix M in the sampler's basis, with M eᵢ and M nⱼ as rows where they are of use."""

    matrix: Array
    by_axis: Array | None
    by_plane: Array | None

    def updated(self, product: Array, velocity: Array, turn: Turn) -> Array:
        """Mv after a turn, from Mv before it."""
        for rows, index in ((self.by_axis, turn.axis), (self.by_plane, turn.plane)):
            if rows is not None and index is not None:
                return product + turn.amount * entry(rows, index)
        return self.matrix @ velocity


class Tables(NamedTuple):
    """What is `None` is recomputed from the user's function at each event."""

    planes: Table | None = None
    normals: Array | None = None
    hessian: Table | None = None
    box: tuple[Array, Array] | None = None
    at_center: Any = 0  # each plane's function at the centre of a curved flow
    parallel: Array | None = None  # whether each plane may have another that is parallel to it


def tabulate(
    target: Piecewise, frame: Frame, *, curved: bool, aligned: bool, by_axis: bool, by_plane: bool
) -> Tables:
    """The tables that pay for a target, given which turns its sampler makes."""
    size, count, program = target.dimension, target.num_surfaces, target.program
    zero, region = any_region(target)
    view = View(target, frame, zero, zero)
    dense_basis = frame.basis.ndim == 2

    def jacobian(function: Callable[[Array], Array]) -> Array:
        return jax.jacfwd(function)(zero)

    def table(matrix: Array, normals: Array | None) -> Table:
        mirrored = None
        if by_plane and normals is not None and count * len(matrix) <= LARGEST_TABLE:
            mirrored = normals @ matrix.T
        return Table(matrix, matrix.T if by_axis else None, mirrored)

    planes = normals = hessian = box = parallel = None
    at_center: Any = 0
    fits = 0 < count * size <= LARGEST_TABLE
    only_walls = target.fixed_planes and count and target.walls.all()
    if only_walls and aligned and not (dense_basis or curved):
        box = _box(target)
    elif (
        target.fixed_planes
        and fits
        and (dense_basis or program.matrix_surfaces or count * size <= _SMALL)
    ):
        matrix = jacobian(lambda z: plane_values(target, target.values(view.point(z), region)))
        lengths = jnp.linalg.norm(matrix, axis=1, keepdims=True)
        normals = matrix / jnp.where(lengths > 0, lengths, 1)
        planes = table(matrix, normals)
        if not only_walls:
            parallel = jnp.ones(count, bool)
            if count**2 <= LARGEST_TABLE:
                parallel = jnp.sum(jnp.abs(normals @ normals.T) > 0.999, axis=1) > 1
        if frame.center is not None:
            at_center = plane_values(target, target.values(frame.center, region))
    fixed = not curved and target.quadratic and program.shared_gradient
    if fixed and size**2 <= LARGEST_TABLE and (dense_basis or program.matrix_gradient):
        hessian = table(jacobian(lambda z: view.gradient(z, region)), normals)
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
