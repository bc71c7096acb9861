"""The presolve of polytopes, on small bodies whose dimensions are known."""

import pickle

import highspy
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse, stats

import pdmp_jax as pdmp
from pdmp_jax.events import tables
from pdmp_jax.presolve import solver, stages
from pdmp_jax.presolve.constraints import Constraints
from pdmp_jax.targets import polytope
from tests.helpers import KEY, assert_mean, assert_moments


def system_of(**constraints):
    names = ("A_ub", "b_ub", "A_eq", "b_eq", "bounds")
    parsed = Constraints(*(constraints.get(name) for name in names))
    return parsed.system(parsed.size)


def body_of(**constraints):
    return stages.presolved(system_of(**constraints), False)


def reach(body, direction):
    """The support function, which fixes a convex set, and so the uniform law on it."""
    cost = -direction @ body.embedding
    scale = np.linalg.norm(cost)
    found = optimize.linprog(cost / scale, body.normals, body.offsets, bounds=(None, None))
    return direction @ body.origin - scale * found.fun


def network(seed, moving=40, blocked=12, balances=25):
    """Fluxes over nine orders of magnitude under loose bounds, and the dimension of their set."""
    rng = np.random.default_rng(seed)
    flow = 10 ** rng.uniform(-6, 3, moving)
    rows = np.zeros((balances, moving + blocked))
    for number, row in enumerate(rows):  # each makes one flux from some of the free ones
        sources = rng.choice(np.arange(balances, moving), 2, replace=False)
        row[sources], row[number] = rng.uniform(0.2, 0.8, 2) * flow[number] / flow[sources], -1
    rows[:, moving:] = rng.integers(-1, 2, (balances, blocked))
    dead_ends = np.pad(np.repeat(np.eye(blocked // 3), 3, axis=1), ((0, 0), (moving, 0)))
    rows = np.vstack([rows, dead_ends, rows[:3] + rows[3:6]])
    upper = np.concatenate([np.full(balances, 2000), flow[balances:], np.full(blocked, 1000)])
    bounds = np.column_stack([0 * upper, upper])
    return {"A_eq": sparse.csr_array(rows), "b_eq": np.zeros(len(rows)), "bounds": bounds}, flow


@pytest.mark.parametrize("seed", range(10))
def test_a_badly_scaled_network(seed):
    constraints, flow = network(seed)
    body = body_of(**constraints)
    assert body.dimension == 15
    assert not body.embedding[40:].any()
    assert not body.origin[40:].any()
    for free in range(25, 40):  # the set is a box in these
        assert reach(body, np.eye(52)[free]) == pytest.approx(flow[free], rel=1e-5)


@pytest.mark.parametrize("seed", range(10))
def test_scaling_repeating_and_permuting_rows_changes_nothing(seed):
    rng = np.random.default_rng(seed)
    rows = np.vstack([rng.standard_normal((8, 6)), np.eye(6), -np.eye(6)])
    limits = np.concatenate([rng.uniform(0.1, 1, 8), np.full(12, 2.0)])
    forced = rng.standard_normal((2, 6))
    forced = np.vstack([forced, -forced.sum(0)])  # three inequalities that force two equalities
    rows, limits = np.vstack([rows, forced]), np.concatenate([limits, np.zeros(3)])
    equal, shift = rng.standard_normal((1, 6)), rng.standard_normal(6)
    limits = limits + rows @ shift
    plain = body_of(A_ub=rows, b_ub=limits, A_eq=equal, b_eq=equal @ shift)

    order = rng.permutation(np.concatenate([np.arange(23), rng.integers(23, size=30)]))
    factors, units = 10 ** rng.uniform(-8, 8, (53, 1)), 10 ** rng.uniform(-5, 5, 6)
    messy = body_of(
        A_ub=np.vstack([factors * rows[order] / units, np.zeros(6), np.ones(6)]),
        b_ub=np.concatenate([factors[:, 0] * limits[order], [0, np.inf]]),
        A_eq=np.array([[1e6], [-1e-6]]) * equal / units,
        b_eq=np.array([1e6, -1e-6]) * (equal @ shift),
    )
    assert plain.embedding.shape == messy.embedding.shape == (6, 3)
    for direction in rng.standard_normal((8, 6)):
        np.testing.assert_allclose(
            reach(messy, direction / units), reach(plain, direction), atol=1e-6
        )
    assert messy.offsets.min() > 0.5  # rounded: a ball of about unit size fits inside


def test_a_thin_body_is_rounded_and_a_fixed_coordinate_is_exact():
    body = body_of(
        A_ub=[[1, -1, 0, 0], [-1, 1, 0, 0]],
        b_ub=[1e-6, 0],
        bounds=[(0, 1), (0, 1), (0.3, 0.3), (1e6, 1e6 + 1e-3)],
    )
    assert body.embedding.shape == (4, 3)
    assert not body.embedding[2].any()
    unit = body._replace(origin=np.zeros(3), embedding=np.eye(3))
    assert all(0.5 < reach(unit, axis) < 3 for axis in np.vstack([np.eye(3), -np.eye(3)]))


def test_a_body_with_an_interior_needs_no_linear_program(monkeypatch):
    monkeypatch.delattr(stages, "Solver")
    rows = np.random.default_rng(0).standard_normal((2000, 20))
    assert body_of(A_ub=rows, b_ub=1 + rows @ np.full(20, 50.0)).dimension == 20


@pytest.mark.parametrize(
    ("constraints", "words"),
    [
        (
            {"A_ub": [[1, 0, 1], [1, 1, 0]], "b_ub": [5, -1], "bounds": (0, 1)},
            r"empty: no point satisfies the constraints A_ub\[1\] "
            r"within the bounds of x\[0\], x\[1\]\.",
        ),
        ({"A_ub": [[0, 0]], "b_ub": [-1]}, r"empty.*A_ub\[0\]"),
        ({"A_eq": [[1, 1], [2, 2]], "b_eq": [1, 3], "bounds": (0, 1)}, r"empty.*A_eq\[1\]"),
        ({"bounds": [(0, 1), (2, 1)]}, r"empty.*x\[1\]"),
        ({"A_ub": [[1, 1]], "b_ub": [0], "bounds": (0, 1)}, "single point"),
        ({"A_eq": np.eye(2), "b_eq": [1, 2]}, "single point"),
        ({"bounds": [(0, 1), (0, None)]}, r"unbounded in x\[1\],"),
        ({"A_ub": [[1, -1], [-1, 1], [-1, 0]], "b_ub": [1, 1, 0]}, "unbounded"),
        ({"A_ub": [[1000.0]], "b_ub": [1e20], "bounds": (0, None)}, "unbounded"),
        ({"A_ub": [[1, 1]]}, "together"),
        ({"A_ub": [[1, 1]], "b_ub": [1, 2]}, "one row for each"),
        ({"A_ub": [[1, 1], [1, np.nan]], "b_ub": [1, 1]}, r"NaN.*A_ub\[1\]"),
        ({"A_ub": [[1, 1]], "b_ub": [1], "bounds": [(0, 1)] * 3}, "disagree"),
        ({"A_ub": sparse.eye_array(10**5), "b_ub": np.ones(10**5)}, "too large.*GiB"),
        ({"A_eq": sparse.eye_array(10**5), "b_eq": np.ones(10**5, np.float32)}, "too large"),
    ],
)
def test_each_bad_set_says_which_it_is(constraints, words):
    with pytest.raises(ValueError, match=words):
        pdmp.polytope(**constraints)


def test_infinity_is_judged_before_rows_are_scaled():
    body = body_of(A_ub=[[1e-12]], b_ub=[1e9], bounds=(0, None))
    assert reach(body, np.ones(1)) == pytest.approx(1e21)


@pytest.mark.parametrize("status", ["kIterationLimit", "kSolveError", "kUnknown"])
def test_a_solver_that_gives_up_is_retried_and_never_believed(monkeypatch, status):
    run, calls = solver.Solver._run, []

    def every_other(self):
        calls.append(run(self))
        return getattr(highspy.HighsModelStatus, status) if len(calls) % 2 else calls[-1]

    monkeypatch.setattr(solver.Solver, "_run", every_other)
    assert body_of(**network(0)[0]).dimension == 15
    monkeypatch.setattr(solver.Solver, "_run", lambda _: getattr(highspy.HighsModelStatus, status))
    with pytest.raises(ValueError, match="ill-conditioned.*HiGHS ended"):
        body_of(**network(0)[0])


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda body: body._replace(offsets=1.01 * body.offsets), "points of it break"),
        (
            lambda body: body._replace(
                embedding=body.embedding[:, 1:], projection=body.projection[1:]
            ),
            "leaves out feasible values",
        ),
    ],
    ids=["too wide", "too flat"],
)
def test_a_wrong_body_is_never_returned(monkeypatch, spoil, words):
    reduced = stages.reduced
    monkeypatch.setattr(stages, "_directly", lambda *_: None)
    monkeypatch.setattr(stages, "reduced", lambda *args: (spoil(reduced(*args)[0]), 1.0))
    with pytest.raises(ValueError, match=words):
        body_of(**network(0)[0])


