"""Four models with many latents, each for NumPyro, as a plain density, and in JAGS's language."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import log_sigmoid
from jax.scipy.special import gammaln, xlog1py, xlogy
from scipy.special import expit

import pdmp_jax as pdmp


class Latents(NamedTuple):
    """`reported` names the parameters that count. JAGS gets its `data`, and good `inits`."""

    model: Callable[[], None]
    target: Any
    start: dict
    reported: tuple[str, ...]
    bugs: str
    data: dict
    inits: dict


def _normal(x, mean, scale):
    return jnp.sum(-(((x - mean) / scale) ** 2) / 2 - jnp.log(scale))


def _positive(value, *scales):
    return jnp.where(jnp.all(jnp.stack(scales) > 0), value, -jnp.inf)


def _numpyro():
    import numpyro

    return numpyro, numpyro.distributions


def onsets(people: int = 200) -> Latents:
    """Each person's series steps up once, at a time of their own."""
    rng, t = np.random.default_rng(0), np.arange(30.0)
    onset, level = rng.normal(15, 4, people), rng.standard_normal(people)
    y = level[:, None] + 1.5 * (t > onset[:, None]) + rng.standard_normal((people, 30))

    def model():
        numpyro, dist = _numpyro()
        mean = numpyro.sample("mean", dist.Normal(15, 10))
        effect = numpyro.sample("effect", dist.Normal(0, 5))
        scale = numpyro.sample("scale", dist.HalfNormal(5).expand([3]).to_event())
        with numpyro.plate("people", people):
            onset = numpyro.sample("onset", dist.Normal(mean, scale[0]))
            level = numpyro.sample("level", dist.Normal(0, scale[1]))
        fitted = level[:, None] + effect * (t > onset[:, None])
        numpyro.sample("y", dist.Normal(fitted, scale[2]), obs=y)

    def logdensity(p):
        scale, fitted = p["scale"], p["level"][:, None] + p["effect"] * (t > p["onset"][:, None])
        value = _normal(p["mean"], 15, 10.0) + _normal(p["effect"], 0, 5.0) + _normal(scale, 0, 5.0)
        value += _normal(p["onset"], p["mean"], scale[0]) + _normal(p["level"], 0, scale[1])
        return _positive(value + _normal(y, fitted, scale[2]), *scale)

    bugs = """
        mean ~ dnorm(15, 0.01)
        effect ~ dnorm(0, 0.04)
        for (k in 1:3) { scale[k] ~ dnorm(0, 0.04) T(0,); tau[k] <- pow(scale[k], -2) }
        for (i in 1:n) {
            onset[i] ~ dnorm(mean, tau[1])
            level[i] ~ dnorm(0, tau[2])
            for (j in 1:30) { y[i, j] ~ dnorm(level[i] + effect * (t[j] > onset[i]), tau[3]) }
        }"""
    start = {"mean": 10.0, "effect": 0.0, "scale": np.ones(3)}
    start |= {"onset": np.full(people, 10.0), "level": np.zeros(people)}
    inits = {"mean": 15, "effect": 1.5, "scale": [4, 1, 1], "onset": onset, "level": level}
    reported, data = ("mean", "effect", "scale"), {"y": y, "t": t, "n": people}
    return Latents(model, logdensity, start, reported, bugs, data, inits)


def abundance(sites: int = 300) -> Latents:
    """Royle's N-mixture: a count at each site, of which four visits each see a share."""
    rng = np.random.default_rng(0)
    x, w = rng.standard_normal(sites), rng.standard_normal((sites, 4))
    counts = rng.poisson(np.exp(1.2 + 0.6 * x))
    y = rng.binomial(counts[:, None], expit(0.2 - 0.8 * w))

    def model():
        numpyro, dist = _numpyro()
        b = numpyro.sample("b", dist.Normal(0, 2).expand([4]).to_event())
        n = numpyro.sample("n", dist.Poisson(jnp.exp(b[0] + b[1] * x)))
        numpyro.sample("y", dist.Binomial(n[:, None], logits=b[2] + b[3] * w), obs=y)

    def logdensity(p):
        b, n = p["b"], p["n"]
        rate, seen, missed = b[0] + b[1] * x, b[2] + b[3] * w, n[:, None] - y
        visits = y * log_sigmoid(seen) + missed * log_sigmoid(-seen) - gammaln(missed + 1)
        return jnp.sum(n * rate - jnp.exp(rate) + 3 * gammaln(n + 1)) + visits.sum() - b @ b / 8

    bugs = """
        for (k in 1:4) { b[k] ~ dnorm(0, 0.25) }
        for (i in 1:sites) {
            n[i] ~ dpois(exp(b[1] + b[2] * x[i]))
            for (j in 1:4) { y[i, j] ~ dbin(ilogit(b[3] + b[4] * w[i, j]), n[i]) }
        }"""
    target = pdmp.discrete(logdensity, {"n": (y.max(axis=1), None)})
    start, data = {"b": np.zeros(4), "n": np.zeros(sites, int)}, {"y": y, "x": x, "w": w}
    inits = {"b": [1.2, 0.6, 0.2, -0.8], "n": counts}
    return Latents(model, target, start, ("b",), bugs, data | {"sites": sites}, inits)


