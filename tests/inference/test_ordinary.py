"""Code of the kinds that people write, with defaults and through a sampler chosen by name."""

import jax
import jax.numpy as jnp
import jax.scipy.stats as jstats
import numpy as np
import pytest
from jax import lax
from jax.experimental.ode import odeint
from scipy import integrate, stats

import pdmp_jax as pdmp
from tests.helpers import KEY, STICKING, assert_mean, assert_moments, assert_right_or_told, told
from tests.tracing.test_special_values import CASES, mean_of

pytestmark = pytest.mark.long

TIMES, SEEN = np.array([0.5, 1, 2, 3]), np.array([0.72, 0.45, 0.25, 0.08])


@pytest.mark.parametrize("name", CASES)
def test_special_values(name):
    target, start, feature, exact = CASES[name]
    draws = pdmp.sample(KEY, target, start).draws
    assert_mean(feature(np.asarray(draws)), mean_of(target, feature) if exact is None else exact)


def mutable(x):
    total = jax.new_ref(-(x**2) / 2)
    total[...] += -3 * x**2 / 2
    return total[...]


def black_box(x):
    return jax.pure_callback(lambda x: -4.5 * (np.asarray(x) - 0.7) ** 2, x, x)


def fit_of(path, k):
    return jnp.where((k > 0) & (k < 5), -jnp.sum((path - SEEN) ** 2) / (2 * 0.05**2), -jnp.inf)


def by_diffrax(k):
    import diffrax

    solved = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, u, k: -k * u),
        diffrax.Tsit5(),
        *(0, 3, 0.1, 1.0, k),
        saveat=diffrax.SaveAt(ts=TIMES),
        stepsize_controller=diffrax.PIDController(rtol=1e-5, atol=1e-6),
    )
    return fit_of(solved.ys, k)


def by_odeint(k):
    times = np.append(0, TIMES)
    return fit_of(odeint(lambda u, t, k: -k * u, 1.0, times, k, rtol=1e-5, atol=1e-6)[1:], k)


def decay_mean():
    k = np.linspace(0, 5, 5001)
    weights = stats.norm(np.exp(-k[:, None] * TIMES), 0.05).pdf(SEEN).prod(1)
    return k @ weights / weights.sum()


def cube_root(x):
    """A normal density in the root of r³ + r = x, found by Newton's method."""

    def newton(r):
        return r - (r**3 + r - x) / (3 * r**2 + 1)

    root = lax.while_loop(lambda r: jnp.abs(r**3 + r - x) > 1e-5 * (1 + jnp.abs(x)), newton, x)
    return -2 * (root - 0.5) ** 2 - jnp.log(3 * root**2 + 1)


def hidden_sign(x):
    return -x @ x / 2 + jnp.linalg.qr(x.reshape(2, 1))[0][1, 0]


def same_signs():
    # The second entry of Householder's Q is −sign(x₀) x₁ / ‖x‖.
    agree, differ = (
        integrate.quad(lambda a, s=s: np.exp(s * np.sin(a)), 0, np.pi / 2)[0] for s in (-1, 1)
    )
    return agree / (agree + differ)


# The density, its start, a feature of a draw, and that feature's exact mean.
UNREAD = {
    "mutable": (mutable, 0.0, np.square, 0.25),
    "black box": (black_box, 0.0, lambda x: np.stack([x, (x - 0.7) ** 2], -1), [0.7, 1 / 9]),
    "Diffrax": (by_diffrax, 1.0, np.asarray, decay_mean()),
    "odeint": (by_odeint, 1.0, np.asarray, decay_mean()),
    "root finder": (cube_root, 0.0, np.asarray, 1.0),
    "hidden sign": (hidden_sign, np.ones(2, np.float32), lambda x: x.prod(-1) > 0, same_signs()),
    "branch cut": (
        lambda x: -x @ x / 2 + jnp.log(x[0] + 1j * x[1]).imag / 2,
        np.ones(2, np.float32),
        lambda x: x[..., 1] > 0,
        1 / (1 + np.exp(-np.pi / 2)),
    ),
}


