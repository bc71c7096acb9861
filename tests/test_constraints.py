"""How a polytope's constraints are read, and what is made of a solver that gives up."""

import numpy as np
import pytest
import scipy.optimize

import pdmp_jax as pdmp
from pdmp_jax.presolve.constraints import Constraints


def test_infinity_is_judged_before_rows_are_scaled():
    with pytest.raises(ValueError, match="unbounded"):
        pdmp.polytope(A_ub=[[1000.0]], b_ub=[1e20], bounds=(0, None))
    below, _ = Constraints([[1e-12]], [1e9], None, None, None).systems(1)
    np.testing.assert_allclose(below.bound, [1e21])


@pytest.mark.parametrize("status", [1, 4])
@pytest.mark.parametrize(("failures", "words"), [(1, "is unbounded"), (2, "whether .* bounded")])
def test_a_solver_that_gives_up_does_not_prove_a_bound(monkeypatch, status, failures, words):
    linprog, failed = scipy.optimize.linprog, []

    def giving_up(*args, **options):
        if options.get("bounds") == (1, None) and len(failed) < failures:
            failed.append(status)
            return scipy.optimize.OptimizeResult(status=status, message="gave up")
        return linprog(*args, **options)

    monkeypatch.setattr(scipy.optimize, "linprog", giving_up)
    with pytest.raises(ValueError, match=words):
        pdmp.polytope(A_ub=[[-1, 0], [0, -1], [-1, -1]], b_ub=[0, 0, -1])
