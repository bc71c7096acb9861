"""The special cases that sampling misses when they are taken out. Each test names what then fails.

Most of those failures show on only some keys, so a rule is tested alone, on draws that are made up.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest

import pdmp_jax as pdmp
from pdmp_jax.adaptation import adapters, fit, ladders
from pdmp_jax.adaptation.candidates import priorities
from pdmp_jax.adaptation.flight_state import LOCATE, SELECT
from pdmp_jax.adaptation.loop import Window
from pdmp_jax.adaptation.pool import Pool
from pdmp_jax.adaptation.selection import Trajectory, first_trial
from pdmp_jax.exploration.search import KnownModes, search
from pdmp_jax.integrations.numpyro import PDMP, sample_model
from pdmp_jax.kernels.flight import Launch, impulse
from pdmp_jax.kernels.nonstop import Nonstop
from pdmp_jax.kernels.reference import Reference
from pdmp_jax.running.runner import Runner
from pdmp_jax.targets.stand_in import Outline
from tests.adaptation.test_adapters import (
    CHAINS,
    LENGTH,
    after,
    flights,
    info_of,
    normals,
    request_for,
    smooth,
)
from tests.helpers import KEY


@pytest.fixture
def rng():
    with np.errstate(all="ignore"):
        yield np.random.default_rng(0)


def ordered(x):
    return jnp.where(jnp.all(jnp.diff(x) > 0), smooth(x), -jnp.inf)


def stepped(x):
    return smooth(x) + 5 * (x[0] > 0)


def leading(warmup, state, **way):
    """The state in which a way of flying leads, and so is flown in the last windows."""
    ways = warmup.candidates._asdict()
    number = np.all([ways[name] == value for name, value in way.items()], axis=0).argmax()
    flown = Trajectory(np.float32(3 * ways["kicked"][number]), np.float32(1.5), np.float32(1))
    scores = state.scores.scored(first_trial(number), flown, np.float32(0.1), 500.0, 1.0)
    return state._replace(phase=SELECT, scores=scores)


def test_few_dimensions_get_heavy_tails_or_a_heavy_tail_with_a_jump_mixes_slowly():
    assert [flights(size)[1].fit.degrees_of_freedom for size in (1, 20)] == [4, 8]


def test_kicks_get_light_tails_or_gammas_mix_slowly():
    def degrees(kicked):
        warmup, state = flights(1)
        state = leading(warmup, state, kicked=kicked, curved=True)
        return warmup.planned(np.int32(26), state)[1].settings.sampler.degrees_of_freedom

    assert degrees(False) < 10 <= degrees(True)


def test_a_step_past_jumps_stays_stable_or_no_flight_enters_a_narrower_region():
    def longest_step(target):
        warmup, state = flights(10, target)
        state = leading(warmup, state, kicked=True, curved=False, looped=False)
        run = warmup.planned(np.int32(26), state)[1]
        flown = run.settings.trajectory
        return run.controller.longest * flown.flight_time / flown.num_kicks

    assert 0.6 < longest_step(stepped) < 0.8 < longest_step(smooth)


def test_few_dimensions_aim_at_a_high_acceptance_or_chains_stick_at_a_pole():
    few, many = (w.planned(np.int32(0), s)[1].controller.aim for w, s in map(flights, (3, 40)))
    assert few > 0.85 > many


@pytest.mark.parametrize("cornered", [ordered, stepped])
def test_corners_get_more_flights_or_the_papers_jump_warns(cornered):
    assert flights(4, cornered)[0].budgets[0] == 10 * flights(4)[0].budgets[0]


@pytest.mark.parametrize(("size", "looped"), [(3, False), (4, True)])
def test_walls_in_few_dimensions_are_passed_or_a_second_kernel_is_compiled(size, looped):
    assert flights(size, ordered)[0].candidates.looped.any() == looped


def test_among_many_walls_no_flight_passes_them_or_a_second_kernel_is_compiled():
    warmup, _ = flights(6, ordered)
    given = warmup.target, warmup.sampler, warmup.candidates, warmup.prices, -np.inf
    for hit_rate in (0.1, 5):
        ranks = priorities(*given, hit_rate, warmup.oblique, np.False_)
        assert ranks[~warmup.candidates.looped].any() == (hit_rate < 1)


def test_flights_without_kicks_wait_for_a_refined_fit_or_the_broken_stick_is_slow():
    assert list(flights(5)[0].candidates.kicked) == [True, True, False]


def score(rng, logdensity, way, **counts):
    """That of a way of flying after one more window, with these counts."""

    class Counted(adapters.Selection):
        def update(self, state, window):
            trace = window.trace._replace(info=info_of()._replace(**counts))
            return super().update(state, window._replace(trace=trace))

    (warmup, state), points = flights(5, logdensity), normals(rng, 5)
    return after(
        Counted(warmup), warmup, leading(warmup, state, **way), 25, points, -points
    ).scores.best


def test_rejections_count_against_flights_without_kicks_or_they_stick_in_tails(rng):
    rates = (np.full((CHAINS, LENGTH), rate, np.float32) for rate in (0.8, 0.45))
    high, low = (score(rng, smooth, {"kicked": False}, acceptance=rate) for rate in rates)
    assert low < high - 1


def test_a_jump_that_is_seldom_crossed_favours_stopping_or_nothing_warns_of_it(rng):
    hits, way = np.ones((CHAINS, LENGTH), np.int32), {"stops": 2}
    often, never = (
        score(rng, stepped, way, num_jump_hits=hits, num_jump_crossings=n * hits) for n in (1, 0)
    )
    assert never > often + 1.5


def test_a_trial_that_has_waited_is_flown_again_or_a_lucky_leader_stays():
    warmup, state = flights(5)
    ways, flown, scores = warmup.candidates, Trajectory(0.0, 0.5, 1.0), state.scores
    leader, rival, none = first_trial(2), first_trial(0), np.zeros(3, int)
    scores, chosen = scores.scored(rival, flown, 0.3, 500.0, 1.0), []
    for _ in range(8):
        scores = scores.scored(leader, flown, 0.1, 500.0, 1.0)
        chosen.append(scores.next_trial(ways, none, np.False_))
    assert (chosen[0], chosen[-1]) == (leader, rival)


def test_flights_that_have_grown_are_measured_afresh_or_a_draw_gets_far_too_many():
    trial, scores = first_trial(0), flights(5)[1].scores
    scores = scores.scored(trial, Trajectory(0.0, 0.4, 10.0), 0.7, 500.0, 1.0)
    same, grown = (
        scores.scored(trial, Trajectory(0.0, time, 16.0), 0.0, 500.0, 1.0).record(trial)
        for time in (0.4, 1.5)
    )
    assert grown.decay == pytest.approx(3 / 16)
    assert same.decay < grown.decay / 2
    assert same.doubt == 0 < grown.doubt


def test_a_gaussian_reference_is_widened_or_flights_without_kicks_stick_in_a_tail():
    warmup, state = flights(4, stepped)
    warmup.candidates.kicked[:] = warmup.candidates.own[:] = False
    warmup.candidates.curved[:] = True
    settings = warmup.planned(np.int32(26), leading(warmup, state, stops=2))[1].settings
    np.testing.assert_allclose(settings.sampler.basis, 1.3 * settings.basis)


def patches(x):
    return smooth(x) + 3.0 * jnp.sum(x > 1)


def walled_patches(x):
    return jnp.where(x[0] > -3, patches(x), -jnp.inf)


def test_only_kicked_ellipses_pass_the_jumps_of_many_coordinates_or_small_regions_are_missed():
    def passing(size, target):
        ways = flights(size, target)[0].candidates
        return {*zip(ways.kicked[~ways.looped], ways.curved[~ways.looped], strict=True)}

    assert passing(4, patches) == {(True, True), (True, False), (False, True)}
    assert passing(7, patches) == {(True, True)}
    assert passing(7, walled_patches) == {(True, True), (True, False)}


@pytest.mark.parametrize(("target", "change"), [(stepped, 1), (walled_patches, -1)])
def test_no_long_straight_flight_passes_the_jumps_of_many_coordinates(target, change):
    warmup, state = flights(7, target)
    scores = leading(warmup, state, kicked=True, curved=False, looped=False).scores
    none = np.zeros(len(warmup.candidates.stops), int)
    trial = scores.next_trial(warmup.candidates, none, np.False_, True, warmup.overshoots)
    assert trial == scores.leader + change


def test_no_short_flight_is_tried_under_conditional_scales_or_it_diffuses_along_the_neck():
    warmup, state = flights(5)
    scores, ways = leading(warmup, state, kicked=True).scores, warmup.candidates
    scores = scores.scored(scores.leader + 1, Trajectory(3.0, 3.0, 1.0), 0.9, 500.0, 1.0)
    none = np.zeros(len(ways.stops), int)
    trials = [scores.next_trial(ways, none, np.False_, shortens) for shortens in (True, False)]
    assert trials == [scores.leader - 1, scores.leader]


def test_the_step_does_not_grow_with_the_noise_of_a_settled_fit_or_poles_mix_slowly(rng):
    (warmup, state), points = flights(3), normals(rng, 3) / 2
    early, late = (
        after(adapters.Locating(warmup), warmup, state, index, points, -4 * points).location.step
        for index in (1, 5)
    )
    assert early > late == pytest.approx(state.location.step)


def test_locating_lasts_longer_at_a_pole_or_its_tail_is_not_fitted(rng):
    def positive(x):
        return jnp.where(jnp.all(x > 0), smooth(x), -jnp.inf)

    warmup, state = flights(2, positive)
    state, phases = state._replace(warped=np.ones(2, bool)), []
    for index in range(9):
        z = normals(rng, 2)
        state = after(adapters.Locating(warmup), warmup, state, index, np.exp(z), -z, -z[..., 0])
        phases.append(state.phase == LOCATE)
    assert phases == [True] * 8 + [False]


def test_a_coordinate_whose_steps_are_lost_to_rounding_is_widened_or_it_freezes(rng):
    points = normals(rng, 2) * np.float32([1, 0]) + np.float32([0, 1e9])
    pool, first = Pool.of(points, points[..., 0]), fit.Fit.first(points[0, 0])
    assert fit.located(first, pool, np.float32(0.5), 0, np.ones(2, bool)).scales[1] > 1e4


def test_some_flights_widen_along_a_jump_or_an_integer_misses_its_tail():
    ones, outline = np.ones(3, np.float32), Outline(None, np.array([False, True, False]))
    low, high = Nonstop.of(Reference.of(0 * ones, ones), ones[0], ones[0] / 5, outline).spans
    np.testing.assert_allclose(high - low, [0, 0.2, 0])


def test_some_flights_get_small_kicks_or_a_chain_stays_at_a_cusp():
    launches = (Launch(*[None] * 5, np.float32([0.5, lot]), None) for lot in (0.05, 0.5))
    gentle, usual = (impulse(jnp.float32(1e9), 0.1, launch) for launch in launches)
    assert gentle < 1 < usual


@pytest.mark.long
@pytest.mark.usefixtures("optimised")
def test_scouts_are_led_by_the_walls_or_a_small_far_box_is_missed():
    def boxes(x):
        inside = jnp.all(jnp.abs(x) < 1) | jnp.all(jnp.abs(x - 9) < 0.5)
        return jnp.where(inside, 0.0, -jnp.inf)

    request, keys = request_for(boxes, 3, tempering=16)
    driver, starts = Runner.of(request, keys, None, None), np.asarray(request.points)
    warmup = ladders.LadderWarmup(driver, keys, request, starts, LENGTH)
    state, found = warmup.first_state(np.zeros(CHAINS, np.int32), ()), []
    for index in range(16):
        window = Window(np.int32(index), None, None, None, None)
        found.append(ladders.ModeSearch(warmup).update(state, window).points[..., 0] > 5)
    assert np.sum(found) >= 8  # by random search alone, some two


@pytest.mark.long
def test_a_short_numpyro_run_takes_longer_steps_or_its_draws_are_few_for_its_seconds():

    def model():
        numpyro.sample("x", numpyro.distributions.Normal().expand([3]))

    mcmc = numpyro.infer.MCMC(PDMP(model), num_warmup=1000, num_samples=1000, progress_bar=False)
    mcmc.run(KEY, extra_fields=("info.num_refreshments",))
    flown = mcmc.get_extra_fields()["info.num_refreshments"]
    assert flown.mean() > 1.9 * sample_model(KEY, model).info.num_refreshments.mean()


def test_a_spike_at_the_centre_of_a_known_mode_is_found():
    def logdensity(x):
        return jnp.where(jnp.all(jnp.abs(x) < 1), 43 - x @ x, -x @ x / 4)

    homes = np.random.default_rng(0).normal(0, 2**0.5, (40, 50)).astype(np.float32)
    ones = np.ones((1, 50), np.float32)
    known = KnownModes(0 * ones, 1.4 * ones, ones / 1.4, np.zeros(1, np.float32))
    seeds = jax.random.bits(KEY, (40, 2), jnp.uint32)
    finds = search(seeds, pdmp.from_logdensity(logdensity, homes[0]).density, known, homes, 1e7)
    assert np.mean(np.abs(finds.points).max(axis=1) < 1) > 0.5
