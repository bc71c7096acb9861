"""A target's results: whether the samplers agree, and the JSON file that holds them."""

import json
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from experiments.benchmark import measure
from experiments.benchmark.ess import Summary

WRONG = 5  # standard errors


def gaps(summaries: dict[str, list[Summary]], exact: np.ndarray | None) -> dict[str, float]:
    """For each sampler, the largest error of a mean or a variance, in standard errors.

    It is measured from the truth or, without that, from the closest other sampler. A sampler that
    has neither is left out.
    """
    pooled = {
        label: (
            np.mean([run.moments for run in runs], axis=0),
            np.linalg.norm([run.errors for run in runs], axis=0) / len(runs),
        )
        for label, runs in summaries.items()
        if runs
    }
    found = {}
    for label, (moments, errors) in pooled.items():
        others = [pair for key, pair in pooled.items() if key != label]
        if references := others if exact is None else [(exact, 0)]:
            with np.errstate(all="ignore"):
                largest = [np.max(np.abs(moments - m) / np.hypot(errors, e)) for m, e in references]
            found[label] = float(np.nan_to_num(largest, nan=np.inf).min())
    return found


def judged(runs: dict, summaries: dict, verdicts: dict, exact: np.ndarray | None) -> dict:
    """What is saved of a target: each sampler's runs, its gap, and why it does not count."""
    found, samplers = gaps(summaries, exact), {}
    for label in runs:
        wrong = "wrong" if found.get(label, 0) >= WRONG else None
        verdict = verdicts.get(label, wrong)
        samplers[label] = {"runs": runs[label], "gap": found.get(label), "verdict": verdict}
    return {"hardware": measure.hardware(), "samplers": samplers}


def median(sampler: dict, figure: str) -> float:
    return float(np.median([run[figure] for run in sampler["runs"]]))


def counted(result: dict) -> dict[str, dict]:
    """The samplers that finished and were not wrong."""
    return {label: own for label, own in result["samplers"].items() if not own["verdict"]}


def gap_cell(sampler: dict) -> str:
    return "" if sampler["gap"] is None else f"{sampler['gap']:.2g}"


def machines(results: dict) -> list[str]:
    """Each machine and release that the results came from, so that a mixture shows."""
    return sorted({result["hardware"] for result in results.values()})


def save(result: dict, folder: Path, figure: str, name: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{figure}-{name}.json").write_text(json.dumps(result, indent=1), encoding="utf-8")


def load(folder: Path, figure: str, names: Iterable[str]) -> dict[str, dict]:
    paths = {name: folder / f"{figure}-{name}.json" for name in names}
    found = {name: json.loads(p.read_text("utf-8")) for name, p in paths.items() if p.exists()}
    if not found:
        raise SystemExit(f"{folder} holds no {figure}-*.json for these targets.")
    return found
