"""The time to an answer: from a new process to a worst ESS of 1,000, on one core, in float64."""

import os
import pickle
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np

from experiments import common
from experiments.benchmark import ess, measure, results, roster
from experiments.benchmark.draws import Chunk, Record
from experiments.benchmark.roster import OURS

ANSWER = 1000
TENFOLD = {"stick": {"rows": 20_000}, "change": {"rows": 100_000}, "field": {"size": 10_000}}
# The peer that is first to an answer, which need not be the one with the best rate.
QUICKEST = {"stick": "walk", "change": "walk", "field": "microcanonical-8"}
# A cache on disk would spare later runs the compilation that is being measured.
SETTINGS = {"JAX_ENABLE_X64": "1", "JAX_ENABLE_COMPILATION_CACHE": "0"}


class Unfinished(Exception):
    """The process failed, or ran out of time."""


class Newcomer:
    """A running `newcomer`, with the seconds that it has worked and its peak memory."""

    def __init__(self, process: subprocess.Popen, patience: float):
        self.process, self.patience = process, patience
        self.seconds = self.megabytes = 0.0

    def ask(self, request) -> Chunk:
        timer = threading.Timer(self.patience - self.seconds, self.process.kill)
        timer.start()
        try:
            self.process.stdin.write(pickle.dumps(request))
            self.process.stdin.flush()
            chunk, seconds, self.megabytes = pickle.load(self.process.stdout)
        except (EOFError, BrokenPipeError, pickle.UnpicklingError):
            timer.join(0.1)
            late = not timer.is_alive()
            raise Unfinished(f"over {self.patience:g} s" if late else "failed") from None
        finally:
            timer.cancel()
        self.seconds += seconds
        return chunk


def until_answered(newcomer: Newcomer, job: tuple) -> tuple[dict, ess.Summary]:
    """The moment is interpolated between two looks at the ESS, and is never before the first."""
    record, looks = Record(newcomer.ask(job)), []
    # Larger chunks than this would show in the peak memory.
    longest = measure.hundreds(max(1000, 100_000 / record.whole().draws.shape[-1]))
    while True:
        found = ess.summary(record.whole())
        looks.append((found.ess, newcomer.seconds))
        if found.ess >= ANSWER:
            break
        if record.free <= 0:
            record.thin()
        wanted = min(measure.still_needed(record.total, found.ess, ANSWER), record.free)
        goal = record.total + wanted
        while record.total < goal:
            record.add(newcomer.ask(min(measure.hundreds(goal - record.total), longest)))
    seconds = float(np.interp(ANSWER, *zip(*looks[-2:], strict=True)))
    return {"seconds": seconds, "first": looks[0][1], "megabytes": newcomer.megabytes}, found


def timed(key: str, name: str, arguments: dict, seed: int, patience: float):
    entrant = roster.ENTRANTS[key]
    entrant = entrant._replace(function="plain") if key == "ours" else entrant
    with tempfile.TemporaryFile("w+") as log:
        launched = time.time()
        with subprocess.Popen(
            [sys.executable, "-m", "experiments.benchmark.newcomer"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,  # a terminal would bring a progress bar
            cwd=Path(__file__).parents[2],
            env=os.environ | SETTINGS,
        ) as process:
            try:
                job = launched, entrant, name, arguments, seed
                return until_answered(Newcomer(process, patience), job)
            finally:
                process.kill()
                log.seek(0)
                sys.stderr.write(log.read())


def contest(name: str, chosen: list[str], options, **arguments) -> dict:
    data = roster.problem(name, **arguments).data
    arguments |= {} if data is None else {"data": data}
    keys = {roster.ENTRANTS[key].label: key for key in chosen}
    runs, summaries = ({label: [] for label in keys} for _ in range(2))
    verdicts = {}
    for seed in range(options.seeds):
        for label, key in keys.items():
            if label in verdicts:
                continue
            try:
                run, summary = timed(key, name, arguments, seed, options.patience)
            except Unfinished as reason:
                verdicts[label] = outcome = str(reason)
            else:
                runs[label].append(run)
                summaries[label].append(summary)
                outcome = f"{run['seconds']:.1f} s"
            print(f"{name}, seed {seed}, {label}: {outcome}", file=sys.stderr)
    return results.judged(runs, summaries, verdicts, None)


def table(found: dict) -> list[str]:
    lines = [
        "| Target | Sampler | Time to an answer, s | Ours ÷ it | First draws, s | Peak MB "
        "| Gap, s.e. |",
        "|---|---|--:|--:|--:|--:|--:|",
    ]
    for name, result in found.items():
        times = {
            key: results.median(own, "seconds") for key, own in results.counted(result).items()
        }
        for row, (label, own) in enumerate(result["samplers"].items()):
            cells = [own["verdict"], "", "", ""]
            if label in times:
                compared = label != OURS and OURS in times
                cells = [
                    measure.spread([run["seconds"] for run in own["runs"]]),
                    measure.rounded(times[OURS] / times[label]) if compared else "",
                    f"{results.median(own, 'first'):.1f}",
                    f"{results.median(own, 'megabytes'):,.0f}",
                ]
            cells = ["" if row else name, label, *cells, results.gap_cell(own)]
            lines.append(f"| {' | '.join(cells)} |")
    return lines


def growth_table(found: dict) -> list[str]:
    lines = [
        "| Target | Sampler | Seconds | Tenfold | Growth | Peak MB | Tenfold | Growth |",
        "|---|---|--:|--:|--:|--:|--:|--:|",
    ]
    for name, result in found.items():
        for row, (label, large) in enumerate(result["samplers"].items()):
            pair, cells = (result["usual"][label], large), ["" if row else name, label]
            for figure, style in (("seconds", ".1f"), ("megabytes", ",.0f")):
                values = [own["verdict"] or results.median(own, figure) for own in pair]
                cells += [v if isinstance(v, str) else format(v, style) for v in values]
                failed = any(own["verdict"] for own in pair)
                cells.append("" if failed else f"{values[1] / values[0]:.2f}")
            lines.append(f"| {' | '.join(cells)} |")
    return lines


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--targets", nargs="+", choices=roster.LARGE)
    roster.add_options(parser)
    parser.add_argument("--patience", type=float, default=180, help="the most seconds of a run")
    parser.add_argument(
        "--scaling",
        action="store_true",
        help=f"growth on {', '.join(TENFOLD)} at ten times the size; by default beside one peer",
    )
    options = parser.parse_args(arguments)
    figure, known = ("scaling", TENFOLD) if options.scaling else ("answer", roster.LARGE)
    names = options.targets or list(known)
    if not set(names) <= set(known):
        parser.error(f"--scaling takes only {', '.join(TENFOLD)}")
    if any(
        roster.ENTRANTS[key].module in ("namesake", "truncated") for key in options.samplers or []
    ):
        parser.error("hopsy, tmg-hmc and PyPI's pdmp-jax do not run on these targets")
    if not options.report:
        measure.use_one_core()
        for name in names:
            alone = options.scaling and options.peers is None
            chosen = roster.chosen(name, options, [QUICKEST[name]] if alone else None)
            result = contest(name, chosen, options)
            if options.scaling:
                usual = {"usual": result["samplers"]}
                result = contest(name, chosen, options, **TENFOLD[name]) | usual
            results.save(result, options.out, figure, name)
    found = results.load(options.out, figure, names)
    lines = growth_table(found) if options.scaling else table(found)
    text = "\n".join([*lines, "", *results.machines(found)])
    (options.out / f"{figure}.md").write_text(text + "\n", encoding="utf-8")
    print(text)


if __name__ == "__main__":
    main()
