"""Draws that our own runner has made, played back to NumPyro's loop.

That loop cannot warn, uses one core, and is compiled anew for each run. So the draws are made and
diagnosed first. A state holds only a block of them, a "page", since the loop may copy it at every
iteration. A callback fetches the next page.
"""

from itertools import count
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdmp_jax.kernels.state import Info
from pdmp_jax.results.result import Result, flattened
from pdmp_jax.status import Status
from pdmp_jax.xla.eager import concrete
from pdmp_jax.xla.loops import entry, when

_PAGE = 1 << 14  # words
_COUNTS = [name for name in Info._fields if name != "acceptance"]
_TICKETS = count()
Tape = dict[str, Any]  # a plain dictionary, so that a pickle of it names no class


class Row(NamedTuple):
    """One draw. `stay` counts the identical draws just before it."""

    point: Array
    logdensity: Array
    info: Info
    status: Array
    stay: Array


class Recorder:
    """Keeps the pages of each run until its chains have read them."""

    def __init__(self) -> None:
        self._pages: dict[tuple[int, int], np.ndarray] = {}

    def recorded(self, result: Result, idle: int, thinning: int) -> Tape:
        """A tape for each chain. After `idle` iterations, each draw lasts for `thinning` more."""
        words = _words(result)
        chains, total, width = words.shape
        rows, ticket = int(np.clip(_PAGE // width, 1, total)), None
        if rows < total:
            ticket = np.full(chains, number := next(_TICKETS), np.int32)
            self._pages |= {(number, chain): words[chain] for chain in range(chains)}
        numbers = {"cursor": -idle, "thinning": thinning, "total": total}
        tape = {name: np.full(chains, value, np.int32) for name, value in numbers.items()}
        chain = np.arange(chains, dtype=np.int32)
        return tape | {"ticket": ticket, "chain": chain, "page": words[:, :rows].copy()}

    def played(self, tape: Tape, dtype: Any) -> tuple[Tape, Row]:
        """One iteration of one chain. Past the end of its tape, a chain fails."""
        cursor, page, rows = tape["cursor"], tape["page"], len(tape["page"])
        number = jnp.maximum(cursor, 0) // tape["thinning"]
        over = number >= tape["total"]
        if tape["ticket"] is not None:
            due = (cursor > 0) & (cursor % (rows * tape["thinning"]) == 0) & ~over

            def turn(ticket: Any, chain: Any, first: Any) -> np.ndarray:
                return self._page(int(ticket), int(chain), int(first), rows)

            place = tape["ticket"], tape["chain"], number
            page = when(
                due, lambda: jax.pure_callback(turn, page, *place, vmap_method="sequential"), page
            )
        row = _row(entry(page, number % rows), dtype)
        status = jnp.where(over, jnp.int32(Status.INVALID_SETTING), row.status)
        row = row._replace(point=jnp.where(over, jnp.nan, row.point), status=status)
        return tape | {"cursor": cursor + 1, "page": page}, row

    def _page(self, ticket: int, chain: int, first: int, rows: int) -> np.ndarray:
        words = self._pages[ticket, chain]
        if first + rows >= len(words):
            del self._pages[ticket, chain]
        return words.take(np.arange(first, first + rows), axis=0, mode="clip")


def _words(result: Result) -> np.ndarray:
    """The rows as 32-bit words, which a callback returns unchanged whatever its thread's dtype."""
    draws, logdensity, info, status = concrete(
        (result.draws, result.logdensity, result.info, result.status)
    )
    points, steps = flattened(draws)[1].astype(logdensity.dtype), np.arange(logdensity.shape[1])
    moved = np.any(points != np.roll(points, 1, axis=1), axis=-1)
    stay = steps - np.maximum.accumulate(np.where(moved, steps, 0), axis=1)
    counts = [
        *(getattr(info, name) for name in _COUNTS),
        status[:, None] * np.isnan(logdensity),
        stay,
    ]
    reals = np.concatenate([points, np.stack([logdensity, info.acceptance], axis=-1)], axis=-1)
    parts = np.ascontiguousarray(reals).view(np.int32), np.stack(counts, axis=-1).astype(np.int32)
    return np.concatenate(parts, axis=-1)


def _row(words: Array, dtype: Any) -> Row:
    reals, (*counts, status, stay) = jnp.split(words, [len(words) - len(_COUNTS) - 2])
    reals = lax.bitcast_convert_type(reals.reshape(-1, 2) if dtype == np.float64 else reals, dtype)
    info = Info(**dict(zip(_COUNTS, counts, strict=True)), acceptance=reals[-1])
    return Row(reals[:-2], reals[-2], info, status, stay)
