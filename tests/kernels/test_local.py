"""Local moves keep generated targets, and both that test and a run notice a wrong colouring."""

from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pdmp_jax as pdmp
from pdmp_jax.targets import blocks
from tests.helpers import KEY, assert_mean, told
from tests.kernels import generated_latents

pytestmark = pytest.mark.long


@pytest.mark.parametrize("family", range(6))
def test_local_moves_keep_generated_targets(family):
    seen = Counter()
    assert generated_latents.check(family * generated_latents.FAMILY, seen) == {}
    assert seen["runs that moved most chains"] == 1


@pytest.fixture
def one_link_missed(monkeypatch):
    """The first two latents of a chain get the same colour."""

    def careless(reads, count):
        colours = right(reads, count)
        return colours if reads[0].wide else np.append(colours[1], colours[1:])

    right = blocks.colours_of
    monkeypatch.setattr(blocks, "colours_of", careless)


def test_a_colouring_that_misses_one_dependence_is_rejected(request):
    chain = [(2, "zz")] * 3, 1
    assert generated_latents.check(0, Counter(), chain) == {}
    request.getfixturevalue("one_link_missed")
    assert set(generated_latents.check(0, Counter(), chain)) == {"law", "sums"}


def spins():
    return pdmp.discrete(lambda z: 1.0 * jnp.sum(z[1:] == z[:-1]), (0, 1))


@pytest.mark.usefixtures("one_link_missed")
def test_structure_that_fails_its_check_is_dropped_and_told():
    with told() as messages:
        result = pdmp.sample(KEY, spins(), np.zeros(6, int))
        more = pdmp.sample(KEY, spins(), np.zeros(6, int), resume=result.state)
    assert len(messages) == 2
    assert all("did not add up to it, so they were dropped" in message for message in messages)
    for z in (result.draws, more.draws):
        assert_mean(z[..., 1:] == z[..., :-1], np.e / (1 + np.e))


@pytest.mark.usefixtures("one_link_missed")
def test_under_jit_a_failed_check_is_told():
    result = jax.jit(lambda key: pdmp.sample(key, spins(), np.zeros(6, int)))(KEY)
    assert any("so the draws may be wrong" in message for message in result.warnings())