@pytest.mark.parametrize("name", UNREAD)
def test_code_that_tracing_cannot_read(name):
    logdensity, start, feature, exact = UNREAD[name]
    assert_mean(feature(np.asarray(pdmp.sample(KEY, logdensity, start).draws)), exact)
    with pytest.raises(pdmp.UnsupportedOperationError, match="test_ordinary.py:"):
        pdmp.sample(KEY, logdensity, start, sampler=pdmp.bouncy_particle())


@pytest.mark.parametrize("sampler", [None, pdmp.zig_zag()], ids=["default", "named"])
def test_one_graph_with_two_derivative_rules(sampler):
    def square(slope):
        function = jax.custom_jvp(lambda x: -(x**2) / 2)
        function.defjvp(lambda x, dx: (function(*x), -slope * x[0] * dx[0]))
        return function

    try:
        assert_moments(pdmp.sample(KEY, square(4.0), 0.0, sampler=sampler).draws, 0, 1)
    except pdmp.SamplingError as error:
        assert sampler is not None  # noqa: PT017
        assert "gradient" in str(error)  # noqa: PT017
    assert_moments(pdmp.sample(KEY, square(1.0), 0.0, sampler=sampler).draws, 0, 1)


@pytest.mark.parametrize(
    ("logdensity", "law"),
    [
        (lambda x: jstats.beta.logpdf(x, 0.5, 0.5), stats.beta(0.5, 0.5)),
        (lambda x: jstats.gamma.logpdf(x, 0.3), stats.gamma(0.3)),
    ],
    ids=["arcsine", "gamma"],
)
def test_a_density_that_is_unbounded_at_a_wall(logdensity, law):
    levels = np.array([0.01, 0.2048, 0.5, 0.95])
    assert_mean(pdmp.sample(KEY, logdensity, 0.5).draws[..., None] < law.ppf(levels), levels)


@pytest.mark.parametrize("b", [0.5, 2.0], ids=["at both ends", "at zero alone"])
def test_a_named_sampler_stops_at_a_pole_and_says_why(b):
    with pytest.raises(pdmp.SamplingError, match="unbounded at a wall") as stopped:
        pdmp.sample(KEY, lambda x: jstats.beta.logpdf(x, 0.5, b), 0.5, sampler=pdmp.zig_zag())
    assert "improper" not in str(stopped.value)


def test_a_pole_at_a_point_is_not_called_improper():
    def logdensity(x):
        return -0.75 * jnp.log(x @ x) - x @ x

    with pytest.raises(pdmp.SamplingError, match="unbounded at a wall") as stopped:
        pdmp.sample(KEY, logdensity, jnp.ones(2), sampler=pdmp.zig_zag())
    assert "improper" not in str(stopped.value)


def test_years_through_a_named_sampler():
    rng = np.random.default_rng(0)
    t = rng.uniform(1950, 2020, 2000)
    y, rows = 3 + 2 * t + rng.standard_normal(2000), np.column_stack([np.ones_like(t), t])

    def logdensity(x):
        return -jnp.sum((y - x[0] - x[1] * t) ** 2) / 2

    x = pdmp.sample(KEY, logdensity, jnp.zeros(2), sampler=pdmp.boomerang()).draws
    assert_moments(x, np.linalg.lstsq(rows, y)[0], np.sqrt(np.diag(np.linalg.inv(rows.T @ rows))))


@pytest.mark.usefixtures("optimised")
def test_a_sum_over_many_rows_in_float32():
    y = 5 + np.random.default_rng(0).standard_normal(100_000).astype(np.float32)
    x = pdmp.sample(KEY, lambda x: -jnp.sum((y - x) ** 2) / 2, 0.0).draws
    assert_moments(x, y.mean(dtype=float), len(y) ** -0.5)


