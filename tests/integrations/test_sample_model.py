"""`sample_model`, and the kinds of NumPyro model that it and the kernel must both run."""

import pickle

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import CircularReparam
from scipy import special, stats

import pdmp_jax as pdmp
from pdmp_jax.integrations.numpyro import sample_model
from tests.helpers import KEY, assert_mean, assert_moments, assert_right_or_told, told
from tests.integrations import hard
from tests.integrations.test_numpyro import draws

pytestmark = pytest.mark.long

COUNTS = np.array([4, 5, 3, 6, 1, 0, 2, 1])


def changing(counts, rate=0.5):
    change = numpyro.sample("change", dist.DiscreteUniform(1, len(counts) - 1))
    rates = numpyro.sample("rates", dist.Exponential(rate).expand([2]))
    numpyro.deterministic("constant", jnp.float32(3))
    mean = numpyro.deterministic("mean", jnp.where(jnp.arange(len(counts)) < change, *rates))
    with numpyro.plate("rows", len(counts)):
        numpyro.sample("counts", dist.Poisson(mean), obs=counts)


def masses_of_changes():
    def part(y):
        return np.log(0.5) + special.gammaln(y.sum() + 1) - (y.sum() + 1) * np.log(len(y) + 0.5)

    logs = np.array([part(COUNTS[:k]) + part(COUNTS[k:]) for k in range(1, 8)])
    return logs - np.log(7) - special.gammaln(COUNTS + 1).sum()


@pytest.fixture(scope="module")
def result():
    return sample_model(KEY, changing, args=(COUNTS,), kwargs={"rate": 0.5})


def test_the_draws_are_the_sites_values(result):
    assert isinstance(result, pdmp.Result)
    assert set(result.draws) == {"change", "rates", "constant", "mean"}
    assert result.draws["change"].dtype == np.int32
    assert_mean(result.draws["change"], special.softmax(masses_of_changes()) @ np.arange(1, 8))
    np.testing.assert_array_equal(result.draws["mean"][..., 0], result.draws["rates"][..., 0])
    assert "rates[1]" in str(result)


def test_arviz_gets_the_log_likelihood_and_the_data(result):
    data = result.to_arviz(dims={"counts": ["row"]})
    exact = stats.poisson(result.draws["mean"]).logpmf(COUNTS)
    np.testing.assert_allclose(data.log_likelihood["counts"], exact, atol=1e-4)
    np.testing.assert_array_equal(data.observed_data["counts"], COUNTS)
    np.testing.assert_array_equal(data.sample_stats["acceptance_rate"], result.info.acceptance)
    assert list(data.log_likelihood) == ["counts"]
    assert "change" in arviz.summary(data, var_names=["change"]).index


def test_it_pickles_and_resumes(result):
    copy = pickle.loads(pickle.dumps(result))
    assert str(copy) == str(result)
    more = sample_model(KEY, changing, args=(COUNTS,), resume=copy, num_chains=6)
    assert more.draws["change"].shape == (6, 1000)
    assert not np.any(more.draws["rates"][:4] == result.draws["rates"])


def test_a_second_call_compiles_nothing(result):
    compiled = []

    def listen(event, seconds, **details):
        compiled.extend([details] if "backend_compile" in event else [])

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        again = sample_model(KEY, changing, args=(COUNTS.copy(),))
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert compiled == []
    np.testing.assert_array_equal(again.draws["rates"], result.draws["rates"])


def test_it_works_inside_jit():
    found = jax.jit(lambda y: sample_model(KEY, changing, args=(y,)))(COUNTS)
    assert_mean(found.draws["change"], special.softmax(masses_of_changes()) @ np.arange(1, 8))
    assert found.warnings() == []


@pytest.mark.usefixtures("optimised")
@pytest.mark.large
def test_the_normaliser_is_the_marginal_likelihood_however_sites_are_embedded():
    def model():
        coin = numpyro.sample("coin", dist.Bernoulli(0.3))
        numpyro.sample("kind", dist.Categorical(np.array([0.2, 0.3, 0.5])))
        numpyro.sample("angle", dist.VonMises(1.0, 2.0))
        numpyro.sample("shares", dist.Dirichlet(np.array([2.0, 1, 3])))
        numpyro.sample("y", dist.Normal(coin), obs=jnp.array([1.0, 9]), obs_mask=np.arange(2) < 1)

    found = sample_model(KEY, model, tempering=True)
    exact = np.log(stats.norm.pdf([1, 0]) @ [0.7, 0.3])
    assert abs(found.log_normalizer - exact) < 4.5 * found.log_normalizer_error < 0.3


