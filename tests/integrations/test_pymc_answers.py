"""PyMC models against exact answers, which SciPy gives by sums and on grids."""

import arviz
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pymc as pm
import pytest
from arviz_stats.base import array_stats
from scipy import special, stats

from experiments.benchmark import pymc_models as models
from pdmp_jax.integrations.numpyro import sample_model
from pdmp_jax.integrations.pymc import sample
from tests.helpers import KEY, SHIFT, STICKING, assert_mean, assert_moments, told


def drawn(model, draws=1000, **options):
    posterior = sample(draws, model=model, random_seed=SHIFT, **options).posterior
    return {name: values.values for name, values in posterior.data_vars.items()}


def grid(*ranges, count=60):
    """The midpoints of cells, each with a last axis for the rows of data."""
    axes = [low + (high - low) * (np.arange(count) + 0.5) / count for low, high in ranges]
    return [axis.reshape(-1, 1) for axis in np.meshgrid(*axes)]


def assert_law(values, points, weights):
    """The mean and the variance are those of weighted points, which are rows."""
    mean = weights @ points
    assert_moments(values, mean, np.sqrt(weights @ (points - mean) ** 2))


def elpd(idata):
    found = arviz.loo(idata)
    return found.elpd_loo if arviz.__version__.startswith("0.") else found.elpd


@pytest.mark.usefixtures("optimised")
@pytest.mark.long
def test_a_discrete_switch_point():
    before = models.YEARS[:, None] > models.YEARS
    sides = np.stack([before, ~before], axis=1)
    shapes, rates = 1 + sides @ models.ACCIDENTS, 1 + sides.sum(axis=-1)
    weights = special.softmax(np.sum(special.gammaln(shapes) - shapes * np.log(rates), axis=1))
    found = drawn(models.switch_point())
    assert found["change"].dtype == np.int64
    assert_law(found["change"], models.YEARS, weights)
    assert_mean(found["rates"], weights @ (shapes / rates))


@pytest.mark.long
def test_an_occupancy_model():
    (share, chance), seen = grid((0, 1), (0, 1), count=300), np.arange(5)
    there = share * stats.binom.pmf(seen, 4, chance)
    either = there + (1 - share) * (seen == 0)
    weights = special.softmax(np.log(either) @ np.bincount(models.SIGHTINGS))
    found = drawn(models.occupancy())
    assert_law(np.stack([found["share"], found["chance"]], -1), np.hstack([share, chance]), weights)
    assert_mean(
        found["present"].sum(-1), weights @ (there / either) @ np.bincount(models.SIGHTINGS)
    )


@pytest.mark.long
def test_a_mixture_with_its_labels():
    share, low, high = grid((0.05, 0.7), (-2.8, -0.2), (0.6, 2.4), count=30)
    first = share * stats.norm.pdf(models.LENGTHS, low)
    either = first + (1 - share) * stats.norm.pdf(models.LENGTHS, high)
    means = np.hstack([low, high])
    weights = special.softmax(np.log(either).sum(1) + stats.norm.logpdf(means, 0, 3).sum(1))
    found = drawn(models.mixture())
    assert_law(found["means"], means, weights)
    assert_law(found["weights"][..., :1], share, weights)
    assert_mean(np.sum(found["labels"] == 0, axis=-1), weights @ (first / either).sum(1))


@pytest.mark.long
def test_a_censored_regression():
    level, slope, noise = grid((0, 1), (0.5, 1.7), (0.45, 1.4), count=30)
    law, y = stats.norm(level + slope * models.DOSES, noise), models.READINGS
    rows = np.select([y <= 0, y >= 2], [law.logcdf(0), law.logsf(2)], law.logpdf(y))
    points = np.hstack([level, slope, noise])
    weights = special.softmax(rows.sum(1) + stats.norm.logpdf(points, 0, 2).sum(1))
    found = drawn(models.censored())
    assert_law(np.dstack([found["line"], found["noise"]]), points, weights)


@pytest.mark.long
def test_a_truncated_regression_with_a_truncated_prior():
    (level, slope, noise), kept = (
        grid((-0.6, 1.3), (0.3, 1.8), (0.3, 0.9), count=40),
        models.READINGS > 0,
    )
    law, line = stats.norm(level + slope * models.DOSES[kept], noise), np.hstack([level, slope])
    rows = law.logpdf(models.READINGS[kept]) - law.logsf(0)
    weights = special.softmax(rows.sum(1) + stats.norm.logpdf(line, 0, 2).sum(1) - noise[:, 0])
    with told() as messages:  # the noise presses on its bound, so its logit has a long tail
        found = drawn(models.truncated(), 2000)
    assert all(message.startswith(tuple(STICKING)) for message in messages)
    assert_law(np.dstack([found["line"], found["noise"]]), np.hstack([line, noise]), weights)


