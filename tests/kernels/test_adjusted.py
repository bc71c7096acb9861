"""Each arm of the adjusted process keeps exact draws exact, and a wrong ratio would not."""

from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import pdmp_jax as pdmp
from pdmp_jax import boundary, velocity
from pdmp_jax.kernels import flight
from pdmp_jax.kernels.sweep import Chain
from tests.helpers import KEY, LEVEL, by_rejection, evolve, rotation, same_law

SIZE, CHAINS = 3, 30_000
BASIS, CENTER = rotation(SIZE) * [1.0, 0.7, 1.3], np.array([0.3, -0.2, 0.1])
DIAGONAL = np.diag([1.0, 0.7, 1.3])


def rough(x):
    """A kink, two bounds, an oblique wall, a flat jump, a round one, one with no closed form."""
    value = 1.0 * (x[0] > x[1]) - 0.8 * (x @ x < 1) + 0.5 * (jnp.sin(3 * x[0]) > x[2])
    inside = (x[0] > -0.7) & (jnp.abs(x[2]) < 1.2) & (x[0] + x[1] < 1.8)
    return jnp.where(inside, value - jnp.abs(x[1]) - x @ x / 2, -jnp.inf)


@cache
def rough_draws():
    return by_rejection(rough, SIZE, 5 * CHAINS, 1.5)


def features(x):
    return np.column_stack([x, x[:, 0] - x[:, 1], (x**2).sum(1), x @ BASIS])


def outcome(sampler, target=rough, exact=None):
    """The p-value of the ends against exact draws, and the counts."""
    exact = rough_draws() if exact is None else exact
    starts = exact[:CHAINS]
    ends, info = evolve(target, starts, sampler, step_time=2.4, num_steps=2)
    assert np.mean(np.any(ends != starts, axis=1)) > 0.5
    assert 0.1 < info.acceptance.mean() < 0.99
    return same_law(features(ends), features(exact[CHAINS:])), info


def arm(sampler=None, basis=BASIS, frequency=1, **options):
    found = pdmp.adjusted(sampler, flight_time=1.2, **options)
    return replace(found, basis=basis, center=CENTER, frequency=frequency)


NONSTOP = {
    "Gaussian": arm(num_kicks=0, stops="none"),
    "Student-t": arm(num_kicks=0, degrees_of_freedom=3),
    "Gaussian, kicks": arm(num_kicks=3, stops="none"),
    "Student-t, kicks": arm(num_kicks=3, degrees_of_freedom=3),
    "folded": arm(basis=DIAGONAL, frequency=0, num_kicks=0, stops="none"),
    "folded, kicks": arm(basis=DIAGONAL, frequency=0, num_kicks=3, stops="none"),
    "partly folded": arm(
        basis=np.array([[1, 0, 0], [0.4, 0.7, 0], [0, 0.5, 1]]),
        frequency=0,
        num_kicks=3,
        stops="none",
    ),
    "warped": replace(arm(num_kicks=3, degrees_of_freedom=5), warped=np.array([1, 0, 1], bool)),
}


@pytest.mark.parametrize("name", NONSTOP)
def test_flights_that_do_not_stop(name):
    p_value, info = outcome(NONSTOP[name])
    assert p_value > LEVEL
    assert (info.num_hits.sum() > CHAINS / 2) == ("folded" in name)
    assert (info.num_gradients.sum() > 0) == (NONSTOP[name].num_kicks > 0)


STOPPING = {
    "walls": arm(num_kicks=0, stops="walls"),
    "walls, lines, kicks": arm(num_kicks=3, frequency=0, stops="walls"),
    "jumps": arm(num_kicks=0, stops="jumps"),
    "jumps, kicks": arm(num_kicks=3, stops="jumps"),
    "bouncy": arm(pdmp.bouncy_particle(boundary=boundary.resample), num_kicks=2, stops="jumps"),
    "sphere": arm(pdmp.bouncy_particle(law=velocity.sphere, refresh_rate=1.0), stops="jumps"),
    "zig_zag": arm(pdmp.zig_zag(), stops="jumps"),
    "coordinate": arm(pdmp.coordinate(boundary=boundary.metropolis(2)), stops="jumps"),
}


@pytest.mark.long
@pytest.mark.parametrize("name", STOPPING)
def test_flights_that_stop(name):
    p_value, info = outcome(STOPPING[name])
    assert p_value > LEVEL
    assert info.num_hits.sum() > CHAINS / 2
    assert (info.num_jump_crossings.sum() > CHAINS / 4) == ("walls" not in name)


