"""Draws of the 95 metabolic fluxes of E. coli's core model, beside hopsy's.

The model (Orth, Fleming and Palsson, 2010) is the one that the `cobra` package ships. It is sampled
as it stands, with growth held above 95% of its optimum, and given three made-up measurements. Needs
the [fluxes] extra.
"""

from functools import partial
from importlib.resources import files

import cobra
import hopsy
import jax
import matplotlib.pyplot as plt
import numpy as np

from experiments import common
from pdmp_jax.integrations.cobra import sample_fluxes

GROWTH = "Biomass_Ecoli_core"
SHOWN = [GROWTH, "PGI", "CS", "EX_o2_e"]
MEASURED = {GROWTH: (0.4, 0.1), "EX_o2_e": (-25.0, 3.0), "CS": (7.0, 1.5)}  # mean and error
CASES = {"uniform": (0.0, {}), "growth ≥ 95% of optimum": (0.95, {}), "measured": (0.0, MEASURED)}


def misfit(fluxes, measured: dict):
    return (
        -sum(((fluxes[name] - mean) / error) ** 2 for name, (mean, error) in measured.items()) / 2
    )


def with_hopsy(
    stoichiometry: np.ndarray, bounds: np.ndarray, names: list[str], measured: dict
) -> np.ndarray:
    """Coordinate hit-and-run on the polytope as hopsy itself reduces and rounds it."""
    eye = np.eye(len(bounds))
    problem = hopsy.Problem(np.vstack([eye, -eye]), np.concatenate([bounds[:, 1], -bounds[:, 0]]))
    problem = hopsy.round(
        hopsy.add_equality_constraints(problem, stoichiometry, np.zeros(len(stoichiometry)))
    )
    way, model = problem.transformation, None
    if measured:  # its Gaussians have full rank, so the other fluxes get errors beyond any bound
        means, errors = np.transpose([measured.get(name, (0, 1e6)) for name in names])
        left, values, right = np.linalg.svd(way / errors[:, None], full_matrices=False)
        center = (means - problem.shift) / errors @ left / values
        model = hopsy.Gaussian(center, np.diag(values**-2.0))
    turn = right.T if measured else np.eye(way.shape[1])
    free, way = hopsy.Problem(problem.A @ turn, problem.b, model), way @ turn
    proposal, start = hopsy.UniformCoordinateHitAndRunProposal, np.zeros(len(turn))
    chains = [hopsy.MarkovChain(free, proposal, start) for _ in range(4)]
    generators = [hopsy.RandomNumberGenerator(0, stream) for stream in range(4)]
    return (
        problem.shift
        + hopsy.sample(chains, generators, n_samples=2200, thinning=1000)[1][:, 200:] @ way.T
    )


def main(arguments: list[str] | None = None) -> tuple[float, float]:
    """Returns the worst violation of a constraint, and the largest gap to hopsy's moments."""
    options = common.parser(__doc__).parse_args(arguments)
    model = cobra.io.read_sbml_model(str(files("cobra") / "data" / "textbook.xml.gz"))
    stoichiometry = cobra.util.create_stoichiometric_matrix(model)
    names = [reaction.id for reaction in model.reactions]
    figure, axes = plt.subplots(len(CASES), len(SHOWN), figsize=(11, 7), layout="constrained")
    violations, gaps, optimum = [], [], model.slim_optimize()
    for row, (case, (share, measured)) in zip(axes, CASES.items(), strict=True):
        model.reactions.get_by_id(GROWTH).lower_bound = share * optimum
        bounds = np.array([reaction.bounds for reaction in model.reactions])
        density = partial(misfit, measured=measured) if measured else None
        table = sample_fluxes(jax.random.key(0), model, density, num_draws=2000)
        ours = table.to_numpy().reshape(4, 2000, -1)
        theirs = with_hopsy(stoichiometry, bounds, names, measured)
        slacks = np.abs(ours @ stoichiometry.T), bounds[:, 0] - ours, ours - bounds[:, 1]
        free = ours.std(axis=(0, 1)) > 1e-9  # eight fluxes are forced to zero
        violations.append(max(slack.max() for slack in slacks))
        gaps.append(common.largest_gap(ours[..., free], theirs[..., free]))
        print(f"{case}: worst violation {violations[-1]:.1e}")
        print(f"  largest gap to hopsy's means and variances: {gaps[-1]:.1f} standard errors")
        for ax, name in zip(row, SHOWN, strict=True):
            flux = names.index(name)
            own, peer = ours[..., flux].ravel(), theirs[..., flux].ravel()
            edges = ax.hist(own, 40, density=True, alpha=0.5, label="pdmp_jax")[1]
            ax.hist(peer, edges, density=True, histtype="step", color="k", label="hopsy")
            ax.set(xlabel=name, yticks=[])
        row[0].set_ylabel(case)
    axes[0, 0].legend()
    common.save(figure, options.out, "fluxes.png")
    return max(violations), max(gaps)


if __name__ == "__main__":
    main()
