"""The quick version of the generated targets, and the faults that it is there to find."""

from collections import Counter
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import pdmp_jax as pdmp
from pdmp_jax.targets.piecewise import Piecewise
from pdmp_jax.tracing import kept
from tests.helpers import KEY, SHIFT, assert_mean, evolve
from tests.kernels import generated
from tests.kernels.generated import FAMILY, WAYS, Case

pytestmark = pytest.mark.long

SURFACES = ["(x[..., 0] > 0)", "(x[..., 1] > xp.sin(2 * x[..., 0]) + 1)"]
EITHER = f"xp.where({' | '.join(SURFACES)}, -(x**2).sum(-1) / 2, -xp.inf)"


@pytest.mark.parametrize("family", [2, 4])  # in float64; and in float32, vectorised
def test_every_way_of_flying_keeps_generated_targets(family):
    seen, seeds = Counter(), range(family * FAMILY, family * FAMILY + 3)
    assert [found for seed in seeds if (found := generated.check(seed, seen))] == []
    assert seen["runs that moved most chains"] > 0.7 * len(seeds) * len(WAYS)


def test_a_jump_that_is_measured_at_the_start_of_a_flight_is_found(monkeypatch):
    class Careless(kept.Program):
        def __init__(self, *args):
            super().__init__(*args)
            self.constant_jumps = self.shared_gradient

    ways = {name: WAYS[name] for name in ("jumps", "tempering")}
    assert generated.faults(Case(EITHER, SURFACES, [], 4, 0), Counter(), ways) == {}
    monkeypatch.setattr(kept, "Program", Careless)
    again = Case(f"{EITHER} + 1", SURFACES, [], 4, 0)  # so that no code is reused
    assert set(generated.faults(again, Counter(), ways)) == set(ways)


@pytest.mark.parametrize(("size", "tempering"), [(2, False), (4, True)])
def test_either(size, tempering):
    target = Case(EITHER, SURFACES, [], size, 0).target
    x = pdmp.sample(KEY, target, jnp.ones(size), tempering=tempering).draws
    left = integrate.quad(lambda x: stats.norm.pdf(x) * stats.norm.sf(np.sin(2 * x) + 1), -9, 0)[0]
    assert_mean(x[..., 0] > 0, 0.5 / (0.5 + left))


def test_a_cap_on_events_abandons_a_flight_and_its_reverse_alike():
    def wedge(x):
        return jnp.where(jnp.abs(x[1]) < 0.01 * x[0], -(x[0] ** 2) / 2, -jnp.inf)

    rng = np.random.default_rng(int(jax.random.bits(KEY)))
    along = rng.rayleigh(size=20_000)
    starts = np.column_stack([along, 0.01 * along * rng.uniform(-1, 1, len(along))])
    sampler = pdmp.adjusted(pdmp.bouncy_particle(), stops="walls", num_kicks=4, flight_time=1.5)
    ends, info = evolve(wedge, starts, sampler, step_time=1.5, max_events=80)
    assert 0.1 < info.num_abandoned.mean() < 0.9
    assert_mean((ends - starts)[None, :, 0], 0)


KICKED = pdmp.adjusted(num_kicks=1, flight_time=0.7)
OTHERS = {
    "no kicks": pdmp.adjusted(num_kicks=0, flight_time=1.0),
    "no kicks, as tuned": replace(pdmp.adjusted(num_kicks=0, flight_time=1.0), frequency=1),
    "warped": replace(KICKED, stops=0, warped=np.ones(1, bool)),
}


@pytest.mark.parametrize("name", OTHERS)
def test_two_kernels_in_turn_on_one_state(name):
    def logdensity(x):
        return jnp.where(x > -5, -2 * x**2, -jnp.inf)

    kernels = [pdmp.build(logdensity, s, step_time=s.flight_time) for s in (OTHERS[name], KICKED)]

    def chain(start, keys):
        def both(state, keys):
            for kernel, key in zip(kernels, keys, strict=True):
                state = kernel.step(key, state)[0]
            return state, None

        return jax.lax.scan(both, kernels[0].init(start), keys)[0].position

    starts = jax.random.normal(jax.random.key(1), (40_000,)) / 2
    ends = jax.jit(jax.vmap(chain))(starts, jax.random.split(KEY, (len(starts), 5, 2)))
    assert_mean(ends[None] ** 2, 0.25)


