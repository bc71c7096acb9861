"""What `integrations.pymc.sample` takes, returns and refuses."""

import os
import subprocess
import sys

import arviz
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pdmp_jax as pdmp
from pdmp_jax.integrations.pymc import sample
from pdmp_jax.running.cores import count_cores
from tests.helpers import SHIFT, assert_mean, told

COUNTS = np.array([3, 0, 5, 1])


@pytest.fixture
def model():
    return ponds()


def ponds():
    with pm.Model(coords={"pond": list("abcd")}) as model:
        effort = pm.Data("effort", np.array([1.0, 2.0, 3.0, 1.0]), dims="pond")
        rate, present = pm.Gamma("rate", 2, 1), pm.Bernoulli("present", 0.5, dims="pond")
        expected = pm.Deterministic("expected", effort * (0.5 + rate * present), dims="pond")
        pm.Poisson("counts", expected, observed=COUNTS, dims="pond")
    return model


@pytest.fixture(scope="module")
def idata():
    with ponds():
        return sample(random_seed=SHIFT)


def groups(idata):
    return set(idata.groups() if arviz.__version__.startswith("0.") else idata.children)


def test_the_result_has_the_form_of_pymcs_own(model, idata):
    with model, pytensor.config.change_flags(mode="FAST_COMPILE"):
        quiet = {"progressbar": False, "compute_convergence_checks": False}
        theirs = pm.sample(2, tune=0, chains=1, step=pm.Metropolis(), **quiet)
    assert type(idata) is type(theirs)
    assert groups(idata) == groups(theirs)
    for group in ("observed_data", "constant_data"):
        assert idata[group].equals(theirs[group])
    assert set(idata.posterior.data_vars) == set(theirs.posterior.data_vars)
    for name, values in theirs.posterior.data_vars.items():
        own = idata.posterior[name]
        assert (own.dims, own.dtype, own.shape[:2]) == (values.dims, values.dtype, (4, 1000))
    assert list(idata.posterior["pond"].values) == list("abcd")
    assert idata.posterior.attrs["tuning_steps"] == 1000


def test_deterministics_and_statistics_belong_to_the_draws(idata):
    rate, present = idata.posterior["rate"].values, idata.posterior["present"].values
    expected = np.array([1, 2, 3, 1]) * (0.5 + rate[..., None] * present)
    np.testing.assert_allclose(idata.posterior["expected"], expected, rtol=1e-12)
    lp = stats.poisson.logpmf(COUNTS, expected).sum(-1) + stats.gamma.logpdf(rate, 2)
    np.testing.assert_allclose(idata.sample_stats["lp"], lp + np.log(rate / 16), rtol=1e-7)
    assert 0.3 < idata.sample_stats["acceptance_rate"].mean() <= 1
    assert not idata.sample_stats["diverging"].any()


@pytest.mark.long
def test_the_rest_of_an_analysis_runs_on_it(model, idata):
    idata, expected = idata.copy(), idata.posterior["expected"].values
    with model, pytensor.config.change_flags(mode="FAST_COMPILE"):
        pm.compute_log_likelihood(idata, progressbar=False)
        fresh = pm.sample_posterior_predictive(idata, random_seed=SHIFT, progressbar=False)
    pointwise = stats.poisson.logpmf(COUNTS, expected)
    np.testing.assert_allclose(idata.log_likelihood["counts"], pointwise, rtol=1e-6)
    assert_mean(fresh.posterior_predictive["counts"].values - expected, np.zeros(4))
    assert "expected[b]" in arviz.summary(idata).index
    arviz.plot_trace(idata, var_names=["rate"])
    arviz.plot_forest(idata, var_names=["expected"])
    assert len(plt.get_fignums()) >= 2
    plt.close("all")


def test_a_seed_fixes_the_draws_and_names_select_them(model, idata):
    options = {"model": model, "cores": 64, "progressbar": False, "return_inferencedata": True}
    same = sample(random_seed=np.random.default_rng(SHIFT), var_names=["expected"], **options)
    assert list(same.posterior.data_vars) == ["expected"]
    np.testing.assert_array_equal(same.posterior["expected"], idata.posterior["expected"])
    other = sample(random_seed=SHIFT + 1, **options)
    assert np.mean(other.posterior["rate"] == idata.posterior["rate"]) < 0.01


