"""A move and an adapter that are written outside the package, as docs/architecture.md says."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pdmp_jax as pdmp
from pdmp_jax.kernels.state import Info
from tests.helpers import KEY, assert_mean, assert_moments

pytestmark = pytest.mark.long


class Leap(NamedTuple):
    """Mirror the first coordinate about zero, and take a normal step of this scale."""

    scale: float

    def apply(self, rng_key, density, chain):
        step_key, test_key = jax.random.split(rng_key)
        step = self.scale * jax.random.normal(step_key, dtype=chain.point.dtype)
        point = chain.point.at[0].set(step - chain.point[0])
        proposal = chain._replace(point=point, logdensity=density(point))
        chain, info = chain.judged(proposal, 0.0, jax.random.uniform(test_key))
        return chain, info, info.acceptance


class LeapScale:
    """Steer the acceptance toward 0.3."""

    def update(self, move, window):
        return Leap(move.scale * jnp.exp(3 * (window.pool.mean(window.trace.statistics) - 0.3)))


SAMPLER = replace(pdmp.adjusted(), moves=(Leap(0.01),), adapters=(LeapScale(),))


def mirrored(x):
    """Two modes that no flight passes between, with a quarter of the mass at +30."""
    return -((jnp.abs(x[0]) - 30) ** 2 + (x[1] - jnp.sign(x[0]) / 4) ** 2) / 2 + np.log(3) * (
        x[0] < 0
    )


@pytest.mark.parametrize("tempering", [False, True], ids=["one rung", "tempered"])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_they_work_in_sample(wrap, tempering):
    def run(key):
        options = {"sampler": SAMPLER, "tempering": tempering, "diagnose": False, "num_draws": 4000}
        return pdmp.sample(key, mirrored, jnp.array([30.0, 0]), **options)

    result = wrap(run)(KEY)
    x = np.asarray(result.draws)
    assert_mean(x[..., 0] > 0, 0.25)
    assert_moments(np.abs(x[..., 0]), 30, 1)
    assert_moments(x[..., 1] - np.sign(x[..., 0]) / 4, 0, 1)
    assert 0.1 < result.sampler.moves[0].scale < 10
    if tempering:
        exact = np.log(4 * 2 * np.pi)
        assert abs(result.log_normalizer - exact) < 4.5 * result.log_normalizer_error


class Slice(NamedTuple):
    """A slice sampler by shrinkage (Neal, 2003), whose loop would never end at a level of NaN."""

    width: float

    def apply(self, rng_key, density, chain):
        level_key, place_key, key = jax.random.split(rng_key, 3)
        level = chain.logdensity - jax.random.exponential(level_key)
        low = chain.point - self.width * jax.random.uniform(place_key, chain.point.shape)

        def shrunk(carry):
            low, high, _, _, tries = carry
            x = jax.random.uniform(jax.random.fold_in(key, tries), low.shape, None, low, high)
            low, high = jnp.where(x < chain.point, x, low), jnp.where(x < chain.point, high, x)
            return low, high, x, density(x), tries + 1

        start = low, low + self.width, chain.point, -jnp.inf * jnp.ones_like(level), 0
        *_, x, value, _ = jax.lax.while_loop(
            lambda c: ~(c[3] >= level) & (c[4] < 99), shrunk, start
        )
        jax.debug.callback(LEVELS.append, level)
        return chain._replace(point=x, logdensity=value), Info.none(), None


LEVELS = []


def test_a_move_never_gets_an_unknown_log_density():
    sampler = replace(pdmp.adjusted(), moves=(Slice(3.0),))
    options = {"num_chains": 1, "num_warmup": 120, "num_draws": 10, "diagnose": False}
    pdmp.sample(KEY, lambda x: -x @ x / 2, jnp.zeros(2), sampler=sampler, tempering=True, **options)
    assert len(LEVELS) > 100
    assert np.isfinite(LEVELS).all()


def test_a_move_leaves_flights_no_stale_gradient():
    sampler = replace(pdmp.adjusted(num_kicks=1, flight_time=0.7), moves=(Leap(0.1),))
    algorithm = pdmp.build(lambda x: -2 * x @ x, sampler, step_time=0.7)

    def chain(key, start):
        def step(state, key):
            return algorithm.step(key, state)[0], None

        return jax.lax.scan(step, algorithm.init(start), jax.random.split(key, 5))[0].position

    starts = jax.random.normal(KEY, (40_000, 1)) / 2
    ends = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(1), len(starts)), starts)
    assert_moments(ends.reshape(4, -1), 0, 0.5)
