import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pdmp_jax as pdmp
from pdmp_jax import Event
from pdmp_jax.events import tables
from pdmp_jax.integrations.plots import plot_trajectory
from tests.helpers import KEY, assert_mean, rotation

PRECISION = np.array([[2.0, 0.8, 0], [0.8, 1, 0.3], [0, 0.3, 1]])
NORMALS = np.random.default_rng(0).standard_normal((6, 3))
NORMALS[5] = -3 * NORMALS[4]  # the same plane twice


def logdensity(x):
    jumps = jnp.sum((NORMALS[3:] @ x > 0) * np.array([0.7, -0.5, 0.3]))
    return jnp.where(jnp.all(NORMALS[:3] @ x < 1), jumps - x @ PRECISION @ x / 2, -jnp.inf)


def one_step(logdensity, sampler, aligned=False):
    start, key = jnp.full(3, 0.1), pdmp.loops.fast_key(KEY)
    target = pdmp.from_logdensity(logdensity, start)

    @jax.jit
    def run():
        plan = pdmp.plan.make_plan(target, settled, matched, tabled=True, aligned=aligned)
        state = pdmp.state.launched(key, target, sampler.law, pdmp.state.fresh_state(target, start))
        return plan.tables, *pdmp.engine.advance(key, plan, state, 15.0)[:2]

    settled, matched = pdmp.plan.with_reference(target, sampler)
    return run()


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    "sampler",
    [pdmp.bouncy_particle(basis=rotation(3)), pdmp.zig_zag(basis=rotation(3)), pdmp.boomerang()],
    ids=lambda sampler: sampler.dynamics.name,
)
@pytest.mark.long
def test_tables_give_the_path_of_the_general_parts(sampler, monkeypatch):
    used, fast, info = one_step(logdensity, sampler)
    monkeypatch.setattr(tables, "_BUDGET", 0)
    monkeypatch.setattr(tables, "_FEW_PAIRS", 0)
    unused, general, general_info = one_step(logdensity, sampler)
    assert used.planes is not None
    assert unused == tables.Tables()
    assert info.num_hits == general_info.num_hits > info.num_crossings > 3
    assert (info.num_bounces == 0) == (sampler.dynamics.name == "boomerang")
    np.testing.assert_allclose(fast.position, general.position, atol=1e-7)


@pytest.mark.usefixtures("float64")
def test_a_box_gives_the_path_of_the_general_part(monkeypatch):
    def box(x):
        inside = jnp.all(jnp.abs(x[::-1][:2]) < np.array([0.5, 1])) & (-2 * x[0] < 1) & (x[1] < 0.7)
        return jnp.where(inside, -x @ x / 2, -jnp.inf)

    sampler = pdmp.bouncy_particle(basis=[1.0, -2.0, 0.5])
    used, fast, info = one_step(box, sampler, aligned=True)
    monkeypatch.setattr(tables, "_BUDGET", 0)
    _, general, general_info = one_step(box, sampler)
    np.testing.assert_array_equal(used.box, [[-0.5, -1, -0.5], [np.inf, 0.7, 0.5]])
    assert info.num_hits == general_info.num_hits > 10
    np.testing.assert_allclose(fast.position, general.position, atol=1e-7)


@pytest.mark.parametrize(
    "sampler",
    [pdmp.zig_zag(basis=[1.0, 2.0]), pdmp.boomerang(center=[0.5, 0.0])],
    ids=["line", "arc"],
)
@pytest.mark.long
def test_a_path_its_averages_and_its_picture(sampler):
    def step(x):
        return jnp.where(x[1] > -1, 2.0 * (x[0] > 0) - x @ x / 2, -jnp.inf)

    path = pdmp.skeleton(KEY, step, jnp.ones(2), sampler=sampler, num_events=10_000)
    kind, position = np.asarray(path.kind), np.asarray(path.position)
    assert position.shape == (10_001, 2)
    assert kind[0] == Event.START
    assert set(kind[1:]) == {Event.BOUNCE, Event.REFLECTION, Event.CROSSING, Event.REFRESHMENT}
    np.testing.assert_allclose(position[kind == Event.CROSSING, 0], 0, atol=1e-5)
    np.testing.assert_allclose(path.interpolate(path.time[1:50] - 1e-5), position[1:50], atol=1e-3)
    assert np.isnan(path.interpolate(-1.0)).all()

    dense = np.asarray(path.interpolate(np.linspace(0, path.time[-1], 400_000)), float)
    np.testing.assert_allclose(path.mean(), dense.mean(0), atol=1e-3)
    np.testing.assert_allclose(path.covariance(), np.cov(dense.T), atol=1e-3)
    np.testing.assert_allclose(path.variance(), dense.var(0), atol=1e-3)
    assert_mean(dense[None, ::50, 0] > 0, 0.880797)

    ax = plot_trajectory(path, step, limits=((-2, 2), (-2, 2)))
    assert len(ax.get_legend().get_texts()) == 5
    shade = np.asarray(ax.images[0].get_array())
    assert shade[:70, :, 3].all()  # below the wall
    assert shade[200, 148:152, 3].any()  # the jump
    assert not shade[200, 160:, 3].any()


def test_a_failed_path_is_kept():
    with pytest.raises(pdmp.SamplingError, match="improper") as caught:
        pdmp.skeleton(KEY, lambda x: x, 0.0, sampler=pdmp.zig_zag(), num_events=5)
    assert caught.value.result.kind[-1] == Event.FAILED
    assert caught.value.result.position[0] == 0
