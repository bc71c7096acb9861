"""Terms and blocks are found in a plain density, however it is written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import pdmp_jax as pdmp
from pdmp_jax.targets.blocks import blocks_of
from pdmp_jax.tracing.places import put

N, RNG = 36, np.random.default_rng(0)
DATA = {
    "y": RNG.standard_normal((N, 5)).astype(np.float32),
    "group": np.sort(np.append(np.arange(N), RNG.integers(N, size=100) // 4)).astype(np.int32),
    "edges": np.stack([np.arange(N - 1), np.arange(1, N)]).astype(np.int32),
    "band": (np.eye(N, k=1) + np.eye(N, k=-1)).astype(np.float32),
}
MOVES = jnp.log(jnp.array([[0.7, 0.2, 0.1], [0.1, 0.6, 0.3], [0.3, 0.3, 0.4]]))


def carried(z, s, d):
    def step(carry, row):
        (last, total, number), (now, y) = carry, row
        return (now, total + MOVES[last, now] - (y - s * now) ** 2 + number, number + 1), None

    return lax.scan(step, (0, 0.0, 0), (z, d["y"][:, 0]))[0][1]


def second_order(z, s, d):
    def step(lasts, now):
        return (now, lasts[0]), jnp.sin(s * now + lasts[0] * lasts[1])

    return lax.scan(step, (0, 0), z, reverse=True)[1].sum()


def recursive(z, s, d):
    return lax.scan(lambda level, now: (s * jnp.sin(level) + now, level**2), 0.0, z)[1].sum()


def grid(z, s, d):
    z = z.reshape(6, 6)
    return s * jnp.sum(z * (jnp.roll(z, 1, 0) + jnp.roll(z, 1, 1)))


def squares(z, s, d):
    residuals = d["y"][:, 0] - z
    return -residuals @ residuals / jnp.exp(s)


# Each with its number of colours.
SPELLINGS = {
    "plate": (lambda z, s, d: -jnp.sum((d["y"] - s * z[:, None]) ** 2), 1),
    "a sum over a scale": (squares, 1),
    "a count of integers": (lambda z, s, d: s * (N - jnp.sum(z == 1)) + s * z.sum(), 1),
    "a table": (lambda z, s, d: jnp.sum(jnp.log(jnp.array([1, s**2, 3])[z])), 1),
    "along an axis": (lambda z, s, d: jnp.take_along_axis(s * d["y"], z[:, None], 1).sum(), 1),
    "two indices": (lambda z, s, d: jnp.sin(s * d["y"] + z[:, None])[np.arange(N), z].sum(), 1),
    "a normal tail": (lambda z, s, d: jax.scipy.special.log_ndtr(s * z).sum(), 1),
    "one-hot": (lambda z, s, d: jnp.sin(jax.nn.one_hot(z, 3) @ (s * MOVES)).sum(), 1),
    "a mask": (
        lambda z, s, d: jnp.where(d["y"][:, 0] > 0, jnp.log(d["y"][:, 0] * (1 + z)), 0).sum(),
        1,
    ),
    "ragged": (lambda z, s, d: jnp.sin(s * z[d["group"]] + np.arange(N + 100)).sum(), 1),
    "ragged, read twice": (lambda z, s, d: (z[d["group"]] * jnp.cos(z)[d["group"]]).sum(), 1),
    "nested": (lambda z, s, d: jnp.sin(s * z.reshape(12, 3).sum(axis=1)).sum(), 3),
    "set into an array": (
        lambda z, s, d: jnp.sin(jnp.ones(2 * N).at[np.arange(N) * 2].set(z * s)).sum(),
        1,
    ),
    "added up by group": (
        lambda z, s, d: jnp.sin(jax.ops.segment_sum(z * s, np.arange(N) // 2, 18)).sum(),
        2,
    ),
    "walls": (
        lambda z, s, d: jnp.where(jnp.all(z + 0.5 > d["y"][:, 0]) & (s > 0), s * z.sum(), -jnp.inf),
        1,
    ),
    "walls by any": (
        lambda z, s, d: jnp.where(~jnp.any(z[1:] > z[:-1] + 1), z @ z * s, -jnp.inf),
        2,
    ),
    "walls by cond": (
        lambda z, s, d: lax.cond(
            jnp.any(z < d["y"][:, 0] - 1), lambda: -jnp.inf, lambda: s * z.sum()
        ),
        1,
    ),
    "chain by slices": (lambda z, s, d: s * MOVES[z[:-1], z[1:]].sum(), 2),
    "chain by rows": (lambda z, s, d: jnp.take_along_axis(MOVES[z[:-1]], z[1:, None], 1).sum(), 2),
    "chain by edges": (lambda z, s, d: -jnp.abs(z[d["edges"][0]] - z[d["edges"][1]]).sum(), 2),
    "chain by scan": (carried, 2),
    "second order, by scan": (second_order, 3),
    "a band matrix": (lambda z, s, d: z @ (d["band"] @ z), 3),
    "grid": (grid, 5),
    "a true recursion": (recursive, N),
    "a dense product": (lambda z, s, d: jnp.sin(z @ d["y"]).sum(), N),
}


def changes(spelling, data):
    """The colours; and for each block and value, the change by its terms and the true one."""
    target = pdmp.discrete(lambda p: spelling(p["z"], p["s"], data), {"z": (0, 2)})
    start = {"s": 0.7, "z": np.full(N, 2) - (np.arange(N) % 5 == 0) * (DATA["y"][:, 0] < 1)}
    target = pdmp.from_logdensity(target, start)
    blocks, point = blocks_of(target), jnp.asarray(target.layout.flatten(start))
    (family,), latents = blocks.every, point[1:]
    local = family.local_density(target.density, blocks.consts, point)

    def change(block, value):
        together = jnp.where(family.colours == jnp.asarray(family.colours)[block], value, latents)
        alone = put(point, family.part.columns, latents.at[block].set(value))
        return (local(together) - local(latents))[block], target.density(alone) - target.density(
            point
        )

    every = jax.vmap(jax.vmap(change, (0, None)), (None, 0))
    return family.colours, *jax.jit(every)(np.arange(N), np.arange(3.0))


@pytest.mark.parametrize("name", SPELLINGS)
@pytest.mark.long
def test_each_block_is_judged_by_the_terms_that_it_enters(name):
    spelling, count = SPELLINGS[name]
    colours, by_terms, true = changes(spelling, jax.tree.map(jnp.asarray, DATA))
    assert colours.max() + 1 <= count if name == "grid" else colours.max() + 1 == count
    assert np.isfinite(true).sum() > N
    np.testing.assert_allclose(by_terms, true, atol=2e-3)


@pytest.mark.parametrize(
    "name", ["ragged", "ragged, read twice", "chain by edges", "chain by scan", "walls"]
)
def test_the_same_with_traced_data(name):
    spelling, count = SPELLINGS[name]
    colours, by_terms, true = jax.jit(lambda data: changes(spelling, data))(DATA)
    assert colours.max() + 1 == count
    np.testing.assert_allclose(by_terms, true, atol=2e-3)


def test_what_is_kept_grows_with_the_rows():
    def size(groups):
        group = np.random.default_rng(0).integers(groups, size=10 * groups) // 2
        target = pdmp.discrete(lambda z: jnp.sin(z[group] * (1.0 + group)).sum(), (0, 1))
        found = blocks_of(pdmp.from_logdensity(target, np.zeros(groups, int)))
        return sum(np.size(leaf) for leaf in jax.tree.leaves(found))

    assert size(10_000) < 11 * size(1000)


T = np.arange(8.0) / 4


def steps(p):
    return -jnp.sum((p["level"][:, None] - (p["onset"][:, None] < T)) ** 2 / jnp.exp(p["s"]))


def huber(p):
    residuals = T - p["onset"][:, None] - p["level"][:, None]
    return -jnp.sum(jnp.where(jnp.abs(residuals) < 1, residuals**2 / 2, jnp.abs(residuals) - 0.5))


def test_printing_shows_the_blocks_and_what_moves_with_them():
    start = {"onset": np.ones(20), "level": np.ones(20), "s": 0.0}
    line = "20 of `onset` (reals, each with 1 more coordinate): all at once"
    assert line in repr(pdmp.from_logdensity(steps, start))
    assert "Local moves" not in repr(pdmp.from_logdensity(huber, start))  # which does not jump
    few = {**start, "onset": np.ones(3), "level": np.ones(3)}
    assert "3 places" in repr(pdmp.from_logdensity(steps, few))


def test_latents_are_found_in_a_bare_array_and_under_jit():
    def shown(t):
        def logdensity(x):
            level, onset = x[1:].reshape(20, 2).T
            return -jnp.sum((level[:, None] - (t > onset[:, None])) ** 2) / jnp.exp(x[0])

        found.append(blocks_of(pdmp.from_logdensity(logdensity, np.ones(41))))

    found = []
    shown(T)
    jax.eval_shape(shown, T)
    for blocks in found:
        assert blocks.families[0].num_colours == 1
        np.testing.assert_array_equal(blocks.families[0].columns[0], np.arange(2, 41, 2))
