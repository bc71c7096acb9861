"""Random hierarchies with exact draws, for conditional scales, their move, and the halved step.

`python -m tests.kernels.generated_scales 0 200` checks that range of seeds. Four seeds in a row
share a structure, and so their compiled code.
"""

import sys
from collections import Counter
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

import pdmp_jax as pdmp
from pdmp_jax.kernels.gibbs_planning import make_gibbs, untuned_gibbs
from pdmp_jax.kernels.sweep import Chain
from pdmp_jax.targets.blocks import blocks_with
from pdmp_jax.targets.hierarchy import hierarchy_of
from pdmp_jax.targets.stand_in import bounds_of
from pdmp_jax.targets.structure import Structure
from tests.helpers import SHIFT
from tests.kernels import generated

FAMILY = 4
LAWS = "normal", "series", "jumping", "log-normal", "nested", "Student", "correlated"
ROOT = np.array([[1.0, 0], [0.6, 0.8]])


class Case(generated.Case):
    """A mean, a scale or its log, and four effects. Their likelihood is at most one."""

    def __init__(self, seed):
        self.seed, self.size, self.options = seed, 6, {}
        self.law, self.walled = LAWS[seed // FAMILY % len(LAWS)], seed // FAMILY % 2 == 1
        self.formula, self.rng = f"{self.law}, {self.walled=}", np.random.default_rng([seed, SHIFT])
        self.data = self.rng.uniform(0.1, 1, (2, 4))
        self.scales, self.center = self.rng.uniform(0.6, 1.3, 6), self.rng.normal(0, 0.3, 6)
        self.likelihoods = np.stack([self.rng.exponential(size=6), self.rng.normal(0, 0.5, 6)])
        self.target = pdmp.from_logdensity(self.logdensity, jnp.ones(6))

    def likelihood(self, effects, xp):
        places, weights = map(xp.asarray, self.data)
        misfit = 2.0 * (effects > places) if self.law == "jumping" else (effects - places) ** 2
        return -(weights * misfit).sum(-1)

    def logdensity(self, x):
        mean, effects = x[0], x[2:]
        log_scale = jnp.log(x[1]) if self.walled else x[1]
        scale, value = jnp.exp(log_scale), -(mean**2) / 2 - log_scale**2 / 2
        if self.law == "log-normal":
            effects = jnp.log(effects)
            value -= effects.sum()
        modes = {
            "series": lambda: jnp.append(mean, 0.8 * effects[:-1]),
            "nested": lambda: jnp.repeat(effects[:1], 3),
        }.get(self.law, lambda: mean)()
        if self.law == "Student":
            value += stats.t.logpdf(effects, 4, mean, scale).sum()
        elif self.law == "correlated":
            z = (effects.reshape(2, 2) - mean) @ np.linalg.inv(ROOT).T / scale
            value -= jnp.sum(z**2) / 2 + 4 * log_scale
        elif self.law == "nested":
            value += stats.norm.logpdf(effects[0], mean, scale)
            value += stats.norm.logpdf(effects[1:], modes, scale).sum()
        else:
            value += stats.norm.logpdf(effects, modes, scale).sum()
        value += self.likelihood(effects, jnp)
        inside = jnp.all(x[2:] > 0) if self.law == "log-normal" else True
        if self.walled:
            value, inside = value - log_scale, inside & (x[1] > 0)
        return jnp.where(inside, value, -jnp.inf)

    def draws(self, count):
        """From the prior, thinned by the likelihood."""
        rng, size = self.rng, 100 * count
        mean, log_scale = rng.standard_normal((2, size, 1))
        noise = rng.standard_t(4 if self.law == "Student" else 1e9, (size, 4))
        if self.law == "correlated":
            noise = (noise.reshape(-1, 2, 2) @ ROOT.T).reshape(-1, 4)
        effects = mean + np.exp(log_scale) * noise
        for k in range(1, 4):
            modes = {"series": 0.8 * effects[:, k - 1], "nested": effects[:, 0]}
            effects[:, k] += modes.get(self.law, mean[:, 0]) - mean[:, 0]
        kept = np.flatnonzero(np.log(rng.random(size)) < self.likelihood(effects, np))[:count]
        assert len(kept) == count
        mean, log_scale, effects = mean[kept], log_scale[kept], effects[kept]
        effects = np.exp(effects) if self.law == "log-normal" else effects
        return np.hstack([mean, np.exp(log_scale) if self.walled else log_scale, effects])

    def afresh(self):
        """Every draw is new."""

    def features(self, x):
        x = np.asarray(x, float)
        log_scale = np.log(x[:, 1:2]) if self.walled else x[:, 1:2]
        effects = np.log(x[:, 2:]) if self.law == "log-normal" else x[:, 2:]
        z = np.diff(effects, prepend=x[:, :1]) / np.exp(log_scale)
        parts = np.hstack([x[:, :1], log_scale, effects, z])
        return np.hstack([np.tanh(parts), np.minimum(parts**2, 9), log_scale < -1.5])

    def sampler(self, **settings):
        own = {"basis": self.scales, "center": self.center, "warped": np.arange(6) == 1}
        return replace(pdmp.adjusted(flight_time=1.2, num_kicks=2, stops="none"), **own | settings)


def flights(scaled, **settings):
    def way(case, count):
        sampler = case.sampler(likelihoods=case.likelihoods if scaled else None, **settings)
        return generated.flown(case, count, sampler)

    return way


def local(case, count):
    """The mean has local moves, so the flights' scales depend on a latent that stands still."""
    target, latents = case.target, np.arange(6) == 0
    blocks = blocks_with(target, latents | (np.arange(6) > 1) & (case.law == "jumping"))
    sampler = case.sampler(likelihoods=case.likelihoods, reaches=5 * np.ones(6))
    parts = bounds_of(target), untuned_gibbs(target, blocks, sampler), 2.4
    structure = Structure(blocks, None, hierarchy_of(target, blocks, False))
    kernel = make_gibbs(target, structure, *parts, kicked=True)
    chains = Chain.at(jnp.asarray(case.draws(count)), jnp.zeros(count, jnp.int32))
    return [(chains.point, generated._trips(jax.random.split(case.key(), count), kernel, chains))]


WAYS = {
    "scales": flights(True, frequency=1, degrees_of_freedom=5),
    # With no scales, and a step that is far too long for the neck.
    "halving": flights(False, frequency=1, degrees_of_freedom=5),
    "local": local,
}


def check(seed, seen, ways=WAYS):
    """The faults on the case of a seed. A third of the families are in float64."""
    with jax.enable_x64(seed // FAMILY % 3 == 2):
        case = Case(seed)
        assert "Conditional scales" in repr(case.target)
        found = generated.faults(case, seen, ways)
        return {name: f"{fault}: {case.formula}" for name, fault in found.items()}


if __name__ == "__main__":
    totals = Counter()
    for seed in range(*map(int, sys.argv[1:])):
        for name, fault in check(seed, totals).items():
            print(seed, name, fault, flush=True)
            totals[f"FAULT {name}"] += 1
        totals["targets"] += 1
    print(dict(totals))
