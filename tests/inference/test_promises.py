"""No draw is lost or repeated, a run that cannot fit is refused, and blame goes where it is due."""

import _thread
import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import pdmp_jax as pdmp
from pdmp_jax.adaptation.pool import Pool
from pdmp_jax.inference import limits
from pdmp_jax.xla.loops import open_uniforms
from tests.helpers import KEY, assert_moments

X = jnp.zeros(2)


def normal(x):
    return -x @ x / 2


@pytest.fixture(scope="module")
def result():
    return pdmp.sample(KEY, normal, X)


def test_the_first_key_gives_new_draws_on_every_resume(result):
    runs = [result]
    for _ in range(3):
        runs.append(pdmp.sample(KEY, normal, X, resume=runs[-1].state))
    draws = np.stack([run.draws[:, 100:].ravel() for run in runs])
    assert np.abs(np.triu(np.corrcoef(draws), 1)).max() < 0.1
    np.testing.assert_array_equal(pdmp.sample(KEY, normal, X, resume=result).draws, runs[1].draws)


@pytest.mark.long
def test_a_stream_does_not_repeat_though_the_chains_end_where_they_began():
    target, runs = pdmp.spike_and_slab(normal, 30.0), []
    state = pdmp.sample(KEY, target, X, diagnose=False).state
    for _ in range(2):
        at_zero = state | {"position": 0 * state["position"]}
        runs.append(pdmp.sample(KEY, target, X, resume=at_zero, diagnose=False))
        state = runs[-1].state
    assert not np.any((runs[0].draws == runs[1].draws) & (runs[0].draws != 0))


@pytest.mark.parametrize(("saved", "asked", "given"), [(4, 16, 16), (4, 2, 2), (6, None, 6)])
def test_resume_gives_the_chains_that_are_asked_for(result, saved, asked, given):
    first = pdmp.sample(KEY, normal, X, resume=result, num_chains=saved, diagnose=False)
    options = {} if asked is None else {"num_chains": asked}
    draws = pdmp.sample(KEY, normal, X, resume=first, num_draws=2000, **options).draws
    assert len(np.unique(draws[:, -1, 0])) == len(draws) == given
    assert_moments(draws, 0, 1)


def test_a_state_of_another_dimension_is_refused_with_both_sizes(result):
    with pytest.raises(ValueError, match=r"`resume` has positions of shape \(2,\).* has \(3,\)"):
        pdmp.sample(KEY, normal, jnp.zeros(3), resume=result)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_start_that_is_not_finite_is_named(value):
    with pytest.raises(ValueError, match=rf"b\[1\] is {value}"):
        pdmp.sample(KEY, lambda p: normal(p["b"]), {"a": 0.0, "b": np.array([0, value])})


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (
            {"num_draws": 10**9},
            "num_draws=1,000,000,000 with num_chains=4 needs at least 3,712.0 GB",
        ),
        ({"num_draws": 2 * 10**9}, "num_draws may be at most 1,000,000,000"),
        ({"num_chains": 10**8}, "num_chains may be at most"),
        ({"num_chains": 10**6}, "num_chains=1,000,000 needs"),
        ({"num_warmup": 10**9}, "num_warmup may be at most"),
        ({"num_warmup": 10**7, "num_chains": 1000}, "num_warmup=10,000,000"),
        ({"tempering": 10**6}, "tempering may be at most"),
        ({"tempering": 10**4, "num_chains": 1000}, "tempering=10,000"),
    ],
)
def test_a_run_that_is_too_large_is_refused_before_the_density_is_traced(
    options, words, monkeypatch
):
    monkeypatch.setattr(limits, "machine_memory", lambda: 64e9)
    with pytest.raises(ValueError, match=words):
        pdmp.sample(KEY, lambda x: pytest.fail("It was traced."), jnp.zeros(100), **options)


def test_a_path_that_is_too_long_for_this_machine_is_refused():
    with pytest.raises(ValueError, match="num_events=1,000,000,000 needs"):
        pdmp.skeleton(KEY, normal, jnp.zeros(10_000), sampler=pdmp.zig_zag(), num_events=10**9)


@pytest.mark.long
@pytest.mark.parametrize(("num_warmup", "drawn"), [(0, True), (1000, False)])
def test_a_callback_that_raises_keeps_the_draws(num_warmup, drawn):
    calls = []

    def simulator(x):
        calls.append(x)
        if len(calls) > 1500:
            raise OSError("the licence has run out")
        return -np.square(x) / 2

    with pytest.raises(pdmp.SamplingError, match="OSError: the licence has run out") as caught:
        pdmp.sample(KEY, lambda x: jax.pure_callback(simulator, x, x), 0.0, num_warmup=num_warmup)
    assert (caught.value.result is not None) == drawn
    if drawn:
        draws, state = caught.value.result.draws, caught.value.result.state
        assert draws.shape[1] > 100
        np.testing.assert_array_equal(draws[:, -1:], state["position"])


@pytest.mark.long
@pytest.mark.parametrize("options", [{}, {"tempering": True}], ids=["plain", "tempered"])
@pytest.mark.parametrize("moment", [1, 40, 100])
def test_ctrl_c_in_the_arithmetic_of_warm_up(options, moment, monkeypatch):
    mean, calls = Pool.mean, []

    def interrupted(*args):
        calls.append(None)
        if len(calls) == moment:
            _thread.interrupt_main()
        return mean(*args)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a worker may have another
    monkeypatch.setattr(Pool, "mean", interrupted)
    try:
        with pytest.warns(pdmp.SamplingWarning, match="Interrupted in warm-up"):
            found = pdmp.sample(KEY, normal, X, diagnose=False, **options)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert found.draws.shape == (4, 0, 2)
    assert_moments(pdmp.sample(KEY, normal, X, resume=found, num_warmup=1000).draws, 0, 1)


