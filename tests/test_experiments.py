"""The scripts under experiments/ run, and their own checks hold."""

import pytest

from experiments import (
    changepoint,
    classification,
    monte_carlo_em,
    paper,
    threshold_regression,
    variable_selection,
)
from tests.helpers import assert_mean

pytestmark = pytest.mark.long


@pytest.mark.parametrize(
    "example",
    [changepoint, classification, threshold_regression, variable_selection],
    ids=lambda module: module.__name__,
)
def test_a_worked_example_agrees_with_its_independent_check(example, tmp_path):
    assert example.main(["--out", str(tmp_path)]) < 4.5
    assert len(list(tmp_path.glob("*.png"))) == 1


def test_fluxes_agree_with_hopsy(tmp_path):
    fluxes = pytest.importorskip(
        "experiments.fluxes", reason="needs the [fluxes] extra", exc_type=ImportError
    )
    violation, gap = fluxes.main(["--out", str(tmp_path)])
    assert violation < 1e-6
    assert gap < 4.5


def test_monte_carlo_em_reaches_the_maximum_likelihood():
    iterates, exact = monte_carlo_em.main()
    assert_mean(iterates[None], exact, min_ess=50)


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
        assert error < 0.02
        assert abs(share - exact) <= 4.5 * error