def test_a_state_passes_between_kernels_that_one_key_tuned_on_other_data():
    def tuned(mean):
        return pdmp.warm_up(KEY, lambda x: -((x - mean) ** 2) / 2, 0.0, num_warmup=100)[1]

    first, second = tuned(jnp.float32(0)), tuned(jnp.float32(30))
    state = second.step(KEY, first.step(KEY, first.init(0.0))[0])[0]
    np.testing.assert_allclose(state.logdensity, -((state.position - 30) ** 2) / 2, rtol=1e-5)


def test_a_surface_is_crossed_even_if_its_rounding_is_underestimated(monkeypatch):
    def too_little(target, point, region, terms=0):
        return [1e-6 * error for error in rounding(target, point, region, terms)]

    def logdensity(x):
        return 1.0 * (jnp.sin(x[0]) > x[1]) - x @ x / 2

    rounding = Piecewise.rounding
    monkeypatch.setattr(Piecewise, "rounding", too_little)
    options = {"sampler": pdmp.bouncy_particle(), "num_warmup": 0, "max_events": 1000}
    x = pdmp.sample(KEY, logdensity, jnp.ones(2), num_draws=2000, **options).draws
    assert_mean(np.sin(x[..., 0]) > x[..., 1], np.e / (1 + np.e))


@pytest.mark.parametrize("curved", [False, True], ids=["planes", "any surfaces"])
@pytest.mark.usefixtures("optimised")
def test_days_in_decimal_years_are_crossed_one_at_a_time(curved):
    rng, ulp, count = np.random.default_rng(SHIFT), np.spacing(np.float32(2020)), 20_000
    days, steps = np.float32(2020 + 22 * ulp * np.arange(31)), np.sin(np.arange(31.0) ** 2)

    def logdensity(x):
        inside = (x[0] > days[0]) & (x[0] <= days[-1]) & (x[1] ** 2 < 25 if curved else True)
        level = jnp.where(days < x[0], steps, 0).sum()
        # The same planes again, tied: between the two, the density would be zero.
        tied = jnp.all((days < x[0]) == (-x[0] < -days))
        return jnp.where(inside & tied, level - x[1] ** 2 / 2, -jnp.inf)

    shares = special.softmax(np.cumsum(steps)[:-1])
    places = days[rng.choice(30, count, p=shares)] + ulp * rng.integers(1, 23, count)
    starts = np.float32(np.column_stack([places, rng.standard_normal(count)]))
    reference = {"basis": np.array([200 * ulp, 1]), "center": np.array([days[15], 0])}
    sampler = replace(pdmp.adjusted(stops="jumps", num_kicks=0, flight_time=1.2), **reference)
    ends = evolve(logdensity, starts, sampler, step_time=4.8, num_steps=2)[0][:, 0]
    assert np.mean(np.abs(ends - places) > 44 * ulp) > 0.3
    found = np.bincount(np.searchsorted(days, ends) - 1, minlength=30)
    assert np.all(np.abs(found - count * shares) < 4.5 * np.sqrt(count * shares + 4))


@pytest.mark.parametrize(
    ("allowed", "mass"),
    [
        (lambda x: (x - 2) ** 2 > 1, stats.norm.sf(3) + stats.norm.cdf(1)),
        (lambda x: jnp.floor(x) < 2, stats.norm.cdf(2)),
    ],
    ids=["a quadric", "a floor"],
)
@pytest.mark.long
def test_a_site_that_a_bound_reads_is_no_bound_itself(allowed, mass):
    def logdensity(p):
        scale = jnp.where(allowed(p[0]), p[1], 1.0)
        return jnp.where(allowed(p[0]) & (scale > 0), -(p[0] ** 2) / 2 - scale, -jnp.inf)

    x = pdmp.sample(KEY, logdensity, jnp.array([0.0, 1]), diagnose=False).draws
    share = (stats.norm.cdf(1) - stats.norm.cdf(0.75)) / mass
    assert_mean(np.stack([(x[..., 0] > 0.75) & (x[..., 0] < 1), x[..., 1]], -1), [share, 1])
