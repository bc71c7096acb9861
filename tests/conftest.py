import gc
import os
from importlib.metadata import version

# Most of the suite's time is compilation, which this halves. Processes that tests start inherit it.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
if version("jaxlib").startswith("0.10."):  # whose older emitters halve it again
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # a fifth of a compiled module
os.environ.setdefault("MPLBACKEND", "agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers already use every core

import jax
import pytest

import tests.helpers  # noqa: F401  (it shifts the keys, before any test makes one)

gc.set_threshold(100_000, 20, 20)  # tracing makes many small objects, and few cycles


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A plain `pytest` runs a long test in its first case. The other cases count as large."""
    seen = set()
    for item in items:
        if item.get_closest_marker("long") and item.function in seen:
            item.add_marker("large")
        if item.get_closest_marker("large"):
            item.add_marker("long")
        seen.add(item.function)


@pytest.fixture(scope="session", autouse=True)
def shared_code(tmp_path_factory, worker_id):
    """Let all workers share what any of them has compiled: in this run, or in the user's cache."""
    base = tmp_path_factory.getbasetemp()
    folder = (base if worker_id == "master" else base.parent) / "compiled"
    if not jax.config.jax_compilation_cache_dir:
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)


@pytest.fixture(scope="module", autouse=True)
def bounded_memory():
    """A process may map only so much code."""
    yield
    jax.clear_caches()
    gc.collect()


@pytest.fixture
def optimised():
    """For a test that takes longer to run than to compile."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield
