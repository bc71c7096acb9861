"""Which effects are found, and the change of variables for them. No sampler is compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy import stats

import pdmp_jax as pdmp
from pdmp_jax.adaptation.scales import first_likelihoods, probed, refitted
from pdmp_jax.kernels.scales import ConditionalScales
from pdmp_jax.targets.structure import structure_of

pytestmark = pytest.mark.usefixtures("float64")

RNG = np.random.default_rng(0)
START = {"mu": 0.3, "s": 0.7, "x": RNG.uniform(0.5, 1.5, 6)}
Y, PRECISIONS = RNG.standard_normal(6), np.array([0.1, 1, 10, 100, 3, 0.5])
ROOT = np.array([[1.0, 0], [0.6, 0.8]])


def target_of(prior):
    def logdensity(p):
        likelihood = -PRECISIONS * (Y - p["x"]) ** 2 / 2
        return jnp.sum(prior(p["x"], p["mu"], p["s"])) + likelihood.sum() - p["mu"] ** 2 - p["s"]

    return pdmp.from_logdensity(logdensity, START)


def transform_of(target, likelihoods=None):
    hierarchy = structure_of(target).hierarchy
    if likelihoods is None:
        likelihoods = first_likelihoods(hierarchy, None, target.dtype)
    return ConditionalScales(hierarchy.flown, hierarchy.consts, likelihoods)


def pairs(x, mu, s):
    return dist.MultivariateNormal(mu, scale_tril=s * ROOT).log_prob(x.reshape(3, 2))


def lagged(x, mu, s):
    return stats.norm.logpdf(x, jnp.append(mu, mu + 0.8 * (x[:-1] - mu)), s)


squared = jax.custom_vjp(lambda x: x**2)
squared.defvjp(lambda x: (x**2, x), lambda x, g: (2 * x * g,))
cubed = jax.custom_vjp(lambda x: x**3)  # whose rule calls it, and so has no derivative
cubed.defvjp(lambda x: (cubed(x), x), lambda x, g: (3 * x**2 * g,))

GAUSSIAN = {
    "scipy": stats.norm.logpdf,
    "NumPyro": lambda x, mu, s: dist.Normal(mu, s).log_prob(x),
    "summed first": lambda x, mu, s: -jnp.sum((x - mu) ** 2) / (2 * s**2),
    "a precision": lambda x, mu, s: -0.5 * s * (mu - x) * (mu - x),
    "a squared precision": lambda x, mu, s: -(s**2) * x**2,
    "an inner product": lambda x, mu, s: -x @ x * jnp.exp(-s),
    "a regression": lambda x, mu, s: -jnp.power((x - mu - s * Y) / s, 2.0),
    "a wall": lambda x, mu, s: jnp.where(s > 0, stats.norm.logpdf(x, mu, s), -jnp.inf),
    "correlated": pairs,
    "a quadratic form": lambda x, mu, s: (
        -jnp.sum(x.reshape(3, 2) @ (s * ROOT @ ROOT.T) * x.reshape(3, 2))
    ),
    "an autoregression": lagged,
    "an unknown persistence": lambda x, mu, s: stats.norm.logpdf(x, mu * jnp.append(0, x[:-1]), s),
    "a custom derivative": lambda x, mu, s: lagged(x, squared(mu), s),
    "two series": lambda x, mu, s: lagged_rows(x.reshape(3, 2), s),
}


def lagged_rows(x, s):
    return -(jnp.diff(x, axis=0, prepend=0.0) ** 2) / s


@pytest.mark.parametrize("name", GAUSSIAN)
@pytest.mark.long
def test_gaussian_effects_become_standard_normal_at_any_parents(name):
    target = target_of(GAUSSIAN[name])
    scales, points = transform_of(target), RNG.uniform(0.2, 2, (5, 8))
    probe = probed(scales, target.density, None, points, 0)
    likelihoods = refitted(scales.likelihoods, probe, 1.0)[0]
    np.testing.assert_allclose(likelihoods[:, 2:], [PRECISIONS, PRECISIONS * Y], rtol=1e-6)

    scales, point = transform_of(target, likelihoods), jnp.asarray(points[0])
    z, gradient = jax.jit(lambda x: ((z := scales.inward(x)[0]), scales.pulled(target.density, z)))(
        point
    )
    np.testing.assert_allclose(gradient[2:], -z[2:], atol=1e-6)


OTHERS = {
    "Student": (lambda x, mu, s: dist.StudentT(4, mu, s).log_prob(x), 1.25),
    "Cauchy": (lambda x, mu, s: -jnp.log(s**2 + (x - mu) ** 2), 2),
    "Laplace": (stats.laplace.logpdf, 1),
    "log-normal": (lambda x, mu, s: stats.norm.logpdf(jnp.log(x), mu, s) - jnp.log(x), 1),
}


@pytest.mark.parametrize("name", OTHERS)
def test_other_laws_are_scaled_by_their_curvature_at_the_mode(name):
    prior, curvature = OTHERS[name]
    target = target_of(prior)
    effects = np.log(START["x"]) if name == "log-normal" else START["x"]
    scales = transform_of(target)
    z = jax.jit(scales.inward)(target.point(START))[0]
    assert np.all(jax.jit(scales.pulled)(target.density, z) != 0)  # as NaN would be made
    np.testing.assert_allclose(z[2:], (effects - START["mu"]) / START["s"] * curvature**0.5)


@pytest.mark.parametrize("prior", [pairs, lagged, OTHERS["log-normal"][0]])
def test_the_map_is_undone_and_its_volume_is_the_determinant(prior):
    target = target_of(prior)
    scales, x = transform_of(target, RNG.uniform(0, 3, (2, 8))), target.point(START)

    @jax.jit
    def found(x):
        z, log_volume = scales.inward(x)
        jacobian = jax.jacfwd(lambda z: scales.outward(z)[0])(z)
        return *scales.outward(z), log_volume, jnp.linalg.slogdet(jacobian)[1]

    again, *volumes = found(x)
    np.testing.assert_allclose(again, x)
    np.testing.assert_allclose(volumes[:2], volumes[2])


def test_an_outlier_of_a_heavy_tailed_prior_is_left_centred():
    target = target_of(OTHERS["Student"][0])
    scales, point = transform_of(target), np.array([0, 0.01, 0, 0, 0, 0, 0, 2.0])
    probe = probed(scales, target.density, None, point[None], 0)
    with np.errstate(all="ignore"):
        precisions = refitted(scales.likelihoods, probe, 1.0)[0][0, 2:]
    np.testing.assert_allclose(precisions / PRECISIONS, [1, 1, 1, 1, 1, 1 + 200**2 / 4], rtol=1e-6)


def test_a_neck_ends_where_floats_cannot_tell_the_effects_from_their_mean():
    outward = jax.jit(transform_of(target_of(stats.norm.logpdf)).outward)
    volumes = [outward(jnp.array([5.0, s, *Y]))[1] for s in (1e-12, 1e-16)]
    assert np.isfinite(volumes[0])
    assert volumes[1] == -np.inf


def test_no_precision_is_lost_in_the_noise_of_correlated_effects():
    def ridge(x):
        return -jnp.sum(x[1:] ** 2) * jnp.exp(x[0]) - 1e4 * jnp.sum(x[1:]) ** 2 / 2

    target = pdmp.from_logdensity(ridge, np.zeros(41))
    scales = transform_of(target)
    probe = probed(scales, target.density, None, np.zeros((1, 41)), 0)
    assert np.all(refitted(scales.likelihoods, probe, 1.0)[0][0, 1:] > 1e3)


def test_the_map_keeps_the_dtype_of_the_point_beside_wider_data():
    start = jax.tree.map(np.float32, START)
    target = pdmp.from_logdensity(lambda p: -jnp.sum((p["x"] - Y) ** 2 * p["s"]), start)
    scales = transform_of(target)
    probe = probed(scales, target.density, None, np.ones((1, 8), np.float32), 0)
    assert all(part.dtype == np.float32 for part in probe)


def test_a_series_of_free_persistence_is_scaled_by_the_unknown_noise_of_its_data():
    def logdensity(p):
        states = stats.norm.logpdf(p["x"], p["mu"] * jnp.append(0, p["x"][:-1]), p["s"])
        return jnp.sum(states + stats.norm.logpdf(Y, p["x"], p["noise"]))

    assert "6 of `x`, by `noise`" in repr(pdmp.from_logdensity(logdensity, START | {"noise": 1.0}))


def stepped(x, mu, s):
    first, second = x, mu
    for _ in range(400):
        first, second = first + second / 100, second - first / 100
    return stats.norm.logpdf(x, first, s)


def test_a_level_for_each_of_many_scalar_sites_is_too_much_to_compile():
    def sites(p):
        return -sum(part**2 * p["s"] for part in [p["x"], *p["sites"]]).sum()

    target = pdmp.from_logdensity(sites, {"s": 1.0, "x": np.ones(3), "sites": [1.0] * 40})
    assert [level.columns.size for level in structure_of(target).hierarchy.flown] == [3]


NONE = {
    "a long recursion": stepped,
    "no second derivative": lambda x, mu, s: stats.norm.logpdf(x, cubed(mu), s),
    "complex": lambda x, mu, s: -jnp.abs((x - 1j * Y) * jnp.exp(s)),
    "a fixed scale": lambda x, mu, s: stats.norm.logpdf(x, mu, 2),
    "non-centred": lambda x, mu, s: stats.norm.logpdf(x) + stats.norm.logpdf(Y, mu + s * x),
    "a feature": lambda x, mu, s: stats.norm.logpdf(Y, s * (x - mu) ** 2),
    "about their own mean": lambda x, mu, s: stats.norm.logpdf(x, x.mean(), s),
    "second differences": lambda x, mu, s: stats.norm.logpdf(jnp.diff(x, 2), 0, s),
    "a nonlinear series": lambda x, mu, s: stats.norm.logpdf(x[1:], jnp.sin(x[:-1]), s),
}


@pytest.mark.parametrize("name", NONE)
def test_other_squares_are_left_alone(name):
    assert structure_of(target_of(NONE[name])).hierarchy is None


def test_a_target_prints_its_hierarchy_and_who_moves_it():
    def onsets(x, mu, s):
        return stats.norm.logpdf(x, mu, s) + (x > Y)

    assert "6 of `x`, by `s`" in repr(target_of(stats.norm.logpdf))
    assert "6 of `x`, by `s`, which carries them" in repr(target_of(onsets))
