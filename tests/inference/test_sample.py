"""What `sample` promises besides the right draws. Most tests share one compiled target."""

import dataclasses
import json

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import pdmp_jax as pdmp
from pdmp_jax.running import runner
from pdmp_jax.xla.settings import full_precision
from tests.helpers import KEY, assert_mean, assert_moments

START = {"x": 0.0, "y": jnp.zeros(2)}


def stepped(threshold):
    return lambda p: 2.0 * (p["x"] > threshold) - (p["x"] ** 2 + p["y"] @ p["y"]) / 2


def share_above(threshold):
    return np.e**2 * stats.norm.sf(threshold) / (1 + (np.e**2 - 1) * stats.norm.sf(threshold))


STEP = stepped(jnp.zeros(()))


@pytest.fixture(scope="module")
def result():
    return pdmp.sample(KEY, STEP, START)


def test_shapes_and_summary(result):
    chex.assert_shape([result.draws["x"], result.logdensity, *result.info], (4, 1000))
    chex.assert_shape(result.draws["y"], (4, 1000, 2))
    np.testing.assert_allclose(result.logdensity, jax.vmap(jax.vmap(STEP))(result.draws), atol=1e-5)
    summary = result.summary()
    assert summary.names == ["x", "y[0]", "y[1]"]
    np.testing.assert_allclose(summary["mean"][0], result.draws["x"].mean(), rtol=1e-5)
    assert summary["ess_bulk"].min() > 400
    assert "r_hat" in str(summary).splitlines()[0]
    assert len(np.unique(result.draws["x"][:, 0])) == 4


def test_the_same_key_gives_the_same_draws_with_a_bar_and_without_compiling(result, capsys):
    compiled = []

    def listen(event, seconds, **details):
        compiled.extend([details] if "backend_compile" in event else [])

    other = stepped(jnp.ones(()))
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        again = pdmp.sample(KEY, STEP, START, progress_bar=True)
        moved = pdmp.sample(KEY, other, START)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert compiled == []
    assert "2000/2000" in capsys.readouterr().err
    chex.assert_trees_all_equal(again.draws, result.draws)
    assert_mean(moved.draws["x"] > 1, share_above(1))


@pytest.mark.long
def test_ctrl_c_returns_the_draws_so_far(result, monkeypatch):
    block, calls = runner.Runner._timed_block, []

    def interrupted(self, plan, part, *rest):
        if part.first >= 0:
            calls.append(part)
            if len(calls) == 2:
                raise KeyboardInterrupt
        return block(self, plan, part, *rest)

    monkeypatch.setattr(runner, "_BLOCK_SECONDS", 1e-3)
    monkeypatch.setattr(runner.Runner, "_timed_block", interrupted)
    with pytest.warns(pdmp.SamplingWarning, match="Interrupted"):
        partial = pdmp.sample(KEY, STEP, START, diagnose=False)
    kept = partial.logdensity.shape[1]
    assert 0 < kept < 1000
    np.testing.assert_array_equal(partial.draws["x"], result.draws["x"][:, :kept])
    np.testing.assert_array_equal(partial.state["position"][:, 0], result.draws["x"][:, kept - 1])


def test_a_saved_run_continues(result, tmp_path):
    np.savez(tmp_path / "state.npz", **result.state)
    more = pdmp.sample(jax.random.key(1), STEP, START, resume=np.load(tmp_path / "state.npz"))
    chex.assert_trees_all_close(more.tuning, result.tuning)
    assert_mean(more.draws["x"] > 0, share_above(0))
    nudge = pdmp.sample(
        KEY, STEP, START, resume=result, step_time=1e-3, num_draws=1, diagnose=False
    )
    np.testing.assert_allclose(nudge.draws["y"][:, 0], result.draws["y"][:, -1], atol=0.01)


FORMAT_1 = """{"format": 1, "position": [[0.5, 0, 1], [1, 1, 0], [-0.2, 0.3, 0], [0.1, -1, 2]],
    "caution": [1, 1, 1, 1], "basis": [0.75, 1, 1], "center": [0.6, 0, 0], "unit": 1,
    "stride": 2.5, "churn": 1}"""


def test_format_1_still_opens():
    state = {name: np.array(value) for name, value in json.loads(FORMAT_1).items()}
    more = pdmp.sample(KEY, STEP, START, resume=state)
    assert more.step_time == 2.5
    np.testing.assert_array_equal(more.sampler.basis, [0.75, 1, 1])
    assert_mean(more.draws["x"] > 0, share_above(0))
    with pytest.raises(ValueError, match="format 3"):
        pdmp.sample(KEY, STEP, START, resume={**state, "format": 3})


@pytest.mark.long
def test_what_the_user_set_stays(result):
    sampler = pdmp.zig_zag(refresh_rate=0.25, basis=[1.0, 2.0, 0.5])
    fixed = pdmp.sample(KEY, STEP, START, sampler=sampler, step_time=3.0, cell_time=0.5)
    assert (fixed.sampler.refresh_rate, fixed.step_time, fixed.cell_time) == (0.25, 3.0, 0.5)
    np.testing.assert_array_equal(fixed.sampler.basis, sampler.basis)
    assert_mean(fixed.info.num_refreshments, 0.75)
    chex.assert_trees_all_equal(
        pdmp.sample(KEY, STEP, START, **result.tuning).tuning, result.tuning
    )


