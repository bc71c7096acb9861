"""Progress bars."""

import sys
from contextlib import nullcontext
from typing import Any


def progress_bar(wanted: bool | None, **options: Any) -> Any:
    """A context that gives a `tqdm` bar or `None`. By default, a bar in a terminal or notebook."""
    if wanted is None:
        wanted = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    if not wanted:
        return nullcontext()
    from tqdm.auto import tqdm  # slow to import

    return tqdm(**options)
