"""When did the rate of British coal-mining disasters fall? The posterior beside the exact one."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import pdmp_jax as pdmp
from experiments import coal, common


def main(arguments: list[str] | None = None) -> float:
    """Returns the largest error of an estimate, in Monte Carlo standard errors."""
    options = common.parser(__doc__).parse_args(arguments)
    print(pdmp.from_logdensity(coal.logdensity, coal.START), end="\n\n")
    result = pdmp.sample(jax.random.key(0), coal.logdensity, coal.START, num_draws=5000)

    nodes, mass, exact = coal.exact_posterior()
    summary, errors = result.summary(), []
    print(f"{'':7}{'mean':>10}{'exact':>10}{'mcse':>8}{'sd':>8}{'exact':>8}{'ess':>7}")
    for row, name in enumerate(summary.names):
        mean, error, sd, ess = (summary[c][row] for c in ("mean", "mcse_mean", "sd", "ess_bulk"))
        true_mean, true_sd = exact[name]
        print(f"{name:7}{mean:10.3f}{true_mean:10.3f}{error:8.3f}{sd:8.3f}{true_sd:8.3f}{ess:7.0f}")
        errors.append(abs(mean - true_mean) / error)
    tau, below = np.ravel(result.draws["tau"]), mass.cumsum() - mass / 2
    drawn, true = np.quantile(tau, [0.025, 0.975]), np.interp([0.025, 0.975], below, nodes)
    print("95% interval for tau: [{:.2f}, {:.2f}], exact [{:.2f}, {:.2f}]".format(*drawn, *true))

    tempered = pdmp.sample(jax.random.key(0), coal.logdensity, coal.START, tempering=True)
    factor, error = coal.log_bayes_factor(tempered.log_normalizer), tempered.log_normalizer_error
    true_factor = coal.log_bayes_factor()
    print(f"Log Bayes factor for a change: {factor:.3f} ± {error:.3f}, exact {true_factor:.3f}")
    errors.append(abs(factor - true_factor) / error)

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    left.step(coal.dates(), np.arange(1, len(coal.dates()) + 1), "k", where="post")
    left.axvspan(*drawn, alpha=0.3, label="95% interval for the change")
    left.set(xlabel="year", ylabel="disasters so far")
    left.legend()
    edges = np.arange(1884, 1900.1, 0.25)
    right.hist(tau, edges, density=True, alpha=0.5, label="draws")
    cumulative = np.interp(edges, nodes, below)
    right.stairs(np.diff(cumulative) / 0.25, edges, color="k", label="exact")
    right.set(xlabel="year of the change", ylabel="posterior density")
    right.legend()
    common.save(figure, options.out, "changepoint.png")
    return max(errors)


if __name__ == "__main__":
    main()
