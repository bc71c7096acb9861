"""Uniform draws of the 95 metabolic fluxes of E. coli's core model, beside hopsy's.

The model (Orth, Fleming and Palsson, 2010) is the one that the `cobra` package ships. It is sampled
as it stands, and with growth held above 95% of its optimum. Needs the [fluxes] extra.
"""

from importlib.resources import files

import cobra
import hopsy
import jax
import matplotlib.pyplot as plt
import numpy as np

import pdmp_jax as pdmp
from experiments import common

GROWTH = "Biomass_Ecoli_core"
SHOWN = [GROWTH, "PGI", "CS", "EX_o2_e"]


def with_hopsy(stoichiometry: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Coordinate hit-and-run on the polytope as hopsy itself reduces and rounds it."""
    eye = np.eye(len(bounds))
    problem = hopsy.Problem(np.vstack([eye, -eye]), np.concatenate([bounds[:, 1], -bounds[:, 0]]))
    problem = hopsy.round(
        hopsy.add_equality_constraints(problem, stoichiometry, np.zeros(len(stoichiometry)))
    )
    chains = [
        hopsy.MarkovChain(problem, hopsy.UniformCoordinateHitAndRunProposal) for _ in range(4)
    ]
    generators = [hopsy.RandomNumberGenerator(0, stream) for stream in range(4)]
    return hopsy.sample(chains, generators, n_samples=2200, thinning=1000)[1][:, 200:]


def main(arguments: list[str] | None = None) -> tuple[float, float]:
    """Returns the worst violation of a constraint, and the largest gap to hopsy's moments."""
    options = common.parser(__doc__).parse_args(arguments)
    model = cobra.io.read_sbml_model(str(files("cobra") / "data" / "textbook.xml.gz"))
    stoichiometry = cobra.util.create_stoichiometric_matrix(model)
    names = [reaction.id for reaction in model.reactions]
    figure, axes = plt.subplots(2, len(SHOWN), figsize=(11, 5), layout="constrained")
    violations, gaps = [], []
    for row, share in zip(axes, (0.0, 0.95), strict=True):
        bounds = np.array([reaction.bounds for reaction in model.reactions])
        bounds[names.index(GROWTH), 0] = share * model.slim_optimize()
        with jax.enable_x64(True):
            target = pdmp.polytope(
                A_eq=stoichiometry, b_eq=np.zeros(len(stoichiometry)), bounds=bounds
            )
            result = pdmp.sample(jax.random.key(0), target, None, num_draws=2000)
        ours, theirs = np.asarray(result.draws), with_hopsy(stoichiometry, bounds)
        slacks = np.abs(ours @ stoichiometry.T), bounds[:, 0] - ours, ours - bounds[:, 1]
        free = ours.std(axis=(0, 1)) > 1e-9  # eight fluxes are forced to zero
        violations.append(max(slack.max() for slack in slacks))
        gaps.append(common.largest_gap(ours[..., free], theirs[..., free]))
        print(f"Growth at least {share:.0%} of its optimum. {target}")
        ess = np.nanmin(result.summary()["ess_bulk"])
        print(f"  least ESS {ess:.0f}; worst violation {violations[-1]:.1e}")
        print(f"  largest gap to hopsy's means and variances: {gaps[-1]:.1f} standard errors")
        for ax, name in zip(row, SHOWN, strict=True):
            flux = names.index(name)
            own, peer = ours[..., flux].ravel(), theirs[..., flux].ravel()
            edges = ax.hist(own, 40, density=True, alpha=0.5, label="pdmp_jax")[1]
            ax.hist(peer, edges, density=True, histtype="step", color="k", label="hopsy")
            ax.set(xlabel=name, yticks=[])
        row[0].set_ylabel(f"growth ≥ {share:.0%} of optimum")
    axes[0, 0].legend()
    common.save(figure, options.out, "fluxes.png")
    return max(violations), max(gaps)


if __name__ == "__main__":
    main()
