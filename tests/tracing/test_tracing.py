"""What tracing finds, proves and refuses, without sampling."""

import tracemalloc

import jax
import jax.numpy as jnp
import jax.scipy.special as special
import jax.scipy.stats as jstats
import numpy as np
import pytest
from jax import lax

import pdmp_jax as pdmp

X = jnp.array([0.3, 0.4, 0.5])
MATRIX = np.array([[2.0, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 1]])

SMOOTH = {
    "softplus": jax.nn.softplus,
    "log_sigmoid": jax.nn.log_sigmoid,
    "softmax": jax.nn.softmax,
    "log_softmax": jax.nn.log_softmax,
    "log1mexp": jax.nn.log1mexp,
    "logmeanexp": jax.nn.logmeanexp,
    "mish": jax.nn.mish,
    "logaddexp": lambda x: jnp.logaddexp(x, 0) + jnp.logaddexp2(x, 0),
    "sinc": jnp.sinc,
    "hypot": lambda x: jnp.hypot(x, 1.0),
    "i0": lambda x: jnp.i0(x) + special.i0(x) + special.i1(x),
    "slogdet": lambda x: jnp.linalg.slogdet(MATRIX + jnp.diag(x))[1],
    "det": lambda x: jnp.linalg.det(jnp.eye(4) + x[0]),
    "solve": lambda x: jnp.linalg.solve(MATRIX + jnp.diag(x), x),
    "scipy solve": lambda x: jax.scipy.linalg.solve(MATRIX + jnp.diag(x), x),
    "inv": lambda x: jnp.linalg.inv(MATRIX + jnp.diag(x)),
    "expm": lambda x: jax.scipy.linalg.expm(jnp.diag(x)),
    "multivariate_normal": lambda x: jstats.multivariate_normal.logpdf(x, x[::-1], MATRIX * x[0]),
    "two arguments": lambda x: special.xlogy(x, x) + special.xlog1py(x, x) + special.betaln(x, x),
    "multigammaln": lambda x: special.multigammaln(x + 2, 2),
    "owens_t": lambda x: special.owens_t(x, x),
    "zeta": lambda x: special.zeta(2.0, x),
    **{
        name: getattr(special, name)
        for name in ["logsumexp", "ndtr", "ndtri", "log_ndtr", "logit", "erfcx", "expi", "spence"]
    },
}


@pytest.mark.parametrize("name", SMOOTH)
def test_branches_for_accuracy_add_no_surfaces(name):
    assert pdmp.from_logdensity(lambda x: jnp.sum(SMOOTH[name](x)), X).num_surfaces == 0


def test_a_trace_first_made_inside_a_smooth_function_keeps_its_surfaces():
    def softplus(x):  # the user's own, whatever its name
        return jnp.maximum(x, 0)

    def logdensity(x):
        return jnp.sum(special.log_ndtr(x) + jnp.clip(x, 0) + softplus(x))

    assert pdmp.from_logdensity(logdensity, X).num_surfaces == 6


@pytest.mark.parametrize(
    ("inside", "shape", "count"),
    [
        (lambda x: jnp.all(jnp.abs(x) < 1), "affine", 6),
        (lambda x: jnp.max(jnp.abs(x)) < 1, "affine", 6),
        (lambda x: 1 - 2 * jnp.linalg.norm(x, jnp.inf) >= 0, "affine", 6),
        (lambda x: ~jnp.any(MATRIX @ x > 1), "affine", 3),
        (lambda x: jnp.min(jnp.exp(x)) > 0.5, "affine", 3),
        (lambda x: jnp.linalg.norm(x - 1) < 2, "quadratic", 1),
        (lambda x: x @ jnp.linalg.solve(MATRIX, x) < 2, "quadratic", 1),
        (lambda x: jnp.sum(x**4) < 2, "general", 1),
    ],
)
def test_common_spellings_keep_their_closed_forms(inside, shape, count):
    target = pdmp.from_logdensity(lambda x: jnp.where(inside(x), -x @ x, -jnp.inf), X)
    assert target.num_surfaces == target.walls.sum() == count
    assert f"{shape}, wall" in repr(target)
    assert target.exact == (shape != "general")
    assert target.program.shared_gradient


