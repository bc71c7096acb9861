"""Add the remedy to the errors that JAX raises for the usual first mistakes in a log density."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager

import jax

_BRANCH = (
    "Python's `if`, `and`, `or` and `a < x < b` cannot branch on the position. Write "
    "jnp.where(condition, a, b), `&`, `|` and (a < x) & (x < b), and the boundaries will be found."
)
_NUMPY = (
    "NumPy, SciPy and `math` cannot take the position, or an index made from it. Use jax.numpy and "
    "jax.scipy, and jnp.asarray(data)[index]; or wrap the code in jax.pure_callback."
)
_SHAPE = (
    "The shape of an array cannot depend on the position, as in y[t < tau] or y[:k]. Keep every "
    "term and mask it: jnp.where(t < tau, terms, 0).sum()."
)
_LIST = "A list is read as a pytree. If the position is a vector, start from jnp.array([...])."
_MODEL = (
    "For a NumPyro model, use pdmp_jax.integrations.numpyro.sample_model(rng_key, model), or "
    "numpyro.infer.MCMC(pdmp_jax.integrations.numpyro.PDMP(model)). `sample` takes a function "
    "that returns the log density."
)


def _remedy(error: Exception) -> str | None:
    errors, text = jax.errors, str(error)
    if isinstance(error, errors.TracerBoolConversionError):
        return _BRANCH
    sliced = "slice" in text.lower() and "static" in text
    if isinstance(error, errors.NonConcreteBooleanIndexError) or sliced:
        return _SHAPE
    if isinstance(error, errors.TracerArrayConversionError | errors.ConcretizationTypeError):
        return _NUMPY
    if isinstance(error, TypeError | AttributeError) and "'list'" in text:
        return _LIST
    frames = traceback.extract_tb(error.__traceback__)
    files = (frame.filename.replace("\\", "/") for frame in frames)
    drew = any(file.endswith("numpyro/primitives.py") for file in files)
    return _MODEL if drew and isinstance(error, AssertionError) else None


@contextmanager
def advising() -> Iterator[None]:
    """Let any error through as it is, with a note where its remedy is known."""
    try:
        yield
    except Exception as error:
        if remedy := _remedy(error):
            error.add_note(f"pdmp_jax: {remedy}")
        raise