@pytest.mark.long
def test_a_centred_hierarchy():
    (centre, spread), y = grid((-2, 6), (0, 6), count=200), models.GROUP_MEANS
    points = np.hstack([centre, spread])
    rows = stats.norm.logpdf(y, centre, np.hypot(spread, 1))
    weights = special.softmax(rows.sum(1) + stats.norm.logpdf(points, 0, 5).sum(1))
    found = drawn(models.hierarchy())
    assert_law(np.dstack([found["centre"], found["spread"]]), points, weights)
    assert_mean(found["effects"], weights @ ((y * spread**2 + centre) / (spread**2 + 1)))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_missing_counts_and_missing_reals():
    with pm.Model() as model:
        counts = np.ma.masked_less([3, 5, -1, 4, -1, 6], 0)
        pm.Poisson("counts", pm.Gamma("rate", 2, 1), observed=counts)
        pm.Normal("heights", pm.Normal("mean", 0, 1), 1, observed=np.array([1.0, np.nan, 2.0]))
    found = drawn(model)
    assert_moments(found["rate"], 20 / 5, np.sqrt(20) / 5)
    assert_moments(found["counts"][..., [2, 4]], [4, 4], [np.sqrt(4 + 20 / 25)] * 2)
    assert_moments(found["heights"][..., 1], 1, np.sqrt(1 + 1 / 3))
    assert np.all(found["counts"][..., 0] == 3)


@pytest.mark.usefixtures("optimised")
@pytest.mark.long
def test_a_potential_and_a_check_of_a_parameter_are_walls():
    with pm.Model() as model:
        # Only PyMC's check says that a chance is at most one: the likelihood goes on rising.
        pm.Bernoulli("wins", pm.Normal("chance", 0.8, 0.3), observed=np.ones(5))
        x = pm.Normal("x", shape=2)
        pm.Potential("order", pm.math.switch(x[0] < x[1], 0, -np.inf))
    (chance,), found = grid((0, 1), count=2000), drawn(model, 2000)
    weights = special.softmax(5 * np.log(chance) + stats.norm.logpdf(chance, 0.8, 0.3))[:, 0]
    assert_law(found["chance"], chance[:, 0], weights)
    assert_moments(found["x"], np.array([-1, 1]) / np.sqrt(np.pi), [np.sqrt(1 - 1 / np.pi)] * 2)


@pytest.mark.long
def test_an_angle_at_the_seam_and_counts_with_a_fixed_sum():
    chances = np.array([0.2, 0.3, 0.5])
    with pm.Model() as model:
        pm.VonMises("angle", 3.0, 4.0)
        pm.Multinomial("counts", 10, chances)
    found = drawn(model, 2000)
    assert np.abs(found["angle"]).max() <= np.pi
    turned = found["angle"] - 3
    assert_mean(np.dstack([np.cos(turned), np.sin(turned)]), [special.i1(4) / special.i0(4), 0])
    assert_moments(found["counts"], 10 * chances, np.sqrt(10 * chances * (1 - chances)))


@pytest.mark.long
def test_tempering_weighs_two_modes_and_gives_the_marginal_likelihood():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", 1, 2) ** 2, 0.5, observed=9.0)
    idata, x = sample(model=model, random_seed=SHIFT, tempering=True), np.linspace(-5, 5, 10_001)
    density = stats.norm.pdf(x, 1, 2) * stats.norm.pdf(9, x**2, 0.5)
    assert_mean(idata.posterior["x"].values > 0, density[x > 0].sum() / density.sum())
    attrs = idata.sample_stats.attrs
    error = attrs["log_marginal_likelihood"] - np.log(np.trapezoid(density, x))
    assert abs(error) < 4.5 * attrs["log_marginal_likelihood_error"] < 0.3


@pytest.mark.long
def test_loo_compares_two_models_as_it_does_from_numpyro():
    x, y = models.DOSES[:40], models.READINGS[:40]
    designs = {"level": np.ones((40, 1)), "line": np.column_stack([np.ones(40), x])}

    def in_numpyro(design):
        beta = numpyro.sample("beta", dist.Normal(0, 2).expand(design.shape[1:]))
        numpyro.sample("y", dist.Normal(design @ beta, 1), obs=y)

    ours, theirs = {}, {}
    for (name, design), key in zip(designs.items(), jax.random.split(KEY), strict=True):
        with pm.Model():
            pm.Normal("y", design @ pm.Normal("beta", 0, 2, shape=design.shape[1]), 1, observed=y)
            ours[name] = sample(random_seed=SHIFT, idata_kwargs={"log_likelihood": True})
        theirs[name] = sample_model(key, in_numpyro, args=(design,)).to_arviz()

        # With a normal prior, each row's law given the others is known.
        precision = np.linalg.inv(4 * design @ design.T + np.eye(40))
        own = np.diag(precision)
        exact = stats.norm.logpdf(precision @ y / own, 0, own**-0.5)
        errors = []
        for idata in (ours[name], theirs[name]):
            # LOO sums the logs of means of such ratios, so to first order it has their error.
            ratios = np.exp(exact - idata.log_likelihood["y"].values).sum(axis=-1)
            assert_mean(ratios, 40)
            errors.append(array_stats.mcse(ratios))
        first, second = (elpd(idata) for idata in (ours[name], theirs[name]))
        assert abs(first - second) < 4.5 * np.hypot(*errors)
    assert list(arviz.compare(ours).index) == list(arviz.compare(theirs).index) == ["line", "level"]
