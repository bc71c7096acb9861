import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import pdmp_jax as pdmp
from tests.helpers import KEY, assert_mean

pytestmark = pytest.mark.long

PRECISION = np.array([[2.0, 1.0, 0.3], [1.0, 1.5, 0.2], [0.3, 0.2, 1.0]])
SHIFT, WEIGHT = np.array([1.5, 0.3, -1.0]), np.array([2.0, 1.0, 0.0])


def enumerated():
    models, masses = np.array(list(itertools.product([False, True], repeat=3))), []
    for model in models:
        block, shift = PRECISION[model][:, model], SHIFT[model]
        integral = (
            np.exp(shift @ np.linalg.solve(block, shift) / 2)
            / np.linalg.det(block / (2 * np.pi)) ** 0.5
        )
        masses.append(integral * WEIGHT[~model].prod())
    return masses @ models / np.sum(masses)


@pytest.mark.parametrize(
    "make", [pdmp.bouncy_particle, pdmp.zig_zag, pdmp.coordinate, pdmp.boomerang]
)
def test_inclusion_probabilities_match_the_enumeration(make):
    target = pdmp.spike_and_slab(lambda x: SHIFT @ x - x @ PRECISION @ x / 2, WEIGHT)
    x = pdmp.sample(KEY, target, jnp.zeros(3), sampler=make(), diagnose=False).draws
    assert_mean(x[..., :2] != 0, enumerated()[:2])
    assert np.all(x[..., 2] != 0)


def test_walls_and_jumps_on_the_plateau():
    """At zero, >, >= and == differ."""

    def logdensity(x):
        value = (
            1.0 * (x[1] > 0) - 1.0 * (x[2] == 0) + 1.0 * (x[3] >= 0) - jnp.sum((x - 0.5) ** 2) / 2
        )
        return jnp.where(x[0] >= 0, value, -jnp.inf)

    x = pdmp.sample(KEY, pdmp.spike_and_slab(logdensity, 1.5), jnp.zeros(4)).draws
    density = stats.norm(0.5).pdf
    atom, below, above = (
        1.5 * density(0),
        *(integrate.quad(density, *ends)[0] for ends in ((-9, 0), (0, 9))),
    )
    masses = np.array([[0, 1, 1], [1, 1, np.e], [1, 1 / np.e, 1], [1, np.e, np.e]]) * [
        below,
        atom,
        above,
    ]
    assert x[..., 0].min() == 0
    assert_mean(x == 0, masses[:, 1] / masses.sum(1))
    assert_mean(x > 0, masses[:, 2] / masses.sum(1))


def test_init_at_an_atom_leaves_the_target_invariant():
    """The place on the plateau is auxiliary, so the first step has to draw it."""
    algorithm = pdmp.build(
        pdmp.spike_and_slab(lambda x: -(x**2) / 2, 2.5), pdmp.zig_zag(), step_time=1.0
    )
    rng, share = np.random.default_rng(0), 2.5 / (2.5 + np.sqrt(2 * np.pi))
    starts = np.where(rng.random(10_000) < share, 0, rng.standard_normal(10_000))
    ends = jax.lax.map(
        lambda pair: algorithm.step(pair[0], algorithm.init(pair[1]))[0].position,
        (jax.random.split(KEY, 10_000), starts),
    )
    assert_mean(ends[None] == 0, share)


@pytest.mark.parametrize("weight", [-1.0, np.nan, np.ones(5)])
def test_bad_weights(weight):
    with pytest.raises(ValueError, match="weight must be"):
        pdmp.sample(KEY, pdmp.spike_and_slab(jnp.sum, weight), jnp.zeros(3))