def occupancy(sites: int = 100) -> Latents:
    """Whether each of 30 species lives at each site, from four visits that may miss it."""
    rng = np.random.default_rng(0)
    u, v = rng.standard_normal((30, 1)), rng.normal(-0.7, 0.7, (30, 1))
    z = rng.random((30, sites)) < expit(u)
    y = rng.binomial(4, z * expit(v))

    def model():
        numpyro, dist = _numpyro()
        mean = numpyro.sample("mean", dist.Normal(0, 2).expand([2]).to_event())
        scale = numpyro.sample("scale", dist.HalfNormal(2).expand([2]).to_event())
        with numpyro.plate("species", 30, dim=-2):
            u = numpyro.sample("u", dist.Normal(mean[0], scale[0]))
            v = numpyro.sample("v", dist.Normal(mean[1], scale[1]))
            with numpyro.plate("sites", sites):
                z = numpyro.sample("z", dist.Bernoulli(logits=u))
                numpyro.sample("y", dist.Binomial(4, z * jax.nn.sigmoid(v)), obs=y)

    def logdensity(p):
        mean, scale, seen = p["mean"], p["scale"], p["z"] * jax.nn.sigmoid(p["v"])
        value = _normal(mean, 0, 2.0) + _normal(scale, 0, 2.0)
        value += _normal(p["u"], mean[0], scale[0]) + _normal(p["v"], mean[1], scale[1])
        value += jnp.sum(p["z"] * p["u"] - jax.nn.softplus(p["u"]))
        return _positive(value + jnp.sum(xlogy(y * 1.0, seen) + xlog1py(4.0 - y, -seen)), *scale)

    bugs = """
        for (k in 1:2) { mean[k] ~ dnorm(0, 0.25); scale[k] ~ dnorm(0, 0.25) T(0,) }
        for (s in 1:30) {
            u[s] ~ dnorm(mean[1], pow(scale[1], -2))
            v[s] ~ dnorm(mean[2], pow(scale[2], -2))
            for (i in 1:sites) {
                z[s, i] ~ dbern(ilogit(u[s]))
                y[s, i] ~ dbin(z[s, i] * ilogit(v[s]), 4)
            }
        }"""
    start = {"mean": np.zeros(2), "scale": np.ones(2), "z": np.zeros(z.shape, int)}
    start |= {"u": np.zeros((30, 1)), "v": np.zeros((30, 1))}
    inits = {"mean": [0, -0.7], "scale": [1, 0.7], "u": u[:, 0], "v": v[:, 0], "z": z}
    target, reported = pdmp.discrete(logdensity, {"z": (0, 1)}), ("mean", "scale", "u", "v")
    return Latents(model, target, start, reported, bugs, {"y": y, "sites": sites}, inits)


def labels(rows: int = 1000) -> Latents:
    """A mixture of three unit normal laws, with a label for each row."""
    rng, centres = np.random.default_rng(0), np.array([-3.0, 0, 3])
    z = rng.choice(3, rows, p=[0.3, 0.5, 0.2])
    y = np.array([-3, 0, 4])[z] + rng.standard_normal(rows)

    def model():
        numpyro, dist = _numpyro()
        weights = numpyro.sample("weights", dist.Dirichlet(np.ones(3)))
        means = numpyro.sample("means", dist.Normal(centres, 0.5).to_event())
        with numpyro.plate("rows", rows):
            z = numpyro.sample("z", dist.Categorical(weights))
            numpyro.sample("y", dist.Normal(means[z], 1), obs=y)

    def logdensity(p):
        weights = jnp.append(p["weights"], 1 - p["weights"].sum())
        value = _normal(p["means"], centres, 0.5) + _normal(y, p["means"][p["z"]], 1.0)
        return _positive(value + jnp.log(weights)[p["z"]].sum(), *weights)

    bugs = """
        weights ~ ddirch(ones)
        for (k in 1:3) { means[k] ~ dnorm(centres[k], 4) }
        for (i in 1:rows) { z[i] ~ dcat(weights); y[i] ~ dnorm(means[z[i]], 1) }"""
    start = {"weights": np.full(2, 1 / 3), "means": centres, "z": np.zeros(rows, int)}
    data = {"y": y, "centres": centres, "ones": np.ones(3), "rows": rows}
    inits = {"weights": [0.3, 0.5, 0.2], "means": [-3, 0, 4], "z": z + 1}
    target = pdmp.discrete(logdensity, {"z": (0, 2)})
    return Latents(model, target, start, ("means", "weights"), bugs, data, inits)


MODELS = {make.__name__: make for make in (onsets, abundance, occupancy, labels)}
