"""The quick versions of the generated programs and of the sweep."""

from collections import Counter

import jax.numpy as jnp
import pytest

from tests.tracing import programs, sweep

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.long
def test_random_programs_are_rewritten_faithfully():
    seen = Counter()
    found = {seed: programs.check(seed, seen, compiled=seed % 100 == 0) for seed in range(200)}
    assert {seed: result for seed, result in found.items() if result[1]} == {}
    checked = ["refused", "not finite", "wall", "data wall", "degree", "shared gradient"]
    assert min(seen[name] for name in checked) >= 5, seen


@pytest.mark.parametrize(
    "name",
    [
        *(f"jax.numpy.{name}" for name in ["arctan2", "median", "interp", "fmod", "linalg.det"]),
        *(f"jax.nn.{name}" for name in ["elu", "hard_tanh", "softmax"]),
        "jax.scipy.special.entr",
        "jax.scipy.stats.laplace.logpdf",
        "numpyro.Uniform",
    ],
)
def test_public_functions_are_rewritten_faithfully(name):
    if name.startswith("numpyro"):
        pytest.importorskip("numpyro")
    function = (sweep.distributions() if name.startswith("numpyro") else sweep.functions())[name]
    seen = Counter()
    assert sweep.check(name, function, seen) == []
    assert seen["smooth"] + seen["with sites"] > 0


def test_the_sweep_sees_a_jump_that_has_no_site():
    assert list(sweep.faults(lambda x: x[0] / jnp.sqrt(x[0] ** 2), Counter())) == ["jump"]