@pytest.mark.parametrize(
    ("logpdf", "count"),
    [
        (jstats.uniform.logpdf, 6),
        (jstats.expon.logpdf, 3),
        (lambda x: jstats.gamma.logpdf(x, 2.0), 3),
        (lambda x: jstats.beta.logpdf(x, 2.0, 3.0), 6),
        (lambda x: jstats.chi2.logpdf(x, 3.0), 3),
        (lambda x: jstats.truncnorm.logpdf(x, -1.0, 1.0), 6),
    ],
)
def test_support_checks_become_walls(logpdf, count):
    # Some releases of JAX test each end twice.
    assert pdmp.from_logdensity(lambda x: logpdf(x).sum(), X).walls.sum() in (count, 2 * count)


def test_a_way_round_is_not_a_wall():
    either = pdmp.from_logdensity(lambda x: jnp.where(jnp.any(x > 0), 0.0, -jnp.inf), X)
    dead = pdmp.from_logdensity(lambda x: jnp.where(x[0] > 0, jstats.expon.logpdf(x[1]), 0), X)
    assert either.num_surfaces == 3
    assert not either.walls.any()
    assert not dead.walls.any()


def test_printing_names_the_lines():
    def logdensity(x):
        jump = 2.0 * (x[0] > x[1])
        return jump - jnp.sum(jnp.clip(x, 0) ** 4)

    line = logdensity.__code__.co_firstlineno
    text = repr(pdmp.from_logdensity(logdensity, X))
    assert "4 surfaces" in text
    assert f"1 affine, jump or kink: `gt` at test_tracing.py:{line + 1}" in text
    assert f"3 affine, jump or kink: `max` at test_tracing.py:{line + 2}" in text
    assert "thinning under an estimated bound" in text


def integer_callback(x):
    return jax.pure_callback(np.argmax, jax.ShapeDtypeStruct((), jnp.int32), x) * 1.0


@pytest.mark.parametrize(
    ("logdensity", "operation"),
    [
        (lambda x: lax.while_loop(lambda s: s < 1, lambda s: 2 * s, x[0]), "while_loop"),
        (lambda x: lax.bitcast_convert_type(x[0], jnp.int32) * 1.0, "bitcast_convert_type"),
        (integer_callback, "pure_callback"),
        (lambda x: jnp.zeros(2).at[np.array([0, 0, 1])].max(x).sum(), "scatter-max"),
        (lambda x: jnp.sort(x[0] * np.arange(5000))[0], "sort"),
        (lambda x: jnp.sum(x[0] > jnp.arange(1_000_001.0)) * 1.0, "gt"),
    ],
)
def test_refusals_give_the_operation_the_line_and_the_way_out(logdensity, operation):
    pattern = rf"`{operation}` at test_tracing.py:\d+.*Target"
    with pytest.raises(pdmp.UnsupportedOperationError, match=pattern):
        pdmp.from_logdensity(logdensity, X)


def test_memory_is_linear_in_the_surfaces():
    def peak(count):
        rows = jnp.asarray(np.random.default_rng(0).standard_normal((count, 3)))
        tracemalloc.start()
        target = pdmp.from_logdensity(lambda x: jnp.sum(rows @ x > 0) - x @ x, X)
        assert target.num_surfaces == len(target.walls) == count
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(100_000) < 12 * peak(10_000)


def test_nan_in_a_dead_row_does_not_reach_the_gradient():
    rows = np.array([[1.0, 2, 3], [np.nan, 0, 1]])
    missing = np.isnan(rows).any(axis=1)
    target = pdmp.from_logdensity(lambda x: jnp.where(missing, 0, -((rows @ x) ** 2) / 2).sum(), X)
    np.testing.assert_allclose(target.gradient(X, ()), -(rows[0] @ X) * rows[0], rtol=1e-6)


