"""The coordinates along which a density may jump, and those along which it really does."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdmp_jax.targets.piecewise import Piecewise
from pdmp_jax.targets.survey import generic_place, ones_like, with_data
from pdmp_jax.tracing.kept import is_break, is_wall
from pdmp_jax.tracing.program import Site
from pdmp_jax.tracing.sites import SIDES
from pdmp_jax.xla.eager import at_once, concrete
from pdmp_jax.xla.loops import generic_vectors, is_traced, light_jit

_PROBES, _NEWTON_STEPS = 8, 20


def is_jump(site: Site) -> bool:
    """Whether the density may jump at a site that is no wall."""
    return is_break(site) and not is_wall(site) and site.num_surfaces > 0


def may_jump(target: Piecewise) -> np.ndarray:
    """For each coordinate, whether it moves a surface that is not proved a kink or a wall."""
    if target.program.refusal is not None:
        return np.ones(target.dimension, bool)
    return moving_surfaces(target, tuple(map(is_jump, target.sites)))


def jumps(target: Piecewise) -> np.ndarray:
    """`may_jump`, less the surfaces where the density is found continuous, as a Huber loss is."""
    target = _untraced(target)
    doubtful = tuple(is_jump(site) and site.kind in SIDES for site in target.sites)
    wanted = np.array([is_jump(site) for site in target.sites], bool)
    if any(doubtful):
        wanted[list(doubtful)] = ~concrete(at_once(partial(_sides_meet, target, doubtful))).all(1)
    return moving_surfaces(target, tuple(wanted.tolist()))


def made_up(const: Any) -> Any:
    """An array, or if it is traced, made-up data of its type. An index then runs 0, 1, 2, …"""
    if not is_traced(const):
        return const
    if jnp.issubdtype(const.dtype, jax.dtypes.prng_key):
        return ones_like(const)
    numbers = np.arange(const.size).reshape(const.shape)
    whole = jnp.issubdtype(const.dtype, jnp.integer)
    return (numbers if whole else 0.1 + 0.8 * (0.618 * numbers % 1)).astype(const.dtype)


def _untraced(target: Piecewise) -> Piecewise:
    return with_data(target, list(map(made_up, target.consts)))


def moving_surfaces(target: Piecewise, wanted: tuple[bool, ...]) -> np.ndarray:
    """For each coordinate, whether it moves a surface of one of the `wanted` sites."""
    if not any(wanted):
        return np.zeros(target.dimension, bool)
    return np.asarray(at_once(partial(_moves_a_surface, _untraced(target), wanted)))


@partial(light_jit, static_argnums=1)
def _moves_a_surface(target: Piecewise, wanted: tuple[bool, ...]) -> Array:
    point, region = generic_place(target)

    def total(x: Array) -> Any:
        readings = zip(wanted, target.readings(x, region, reverse=True), strict=True)
        # Each surface has a weight of its own, or the two ends of an interval would cancel.
        values = jnp.concatenate([reading.value.ravel() for flag, reading in readings if flag])
        return values @ generic_vectors(1, values.size, x.dtype)[0]

    return jax.grad(total)(point) != 0


@partial(light_jit, static_argnums=1)
def _sides_meet(target: Piecewise, wanted: tuple[bool, ...]) -> Array:
    """For each wanted site and a few of its surfaces, whether no jump is seen there.

    There is none if the two sides agree, if one is −∞, or if the surface cannot be reached.
    """
    start, region = generic_place(target)
    region, numbers = target.allowed(region), np.flatnonzero(wanted)
    sizes = np.array([region[number].size for number in numbers])
    firsts = np.cumsum(sizes) - sizes

    def meets(element: Array) -> Array:
        def value(x: Array) -> Array:
            readings = target.readings(x, region, reverse=True)
            return jnp.concatenate([readings[number].value.ravel() for number in numbers])[element]

        def closer(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            height, slope = jax.value_and_grad(value)(carry[0])
            return carry[0] - jnp.nan_to_num(height * slope / (slope @ slope)), slope

        def side(sign: Array) -> tuple[Array, Array]:
            beside = point + sign * 1e-4 * (1 + jnp.abs(point)) * jnp.sign(slope)
            states = target.allowed(target.region(beside))
            state = jnp.concatenate([states[number].ravel() for number in numbers])[element]
            return target.logdensity(point, states), state

        point, slope = lax.fori_loop(0, _NEWTON_STEPS, closer, (start, start))
        (here, there), states = lax.map(side, np.array([-1, 1], start.dtype))
        close = jnp.abs(here - there) < 1e-3 + 2 * jnp.finfo(point.dtype).eps * jnp.abs(here)
        return close | (states[0] == states[1]) | ((here == -jnp.inf) != (there == -jnp.inf))

    elements = firsts[:, None] + np.linspace(0, sizes - 1, _PROBES).T.astype(int)
    return lax.map(meets, elements.ravel().astype(np.int32)).reshape(elements.shape)
