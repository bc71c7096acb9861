"""A jump that flights pass and are rejected at must be told of, if mass may lie beyond it."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import pdmp_jax as pdmp
from tests.helpers import KEY, assert_right_or_told, rotation

pytestmark = pytest.mark.long
ROWS = np.random.default_rng(0).standard_normal((1000, 2))


def is_beyond(x):
    return x[..., 0] > 0.5 + 0.5 * jnp.sin(x[..., -1])


def narrowed(x):
    """Beyond the threshold 18 directions are ten times narrower, which leaves its mass as it is."""
    z = rotation(18) @ x[1:-1]
    return jnp.where(is_beyond(x), -99 * z @ z / 2 + 18 * np.log(10), 0) - x @ x / 2


def beside_a_change_point(x):
    misfit = jnp.sum((ROWS[:, 1] - 0.3 * (ROWS[:, 0] > x[0])) ** 2)
    return narrowed(x[1:]) - misfit / 2 - x[0] ** 2 / 2


@pytest.mark.parametrize(("logdensity", "size"), [(narrowed, 20), (beside_a_change_point, 21)])
def test_a_narrow_region_beyond_a_curved_threshold_is_found_or_told(logdensity, size):
    result = pdmp.sample(KEY, logdensity, jnp.zeros(size), diagnose=False)
    exact = stats.norm.expect(lambda t: stats.norm.sf(0.5 + 0.5 * np.sin(t)))
    expected = ["The draws press against a jump", "Boundaries were hit"]
    assert_right_or_told(result.warnings(), expected, is_beyond(result.draws[..., -20:]), exact)


def test_a_narrow_region_beyond_a_threshold_in_a_tail_is_found_or_told():
    def logdensity(x):
        rows = 0.01 * jnp.sum(jnp.where(ROWS[:, 0] < x[1], ROWS[:, 1], 0))  # so flights pass jumps
        far = -50 * jnp.sum((x[2:] - 1) ** 2) + 8 * np.log(10) + 3
        return rows - x[:2] @ x[:2] / 2 + jnp.where(x[0] > -2, -x[2:] @ x[2:] / 2, far)

    result = pdmp.sample(KEY, logdensity, jnp.zeros(10), diagnose=False)
    odds = np.exp(3) * stats.norm.cdf(-2) / stats.norm.cdf(2)
    expected, beyond = ["The draws press against a jump"], result.draws[..., 0] < -2
    assert_right_or_told(result.warnings(), expected, beyond, odds / (1 + odds))


def test_a_constant_penalty_in_a_tail_is_no_alarm():
    def logdensity(x):
        return -20.0 * (x[0] > 2.4 + 0.1 * jnp.sin(x[1])) - x @ x / 2

    assert not pdmp.sample(KEY, logdensity, jnp.zeros(20), diagnose=False).state["barrier"].any()


@pytest.mark.parametrize(
    "penalty", [lambda x: 20.0, lambda x: 1e10 + 1e7 * x[1] ** 2], ids=["constant", "a wall"]
)
def test_a_penalty_that_can_hide_no_mass_is_no_alarm(penalty):
    def logdensity(x):
        return -jnp.where(is_beyond(x), penalty(x), 0) - x @ x / 2

    result = pdmp.sample(KEY, logdensity, jnp.zeros(20), diagnose=False)
    assert not result.state["barrier"].any()


def test_a_sharp_change_point_in_few_rows_is_no_alarm():
    times = np.arange(40)
    seen = ROWS[:40, 0] + 6 * (times > 24)

    def logdensity(x):
        residuals = seen - jnp.where(times > x[0], x[1], x[2])
        return jnp.where((x[0] > 0) & (x[0] < 39), -residuals @ residuals / 2, -jnp.inf)

    result = pdmp.sample(KEY, logdensity, jnp.array([20.0, 0, 0]), diagnose=False)
    assert not result.state["barrier"].any()
