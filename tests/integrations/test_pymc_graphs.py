"""A PyMC model in JAX has PyMC's density, and a graph whose structure can be read. No sampling."""

import jax
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.raise_op import Assert
from scipy import special, stats

import pdmp_jax as pdmp
from experiments.benchmark import pymc_models as models
from pdmp_jax.integrations.pymc.model import Translated
from pdmp_jax.integrations.pymc.special import betainc
from tests.helpers import SHIFT

pytestmark = [
    pytest.mark.usefixtures("float64"),
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
]
X, Y, COUNTS = models.DOSES[:12], models.READINGS[:12], models.ACCIDENTS[:12]


def translated(model, initvals=({},)):
    return Translated(model, [], list(initvals), np.random.default_rng(SHIFT))


def built(function):
    with pm.Model() as model:
        function()
    return model


def structure(model):
    own = translated(model)
    target = pdmp.discrete(own.logdensity, own.bounds) if own.bounds else own.logdensity
    return repr(pdmp.from_logdensity(target, own.starts.first))


def tails():
    mean = 20 * pm.Normal("slope") * X
    pm.Censored("both", pm.Normal.dist(mean, pm.HalfNormal("s")), 0, 1, observed=np.clip(Y, 0, 1))
    pm.TruncatedNormal("within", mean / 4, 1, lower=-5, upper=5, observed=Y)


def sums_of_exponentials():
    x = 300 * pm.Normal("x", shape=(2, 3))
    pm.Potential("rows", pm.math.logsumexp(x, axis=1))
    pm.Potential("all", pt.log(pt.exp(x / 10).sum()) + pt.logaddexp(x[0], x[1]).sum())
    pm.Bernoulli("y", logit_p=x[0, 0] * X / 30, observed=Y > 0)


def mixtures():
    means = pm.Normal("means", shape=2)
    pm.NormalMixture("y", pm.Dirichlet("w", np.ones(2)), means, 1, observed=Y)
    pm.ZeroInflatedPoisson("n", pm.Beta("share", 1, 1), pt.exp(means[0]), observed=COUNTS)


def a_missing_entry_of_a_vector():
    scales = pt.diag(pm.HalfNormal("scales", shape=2)) + 0.1
    rows = np.column_stack([np.where(X > 0.5, np.nan, Y), X])
    pm.MvNormal("y", np.zeros(2), scales, observed=rows)


def integers_times_narrow_floats():
    pm.Potential("p", pm.Poisson("n", 1e8, shape=2) * np.float32([0.5, 0.25]) % 1)


def an_earlier_posterior():
    grid = np.linspace(-4, 6, 30)
    pm.Interpolated("x", grid, stats.gamma.pdf(grid + 4, 5))
    pm.Normal("y", pm.icdf(pm.Normal.dist(), pm.Beta("u", 2, 2)), observed=Y)


def named_axes():
    import pymc.dims as named

    pm.modelcontext(None).add_coord("row", range(12))
    means = named.Normal("means", 0, named.HalfNormal("scale", 1), dims="row")
    named.Normal("y", means, 1, observed=named.Data("data", Y, dims="row"))


@pytest.mark.parametrize(
    "function",
    [
        tails,
        sums_of_exponentials,
        mixtures,
        a_missing_entry_of_a_vector,
        integers_times_narrow_floats,
        an_earlier_posterior,
        named_axes,
    ],
)
def test_the_density_is_pymcs(function):
    model = built(function)
    own = translated(model, [{}] * 20)
    found = jax.jit(jax.vmap(own.logdensity))(own.starts.positions)
    # PyMC's own rewrites, without a compiler.
    theirs = model.compile_logp(mode=pytensor.compile.Mode("py", "fast_run").excluding("fusion"))
    names = [var.name for var in model.value_vars]
    points = (
        dict(zip(names, row, strict=True))
        for row in zip(*own.starts.positions.values(), strict=True)
    )
    np.testing.assert_allclose(found, [theirs(point) for point in points], rtol=1e-7, atol=1e-6)
    assert np.isfinite(found).any()


def test_the_beta_distribution_function_has_all_three_derivatives():
    points = np.array(
        [[2, 1, 0.3], [1, 1, 0.9], [0.01, 3, 0.2], [1.5, 0.5, 0.99], [900, 2000, 0.31]]
        + [[40, 2, 0.01], [3, 2, 0.5], [2, 3, 0], [2, 3, 1]]
    )
    steps = 1e-6 * points[:, None] * np.eye(3)
    ahead, behind = (special.betainc(*(points[:, None] + s * steps).T).T for s in (1, -1))
    exact = np.zeros_like(points)
    exact[:-2] = (ahead - behind)[:-2] / (2e-6 * points[:-2])
    found = jax.jit(jax.vmap(jax.grad(lambda point: betainc(*point))))(points)
    np.testing.assert_allclose(found, exact, rtol=1e-6)


