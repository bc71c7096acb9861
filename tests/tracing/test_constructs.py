"""Each construct that tracing knows, sampled against an exact answer.

A construct is a term in one or two coordinates, added to a standard normal. A group of them makes
one product target, so that they share the cost of compiling.
"""

import jax
import jax.numpy as jnp
import jax.scipy.stats as jstats
import numpy as np
import pytest
from jax import lax

import pdmp_jax as pdmp
from tests.helpers import LEVEL, evolve, same_law

CHAINS = 8000
EDGES, HEIGHTS = np.array([-0.8, 0.1, 0.9]), np.array([0.0, 1.5, -0.5, 1.0], np.float32)


def height(index):
    return jnp.asarray(HEIGHTS)[index]


@jax.custom_jvp
def straight_through(x):
    return jnp.where(x > 0, 1.5, 0.0)


straight_through.defjvp(lambda primals, tangents: (straight_through(*primals), tangents[0]))


@jax.custom_vjp
def stepped(x):
    return jnp.where(x > 0.3, 1.5, jnp.sin(x))


stepped.defvjp(lambda x: (stepped(x), x), lambda x, g: (g * jnp.where(x > 0.3, 0, jnp.cos(x)),))


def threshold_recursion(x, y):
    def step(level, shock):
        level = jnp.where(level > 0, 0.5 * level, level + 1) + shock * y
        return level, level > 0.4

    return 0.6 * lax.scan(step, x, np.array([0.5, -0.3, 0.2], np.float32))[1].sum()