def test_a_checkpoint_belongs_to_its_seed_and_its_model(model, idata, tmp_path):
    path = tmp_path / "run.npz"
    for _ in range(2):
        found = sample(model=ponds(), random_seed=SHIFT, checkpoint=path)
        np.testing.assert_array_equal(found.posterior["rate"], idata.posterior["rate"])
    with pytest.raises(ValueError, match="`random_seed` differs"):
        sample(model=model, random_seed=SHIFT + 1, checkpoint=path)
    with pytest.raises(ValueError, match="deterministic variables that it keeps differ"):
        sample(model=model, random_seed=SHIFT, checkpoint=path, var_names=["rate"])
    pm.set_data({"effort": np.full(4, 7.0)}, model=model)
    with pytest.raises(ValueError, match=r"model differs.*delete the file\.$"):
        sample(model=model, random_seed=SHIFT, checkpoint=path)


def test_a_checkpoint_is_refused_if_only_a_prediction_has_changed(model, tmp_path):
    with model:
        pm.Deterministic("predicted", pm.Data("planned", 2.0) * model["rate"])
        options = {"random_seed": SHIFT, "checkpoint": tmp_path / "run.npz"}
        sample(**options)
        pm.set_data({"planned": 2.001})
        with pytest.raises(ValueError, match="deterministic variables that it keeps differ"):
            sample(**options)


def test_idata_kwargs_add_groups_and_labels(model):
    wanted = dict.fromkeys(["log_likelihood", "log_prior", "include_transformed"], True)
    wanted["coords"] = {"pond": list("wxyz")}
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        idata = sample(model=model, random_seed=SHIFT, idata_kwargs=wanted)
    rate = idata.posterior["rate"].values
    np.testing.assert_allclose(idata.posterior["rate_log__"], np.log(rate), atol=1e-12)
    np.testing.assert_allclose(idata.log_prior["rate"], stats.gamma.logpdf(rate, 2), rtol=1e-6)
    assert list(idata.posterior["pond"].values) == list("wxyz")
    assert list(idata.log_likelihood["pond"].values) == list("wxyz")


def test_the_log_likelihood_does_not_need_every_variable_to_be_kept(model):
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        options = {"var_names": ["expected"], "idata_kwargs": {"log_likelihood": True}}
        idata = sample(model=model, random_seed=SHIFT, **options)
    assert list(idata.posterior.data_vars) == ["expected"]
    pointwise = stats.poisson.logpmf(COUNTS, idata.posterior["expected"])
    np.testing.assert_allclose(idata.log_likelihood["counts"], pointwise, rtol=1e-6)


def test_new_data_are_seen(model):
    with model:
        sample(random_seed=SHIFT)
        pm.set_data({"effort": np.full(4, 7.0)})
        found = sample(random_seed=SHIFT).posterior
    np.testing.assert_allclose(found["expected"], 7 * (0.5 + found["rate"] * found["present"]))


def test_warnings_use_the_models_names_and_pymcs_arguments(model):
    with told() as messages:
        idata = sample(20, model=model, random_seed=SHIFT)
    (low,) = (message for message in messages if "effective sample size" in message)
    assert low.endswith("Raise `draws`.")
    assert not any(word in "".join(messages) for word in ("num_", "_log__", "resume"))
    assert idata.sample_stats.attrs["warnings"].splitlines() == messages
    with told() as messages:
        sample(20, model=model, random_seed=SHIFT, compute_convergence_checks=False)
    assert messages == []


@pytest.mark.skipif(count_cores() < 2, reason="one core is all that there is")
def test_a_limit_on_cores_is_not_passed_over_in_silence(model):
    with pytest.warns(UserWarning, match="though cores=1"):
        sample(model=model, random_seed=SHIFT, cores=1)


@pytest.mark.long
def test_initial_values_choose_the_mode_even_where_the_prior_would_not():
    with pm.Model():
        pm.Bernoulli("coin", 0.5)  # with an integer, some chains would start from the prior
        x = pm.Normal("x", 5, 3, initval=-10.0)
        pm.Normal("y", x**2, 1, observed=100.0)
        options = {"random_seed": SHIFT, "compute_convergence_checks": False, "tune": 200}
        assert np.all(sample(50, **options).posterior["x"] < 0)
        assert np.all(sample(50, initvals={x: 10.0}, **options).posterior["x"] > 0)


