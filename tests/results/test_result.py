"""What is done with a result after the run."""

from dataclasses import replace

import arviz
import chex
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from arviz_stats.base import array_stats
from jax.scipy.stats import norm
from scipy import stats

import pdmp_jax as pdmp
from pdmp_jax.integrations.numpyro import sample_model
from tests.helpers import KEY, assert_moments


@pytest.fixture(scope="module")
def result():
    start = {"a": 0.0, "b": jnp.zeros(2)}
    return pdmp.sample(KEY, lambda p: -(p["a"] ** 2 + p["b"] @ p["b"]) / 2, start)


@pytest.fixture(scope="module")
def large(result):
    """Made-up draws, of which one coordinate is slow and one has a chain apart."""
    x = np.random.default_rng(0).standard_normal((4, 1000, 600), np.float32)
    x[..., 77] = np.repeat(x[:, :20, 77], 50, axis=1)
    x[0, :, 555] += 0.5
    return replace(result, draws=x, state=result.state | {"undefined_at": x[:, 0]})


def rows_of(text):
    return [line.split() for line in str(text).splitlines() if line.startswith("x[")]


@pytest.mark.long
def test_a_large_result_prints_its_worst_rows_first(large):
    worst, table = rows_of(large), rows_of(large.summary())
    assert len(str(large).splitlines()) < 20
    assert {row[0] for row in worst[:2]} == {"x[77]", "x[555]"}
    assert [row[0] for row in table] == [f"x[{i}]" for i in range(600)]
    assert all(row in table for row in worst)
    assert "Of 600 coordinates" in str(large)
    assert "Warning: The chains disagree" in str(large)


def test_a_failed_chain_does_not_hide_the_worst_rows(large):
    x, logdensity = large.draws.copy(), np.array(large.logdensity)
    x[3, 500:] = logdensity[3, 500:] = np.nan
    assert "x[77]" in [row[0] for row in rows_of(replace(large, draws=x, logdensity=logdensity))]


def test_a_small_result_prints_every_row(result):
    assert str(result) == str(result.summary())


def test_map_gives_the_function_at_each_draw(result):
    def function(p):
        return {"sum": p["a"] + p["b"], "signs": (p["a"] > 0,)}

    a, b = result.draws["a"], result.draws["b"]
    for found in result.map(function), jax.jit(lambda r: r.map(function))(result):
        chex.assert_trees_all_equal(found, {"sum": a[..., None] + b, "signs": (a > 0,)})


def test_map_reads_closed_over_values_afresh(result):
    shift = [1.0]

    def function(p):
        return p["a"] * 0 + shift[0]

    assert np.all(result.map(function) == 1)
    shift[0] = 2.0
    assert np.all(result.map(function) == 2)


@pytest.mark.parametrize("key", [KEY, jax.random.PRNGKey(0)], ids=["typed", "raw"])
def test_map_gives_each_draw_its_own_key(result, key):
    words = result.map(lambda key, p: jax.random.bits(key, (2,)), key)
    assert len(np.unique(words.reshape(-1, 2), axis=0)) == 4000
    assert_moments(result.map(lambda key, p: p["a"] + jax.random.normal(key), key), 0, 2**0.5)


def test_map_holds_the_temporary_arrays_of_one_draw(result):
    def middle(p):
        return jnp.median(jnp.sin(p["a"] * jnp.arange(100_000)))

    compiled = jax.jit(lambda r: r.map(middle)).lower(result).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 10 * 4 * 100_000


def test_bad_arguments_are_named(result):
    with pytest.raises(TypeError, match="fn must be a function"):
        result.map(KEY, lambda key, p: p)
    with pytest.raises(TypeError, match="rng_key must be one key"):
        result.map(lambda key, p: p, 0)
    with pytest.raises(ValueError, match="a batch of runs"):
        jax.tree.map(lambda leaf: leaf[None], result).map(lambda p: p)
    with pytest.raises(TypeError, match="log_likelihood must be a function"):
        result.to_arviz(log_likelihood=np.zeros((4, 1000, 3)))
    with pytest.raises(ValueError, match="not their sum"):
        result.to_arviz(log_likelihood=lambda p: p["b"].sum())


def test_a_log_likelihood_keeps_its_names_and_takes_dims(result):
    data = result.to_arviz(log_likelihood=lambda p: {"y": -p["b"]}, dims={"y": ["row"]})
    assert data.log_likelihood["y"].dims == ("chain", "draw", "row")
    np.testing.assert_array_equal(data.log_likelihood["y"], -result.draws["b"])


X = np.linspace(-1, 1, 40)
Y = X + np.random.default_rng(0).standard_normal(40)


def regression(design):
    beta = numpyro.sample("beta", dist.Normal().expand([design.shape[1]]))
    numpyro.sample("y", dist.Normal(design @ beta), obs=Y)


def exact_loo(design):
    """log p(yᵢ | the others), from the precision of the Gaussian marginal of y."""
    precision = np.linalg.inv(np.eye(len(Y)) + design @ design.T)
    return stats.norm.logpdf(precision @ Y / np.diag(precision), 0, np.diag(precision) ** -0.5)


def from_a_density(design):
    def pointwise(beta):
        return norm.logpdf(Y, design @ beta)

    start = jnp.zeros(design.shape[1])
    result = pdmp.sample(KEY, lambda b: pointwise(b).sum() - b @ b / 2, start, num_draws=4000)
    return result.to_arviz(log_likelihood=pointwise)


def from_a_model(design):
    result = sample_model(KEY, regression, args=(design,), num_draws=4000)
    data, by_hand = result.to_arviz(), result.map(lambda p: norm.logpdf(Y, design @ p["beta"]))
    np.testing.assert_allclose(data.log_likelihood["y"], by_hand, atol=1e-5)
    replaced = result.to_arviz(log_likelihood=lambda p: p["beta"])
    assert (list(replaced.log_likelihood), list(replaced.observed_data)) == (["obs"], ["y"])
    return data


@pytest.mark.long
@pytest.mark.parametrize("fitted", [from_a_density, from_a_model])
def test_loo_compares_two_models_as_the_exact_answer_does(fitted):
    designs = {"level": np.ones((40, 1)), "slope": np.column_stack([np.ones(40), X])}
    fits = {name: fitted(design) for name, design in designs.items()}
    table = arviz.compare(fits)
    assert list(table.index) == ["slope", "level"]
    for name, design in designs.items():
        # The estimate is −Σ log mean(1 / pᵢ), whose error is that of its linear part.
        (values,) = fits[name].log_likelihood.values()
        inverses = np.exp(-np.asarray(values, float))
        error = array_stats.mcse(np.sum(inverses / inverses.mean((0, 1)), axis=-1))
        loo = arviz.loo(fits[name])
        found = loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo
        assert abs(found - exact_loo(design).sum()) < 4.5 * error < 0.2
