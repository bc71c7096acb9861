"""Long runs with default settings, against exact answers."""

import jax
import jax.numpy as jnp
import jax.scipy.stats as jstats
import numpy as np
import pytest
from jax import lax
from jax.scipy.special import gammaln
from scipy import integrate, stats

import pdmp_jax as pdmp
from experiments import coal
from tests.helpers import KEY, STICKING, assert_mean, assert_moments, assert_right_or_told

pytestmark = pytest.mark.long

INF = jnp.inf


@pytest.fixture(autouse=True)
def precision(request):
    with jax.enable_x64(getattr(request, "param", None) == "float64"):
        yield


in_both_dtypes = pytest.mark.parametrize("precision", ["float32", "float64"], indirect=True)


def draws(target, start, **options):
    """Any `SamplingWarning`, of R-hat, ESS or violated bounds, fails the test."""
    result = pdmp.sample(KEY, target, start, **options)
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), result.draws)


def spellings(first, second):
    """Tracing is the same in each dtype, so each spelling is run in one."""
    cases, ids = [("float32", first), ("float64", second)], ["float32", "float64, respelled"]
    return pytest.mark.parametrize(
        ("precision", "logdensity"), cases, ids=ids, indirect=["precision"]
    )


@spellings(
    lambda x: -(x**2) / 2 + 2.0 * (x > 0),
    lambda x: jstats.norm.logpdf(x) + lax.cond(jnp.exp(x) <= 1, lambda: -1.0, lambda: jnp.sign(x)),
)
def test_step(logdensity):
    assert_mean(draws(logdensity, 0.0) > 0, 0.880797)


@spellings(
    lambda x: jnp.where(jnp.all(jnp.abs(x) <= 1), jnp.log(1000.0) - x @ x, -x @ x / 4),
    lambda x: lax.switch(
        jnp.minimum(jnp.sum(x**2 > 1), 1),
        [lambda: jnp.log(1000.0) - jnp.sum(x**2), lambda: -jnp.sum(x**2) / 4],
    ),
)
@pytest.mark.usefixtures("optimised")
def test_paper(logdensity):
    assert_mean(np.abs(draws(logdensity, jnp.zeros(10))).max(-1) < 1, 0.150116)


@spellings(
    lambda x: jnp.where(jnp.max(jnp.abs(x)) < 1, -x @ x / 2, -INF),
    lambda x: jstats.truncnorm.logpdf(x, -1, 1).sum(),
)
@pytest.mark.usefixtures("optimised")
def test_cube(logdensity):
    assert_moments(draws(logdensity, jnp.zeros(100)), 0, np.sqrt(0.291125))


def coal_by_rates(p):
    rates = jnp.array([p["before"], p["after"]])
    count = jnp.searchsorted(coal.dates(), p["tau"])
    counts, spans = jnp.array([count, 191 - count]), jnp.diff(jnp.array([1851, p["tau"], 1963]))
    prior = jstats.uniform.logpdf(p["tau"], 1851, 112) + jstats.expon.logpdf(rates).sum()
    return prior + counts @ jnp.log(rates) - rates @ spans


@spellings(coal.logdensity, coal_by_rates)
def test_coal(logdensity):
    found, exact = draws(logdensity, coal.START), coal.exact_posterior()[2]
    published = [1890.860, 2.317, 3.0823, 0.9185]
    computed = [*exact["tau"], exact["before"][0], exact["after"][0]]
    np.testing.assert_allclose(computed, published, atol=6e-4)
    for name, (mean, sd) in exact.items():
        assert_moments(found[name], mean, sd)


COUNTS = np.array([16.0, 18, 22, 25, 27])


def integer_by_table(x):
    u, p = x
    sizes = np.arange(27, 201)[:, None]
    table = jnp.sum(gammaln(sizes + 1.0) - gammaln(sizes - COUNTS + 1), axis=1)
    n = u.astype(int)
    value = (
        table[n - 27] + (COUNTS.sum() + 1) * jnp.log(p) + (5 * n - COUNTS.sum() + 1) * jnp.log1p(-p)
    )
    return jnp.where((u > 27) & (u < 201) & (p > 0) & (p < 1), value, -INF)


@spellings(
    lambda x: (
        jstats.uniform.logpdf(x[0], 27, 174)
        + jstats.beta.logpdf(x[1], 2, 2)
        + jstats.binom.logpmf(COUNTS, jnp.floor(x[0]), x[1]).sum()
    ),
    integer_by_table,
)
@pytest.mark.usefixtures("optimised")
def test_integer(logdensity):
    x = draws(logdensity, jnp.array([50.0, 0.5]))
    assert_moments(np.floor(x[..., 0]), 88.526, 42.727)
    assert_mean(x[..., 1], 0.30651)