def test_warnings_and_errors_are_in_the_sites_names_and_values():
    def model():
        numpyro.sample("kind", dist.Categorical(np.ones(3) / 3))

    found = sample_model(KEY, model, num_warmup=0, num_draws=20, diagnose=False)
    assert any("The effective sample size is only" in message for message in found.warnings())
    assert "kind[" not in " ".join(found.warnings())
    assert found.summary().names == ["kind"]

    def undefined():
        numpyro.factor("f", jnp.sqrt(-numpyro.sample("size", dist.Uniform(100, 101))))

    with pytest.raises(pdmp.SamplingError, match="at size=100"):
        sample_model(KEY, undefined)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"args": COUNTS}, TypeError, "args must be a tuple"),
        ({"args": (COUNTS,), "per_chain_start": True}, ValueError, "per_chain_start"),
        ({"args": (COUNTS,), "num_chains": 10**7}, ValueError, "num_chains=10,000,000"),
    ],
)
def test_options_that_do_not_fit(options, error, words):
    with pytest.raises(error, match=words):
        sample_model(KEY, changing, **options)


def with_a_random_param():
    shift = numpyro.param("shift", lambda key: 1e-4 * jax.random.normal(key))
    numpyro.sample("x", dist.Normal(shift))


def with_a_key():
    numpyro.sample("x", dist.Normal(1e-4 * jax.random.normal(numpyro.prng_key())))


def with_a_scalar_observed_in_a_plate_in_a_scan():
    x = numpyro.sample("x", dist.Normal(0, 2**0.5))

    def step(carry, _):
        with numpyro.plate("pair", 2):
            numpyro.sample("y", dist.Normal(x, 12**0.5), obs=0.0)
        return carry, None

    scan(step, 0, None, length=3)


def with_scalar_masks():
    x = numpyro.sample("x", dist.Normal(0, 2**0.5))
    numpyro.sample("seen", dist.Normal(x, 2**0.5), obs=0.0, obs_mask=True)
    numpyro.sample("missing", dist.Normal(x, 2**0.5), obs=9.0, obs_mask=False)


def with_a_masked_site_named_like_numpyros():
    x = numpyro.sample("x_unobserved", dist.Normal().expand([1]).mask(np.zeros(1, bool)))[0]
    numpyro.factor("f", -((numpyro.deterministic("x", x / 5)) ** 2) / 2)


@numpyro.handlers.reparam(config={"angle": CircularReparam()})
def with_a_circular_reparam():
    angle = numpyro.sample("angle", dist.VonMises(0.0, 1e-3))
    numpyro.deterministic("x", jax.scipy.special.ndtri(0.5 + 0.999999 * angle / (2 * np.pi)))


@pytest.mark.parametrize(
    "model",
    [
        with_a_random_param,
        with_a_key,
        with_a_scalar_observed_in_a_plate_in_a_scan,
        with_scalar_masks,
        with_a_masked_site_named_like_numpyros,
        with_a_circular_reparam,
    ],
    ids=lambda model: getattr(model, "__name__", "with_a_circular_reparam"),
)
def test_what_nuts_runs(model):
    """In each of these x is standard normal."""
    assert_moments(sample_model(KEY, model).draws["x"], 0, 1)
    assert_moments(draws(model)["x"], 0, 1)


@pytest.mark.parametrize(("concentration", "least"), [(0.1, 1e-6), (0.02, 1e-35)])
@pytest.mark.usefixtures("optimised")
def test_the_last_share_of_a_simplex_may_be_small(concentration, least):
    found = sample_model(KEY, hard.last_share, args=(concentration,), diagnose=False)
    exact = stats.beta(concentration, 24 + 7 * concentration).sf(least)
    assert_mean(found.draws["p"][..., 7] > least, exact, min_ess=200)
    assert "rounding" not in " ".join(found.warnings())


@pytest.mark.usefixtures("optimised")
def test_the_kernel_is_as_loud_as_a_plain_call():
    model, event, exact = hard.HARD["last share"]
    with told() as messages:
        found = draws(model)
    assert_right_or_told(messages, ["The chains stick where p["], event(found), exact)
    assert "num_draws" not in " ".join(messages)


@pytest.mark.usefixtures("optimised")
@pytest.mark.large
def test_one_change_too_many_goes_everywhere():
    model, event, exact = hard.HARD["one too many"]
    assert_mean(event(draws(model)), exact)


def with_a_large_site():
    x = numpyro.sample("x", dist.Normal())
    numpyro.deterministic("fitted", x * jnp.ones(10**8))


def test_a_deterministic_site_counts_toward_the_memory_of_a_run():
    with pytest.raises(ValueError, match="Keeping the site 'fitted' at num_draws=100,000 needs"):
        sample_model(KEY, with_a_large_site, num_draws=100_000)


@pytest.mark.long
def test_an_observed_number_can_be_a_size():
    def model():
        rate = numpyro.sample("rate", dist.Gamma(2, 1))
        with numpyro.plate("rows", numpyro.sample("n", dist.Poisson(rate), obs=3)):
            numpyro.sample("y", dist.Poisson(rate), obs=np.array([1, 2, 2]))

    assert_mean(sample_model(KEY, model).draws["rate"], 2)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The log density was NaN or .inf at [1-9] proposal")
def test_the_diagonal_of_a_correlation_matrix_is_no_cause_for_a_warning():
    """A rare proposal is singular in float32, and has no Cholesky factor. That may be told of."""
    result = sample_model(KEY, lambda: numpyro.sample("R", dist.LKJ(3, 2.0)))
    assert_mean(result.draws["R"][..., 2, 1] ** 2, 1 / 6)