@pytest.mark.usefixtures("optimised")
def test_a_function_too_noisy_for_float32_is_told_of():
    y = 1000 + np.random.default_rng(0).standard_normal(10_000).astype(np.float32)

    def expanded(x):  # each term is near 10¹⁰, and their sum is near 10⁴
        return -(jnp.sum(y**2) - 2 * x * y.sum() + len(y) * x**2) / 2

    result = pdmp.sample(KEY, expanded, 1000.0, diagnose=False)
    assert any("too coarse for the log density" in message for message in result.warnings())


def test_a_proposal_where_the_density_is_nan_is_rejected_and_counted():
    with pytest.warns(pdmp.SamplingWarning, match=r"NaN or \+inf at \d+ proposals.*at x=-"):
        result = pdmp.sample(KEY, lambda x: 2 * jnp.log(x) - x, 1.0)
    assert result.info.num_undefined.sum() > 0
    assert_moments(result.draws, 3, np.sqrt(3))


def test_nan_at_every_start_names_the_users_line():
    def logdensity(x):
        return jnp.sqrt(-1 - x**2)

    line = logdensity.__code__.co_firstlineno + 1
    with pytest.raises(pdmp.SamplingError, match=f"`sqrt` at test_ordinary.py:{line}"):
        pdmp.sample(KEY, logdensity, 0.0)


@pytest.mark.parametrize("sampler", [pdmp.adjusted(), pdmp.zig_zag()], ids=["adjusted", "named"])
def test_a_step_on_a_polytope_goes_on_from_a_replaced_position(sampler):
    simplex = pdmp.polytope(A_eq=[[1, 1, 1]], b_eq=[1], bounds=(0, None))
    algorithm, there = pdmp.build(simplex, sampler, step_time=1e-3), jnp.array([0.7, 0.2, 0.1])
    state = algorithm.init(jnp.ones(3) / 3)._replace(position=there)
    np.testing.assert_allclose(algorithm.step(KEY, state)[0].position, there, atol=0.01)


def test_a_pole_too_steep_for_the_dtype_is_warned_of():
    with pytest.raises(pdmp.SamplingWarning, match="pile up within rounding"):
        pdmp.sample(KEY, lambda p: jax.scipy.stats.beta.logpdf(p, 10.1, 0.1), 0.5)


@pytest.mark.usefixtures("optimised")
def test_a_long_ordered_cone_is_found_from_its_apex():
    def cone(x):
        return jnp.where((jnp.diff(x) > 0).all() & (x[0] > 0), -x.sum(), -jnp.inf)

    x = pdmp.sample(KEY, cone, jnp.zeros(40)).draws
    uniforms = np.exp(-np.diff(x, prepend=0) * np.arange(40, 0, -1))
    assert_moments(uniforms, 0.5, 12**-0.5)


def test_a_rate_of_a_hundred_millionth_beside_a_size_of_ten_thousand():
    def logdensity(p):
        rate, size = p
        value = 549 * jnp.log(rate) + 479 * jnp.log(size) - 6e9 * rate - 4e6 * size * rate
        return jnp.where(jnp.all(p > 0), value, -jnp.inf)

    result = pdmp.sample(KEY, logdensity, np.array([1e-8, 1e4]))
    assert_mean(result.draws, [70 / 6e9, 480 / 4e6 * 6e9 / 69])


def test_a_coordinate_that_never_moves_is_named():
    options = {"sampler": pdmp.zig_zag(), "num_warmup": 0, "num_draws": 20, "diagnose": False}
    result = pdmp.sample(
        KEY, lambda x: -(x[0] ** 2) - (x[1] / 1e9) ** 2, np.array([0, 1e9]), **options
    )
    assert "did not move at all in x[1]" in " ".join(result.warnings())


