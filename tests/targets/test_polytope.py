import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse, stats

import pdmp_jax as pdmp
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


def test_the_position_may_give_the_dimension():
    algorithm = pdmp.build(pdmp.polytope(bounds=(0, 1)), pdmp.zig_zag(), step_time=1.0)
    np.testing.assert_allclose(
        algorithm.init({"a": jnp.full(3, 0.2)}).position["a"], 0.2, rtol=1e-5
    )
    with pytest.raises(ValueError, match="number of coordinates"):
        pdmp.sample(KEY, pdmp.polytope(bounds=(0, 1)), None)


@pytest.mark.long
def test_a_density_far_narrower_than_its_body_is_too_fine_for_float32():
    body = pdmp.polytope(lambda x: -x.sum() / 3e-4, bounds=[(0, 1000)] * 4)
    with pytest.raises(pdmp.SamplingWarning, match="Bring the bounds closer"):
        pdmp.sample(KEY, body, None)
