"""Fluxes of cobra's models."""

import pickle
from importlib.resources import files

import cobra
import numpy as np
import pytest
from scipy import stats

from pdmp_jax.integrations.cobra import flux_polytope, sample_fluxes
from tests.helpers import KEY, assert_moments


@pytest.fixture
def fork():
    """An uptake that splits in two, one of which can run backwards; and a dead end."""
    model, (a, b) = cobra.Model(), map(cobra.Metabolite, "ab")
    for name, bounds, terms in [
        ("uptake", (-10, 0), {a: -1}),
        ("left", (0, 1), {a: -1}),
        ("right", (-1, 1), {a: -1}),
        ("dead", (-5, 5), {a: -1, b: 1}),
    ]:
        model.add_reactions([reaction := cobra.Reaction(name, "", "", *bounds)])
        reaction.add_metabolites(terms)
    return model


def constrain(model, expression, **bounds):
    model.add_cons_vars(model.problem.Constraint(expression, name="extra", **bounds))


@pytest.mark.long
def test_extra_constraints_tightened_bounds_and_a_density(fork):
    fork.reactions.right.lower_bound = 0
    constrain(
        fork, fork.reactions.left.flux_expression - fork.reactions.right.flux_expression, lb=0
    )
    draws = sample_fluxes(KEY, fork, lambda flux: -3 * flux["left"])
    assert list(draws) == ["uptake", "left", "right", "dead"]
    assert (draws.dtypes == np.float64).all()
    assert (draws["dead"] == 0).all()
    np.testing.assert_allclose(draws.sum(axis=1), 0, atol=1e-12)
    law, inside = stats.gamma(2, scale=1 / 3), {"ub": 1, "conditional": True}
    mean, square = (law.expect(lambda x, k=k: x**k, **inside) for k in (1, 2))
    assert_moments(draws["left"].to_numpy().reshape(4, -1), mean, np.sqrt(square - mean**2))


def test_a_conflict_is_named_by_reaction(fork):
    constrain(fork, fork.reactions.left.flux_expression, lb=2)
    with pytest.raises(ValueError, match="extra within the bounds of left"):
        flux_polytope(fork)


def test_a_constraint_on_a_flux_in_both_directions_is_refused(fork):
    constrain(
        fork, fork.reactions.right.forward_variable + fork.reactions.right.reverse_variable, ub=1
    )
    with pytest.raises(ValueError, match="extra is not linear in the net flux of right"):
        flux_polytope(fork)


@pytest.mark.long
def test_the_teaching_model_after_a_knockout():
    model = cobra.io.read_sbml_model(str(files("cobra") / "data" / "textbook.xml.gz"))
    assert flux_polytope(model).dimension == 24
    model.genes.b4025.knock_out()
    draws = sample_fluxes(KEY, pickle.loads(pickle.dumps(flux_polytope(model))))
    spans = cobra.flux_analysis.flux_variability_analysis(model, fraction_of_optimum=0, processes=1)
    assert (draws["PGI"] == 0).all()
    assert ((draws.std() > 0) == (spans["maximum"] - spans["minimum"] > 1e-7)).all()
    assert np.abs(draws @ cobra.util.create_stoichiometric_matrix(model).T).max().max() < 1e-9


def test_a_mistyped_reaction_is_named(fork):
    with pytest.raises(KeyError, match=r"nearest are \['left'"):
        sample_fluxes(KEY, flux_polytope(fork, lambda flux: flux["Left"]))
