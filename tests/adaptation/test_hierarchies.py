"""From NumPyro's uniform starts, warm-up reaches the bulk of hierarchies on real data."""

import numpy as np
import numpyro
import pytest
from arviz_stats.base import array_stats

from pdmp_jax.integrations.numpyro import sample_model
from tests.adaptation import hierarchies
from tests.helpers import KEY

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("optimised")]
# The chicks' means and scales, from five chains of 1,500 draws of NumPyro's NUTS.
CHICKS = np.array([3.7046, 1.0071, -0.5671, 1.0697, 0.0362, 0.1969, 0.3037, 0.4404])
CHICKS_ERRORS = np.array([1.5, 7, 8, 18, 1.5, 9, 9, 12]) * 1e-4


def summarised(draws):
    """The means and scales that the groups share: their estimates, errors and least ESS."""
    parts = [np.reshape(draws[name], (*draws[name].shape[:2], -1)) for name in ("mean", "scale")]
    series = np.moveaxis(np.concatenate(parts, axis=-1, dtype=float), -1, 0)
    return series.mean(axis=(1, 2)), array_stats.mcse(series), array_stats.ess(series).min()


@pytest.mark.parametrize("make", [hierarchies.sleep, hierarchies.seizures, hierarchies.schools])
@pytest.mark.large
def test_a_hierarchy_agrees_with_nuts(make):
    model = make()
    ours, our_errors, ess = summarised(sample_model(KEY, model, diagnose=False).draws)
    mcmc = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model), num_warmup=500, num_samples=2000, progress_bar=False
    )
    mcmc.run(KEY)
    theirs, their_errors, _ = summarised(mcmc.get_samples(group_by_chain=True))
    assert ess > 400
    assert np.all(np.abs(ours - theirs) < 4.5 * np.hypot(our_errors, their_errors))


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.large
def test_every_chick_finds_its_knot(centred):
    # Non-centred, the chick that has only two rows gets a warning on some keys.
    draws = sample_model(KEY, hierarchies.chicks(centred), diagnose=centred).draws
    ours, errors, ess = summarised(draws)
    assert ess > 400
    assert np.all(np.abs(ours - CHICKS) < 4.5 * np.hypot(errors, CHICKS_ERRORS))