def test_the_shape_of_a_hurdle_law_has_a_gradient():
    with pm.Model() as model:
        pm.HurdleNegativeBinomial("y", 0.5, mu=3, alpha=pm.Flat("shape"), observed=[0, 1, 4])
    laws = (stats.nbinom(shape, shape / (shape + 3)) for shape in (2 + 1e-5, 2 - 1e-5))
    ahead, behind = (np.sum(law.logpmf([1, 4]) - law.logsf(0)) for law in laws)
    slope = jax.jit(jax.grad(translated(model).logdensity))({"shape": 2.0})["shape"]
    assert slope == pytest.approx((ahead - behind) / 2e-5, rel=1e-6)


@pytest.mark.parametrize(
    "use",
    [
        lambda a, rows: a[rows, 0],
        lambda a, rows: a[pm.Data("rows", rows)],
        lambda a, rows: a[rows[-1]],
        lambda a, rows: pt.inc_subtensor(pt.zeros((3, 2))[rows], a),
    ],
)
def test_an_index_beyond_the_end_is_refused(use):
    def with_rows(*rows):
        with pm.Model() as model:
            pm.Potential("p", pt.sin(use(pm.Normal("a", shape=(3, 2)), np.array(rows))))
        return translated(model)

    with_rows(-3, 1, 2)
    with pytest.raises(ValueError, match="index 3 is out of bounds.*count from 0"):
        with_rows(1, 2, 3)


GAPPED = np.array([0, np.nan, 1])


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda: pm.Censored("y", pm.Normal.dist(), 0, None, observed=GAPPED), "atoms.*rows"),
        (lambda: pm.HurdleGamma("y", 0.5, 2, 1, observed=GAPPED), "point mass.*rows"),
        (
            lambda: pm.Mixture("b", [0.5, 0.5], [pm.DiracDelta.dist(0.0), pm.Normal.dist()]),
            "point mass.*Bernoulli",
        ),
        (lambda: pm.Truncated("k", pm.DiscreteUniform.dist(0, 9), upper=5), "truncated integer"),
    ],
)
def test_a_real_variable_with_atoms_is_refused(function, words):
    with pytest.raises(ValueError, match=words):
        translated(built(function))


def test_atoms_of_data_or_of_integers_are_no_obstacle():
    with pm.Model() as model:
        seen = pm.Censored("y", pm.Normal.dist(), 0, None, observed=1.0)
        pm.Normal("x", seen + pm.ZeroInflatedPoisson("n", 0.5, 3))
    assert translated(model).latent == ("n", "x")


def test_checks_are_walls_unless_the_model_turns_them_off():
    def at_two(**options):
        with pm.Model(**options) as model:
            pm.Bernoulli("y", pm.Flat("chance"), observed=1)
        return translated(model).logdensity({"chance": 2.0})

    assert at_two() == -np.inf
    assert at_two(check_bounds=False) == pytest.approx(np.log(2))


def test_a_check_inside_a_loop_is_a_wall():
    def step(y, total, chance):
        return total + pm.logp(pm.Bernoulli.dist(chance), y)

    with pm.Model() as model:
        loop = {"non_sequences": pm.Flat("chance"), "return_updates": False}
        pm.Potential("p", pytensor.scan(step, pt.ones(3, int), pt.zeros(()), **loop)[-1])
    own = translated(model)
    assert own.logdensity({"chance": 0.5}) == pytest.approx(3 * np.log(0.5))
    assert own.logdensity({"chance": 2.0}) == -np.inf


def test_a_failed_assertion_makes_the_density_undefined():
    with pm.Model() as model:
        x = pm.Flat("x")
        pm.Potential("p", Assert("x must be positive")(-x, x > 0))
    own = translated(model)
    assert own.logdensity({"x": 2.0}) == -2
    assert np.isnan(own.logdensity({"x": -2.0}))


def abundance():
    sizes = pm.Poisson("sizes", pm.Gamma("mean", 2, 0.1), shape=4)
    pm.Binomial("y", sizes[:, None], pm.Beta("chance", 2, 2), observed=COUNTS.reshape(4, 3))


def scales_by_label():
    labels = pm.Categorical("labels", pm.Dirichlet("w", np.ones(3)), shape=12)
    law = pm.Normal.dist(0, pm.HalfNormal("scales", shape=3)[labels])
    pm.Censored("y", law, lower=0, upper=None, observed=np.maximum(Y, 0))


