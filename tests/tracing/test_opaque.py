"""Code that tracing cannot read is named, is left in place, and costs none of the other sites."""

import jax
import jax.numpy as jnp
import jax.scipy.special as special
import numpy as np
import pytest
from jax import lax
from jax.experimental.ode import odeint
from jax.extend.core import Primitive
from jax.scipy.sparse.linalg import cg

import pdmp_jax as pdmp
from pdmp_jax.targets.layout import Layout
from pdmp_jax.targets.target import as_piecewise

X = np.array([0.3, 0.4], np.float32)
MATRIX = np.array([[2.0, 0.5], [0.5, 1.0]], np.float32)
mystery = Primitive("mystery")
mystery.def_impl(lambda a: a)
mystery.def_abstract_eval(lambda a: a)
jax.interpreters.mlir.register_lowering(mystery, lambda context, a: [a])


def traced(logdensity, position=X):
    return as_piecewise(logdensity, Layout.of(position))


def doubling(x):
    return lax.while_loop(lambda s: s < 1, lambda s: 2 * s, x[0])


def decay(x):
    diffrax = pytest.importorskip("diffrax")
    term = diffrax.ODETerm(lambda t, u, k: -k * u)
    steps = diffrax.PIDController(rtol=1e-4, atol=1e-4)
    solved = diffrax.diffeqsolve(
        term, diffrax.Tsit5(), 0, 3, 0.1, 1.0, x[0], stepsize_controller=steps
    )
    return solved.ys[0]


def mutable(x):
    total = jax.new_ref(-(x[0] ** 2) / 2)
    total[...] += -3 * x[0] ** 2 / 2
    return total[...]


def filled_in_a_loop(x):
    table = jax.new_ref(jnp.zeros(2))
    lax.fori_loop(0, 2, lambda i, _: jax.ref.addupdate(table, i, x[i] ** 2), None)
    return table[...].sum()


def black_box(x):
    return jax.pure_callback(lambda x: -4.5 * (np.asarray(x) - 0.7) ** 2, x[0], x[0])


OPAQUE = {
    "while": (doubling, "while_loop"),
    "diffrax": (decay, r"\w+"),
    "odeint": (lambda x: odeint(lambda u, t: -x[0] * u, 1.0, jnp.arange(2.0))[1], "while_loop"),
    "callback": (black_box, "pure_callback"),
    "ref": (mutable, "new_ref"),
    "ref in a loop": (filled_in_a_loop, "new_ref"),
    "huge sort": (lambda x: jnp.sort(x[0] * np.arange(2000))[5], "sort"),
    "many surfaces": (lambda x: jnp.mean(x[0] > jnp.linspace(0, 1, 1_000_001)), "gt"),
    "qr": (lambda x: jnp.linalg.qr(x.reshape(2, 1))[0][1, 0], "qr"),
    "eigenvector": (lambda x: jnp.linalg.eigh(MATRIX + jnp.diag(x))[1][0, 0], "eigh"),
    "complex log": (lambda x: jnp.log(x[0] + 1j * x[1]).imag, "log"),
    "slogdet": (lambda x: jnp.linalg.slogdet(jnp.diag(x))[0], "slogdet"),
    "large slogdet": (lambda x: jnp.linalg.slogdet(jnp.eye(5) - x[0])[0], "slogdet"),
    "logsumexp": (lambda x: special.logsumexp(x, b=x, return_sign=True)[1], "logsumexp"),
    "sign into a smooth function": (
        lambda x: jnp.logaddexp(x[0], jnp.linalg.slogdet(jnp.diag(x))[0]),
        "slogdet",
    ),
    "where in cg": (lambda x: cg(lambda v: jnp.where(x > 0, 2, 1) * v, X)[0][0], "gt"),
    "cg cut short": (lambda x: x @ cg(MATRIX, x, maxiter=1)[0], "custom_linear_solve"),
    "applied": (lambda x: x.at[0].apply(jnp.floor)[0], "floor"),
    "no derivative": (lambda x: lax.zeta(x[0] + 2, 1.0), "zeta"),
    "unknown": (lambda x: mystery.bind(x[0]), "mystery"),
}


@pytest.mark.parametrize("name", OPAQUE)
def test_walls_around_opaque_code_are_kept_and_the_refusal_names_the_users_line(name):
    term, operation = OPAQUE[name]

    def logdensity(x):
        return jnp.where(jnp.all(x > 0), term(x), -jnp.inf)

    target = traced(logdensity)
    with pytest.raises(pdmp.UnsupportedOperationError, match=rf"`{operation}` at test_opaque.py:"):
        target.readable()
    assert not target.quadratic
    assert [site.degree for site in target.sites if np.any(site.required == 1)] == [1]
    value, region = jax.jit(target.locate)(X)
    np.testing.assert_allclose(value, jax.jit(logdensity)(X), rtol=1e-5)
    normals = jax.jit(jax.jacfwd(lambda x: jnp.concatenate(target.margins(x, region))))(X)
    np.testing.assert_array_equal(normals[target.walls], np.eye(2))


