"""Separated modes, with tempering and without, and the normaliser."""

import math

import jax
import jax.numpy as jnp
import jax.scipy.stats as jstats
import numpy as np
import pytest
from scipy import special, stats

import pdmp_jax as pdmp
from experiments.benchmark import separated
from tests.helpers import KEY, assert_mean

pytestmark = pytest.mark.long

FAR = 20 * np.eye(10, dtype=np.float32)[0]


def erased(x):
    along = x.sum() / 10**0.5
    across = jnp.sum((x - x.mean()) ** 2)
    narrow = -(along**2 / 9.991 + across / 0.001 + np.log(9.991) + 9 * np.log(0.001)) / 2
    return jnp.logaddexp(np.log(0.9) - jnp.sum((x - FAR) ** 2) / 2, np.log(0.1) + narrow)


X = np.linspace(-1, 1, 40)
Y = 20 * X + 0.5 * np.random.default_rng(0).standard_normal(40)


def against_data(p, xp=jnp):
    w, s = p[..., 0], p[..., 1]
    misfit = xp.sum((Y - w[..., None] * X) ** 2, axis=-1)
    return xp.where((w > 0) & (s > 0), -5 * w - s - 40 * xp.log(s) - misfit / (2 * s**2), -np.inf)


def mean_slope():
    grid = np.stack(np.meshgrid(np.linspace(18, 22, 300), np.linspace(0.2, 1.5, 300)), axis=-1)
    return np.sum(special.softmax(against_data(grid, np)) * grid[..., 0])


def two_worlds(p):
    x, y = p
    other = jnp.where(x > 0, jstats.norm.logpdf(y, 10, 2), jstats.gamma.logpdf(y, 3, scale=1 / 3))
    return jstats.norm.logpdf(x) + other


def paper(size):
    """The density with half its mass in the cube, and the log of its normaliser."""
    inner, outer = (size * np.log(2 * stats.norm.cdf(v**-0.5) - 1) for v in (0.5, 2))
    half = size / 2 * np.log(4 * np.pi) + np.log1p(-np.exp(outer))
    log_alpha = half - size / 2 * np.log(np.pi) - inner
    return (
        lambda x: jnp.where(jnp.all(jnp.abs(x) < 1), log_alpha - x @ x, -x @ x / 4)
    ), half + np.log(2)


def two_boxes(x):
    return jnp.where(jnp.all(jnp.abs(x) < 1) | jnp.all(jnp.abs(x - 9) < 0.5), 0.0, -jnp.inf)


# The density, its start, a feature of a draw, that feature's mean, and the log normaliser.
SEPARATED = {
    "erased": (erased, 0 * FAR, lambda x: x[..., 0] > 10, 0.9, 5 * np.log(2 * np.pi)),
    "erased, from the other": (erased, FAR, lambda x: x[..., 0] > 10, 0.9, 5 * np.log(2 * np.pi)),
    "prior against data": (against_data, [0.4, 12], lambda x: x[..., 0], mean_slope(), None),
    "two worlds": (two_worlds, [-1, 1], lambda x: x[..., 0] > 0, 0.5, 0),
    "paper": (paper(50)[0], [0] * 50, lambda x: np.abs(x).max(-1) < 1, 0.5, paper(50)[1]),
    "two boxes": (two_boxes, [0] * 3, lambda x: x[..., 0] > 5, 1 / 9, np.log(9)),
}


def assert_normaliser(result, exact, most_error=0.25):
    assert result.log_normalizer_error < most_error
    assert abs(result.log_normalizer - exact) < 4.5 * result.log_normalizer_error


@pytest.mark.parametrize("name", SEPARATED)
@pytest.mark.usefixtures("optimised")
def test_separated_modes_from_one_start(name):
    logdensity, start, feature, exact, log_normalizer = SEPARATED[name]
    result = pdmp.sample(KEY, logdensity, np.float32(start), tempering=True)
    assert_mean(feature(np.asarray(result.draws)), exact)
    assert "round trips" in str(result)
    if log_normalizer is not None:
        assert_normaliser(result, log_normalizer)


def test_without_tempering_chains_that_are_apart_stay_so():
    starts = np.stack([FAR, FAR, 0 * FAR, 0 * FAR])
    with pytest.warns(pdmp.SamplingWarning) as caught:
        x = pdmp.sample(KEY, erased, starts, per_chain_start=True).draws
    assert any("The chains disagree" in str(warning.message) for warning in caught)
    assert list(x[..., 0].mean(axis=1) > 10) == [True, True, False, False]
    assert_mean((x[:2, :, 1] - x[:2, :, 2]) ** 2, 2, min_ess=100)
    assert_mean((x[2:, :, 1] - x[2:, :, 2]) ** 2, 0.002, min_ess=100)