def test_float32_is_refused_where_it_would_hide_a_range():
    body = pdmp.polytope(bounds=[(0, 1), (1e6, 1e6 + 0.1)])
    with pytest.raises(ValueError, match=r"range of x\[1\].*jax_enable_x64"):
        pdmp.sample(KEY, body, None)


@pytest.mark.long
@pytest.mark.usefixtures("float64")
def test_a_pickled_body_takes_another_density_with_no_presolve(monkeypatch):
    constraints, flow = network(0)
    stored = pickle.dumps(pdmp.polytope(**constraints))
    monkeypatch.delattr(polytope, "presolved")
    tilted = pickle.loads(stored).with_density(lambda x: -5 * x[30] / flow[30])
    x = np.asarray(pdmp.sample(KEY, tilted, None).draws)
    law = stats.truncexpon(5, scale=0.2)
    assert_moments(x[..., 30] / flow[30], law.mean(), law.std())
    assert_moments(x[..., 31:40] / flow[31:], 0.5, 12**-0.5)
    assert system_of(**constraints).violations(x.reshape(-1, 52)).max() < 1e-6


@pytest.mark.long
@pytest.mark.usefixtures("optimised")
@pytest.mark.large
def test_a_large_body_is_rounded_under_its_density():
    def measured(x):
        return -(((x[0] - x[1]) / 1e-3) ** 2) / 2 - 1e3 * x[2]

    box = pdmp.polytope(measured, bounds=[(0, 1)] * 300)
    x = pdmp.sample(KEY, box, None).draws
    assert_moments(x[..., 0] - x[..., 1], 0, 1e-3)
    assert_moments(x[..., 2:5], [1e-3, 0.5, 0.5], [1e-3, 12**-0.5, 12**-0.5])


