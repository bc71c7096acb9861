import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse, stats

import pdmp_jax as pdmp
from pdmp_jax.presolve.constraints import Constraints
from pdmp_jax.presolve.rounding import rounded
from tests.helpers import KEY, assert_mean, assert_moments

pytestmark = pytest.mark.long

TIGHT = {
    "A_eq": np.repeat(np.eye(3), [6, 2, 2], axis=1),
    "b_eq": np.ones(3),
    "A_ub": np.ones((1, 10)),
    "b_ub": [3],
    "bounds": (0, 1),
}


def test_unequal_scales():
    bounds = [(0.1, 0.6), (0.3, 0.7), (0.1, 0.7), (30, 700)]
    x = pdmp.sample(KEY, pdmp.polytope(A_eq=[[1, 1, 1, 0]], b_eq=[1], bounds=bounds), None).draws
    assert_moments(x[..., [0, 1, 3]], [0.27222, 0.45556, 365], [0.1169, 0.1066, 193.41])
    np.testing.assert_allclose(x[..., :3].sum(-1), 1, atol=1e-6)


@pytest.mark.usefixtures("float64")
def test_tight_and_redundant():
    x = pdmp.sample(KEY, pdmp.polytope(**TIGHT), None).draws
    assert_moments(x[..., [0, 6]], [1 / 6, 0.5], [0.14086, 0.28868])
    np.testing.assert_allclose(x @ TIGHT["A_eq"].T, 1, atol=1e-12)


def test_ordered_with_a_jump_of_its_own():
    def logdensity(x):
        return 2.0 * (x.sum() > 0) - x @ x / 2

    rows = sparse.csr_matrix(np.eye(4, 5) - np.eye(4, 5, 1))
    x = pdmp.sample(KEY, pdmp.polytope(logdensity, A_ub=rows, b_ub=np.zeros(4)), None).draws
    assert np.all(np.diff(x) > -1e-6)
    assert_mean(x.sum(-1) > 0, 0.880797)
    # The jump is in the mean alone, so the gaps are those of ordered normals.
    assert_mean(x[..., -1] - x[..., 0], 2.325929)


def test_ordered():
    target = pdmp.polytope(lambda x: -x @ x / 2, A_ub=np.eye(4, 5) - np.eye(4, 5, 1), b_ub=[0] * 4)
    k = np.arange(1, 6)
    assert_moments(
        stats.norm.cdf(pdmp.sample(KEY, target, None).draws), k / 6, stats.beta(k, 6 - k).std()
    )


def body_of(**constraints):
    names = ("A_ub", "b_ub", "A_eq", "b_eq", "bounds")
    parsed = Constraints(*(constraints.get(name) for name in names))
    return rounded(*parsed.systems(parsed.size))


def reach(body, direction):
    """The support function, which fixes a convex set, and so the uniform law on it."""
    cost = -direction @ body.embedding
    scale = np.linalg.norm(cost)
    return (
        direction @ body.origin
        - scale * optimize.linprog(cost / scale, *body.facets, bounds=(None, None)).fun
    )


@pytest.mark.parametrize("seed", range(10))
def test_scaling_repeating_and_permuting_rows_changes_nothing(seed):
    rng = np.random.default_rng(seed)
    rows = np.vstack([rng.standard_normal((8, 6)), np.eye(6), -np.eye(6)])
    limits = np.concatenate([rng.uniform(0.1, 1, 8), np.full(12, 2.0)])
    forced = rng.standard_normal((2, 6))
    forced = np.vstack([forced, -forced.sum(0)])  # three inequalities that force two equalities
    rows, limits = np.vstack([rows, forced]), np.concatenate([limits, np.zeros(3)])
    equal, shift = rng.standard_normal((1, 6)), rng.standard_normal(6)
    limits = limits + rows @ shift
    plain = body_of(A_ub=rows, b_ub=limits, A_eq=equal, b_eq=equal @ shift)

    order = rng.permutation(np.concatenate([np.arange(23), rng.integers(23, size=30)]))
    factors, units = 10 ** rng.uniform(-8, 8, (53, 1)), 10 ** rng.uniform(-5, 5, 6)
    messy = body_of(
        A_ub=np.vstack([factors * rows[order] / units, np.zeros(6), np.ones(6)]),
        b_ub=np.concatenate([factors[:, 0] * limits[order], [0, np.inf]]),
        A_eq=np.array([[1e6], [-1e-6]]) * equal / units,
        b_eq=np.array([1e6, -1e-6]) * (equal @ shift),
    )
    assert plain.embedding.shape == messy.embedding.shape == (6, 3)
    for direction in rng.standard_normal((8, 6)):
        np.testing.assert_allclose(
            reach(messy, direction / units), reach(plain, direction), atol=1e-6
        )
    assert messy.facets.bound.min() > 0.5  # rounded: a ball of about unit size fits inside


def test_a_thin_body_is_rounded_and_a_fixed_coordinate_is_exact():
    body = body_of(
        A_ub=[[1, -1, 0, 0], [-1, 1, 0, 0]],
        b_ub=[1e-6, 0],
        bounds=[(0, 1), (0, 1), (0.3, 0.3), (1e6, 1e6 + 1e-3)],
    )
    assert body.embedding.shape == (4, 3)
    assert not body.embedding[2].any()
    unit = body._replace(origin=np.zeros(3), embedding=np.eye(3))
    assert all(0.5 < reach(unit, axis) < 3 for axis in np.vstack([np.eye(3), -np.eye(3)]))


@pytest.mark.parametrize(
    ("constraints", "words"),
    [
        ({"A_ub": [[1, 1]], "b_ub": [-1], "bounds": (0, 1)}, "empty"),
        ({"A_ub": [[0, 0]], "b_ub": [-1]}, "empty"),
        ({"A_eq": [[1, 1], [2, 2]], "b_eq": [1, 3], "bounds": (0, 1)}, "empty"),
        ({"bounds": [(0, 1), (2, 1)]}, "empty"),
        ({"A_ub": [[1, 1]], "b_ub": [0], "bounds": (0, 1)}, "single point"),
        ({"A_eq": np.eye(2), "b_eq": [1, 2]}, "single point"),
        ({"bounds": [(0, 1), (0, None)]}, "unbounded"),
        ({"A_ub": [[1, -1], [-1, 1], [-1, 0]], "b_ub": [1, 1, 0]}, "unbounded"),
        ({"A_ub": [[1, 1]]}, "together"),
        ({"A_ub": [[1, 1]], "b_ub": [1, 2]}, "one row for each"),
        ({"A_ub": [[1, np.nan]], "b_ub": [1]}, "NaN"),
        ({"A_ub": [[1, 1]], "b_ub": [1], "bounds": [(0, 1)] * 3}, "disagree"),
    ],
)
def test_each_bad_set_says_which_it_is(constraints, words):
    with pytest.raises(ValueError, match=words):
        pdmp.polytope(**constraints)


def test_the_position_may_give_the_dimension():
    algorithm = pdmp.build(pdmp.polytope(bounds=(0, 1)), pdmp.zig_zag(), step_time=1.0)
    np.testing.assert_allclose(
        algorithm.init({"a": jnp.full(3, 0.2)}).position["a"], 0.2, rtol=1e-5
    )
    with pytest.raises(ValueError, match="number of coordinates"):
        pdmp.sample(KEY, pdmp.polytope(bounds=(0, 1)), None)
