"""NumPyro models: on our own runner with `sample_model`, or on NumPyro's with `PDMP`."""

from pdmp_jax.extras import optional

optional("numpyro", "numpyro")  # first, so that a missing library is named with its extra

from pdmp_jax.integrations.numpyro.kernel import PDMP  # noqa: E402
from pdmp_jax.integrations.numpyro.sample import sample_model  # noqa: E402
from pdmp_jax.integrations.numpyro.state import PDMPState, _Prepared, _Structure  # noqa: E402, F401

__all__ = ["PDMP", "sample_model"]

# Pickles name these classes, so they keep the path that they were released with.
PDMP.__module__ = PDMPState.__module__ = __name__
