"""`discrete` gives a plain density integer leaves, for every entry point."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from scipy import stats

import pdmp_jax as pdmp
from tests.helpers import KEY, assert_mean, assert_moments, told

LEAST, START = np.array([0, 3, 40]), {"n": np.zeros(3, int), "x": 0.0, "z": 0}


def logdensity(p):
    assert p["n"].dtype.kind == p["z"].dtype.kind == "i"
    counts = jnp.sum(p["n"] * np.log(2.0) - gammaln(p["n"] + 1.0))
    return counts - (p["x"] - p["z"]) ** 2 / 2 + 0.5 * p["z"]


TARGET = pdmp.discrete(logdensity, {"n": (LEAST, None), "z": (-1, 1)})
NUMBERS = np.arange(100)[:, None]
MASS = stats.poisson(2).pmf(NUMBERS) * (NUMBERS >= LEAST)
WEIGHTS = np.exp([-0.5, 0, 0.5]) / np.exp([-0.5, 0, 0.5]).sum()


def assert_right(draws, min_ess=400):
    assert draws["n"].dtype.kind == draws["z"].dtype.kind == "i"
    assert_mean(draws["n"], (NUMBERS * MASS).sum(0) / MASS.sum(0), min_ess)
    assert_mean(draws["z"][..., None] == np.arange(-1, 2), WEIGHTS, min_ess)
    assert_mean(draws["x"], WEIGHTS[2] - WEIGHTS[0], min_ess)


@pytest.fixture(scope="module")
def result():
    return pdmp.sample(KEY, TARGET, START)


def test_integers_come_back_as_integers(result):
    assert_right(result.draws)
    assert "Local moves of the latents" in repr(result)


def test_a_run_resumes_and_its_tuning_can_be_passed_on(result):
    state = {name: np.asarray(value) for name, value in result.state.items()}
    more = pdmp.sample(KEY, TARGET, START, resume=state)
    assert more.state["format"] == 4
    np.testing.assert_array_equal(more.sampler.reaches, result.sampler.reaches)
    assert_right(more.draws)
    assert_right(pdmp.sample(KEY, TARGET, START, **result.tuning).draws)


def test_a_stored_state_of_format_4_resumes():
    state = np.load(Path(__file__).parents[1] / "released" / "format4.npz")
    more = pdmp.sample(KEY, TARGET, START, resume=state)
    assert_right(more.draws)
    for name in ("format", "basis", "reaches", "slopes", "root", "num_kicks", "flight_time"):
        np.testing.assert_allclose(more.state[name], state[name], rtol=1e-6, err_msg=name)


@pytest.mark.long
def test_build_and_warm_up(result):
    states, tuned = pdmp.warm_up(KEY, TARGET, START)
    for algorithm in (tuned, pdmp.build(TARGET, **result.tuning)):

        def step(state, key, algorithm=algorithm):
            state = jax.vmap(algorithm.step)(key, state)[0]
            return state, state.position

        draws = jax.lax.scan(step, states, jax.random.split(KEY, (1000, 4)))[1]
        assert_right(jax.tree.map(lambda leaf: np.swapaxes(leaf, 0, 1), draws))


@pytest.mark.large
@pytest.mark.parametrize("chain_method", ["sequential", "vectorized"])
def test_under_jit_with_traced_bounds(chain_method):
    def run(key, least):
        target = pdmp.discrete(logdensity, {"n": (least, None), "z": (-1, 1)})
        first = pdmp.sample(key, target, START, chain_method=chain_method, num_draws=10)
        return pdmp.sample(key, target, START, chain_method=chain_method, resume=first)

    found = jax.jit(run)(KEY, LEAST)
    assert_right(found.draws)
    assert found.warnings() == []


@pytest.mark.long
@pytest.mark.usefixtures("float64")
def test_tempering_sums_over_the_integers():
    found = pdmp.sample(KEY, pdmp.discrete(lambda z: -0.5 * z * z, (-2, 3)), 0, tempering=True)
    exact = np.log(np.exp(-0.5 * np.arange(-2, 4) ** 2).sum())
    assert abs(found.log_normalizer - exact) < 4.5 * found.log_normalizer_error < 0.2


def test_counts_are_found_far_from_their_start():
    def thinned(n):  # at least 20,000 of a Poisson number were seen
        return jnp.sum((n - 20_000) * np.log(100.0) - gammaln(n - 20_000 + 1.0))

    assert_moments(
        pdmp.sample(KEY, pdmp.discrete(thinned, (0, None)), np.zeros(9, int)).draws, 20_100, 10
    )


@pytest.mark.long
def test_an_integer_that_rightly_stays_is_no_alarm_and_a_stuck_one_is():
    sure = pdmp.discrete(lambda p: 40.0 * p["z"].sum() - p["x"] ** 2, {"z": (0, 1)})
    assert np.all(pdmp.sample(KEY, sure, {"z": np.zeros(5, int), "x": 0.0}).draws["z"] == 1)
    half = pdmp.discrete(lambda z: jnp.where(z.sum() == 5, 0.0, -jnp.inf), (0, 1))
    with told() as messages:
        pdmp.sample(KEY, half, np.arange(10) % 2, num_draws=100, num_warmup=75)
    assert any("The chains disagree" in message for message in messages)


@pytest.mark.usefixtures("optimised")
@pytest.mark.large
def test_integers_that_are_tied_where_no_other_chain_can_follow_are_an_alarm():
    def permutation(p):
        return jnp.where(jnp.all(jnp.sort(p["z"]) == np.arange(24)), -(p["x"] ** 2), -jnp.inf)

    target, start = pdmp.discrete(permutation, {"z": (0, 23)}), {"z": np.arange(24), "x": 0.0}
    with told() as messages:
        first = pdmp.sample(KEY, target, start, num_draws=100, num_warmup=75)
    assert any("never changed" in message for message in messages)
    more = pdmp.sample(KEY, target, start, resume=first.state, num_draws=100, diagnose=False)
    assert any("never changed" in message for message in more.warnings())


@pytest.mark.long
def test_counts_that_are_tied_across_leaves_are_an_alarm():
    def sums(p):
        value = -jnp.sum((p["a"] - 10 * p["x"]) ** 2) / 100
        return jnp.where(jnp.all(p["a"] + p["b"] == 40), value, -jnp.inf)

    start = {"a": np.full(30, 20), "b": np.full(30, 20), "x": 0.0}
    with told() as messages:
        pdmp.sample(KEY, pdmp.discrete(sums, {"a": (0, 40), "b": (0, 40)}), start, num_warmup=200)
    assert any(w in m for m in messages for w in ("never changed", "The chains disagree"))


def test_a_lone_integer_passes_between_narrow_modes():
    def peaks(k):
        return jnp.logaddexp(-((k - 400) ** 2) / 8, 1 - (k - 600) ** 2 / 8)

    draws = pdmp.sample(KEY, pdmp.discrete(peaks, (1, 999)), 100).draws
    assert_mean(draws > 500, np.e / (1 + np.e))


def test_an_integer_with_no_proper_law_is_told():
    with pytest.warns(pdmp.SamplingWarning, match="x has reached the limit of float32"):
        pdmp.sample(KEY, pdmp.discrete(lambda n: 0.0 * n, (0, None)), 0)


def test_nan_at_some_value_is_told():
    target = pdmp.discrete(lambda z: jnp.sum(np.array([0, 1]) * jnp.log(0.5 * z)), (0, 1))
    with pytest.warns(pdmp.SamplingWarning, match=r"NaN or \+inf .* x\[0\]=0"):
        pdmp.sample(KEY, target, np.ones(2, int), num_draws=100)


@pytest.mark.parametrize(
    ("bounds", "words"),
    [
        ({"m": (0, 1)}, r"must follow the position, which has \['n', 'x', 'z'\]"),
        ((0, 1), "must follow the position"),
        ({"n": 3, "z": (0, 1)}, r"bounds\['n'\] must be a pair"),
        ({}, "must give some leaf a pair"),
        ({"n": (0, 2.5), "z": (0, 1)}, "bounds of n must be whole"),
        ({"n": (3, 2), "z": (0, 1)}, "lower bound of n is above"),
        ({"n": (np.zeros(2), 2), "z": (0, 1)}, r"bound of n has shape \(2,\)"),
        ({"n": (10**9, None), "z": (0, 1)}, "in float32 within"),
        ({"n": (0, 1)}, r"\['z'\] has dtype int32.*discrete"),
    ],
)
def test_bad_bounds_are_refused_by_name(bounds, words):
    with pytest.raises((ValueError, TypeError), match=words):
        pdmp.sample(KEY, pdmp.discrete(logdensity, bounds), START)
