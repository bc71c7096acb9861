"""Each adapter alone, on draws that are made up. No sampler is compiled."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

import pdmp_jax as pdmp
from pdmp_jax.adaptation import adapters, ladders, process
from pdmp_jax.adaptation.fit import Fit
from pdmp_jax.adaptation.flight_state import LOCATE, SEARCH, SELECT
from pdmp_jax.adaptation.flights import FlightWarmup
from pdmp_jax.adaptation.loop import Window
from pdmp_jax.adaptation.pool import Persistence, Pool
from pdmp_jax.adaptation.step_size import StepSize
from pdmp_jax.inference.request import requested
from pdmp_jax.kernels.flights import FlightStatistics, Outcomes
from pdmp_jax.kernels.state import Info
from pdmp_jax.kernels.steps import Trace
from pdmp_jax.kernels.sweep import Chain
from pdmp_jax.kernels.tempering import LadderStatistics, Readings
from pdmp_jax.running.runner import Runner
from pdmp_jax.targets.stand_in import Outline
from tests.helpers import KEY, SHIFT

CHAINS, LENGTH = 4, 37


@pytest.fixture
def rng():
    with np.errstate(all="ignore"):
        yield np.random.default_rng(SHIFT)


def normals(rng, size, lasting=0.0, length=LENGTH):
    noise = rng.standard_normal((CHAINS, length + 200, size)) * (1 - lasting**2) ** 0.5
    return signal.lfilter([1], [1, -lasting], noise, axis=1)[:, 200:].astype(np.float32)


def smooth(x):
    return -jnp.sum(jnp.logaddexp(x, -x))


def request_for(logdensity, size, **options):
    options |= {"num_chains": CHAINS, "num_draws": 1, "num_warmup": 1000, "per_chain_start": False}
    options |= {"resume": None, "check": False, "max_events": 1000}
    return requested(KEY, logdensity, np.zeros(size, np.float32), (None, None, None), **options)


def flights(size, logdensity=smooth):
    request, keys = request_for(logdensity, size)
    outline, starts = Outline.of(request.target), np.asarray(request.points)
    warmup = FlightWarmup(keys, request, outline, request.sampler, starts, 27, LENGTH)
    return warmup, warmup.first_state(np.zeros(CHAINS, np.int32), None)


def info_of(count=1, acceptance=0.8):
    ones = np.ones((CHAINS, LENGTH), np.int32)
    zeros = Info._make(0 * ones for _ in Info._fields)
    return zeros._replace(num_events=count * ones, acceptance=np.float32(acceptance * ones))


def after(adapter, warmup, state, index, points, gradients, logdensity=None, outside=0):
    """The state once an adapter has seen a window of these draws."""
    state, run = warmup.planned(np.int32(index), state)
    logdensity = np.sum(points * gradients, -1) / 2 if logdensity is None else logdensity
    ones = np.ones_like(logdensity)
    statistics = FlightStatistics(gradients, ones, Outcomes(0 * ones, outside * ones))
    trace = Trace(points, logdensity, info_of(), (statistics,))
    chains = run.chains._replace(point=points[:, -1])
    window = Window(np.int32(index), run, chains, trace, Pool.of(points, logdensity))
    state, window = warmup.observed(state, window)
    return adapter.update(adapters.Mixing().update(state, window), window)


def settled(controller, by_walls=False):
    """The acceptance that a controller reaches, where it falls with the length of a flight."""
    chain = Chain.at(np.zeros(2, np.float32), 0)
    for number in range(4 * LENGTH):
        info = Info.none()._replace(acceptance=np.exp(-3 * chain.factor))
        outcomes = Outcomes(0, by_walls * (1 - info.acceptance))
        row = Trace(None, None, info, (FlightStatistics(None, None, outcomes),))
        chain = controller.update(chain, row, np.int32(number))
    return np.exp(-3 * chain.factor)


def test_the_step_size_finds_its_aim_and_stays_still_without_gain():
    assert settled(StepSize.of(np.float32, 0, 1.5, 0.7)) == pytest.approx(0.7, abs=0.02)
    assert settled(StepSize.of(np.float32)) == pytest.approx(np.exp(-3))


@pytest.mark.parametrize(("aim", "reached"), [(0.3, 0.3), (0.7, 0.4)])
def test_flights_that_end_beyond_a_wall_are_not_shortened_as_if_they_had_diverged(aim, reached):
    controller = StepSize.of(np.float32, 0, 1.5, aim)
    assert settled(controller, by_walls=True) == pytest.approx(reached, abs=0.03)


def test_one_slow_coordinate_is_told_from_the_noise_of_hundreds(rng):
    quick = slow = Persistence.unknown(300, np.float32)
    found = []
    for _ in range(14):
        points = normals(rng, 300)
        quick = quick.updated(Pool.of(points, normals(rng, 1)[..., 0]))
        points[..., :1] = normals(rng, 1, 0.95)
        slow = slow.updated(Pool.of(points, normals(rng, 1)[..., 0]))
        found.append((quick.linear, slow.linear))
    # One short window of a slow series can look much quicker than it is.
    typical_quick, typical_slow = np.median(found[5:], axis=0)
    assert typical_quick < 0.1 < 0.8 < typical_slow


def test_locating_reads_scales_from_the_gradients_of_draws_that_have_seen_little(rng):
    (warmup, state), scales = flights(3), np.float32([0.1, 1, 30])
    points = normals(rng, 3) / 2
    state = after(adapters.Locating(warmup), warmup, state, 0, points, -points / scales**2)
    np.testing.assert_allclose(state.fit.scales, scales, rtol=0.1)


@pytest.mark.parametrize(
    ("lasting", "outside", "effort", "phase"),
    [(0, 0, 1, SEARCH), (0.99, 0, 8, LOCATE), (0.99, 0.5, 1, SEARCH)],
    ids=["mixed", "slow", "slowed by walls"],
)
def test_locating_ends_once_chains_mix_and_doubles_its_kicks_until_then(
    rng, lasting, outside, effort, phase
):
    warmup, state = flights(5)
    for index in range(5):
        points = normals(rng, 5, lasting)
        state = after(
            adapters.Locating(warmup), warmup, state, index, points, -points, None, outside
        )
    assert (state.location.effort, state.phase) == (effort, phase)


def test_the_metric_approaches_the_covariance(rng):
    (warmup, state), root = flights(2), np.float32([[2, 0], [1.9, 0.5]])
    for index in range(20):
        z = normals(rng, 2)
        state = after(adapters.Metric(), warmup, state, index, z @ root.T, -z @ np.linalg.inv(root))
    found = np.linalg.svd(np.linalg.solve(root, state.fit.basis), compute_uv=False)
    np.testing.assert_allclose(found, 1, rtol=0.25)  # a Student-t law's scatter is a little less


@pytest.mark.parametrize("stretch", [1, 30, 0.03])
def test_a_low_rank_part_is_fitted_where_scales_fall_short(rng, stretch):
    (warmup, state), direction = flights(400), np.full(400, 0.05, np.float32)
    for index in range(2, 8):
        z = normals(rng, 400)
        along = (z @ direction)[..., None] * direction
        draws = z + (stretch - 1) * along, -z - (1 / stretch - 1) * along
        state = after(adapters.LowRank(warmup), warmup, state, index, *draws)
    root = np.eye(400) + (stretch - 1) * np.outer(direction, direction)
    left = np.linalg.svd(state.stretch.times(root, -1), compute_uv=False)
    assert left.max() / left.min() < 4
    assert np.sum(state.stretch.stretches != 1) == (stretch != 1)


def test_selection_settles_on_the_trial_that_mixes_best(rng):
    warmup, state = flights(5)
    state, best = state._replace(phase=SELECT), None
    for index in range(5, 27):
        sampler = warmup.planned(np.int32(index), state)[1].settings.sampler
        best = sampler.num_kicks > 0 and sampler.frequency == 0
        points = normals(rng, 5, 0 if best else 0.99)
        state = after(adapters.Selection(warmup), warmup, state, index, points, -points)
    assert best


def test_the_draws_never_take_a_trial_that_was_last_flown_under_an_older_fit(rng):
    (warmup, state), flown = flights(5), []
    state = state._replace(phase=SELECT)
    for index in range(5, 27):  # each of the last windows, by chance, makes its trial look poor
        flown.append(warmup.planned(np.int32(index), state)[1].settings.trial)
        points = normals(rng, 5, 0.999 if index > 23 else 0.5)
        state = after(adapters.Selection(warmup), warmup, state, index, points, -points)
    assert warmup.planned(np.int32(27), state)[1].settings.trial in flown[-3:]


@pytest.mark.parametrize(
    ("drop", "width", "moved"),
    [(200, 1, 1), (3, 1, 0), (200, np.exp(2), 0)],
    ids=["light", "alike", "low but wide"],
)
def test_only_a_chain_in_a_mode_of_negligible_mass_is_rescued(rng, drop, width, moved):
    (warmup, state), z = flights(100), normals(rng, 100)
    widths, drops = np.float32([[1, 1, 1, width], [0, 0, 0, drop]])
    draws = (
        z * widths[:, None, None],
        -z / widths[:, None, None],
        -(z**2).sum(-1) / 2 - drops[:, None],
    )
    assert after(adapters.Rescue(warmup), warmup, state, 5, *draws).num_moved == moved


@pytest.mark.parametrize(("drop", "taken"), [(1, True), (30, False)])
def test_a_copy_takes_its_chains_place_only_in_a_mode_of_some_weight(rng, drop, taken):
    def logdensity(x):
        return jnp.logaddexp(-(x[..., 0] ** 2) / 2, -((x[..., 0] - 30) ** 2) / 2 - drop)

    warmup, state = flights(1, logdensity)
    points = normals(rng, 1) + np.float32([0, 0, 0, 30])[:, None, None]
    state, draws = state._replace(phase=SEARCH), (points, points, np.asarray(logdensity(points)))
    state = after(adapters.Excursion(warmup), warmup, state, 6, *draws)
    assert list(state.points[:, 0] > 15) == [False, False, False, taken]
    assert np.isfinite(state.two_modes).all() == taken


def process_window(points):
    level = -(points**2).sum(-1) / 2
    return Window(
        0, None, None, Trace(points, level, info_of(50), 1 + 0 * level), Pool.of(points, level)
    )


def process_state(sampler, size):
    problem = process.Problem(
        False, True, False, request_for(smooth, size)[0].target, sampler, None, None
    )
    known = Fit.first(np.zeros(size, np.float32)), Persistence.unknown(size, np.float32)
    return problem, process.ProcessState(None, problem.untuned(), *known)


@pytest.mark.parametrize(("lasting", "longer"), [(0, False), (0.9, True)])
def test_the_step_of_a_process_grows_while_draws_are_alike(rng, lasting, longer):
    state = process_state(pdmp.zig_zag(), 3)[1]
    for _ in range(5):
        state = process.StepAndRefreshment().update(state, process_window(normals(rng, 3, lasting)))
    assert (state.tuning.relative_step > 2) == longer


def test_a_given_basis_stays_and_sets_the_unit_of_time(rng):
    problem, state = process_state(pdmp.zig_zag(basis=np.full(3, 0.5)), 3)
    for _ in range(10):
        state = process.Basis(problem).update(state, process_window(2 * normals(rng, 3)))
    np.testing.assert_array_equal(state.tuning.basis, 0.5)
    assert state.tuning.unit == pytest.approx(4, rel=0.25)


def two_modes(x):
    return jnp.logaddexp(-(x**2).sum(-1) / 2, -8 * ((x - 9) ** 2).sum(-1))


def test_tempering_fits_a_mode_and_then_finds_and_recruits_a_narrow_one(rng):
    request, keys = request_for(two_modes, 3, tempering=16)
    driver, starts = Runner.of(request, keys, None, None), np.asarray(request.points)
    warmup = ladders.LadderWarmup(driver, keys, request, starts, LENGTH)
    state = warmup.first_state(np.zeros(CHAINS, np.int32), ())
    for index in range(8):
        points = normals(rng, 16 * 3).reshape(CHAINS, LENGTH, 16, 3)
        seen = LadderStatistics(points, np.asarray(two_modes(points)), -points, None)
        window = Window(np.int32(index), None, None, Trace(None, None, None, (seen,)), None)
        state = ladders.ModeFits(warmup).update(state._replace(points=points[:, -1]), window)
    assert state.modes.level[0] == pytest.approx(1.5 * np.log(2 * np.pi), abs=0.3)

    state = ladders.LadderLayout(warmup).update(state, window)
    assert state.rungs.betas[state.rungs.cold] == 1 > state.rungs.betas[0] == state.rungs.betas[-1]
    state = ladders.ModeSearch(warmup).update(state, window)
    there = np.linalg.norm(state.points - 9, axis=-1) < 1
    assert there.any()

    points = np.where(there[..., None], state.points, 0)  # the others have come home
    replicas = warmup.planned(np.int32(8), state)[1].chains
    window = window._replace(
        chains=replicas._replace(values=np.asarray(two_modes(points))[..., None])
    )
    modes = ladders.NewModes(warmup).update(state._replace(points=points), window).modes
    assert np.linalg.norm(modes.fit.center[modes.used] - 9, axis=1).min() < 1


def test_rungs_move_toward_the_swaps_that_fail(rng):
    request, keys = request_for(smooth, 2, tempering=12)
    warmup = ladders.LadderWarmup(None, keys, request, np.asarray(request.points), LENGTH)
    state, points = warmup.first_state(np.zeros(CHAINS, np.int32), ()), normals(rng, 2)
    rejections = np.broadcast_to(np.float32([0.1, 0.9, *[0.1] * 9]), (CHAINS, LENGTH, 11))
    trace = Trace(points, -(points**2).sum(-1) / 2, None, None, Readings(None, rejections, 1, 0))
    rungs = ladders.Spacing().update(state, Window(0, None, None, trace, None)).rungs
    low, high = state.rungs.betas[1:3]
    assert np.sum((rungs.betas[: rungs.cold] > low) & (rungs.betas[: rungs.cold] < high)) >= 3