@pytest.mark.usefixtures("optimised")
def test_a_pole_at_a_slanted_wall_is_right_or_warned_of():
    counts = np.array([12, 7, 3, 0]) + 0.25

    def logdensity(p):
        shares = jnp.append(p, 1 - p.sum())
        return jnp.where(jnp.all(shares > 0), (counts - 1) @ jnp.log(shares), -jnp.inf)

    result = pdmp.sample(KEY, logdensity, np.full(3, 0.25), diagnose=False)
    tiny, exact = 1 - result.draws.sum(-1) < 1e-4, stats.beta(0.25, 22.75).cdf(1e-4)
    told = ["There is mass that the draws miss", "The chains disagree", *STICKING]
    assert_right_or_told(result.warnings(), told, tiny, exact)


def test_an_onset_that_may_lie_past_the_data_is_right_or_warned_of():
    days, y = np.arange(100), np.where(np.arange(100) < 70, 0, 0.85)

    def logdensity(onset):
        value = -jnp.sum((y - 0.85 * (days > onset)) ** 2) / 2 - onset / 2000
        return jnp.where(onset > 0, value, -jnp.inf)

    masses = np.exp(jax.vmap(logdensity)(days + 0.5)) * np.where(days < 99, 1, 2000)
    for key in jax.random.split(KEY, 2):
        result = pdmp.sample(key, logdensity, 50.0, diagnose=False)
        told = ["Warm-up found mass both at", "There is mass that the draws miss", *STICKING]
        exact = masses[-1] / masses.sum()
        assert_right_or_told(result.warnings(), told, result.draws > 99, exact, min_ess=20)


def signal_over_a_background(s):
    return jstats.gamma.logpdf(s, 1e-3, scale=1e3) + jstats.poisson.logpmf(22, s + 8)


@pytest.mark.parametrize(
    ("logdensity", "start", "sampler", "share"),
    [
        (signal_over_a_background, 10.0, None, 0.229),
        (lambda b: jnp.log(b**2) - b**2 / 2 - (b - 0.8) ** 2 / 2, 1.0, pdmp.zig_zag(), 0.140),
    ],
    ids=["a pole behind a valley", "a zero that is never crossed"],
)
def test_mass_that_the_draws_miss_is_told(logdensity, start, sampler, share):
    # Warm-up's flights could take a chain across the zero, so that one run goes on from the start.
    first = sampler and pdmp.sample(
        KEY, logdensity, start, sampler=sampler, num_warmup=0, diagnose=False
    )
    with told() as messages:
        result = pdmp.sample(KEY, logdensity, start, resume=first)
    # On about one key in ten a chain falls into the pole, which is then not missed.
    if sampler is None and np.mean(result.draws < 1e-5) > 0.05:
        assert any(words in message for words in STICKING for message in messages)
        return
    assert any("mass that the draws miss" in message for message in messages)
    np.testing.assert_allclose(result.state["unvisited"][1], share, rtol=0.3)


def test_a_narrow_spike_among_the_draws_is_told():
    def logdensity(b):
        prior = jnp.logaddexp(jstats.norm.logpdf(b, 0, 1e-5), jstats.norm.logpdf(b, 0, 3))
        return prior - (3 - b) ** 2 / 2

    result = pdmp.sample(KEY, logdensity, 3.0, diagnose=False)
    assert any("draws miss" in message and "as at 0." in message for message in result.warnings())
    assert 0.3 < result.state["unvisited"][1] / 0.052 < 1.5


def test_warm_up_alone_tells_of_a_second_mode_through_an_opaque_function():
    def logdensity(k):
        value = -(((jax.scipy.special.gamma(1 + 1 / k) - 0.92) / 0.002) ** 2) / 2 - k / 2
        return jnp.where((k > 0.5) & (k < 10), value, -jnp.inf)

    with pytest.warns(pdmp.SamplingWarning, match="found mass both at"):
        pdmp.warm_up(KEY, logdensity, 1.0)


@pytest.mark.usefixtures("float64")
def test_a_coordinate_that_an_equality_fixes_is_no_alarm():
    target = pdmp.polytope(A_eq=[[1, 0, 0]], b_eq=[0.5], bounds=(0, 1))
    assert pdmp.sample(KEY, target, None, diagnose=False).warnings() == []
