"""Warm-up gives one sampler however it is called, and can be had on its own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pdmp_jax as pdmp
from pdmp_jax.adaptation import flights
from pdmp_jax.adaptation.candidates import candidates_for
from pdmp_jax.running import cores
from pdmp_jax.targets import stand_in
from tests.helpers import KEY, assert_mean, assert_moments
from tests.released.test_release import check_orthant

PRECISION = np.linalg.inv(0.5 + 0.5 * np.eye(3)).astype(np.float32)


def orthant(precision):
    return lambda x: jnp.where(jnp.all(x > 0), -x @ precision @ x / 2, -jnp.inf)


def skewed(x):
    return jnp.sum(3 * x - jnp.exp(x))


@pytest.mark.large
def test_traced_data_get_the_candidates_that_a_plain_call_gets(monkeypatch):
    precision = np.linalg.inv(0.9 + 0.1 * np.eye(30)).astype(np.float32)

    def run(precision):
        return pdmp.sample(KEY, orthant(precision), jnp.ones(30))

    def noted(*args):
        seen.append(candidates_for(*args))
        return seen[-1]

    seen = []
    monkeypatch.setattr(flights, "candidates_for", noted)
    plain, traced = run(precision), jax.jit(run)(precision)
    np.testing.assert_array_equal(*seen)  # which of them wins is a close call
    assert seen[1].own.any()
    assert plain.warnings() == traced.warnings() == []


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
@pytest.mark.long
def test_warm_up_on_its_own(wrap):
    def warm_up(precision):
        return pdmp.warm_up(KEY, orthant(precision), jnp.ones(3))

    states, algorithm = wrap(warm_up)(PRECISION)

    def step(states, keys):
        states, _ = jax.vmap(algorithm.step)(keys, states)
        return states, states.position

    states, draws = jax.lax.scan(step, states, jax.random.split(KEY, (1000, 4)))
    assert not states.status.any()
    check_orthant(draws.swapaxes(0, 1))
    assert set(algorithm.tuning) == {"sampler", "step_time", "cell_time"}


@pytest.mark.long
def test_a_process_chosen_by_name_can_be_adjusted_and_tuned():
    def logdensity(x):
        return 2.0 * (x[0] > 0) - x[0] ** 2 / 2 - jnp.abs(x[1] - 30) / 10

    result = pdmp.sample(KEY, logdensity, jnp.zeros(2), sampler=pdmp.adjusted(pdmp.zig_zag()))
    assert_mean(result.draws[..., 0] > 0, 0.880797)
    assert_moments(result.draws[..., 1], 30, 10 * np.sqrt(2))
    assert "zig_zag" in str(result.summary())


def test_the_summary_says_what_was_chosen_and_the_acceptance():
    result = pdmp.sample(KEY, skewed, jnp.zeros(2))
    line = str(result.summary()).splitlines()[-1]
    assert line.startswith("Adjusted process: ")
    assert line.endswith(f"{float(result.info.acceptance.mean()):.0%} accepted.")


def test_the_draws_do_not_depend_on_the_number_of_cores(monkeypatch):
    def draws(count):
        monkeypatch.setattr(cores, "count_cores", lambda: count)
        return pdmp.sample(KEY, skewed, jnp.zeros(2)).draws

    np.testing.assert_array_equal(draws(1), draws(3))


@pytest.mark.long
def test_a_wall_that_is_not_there_stops_the_run(monkeypatch):
    def with_a_false_bound(target):
        bounds = stand_in.Bounds(*np.float32([[0, 0], [np.inf, np.inf]]), 2)
        return stand_in.Outline(bounds, np.zeros(2, bool))

    def logdensity(x):
        return jnp.where(jnp.all(x > -50), skewed(x), -jnp.inf)

    monkeypatch.setattr(stand_in.Outline, "of", with_a_false_bound)
    sampler = pdmp.adjusted(num_kicks=3, stops="none")
    with pytest.raises(pdmp.SamplingError, match="FALSE_WALL"):
        pdmp.sample(KEY, logdensity, jnp.ones(2), sampler=sampler.filled(frequency=0))


@pytest.mark.long
@pytest.mark.usefixtures("optimised")
def test_among_many_jumps_the_targets_own_gaussian_is_found_in_full():
    rows = np.random.default_rng(0).standard_normal((240, 60))
    signed = np.sign(rows.sum(1))[:, None] * rows

    def logdensity(beta):
        return jnp.sum(signed @ beta > 0) - beta @ beta / 2

    sampler = pdmp.adjusted(stops="jumps", num_kicks=0)
    start, options = np.full(60, 0.01), {"num_draws": 20, "diagnose": False}
    assert (
        pdmp.sample(KEY, logdensity, start, sampler=sampler, **options).info.acceptance.mean()
        > 0.99
    )


@pytest.mark.long
def test_the_step_between_kicks_is_short_enough_for_the_narrow_end_of_a_ridge(optimised):
    y, noise = np.linspace(-2, 2, 6), 0.15

    def logdensity(p):
        misfit = (y - jnp.exp(p[0]) * p[1:]) / noise
        return -(p @ p + misfit @ misfit) / 2

    grid = np.linspace(-4, 5, 2001)
    variance = np.exp(2 * grid) + noise**2
    weights = np.exp(-(grid**2 + y @ y / variance + len(y) * np.log(variance)) / 2)
    mean = np.average(grid, weights=weights)
    sd = np.average((grid - mean) ** 2, weights=weights) ** 0.5
    for key in jax.random.split(KEY, 3):
        result = pdmp.sample(key, logdensity, np.zeros(7), diagnose=False)
        assert_moments(result.draws[..., 0], mean, sd, min_ess=100)
        # With too long a step, a chain that reaches the narrow end stays there.
        assert not any("A chain stuck for" in message for message in result.warnings())


@pytest.mark.long
def test_kicks_are_not_shortened_for_jumps_that_flights_cannot_stop_at():
    heaps = np.array([0, 0.8, -0.5, 0.6, -0.3, 0], np.float32)

    def logdensity(x):
        value = jnp.asarray(heaps)[jnp.floor(x).astype(int)] - jnp.abs(x - 3)
        return jnp.where(jnp.all((x > 0) & (x < 6)), value.sum(), -jnp.inf)

    x = pdmp.sample(KEY, logdensity, jnp.full(4, 2.0), sampler=pdmp.adjusted(stops="jumps")).draws
    masses = np.exp(heaps - np.array([2, 1, 0, 0, 1, 2]))
    assert_mean(x < 2, masses[:2].sum() / masses.sum())