def test_work_on_data_alone_is_done_once():
    covariance = jnp.asarray(MATRIX)
    target = pdmp.from_logdensity(
        lambda x: jstats.multivariate_normal.logpdf(x, 0 * X, covariance), X
    )
    assert target.quadratic
    assert "cholesky" not in str(jax.make_jaxpr(lambda x: target.gradient(x, ()))(X))
    np.testing.assert_allclose(target.gradient(X, ()), -np.linalg.solve(MATRIX, X), rtol=1e-5)


UNARY = [
    jnp.abs,
    jnp.sign,
    jnp.floor,
    jnp.ceil,
    jnp.round,
    jnp.sin,
    jnp.sort,
    jax.nn.relu,
    lambda a: a % 0.7,
    lambda a: a.astype(int) * 0.5,
    lambda a: jnp.clip(a, -0.4, 0.6),
    lambda a: jnp.heaviside(a, 0.5),
    lambda a: a[jnp.argmax(a)] - a,
    lambda a: 0.3 * jnp.searchsorted(np.array([-0.5, 0.2, 1.0]), a) + a,
    lambda a: jnp.where(a > 0.1, jnp.log(a), -a),
    lambda a: a + (jnp.linalg.norm(a) < 1.3),
    lambda a: a - (2 - 3 * jnp.max(jnp.abs(a)) > jnp.tanh(0.3)),
    lambda a: lax.scan(lambda c, y: (jnp.where(c > y, y, c + 1), c), a[0], a)[1],
]
BINARY = [
    jnp.add,
    jnp.multiply,
    jnp.maximum,
    lambda a, b: jnp.where(a > b, a, -b),
    lambda a, b: b + (a / (b + 0.123) < 0.5),
    lambda a, b: lax.cond(jnp.any(a > 0.5), lambda: b, lambda: a - 1),
]


def random_expression(rng, depth):
    if depth == 0:
        matrix, shift = rng.standard_normal((3, 3)) / 2, rng.standard_normal(3) / 2
        return lambda x: matrix @ x + shift
    first = random_expression(rng, depth - 1)
    if rng.random() < 0.6:
        unary = UNARY[rng.integers(len(UNARY))]
        return lambda x: unary(first(x))
    binary, second = BINARY[rng.integers(len(BINARY))], random_expression(rng, depth - 1)
    return lambda x: binary(first(x), second(x))


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.long
def test_random_expressions_are_equal_when_held_and_continuous_between_surfaces(seed):
    rng = np.random.default_rng(seed)
    parts = [random_expression(rng, 3) for _ in range(3)]

    def logdensity(x):
        return jnp.tanh(sum(part(x) for part in parts) / 4) @ np.array([1.0, 2.0, 3.0])

    target = pdmp.from_logdensity(logdensity, jnp.zeros(3))

    def segment(start, step):
        region = target.locate(start)[1]
        points = start + jnp.linspace(0, 1, 40)[:, None] * step
        held = jax.vmap(lambda x: target.logdensity(x, region))(points)
        margins = jax.vmap(lambda x: jnp.concatenate([x[:0], *target.margins(x, region)]))(points)
        return jax.vmap(logdensity)(points), held, ~jnp.any(margins < 0)

    starts, steps = rng.standard_normal((400, 3)), 0.05 * rng.standard_normal((400, 3))
    original, held, clear = map(np.asarray, jax.jit(jax.vmap(segment))(starts, steps))
    assert 20 < clear.sum() < len(clear)
    np.testing.assert_allclose(held[:, 0], original[:, 0], atol=1e-9)
    np.testing.assert_allclose(held[clear], original[clear], atol=1e-9)
    # A missed jump would stand out in the third differences, and so would a missed kink.
    assert np.abs(np.diff(original[clear], 3)).max() < 1e-4
