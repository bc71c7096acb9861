import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pdmp_jax as pdmp
from tests.helpers import KEY

X = jnp.array([0.2, 0.1])


def smooth(x, sides=None):
    return -jnp.sum(jnp.cosh(x))


def hidden_jump(x, sides):
    return smooth(x) + 0.3 * (x[0] > 0.5)


def test_an_undeclared_jump_is_found_with_its_place():
    (problem,) = pdmp.check(KEY, pdmp.Target(hidden_jump), X).problems
    assert problem.kind == "jump"
    assert "jumps by 0.3 " in problem.message
    np.testing.assert_allclose(problem.position[0], 0.5, atol=1e-5)


def test_an_undeclared_wall_is_found():
    target = pdmp.Target(lambda x, _: jnp.where(x[1] > 0, smooth(x), -jnp.inf))
    assert "falls to -inf" in str(pdmp.check(KEY, target, X))


def test_a_jump_with_no_branch_is_found_in_a_plain_density():
    report = pdmp.check(KEY, lambda x: smooth(x) + x[0] / jnp.sqrt(x[0] ** 2), X)
    assert "jumps by 2 " in str(report)


def test_a_gradient_that_is_wrong_in_one_region_is_found():
    target = pdmp.Target(
        smooth, lambda x: x[0] - 0.5, grad_fn=lambda x, far: -jnp.sinh(x) * jnp.where(far, 1.1, 1)
    )
    (problem,) = pdmp.check(KEY, target, X).problems
    assert problem.kind == "gradient"
    assert problem.position[0] > 0.5
    assert "grad_fn" in problem.message


@pytest.mark.parametrize(
    "target",
    [
        pdmp.Target(lambda x, far: smooth(x) + 0.3 * far, lambda x: x[0] - 0.5),
        pdmp.Target(lambda x, _: smooth(x) - jnp.abs(x).sum()),
        lambda x: 1e4 - jnp.sum(jnp.log1p((30 * x) ** 2)) + jnp.sin(40 * x[0]),
        lambda x: jnp.sum(jnp.log(x) - x),
    ],
    ids=["declared", "kink", "rough", "pole"],
)
@pytest.mark.long
def test_no_false_alarm(target):
    report = pdmp.check(KEY, target, X)
    assert report.ok, report


@pytest.mark.long
def test_an_unadjusted_sampler_is_checked_first():
    @jax.custom_jvp
    def clipped(x):
        return smooth(x)

    clipped.defjvp(lambda x, dx: (smooth(*x), -jnp.clip(jnp.sinh(x[0]), -0.5, 0.5) @ dx[0]))
    for target, words in ((pdmp.Target(hidden_jump), "Undeclared jump"), (clipped, "custom deriv")):
        with pytest.raises(pdmp.SamplingError, match=words):
            pdmp.sample(KEY, target, X, sampler=pdmp.bouncy_particle())
