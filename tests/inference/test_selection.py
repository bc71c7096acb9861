"""Variable selection, with defaults, against sums over all models and against another sampler."""

from itertools import product

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from arviz_stats.base import array_stats
from jax.scipy.stats import norm
from scipy.special import expit, logsumexp, softmax

import pdmp_jax as pdmp
from experiments.benchmark import selection_model
from pdmp_jax.integrations.numpyro import sample_model
from tests.helpers import KEY, assert_mean

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("optimised")]
RNG = np.random.default_rng(2)
X = RNG.standard_normal((60, 10))
X[:, 1] = 0.9 * X[:, 0] + 0.19**0.5 * X[:, 1]
Y = 0.8 * X[:, 0] + 0.7 * X[:, 1] + 0.45 * X[:, 2] + RNG.standard_normal(60)


def inclusions():
    models = np.array(list(product([False, True], repeat=10)))

    def marginal(x):
        precision = 100 * x.T @ x + np.eye(x.shape[1])
        fit = 100 * Y @ x @ np.linalg.solve(precision, Y @ x)
        return (fit - np.linalg.slogdet(precision)[1]) / 2

    return softmax([marginal(X[:, on]) for on in models]) @ models


def twins():
    with numpyro.plate("columns", 10):
        z, b = numpyro.sample("z", dist.Bernoulli(0.5)), numpyro.sample("b", dist.Normal(0, 10))
    numpyro.sample("y", dist.Normal(X @ (z * b)), obs=Y)


def assert_inclusions(on, exact):
    usable = (exact > 0.02) & (exact < 0.98)
    assert_mean(np.asarray(on)[..., usable], exact[usable])
    assert_mean(np.sum(on, axis=-1), exact.sum())


def test_twins_on_vague_slabs():
    assert_inclusions(sample_model(KEY, twins).draws["z"], inclusions())


def test_twins_with_atoms():
    def logdensity(b):
        return norm.logpdf(Y, X @ b).sum() + norm.logpdf(b, 0, 10).sum()

    target = pdmp.spike_and_slab(logdensity, 10 * (2 * np.pi) ** 0.5)
    assert_inclusions(pdmp.sample(KEY, target, np.zeros(10)).draws != 0, inclusions())


def assert_alike(ours, theirs):
    """In the size of the model, and in each switch that changes often."""
    usable = (theirs.mean(axis=(0, 1)) > 0.03) & (theirs.mean(axis=(0, 1)) < 0.97)
    parts = (np.dstack([on[..., usable], on.sum(axis=-1)]) for on in (np.asarray(ours), theirs))
    ours, theirs = (np.moveaxis(part.astype(float), -1, 0) for part in parts)
    errors = np.hypot(array_stats.mcse(ours), array_stats.mcse(theirs))
    assert array_stats.ess(ours, method="mean").min() > 400
    assert np.all(np.abs(ours.mean(axis=(1, 2)) - theirs.mean(axis=(1, 2))) < 4.5 * errors)


@pytest.mark.parametrize("door", ["switches", "atoms"])
@pytest.mark.large
def test_five_hundred_columns_agree_with_a_collapsed_gibbs_sampler(door):
    x, y = selection_model.data()
    if door == "switches":
        on = sample_model(KEY, selection_model.with_switches(x, y)).draws["z"]
    else:
        on = pdmp.sample(KEY, *selection_model.with_atoms(x, y)).draws["beta"] != 0
    assert_alike(on, np.stack([selection_model.collapsed(x, y, 1050, n)[50:] for n in range(4)]))


@pytest.mark.large
def test_logistic_columns_that_share_no_row():
    """Each column then has a Bayes factor of its own, by quadrature."""
    rng, grid = np.random.default_rng(0), np.linspace(-25, 25, 5001)
    values = rng.standard_normal((40, 12))
    y = rng.random((40, 12)) < expit(values * np.linspace(-1, 3, 40)[:, None])
    x = (np.eye(40)[:, None] * values[..., None]).reshape(-1, 40)

    def model():
        with numpyro.plate("columns", 40):
            z, b = numpyro.sample("z", dist.Bernoulli(0.3)), numpyro.sample("b", dist.Laplace(0, 2))
        numpyro.sample("y", dist.Bernoulli(logits=x @ jnp.where(z, b, 0)), obs=1 * y.ravel())

    logs = np.log(2 * expit((2 * y - 1)[..., None] * values[..., None] * grid)).sum(axis=1)
    factors = logsumexp(logs - np.abs(grid) / 2, axis=1, b=0.01 / 4)
    assert_inclusions(sample_model(KEY, model).draws["z"], expit(factors + np.log(3 / 7)))
