"""Ways to hold a sampler against an exact answer."""

import functools
import os
import warnings
from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np
from arviz_stats.base import array_stats
from scipy import stats

import pdmp_jax as pdmp

# Other rounding is as good as another key, so no test may hold on a lucky one alone. This moves
# every key that a test, an example or a page of the manual makes from a number.
SHIFT = 1000 * int(os.environ.get("PDMP_KEY_SHIFT", 0))


def _shifted(make):
    return functools.wraps(make)(lambda seed, **options: make(seed + SHIFT, **options))


if SHIFT:
    jax.random.key, jax.random.PRNGKey = map(_shifted, (jax.random.key, jax.random.PRNGKey))

KEY = jax.random.key(0)
STICKING = ["The chains stick where", "A chain stuck for"]
LEVEL = 1e-5  # for each test of a distribution, as 4.5 standard errors is for a mean


def estimates(values):
    """For values (chain, draw, ...): their means, with standard errors and effective sizes."""
    series = np.moveaxis(np.asarray(values, float).reshape(*np.shape(values)[:2], -1), -1, 0)
    ess = array_stats.ess(series, method="mean")
    return series.mean(axis=(1, 2)), series.std(axis=(1, 2), ddof=1) / np.sqrt(ess), ess


def errors_of(values, exact):
    """Those of the means, in standard errors; and the effective sizes."""
    means, errors, ess = estimates(values)
    with np.errstate(divide="ignore", invalid="ignore"):
        return (means - np.ravel(exact)) / errors, ess


def assert_mean(values, exact, min_ess=400):
    """For values (chain, draw, ...): within 4.5 Monte Carlo standard errors, with enough ESS."""
    errors, ess = errors_of(values, exact)
    assert ess.min() >= min_ess, f"ESS {ess.min():.0f}"
    assert np.abs(errors).max() < 4.5, f"off by {errors} standard errors"


def assert_moments(values, mean, sd, min_ess=400):
    values = np.asarray(values, float)
    assert_mean(values, mean, min_ess)
    assert_mean((values - mean) ** 2, np.square(sd), min_ess)


@contextmanager
def told():
    """A list that gets the text of each `SamplingWarning`, once the block has ended."""
    messages = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pdmp.SamplingWarning)
        yield messages
    messages += [str(found.message) for found in caught if found.category is pdmp.SamplingWarning]


def assert_right_or_told(messages, expected, values, exact, min_ess=400):
    """The mean must be right, unless one of the `expected` warnings was given. No other will do."""
    errors, ess = errors_of(values, exact)
    if not any(words in message for words in expected for message in messages):
        assert ess.min() >= min_ess, f"ESS {ess.min():.0f}"
        assert np.abs(errors).max() < 4.5, f"off by {errors} standard errors"


def evolve(target, starts, sampler, step_time=1.0, num_steps=3, **options):
    """A few steps of many chains, through `sample` and so through the fast paths."""
    result = pdmp.sample(
        KEY,
        target,
        starts,
        sampler=sampler,
        num_chains=len(jax.tree.leaves(starts)[0]),
        num_draws=num_steps,
        num_warmup=0,
        per_chain_start=True,
        step_time=step_time,
        check=False,
        diagnose=False,
        **options,
    )
    return jax.tree.map(lambda leaf: np.asarray(leaf[:, -1]), result.draws), result.info


def same_law(first, second):
    """A p-value for two samples (draw, feature) having the same marginals."""
    p_values = stats.ks_2samp(first, second, axis=0, method="asymp").pvalue
    return np.min(p_values) * np.size(p_values)


def rotation(size, seed=0):
    return stats.special_ortho_group.rvs(size, random_state=seed)


def by_rejection(logdensity, size, count, bound, spread=1.0, seed=0):
    """Exact draws, if logdensity(x) + ‖x‖² / (2 spread²) is at most `bound`."""
    rng, kept = np.random.default_rng(seed + SHIFT), []
    batch = jax.jit(jax.vmap(logdensity))
    while sum(map(len, kept)) < count:
        x = spread * rng.standard_normal((200_000, size))
        log_ratio = np.asarray(batch(jnp.asarray(x))) + (x**2).sum(1) / (2 * spread**2) - bound
        assert log_ratio.max() < 1e-3
        kept.append(x[np.log(rng.random(len(x))) < log_ratio])
    return np.concatenate(kept)[:count]


# The three wrong kernels.
def ignores_the_jump(key, velocity, crossing, law):
    return velocity


def metropolis_without_flip(key, velocity, crossing, law):
    return pdmp.boundary.metropolis(1)(key, -velocity, crossing, law)


def zig_zag_mirror(key, velocity, crossing, law):
    passes = jax.random.exponential(key) > -crossing.log_ratio
    mirrored = velocity - 2 * (velocity @ crossing.normal) * crossing.normal
    return jnp.where(passes, velocity, jnp.sign(mirrored))
