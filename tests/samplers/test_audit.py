"""A user's kernel or bounce is tested before it is trusted."""

import jax
import jax.numpy as jnp
import pytest

import pdmp_jax as pdmp
from pdmp_jax.flow import Flow
from pdmp_jax.samplers.audit import doubts
from pdmp_jax.samplers.base import Dynamics, Sampler
from tests.helpers import KEY, assert_mean, ignores_the_jump


def in_blocks(whole):
    """A Bouncy Particle with a rate for the even coordinates and one for the odd."""

    def rates(v, g):
        return -jnp.stack([v[::2] @ g[::2], v[1::2] @ g[1::2]])

    def bounce(key, v, g, index):
        g = jnp.where((jnp.arange(len(g)) % 2 == index) | whole, g, 0)
        return v - 2 * (v @ g) / (g @ g) * g

    dynamics = Dynamics("blocks", Flow(), rates, bounce, 0.5)
    return Sampler(dynamics, pdmp.velocity.gaussian, pdmp.boundary.bouncy_limit)


def test_a_right_bounce_with_several_rates_passes():
    assert doubts(in_blocks(False), 30) == []
    assert pdmp.adjusted(in_blocks(False)).named


def test_a_wrong_bounce_with_several_rates_is_found():
    assert "do not balance" in doubts(in_blocks(True), 3)[0]
    with pytest.raises(ValueError, match="bounce of blocks is not reversible"):
        pdmp.adjusted(in_blocks(True))


@pytest.mark.parametrize("make", [pdmp.zig_zag, pdmp.coordinate, pdmp.bouncy_particle])
@pytest.mark.large
@pytest.mark.usefixtures("optimised")
def test_copies_of_our_own_parts_pass(make):
    ours = make()
    rates, bounce = ours.dynamics.rates, ours.dynamics.bounce
    dynamics = Dynamics("copy", Flow(), lambda *a: rates(*a), lambda *a: bounce(*a), 0.5)
    copy = Sampler(dynamics, ours.law, lambda *a: ours.boundary(*a))
    assert doubts(copy, 1) == doubts(copy, 30) == []
    assert pdmp.adjusted(copy).named


def test_a_wrong_kernel_is_warned_of_before_an_unadjusted_run():
    sampler = pdmp.bouncy_particle(boundary=ignores_the_jump)
    with pytest.raises(pdmp.SamplingWarning, match="fails `check_flux`"):
        pdmp.sample(KEY, lambda x: 1.0 * (x > 0) - x**2, 0.5, sampler=sampler)


def test_a_scalar_rate_is_refused_by_name():
    dynamics = Dynamics("own", Flow(), lambda v, g: -v @ g, lambda key, v, g, index: -v, 0.5)
    sampler = Sampler(dynamics, pdmp.velocity.gaussian, pdmp.boundary.bouncy_limit)
    with pytest.raises(ValueError, match="rates must return a vector"):
        pdmp.sample(KEY, jax.scipy.stats.norm.logpdf, 0.5, sampler=sampler)


@pytest.mark.long
def test_a_kernel_may_close_over_a_traced_and_batched_value():
    def draws(key, share):
        def mixed(key, *arrival):
            first, second = jax.random.split(key)
            kernels = pdmp.boundary.bouncy_limit, pdmp.boundary.resample
            outcomes = [kernel(second, *arrival) for kernel in kernels]
            return jnp.where(jax.random.bernoulli(first, share), *outcomes)

        sampler = pdmp.bouncy_particle(boundary=mixed)
        algorithm = pdmp.build(lambda x: 2.0 * (x > 0) - x**2 / 2, sampler, step_time=2.0)

        def step(state, key):
            state, _ = algorithm.step(key, state)
            return state, state.position

        return jax.lax.scan(step, algorithm.init(0.5), jax.random.split(key, 2000))[1]

    found = jax.jit(jax.vmap(draws))(jax.random.split(KEY, 4), jnp.linspace(0.2, 0.8, 4))
    assert_mean(found > 0, jax.nn.sigmoid(2.0))
