"""Spread chains over the cores of one CPU device: threads can run compiled calls side by side."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any, TypeVar

import jax

from pdmp_jax.xla.settings import usual_settings

T = TypeVar("T")
_MOST_GROUPS = 32
# Vectorised chains are taken this many at a time, so that their arrays stay in the cache.
_VECTORIZED = 64


def group_size(num_chains: int, vectorized: bool) -> int:
    """How many chains one call advances. It must not depend on the machine, or the draws might."""
    if vectorized:
        return min(num_chains, max(_VECTORIZED, -(-num_chains // _MOST_GROUPS)))
    return -(-num_chains // _MOST_GROUPS)


def count_cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(size: int, process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(size, "pdmp_jax")  # one for each process, since a fork loses threads


def side_by_side(function: Callable[[Any], T], tasks: Sequence[Any]) -> list[T]:
    """`map`, on all cores."""
    cores, wide = count_cores(), jax.config.jax_enable_x64  # type: ignore[attr-defined]
    if cores == 1 or len(tasks) < 2:
        return [function(task) for task in tasks]

    def work(task: Any) -> T:
        # A setting made by `with` holds in one thread only.
        with jax.enable_x64(wide), usual_settings():
            return function(task)

    futures = [_pool(cores, os.getpid()).submit(work, task) for task in tasks]
    try:
        return [future.result() for future in futures]
    finally:  # after Ctrl-C or an error, nothing may be left running
        wait([future for future in futures if not future.cancel()])
