"""A sampler's draws, and a store for them that does not grow without end."""

from typing import NamedTuple

import numpy as np


class Chunk(NamedTuple):
    """Draws (chain, draw, coordinate), their log densities, and the events they took."""

    draws: np.ndarray
    logdensity: np.ndarray
    events: int = 0


class Record:
    """The draws of one run, of which every `stride`-th is kept.

    Attributes:
        total: How many draws of each chain were added.
        room: How many of each chain are worth keeping. At that many, the caller should either stop
            adding or `thin`.
    """

    def __init__(self, first: Chunk):
        chains, self.total, size = first.draws.shape
        self.room = int(np.clip(8_000_000 // size, 8000, 200_000)) // chains
        self.stride, self._chunks = 1, [first]

    @property
    def free(self) -> int:
        """How many more draws of each chain will fill the room."""
        return self.room * self.stride - self.total

    def add(self, chunk: Chunk) -> None:
        kept = slice(-self.total % self.stride, None, self.stride)
        self.total += chunk.draws.shape[1]
        self._chunks.append(_part(chunk, kept))

    def thin(self) -> None:
        """Drop every other draw. That costs little ESS if a full record still has too little."""
        self._chunks, self.stride = [_part(self.whole(), slice(None, None, 2))], 2 * self.stride

    def whole(self) -> Chunk:
        if len(self._chunks) > 1:
            draws, logdensity, events = zip(*self._chunks, strict=True)
            joined = np.concatenate(draws, axis=1), np.concatenate(logdensity, axis=1)
            self._chunks = [Chunk(*joined, sum(events))]
        return self._chunks[0]


def _part(chunk: Chunk, kept: slice) -> Chunk:
    # A view would keep the dropped draws alive.
    return Chunk(*(np.ascontiguousarray(values[:, kept]) for values in chunk[:2]), chunk.events)
