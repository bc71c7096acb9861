"""Random small models with latents, whose exact draws the local moves must leave exact.

`python -m tests.kernels.generated_latents 0 500` checks that range of seeds. Five in a row share
a formula. Every term is at most zero, so rejection from the prior gives exact draws.
"""

import sys
from collections import Counter
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

import pdmp_jax as pdmp
from tests.helpers import SHIFT
from tests.kernels.generated import faults

FAMILY, SIZE = 5, 4
GROUP, PAIRS = np.array([0, 0, 0, 2, 3, 3]), np.array([[0, 2], [1, 3], [2, 2]])


def scanned(v, c):
    def step(carry, now):
        return (now, carry[1] - (1 + jnp.sin(c * now + 2 * carry[0])) / 2), None

    return jax.lax.scan(step, (v[0], 0.0), v[1:])[0][1]


# Each joins the entries of v, perhaps to those of w and to the shared number s.
TERMS = [
    lambda v, w, s, c: -jnp.sum(1 + jnp.sin(2 * v + c * s)) / 3,
    lambda v, w, s, c: -jnp.sum(1 + jnp.sin(2 * v + c * w)) / 3,
    lambda v, w, s, c: -jnp.sum(1 + jnp.cos(2 * (v[1:] - v[:-1]) + c)) / 2,
    lambda v, w, s, c: scanned(v * 1.0, c),
    lambda v, w, s, c: -jnp.sum(jnp.tanh(v[GROUP] + c * np.arange(6) - w[GROUP]) ** 2) / 2,
    lambda v, w, s, c: -jnp.sum(v[PAIRS[:, 0]] > w[PAIRS[:, 1]] + c),
    lambda v, w, s, c: -jnp.sum(jnp.sin(v.reshape(2, 2).sum(axis=1) + c * s) ** 2),
    lambda v, w, s, c: -jnp.sum(jnp.abs(jnp.sin(jnp.roll(v, 1) - v))) * jax.nn.sigmoid(s) / 2,
    lambda v, w, s, c: -(1 + jnp.cos(jnp.sum(v) + c * s)),
    lambda v, w, s, c: -jnp.sum(jnp.sin(s + c * np.arange(3))[(v > 0.5) + 1 * (w > 0.5)] ** 2),
    lambda v, w, s, c: jnp.where(jnp.all(v[1:] + 1.6 > v[:-1] + c * s), 0, -jnp.inf),
    lambda v, w, s, c: jnp.where(jnp.any((v > 0.5) & (w > 1.2 + c)) | (s < -2), -jnp.inf, 0),
]


class Case:
    """Integers `z`, reals `a` that jump, smooth reals `b`, and a shared number `s`."""

    def __init__(self, seed, given=None):
        shape, self.rng = (
            np.random.default_rng(seed // FAMILY),
            np.random.default_rng([seed, SHIFT]),
        )
        top, self.jumps = shape.choice([1, 2, 4, 19]), shape.random() < 0.6
        pairs = ["zb", "za", "az", "ab", "zz", "bz"]
        chosen = [(number, shape.choice(pairs)) for number in shape.choice(len(TERMS), 3)]
        self.terms, self.top = given or (chosen, top)
        self.numbers = self.rng.uniform(-1, 1, 3)
        self.options = {"chain_method": "vectorized" if seed // FAMILY % 4 == 3 else None}
        self.target = pdmp.discrete(self.logdensity, {"z": (0, self.top)})
        self.formula = f"{self.terms}, up to {self.top}"

    def parts(self, p):
        values = {"z": p["z"] / max(self.top / 3, 1), "b": p["b"]}
        values["a"] = jnp.floor(2 * p["a"]) / 2 if self.jumps else p["a"]
        rows = zip(self.terms, jnp.asarray(self.numbers), strict=False)
        return [TERMS[number](values[v], values[w], p["s"], c) for (number, (v, w)), c in rows]

    def logdensity(self, p):
        return sum(self.parts(p)) - (p["a"] @ p["a"] + p["b"] @ p["b"] + p["s"] ** 2) / 2

    def position(self, flat):
        a, b, s, z = np.split(np.asarray(flat), np.cumsum([SIZE, SIZE, 1]), axis=1)
        return {"a": a, "b": b, "s": s[:, 0], "z": z.astype(int)}

    def at_each(self, flat):
        return np.column_stack(jax.jit(jax.vmap(self.parts))(self.position(flat)))

    def draws(self, count):
        found = []
        while sum(map(len, found)) < count:
            reals = self.rng.standard_normal((100_000, 2 * SIZE + 1)).astype(jnp.zeros(()).dtype)
            flat = np.hstack([reals, self.rng.integers(self.top + 1, size=(100_000, SIZE))])
            found.append(flat[self.at_each(flat).sum(1) > -self.rng.exponential(size=100_000)])
        return np.concatenate(found)[:count]

    def afresh(self):
        """Its draws are new each time."""

    def features(self, flat):
        return np.hstack([flat, flat**2, np.maximum(self.at_each(flat), -20)])


def swept(case, count):
    """Exact draws, and where two steps of two sweeps take them."""
    size, starts = 3 * SIZE + 1, case.draws(count)
    basis = case.rng.uniform(0.6, 1.4, size)
    settings = {"basis": basis, "reaches": 6 * basis, "slopes": case.rng.uniform(-0.5, 0.5, size)}
    options = {"num_chains": count, "num_draws": 2, "num_warmup": 0, "per_chain_start": True}
    result = pdmp.sample(
        jax.random.key(case.rng.integers(2**30)),
        case.target,
        case.position(starts),
        sampler=replace(pdmp.adjusted(num_kicks=3, flight_time=1.2), **settings),
        step_time=2.4,
        diagnose=False,
        **options | case.options,
    )
    case.mismatches = int(result.info.num_abandoned.sum())
    return [(starts, result.state["position"])]


def check(seed, seen, given=None):
    """The faults on the case of a seed. A third of the families are in float64."""
    with jax.enable_x64(seed // FAMILY % 3 == 2):
        case = Case(seed, given)
        found = faults(case, seen, {"law": swept})
        found |= {"sums": f"{case.mismatches} mismatches"} if case.mismatches else {}
        return {name: f"{fault}: {case.formula}" for name, fault in found.items()}


if __name__ == "__main__":
    totals = Counter()
    for seed in range(*map(int, sys.argv[1:])):
        if seed % (4 * FAMILY) == 0:
            jax.clear_caches()  # a process may map only so much code
        for name, fault in check(seed, totals).items():
            print(seed, name, fault, flush=True)
            totals[f"FAULT {name}"] += 1
    print(dict(totals))