@spellings(
    lambda x: -(x**2) / 2 - jnp.where(x < 1, x, jnp.sqrt(x)),
    lambda x: -(x**2) / 2 - jnp.piecewise(x, [x >= 1], [lambda x: x**0.5, lambda x: x]),
)
def test_dead_branch(logdensity):
    assert_moments(draws(logdensity, -1.0), -0.98357, 1.02012)


@spellings(
    lambda x: jnp.where((x[1] > 0) & (x[1] < x[0]) & (x[0] < 1), -jnp.log(x[0]) / 2, -INF),
    lambda x: jnp.log(jnp.all(jnp.diff(jnp.array([0, x[1], x[0], 1])) > 0) * lax.rsqrt(x[0])),
)
@pytest.mark.usefixtures("optimised")
@pytest.mark.filterwarnings("ignore:The chains stick where x.0. is lowest")
def test_triangle(logdensity):
    """The density is unbounded at a corner, which some keys warn of. Every key must be right."""
    x = draws(logdensity, jnp.array([0.5, 0.2]))
    assert_moments(x, [0.6, 0.3], [0.26186, 0.22991])
    assert_mean(x[..., 0] < 0.1, 0.1**1.5)


def sorted_already(x):
    return jstats.norm.logpdf(x).sum() + jnp.log(jnp.all(jnp.argsort(x) == jnp.arange(6)))


def test_ordered():
    def logdensity(x):
        return jnp.where(jnp.all(x[1:] > x[:-1]), -x @ x / 2, -INF)

    k, uniforms = np.arange(1, 7), stats.norm.cdf(draws(logdensity, np.zeros(6)))
    assert_moments(uniforms, k / 7, stats.beta(k, 7 - k).std())


def test_a_guess_far_out_in_the_tails_starts_at_a_better_one():
    options = {"num_chains": 50, "num_warmup": 1, "num_draws": 1, "diagnose": False}
    found = pdmp.sample(KEY, sorted_already, -np.arange(6) / 5, **options)
    assert found.logdensity.min() > -700


# A sort lets ties in, and from the apex one direction in 720 leads inside.
@pytest.mark.parametrize("start", [-np.arange(6) / 5, np.zeros(6)], ids=["outside", "the apex"])
@pytest.mark.usefixtures("optimised")
def test_walls_that_flights_cannot_see(start):
    assert_mean(stats.norm.cdf(draws(sorted_already, start)), np.arange(1, 7) / 7)


@pytest.mark.parametrize(
    ("ends", "mean", "sd"),
    [((38, np.inf), 38.026279, 0.026261), ((100, 101), 100.009998, 0.009997)],
)
@in_both_dtypes
def test_far_tail(ends, mean, sd):
    low, high = jnp.array(ends, float)
    x = draws(lambda x: jnp.where((x >= low) & (x <= high), -(x**2) / 2, -INF), 0.0)
    assert_moments(x, mean, sd)


@in_both_dtypes
def test_small_support():
    x = draws(lambda x: jstats.uniform.logpdf(x, 1.28, 0.2).sum(), jnp.zeros(2))
    assert_moments(x, 1.38, 0.057735)


@in_both_dtypes
def test_ball():
    x = draws(lambda x: -x @ x / 2 + 2.0 * (jnp.linalg.norm(x) < 1.5), jnp.zeros(4))
    inside = np.exp(2) * stats.chi2.cdf(2.25, 4)
    assert_mean(np.linalg.norm(x, axis=-1) < 1.5, inside / (inside + stats.chi2.sf(2.25, 4)))


def test_gamma_and_beta_with_explicit_walls():
    shapes = np.array([1.2, 4.0])

    def logdensity(p, sides):
        value = jnp.sum((shapes - 1) * jnp.log(p["g"]) - p["g"])
        value += 0.5 * jnp.log(p["b"]) + 2 * jnp.log1p(-p["b"])
        return jnp.where(sides["g"].all() & sides["b"][0] & ~sides["b"][1], value, -INF)

    target = pdmp.Target(logdensity, lambda p: {"g": p["g"], "b": (p["b"], p["b"] - 1)})
    found = draws(target, {"g": jnp.ones(2), "b": 0.5})
    assert_moments(found["g"], shapes, np.sqrt(shapes))
    assert_moments(found["b"], stats.beta(1.5, 3).mean(), stats.beta(1.5, 3).std())


def test_heavy_tail_with_a_jump():
    x = draws(lambda x: jstats.t.logpdf(x, 3) + 1.0 * (x > 1), 0.0)
    t, edges = stats.t(3), np.array([-3.0, -1, 0, 1, 3])
    mass = t.cdf(edges) + (np.e - 1) * np.maximum(t.cdf(edges) - t.cdf(1), 0)
    assert_mean(x[..., None] < edges, mass / (1 + (np.e - 1) * t.sf(1)), min_ess=200)


