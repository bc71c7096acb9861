"""Chains started from exact draws must stay exact. This needs no mixing, so it is sharp."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import pdmp_jax as pdmp
from pdmp_jax import boundary, velocity
from tests.helpers import (
    KEY,
    LEVEL,
    by_rejection,
    evolve,
    ignores_the_jump,
    metropolis_without_flip,
    rotation,
    same_law,
    zig_zag_mirror,
)

pytestmark = pytest.mark.long

SIZE, CHAINS = 3, 50_000
BASIS = rotation(SIZE) * [1.0, 0.7, 1.3]


def paper(x, inside):
    """The paper's density, with unequal variances inside and outside the cube."""
    return jnp.where(inside, jnp.log(8.0) - x @ x / (2 * 0.5), -x @ x / (2 * 2.0))


PAPER = pdmp.Target(
    lambda x, sides: paper(x, sides.all()), lambda x: jnp.concatenate([1 - x, 1 + x])
)


@cache
def paper_draws():
    def plain(x):
        return paper(x, jnp.all(jnp.abs(x) < 1))

    return by_rejection(plain, SIZE, 6 * CHAINS, np.log(8.0), np.sqrt(2.0))


def features(x):
    return np.column_stack([x, np.abs(x).max(1), (x**2).sum(1), x @ BASIS])


def p_value(target, exact, sampler, step_time=1.0, crosses=True):
    starts = exact[:CHAINS]
    ends, info = evolve(target, starts, sampler, step_time)
    assert np.mean(np.abs(ends - starts)) > 0.2
    assert info.num_hits.sum() > CHAINS / 2
    assert (info.num_jump_crossings.sum() > CHAINS / 10) == crosses
    return same_law(features(ends), features(exact[CHAINS:]))


# Each kind of refreshment is used with some kernel.
SAMPLERS = {
    "bouncy": lambda kernel, i: pdmp.bouncy_particle(
        boundary=kernel, basis=BASIS, refresh=("full", "autoregressive", "coordinate")[i]
    ),
    "sphere": lambda kernel, i: pdmp.bouncy_particle(
        boundary=kernel, basis=BASIS, law=velocity.sphere, refresh=("autoregressive", "full")[i % 2]
    ),
    "zig_zag": lambda kernel, i: pdmp.zig_zag(
        boundary=kernel, basis=BASIS, refresh=("coordinate", "full")[i % 2]
    ),
    "coordinate": lambda kernel, i: pdmp.coordinate(boundary=kernel, basis=BASIS),
    "boomerang": lambda kernel, i: pdmp.boomerang(
        boundary=kernel,
        basis=BASIS,
        center=[0.2, 0.0, -0.1],
        refresh=("full", "autoregressive", "coordinate")[i],
    ),
}
KERNELS = [None, boundary.metropolis(2), boundary.resample]


@pytest.mark.parametrize("kernel", range(3), ids=["limit", "metropolis", "resample"])
@pytest.mark.parametrize("sampler", SAMPLERS)
def test_every_sampler_with_every_kernel(sampler, kernel):
    assert p_value(PAPER, paper_draws(), SAMPLERS[sampler](KERNELS[kernel], kernel), 2.0) > LEVEL


@pytest.mark.parametrize("kernel", [ignores_the_jump, metropolis_without_flip, zig_zag_mirror])
def test_a_wrong_kernel_is_rejected(kernel):
    assert p_value(PAPER, paper_draws(), SAMPLERS["zig_zag"](kernel, 1), 2.0) < LEVEL


def test_flip_at_a_wall():
    def cube(x):
        return jnp.where(jnp.max(jnp.abs(x)) < 1, -x @ x / 2, -jnp.inf)

    exact = stats.truncnorm(-1, 1).rvs((4 * CHAINS, SIZE), random_state=0)
    sampler = pdmp.bouncy_particle(boundary=boundary.flip)
    assert p_value(cube, exact, sampler, crosses=False) > LEVEL


