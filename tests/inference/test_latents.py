"""Models with many latents, from NumPyro's starts, against answers with the latents summed out."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import pdmp_jax as pdmp
from experiments.benchmark.latent_models import MODELS
from pdmp_jax.integrations.numpyro import sample_model
from tests.helpers import KEY, assert_mean, assert_moments

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("optimised")]
MIDDLES = (np.arange(400) + 0.5) / 400


def test_hares():
    """The captures of Otis and others (1978), with animals that were never caught added."""
    y = np.repeat(np.arange(7), [232, 25, 22, 13, 5, 1, 2])

    def model():
        psi, p = (numpyro.sample(name, dist.Uniform()) for name in ("psi", "p"))
        z = numpyro.sample("z", dist.Bernoulli(psi).expand([300]))
        numpyro.sample("y", dist.Binomial(6, p * z), obs=y)

    assert_moments(sample_model(KEY, model).draws["z"].sum(-1), 75.78, 3.58)


@pytest.mark.large
def test_a_gradient_through_a_latent_of_zero_still_kicks():
    def model():  # two plates, so that flights hold one of them still
        p = numpyro.sample("p", dist.Uniform().expand([30]))
        numpyro.sample("other", dist.Bernoulli(0.5).expand([100]))
        z = numpyro.sample("z", dist.Bernoulli(0.5).expand([2, 30]))
        numpyro.sample("y", dist.Binomial(20, p * z), obs=np.array([[0], [8]]) * np.ones(30, int))

    found = sample_model(KEY, model)
    assert_mean(found.draws["p"], 9 / 22)
    assert found.sampler.num_kicks < 12


@pytest.mark.large
def test_counts():
    rng = np.random.default_rng(3)
    y = rng.binomial(rng.poisson(12, 20)[:, None], 0.45, (20, 3))

    def model():
        rate, p = numpyro.sample("rate", dist.Gamma(2, 0.1)), numpyro.sample("p", dist.Beta(2, 2))
        n = numpyro.sample("n", dist.Poisson(rate).expand([20]))
        numpyro.sample("y", dist.Binomial(n[:, None], p), obs=y)

    rates, p, n = np.exp(np.linspace(1.5, 5, 300))[:, None], MIDDLES, np.arange(260)
    seen = stats.binom(n[:, None, None, None], p).pmf(y[..., None]).prod(axis=2)
    logs = np.log(np.tensordot(stats.poisson(rates).pmf(n), seen, 1) + 1e-300).sum(axis=1)
    mass = special.softmax(logs + np.log(rates**2 * p * (1 - p)) - 0.1 * rates)
    assert_mean(sample_model(KEY, model).draws["rate"], np.sum(rates * mass))


@pytest.mark.large
def test_categories_that_the_data_rule_out():
    shows = np.array([[0.7, 0.3, 0], [0, 0.6, 0.4], [0.2, 0, 0.8]])
    y = np.repeat([0, 1, 2], [60, 50, 40])

    def model():
        z = numpyro.sample(
            "z", dist.Categorical(numpyro.sample("w", dist.Dirichlet(np.ones(3)))).expand([150])
        )
        numpyro.sample("y", dist.Categorical(jnp.asarray(shows)[z]), obs=y)

    w = np.array([(a, b, 1 - a - b) for a in MIDDLES for b in MIDDLES if a + b < 0.999])
    assert_mean(
        sample_model(KEY, model).draws["w"], special.softmax(np.log(w @ shows) @ np.bincount(y)) @ w
    )


@pytest.mark.large
def test_few_labels():
    y = np.random.default_rng(0).standard_normal(48) + np.repeat([-1.5, 1.5], [18, 30])

    def model():
        share = numpyro.sample("share", dist.Beta(2, 2))
        means = numpyro.sample("means", dist.Normal(np.array([-2.0, 2]), 0.7))
        z = numpyro.sample("z", dist.Bernoulli(share).expand([48]))
        numpyro.sample("y", dist.Normal(means[z]), obs=y)

    grid = np.stack(
        np.meshgrid(MIDDLES[4::8], np.linspace(-4, 2, 60), np.linspace(-2, 4, 60)), -1
    ).reshape(-1, 3)
    share, low, high = grid.T[..., None]
    logs = np.log((1 - share) * stats.norm.pdf(y - low) + share * stats.norm.pdf(y - high)).sum(1)
    logs += np.ravel(np.log(share * (1 - share)) - ((low + 2) ** 2 + (high - 2) ** 2) / 0.98)
    draws = sample_model(KEY, model).draws
    assert_mean(np.dstack([draws["share"], draws["means"]]), special.softmax(logs) @ grid)


@pytest.mark.large
def test_a_hidden_markov_chain_of_a_thousand_states():
    rng, moves = np.random.default_rng(0), np.array([[0.9, 0.1], [0.2, 0.8]])
    states = list(
        itertools.accumulate(rng.random(1000), lambda z, u: int(u < moves[z, 1]), initial=0)
    )
    y = 2.0 * np.array(states[1:]) + rng.standard_normal(1000)

    def model():
        height = numpyro.sample("height", dist.Normal(2, 1))

        def step(last, seen):
            z = numpyro.sample("z", dist.Categorical(jnp.asarray(moves)[last]))
            numpyro.sample("y", dist.Normal(height * z), obs=seen)
            return z, None

        scan(step, 0, y)

    # The forward recursion, with the expected number of ones carried along.
    heights = np.linspace(1.5, 2.5, 200)
    forward, ones, logs = np.tile([1.0, 0], (200, 1)), np.zeros((200, 2)), -((heights - 2) ** 2) / 2
    for seen in y:
        likelihood = stats.norm.pdf(seen - heights[:, None] * [0, 1])
        forward = forward @ moves * likelihood
        ones, total = ones @ moves * likelihood + forward * [0, 1], forward.sum(1, keepdims=True)
        forward, ones, logs = forward / total, ones / total, logs + np.log(total[:, 0])
    draws, mass = sample_model(KEY, model).draws, special.softmax(logs)
    assert_mean(draws["height"], mass @ heights)
    assert_mean(draws["z"].sum(-1), mass @ ones.sum(1))


def test_a_hidden_ising_grid():
    y = np.random.default_rng(0).standard_normal((4, 4)) + 0.3

    def logdensity(p):
        spins = 2 * p["z"] - 1
        links = jnp.sum(spins[1:] * spins[:-1]) + jnp.sum(spins[:, 1:] * spins[:, :-1])
        return (
            0.4 * links - jnp.sum((y - p["height"] * spins) ** 2) / 2 - (p["height"] - 1) ** 2 * 4
        )

    spins = np.array(list(itertools.product([-1, 1], repeat=16))).reshape(-1, 4, 4)
    links = (spins[:, 1:] * spins[:, :-1]).sum((1, 2)) + (spins[..., 1:] * spins[..., :-1]).sum(
        (1, 2)
    )
    heights = ((spins * y).sum((1, 2)) + 8) / 24  # its conditional mean, and its precision is 24
    mass = special.softmax(0.4 * links + 12 * heights**2)
    start = {"z": np.zeros((4, 4), int), "height": 0.0}
    draws = pdmp.sample(KEY, pdmp.discrete(logdensity, {"z": (0, 1)}), start).draws
    assert_mean(draws["height"], mass @ heights)
    assert_mean(draws["z"], np.tensordot(mass, spins > 0, 1))


def test_multinomial_counts():
    shares, totals = np.array([0.2, 0.3, 0.5]), np.array([5, 40, 12])

    def model():
        numpyro.sample("counts", dist.Multinomial(totals, shares))

    counts = sample_model(KEY, model).draws["counts"]
    assert np.all(counts.sum(-1) == totals)
    mean = totals[:, None] * shares
    assert_moments(counts, mean, np.sqrt(mean * (1 - shares)))


@pytest.mark.large
def test_ragged_onsets_under_jit_with_traced_data():
    rng = np.random.default_rng(0)
    person = np.repeat(np.arange(40), rng.integers(3, 12, 40))
    t = rng.uniform(0, 1, len(person))
    y = 2.0 * (t > rng.uniform(0, 1, 40)[person]) + rng.standard_normal(len(t))

    @jax.jit
    def run(key, person, t, y):
        def logdensity(p):
            fitted = p["level"][person] + 2 * (t > p["onset"][person])
            value = -jnp.sum((y - fitted) ** 2) / 2 - p["level"] @ p["level"] / 2
            return jnp.where(jnp.all(jnp.abs(p["onset"] - 0.5) < 0.5), value, -jnp.inf)

        # One person has a far mode of 0.3%. A run that is too short to meet it misjudges its error.
        start = {"level": np.zeros(40), "onset": np.zeros(40)}
        return pdmp.sample(key, logdensity, start, num_draws=8000)

    grid, exact = (np.arange(20_000) + 0.5) / 20_000, []
    for rows in (person == i for i in range(40)):
        left = y[rows] - 2 * (t[rows] > grid[:, None])
        logs = (left.sum(1) ** 2 / (1 + rows.sum()) - (left**2).sum(1)) / 2
        exact.append(special.softmax(logs) @ grid)
    result = run(KEY, person, t, y)
    assert result.warnings() == []
    assert_mean(result.draws["onset"], exact)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.large
def test_the_benchmarks_models_run_cleanly_and_agree_in_both_spellings(name):
    problem = MODELS[name]()
    first, second = (
        sample_model(KEY, problem.model),
        pdmp.sample(KEY, problem.target, problem.start),
    )
    differences = first.draws[problem.reported[0]] - second.draws[problem.reported[0]]
    assert_mean(differences, 0)


@pytest.mark.parametrize("traced", [False, True], ids=["plain", "traced"])
def test_rows_with_nothing_missing_still_count(traced):
    rng = np.random.default_rng(0)
    x, missing = 1.0 * (rng.random(300) < 0.4), np.arange(0, 300, 5)
    y = 2 * x + rng.standard_normal(300)

    def run(key, missing):
        def logdensity(p):
            filled = jnp.asarray(x).at[missing].set(p["z"])
            return -jnp.sum((y - p["slope"] * filled) ** 2) / 2

        start = {"slope": 0.0, "z": np.zeros(60, int)}
        return pdmp.sample(key, pdmp.discrete(logdensity, {"z": (0, 1)}), start)

    slopes = 1 + 2 * MIDDLES
    zero, one = (-((y - value * slopes[:, None]) ** 2) / 2 for value in (0, 1))
    logs = np.where(np.arange(300) % 5 == 0, np.logaddexp(zero, one), np.where(x, one, zero))
    result = (jax.jit(run) if traced else run)(KEY, missing)
    assert result.warnings() == []
    assert_mean(result.draws["slope"], special.softmax(logs.sum(axis=1)) @ slopes)
