"""Hear Ctrl-C at any moment of a run, and act on it between two blocks of steps."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax

from pdmp_jax.xla.loops import outside_transformations


@contextmanager
def deferred_interrupt() -> Iterator[threading.Event]:
    """Turn the first Ctrl-C into an event that is set. A second one raises at once, as usual.

    A handler of the user's is left alone, and so are several hosts, which must stop together.
    """
    heard = threading.Event()
    in_main = threading.current_thread() is threading.main_thread()
    usual = in_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not (usual and jax.process_count() == 1 and outside_transformations()):
        yield heard
        return

    def hear(*_: Any) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        heard.set()

    signal.signal(signal.SIGINT, hear)
    try:
        yield heard
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
