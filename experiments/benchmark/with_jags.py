"""JAGS through its command line, with the `glm` module. Install it with `apt install jags`."""

import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np


def _dump(values: dict) -> str:
    """R's `dump` format, in which an array is stored by columns."""
    lines = []
    for name, value in values.items():
        value = np.asarray(value, float)
        text = f"c({', '.join(map(repr, value.ravel(order='F').tolist()))})"
        if value.ndim > 1:
            text = f"structure({text}, .Dim = c({', '.join(map(str, value.shape))}))"
        lines.append(f'"{name}" <- {text}')
    return "\n".join(lines) + "\n"


def _timed(folder: Path, monitored: tuple[str, ...], burn_in: int, count: int) -> float:
    script = ["load glm", 'model in "model.bug"', 'data in "data.R"', "compile, nchains(4)"]
    script += [f'parameters in "inits{chain}.R", chain({chain})' for chain in range(1, 5)]
    script += ["initialize", f"update {burn_in}", *(f"monitor {name}" for name in monitored)]
    (folder / "script").write_text("\n".join([*script, f"update {count}", "coda *", "exit", ""]))
    started = time.perf_counter()
    output = subprocess.run(["jags", "script"], cwd=folder, capture_output=True, text=True)
    if output.returncode or "error" in (output.stdout + output.stderr).lower():
        raise RuntimeError(f"JAGS failed:\n{output.stdout}{output.stderr}")
    return time.perf_counter() - started


def run(
    bugs: str, data: dict, inits: dict, monitored: tuple[str, ...], burn_in: int, count: int
) -> tuple[np.ndarray, float, float]:
    """Four chains' draws (chain, draw, parameter); the seconds before them, and those they took."""
    if shutil.which("jags") is None:
        raise SystemExit("This needs JAGS: `apt install jags`, or `brew install jags`.")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "model.bug").write_text(f"model {{{bugs}\n}}\n")
        (folder / "data.R").write_text(_dump(data))
        for chain in range(1, 5):
            generator = f'".RNG.name" <- "base::Mersenne-Twister"\n".RNG.seed" <- {chain}\n'
            (folder / f"inits{chain}.R").write_text(_dump(inits) + generator)
        setup, total = (_timed(folder, monitored, burn_in, size) for size in (1, count))
        rows = [line.split() for line in (folder / "CODAindex.txt").read_text().splitlines()]
        order = np.argsort([monitored.index(row[0].split("[")[0]) for row in rows], kind="stable")
        chains = [np.loadtxt(folder / f"CODAchain{chain}.txt")[:, 1] for chain in range(1, 5)]
    return np.reshape(chains, (4, len(rows), count))[:, order].swapaxes(1, 2), setup, total - setup
