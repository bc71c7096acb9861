import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import pdmp_jax as pdmp
from pdmp_jax import boundary, velocity
from pdmp_jax.velocity import REFRESHMENTS
from tests.helpers import (
    KEY,
    LEVEL,
    ignores_the_jump,
    metropolis_without_flip,
    same_law,
    zig_zag_mirror,
)

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("optimised")]

LAWS = [velocity.gaussian, velocity.sphere, velocity.hypercube, velocity.axes]
LIMITS = [boundary.bouncy_limit] * 2 + [boundary.zig_zag_limit, boundary.coordinate_limit]


def name(value):
    return getattr(value, "name", None) or getattr(value, "__name__", None) or str(value)


@pytest.mark.parametrize(
    ("kernel", "law"),
    [
        *zip(LIMITS, LAWS, strict=True),
        *((k, law) for k in (boundary.resample, boundary.metropolis(2)) for law in LAWS[2:]),
        (boundary.flip, velocity.axes),
    ],
    ids=name,
)
def test_kernel_keeps_the_flux(kernel, law):
    report = pdmp.check_flux(KEY, kernel, law, num_samples=100_000)
    assert report.ok, report
    assert report.crossed[-np.inf] == 0
    assert (report.crossed[0.4] > 0.1) == (kernel is not boundary.flip)


@pytest.mark.parametrize("normal", [(0.0, 1.0, 0.0, 0.0), (1.0, 1.0, 0.0, 0.0)])
def test_zig_zag_kernel_with_zeros_in_the_normal(normal):
    kernel, law = boundary.zig_zag_limit, velocity.hypercube
    assert pdmp.check_flux(KEY, kernel, law, normal=normal, num_samples=100_000).ok


@pytest.mark.parametrize(
    ("kernel", "law"),
    [
        (ignores_the_jump, velocity.gaussian),
        (ignores_the_jump, velocity.axes),
        (metropolis_without_flip, velocity.hypercube),
        (zig_zag_mirror, velocity.hypercube),
    ],
    ids=name,
)
def test_flux_check_rejects_a_wrong_kernel(kernel, law):
    report = pdmp.check_flux(KEY, kernel, law, log_ratios=(-1.5,), num_samples=100_000)
    assert not report.ok
    assert "not valid" in str(report)


@pytest.mark.parametrize("law", LAWS[:2], ids=name)
def test_flux_draws_of_a_continuous_law(law):
    """`check_flux` trusts these, so they are held against a plain rejection sampler."""
    rng, normal = np.random.default_rng(0), np.array([0.6, 0.0, -0.8], np.float32)
    w = rng.standard_normal((300_000, 3))
    w /= np.linalg.norm(w, axis=1, keepdims=True) if law.unit_speed else 1
    exact = w[w @ normal > 6 * rng.random(len(w))]
    keys = jax.random.split(KEY, 20_000)
    drawn = np.asarray(jax.jit(jax.vmap(law.sample_flux, (0, None)))(keys, normal))
    features = np.column_stack([np.eye(3), normal])
    assert same_law(drawn @ features, exact @ features) > LEVEL


def test_partial_refreshment_keeps_the_sphere():
    def refresh_often(key):
        def once(v, key):
            return REFRESHMENTS["autoregressive"][0](key, v, velocity.sphere, 0.7), None

        return jax.lax.scan(once, jnp.array([1.0, 0, 0]), jax.random.split(key, 40))[0]

    drawn = np.asarray(jax.jit(jax.vmap(refresh_often))(jax.random.split(KEY, 10_000)))
    # Archimedes: in three dimensions each coordinate is uniform.
    assert stats.kstest(drawn, stats.uniform(-1, 2).cdf, axis=0).pvalue.min() > LEVEL
