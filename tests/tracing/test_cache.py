"""Two functions share an analysis only if they agree in value and in derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.tracing.test_opaque import X, decay, traced


def with_jvp(function, slope):
    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(lambda x, dx: (function(*x), slope * dx[0]))
    return lambda x: wrapped(x).sum()


def with_vjp(function, slope):
    wrapped = jax.custom_vjp(function)
    wrapped.defvjp(lambda x: (function(x), None), lambda _, g: (slope * g,))
    return lambda x: wrapped(x).sum()


@pytest.mark.parametrize("wrap", [with_jvp, with_vjp])
@pytest.mark.parametrize(
    "function",
    [lambda x: x, jnp.sin, lambda x: jax.nn.softplus(x)],
    ids=["empty", "ordinary", "listed as smooth"],
)
def test_each_custom_rule_is_its_own(wrap, function):
    for slope in (2.0, 3.0, np.float32([4, 5]), np.float32([4, 6])):
        target = traced(wrap(function, slope))
        np.testing.assert_array_equal(target.gradient(X, ()), slope * np.ones(2))
        np.testing.assert_array_equal(target.density.gradient(X), slope * np.ones(2))


def test_each_callback_is_its_own():
    def calling(shift):
        return lambda x: jax.pure_callback(lambda a: np.asarray(a) + shift, x[0], x[0])

    assert [traced(calling(shift)).density(X) for shift in (1, 2)] == [X[0] + 1, X[0] + 2]


def test_the_sign_of_a_zero_tells_functions_apart():
    values = [traced(lambda x, z=zero: x[0] / z).density(X) for zero in (0.0, -0.0)]
    assert values == [np.inf, -np.inf]


@pytest.mark.long
def test_a_solver_traced_again_is_recognised():
    assert traced(decay).program is traced(decay).program