def a_chain():
    states = pm.Bernoulli("states", 0.5, shape=12)
    pm.Potential("stays", pt.eq(states[1:], states[:-1]).sum() / 2)


def missing_counts():
    pm.Poisson(
        "y", pm.Exponential("rate", 1), observed=np.ma.masked_where(np.arange(12) < 5, COUNTS)
    )


@pytest.mark.parametrize(
    ("make", "line"),
    [
        (models.occupancy, "200 of `present` (2 values): all at once, and summed out"),
        (models.mixture, "150 of `labels` (2 values): all at once, and summed out"),
        (lambda: built(abundance), "4 of `sizes` (integers): all at once"),
        (lambda: built(scales_by_label), "12 of `labels` (3 values): all at once"),
        (lambda: built(missing_counts), "5 of `y_unobserved` (integers): all at once"),
        (lambda: built(a_chain), "12 of `states` (2 values): in 2 colours"),
    ],
)
@pytest.mark.long
def test_plates_move_at_once(make, line):
    assert line in structure(make())


def selection():
    used, slabs = pm.Bernoulli("used", 0.3, shape=5), pm.Normal("slabs", 0, 10, shape=5)
    pm.Normal("y", pm.Data("x", models.DOSES[:60].reshape(12, 5)) @ (used * slabs), observed=Y)


def test_places_and_switches_carry_what_hangs_on_them():
    assert " 1 places 2 coordinates carried" in " ".join(structure(models.switch_point()).split())
    assert " 5 switches 5 coordinates carried" in " ".join(structure(built(selection)).split())


@pytest.mark.parametrize(
    "make", [models.censored, models.hierarchy, lambda: built(sums_of_exponentials)]
)
def test_branches_for_accuracy_are_no_surfaces(make):
    assert "jump or kink" not in structure(make())


def test_discrete_laws_have_their_bounds():
    with pm.Model() as model:
        size = pm.Poisson("size", 3)
        pm.Binomial("part", size, 0.5)
        pm.Binomial("fixed", pm.Data("trials", np.array([2, 7])), 0.5)
        pm.BetaBinomial("spread", n=5, alpha=1, beta=2)
        pm.DiscreteUniform("place", -2, 9)
        pm.Categorical("label", pm.Dirichlet("w", np.ones(3)))
        pm.HyperGeometric("drawn", 20, 8, 5)
        pm.Geometric("wait", 0.3)
        pm.NegativeBinomial("failures", mu=3, alpha=2)
        pm.DiscreteWeibull("life", 0.5, 1)
        pm.Truncated("few", pm.Poisson.dist(3), upper=6)
        pm.ZeroInflatedPoisson("other", 0.5, 3)
    assert translated(model).bounds == {
        **dict.fromkeys(["size", "part", "failures", "life"], (0, None)),
        **{"fixed": (0, 7), "spread": (0, 5), "place": (-2, 9), "label": (0, 2), "drawn": (0, 5)},
        **{"wait": (1, None), "few": (0, 6), "other": (None, None)},
    }


def test_each_chain_starts_at_its_own_values_and_the_rest_is_jittered():
    with pm.Model() as model:
        pm.Exponential("scale", 1)
        pm.Normal("mean")
        pm.Poisson("count", 3)
    own = translated(model, [{"scale": 2.0, "count": 9}, {"scale_log__": 3.0}])
    np.testing.assert_allclose(own.starts.positions["scale"], [np.log(2), 3], rtol=1e-6)
    np.testing.assert_array_equal(own.starts.positions["count"], [9, 3])
    assert own.starts.positions["mean"][0] != own.starts.positions["mean"][1]
    layout = own.layout_of(own.starts.positions, 1)
    guesses = own.guesses(layout, np.array([[0, 1], [0, 2]], np.uint32))
    assert layout.names() == ["count", "mean", "scale"]
    np.testing.assert_array_equal(np.isnan(guesses), [[True, False, True], [False, False, True]])
    assert guesses[0, 1] != guesses[1, 1]


def test_a_flat_prior_leaves_the_guesses_of_the_others():
    with pm.Model() as model:
        pm.Flat("flat")
        pm.Normal("mean")
    own = translated(model)
    guesses = own.guesses(own.layout_of(own.starts.positions, 1), np.zeros((1, 2), np.uint32))
    np.testing.assert_array_equal(np.isnan(guesses), [[True, False]])


def test_a_prior_whose_draws_fail_leaves_the_starts():
    with pm.Model() as model:
        pm.Truncated("n", pm.Poisson.dist(1), lower=12, max_n_steps=2)
    own = translated(model)
    guesses = own.guesses(own.layout_of(own.starts.positions, 1), np.zeros((1, 2), np.uint32))
    assert np.isnan(guesses).all()