@pytest.mark.long
@pytest.mark.usefixtures("optimised")
def test_an_improper_model_is_an_error_in_its_own_names():
    with pm.Model():
        pm.HalfFlat("1|g_sigma")  # as Bambi would name it
        with pytest.raises(pdmp.SamplingError, match=r"RUNAWAY; chain 0 at 1\|g_sigma="):
            sample(random_seed=SHIFT)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"target_accept": 0.9}, TypeError, "`target_accept` does not apply here"),
        ({"nuts_sampler": "nutpie"}, TypeError, "chosen from the model's structure"),
        ({"return_inferencedata": False}, TypeError, "no MultiTrace"),
        ({"num_draws": 10}, TypeError, "give `draws` in place of `num_draws`"),
        ({"temperng": True}, TypeError, "unexpected keyword argument 'temperng'"),
        ({"draws": 0}, ValueError, "^draws must be an integer"),
        ({"tune": -1}, ValueError, "^tune must be an integer"),
        ({"chains": 2.0}, ValueError, "^chains must be an integer"),
        ({"cores": 0}, ValueError, "^cores must be an integer"),
        ({"draws": 10**9, "chains": 1000}, ValueError, "draws=1,000,000,000 needs at least"),
        ({"tempering": True, "tune": 0}, ValueError, "`tune` cannot be 0"),
        ({"var_names": ["rates"]}, ValueError, "var_names must name some of"),
        ({"idata_kwargs": {"save_warmup": True}}, ValueError, r"not \['save_warmup'\]"),
        ({"initvals": {"expected": 1}}, ValueError, "initvals names 'expected'"),
        ({"initvals": [{}, {}]}, ValueError, "one for each of 4 chains"),
        ({"initvals": {"rate": -1.0}}, ValueError, "'rate' is not strictly inside"),
        ({"initvals": {"present": [0, 1]}}, ValueError, r"'present' has shape \(2,\)"),
        ({"model": "y ~ x"}, TypeError, "model must be a pymc.Model"),
        ({"model": pm.Model()}, ValueError, "no free variable"),
    ],
)
def test_bad_arguments_are_refused(model, options, error, words):
    with pytest.raises(error, match=words):
        sample(**{"model": model} | options)


def test_what_cannot_be_sampled_is_named():
    with pm.Model():
        pm.Censored("clipped", pm.Normal.dist(), lower=0, upper=None)
        with pytest.raises(ValueError, match="'clipped' is censored and not observed"):
            sample()
    with pm.Model():
        first = pt.as_tensor(COUNTS)[: pm.DiscreteUniform("end", 1, 3)].sum()
        pm.Deterministic("first", first)
        with pytest.raises(NotImplementedError, match="`var_names` can leave out"):
            sample()
        pm.Potential("bonus", 0.1 * first)
        with pytest.raises(NotImplementedError, match="(?s)log density cannot run.*switch"):
            sample()


@pytest.mark.long
def test_the_users_process_is_left_as_it_was(tmp_path):
    code = """
import os, sys, jax, pymc as pm
from pdmp_jax.integrations.pymc import sample
with pm.Model():
    pm.Normal("x", 1e9, 1e-3)
    x = sample(tune=200, random_seed=0, compute_convergence_checks=False).posterior["x"]
assert x.dtype == "float64" and abs(x.mean() - 1e9) < 0.01
assert "XLA_FLAGS" not in os.environ and "pymc.sampling.jax" not in sys.modules
assert jax.device_count() == 1 and jax.numpy.zeros(1).dtype == "float32"
assert jax.config.jax_compilation_cache_dir is None
"""
    ours = "XLA_FLAGS", "JAX_COMPILATION_CACHE_DIR"
    env = {key: value for key, value in os.environ.items() if key not in ours}
    env |= {"PYTENSOR_FLAGS": f"compiledir={tmp_path},cxx="}
    env |= {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    done = subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert any((tmp_path / "pdmp_jax").glob("jit_run_block*"))