@pytest.mark.parametrize("name", ["callback", "ref", "qr"])
def test_named_samplers_and_build_raise_the_refusal(name):
    term, operation = OPAQUE[name]
    with pytest.raises(pdmp.UnsupportedOperationError, match=operation):
        pdmp.sample(jax.random.key(0), term, X, sampler=pdmp.zig_zag())
    with pytest.raises(pdmp.UnsupportedOperationError, match=operation):
        pdmp.build(term, pdmp.zig_zag(), step_time=1.0).init(X)


def test_surfaces_are_read_without_running_opaque_code():
    calls = []

    def spy(a):
        return jax.pure_callback(lambda a: calls.append(a) or a, a, a)

    def logdensity(x):
        def step(carry, a):
            return (carry[0] + a, spy(carry[1] + a)), carry[0] > 0.1

        (_, total), passed = lax.scan(step, (x[0], spy(x[1])), x)
        return jnp.where((x[0] > 0) & (total > 0), passed.sum(), -jnp.inf)

    target = traced(logdensity)
    region = target.region(X)
    slopes = jax.jacfwd(lambda x: jnp.concatenate(target.margins(x, region)))(X)
    jax.effects_barrier()
    assert not calls
    np.testing.assert_array_equal(slopes, [[1, 0], [2, 0], [1, 0]])
    assert list(target.walls) == [False, False, True]
    assert target.locate(X)[0] == 2
    assert calls


def test_opaque_code_does_not_run_in_a_branch_not_taken():
    def positive_only(a):
        assert a > 0
        return a

    def logdensity(x):
        return lax.cond(
            x[0] > 0, lambda: jax.pure_callback(positive_only, x[0], x[0]), lambda: -jnp.inf
        )

    target = traced(logdensity)
    assert list(target.walls) == [True]
    assert target.locate(X)[0] == X[0]
    assert target.locate(-X)[0] == -np.inf


def test_an_installed_package_is_named_only_if_there_is_no_other_line():
    package = {"lax": lax}
    code = "def loop(x):\n    return lax.while_loop(lambda s: s < 1, lambda s: 2 * s, x[0])"
    exec(compile(code, "/lib/site-packages/models/loops.py", "exec"), package)
    assert "at loops.py:2" in str(traced(package["loop"]).program.refusal)
    assert "at test_opaque.py" in str(traced(lambda x: jax.jit(package["loop"])(x)).program.refusal)


@jax.custom_jvp
def foreign_sine(a):
    return jax.pure_callback(np.sin, a, a)


foreign_sine.defjvp(lambda a, da: (foreign_sine(*a), jnp.cos(*a) * da[0]))

READABLE = {
    "callback with a rule": lambda x: foreign_sine(x).sum(),
    "cholesky": lambda x: jnp.linalg.cholesky(MATRIX + jnp.diag(x)).sum(),
    "eigenvalues": lambda x: jnp.linalg.eigvalsh(MATRIX + jnp.diag(x))[0],
    "singular values": lambda x: jnp.linalg.norm(MATRIX + jnp.diag(x), "nuc"),
    "pinv": lambda x: jnp.linalg.pinv(MATRIX + jnp.diag(x)).sum(),
    "lstsq": lambda x: jnp.linalg.lstsq(MATRIX + jnp.diag(x), x)[0].sum(),
    "cg": lambda x: x @ cg(MATRIX, x)[0],
    "fft": lambda x: jnp.abs(jnp.exp(1j * x[0]) + jnp.fft.fft(x)).sum(),
    "applied": lambda x: x.at[0].apply(jnp.sin)[0],
    "printing": lambda x: lax.scan(lambda c, a: (c + a**3, jax.debug.print("{}", a)), 0.0, x)[0],
}


@pytest.mark.parametrize("name", READABLE)
def test_smooth_code_is_neither_refused_nor_taken_for_a_polynomial(name):
    assert not pdmp.from_logdensity(READABLE[name], X).quadratic


def test_a_cast_under_sequential_vmap_gets_its_surfaces():
    cast = jax.custom_batching.sequential_vmap(lambda a: a.astype(int) * 1.0)
    assert pdmp.from_logdensity(lambda x: jax.vmap(cast)(x).sum(), X).num_surfaces == 4


def test_an_explicit_target_keeps_its_writes():
    target = traced(pdmp.Target(lambda x, _: mutable(x) + filled_in_a_loop(x))).readable()
    np.testing.assert_allclose(target.locate(X)[0], X @ X - 2 * X[0] ** 2, rtol=1e-6)
    np.testing.assert_allclose(target.gradient(X, ()), [-2 * X[0], 2 * X[1]], rtol=1e-6)
