"""Walls whose side the data decide."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pdmp_jax.tracing.walls import FREE as F
from tests.tracing.test_opaque import traced

Z = np.zeros(4, np.float32)
Y = np.array([True, False, False, True])


def wall(inside):
    return jnp.where(inside, 0.0, -jnp.inf).sum()


WALLS = {
    "==": (lambda z, y: wall(jnp.all((z > 0) == y)), [[1, 0, 0, 1]]),
    "!=": (lambda z, y: wall((z > 0) != y), [[0, 1, 1, 0]]),
    "xor": (lambda z, y: wall(~jnp.any((z > 0) ^ y)), [[1, 0, 0, 1]]),
    "integers": (lambda z, y: wall((z > 0) == y.astype(int)), [[1, 0, 0, 1]]),
    "signs": (lambda z, y: wall(jnp.where(z > 0, 1, -1) == 2.0 * y - 1), [[1, 0, 0, 1]]),
    "two tests": (lambda z, y: wall(jnp.where(y, z > 0, z < 0)), [[1, F, F, 1], [F, 1, 1, F]]),
    "either": (lambda z, y: wall(y & (z > 0) | ~y & (z < 0)), [[1, F, F, 1], [F, 1, 1, F]]),
    "flipped": (lambda z, y: wall(jnp.where(y == 1, z, -z) > 0), [[1, 1, 1, 1]]),
    "two walls": (
        lambda z, y: jnp.where(y, *(jnp.where(t, 0, -jnp.inf) for t in (z > 0, z < 0))).sum(),
        [[1, F, F, 1], [F, 1, 1, F]],
    ),
    "mask": (lambda z, y: wall(jnp.all((z > 0) | ~y)), [[1, F, F, 1]]),
    "masked box": (lambda z, y: wall((jnp.abs(z) < 1) | y), [[F, 1, 1, F]] * 2),
    "bernoulli": (lambda z, y: jnp.log(y * (z > 0.0) + (1.0 - y) * 0.5).sum(), [[1, F, F, 1]]),
    "a table": (lambda z, y: jnp.where(z > 0, 0.0, jnp.log(1.0 * y)).sum(), [[F, 1, 1, F]]),
    "one for all": (lambda z, y: wall((z[:1] > 0) | y), [[1]]),
}


@pytest.mark.parametrize("name", WALLS)
def test_data_decide_the_side(name):
    logdensity, expected = WALLS[name]
    target = traced(lambda z: logdensity(z, jnp.asarray(Y)), Z)
    required = target.required()
    assert all(type(part) is np.ndarray and part.dtype == np.int8 for part in required)
    assert all(site.may_be_wall for site in target.sites)
    np.testing.assert_array_equal(required, expected)
    under_jit = jax.jit(lambda y: traced(lambda z: logdensity(z, y), Z).required())
    np.testing.assert_array_equal(under_jit(Y), expected)


def test_new_data_give_new_sides():
    first, second = (traced(lambda z, y=y: wall((z > 0) == y), Z) for y in (Y, ~Y))
    assert first.program is second.program
    np.testing.assert_array_equal([first.required(), second.required()], [[Y], [~Y]])


@pytest.mark.parametrize(
    "logdensity",
    [
        lambda z: -jnp.sum((z > 0) != Y) * 1.0,
        lambda z: jnp.where((z > 0) == Y, 0.0, -5.0).sum(),
        lambda z: jnp.mean((z > 0) == Y) * jnp.asarray(Y).sum(),
        lambda z: wall(jnp.any((z > 0) == Y)),
        lambda z: -jnp.abs(z - Y).sum(),
    ],
    ids=["0-1 loss", "a penalty", "accuracy", "a way round", "kinks"],
)
def test_what_no_data_could_make_a_wall(logdensity):
    target = traced(logdensity, Z)
    assert [site.may_be_wall for site in target.sites] == [False]
    np.testing.assert_array_equal(target.required(), [[F] * 4])