@pytest.mark.usefixtures("optimised")
def test_a_named_sampler_keeps_the_heavier_mode_and_warns():
    starts, options = np.stack([FAR, FAR, 0 * FAR, 0 * FAR]), {"per_chain_start": True}
    result = pdmp.sample(
        KEY, erased, starts, sampler=pdmp.bouncy_particle(), diagnose=False, **options
    )
    assert np.all(result.draws[:2, :, 0] > 10)
    assert any("The chains disagree" in message for message in result.warnings())


def test_without_tempering_a_second_mode_shows():
    def logdensity(x):
        return jnp.logaddexp(-jnp.sum((x - 10) ** 2) / 2, -jnp.sum((x + 10) ** 2) / 2)

    result = pdmp.sample(KEY, logdensity, jnp.full(2, 10.0), diagnose=False)
    assert any("Warm-up found mass both at" in message for message in result.warnings())


def cube(size):
    def logdensity(x):
        return jnp.where(jnp.all(jnp.abs(x) < 1), -x @ x / 2, -jnp.inf)

    return logdensity, jnp.zeros(size), size * np.log(np.sqrt(2 * np.pi) * 0.682689)


def orthant(size):
    constant = -(size * np.log(np.pi) + np.log(size + 1)) / 2

    def logdensity(x):
        return jnp.where(jnp.all(x > 0), constant - x @ x + x.sum() ** 2 / (size + 1), -jnp.inf)

    return logdensity, jnp.ones(size), -np.log(size + 1)


def simplex(size):
    body = pdmp.polytope(A_ub=np.ones((1, size)), b_ub=[1], bounds=(0, None))
    return body, None, -math.lgamma(size + 1)


@pytest.mark.parametrize("case", [cube, orthant, simplex])
@pytest.mark.usefixtures("optimised")
def test_normalisers(case):
    target, start, exact = case(10)
    assert_normaliser(pdmp.sample(KEY, target, start, tempering=True), exact)


def test_the_volume_of_a_polytope_is_within_its_affine_hull():
    body = pdmp.polytope(A_eq=[[1, 1, 1]], b_eq=[2], bounds=(0, None))
    assert_normaliser(pdmp.sample(KEY, body, None, tempering=True), np.log(2 * 3**0.5))


def test_atoms():
    target = pdmp.spike_and_slab(lambda x: jnp.sum(-(((x - 6) / 1.5) ** 2) / 2), 1e4)
    result, zero = pdmp.sample(KEY, target, jnp.full(2, 6.0), tempering=True), 1e4 * np.exp(-8)
    total = zero + 1.5 * np.sqrt(2 * np.pi)
    assert_mean(result.draws == 0, zero / total)
    assert_normaliser(result, 2 * np.log(total))


def pair(x):
    return jnp.logaddexp(-2 * (x - 8) ** 2, np.log(3) - 2 * (x + 8) ** 2)


PAIR = np.log(4 * np.sqrt(np.pi / 2))


@pytest.mark.usefixtures("optimised")
@pytest.mark.large
def test_the_stated_error_is_honest():
    keys, options = jax.random.split(KEY, 50), {"num_draws": 400, "diagnose": False}
    runs = [pdmp.sample(key, pair, 8.0, tempering=True, **options) for key in keys]
    scores = np.array([(run.log_normalizer - PAIR) / run.log_normalizer_error for run in runs])
    assert np.sum(np.abs(scores) < 2) >= 43
    assert scores.std() > 0.6


def test_a_tempered_run_saves_and_resumes(tmp_path):
    plain = pdmp.sample(KEY, pair, 8.0, diagnose=False)
    first = pdmp.sample(KEY, pair, 8.0, resume=plain, tempering=True)
    np.savez(tmp_path / "state.npz", **first.state)
    more = pdmp.sample(jax.random.key(1), pair, 8.0, resume=np.load(tmp_path / "state.npz"))
    np.testing.assert_array_equal(more.state["ladder_betas"], first.state["ladder_betas"])
    assert_mean(more.draws > 0, 0.25)
    assert_normaliser(more, PAIR)


def test_a_prior_as_the_hot_end():
    def prior(x):
        return -((x / 10) ** 2) / 2

    result = pdmp.sample(KEY, pair, 8.0, tempering=True, prior=prior)
    assert_mean(result.draws > 0, 0.25)
    assert_normaliser(result, PAIR)


def test_under_jit_and_vmap():
    def run(shift):
        return pdmp.sample(KEY, lambda x: pair(x - shift) + shift, 8.0, tempering=True)

    results = jax.jit(jax.vmap(run))(jnp.array([0.0, 2.0]))
    for index, shift in enumerate([0, 2]):
        result = jax.tree.map(lambda leaf, index=index: leaf[index], results)
        assert_mean(result.draws > shift, 0.25)
        assert_normaliser(result, PAIR + shift)