def test_warnings(result):
    def warnings(**changes):
        return " ".join(dataclasses.replace(result, **changes).warnings())

    x, y = result.draws["x"], result.draws["y"]
    assert warnings() == ""
    assert "R-hat" in warnings(draws={"x": x + jnp.arange(4)[:, None], "y": y})
    assert "sample size is only" in warnings(draws={"x": jnp.repeat(x[:, :40], 25, 1), "y": y})
    assert "too coarse for x" in warnings(draws={"x": x + 1e6, "y": y})
    assert "too coarse for the log density" in warnings(logdensity=result.logdensity - 1e6)
    bounces = jnp.ones_like(result.info.num_bounces)
    info = result.info._replace(num_bounces=bounces)
    often = info._replace(num_bound_violations=bounces * (jnp.arange(1000) < 10))
    assert "estimated bound" in warnings(info=often)
    once = info._replace(num_bound_violations=(0 * bounces).at[0, 0].set(1))
    assert warnings(info=once) == ""
    assert "Bound violations: 1 in" in str(dataclasses.replace(result, info=once).summary())


@pytest.mark.long
def test_violations_are_counted_and_tighten_the_bound():
    def rippled(x):
        return jnp.exp(-((x / 0.05) ** 2)) - x**2 / 2

    found = pdmp.sample(
        KEY, rippled, 1.0, sampler=pdmp.zig_zag(), num_warmup=0, num_draws=4000, diagnose=False
    )
    early, late = np.asarray(found.info.num_bound_violations).reshape(4, 2, -1).sum((0, 2))
    assert early > late
    assert np.all(found.state["caution"] > 1)


@pytest.mark.long
def test_jit_and_vmap_over_a_traced_threshold():
    def run(key, threshold):
        return pdmp.sample(key, stepped(threshold), START, num_warmup=200)

    thresholds = np.array([-1.0, 1.0], np.float32)
    batch = jax.jit(jax.vmap(run))(jax.random.split(KEY), thresholds)
    assert not batch.status.any()
    for x, threshold in zip(batch.draws["x"], thresholds, strict=True):
        assert_mean(x > threshold, share_above(threshold))


@pytest.mark.large
def test_a_wall_that_moves_between_jitted_calls():
    def half_line(wall):
        return lambda x: jnp.where(x > wall, -(x**2) / 2, -jnp.inf)

    @jax.jit  # the first wall's tuning serves the others badly, so the runs are long
    def carry_on(key, wall, state):
        return pdmp.sample(key, half_line(wall), 0.0, resume=state, num_draws=6000)

    state = {name: np.float32(1) for name in ("unit", "stride", "churn")}
    state |= {"format": 1, "position": jnp.zeros((4, 1)), "caution": jnp.ones(4)}
    state |= {"basis": jnp.ones(1), "center": jnp.zeros(1)}
    state = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), state)
    for seed, wall in enumerate([-1.0, 2.0, 0.0]):
        found = carry_on(jax.random.key(seed), wall, state)
        state, exact = found.state, stats.truncnorm(wall, np.inf)
        assert_moments(found.draws[:, 20:], exact.mean(), exact.std())


def opaque_normal(mean):
    def grad_fn(x, positive):
        return jax.pure_callback(lambda x, m: np.asarray(m) - np.asarray(x), x, x, mean)

    def logdensity(x, positive):
        return jnp.where(positive, -((x - mean) ** 2) / 2, -jnp.inf)

    return pdmp.Target(logdensity, lambda x: x, grad_fn=grad_fn)


@pytest.mark.long
def test_an_opaque_gradient_and_no_gradient_through_draws():
    def loss(mean):
        draws = pdmp.sample(KEY, opaque_normal(mean), 1.0, num_warmup=0, num_draws=500).draws
        return mean * draws.mean(), draws

    gradient, draws = jax.grad(loss, has_aux=True)(0.0)
    assert gradient == draws.mean()
    assert_moments(draws, stats.halfnorm.mean(), stats.halfnorm.std())


@pytest.mark.usefixtures("float64")
@pytest.mark.long
def test_the_dtype_follows_the_position():
    data = np.array([0.5, 1.5])
    start = {"a": np.float32(1), "b": np.ones(2, np.float32)}

    def logdensity(p):
        return -jnp.cosh(p["a"]) - jnp.abs(p["b"] - data).sum() + 1.0 * (jnp.floor(p["a"]) == 0)

    found = pdmp.sample(KEY, logdensity, start)
    assert {leaf.dtype for leaf in jax.tree.leaves(found.draws)} == {np.dtype("float32")}
    assert_moments(found.draws["b"], data, np.sqrt(2))


def test_export_lowers_for_cuda():
    def run(key):
        def logdensity(x):
            return 1.0 * (jnp.sin(x[0]) > x[1]) - jnp.cosh(x).sum()

        return pdmp.sample(key, logdensity, jnp.zeros(2), chain_method="vectorized").draws

    exported = jax.export.export(jax.jit(run), platforms=["cuda"])(KEY)
    assert exported.platforms == ("cuda",)
    assert "callback" not in exported.mlir_module()
    assert exported.out_avals[0].shape == (4, 1000, 2)


@pytest.mark.long
def test_memory_grows_with_the_draws_and_not_with_the_events():
    def scratch(step_time, num_draws):
        def run(key):
            options = {"num_warmup": 0, "step_time": step_time, "num_draws": num_draws}
            return pdmp.sample(key, lambda x: -x @ x, jnp.zeros(20), **options).draws

        memory = jax.jit(run).lower(KEY).compile().memory_analysis()
        return memory.temp_size_in_bytes + memory.output_size_in_bytes

    base = scratch(1.0, 100)
    assert scratch(1e4, 100) < 1.01 * base
    assert 5 * base < scratch(1.0, 1000) < 10 * base


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_full_precision_is_asked_for_only_where_it_is_not_the_default(backend, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    with full_precision():
        program = jax.make_jaxpr(lambda x: x @ x)(np.ones(2))
    assert ("HIGHEST" in str(program)) == (backend == "gpu")
