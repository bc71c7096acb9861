"""Against the real NumPyro, ArviZ and BlackJAX."""

import arviz
import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from arviz_stats.base import array_stats
from numpyro.infer import MCMC, NUTS, Predictive

import pdmp_jax as pdmp
from experiments import coal
from pdmp_jax.integrations.numpyro import PDMP
from tests.helpers import KEY, assert_mean, assert_moments

# Rubin (1981), "Estimation in parallel randomized experiments".
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def eight_schools(effects=None):
    mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfCauchy(5))
    with numpyro.plate("school", 8):
        theta = numpyro.deterministic("theta", mu + tau * numpyro.sample("raw", dist.Normal()))
        numpyro.sample("effect", dist.Normal(theta, ERRORS), obs=effects)


def run(kernel, *args, num_chains=4, chain_method="vectorized"):
    options = {"num_chains": num_chains, "chain_method": chain_method, "progress_bar": False}
    mcmc = MCMC(kernel, num_warmup=500, num_samples=4000 // num_chains, **options)
    mcmc.run(KEY, *args)
    return mcmc


@pytest.mark.long
def test_eight_schools_agrees_with_nuts(capsys):
    ours, nuts = run(PDMP(eight_schools), EFFECTS), run(NUTS(eight_schools), EFFECTS)

    def series(mcmc):
        found = mcmc.get_samples(group_by_chain=True)
        first = np.stack([found["mu"], np.log(found["tau"]), *np.moveaxis(found["theta"], 2, 0)])
        return np.concatenate([first, first**2]).astype(float)

    a, b = series(ours), series(nuts)
    assert array_stats.ess(a).min() > 400
    error = np.hypot(array_stats.mcse(a), array_stats.mcse(b))
    assert np.all(np.abs(a.mean((1, 2)) - b.mean((1, 2))) < 4.5 * error)

    ours.print_summary()
    assert "raw[7]" in capsys.readouterr().out
    assert Predictive(eight_schools, ours.get_samples())(KEY)["effect"].shape == (4000, 8)
    assert arviz.from_numpyro(ours).posterior["theta"].shape == (4, 1000, 8)


@pytest.mark.long
def test_coal_in_sequential_chains():
    def model(dates):
        tau = numpyro.sample("tau", dist.Uniform(coal.FIRST, coal.LAST))
        before, after = (numpyro.sample(name, dist.Exponential()) for name in ("before", "after"))
        expected = before * (tau - coal.FIRST) + after * (coal.LAST - tau)
        numpyro.factor("process", jnp.log(jnp.where(dates < tau, before, after)).sum() - expected)

    mcmc = run(PDMP(model), coal.dates(), num_chains=2, chain_method="sequential")
    for name, moments in coal.exact_posterior()[2].items():
        assert_moments(mcmc.get_samples(group_by_chain=True)[name], *moments)


def test_a_logistic_regression_has_no_surfaces():
    rows, labels = np.random.default_rng(0).standard_normal((20, 3)), np.arange(20) % 2

    def model():
        beta = numpyro.sample("beta", dist.Normal(0, 10).expand([3]))
        numpyro.sample("y", dist.Bernoulli(logits=rows @ beta), obs=labels)

    def logdensity(z):
        return numpyro.infer.util.log_density(model, (), {}, z)[0]

    assert pdmp.from_logdensity(logdensity, {"beta": jnp.zeros(3)}).num_surfaces == 0


def step(x):
    return -(x**2) / 2 + 2.0 * (x > 0)


def test_a_model_passed_to_sample_is_pointed_to_the_kernel():
    with pytest.raises(AssertionError, match="integrations.numpyro.PDMP"):
        pdmp.sample(KEY, lambda _: numpyro.sample("x", dist.Normal()), 0.0)


def test_to_arviz():
    result = pdmp.sample(
        KEY, lambda p: step(p["a"]["b"]) - p["c"] @ p["c"], {"a": {"b": 0.0}, "c": jnp.zeros(2)}
    )
    data = result.to_arviz()
    assert data.posterior["a.b"].shape == data.sample_stats["num_hits"].shape == (4, 1000)
    assert list(arviz.summary(data).index) == result.summary().names


def test_blackjax_drives_build():
    algorithm = pdmp.build(step, pdmp.bouncy_particle(), step_time=2.0)
    _, (states, _) = blackjax.util.run_inference_algorithm(
        KEY, algorithm, 10_000, initial_position=1.0
    )
    assert_mean(states.position[None] > 0, 0.880797)


@pytest.mark.long
def test_a_step_is_the_move_of_tempered_smc():
    def algorithm(logdensity):
        return pdmp.build(logdensity, pdmp.zig_zag(), step_time=2.0)

    smc = blackjax.tempered_smc(
        lambda x: -(x**2) / 2,
        lambda x: 2.0 * (x > 0),
        lambda key, state, logdensity: algorithm(logdensity).step(key, state),
        lambda position, logdensity: algorithm(logdensity).init(position),
        {},
        blackjax.smc.resampling.systematic,
        num_mcmc_steps=3,
    )

    def estimate(key):
        def temper(state, pair):
            return smc.step(pair[0], state, pair[1])[0], None

        first, rest = jax.random.split(key)
        schedule = jax.random.split(rest, 4), jnp.array([0.3, 0.6, 1.0, 1.0])
        state = jax.lax.scan(temper, smc.init(jax.random.normal(first, (500,))), schedule)[0]
        return state.weights @ jnp.stack([state.particles > 0, state.particles**2], axis=1)

    # Independent runs give the standard error.
    runs = np.asarray(jax.lax.map(estimate, jax.random.split(KEY, 60)))
    errors = runs.std(0, ddof=1) / np.sqrt(len(runs))
    assert np.all(errors < [0.004, 0.02])
    assert np.all(np.abs(runs.mean(0) - [0.880797, 1]) < 4.5 * errors)
