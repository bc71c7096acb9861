import os

# Nearly all of the suite's time is compilation, which this halves.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
os.environ.setdefault("MPLBACKEND", "agg")

import jax
import pytest


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield
