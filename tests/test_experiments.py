"""The scripts under experiments/ run, and their own checks hold."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import signal

import pdmp_jax as pdmp
from experiments import (
    changepoint,
    classification,
    how_many_changes,
    monte_carlo_em,
    paper,
    threshold_regression,
    variable_selection,
)
from experiments.benchmark import ess, measure, results, roster
from experiments.benchmark.draws import Chunk, Record
from tests.helpers import KEY, assert_mean, assert_moments

pytestmark = pytest.mark.long

# On about one key in twenty a chain stays a while in a small region. The draws must still agree.
STAYS = pytest.mark.filterwarnings("ignore:A chain stuck for", "ignore:The draws press against")
THRESHOLDS = pytest.param(threshold_regression, marks=STAYS)


@pytest.mark.parametrize(
    "example",
    [changepoint, how_many_changes, classification, THRESHOLDS, variable_selection],
    ids=lambda module: module.__name__,
)
@pytest.mark.usefixtures("optimised")
@pytest.mark.large
def test_a_worked_example_agrees_with_its_independent_check(example, tmp_path):
    assert example.main(["--out", str(tmp_path)]) < 4.5
    assert len(list(tmp_path.glob("*.png"))) == 1


@pytest.mark.usefixtures("optimised")
@pytest.mark.large
def test_fluxes_agree_with_hopsy(tmp_path):
    fluxes = pytest.importorskip(
        "experiments.fluxes", reason="needs the [fluxes] extra", exc_type=ImportError
    )
    violation, gap = fluxes.main(["--out", str(tmp_path)])
    assert violation < 1e-6
    assert gap < 4.5


@pytest.mark.large
def test_monte_carlo_em_reaches_the_maximum_likelihood():
    iterates, exact = monte_carlo_em.main()
    assert_mean(iterates[None], exact, min_ess=50)


@pytest.mark.large
def test_the_paper_at_a_tiny_size(tmp_path):
    rows = paper.main(
        ["--out", str(tmp_path), "--quick", "--dimensions", "3", "--samplers", "coordinate"]
    )
    assert {path.name for path in tmp_path.iterdir()} == {"main.png", "coordinate.png", "table.md"}
    assert paper.exact_inside(10) == pytest.approx(0.150116, abs=1e-6)
    rates = {row["job"][::3]: row["per_event"] for row in rows}
    assert len(rates) == 8
    assert min(rates["wall", "limit"]) > max(rates["wall", "Metropolis 1"])
    for row in rows:
        share, error = row["inside"]
        exact = paper.exact_inside(3) if row["job"][0] == "jump" else 1
        assert error < (0.2 if row["job"][3] == "Metropolis 1" else 0.02)  # which seldom crosses
        # So short a run seldom leaves the cube, and then cannot estimate its own error.
        error = max(error, (exact * (1 - exact) / row["ess"]) ** 0.5)
        assert abs(share - exact) <= 4.5 * error


def autoregressive(correlation, shape, seed=0):
    noise = np.random.default_rng(seed).standard_normal(shape)
    return signal.lfilter([1], [1, -correlation], noise, axis=1)


@pytest.mark.parametrize("correlation", [-0.5, 0, 0.9])
def test_the_benchmarks_ess_is_arvizs(correlation):
    draws = 1e6 + autoregressive(correlation, (4, 2001, 40))
    logdensity = autoregressive(correlation, (4, 2001), seed=1)
    squares = (draws - draws.mean(axis=(0, 1))) ** 2
    series = np.moveaxis(np.concatenate([draws, squares, logdensity[..., None]], axis=-1), -1, 0)
    found = ess.summary(Chunk(draws, logdensity))
    assert found.ess == pytest.approx(array_stats.ess(series, method="mean").min(), rel=0.01)
    np.testing.assert_allclose(found.moments, series[:-1].mean(axis=(1, 2)), rtol=1e-5)
    np.testing.assert_allclose(found.errors, array_stats.mcse(series[:-1]), rtol=0.01)


def test_a_coordinate_that_never_moves_has_no_ess():
    draws = autoregressive(0, (4, 500, 2))
    assert ess.summary(Chunk(draws, np.zeros((4, 500)))).ess > 1000
    assert ess.summary(Chunk(draws * [1, 0], draws[..., 0])).ess == 0


def test_a_thinned_record_stays_evenly_spaced():
    steps = np.arange(100.0)[None]
    first, *later = (Chunk(part[..., None], part) for part in np.split(steps, [13, 30, 71], axis=1))
    record = Record(first)
    for chunk in later:
        record.thin()
        record.add(chunk)
    np.testing.assert_array_equal(record.whole().logdensity, steps[:, ::8])


def test_draws_past_a_full_record_are_timed_but_not_kept():
    rng, counts = np.random.default_rng(0), []

    def draw(count):
        counts.append(count)
        return Chunk(rng.standard_normal((4, count, 1)), rng.standard_normal((4, count)), count)

    run = measure.timed_run(draw, lambda seconds, ess: False, least=0.3)
    assert run.seconds >= 0.3
    assert run.chunk.draws.shape[1] < sum(counts) == run.chunk.events
    assert run.ess == pytest.approx(4 * sum(counts), rel=0.05)


def test_a_sampler_that_agrees_with_no_other_is_wrong():
    means = {"a": 0.0, "b": 0.1, "c": 2.0}
    summaries = {
        key: [ess.Summary(400, np.array([m]), np.array([0.1]))] for key, m in means.items()
    }
    judged = results.judged({key: [] for key in means}, summaries, {}, None)
    assert list(results.counted(judged)) == ["a", "b"]


@pytest.mark.parametrize("name", roster.LARGE)
def test_a_large_target_starts_at_the_same_point_for_every_peer(name):
    problem = roster.problem(name)
    assert np.isfinite(jax.jit(problem.logdensity)(problem.start))
    if problem.unconstrained is not None:
        np.testing.assert_allclose(problem.constrain(problem.unconstrained)[0], problem.start, 1e-5)


def test_the_field_agrees_with_its_quadrature():
    field = roster.problem("field", size=30)
    means, variances = np.split(field.exact, 2)
    draws = pdmp.sample(KEY, field.logdensity, field.start).draws
    assert_moments(draws, means, variances**0.5)


def python(*arguments) -> str:
    """In a process of its own, since the benchmark pins its core and turns on float64."""
    command, root = [sys.executable, *map(str, arguments)], Path(__file__).parents[1]
    settings = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "0"}  # a peer's run is long
    return subprocess.check_output(command, cwd=root, env=settings, text=True)


def test_a_timed_process_starts_without_any_samplers_imports():
    code = "import sys, experiments.benchmark.newcomer, experiments.benchmark.roster"
    loaded = set(python("-c", f"{code}; print(*sys.modules)").split())
    assert not loaded & {"pdmp_jax", "blackjax", "hopsy", "matplotlib", "pandas", "arviz_stats"}


@pytest.mark.large
def test_separate_runs_of_the_benchmark_make_one_report(tmp_path):
    command = ["-m", "experiments.benchmark", "--out", tmp_path]
    python(*command, "--targets", "stick", "--samplers", "walk", "--seeds", 1, "--least", 0.1)
    shutil.copy(tmp_path / "rate-stick.json", tmp_path / "rate-errors.json")
    report = python(*command, "--report")
    assert "| stick | random walk |" in report
    assert "| errors | random walk |" in report


@pytest.mark.large
def test_the_time_to_an_answer_and_its_limit(tmp_path):
    def walk(*options):
        command = ["-m", "experiments.benchmark.answer", "--out", tmp_path, "--seeds", 1]
        python(*command, "--targets", "stick", "--samplers", "walk", *options)
        return json.loads((tmp_path / "answer-stick.json").read_text())["samplers"]["random walk"]

    (run,) = walk()["runs"]
    assert 0.1 < run["first"] <= run["seconds"]
    assert walk("--patience", 0.1)["verdict"] == "over 0.1 s"