GROUPS = {
    "comparisons": {
        "where": lambda x, y: jnp.where(x > y, 1.5, 0.0),
        "select": lambda x, y: jnp.select([x < -0.5, y > 0.5], [1.5, -1.0], 0.0),
        "cond": lambda x, y: lax.cond(x > 0.2, lambda: 1 - y**2 / 4, lambda: 0 * y),
        "switch": lambda x, y: lax.switch((x > 0) + 2 * (y > 0), [lambda h=h: h for h in HEIGHTS]),
        "piecewise": lambda x, y: jnp.piecewise(x, [x < -1, x > 0], [1.5, lambda x: 1 - x, 0.0]),
        "mask": lambda x, y: jnp.dot(x > EDGES, HEIGHTS[1:]),
        "sum": lambda x, y: 0.7 * jnp.sum(x + y > EDGES),
        "all": lambda x, y: 1.5 * jnp.all(jnp.array([x, y]) > 0),
        "any": lambda x, y: jnp.where(jnp.any(jnp.array([x, y]) > 0), 0.0, -jnp.inf),
        "sign": lambda x, y: 0.7 * jnp.sign(x),
        "heaviside": lambda x, y: 1.5 * jnp.heaviside(x - y, 0.5),
    },
    "integers": {
        "floor": lambda x, y: jnp.cos(3 * jnp.floor(x)),
        "ceil": lambda x, y: jnp.cos(3 * jnp.ceil(x + y)),
        "round": lambda x, y: jnp.cos(3 * jnp.round(x)),
        "cast": lambda x, y: height(jnp.clip(x.astype(int) + 1, 0, 3)),
        "remainder": lambda x, y: 1.5 * (x % 1.0),
        "floor_divide": lambda x, y: jnp.cos(3 * (x // 0.7)),
    },
    "orders": {
        "argmax": lambda x, y: height(jnp.argmax(jnp.array([x, y, 0.2]))),
        "argmin": lambda x, y: height(jnp.argmin(jnp.array([x, y, -x - y]))),
        "searchsorted": lambda x, y: height(jnp.searchsorted(EDGES, x)),
        "digitize": lambda x, y: height(jnp.digitize(x + y, EDGES)),
        "sort": lambda x, y: jnp.sort(jnp.array([x, y, 0.0])) @ np.array([0.6, 0.3, -0.6]),
        "top_k": lambda x, y: height(lax.top_k(jnp.array([x, y, 0.0]), 2)[1][1]),
    },
    "kinks": {
        "abs": lambda x, y: -2 * jnp.abs(x - 0.3),
        "maximum": lambda x, y: -jnp.maximum(x, y),
        "clip": lambda x, y: 2 * jnp.clip(x, -0.5, 0.4),
        "relu": lambda x, y: -3 * jax.nn.relu(x),
        "cummax": lambda x, y: -0.4 * lax.cummax(jnp.array([x, y, 0.0])).sum(),
        "plateau >": lambda x, y: 1.5 * (jax.nn.relu(x) + jax.nn.relu(y) > 0),
        "plateau ==": lambda x, y: 1.5 * (jnp.maximum(x, 0) == 0),
        "dependent": lambda x, y: 1.5 * (jnp.where(x > 0, y, y + 3) > 1),
        "twice": lambda x, y: jnp.where((x > 0.3) != (2 * x > 0.6), -jnp.inf, 1.0 * (x > 0.3)),
    },
    "transformations": {
        "jit": jax.jit(lambda x, y: 1.5 * (x > y)),
        "vmap": lambda x, y: jax.vmap(lambda e: lax.cond(x > e, lambda: 0.7, lambda: 0.0))(
            EDGES
        ).sum(),
        "scan": threshold_recursion,
        "fori_loop": lambda x, y: lax.fori_loop(0, 3, lambda i, s: s + 0.7 * (x > i - 1), 0.0),
        "checkpoint": jax.checkpoint(lambda x, y: 1.5 * (x + y > 0)),
        "custom_jvp": lambda x, y: straight_through(x),
        "custom_vjp": lambda x, y: stepped(x),
        "stop_gradient": lambda x, y: lax.stop_gradient(x),
    },
    "domains": {
        "norm": lambda x, y: 1.5 * (jnp.linalg.norm(jnp.array([x, y])) < 1),
        "ratio": lambda x, y: 1.5 * (x / y > 0.5),
        "sqrt": lambda x, y: 1.5 * (jnp.sqrt(x) < 0.8),
        "dead surface": lambda x, y: jnp.where(x > 0.3, jnp.cos(3 * jnp.floor(jnp.log(x) * 2)), 0),
        "dead NaN": lambda x, y: jnp.where(x > 0.5, jnp.log(x - 0.2) * jnp.cos(y), 0.5),
        "atan2": lambda x, y: 0.3 * jnp.arctan2(y, x - 3),
        "expon": lambda x, y: jstats.expon.logpdf(x + 0.5),
        "pareto": lambda x, y: jstats.pareto.logpdf(x + 2, 1.0),
    },
}


def exact_draws(terms, count):
    """By rejection from a normal of twice the variance, which every tilt here stays under."""
    proposals = np.sqrt(2) * np.random.default_rng(0).standard_normal((800_000, 2))
    levels = jax.jit(jax.vmap(lambda p: [term(*p) for term in terms]))(proposals)
    draws = []
    for seed, level in enumerate(levels):
        rng = np.random.default_rng(seed)
        weight = np.exp(np.asarray(level, float) - (proposals**2).sum(1) / 4)
        kept = proposals[rng.random(len(weight)) * weight.max() < weight]
        draws.append(rng.permutation(kept)[:count])
    return np.stack(draws, axis=1)


@pytest.mark.parametrize("group", GROUPS)
@pytest.mark.long
def test_constructs_keep_their_law(group):
    terms = GROUPS[group]

    def logdensity(position):
        return sum(terms[name](*p) - p @ p / 2 for name, p in position.items())

    exact = exact_draws(list(terms.values()), 5 * CHAINS)
    starts = dict(zip(terms, np.moveaxis(exact[:CHAINS], 1, 0), strict=True))
    ends, info = evolve(logdensity, starts, pdmp.zig_zag(), num_steps=2)
    assert info.num_crossings.sum() > len(terms) * CHAINS / 4
    features = np.array([[1, 0, 1, 1], [0, 1, 1, -1]])
    p_values = {
        name: same_law(ends[name] @ features, exact[CHAINS:, i] @ features)
        for i, name in enumerate(terms)
    }
    assert min(p_values.values()) > LEVEL, p_values
