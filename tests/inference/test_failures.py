"""Bad input gets the right draws or a clear error, and never hangs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pdmp_jax as pdmp
from pdmp_jax import Status, boundary, velocity
from tests.helpers import KEY, assert_moments

X = jnp.zeros(2)


def normal(x):
    return -x @ x / 2


def box(x):
    return jnp.where(jnp.all(jnp.abs(x) <= 1), 0.0, -jnp.inf)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: pdmp.sample(KEY, normal, jnp.zeros(2, int)), TypeError, "dtype int32"),
        (lambda: pdmp.sample(KEY, normal, {"n": 1}), TypeError, r"position\['n'\]"),
        (lambda: pdmp.sample(KEY, normal, {}), ValueError, "at least one number"),
        (lambda: pdmp.sample(KEY, normal, None), ValueError, "polytope"),
        (lambda: pdmp.sample(0, normal, X), TypeError, r"jax.random.key\(0\)"),
        (lambda: pdmp.sample(normal, X, KEY), TypeError, "first argument"),
        (lambda: pdmp.sample(KEY, normal, [0.0, 0.0]), TypeError, "list is read as a pytree"),
        (lambda: pdmp.sample(KEY, "normal", X), TypeError, "target must be"),
        (lambda: pdmp.sample(KEY, lambda x: -x, X), ValueError, r"scalar, not shape \(2,\)"),
        (lambda: pdmp.sample(KEY, normal, X, num_draws=0), ValueError, "num_draws"),
        (lambda: pdmp.sample(KEY, normal, X, step_time=-1), ValueError, "step_time"),
        (lambda: pdmp.sample(KEY, normal, X, sampler=pdmp.zig_zag), TypeError, "sampler must"),
        (lambda: pdmp.sample(KEY, normal, X, chain_method="x"), ValueError, "chain_method"),
        (lambda: pdmp.sample(KEY, normal, X, resume={}), ValueError, "resume"),
        (lambda: pdmp.sample(KEY, jnp.sin, X, per_chain_start=True), ValueError, "num_chains=4"),
        (lambda: pdmp.sample(KEY, pdmp.from_logdensity(box, X), X[:1]), ValueError, "traced for"),
        (lambda: pdmp.zig_zag(basis=[[1, 2], [2, 4]]), ValueError, "singular"),
        (lambda: pdmp.zig_zag(basis=[1, 0]), ValueError, "singular"),
        (lambda: pdmp.zig_zag(basis=np.ones((2, 3))), ValueError, "square"),
        (lambda: pdmp.zig_zag(refresh="autoregressive"), ValueError, "hypercube"),
        (lambda: pdmp.zig_zag(refresh_rate=-1), ValueError, "refresh_rate"),
        (lambda: pdmp.bouncy_particle(law=velocity.axes), ValueError, "law must be"),
        (lambda: boundary.metropolis(0), ValueError, "num_steps"),
    ],
)
def test_what_is_known_before_running_raises_at_once(call, error, words):
    with pytest.raises(error, match=words):
        call()


@pytest.mark.parametrize(
    ("target", "sampler", "words"),
    [
        (normal, pdmp.zig_zag(boundary=boundary.bouncy_limit), "law is hypercube"),
        (normal, pdmp.coordinate(boundary=boundary.zig_zag_limit), "law is axes"),
        (normal, pdmp.boomerang(boundary=boundary.coordinate_limit), "law is gaussian"),
        (normal, pdmp.zig_zag(boundary=lambda key, v, crossing, law: v[:1]), "shape"),
        (normal, pdmp.zig_zag(basis=np.ones(3)), "basis has shape"),
        (pdmp.Target(lambda x, s: 0.0, grad_fn=lambda x, s: x[0]), pdmp.zig_zag(), "grad_fn"),
        (pdmp.Target(lambda x, s: 0.0, lambda x: x > 0), pdmp.zig_zag(), "must return floats"),
    ],
)
def test_parts_that_do_not_fit(target, sampler, words):
    with pytest.raises((ValueError, TypeError), match=words):
        pdmp.build(target, sampler, step_time=1.0).init(X)


@pytest.mark.parametrize(
    ("logdensity", "words"),
    [
        (lambda x: 0.0 if x[0] > 0 else -1.0, "jnp.where\\(condition"),
        (lambda x: jnp.where(0 < x[0] < 1, 0.0, -jnp.inf), "jnp.where\\(condition"),
        (lambda x: np.exp(x).sum(), "Use jax.numpy"),
        (lambda x: float(x[0]), "Use jax.numpy"),
        (lambda x: x[x > 0].sum(), "Keep every term"),
        (lambda x: x[: x[0].astype(int)].sum(), "Keep every term"),
    ],
)
def test_what_jax_cannot_trace_comes_with_its_remedy(logdensity, words):
    with pytest.raises((TypeError, IndexError), match=words):
        pdmp.sample(KEY, logdensity, X)


SEEN = np.arange(60) % 3 == 0


@pytest.mark.parametrize(
    "walls",
    [
        lambda z: jnp.where(jnp.all((z > 0) == SEEN), 0.0, -jnp.inf),
        lambda z: jnp.log(jnp.where(SEEN, z > 0, z < 0)).sum(),
        lambda z: jnp.where(SEEN, *(jnp.where(s * z > 0, 0.0, -jnp.inf) for s in (1, -1))).sum(),
    ],
    ids=["equality", "log of a mask", "a choice of walls"],
)
@pytest.mark.long
@pytest.mark.usefixtures("optimised")
def test_a_start_beyond_walls_whose_sides_the_data_decide(walls):
    result = pdmp.sample(KEY, lambda z: walls(z) + normal(z), jnp.zeros(60))
    folded = np.where(SEEN, 1, -1) * result.draws
    assert_moments(folded, np.sqrt(2 / np.pi), np.sqrt(1 - 2 / np.pi))


@pytest.mark.parametrize(
    ("logdensity", "words"),
    [
        (lambda x: jnp.where(x.sum() == 0, normal(x), -jnp.inf), "`eq` at .*no volume"),
        (lambda x: jax.scipy.stats.poisson.logpmf(x, 3.0).sum(), "no volume"),
        (lambda x: jnp.log(jnp.all((x[0] > 1) == SEEN)) + normal(x), "here: `gt` at test_fail"),
        (lambda x: normal(x - np.array([1, np.nan])), "data .* hold NaN"),
        (lambda x: -(x[0] ** 2), r"does not fall along x\[1\]"),
    ],
    ids=["an equality", "a count", "contradictory data", "missing data", "an unused parameter"],
)
@pytest.mark.long
def test_a_failure_names_its_cause(logdensity, words):
    with pytest.raises(pdmp.SamplingError, match=words):
        pdmp.sample(KEY, logdensity, X)


def test_starts_in_a_corner_on_a_wall_and_outside():
    starts = jnp.array([[1.0, 1.0], [-1.0, 0.0], [0.0, 0.0], [2.0, 0.0]])
    with pytest.raises(pdmp.SamplingError, match="1 of 4 chains.*OUTSIDE_SUPPORT") as caught:
        pdmp.sample(KEY, box, starts, per_chain_start=True, num_warmup=0, num_draws=5000)
    result = caught.value.result
    assert list(result.status) == [0, 0, 0, Status.OUTSIDE_SUPPORT]
    assert np.isnan(result.draws[3]).all()
    assert_moments(result.draws[:3], 0, 3**-0.5)
    assert "OUTSIDE_SUPPORT" in result.warnings()[0]


@pytest.mark.long
def test_a_start_that_is_tangent_to_a_curved_wall():
    def disc(x):
        return jnp.where(x @ x <= 1, 0.0, -jnp.inf)

    result = pdmp.sample(
        KEY, disc, jnp.array([1.0, 0]), sampler=pdmp.coordinate(), num_warmup=0, num_chains=8
    )
    assert_moments(result.draws, 0, 0.5)


@pytest.mark.long
def test_no_feasible_point_names_the_constraint():
    def impossible(x):
        above = x[0] > 1
        return jnp.where(above & (x[0] < 0), normal(x), -jnp.inf)

    line = impossible.__code__.co_firstlineno + 1
    with pytest.raises(pdmp.SamplingError, match=f"No feasible.*`gt` at test_failures.py:{line}"):
        pdmp.sample(KEY, impossible, X)


@pytest.mark.parametrize(
    "target",
    [
        lambda x: normal(x) + jnp.where(x[0] > 2, jnp.nan, 0.0) * x[1],
        lambda x: normal(x) + 1e-3 * jnp.cos(jnp.sqrt(2 - x[0])),
        pdmp.Target(lambda x, _: normal(x), grad_fn=lambda x, _: jnp.where(x[0] > 2, jnp.nan, -x)),
    ],
    ids=["at a surface", "in a region", "in the gradient"],
)
@pytest.mark.long
def test_nan_stops_the_chain_and_keeps_its_draws(target):
    with pytest.raises(
        pdmp.SamplingError, match=r"NOT_A_NUMBER; chain \d at x\[0\]=(2|1.99)"
    ) as caught:
        pdmp.sample(KEY, target, X, num_warmup=0, sampler=pdmp.zig_zag())
    drawn = np.isfinite(caught.value.result.draws[..., 0])
    assert drawn.any()
    assert np.all(drawn[:, 1:] <= drawn[:, :-1])


@pytest.mark.parametrize(
    "logdensity",
    [lambda x: -(x[0] ** 2), lambda x: jax.nn.log_sigmoid(x.sum()) - (x[0] - x[1]) ** 2],
    ids=["flat", "separable data"],
)
@pytest.mark.long
@pytest.mark.usefixtures("optimised")
def test_an_improper_density(logdensity):
    with pytest.raises(pdmp.SamplingError, match="improper"):
        pdmp.sample(KEY, logdensity, X)


def test_statuses_inside_jit():
    def status(scale, slope, step_time, threshold):
        def make(threshold):
            def logdensity(x):
                return slope * x[0] - (slope == 0) * x @ x + 1.0 * (x[0] > threshold)

            sampler = pdmp.zig_zag(basis=jnp.array([1.0, scale]), refresh_rate=0.1)
            return pdmp.build(logdensity, sampler, step_time=step_time, max_events=1000)

        state, _ = make(threshold).step(KEY, make(-1.0).init(X))
        return state.status, state.position

    run = jax.jit(status)
    for arguments, expected in [
        ((1.0, 0.0, 1.0, -0.5), Status.OK),
        ((0.0, 0.0, 1.0, -1.0), Status.INVALID_SETTING),
        ((1.0, 0.0, jnp.nan, -1.0), Status.INVALID_SETTING),
        ((1.0, 1.0, 99.0, -1.0), Status.RUNAWAY),
        ((1.0, 0.0, 1e9, -1.0), Status.TOO_MANY_EVENTS),
        ((1.0, 0.0, 1.0, 1.0), Status.STALE_REGION),
    ]:
        code, position = run(*arguments)
        assert code == expected
        assert np.isnan(position).all() == (expected != Status.OK)


@pytest.mark.long
def test_a_branch_on_nan_that_switches_is_loud():
    def logdensity(x):
        return normal(x) + jnp.where(
            jnp.isnan(jnp.linalg.cholesky(1 + x[:1, None])[0, 0]), 1.0, 0.0
        )

    with pytest.raises(pdmp.SamplingError, match="test for NaN"):
        pdmp.sample(KEY, logdensity, X, num_warmup=0, sampler=pdmp.zig_zag())


@pytest.mark.large
@pytest.mark.usefixtures("optimised")
@pytest.mark.usefixtures("optimised")
def test_ten_million_wall_hits_in_float32_leak_nothing():
    normals = np.random.default_rng(0).standard_normal((20, 4)).astype(np.float32)

    def polytope(x):
        return jnp.where(jnp.all(normals @ x < 1), 0.0, -jnp.inf)

    def shell(x):
        return polytope(x) + jnp.where((x @ x < 0.4) & (x @ x > 0.1), 0.0, -jnp.inf)

    for logdensity, hits in ((polytope, 1e7), (shell, 1e6)):
        result = pdmp.sample(
            KEY,
            logdensity,
            jnp.full(4, 0.16),
            sampler=pdmp.bouncy_particle(refresh_rate=0.05),
            step_time=20.0,
            num_warmup=0,
            num_draws=int(hits / 100),
            diagnose=False,
        )
        x = np.asarray(result.draws, float)
        assert result.info.num_hits.sum() > hits
        assert (x @ normals.T).max() < 1 + 1e-5
    assert 0.1 - 1e-6 < (x**2).sum(-1).min() <= (x**2).sum(-1).max() < 0.4 + 1e-6