def test_kicks_from_a_gradient_that_is_wrong_do_no_harm():
    target = pdmp.Target(lambda x, _: rough(x), grad_fn=lambda x, _: 1 - x[::-1])
    assert outcome(NONSTOP["Gaussian, kicks"], target)[0] > LEVEL


def test_the_overrelaxed_speed_keeps_its_law():
    size, rng = 30, np.random.default_rng(0)
    square, fresh = rng.chisquare(size, (2, 200_000))
    following = flight.overrelaxed(square, fresh, size, rng.random(len(square)))
    assert stats.kstest(following, stats.chi2(size).cdf).pvalue > LEVEL
    assert np.corrcoef(square, following)[0, 1] < -0.7


@pytest.mark.long
def test_many_dimensions_with_an_overrelaxed_speed():
    def logdensity(x):
        return jnp.where(jnp.all(x > 0), -x.sum(), -jnp.inf)

    exact = np.random.default_rng(0).exponential(size=(4000, 40))
    sampler = replace(pdmp.adjusted(num_kicks=5, flight_time=1.0, stops="none"), frequency=0)
    ends, info = evolve(logdensity, exact, sampler, step_time=4.0)
    assert np.corrcoef(ends.sum(1), exact.sum(1))[0, 1] < 0.5
    assert stats.kstest(ends.sum(1), stats.gamma(40).cdf).pvalue > LEVEL
    assert stats.kstest(ends.ravel(), "expon").pvalue > LEVEL


@pytest.mark.parametrize(
    ("sampler", "share"),
    [(NONSTOP["Student-t"], 0.0), (NONSTOP["folded, kicks"], 0.5), (STOPPING["jumps"], 0.5)],
    ids=["no reference", "half the kinetic energy", "half the jumps"],
)
@pytest.mark.long
def test_a_wrong_acceptance_ratio_is_rejected(sampler, share, monkeypatch):
    def wrong(chain, proposal, log_weight, *rest, **options):
        return judged(chain, proposal, share * log_weight, *rest, **options)

    def again(x):  # another program, so that the wrong code is compiled and is never reused
        return rough(x) + share

    judged = Chain.judged
    monkeypatch.setattr(Chain, "judged", wrong)
    assert outcome(sampler, again)[0] < LEVEL


def test_build_under_vmap():
    algorithm = pdmp.build(rough, pdmp.adjusted(stops="walls"), step_time=2.0)

    def chain(key, start):
        return algorithm.step(key, algorithm.init(start))

    exact = rough_draws()
    state, info = jax.jit(jax.vmap(chain))(jax.random.split(KEY, CHAINS), exact[:CHAINS])
    assert 0.1 < info.acceptance.mean() < 0.99
    np.testing.assert_allclose(state.logdensity, jax.vmap(rough)(state.position), atol=1e-5)
    assert same_law(features(np.asarray(state.position)), features(exact[CHAINS:])) > LEVEL


@pytest.mark.long
def test_a_kernel_must_be_reversible_as_well_as_valid():
    def barker(key, v, crossing, law):
        passes = jax.random.uniform(key) < jax.nn.sigmoid(crossing.log_ratio)
        return jnp.where(passes, v, boundary.reflect(v, crossing.normal))

    def twisting(key, v, crossing, law):
        """Also turns about the normal, always the same way, which keeps the flux."""
        normal = crossing.normal * jnp.sign(crossing.normal[0])
        a, b = jnp.linalg.qr(jnp.column_stack([normal, jnp.eye(4)[:, 1:3]]))[0].T[1:]
        v = barker(key, v, crossing, law)
        return v + (v @ a) * (b - a) - (v @ b) * (a + b)

    assert pdmp.check_flux(KEY, twisting, velocity.gaussian).ok
    with pytest.raises(ValueError, match="twisting is not reversible"):
        pdmp.adjusted(pdmp.bouncy_particle(boundary=twisting))
    assert outcome(arm(pdmp.boomerang(boundary=barker), num_kicks=0, stops="jumps"))[0] > LEVEL


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"sampler": pdmp.zig_zag(), "num_kicks": 2}, "Gaussian velocities"),
        ({"num_kicks": 1.5}, "num_kicks"),
        ({"flight_time": 0}, "flight_time"),
        ({"stops": "all"}, "stops must be"),
        ({"degrees_of_freedom": 0.5}, "from 1 to inf"),
        ({"degrees_of_freedom": 5, "stops": "walls"}, "with no stops"),
    ],
)
def test_bad_settings(options, words):
    with pytest.raises(ValueError, match=words):
        pdmp.adjusted(**options)
