"""NumPyro, cobra, ArviZ and plots. Each imports its library only when it is first used."""

import importlib
from types import ModuleType


def __getattr__(name: str) -> ModuleType:
    if name in ("cobra", "numpyro", "plots"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def optional(module: str, extra: str) -> ModuleType:
    """Import a library that an extra installs, or say which extra is missing."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}: run `pip install {package}`, or install piecewise-pdmp with "
            f"its [{extra}] extra."
        ) from error
