"""The region on the other side of a surface, and the jump in log density to it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdmp_jax.events.parts import Particle
from pdmp_jax.targets.frame import LocalTarget
from pdmp_jax.tracing.program import Region, Site
from pdmp_jax.tracing.sites import CELLS, cell_ends, state_of
from pdmp_jax.xla.loops import entry, generic_vectors, indices


class _Local(NamedTuple):
    """A site near a hit: its value, and its slopes through and along the surface hit."""

    value: Array
    through: Array
    along: Array
    error: Array
    is_hit: Array


def region_beyond(local: LocalTarget, particle: Particle, index: Array, normal: Array) -> Region:
    """Cross a surface, with all that coincide with it and all that depend on those.

    Sites are read just past the surface, where the far side's functions are defined. One that
    is zero on the surface and parallel to it takes the side that its slope leads to. One that
    merely meets it at a corner keeps its state, and is met in its turn.
    """
    target, held = local.target, particle.region
    tangent = generic_vectors(1, normal.size, normal.dtype)[0]
    tangent = tangent - (tangent @ normal) * normal
    through, along, point = local.push(normal), local.push(tangent), local.point(particle.z)

    terms = local.terms(particle.z)

    def own_margin(x: Array) -> Array:
        return entry(jnp.concatenate(target.margins(x, held)), index)

    margin, slope = jax.jvp(own_margin, (point,), (through,))
    each = zip(target.sites, target.rounding(point, held, terms), strict=True)
    errors = jnp.concatenate([jnp.tile(e.ravel(), site.surfaces_each) for site, e in each])
    blur = entry(errors, index) / -slope + jnp.finfo(point.dtype).eps ** 2
    shift = jnp.maximum(margin / -slope, 0) + 2 * blur
    point += shift * through
    # Read at the rounded point, so that a surface which is written twice agrees with itself.
    past = own_margin(point) / slope
    past = jnp.where(jnp.isfinite(past), past, shift + margin / slope)
    grain = local.frame.grain

    # The estimate of rounding can fall short by chance. The surface that was hit is crossed anyway,
    # or it would be hit for ever, unless the other crossings can change its function.
    ends = np.cumsum([site.num_surfaces for site in target.sites])
    is_hit = [
        (end - site.num_surfaces + indices(site.num_surfaces) == index)
        .reshape(site.surfaces_each, *site.shape)
        .any(axis=0)
        & (not site.dependent)
        for site, end in zip(target.sites, ends.tolist(), strict=True)
    ]

    def read(region: Region) -> Region:
        values, linear = jax.linearize(lambda x: target.values(x, region), point)
        errors = target.rounding(point, region, terms)
        found = zip(values, linear(through), linear(along), errors, is_hit, strict=True)
        return tuple(
            _state_beyond(site, state, _Local(*local), past, blur, grain).astype(state.dtype)
            for site, state, local in zip(target.sites, held, found, strict=True)
        )

    if not any(site.dependent for site in target.sites):
        return read(held)

    def settle(carry: tuple[Region, Array, Array]) -> tuple[Region, Array, Array]:
        region = read(carry[0])
        changed = [jnp.any(new != old) for new, old in zip(region, carry[0], strict=True)]
        return region, jnp.any(jnp.stack(changed)), carry[2] - 1

    # A site depends on earlier ones alone, so each pass settles at least one more.
    passes = jnp.int32(sum(np.prod(site.shape, dtype=int) for site in target.sites))
    start = held, jnp.array(True), passes
    return lax.while_loop(lambda carry: carry[1] & (carry[2] > 0), settle, start)[0]


def _state_beyond(
    site: Site, held: Array, local: _Local, past: Array, blur: Array, grain: Array
) -> Array:
    kind, (value, through, along, error, is_hit) = site.kind, local
    flat = ~(jnp.abs(through) > 0) & ~(jnp.abs(along) > 0)
    plain, rereads = state_of(kind, value), site.dependent or site.maskable
    if kind == "equal":
        return plain & flat if rereads else held

    slack = 4 * (error + jnp.abs(through) * blur)
    if kind in CELLS:
        lower, upper = cell_ends(kind, plain)
        edge = jnp.where(value - lower < upper - value, lower, upper)
        lower, upper = cell_ends(kind, held)
        inside = (value >= lower - slack) & (value <= upper + slack)
    else:
        edge, inside = jnp.zeros_like(value), jnp.where(held, value, -value) >= -slack
    parallel = jnp.abs(along) < jnp.sqrt(jnp.finfo(past.dtype).eps) * jnp.abs(through)
    gap = jnp.abs(value - through * past - edge)
    coincides = is_hit | parallel & (gap <= jnp.minimum(slack, grain * jnp.abs(through)))
    otherwise = jnp.where(inside & ~flat, held, plain) if rereads else held
    return jnp.where(coincides, state_of(kind, edge + jnp.sign(through) / 4), otherwise)


def jump_meter(local: LocalTarget) -> Callable[[Particle, Region, Array], Array]:
    """A function that gives r = log π(ahead) − log π(behind), and zero if that is only rounding.

    r must depend on the point hit alone, and never on where the flight began: the reverse flight
    has to meet −r there.
    """
    target, program = local.target, local.target.program
    eps = jnp.finfo(target.dtype).eps

    def difference(ahead: Array, behind: Array) -> Array:
        ratio = jnp.where(ahead == -jnp.inf, ahead, ahead - behind).astype(target.dtype)
        # Not relative to the log density: many real jumps below its rounding would add up.
        return jnp.where(jnp.abs(ratio) <= 64 * eps, 0, ratio)

    # Where regions differ by constants, the jump is the same everywhere: measure it at the origin.
    at_origin = [*target.consts, local.origin]
    level = program.logdensity_at(at_origin) if program.constant_jumps else None

    def measure(particle: Particle, beyond: Region, normal: Array) -> Array:
        if level is not None:
            ratio = difference(level(beyond), level(particle.region))
            return jnp.where(target.forbidden(beyond), -jnp.inf, ratio)

        # Rounding may put the point where one side is NaN, as sqrt is; then step off a little.
        def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            tries = carry[1]
            step = 4 * tries**3 * local.resolution(particle.z, normal, tries > 1) * normal
            ahead = target.logdensity(local.point(particle.z + step), beyond)
            behind = target.logdensity(local.point(particle.z - step), particle.region)
            return difference(ahead, behind), tries + 1

        unknown = jnp.where(target.forbidden(beyond), -jnp.inf, jnp.nan).astype(target.dtype)
        # A surface that the stand-in does not stop at may coincide with this one. Then step off at
        # once, or rounding would choose its side.
        start = unknown, jnp.full((), program.passes, target.dtype)
        return lax.while_loop(lambda c: jnp.isnan(c[0]) & (c[1] < 4), attempt, start)[0]

    return measure