@pytest.mark.long
@pytest.mark.usefixtures("float64")
def test_the_gauge_with_a_table_for_only_some_facets(monkeypatch):
    monkeypatch.setattr(tables, "_BUDGET", 8 * 61 * 30)
    rows = np.random.default_rng(0).standard_normal((61, 7))
    body = pdmp.polytope(A_ub=rows, b_ub=np.ones(61))
    states, algorithm = pdmp.warm_up(KEY, body, None, sampler=pdmp.adjusted(stops="walls"))
    assert algorithm.kernel.main.kinds[0].tables.planes.by_plane.shape == (30, 61)

    def step(states, keys):
        states, info = jax.vmap(algorithm.step)(keys, states)
        return states, (states.position, info.acceptance)

    x, acceptance = jax.lax.scan(step, states, jax.random.split(KEY, (1000, 4)))[1]
    assert acceptance.min() == 1
    assert_mean(jnp.max(x @ rows.T, axis=-1).T ** 7, 0.5)


@pytest.mark.parametrize("seed", range(20))
def test_equalities_that_are_redundant_but_for_float32_keep_the_dimension(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(4, 30))
    rank = int(rng.integers(1, size - 1))
    rows = rng.standard_normal((rank, size)).astype(np.float32)
    rows = np.vstack([rows, rng.random((3, rank), np.float32) @ rows])
    totals = rows @ rng.random(size, np.float32)
    assert pdmp.polytope(A_eq=rows, b_eq=totals, bounds=(0, 1)).dimension == size - rank


def test_marginals_in_float32_and_a_small_coefficient_that_is_meant():
    sums = np.vstack([np.kron(np.eye(3), np.ones(4)), np.tile(np.eye(4), 3)])
    marginals = np.float32([0.2, 0.3, 0.5, 0.1, 0.2, 0.3, 0.4])
    assert pdmp.polytope(A_eq=sums, b_eq=marginals, bounds=(0, None)).dimension == 6
    rows = np.float32([[1, 1, 0], [1, 1, 1e-9]])
    assert pdmp.polytope(A_eq=rows, b_eq=[0, 0], bounds=(-1, 1)).dimension == 1


def test_huge_bounds_are_blamed_and_not_the_body():
    with pytest.raises(ValueError, match="Bring very large bounds nearer"):
        pdmp.polytope(A_ub=[[1, 1, 1], [-1, -1, -1]], b_ub=[1, -1], bounds=(0, 1e19))
