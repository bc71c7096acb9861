"""The new process whose time to an answer is measured. It imports only what its sampler needs.

It reads pickles from its input: a job, and then counts of draws. It answers each with a chunk,
the seconds that the chunk took and its peak memory so far. It keeps no draws, and is idle while
they are judged.
"""

import os
import pickle
import sys
import time
from pathlib import Path

from experiments.benchmark import large


def peak_megabytes() -> float:
    """NaN except on Linux. `getrusage` will not do, since it counts the parent's memory too."""
    status = Path("/proc/self/status")
    if not status.exists():
        return float("nan")
    return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1024


def main() -> None:
    # Whatever a sampler prints must not land among the pickles.
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    paused = time.time()
    launched, entrant, name, arguments, seed = pickle.load(sys.stdin.buffer)
    problem = getattr(large, name)(**arguments)
    started = launched + time.time() - paused  # since making the data is not the sampler's work
    chunk, draw = entrant.on(problem)(seed)
    while True:
        pickle.dump((chunk, time.time() - started, peak_megabytes()), replies, protocol=5)
        replies.flush()
        del chunk
        count = pickle.load(sys.stdin.buffer)
        started = time.time()
        chunk = draw(count)


if __name__ == "__main__":
    main()
