"""Which places, switches and columns are found, and what is carried with them."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import pdmp_jax as pdmp
from pdmp_jax.targets.jumps import may_jump
from pdmp_jax.targets.stand_in import Outline
from pdmp_jax.targets.structure import structure_of
from pdmp_jax.targets.target import resolved

T = np.arange(40.0)
Y, X = np.sin(T), np.cos(np.outer(T, np.arange(30)))
START = {"a": np.ones(3), "places": np.ones(2), "scale": 1.0, "shift": 1.0}


def with_mean(mean):
    def logdensity(p):
        value = -jnp.sum(((Y - mean(p)) / p["scale"]) ** 2) / 2 - 40 * jnp.log(p["scale"])
        return jnp.where(jnp.all(p["places"] < T[:, None] + 99), value - p["a"] @ p["a"], -jnp.inf)

    return logdensity


def steps(places):
    return T[:, None] > places


def scanned(p):
    def step(last, t):
        return (last / 2 + jnp.where(t < p["places"][0], p["a"][0], 0),) * 2

    return jax.lax.scan(step, 0.0, T)[1]


@pytest.mark.parametrize(
    ("mean", "places", "carried", "diagonal", "inverted"),
    [
        (lambda p: p["a"][steps(p["places"]).sum(1)], (3, 4), (0, 1, 2), True, False),
        (lambda p: p["a"][jnp.digitize(T, jnp.sort(p["places"]))], (3, 4), (0, 1, 2), True, False),
        (lambda p: p["a"][steps(jnp.cumsum(p["places"])).sum(1)], (3, 4), (0, 1, 2), True, True),
        (lambda p: p["shift"] + steps(p["places"]) @ p["a"][:2], (3, 4), (0, 1, 6), False, False),
        (lambda p: p["a"][1] * jax.nn.relu(T - 40 * p["places"][1]), (4,), (1,), True, True),
        (scanned, (3,), (0,), True, False),
    ],
)
def test_places_and_what_hangs_on_them(mean, places, carried, diagonal, inverted):
    blocks, hinges, _ = structure_of(resolved(with_mean(mean), START)[0])
    assert (hinges.place_columns, hinges.carried) == (places, carried)
    assert (hinges.diagonal, hinges.quadratic) == (diagonal, True)
    assert bool(hinges.places.rows) == inverted
    assert (blocks is not None) == (len(places) > 1)


@pytest.mark.parametrize(
    "mean", [lambda p: p["shift"], lambda p: jnp.maximum(X[:, :3] @ p["a"], 0)]
)
def test_a_wall_or_a_slanted_kink_is_no_place(mean):
    assert structure_of(resolved(with_mean(mean), START)[0]) == (None, None, None)


@pytest.mark.parametrize(
    ("prior", "found"),
    [
        (lambda z: -z.sum(), "Column moves:\n      30 switches in `z`"),
        (lambda z: -jnp.sqrt(1.0 + z.sum()), "30 switches\n      30 coordinates carried"),
    ],
)
def test_switches_get_column_moves_if_each_has_a_prior_of_its_own(prior, found):
    def logdensity(p):
        return prior(p["z"]) - p["b"] @ p["b"] - jnp.sum((Y - X @ (p["z"] * p["b"])) ** 2)

    start = {"z": np.zeros(30, int), "b": np.zeros(30)}
    assert found in repr(pdmp.from_logdensity(pdmp.discrete(logdensity, {"z": (0, 1)}), start))


def test_an_integer_place_is_proposed_from_its_own_range_and_not_the_datas():
    target = pdmp.discrete(
        lambda p: -jnp.sum((Y - jnp.where(1900 + p["k"] > 1900 + T, *p["a"])) ** 2), {"k": (0, 39)}
    )
    sample = structure_of(resolved(target, {"k": 0, "a": np.ones(2)})[0]).hinges.places.sample
    assert (sample.min(), sample.max()) == (0, 39)


def test_a_place_with_no_forward_derivative_is_left_to_flights():
    square = jax.custom_vjp(jnp.square)
    square.defvjp(lambda x: (x**2, x), lambda x, weight: (2 * x * weight,))
    logdensity = with_mean(lambda p: p["a"][steps(square(p["places"])).sum(1)])
    assert structure_of(resolved(logdensity, START)[0]) == (None, None, None)


@pytest.mark.parametrize("inside", [lambda x: jnp.abs(x) <= 1, lambda x: (x > -1) & (x < 1)])
def test_the_two_ends_of_an_interval_do_not_cancel(inside):
    target = resolved(lambda x: jnp.sum(1.0 * inside(x[:2])) - x @ x, np.zeros(3))[0]
    np.testing.assert_array_equal(may_jump(target), [True, True, False])


@pytest.mark.parametrize(("groups", "carried"), [(10, 11), (50, 1)])
def test_a_large_set_of_added_effects_is_not_carried(groups, carried):
    def logdensity(p):
        return -jnp.sum((Y - p["effects"][:, None] - p["rise"] * (p["place"] < T)) ** 2)

    start = {"effects": np.zeros(groups), "place": 1.0, "rise": 0.0}
    assert len(structure_of(resolved(logdensity, start)[0]).hinges.carried) == carried


@pytest.mark.parametrize("gap", [0, 1])
def test_in_many_dimensions_a_branch_is_a_jump_only_if_its_sides_differ(gap):
    def logdensity(x):
        return jnp.where(x[0] > 0, gap - x[0], x[0]) - jnp.cosh(x).sum()

    assert Outline.of(resolved(logdensity, np.zeros(40))[0]).broken.sum() == gap


def test_numpyros_beta_has_no_jump():
    target = resolved(lambda x: dist.Beta(2, 3).log_prob(jax.nn.sigmoid(x)), 0.0)[0]
    assert not may_jump(target).any()
