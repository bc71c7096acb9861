"""Each entry point traces under `jit` and `vmap`, as programs written for the releases rely on."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pdmp_jax as pdmp
from tests.helpers import KEY

pytestmark = pytest.mark.long


def logdensity(x):
    return jnp.where(x[0] > -1, 1.0 * (x[0] > x[1]) - jnp.cosh(x).sum(), -jnp.inf)


def sampled(**options):
    return lambda key, start: pdmp.sample(key, logdensity, start, num_draws=5, **options).draws


def warmed(**options):
    def call(key, start):
        states, algorithm = pdmp.warm_up(key, logdensity, start, **options)
        return algorithm.step(key, jax.tree.map(lambda leaf: leaf[0], states))[0].position

    return call


def built(sampler):
    algorithm = pdmp.build(logdensity, sampler, step_time=1.0)
    return lambda key, start: algorithm.step(key, algorithm.init(start))[0].position


def resumed(key, start):
    first = pdmp.sample(KEY, logdensity, start, num_warmup=0, num_draws=5)
    return pdmp.sample(key, logdensity, start, resume=first.state, num_draws=5).draws


def on(target):
    return lambda key, start: pdmp.sample(key, target, start, num_warmup=0, num_draws=5).draws


def path(key, start):
    return pdmp.skeleton(key, logdensity, start, sampler=pdmp.zig_zag(), num_events=5).position


ENTRY_POINTS = {
    "sample": sampled(),
    "sample, no warm-up": sampled(num_warmup=0),
    "named": sampled(sampler=pdmp.zig_zag()),
    "named, no warm-up": sampled(sampler=pdmp.zig_zag(), num_warmup=0),
    "tempering": sampled(tempering=True),
    "resume": resumed,
    "polytope": on(pdmp.polytope(bounds=[(-1, 1), (-1, 1)])),
    "atoms": on(pdmp.spike_and_slab(logdensity, 1.0)),
    "warm_up": warmed(),
    "warm_up, no steps": warmed(num_warmup=0),
    "build": built(pdmp.adjusted()),
    "build, named": built(pdmp.zig_zag()),
    "skeleton": path,
}


@pytest.mark.parametrize("name", ENTRY_POINTS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_entry_point_traces(name, dtype):
    """Every two of the dtype, `vmap` and a traced start meet in all their values."""
    call, start, keys = ENTRY_POINTS[name], np.full(2, 0.5, dtype), jax.random.split(KEY, 3)
    with jax.enable_x64(dtype == np.float64):
        for is_mapped in (False, True):
            is_traced = is_mapped == (dtype == np.float32)

            def program(key, x, is_traced=is_traced):
                return call(key, x if is_traced else start)

            inputs = (keys, np.stack([start] * 3)) if is_mapped else (KEY, start)
            found = jax.jit(jax.vmap(program) if is_mapped else program).trace(*inputs).out_info
            assert (found.dtype, found.shape[-1]) == (dtype, 2)
            assert (found.shape[0] == 3) == is_mapped


@pytest.mark.parametrize("name", ["sample", "sample, no warm-up", "resume", "build", "skeleton"])
def test_nothing_need_be_traced_inside_jit(name):
    found = jax.jit(lambda: ENTRY_POINTS[name](KEY, np.zeros(2, np.float32))).trace().out_info
    assert found.shape[-1] == 2


@pytest.mark.parametrize("name", ["sample, no warm-up", "named, no warm-up", "resume", "build"])
def test_vmap_needs_no_jit(name):
    found = jax.vmap(lambda key: ENTRY_POINTS[name](key, np.zeros(2, np.float32)))
    assert np.isfinite(found(jax.random.split(KEY, 3))).all()
