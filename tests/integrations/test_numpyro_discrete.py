"""NumPyro models with discrete sites."""

import itertools

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import special, stats

from tests.helpers import assert_mean, assert_moments
from tests.integrations.test_numpyro import draws


@pytest.mark.long
def test_a_population_size():
    seen = np.array([11, 16, 13])

    def model():
        size = numpyro.sample("N", dist.Poisson(50))
        numpyro.sample("y", dist.Binomial(size, 0.3), obs=seen)

    sizes = np.arange(200)
    mass = stats.poisson(50).pmf(sizes) * stats.binom(sizes[:, None], 0.3).pmf(seen).prod(1)
    found = draws(model)["N"]
    assert jnp.issubdtype(found.dtype, jnp.integer)
    assert_mean(found, sizes @ mass / mass.sum())


@pytest.mark.usefixtures("optimised")
@pytest.mark.long
def test_each_kind_of_discrete_site_keeps_its_prior():
    few, many = np.array([0.5, 0.0, 0.2, 0.3]), special.softmax(np.sin(np.arange(12) / 2))

    def model():
        with numpyro.plate("pair", 2):
            numpyro.sample("coin", dist.Bernoulli(np.array([0.2, 0.7])))
        numpyro.sample("few", dist.Categorical(few))
        numpyro.sample("many", dist.Categorical(logits=np.log(many)))
        trials = numpyro.sample("trials", dist.DiscreteUniform(2, 6))
        numpyro.deterministic("twice", 2 * numpyro.sample("heads", dist.Binomial(trials, 0.4)))

    found = draws(model, num_samples=2000)
    assert all(jnp.issubdtype(value.dtype, jnp.integer) for value in found.values())
    assert_mean(found["coin"], [0.2, 0.7])
    assert_mean(found["few"][..., None] == np.array([0, 2, 3]), few[few > 0])
    assert_mean(found["many"][..., None] == np.arange(12), many)
    assert_moments(found["trials"], 4, np.sqrt(2))
    assert_mean(found["twice"], 3.2)
    assert not np.any(found["few"] == 1)


@pytest.mark.long
def test_hidden_states_inside_scan():
    y, stay = np.array([0.1, 1.2, 0.8, -0.4], np.float32), np.array([0.2, 0.7], np.float32)

    def model():
        def step(last, seen):
            state = numpyro.sample("state", dist.Bernoulli(jnp.asarray(stay)[last]))
            numpyro.sample("y", dist.Normal(state, 0.7), obs=seen)
            return state, None

        scan(step, 0, y)

    paths = np.array(list(itertools.product([0, 1], repeat=4)))
    prior = stats.bernoulli(stay[np.insert(paths[:, :-1], 0, 0, axis=1)]).pmf(paths)
    mass = np.prod(prior * stats.norm(paths, 0.7).pdf(y), axis=1)
    assert_mean(draws(model)["state"], mass @ paths / mass.sum())


def test_a_support_that_cannot_be_embedded_is_refused_by_name():
    class Odd(dist.Poisson):
        support = type("Odd", (dist.constraints.Constraint,), {"is_discrete": True})()

    with pytest.raises(ValueError, match="'counts' has the support"):
        draws(lambda: numpyro.sample("counts", Odd(3.0, validate_args=False)))


@pytest.mark.large
@pytest.mark.usefixtures("optimised")
def test_partly_observed_and_masked_sites():
    def model():
        p, level = numpyro.sample("p", dist.Beta(1, 1)), numpyro.sample("level", dist.Normal())
        with numpyro.plate("rows", 4):
            seen, y = jnp.arange(4) < 3, jnp.array([1, 0, 1, 0])
            numpyro.sample("y", dist.Bernoulli(p), obs=y, obs_mask=seen)
            numpyro.sample("k", dist.Poisson(3.0), obs=y, obs_mask=seen)
            numpyro.sample("z", dist.LogNormal(level), obs=jnp.exp(y * 1.0), obs_mask=seen)
            with numpyro.handlers.mask(mask=seen), numpyro.handlers.scale(scale=2.0):
                numpyro.sample("on", dist.Bernoulli(0.75))

    found = draws(model)
    assert_mean(found["p"], 0.6)
    assert_mean(found["y"][..., 3], 0.6)
    assert_moments(found["k"][..., 3], 3, 3**0.5)
    assert_moments(np.log(found["z"][..., 3]), 0.5, 1.25**0.5)
    assert_mean(found["on"], [0.9, 0.9, 0.9, 0.5])