def test_through_numpyro():
    import numpyro

    from pdmp_jax.integrations.numpyro import PDMP

    def model():
        x = numpyro.sample("x", numpyro.distributions.Normal(0, 10))
        numpyro.factor("pair", pair(x))

    options = {"num_warmup": 1000, "num_samples": 1000, "num_chains": 2, "progress_bar": False}
    mcmc = numpyro.infer.MCMC(PDMP(model, tempering=True), chain_method="vectorized", **options)
    mcmc.run(KEY)
    assert_mean(mcmc.get_samples(group_by_chain=True)["x"] > 0, 0.25)


def test_too_few_temperatures_are_told_how_many_to_ask_for():
    result = pdmp.sample(KEY, pair, 8.0, tempering=2, diagnose=False)
    assert any("with tempering=12" in message for message in result.warnings())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"tempering": 1}, "tempering"),
        ({"tempering": True, "num_warmup": 0}, "num_warmup"),
        ({"tempering": True, "sampler": pdmp.zig_zag()}, "leave `sampler` out"),
        ({"prior": pair}, "needs `tempering=True`"),
    ],
)
def test_options_that_do_not_fit(options, words):
    with pytest.raises(ValueError, match=words):
        pdmp.sample(KEY, pair, 8.0, **options)


def slab_around_a_spike(b):
    logpdf, y = jax.scipy.stats.norm.logpdf, np.float32([0.8, -0.6, 0.5, 0.9])
    return jnp.logaddexp(logpdf(b, 0, 0.01).sum(), logpdf(b, 0, 1).sum()) + logpdf(y, b, 0.5).sum()


def beyond_a_hollow_wall(x):
    return jnp.where(x[0] ** 2 > 25, -x @ x / 2, -jnp.inf)


@pytest.mark.parametrize(
    ("logdensity", "start"),
    [
        (slab_around_a_spike, np.zeros(4)),
        (beyond_a_hollow_wall, np.array([6.0, 0])),
    ],
)
@pytest.mark.long
@pytest.mark.usefixtures("optimised")
def test_without_tempering_other_kinds_of_mode_show(logdensity, start):
    result = pdmp.sample(KEY, logdensity, start, num_draws=200, diagnose=False)
    assert "Warm-up found mass both at" in " ".join(result.warnings())


def aliased_run(top):
    """A frequency seen at whole times has a peak in each unit, about 10⁻⁴ wide, among ripples."""
    rng, grid = np.random.default_rng(0), np.linspace(0, top, 40_000 * top + 1)
    t = np.sort(rng.choice(300, 25, replace=False)) + rng.normal(0, 0.002, 25)
    y = np.sin(2 * np.pi * 2.31 * t) + 0.5 * rng.normal(size=25)

    def aliased(w):
        return jnp.where(
            (w > 0) & (w < top), -2 * jnp.sum((y - jnp.sin(2 * np.pi * w * t)) ** 2), -jnp.inf
        )

    exact = jax.nn.logsumexp(jax.vmap(aliased)(grid)) + np.log(grid[1])
    return pdmp.sample(KEY, aliased, 1.0, tempering=True, diagnose=False), exact


@pytest.mark.long
def test_narrow_peaks_far_apart_are_all_found():
    assert_normaliser(*aliased_run(5))


@pytest.mark.long
def test_a_normaliser_among_more_peaks_than_are_fitted_is_right_void_or_disowned():
    result, exact = aliased_run(20)
    error, told = abs(result.log_normalizer - exact), " ".join(result.warnings())
    if np.isnan(error):
        assert "The normaliser rests on a few draws" in told or "to its fitted end" in told
    elif "trust neither the weights of the modes nor the normaliser" not in told:
        assert error < 4.5 * result.log_normalizer_error


@pytest.mark.long
@pytest.mark.usefixtures("optimised")
def test_a_narrow_mode_among_wider_ones_is_found():
    target = separated.mixture()
    result = pdmp.sample(KEY, target.logdensity, np.zeros(10), tempering=True)
    assert_mean(target.in_mode(np.asarray(result.draws)), target.weight)
    assert_normaliser(result, target.log_normalizer)


def three_widths(x):
    modes = zip((-9, 0, 12), (0.3, 1, 0.6), (0.5, 0.2, 0.3), strict=True)
    logs = [np.log(weight) + jstats.norm.logpdf(x, *law).sum() for *law, weight in modes]
    return 3 + jax.nn.logsumexp(jnp.stack(logs))


@pytest.mark.usefixtures("optimised")
def test_three_widths():
    result = pdmp.sample(KEY, three_widths, jnp.zeros(6), tempering=True)
    assert_mean(result.draws[..., :1] < np.array([-4, 6]), [0.5, 0.7])
    assert_normaliser(result, 3)
