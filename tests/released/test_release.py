"""Programs written for each release still run, and the files that it wrote still open."""

import json
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pdmp_jax as pdmp
from tests.helpers import KEY, assert_mean, assert_moments
from tests.released.write import RUNS, TEMPERED, described

FOLDER = Path(__file__).parent
RELEASES = ["83d4185", "afe35cc"]
INTERFACE = {
    f"{release} {path}": found
    for release in RELEASES
    for path, found in json.loads((FOLDER / release / "interface.json").read_text()).items()
}
STEP, START, _ = RUNS["step"]
ABOVE = 0.880797


@pytest.mark.parametrize("path", INTERFACE)
def test_every_name_and_argument_is_still_there(path):
    then, now = INTERFACE[path], described(path.split()[1])
    assert set(then["members"]) <= set(now["members"])
    old = [name for name, *_ in then["parameters"]]
    assert [row for row in now["parameters"] if row[0] in old] == then["parameters"]
    for place, (name, kind, required, _) in enumerate(now["parameters"]):
        assert name in old or not required and (kind == "KEYWORD_ONLY" or place >= len(old))


@pytest.fixture(scope="module")
def result():
    return pdmp.sample(KEY, STEP, START)


def test_a_result_has_what_the_manual_listed(result):
    assert set(result.tuning) == {"sampler", "step_time", "cell_time"}
    for release in RELEASES:
        assert set(np.load(FOLDER / release / "step.npz")) <= set(result.state)
    assert np.shape(result.sampler.basis)[0] == 3
    assert result.sampler.refresh_rate >= 0
    assert result.info.num_events.shape == result.info.num_bound_violations.shape == (4, 1000)


def test_tuning_goes_into_build_and_sample(result):
    algorithm = pdmp.build(STEP, **result.tuning)

    def step(state, key):
        state, info = algorithm.step(key, state)
        return state, (state.position["x"], state.logdensity, state.status, info.num_events)

    x, _, status, _ = jax.lax.scan(step, algorithm.init(START), jax.random.split(KEY, 4000))[1]
    assert not status.any()
    assert_mean(x[None] > 0, ABOVE)
    assert_mean(pdmp.sample(KEY, STEP, START, **result.tuning).draws["x"] > 0, ABOVE)


@pytest.mark.long
def test_the_sampler_goes_into_skeleton(result):
    path = pdmp.skeleton(KEY, STEP, START, sampler=result.sampler, num_events=20_000)
    x = path.interpolate(jnp.linspace(0, path.time[-1], 4000))["x"]
    assert_mean(x[None] > 0, ABOVE)


@pytest.mark.long
def test_a_kernel_of_the_users():
    def barker(rng_key, velocity, crossing, law):
        passes = jax.random.uniform(rng_key) < jax.nn.sigmoid(crossing.log_ratio)
        mirrored = velocity - 2 * (velocity @ crossing.normal) * crossing.normal
        return jnp.where(passes, velocity, mirrored)

    assert pdmp.check_flux(KEY, barker, pdmp.velocity.gaussian).ok
    found = pdmp.sample(KEY, STEP, START, sampler=pdmp.bouncy_particle(boundary=barker))
    assert found.info.num_jump_crossings.sum() > 400
    assert_mean(found.draws["x"] > 0, ABOVE)


def check_orthant(x):
    # E x₁ = (1 + 2ρ) P(x₂, x₃ > 0 | x₁ = 0) φ(0) / P(x > 0), with a partial correlation of ⅓.
    assert_mean(x, 2 * (0.25 + np.arcsin(1 / 3) / (2 * np.pi)) / np.sqrt(2 * np.pi) / 0.25)


CHECKS = {
    "step": lambda p: assert_mean(p["x"] > 0, ABOVE),
    "orthant": check_orthant,
    "simplex": lambda x: assert_moments(x, 1 / 3, 18**-0.5),
    "atoms": lambda x: assert_mean(x == 0, 2.5 / (2.5 + np.sqrt(2 * np.pi))),
    "named": lambda x: assert_moments(x, 3, np.sqrt(2)),
}


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize("release", RELEASES)
def test_a_saved_state_resumes(release, name):
    (target, start, options), state = RUNS[name], np.load(FOLDER / release / f"{name}.npz")
    assert state["format"] == (1 if release == "83d4185" or name == "named" else 2)
    more = pdmp.sample(jax.random.key(1), target, start, resume=state, diagnose=False, **options)
    CHECKS[name](more.draws)
    # The old step holds only a few of today's flights, which are slow to leave a simplex's corner.
    allowed = ("The chains stick where",) * (name == "simplex")
    assert all(message.startswith(allowed) for message in more.warnings())
    np.testing.assert_allclose(more.step_time, state["stride"] * state["unit"], rtol=1e-6)
    options = {**options, "step_time": 1e-4, "num_draws": 1, "diagnose": False}
    nudged = pdmp.sample(KEY, target, start, resume=state, **options)
    np.testing.assert_allclose(nudged.state["position"], state["position"], atol=0.01)


@pytest.mark.parametrize(("name", "number"), [("step", 2), (*TEMPERED, 3)])
@pytest.mark.long
def test_a_later_format_keeps_all_its_tuning(name, number):
    state = np.load(FOLDER / "afe35cc" / f"{name}.npz")
    more = pdmp.sample(jax.random.key(1), STEP, START, resume=state)
    assert more.state["format"] == state["format"] == number
    CHECKS["step"](more.draws)
    findings = {"undefined_at", "noise", "num_moved", "witnesses", "unvisited"}
    for name in set(state) - findings - {"position", "replicas", "rejections", "round_trips"}:
        np.testing.assert_allclose(more.state[name], state[name], rtol=1e-6, err_msg=name)


def continued(path):
    """The draws after those of a pickled NumPyro run."""
    from numpyro.infer import MCMC

    kernel, state = pickle.loads((FOLDER / f"{path}.pickle").read_bytes())
    options = {"num_chains": 4, "chain_method": "vectorized", "progress_bar": False}
    mcmc = MCMC(kernel, num_warmup=1000, num_samples=1000, **options)
    mcmc.post_warmup_state = state
    mcmc.run(state.rng_key, np.zeros(4))
    return mcmc.get_samples(group_by_chain=True)


@pytest.mark.parametrize("path", ["83d4185/numpyro", "afe35cc/numpyro", "afe35cc/tempered"])
@pytest.mark.long
def test_a_pickled_numpyro_run_goes_on(path):
    assert_moments(continued(path)["x"], 0, 0.5)


@pytest.mark.long
def test_a_pickled_run_whose_discrete_sites_were_embedded_goes_on():
    draws = continued("afe35cc/discrete")
    assert draws["kind"].dtype.kind == "i"
    for name, mean in {"coins": 0.3, "kind": 1.3, "count": 3, "x": 4.9}.items():
        assert_mean(draws[name], mean)
