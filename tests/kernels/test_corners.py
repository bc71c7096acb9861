"""Inputs on which a proof or a shortcut could go wrong without a sound."""

import jax
import jax.numpy as jnp
import jax.scipy.stats as jstats
import numpy as np
import pytest
from scipy import stats

import pdmp_jax as pdmp
from pdmp_jax.targets.survey import survey
from tests.helpers import KEY, LEVEL, assert_mean, evolve


def test_a_comparison_with_infinity_is_still_a_branch():
    def logdensity(x):
        inside = (jstats.uniform.logpdf(x[0]) > -jnp.inf) & (jstats.uniform.pdf(x[1]) > 0)
        return jnp.where(inside, 0.0, -jnp.inf)

    starts = np.random.default_rng(0).random((5000, 2))
    ends, info = evolve(logdensity, starts, pdmp.zig_zag())
    assert info.num_hits.sum() > 5000
    assert stats.kstest(ends, "uniform", axis=0).pvalue.min() > LEVEL


@pytest.mark.long
def test_a_wall_at_the_edge_of_an_atom_lets_the_chain_in():
    target = pdmp.spike_and_slab(lambda x: jnp.where(3 * x[0] >= 0, -x @ x / 2, -jnp.inf), 1.0)
    x = pdmp.sample(KEY, target, jnp.ones(32), num_warmup=0, diagnose=False).draws
    assert_mean(x[..., 0] == 0, 1 / (1 + np.sqrt(np.pi / 2)))


def test_a_masked_gaussian_is_not_taken_for_a_diagonal_one():
    precision, seen = np.array([[2.0, 1], [1, 2]]), np.array([True, False])

    def logdensity(x):
        rows = jnp.stack([x, x - 1])
        return jnp.where(seen, -jnp.sum(rows @ precision * rows, axis=1) / 2, 0).sum()

    root = survey(pdmp.from_logdensity(logdensity, jnp.zeros(2))).gaussian[1]
    np.testing.assert_allclose(root @ root.T, np.linalg.inv(precision), rtol=1e-5)


def test_a_custom_rule_sees_new_data():
    data = {"mean": np.zeros(2, np.float32)}
    logdensity = jax.custom_vjp(lambda x: -jnp.sum((x - data["mean"]) ** 2) / 2)
    logdensity.defvjp(lambda x: (logdensity(x), x), lambda x, g: (g * (data["mean"] - x),))
    gradient = jax.jit(lambda target: target.gradient(jnp.zeros(2), ()))
    for mean in (0.0, 5.0):
        data["mean"] = np.full(2, mean, np.float32)
        np.testing.assert_allclose(gradient(pdmp.from_logdensity(logdensity, jnp.zeros(2))), mean)
    first, second = (pdmp.from_logdensity(logdensity, jnp.zeros(2)) for _ in range(2))
    assert first.program is second.program


def test_small_jumps_on_a_large_log_density_add_up():
    def stairs(x):
        return jnp.where((x > 0) & (x < 100), -5e4 - 0.02 * jnp.floor(x), -jnp.inf)

    options = {"sampler": pdmp.zig_zag(basis=[30.0]), "num_warmup": 0, "diagnose": False}
    heights = np.exp(-0.02 * np.arange(100))
    steps = np.floor(pdmp.sample(KEY, stairs, 5.5, **options).draws)
    assert_mean(steps, heights @ np.arange(100) / heights.sum())


@pytest.mark.parametrize("speed", [1.0, -1.0], ids=["just crossed", "about to hit"])
def test_a_step_that_ends_past_a_cusp_by_rounding_goes_on(speed):
    algorithm = pdmp.build(lambda x: -(jnp.abs(x) ** 1.5), pdmp.zig_zag(), step_time=1e-9)
    state = algorithm.init(1.0, KEY)._replace(position=-6e-8, velocity=jnp.array([speed]))
    state, _ = algorithm.step(KEY, state)
    assert state.status == 0
    assert abs(state.logdensity) < 1e-6


ROWS = np.random.default_rng(0).standard_normal((1000, 5))


@pytest.mark.parametrize(
    ("logdensity", "size"),
    [
        (lambda x: -jnp.sum(jnp.abs(x) ** 1.5), 1),
        (lambda x: -jnp.where(x @ x > 0, jnp.sqrt(x @ x), 0), 3),
        (lambda x: -jnp.abs(ROWS @ x).sum() / 100 - x @ x / 2, 5),
    ],
    ids=["NaN just past the surface", "double root", "a thousand planes"],
)
@pytest.mark.long
@pytest.mark.usefixtures("optimised")
def test_a_path_from_where_surfaces_meet_gets_away(logdensity, size):
    sampler = pdmp.bouncy_particle()
    path = pdmp.skeleton(KEY, logdensity, jnp.zeros(size), sampler=sampler, num_events=40_000)
    assert path.time[-1] > 1
    assert np.all(path.variance() > 1e-3)