GROUP = np.arange(60) % 3
DUMMIES = np.column_stack([np.ones(60), np.eye(3)[GROUP]])
IMPROPER = {
    "a difference": (lambda x: -((x[0] - x[1]) ** 2), np.zeros(2)),
    "a dummy too many": (lambda b: -jnp.sum((GROUP - DUMMIES @ b) ** 2) / 2, np.zeros(4)),
    "a slope": (lambda x: x, 0.0),
    "a sign slip": (lambda x: x**2 / 2, 0.0),
}


@pytest.mark.long
@pytest.mark.parametrize("name", IMPROPER)
@pytest.mark.parametrize("way", ["float32", "float64", "tempered"])
@pytest.mark.usefixtures("optimised")
def test_an_improper_density_runs_away(name, way):
    with jax.enable_x64(way == "float64"), pytest.raises(pdmp.SamplingError, match="RUNAWAY"):
        pdmp.sample(KEY, *IMPROPER[name], tempering=way == "tempered")


@pytest.mark.long
@pytest.mark.parametrize("tempering", [False, True])
def test_a_density_that_is_infinite_somewhere_is_said_to_be(tempering):
    def logdensity(x):
        return jnp.where(x[0] > 1, jnp.inf, normal(x))

    found = pdmp.sample(KEY, logdensity, jnp.zeros(4), tempering=tempering, diagnose=False)
    assert found.warnings()[0].startswith("The log density is +inf at x[0]=")
    assert "max_events" not in " ".join(found.warnings())


def rough(x):
    return jnp.where(x[0] > -1.0, jnp.where(x[0] > x[1], 1.0, 0.0) - jnp.cosh(x).sum(), -jnp.inf)


def every_entry_point():
    found = [
        pdmp.sample(KEY, rough, X, **options).draws
        for options in ({}, {"tempering": True}, {"sampler": pdmp.zig_zag()})
    ]
    found.append(jax.jit(lambda key: pdmp.sample(key, rough, X, num_warmup=50))(KEY).draws)
    states, tuned = pdmp.warm_up(KEY, rough, X)
    found.append(jax.vmap(tuned.step)(jax.random.split(KEY, 4), states)[0].position)
    for sampler in (pdmp.adjusted(), pdmp.bouncy_particle()):
        built = pdmp.build(rough, sampler, step_time=1.0)
        found.append(built.step(KEY, built.init(X))[0].position)
    found.append(pdmp.skeleton(KEY, rough, X, sampler=pdmp.zig_zag(), num_events=50).mean())
    assert pdmp.check(KEY, rough, X).ok
    return found


@pytest.mark.large
def test_jaxs_strictest_settings_stop_nothing_of_ours():
    with (
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.debug_nans(True),
    ):
        found = every_entry_point()
    assert all(np.isfinite(part).all() for part in found)


@pytest.mark.long
def test_debug_nans_stops_at_the_users_nan():
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="`log` at test_promises.py"):
        pdmp.sample(KEY, lambda x: 2 * jnp.log(x) - x, 1.0)


@pytest.mark.long
def test_a_normaliser_is_void_if_a_chain_lingers_in_a_mode_that_the_fit_lacks():
    def logdensity(x, narrow):
        return jnp.logaddexp(norm.logpdf(x).sum(), narrow + norm.logpdf(x, 9, 0.3).sum())

    start = jnp.zeros(6)
    state = dict(pdmp.sample(KEY, lambda x: logdensity(x, -jnp.inf), start, tempering=True).state)
    state["replicas"] = state["replicas"].at[0, state["ladder_cold"]].set(9)
    found = pdmp.sample(KEY, lambda x: logdensity(x, 0.0), start, resume=state, diagnose=False)
    assert np.isnan(found.log_normalizer)
    assert found.log_normalizer_error == np.inf
    told = " ".join(found.warnings())
    assert "so none is given" in told
    assert "tempering=True" not in told


@pytest.mark.parametrize("step_time", [0.1, 0.01])
def test_a_low_ess_brings_no_advice_without_evidence(step_time):
    options = {"num_warmup": 0, "step_time": step_time, "diagnose": False}
    told = " ".join(pdmp.sample(KEY, normal, jnp.zeros(10), **options).warnings())
    assert "The effective sample size is only" in told
    assert "centred" not in told


def test_a_low_ess_in_a_funnel_is_put_down_to_it():
    def funnel(x):
        return -(x[0] ** 2) / 18 - 4.5 * x[0] - x[1:] @ x[1:] * jnp.exp(-x[0]) / 2

    options = {"num_warmup": 0, "step_time": 1.0, "diagnose": False, "check": False}
    told = " ".join(pdmp.sample(KEY, funnel, jnp.full(10, 0.5), **options).warnings())
    assert "a funnel that narrows with x[0], by" in told


def test_a_uniform_number_is_never_zero_or_one():
    numbers = open_uniforms(KEY, 1 << 25)  # of which about four would be zero
    assert 0 < numbers.min() < numbers.max() < 1


@pytest.mark.long
def test_the_same_data_can_be_sampled_again_in_float64():
    y = np.array([0.5, 1.5, 2.5])

    def logdensity(x):
        return jnp.sum(y < x) - x**2

    options, results = {"num_warmup": 0, "num_draws": 5, "diagnose": False}, []
    for wide in (False, True):
        with jax.enable_x64(wide):
            results.append(pdmp.sample(KEY, logdensity, 0.0, **options))
    assert [result.draws.dtype for result in results] == [np.float32, np.float64]