def curved(x):
    """A ball, a saddle and a wavy surface, with regions that are not convex."""
    jumps = 1.0 * (x @ x < 1.5) - 0.8 * (x[0] * x[1] > 0.3) + 0.7 * (jnp.sin(3 * x[0]) > x[2])
    return jnp.where((x[0] - 1) ** 2 + x[2] ** 2 > 0.2, jumps - x @ x / 2, -jnp.inf)


@pytest.mark.parametrize(
    "sampler",
    [pdmp.zig_zag(basis=BASIS), pdmp.coordinate(), pdmp.boomerang()],
    ids=lambda sampler: sampler.dynamics.name,
)
def test_quadratic_and_general_surfaces(sampler):
    assert p_value(curved, by_rejection(curved, SIZE, 6 * CHAINS, 1.7), sampler) > LEVEL


def log_cosh(x, positive):
    return 1.0 * positive - jnp.log(jnp.cosh(x)).sum() - x @ x / 8


@cache
def log_cosh_draws():
    return by_rejection(lambda x: log_cosh(x, x.sum() > 0), SIZE, 6 * CHAINS, 1.0, 2.0)


@pytest.mark.parametrize("make", [pdmp.bouncy_particle, pdmp.zig_zag, pdmp.boomerang])
def test_lipschitz_bound_is_never_violated(make):
    target = pdmp.Target(log_cosh, jnp.sum, lipschitz=1.25)
    exact = log_cosh_draws()
    ends, info = evolve(target, exact[:CHAINS], make(basis=BASIS))
    assert info.num_bounces.sum() > CHAINS / 2
    assert info.num_bound_violations.sum() == 0
    assert same_law(features(ends), features(exact[CHAINS:])) > LEVEL


def test_vmapped_build_with_thinning_and_no_key_at_init():
    algorithm = pdmp.build(pdmp.Target(log_cosh, jnp.sum), pdmp.bouncy_particle(), step_time=2.0)

    def chain(key, start):
        state, info = algorithm.step(key, algorithm.init(start))
        return state.position, info

    exact = log_cosh_draws()
    ends, info = jax.jit(jax.vmap(chain))(jax.random.split(KEY, CHAINS), exact[:CHAINS])
    assert info.num_jump_crossings.sum() > CHAINS / 10
    np.testing.assert_array_equal(
        info.num_events, info.num_bounces + info.num_hits + info.num_refreshments
    )
    assert same_law(features(np.asarray(ends)), features(exact[CHAINS:])) > LEVEL


def test_surfaces_that_coincide_are_crossed_as_one():
    """Crossed one by one, each pair would pass through a region that does not exist."""

    def twice(x):
        left, right = x[0] + x[1] <= 0.3, 3 * x[0] + 3 * x[1] + 1 > 1.9
        return jnp.where(left == right, -jnp.inf, 1.0 * right - x @ x / 2)

    exact = by_rejection(twice, SIZE, 4 * CHAINS, 1.0)
    for sampler in (pdmp.bouncy_particle(), pdmp.bouncy_particle(basis=BASIS)):
        ends, info = evolve(twice, exact[:CHAINS], sampler)
        assert info.num_jump_hits.sum() == info.num_hits.sum() > CHAINS / 2
        assert same_law(features(ends), features(exact[CHAINS:])) > LEVEL


def test_no_kernel_at_a_kink():
    """`flip` never crosses, so the chains get across only if it is not called."""
    exact = stats.laplace.rvs(size=(4 * CHAINS, SIZE), random_state=0)
    sampler = pdmp.zig_zag(boundary=boundary.flip)
    ends, info = evolve(lambda x: -jnp.abs(x).sum(), exact[:CHAINS], sampler)
    assert info.num_crossings.sum() == info.num_hits.sum() > CHAINS
    assert same_law(features(ends), features(exact[CHAINS:])) > LEVEL