def test_infinite_gradient_at_a_kink():
    x = draws(lambda x: -3 * jnp.sqrt(jnp.abs(x)) - x**2 / 2, 0.5)
    moments = [
        integrate.quad(lambda x, k=k: x**k * np.exp(-3 * x**0.5 - x**2 / 2), 0, 9)[0]
        for k in (0, 1)
    ]
    assert_mean(np.abs(x), moments[1] / moments[0])
    assert_mean(x > 0, 0.5)


def test_scales_from_a_thousandth_to_a_thousand():
    scales = np.logspace(-3, 3, 7)

    def logdensity(x):
        z = x / scales
        return jnp.where(z[0] > 0, -z @ z / 2 + 2.0 * (z[-1] > 0), -INF)

    z = draws(logdensity, jnp.ones(7)) / scales
    assert_mean(z**2, 1)
    assert_mean(z[..., 0], np.sqrt(2 / np.pi))
    assert_mean(z[..., -1] > 0, 0.880797)


@pytest.mark.parametrize("sampler", [None, pdmp.bouncy_particle()], ids=["default", "tuned"])
def test_strong_correlation_from_far_away(sampler):
    def logdensity(x):
        along, across = (x[0] + x[1]) / np.sqrt(3.98), (x[0] - x[1]) / np.sqrt(0.02)
        return jnp.where(along > 0, 2.0 * (across > 0) - (along**2 + across**2) / 2, -INF)

    x = draws(logdensity, jnp.array([1e4, -3e3]), sampler=sampler)
    cross = np.sqrt(3.98 * 0.02) / np.pi * np.tanh(1)  # from E[along] E[across]
    assert_mean(x**2, [1 + cross, 1 - cross])
    assert_mean(x.sum(-1), np.sqrt(3.98 * 2 / np.pi))
    assert_mean(x[..., 0] > x[..., 1], 0.880797)


def test_gaussian_in_a_thin_slab():
    def slab(x):
        return jnp.where(jnp.abs(x[0] - x[1]) < 1e-3, -x @ x / 2, -INF)

    assert_moments(draws(slab, jnp.zeros(2)), 0, np.sqrt(0.5))


@in_both_dtypes
def test_two_worlds_is_right_or_warns():
    def logdensity(p):
        y = jnp.where(
            p[0] > 0, jstats.norm.logpdf(p[1], 10, 2), jstats.gamma.logpdf(p[1], 3, scale=1 / 3)
        )
        return y - p[0] ** 2 / 2

    options = {"num_warmup": 200, "num_draws": 200, "diagnose": False}
    result = pdmp.sample(KEY, logdensity, jnp.array([1.0, 10.0]), **options)
    told = ["Boundaries were hit", "Warm-up found mass both at", "The chains disagree"]
    assert_right_or_told(result.warnings(), told, result.draws[..., 0] > 0, 0.5)


@pytest.mark.usefixtures("optimised")
def test_trap_is_right_or_says_so():
    def trap(x):
        return jnp.where((x[1] > 0) & (x[1] < x[0]) & (x[0] < 1), -jnp.log(x[0]), -INF)

    result = pdmp.sample(KEY, trap, jnp.array([0.5, 0.2]), diagnose=False)
    told = ["The effective sample size is only", *STICKING]
    assert_right_or_told(result.warnings(), told, result.draws[..., 0], 0.5)


def test_chains_leave_a_negligible_mode_and_stay_in_one_that_matters():
    def modes(drop):
        return lambda x: jnp.logaddexp(
            -jnp.sum((x - 20) ** 2) / 2, -jnp.sum((x + 20) ** 2) / 2 - drop
        )

    starts, options = np.outer([20.0, -20, -20, -20], np.ones(6)), {"per_chain_start": True}
    result = pdmp.sample(KEY, modes(jnp.float32(100)), starts, **options)
    assert_moments(result.draws, 20, 1)
    assert "negligible mass 3 times" in str(result.summary())
    result = pdmp.sample(KEY, modes(jnp.float32(1)), starts, diagnose=False, **options)
    assert result.state["num_moved"] == 0
    assert 0.2 < np.mean(result.draws > 0) < 0.9


@in_both_dtypes
def test_years():
    rng = np.random.default_rng(0)
    t = rng.uniform(1950, 2020, 2000)
    y = 3 + 2 * t + rng.standard_normal(2000)
    rows = np.column_stack([np.ones_like(t), t])
    x = draws(lambda x: -jnp.sum((y - x[0] - x[1] * t) ** 2) / 2, jnp.zeros(2))
    assert_moments(x, np.linalg.lstsq(rows, y)[0], np.sqrt(np.diag(np.linalg.inv(rows.T @ rows))))
