"""Libraries that an extra installs."""

import importlib
from types import ModuleType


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
