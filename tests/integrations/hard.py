"""NumPyro models that a sampler can get wrong in silence, each with an exact probability."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special, stats

SHARES = np.array([14, 0, 6, 0, 0, 3, 1, 0])
TIMES = np.arange(80)
SERIES = np.where(TIMES < 33, 2, 5) + np.random.default_rng(1).standard_normal(80)
_RNG = np.random.default_rng(6)
GROUPS = 50 + 2 * _RNG.standard_normal((10, 1)) + 8 * _RNG.standard_normal((10, 5))


def last_share(concentration=0.1):
    p = numpyro.sample("p", dist.Dirichlet(np.full(8, concentration)))
    numpyro.sample("counts", dist.Multinomial(SHARES.sum(), p), obs=SHARES)


def one_too_many():
    places = 79 * jnp.cumsum(numpyro.sample("gaps", dist.Dirichlet(np.ones(3))))[:2]
    levels = numpyro.sample("levels", dist.Normal(0, 10).expand([3]))
    sigma = numpyro.sample("sigma", dist.LogNormal())
    numpyro.sample("y", dist.Normal(levels[(TIMES[:, None] > places).sum(1)], sigma), obs=SERIES)


def neck():
    mu = numpyro.sample("mu", dist.Normal(0, 1000))
    between, within = (numpyro.sample(n, dist.Gamma(0.001, 0.001)) for n in ("between", "within"))
    means = numpyro.sample("means", dist.Normal(mu, between**-0.5).expand([10]))
    numpyro.sample("y", dist.Normal(means[:, None], within**-0.5), obs=GROUPS)


def early_first_change():
    """By summing over the cells of both places, and over a grid of σ."""
    logs = np.linspace(-1, 1, 81)
    variance, cumulative = np.exp(2 * logs), np.cumsum(np.append(0, SERIES))

    def segment(start, end):
        count, total = (end - start)[:, None], (cumulative[end] - cumulative[start])[:, None]
        return (
            total**2 / (2 * variance * (count + variance / 100))
            - np.log1p(100 * count / variance) / 2
        )

    first, second = np.triu_indices(79)
    ends = 0 * first, first + 1, second + 1, 0 * first + 80
    masses = sum(map(segment, ends, ends[1:])) - SERIES @ SERIES / (2 * variance) - 80 * logs
    masses += stats.norm.logpdf(logs) - np.log(2) * (first == second)[:, None]
    return special.softmax(masses)[first < 28].sum()


def narrow_groups():
    """By quadrature over both log precisions, with the means integrated out."""
    between, within = np.exp(np.meshgrid(np.arange(-10, 12, 0.02) + 0.01, np.linspace(-6, -2, 99)))
    means, variance = GROUPS.mean(1), 1 / between + 1 / (5 * within)
    masses = 20 * np.log(within) - within * np.sum((GROUPS - means[:, None]) ** 2) / 2
    masses -= 4.5 * np.log(variance) + np.sum((means - means.mean()) ** 2) / (2 * variance)
    masses += 0.001 * (np.log(between * within) - between - within)
    return special.softmax(masses)[between > 1].sum()


# The model, an event, and its probability.
HARD = {
    "last share": (last_share, lambda s: s["p"][..., 7] > 1e-6, stats.beta(0.1, 24.7).sf(1e-6)),
    "one too many": (one_too_many, lambda s: 79 * s["gaps"][..., 0] < 28, early_first_change()),
    "neck": (neck, lambda s: s["between"] > 1, narrow_groups()),
}
