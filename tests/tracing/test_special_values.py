"""Ordinary code with NaN, infinities or signed zeros, through a named sampler and `build`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import pdmp_jax as pdmp
from tests.helpers import KEY, assert_mean

MISSING = np.array([1, np.nan, np.nan, np.nan, 3], np.float32)
cast = jax.custom_batching.sequential_vmap(lambda x: x.astype(int) * 1.0)


def missing_values(x):
    return -4 * jnp.nanmean(jnp.maximum(MISSING - x, 0)) - x**2 / 2


def mean_of(logdensity, feature):
    """By quadrature of the function as it is written."""
    grid = np.linspace(-8, 8, 160_001)
    weights = np.exp(np.asarray(jax.vmap(logdensity)(grid), float))
    return integrate.trapezoid(weights * feature(grid)) / integrate.trapezoid(weights)


def plateau(x):
    return -x @ x / 2 + 2 * (x[0] / x[1] > 1)


def stepping(x):
    return cast(x) - x**2 / 2


def nan_in_a_maximum(x):
    return 2.0 * (jnp.maximum(jnp.sqrt(x), 2) > 1) - x**2 / 2


# The target, its start, a feature of a draw, and that feature's exact mean.
CASES = {
    "missing values": (missing_values, 0.5, lambda x: x, None),
    # P(x₀ > 0 given x₁ = 0) is e² / (1 + e²).
    "plateau": (
        pdmp.spike_and_slab(plateau, np.array([0.0, 2.0])),
        np.array([0.5, 0.0], np.float32),
        lambda x: (x[..., 1] == 0) * ((x[..., 0] > 0) - 0.880797),
        0.0,
    ),
    "signed zero": (
        pdmp.spike_and_slab(lambda x: jnp.minimum(1 / jnp.abs(x), 1) - x**2 / 2, 1.5),
        0.5,
        lambda x: x == 0,
        0.393,
    ),
    "NaN as a wall": (
        lambda x: jnp.where(jnp.isnan(jnp.sqrt(1 - x**2)), -jnp.inf, 0.0),
        0.5,
        np.square,
        1 / 3,
    ),
    "NaN in a maximum": (nan_in_a_maximum, 0.5, lambda x: x > 0, 0.880797),
    "a cast under sequential_vmap": (stepping, 0.5, lambda x: x, None),
}


# Both routes rest on one rewrite, so each case takes one of them.
@pytest.mark.parametrize("name", list(CASES)[4:])
@pytest.mark.long
def test_through_build(name):
    target, start, feature, exact = CASES[name]
    algorithm = pdmp.build(target, pdmp.zig_zag(refresh_rate=0.3), step_time=1.7, max_events=1000)

    def step(state, key):
        state, _ = algorithm.step(key, state)
        return state, state.position

    state, draws = jax.lax.scan(step, algorithm.init(start), jax.random.split(KEY, 8000))
    assert state.status == 0
    exact = mean_of(target, feature) if exact is None else exact
    assert_mean(feature(np.asarray(draws))[None], exact)


@pytest.mark.long
@pytest.mark.parametrize("name", list(CASES)[:4])
def test_through_a_named_sampler(name):
    target, start, feature, exact = CASES[name]
    result = pdmp.sample(KEY, target, start, sampler=pdmp.bouncy_particle(), diagnose=False)
    exact = mean_of(target, feature) if exact is None else exact
    assert_mean(feature(np.asarray(result.draws)), exact)


def test_a_start_where_a_denominator_is_zero_by_accident():
    algorithm = pdmp.build(lambda x: (1 / x**2 > 2) - x**2 / 2, pdmp.zig_zag(), step_time=1.0)
    state = algorithm.init(0.0)
    for key in jax.random.split(KEY, 5):
        state, _ = algorithm.step(key, state)
    assert state.status == 0
