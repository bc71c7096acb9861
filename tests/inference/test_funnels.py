"""Centred hierarchies against exact answers, with defaults. A warning fails a test."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC
from scipy import special, stats

import pdmp_jax as pdmp
from pdmp_jax.exploration.necks import neck
from pdmp_jax.integrations.numpyro import PDMP, sample_model
from pdmp_jax.results.flights import from_divergences
from tests.helpers import KEY, SHIFT, assert_mean, assert_right_or_told, told
from tests.inference.funnels import CASES
from tests.integrations import hard

pytestmark = pytest.mark.long


def assert_right(case, draws):
    draws = jax.tree.map(lambda leaf: np.asarray(leaf, float), draws)
    values = np.stack([quantity.of(draws) for quantity in case.quantities.values()], axis=-1)
    assert_mean(values, [quantity.exact for quantity in case.quantities.values()])


def drawn(case):
    if case.start is None:
        return sample_model(KEY, case.target)
    return pdmp.sample(KEY, case.target, case.start)


@pytest.mark.parametrize("name", [name for name in CASES if name != "onsets"])
def test_a_centred_hierarchy_is_right_in_its_tails(name):
    assert_right(CASES[name](), drawn(CASES[name]()).draws)


@pytest.mark.parametrize("name", ["Neal, 100", "neck"])
@pytest.mark.usefixtures("float64")
def test_in_float64(name):
    assert_right(CASES[name](), drawn(CASES[name]()).draws)


@pytest.mark.usefixtures("optimised")
@pytest.mark.large
def test_onsets_whose_spread_may_be_near_zero():
    result = drawn(CASES["onsets"]())
    assert_right(CASES["onsets"](), result.draws)


@pytest.mark.usefixtures("optimised")
def test_effects_beside_an_ordering_wall():
    y = np.random.default_rng(0).normal(0, 1.05, 20)

    def model():
        doses = numpyro.sample("doses", dist.Normal().expand([4]))
        numpyro.factor("order", jnp.where(jnp.all(jnp.diff(doses) > 0), 0, -jnp.inf))
        tau = numpyro.sample("tau", dist.HalfNormal())
        effects = numpyro.sample("effects", dist.Normal(0, tau).expand([20]))
        numpyro.sample("y", dist.Normal(effects), obs=y)

    grid = np.arange(0.0005, 3, 0.001)
    logs = stats.norm.logpdf(y[:, None], 0, np.hypot(1, grid)).sum(axis=0) - grid**2 / 2
    tau, weights = sample_model(KEY, model, diagnose=False).draws["tau"], special.softmax(logs)
    assert_mean(np.stack([tau, tau < 0.03], -1), [weights @ grid, weights @ (grid < 0.03)])


def test_a_missed_neck_is_found_in_many_dimensions():
    def logdensity(x):
        return -(x[0] ** 2) / 2 - 150 * x[0] - x[1:] @ x[1:] * jnp.exp(-2 * x[0]) / 2

    x = np.random.default_rng(SHIFT).standard_normal((4, 1000, 151))
    x[..., 0] = stats.norm.ppf(0.03 + 0.97 * stats.norm.cdf(x[..., 0]))
    x[..., 1:] *= np.exp(x[..., :1])
    # As draws of a run would be, they are slowest in the scale.
    x = np.take_along_axis(x, np.argsort(x[..., :1], axis=1), axis=1).astype(np.float32)
    axis, share, _ = neck(pdmp.from_logdensity(logdensity, x[0, 0]), x, True, scaled=False)
    assert axis == 0
    assert 0.01 < share < 0.05


def test_the_scales_are_kept_by_a_stored_state_and_by_a_built_step():
    case = CASES["schools, wall"]()
    state = np.load(Path(__file__).parents[1] / "released" / "likelihoods.npz")
    first = pdmp.sample(KEY, case.target, case.start, resume=state)
    np.testing.assert_array_equal(first.state["likelihoods"], state["likelihoods"])
    assert_right(case, first.draws)

    algorithm = pdmp.build(case.target, **first.tuning)

    def chain(position, keys):
        def step(state, key):
            state = algorithm.step(key, state)[0]
            return state, state.position

        return jax.lax.scan(step, algorithm.init(position), keys)[1]

    ends = jax.tree.map(lambda leaf: leaf[:, -1], first.draws)
    assert_right(case, jax.vmap(chain)(ends, jax.random.split(KEY, (4, 1000))))


def test_under_jit_with_vectorised_chains():
    case = CASES["Neal, 10"]()
    run = jax.jit(lambda key: pdmp.sample(key, case.target, case.start, chain_method="vectorized"))
    assert_right(case, run(KEY).draws)


def test_through_the_numpyro_kernel():
    case = CASES["neck"]()
    mcmc = MCMC(
        PDMP(case.target),
        num_warmup=1000,
        num_samples=1000,
        num_chains=4,
        chain_method="vectorized",
        progress_bar=False,
    )
    mcmc.run(KEY)
    assert_right(case, mcmc.get_samples(group_by_chain=True))
    assert not mcmc.get_extra_fields()["diverging"].any()


def test_the_step_is_halved_where_a_ridge_is_narrow():
    def banana(x):
        return -(x[0] ** 2) / 2 - 2 * (x[1] - 2 * x[0] ** 2) ** 2

    sampler = pdmp.adjusted(num_kicks=8, flight_time=1.6, stops="none")
    options = {"num_warmup": 0, "num_draws": 2000, "step_time": 30, "diagnose": False}
    x = pdmp.sample(KEY, banana, jnp.zeros(2), sampler=sampler, **options).draws
    # That step is unstable beyond |x₀| = 1.2.
    assert_mean(np.abs(x[..., 0]) > 2, 0.0455, min_ess=200)


def test_a_neck_that_gets_neither_scales_nor_a_halved_step_is_right_or_warned_of():
    def logdensity(p):  # the last coordinate's bound turns halving off
        between, within, mean, means, other = p[0], p[1], p[2], p[3:13], p[13]
        value = 5 * between - jnp.exp(between) * jnp.sum((means - mean) ** 2) / 2
        value += 25 * within - jnp.exp(within) * jnp.sum((hard.GROUPS - means[:, None]) ** 2) / 2
        value += 0.001 * jnp.sum(p[:2] - jnp.exp(p[:2]))
        return jnp.where(other > 0, value - other, -jnp.inf)

    start, exact = np.r_[0, -4, 50 + np.arange(11) / 3, 1], hard.narrow_groups()
    for key in jax.random.split(KEY, 3):
        sampler = pdmp.adjusted(stops="none")
        result = pdmp.sample(key, logdensity, start, sampler=sampler, diagnose=False)
        expected = ["of the mass, beyond", "The chains disagree"]
        assert_right_or_told(result.warnings(), expected, result.draws[..., 0] > 0, exact, 0)


@pytest.mark.parametrize("marked", [True, False])
def test_divergences_are_placed_only_where_the_draws_show_a_place(marked):
    rng = np.random.default_rng(SHIFT)
    x = rng.standard_normal((4, 1000, 3))
    before = x[..., 1] < -2 if marked else rng.random((4, 1000)) < 0.02
    (message,) = from_divergences(["a", "b", "c"], x, np.roll(before, 1, axis=1))
    assert ("mostly where b is low" in message) == ("mostly where" in message) == marked


def test_a_region_that_no_step_enters_is_told_of_and_is_a_divergence_in_numpyro():
    def model():
        x = numpyro.sample("x", dist.Normal().expand([2]))
        numpyro.factor("cliff", jnp.tanh(1e3 * (1 - x[1])) * 30)

    sampler = pdmp.adjusted(num_kicks=8, flight_time=1.6, stops="none")
    mcmc = MCMC(PDMP(model, sampler=sampler), num_warmup=200, num_samples=1000, progress_bar=False)
    with told() as messages:
        mcmc.run(KEY)
    (message,) = (text for text in messages if "Flights diverged" in text)
    assert "where x[1] is high" in message or "mostly where" not in message
    assert mcmc.get_extra_fields()["diverging"].any()
