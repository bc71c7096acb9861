"""Count the wrong runs that are silent, and the right runs that warn: `python -m tests.census`.

It repeats the tests of cases with exact answers, and the benchmark's models, on ten keys. A run is
wrong if a mean is over 4.5 standard errors from the exact one. Where none is known, the other keys'
runs stand in for it. Further arguments go to pytest, such as `-k coal`.
"""

import sys
import warnings
from collections import Counter
from contextlib import suppress
from typing import NamedTuple

import jax
import numpy as np
import pytest

import pdmp_jax as pdmp
from experiments.benchmark import funnel_models, latent_models, roster
from pdmp_jax.integrations.numpyro import sample_model
from pdmp_jax.results.result import flattened
from tests import helpers
from tests.helpers import KEY, assert_mean
from tests.integrations.hard import HARD

NUM_KEYS, MOST_COMPARED = 10, 20
# For each file, the tests that make one run with the default sampler, and judge it by `errors_of`.
CASES = {
    "inference/test_cases": """step paper cube coal integer dead_branch triangle ordered far_tail
        walls_that_flights small_support ball gamma_and_beta heavy_tail infinite_gradient
        scales_from strong_correlation gaussian_in_a_thin two_worlds trap years""",
    "inference/test_ordinary": """special_values a_density_that_is_unbounded a_long_ordered
        a_rate_of""",
    "inference/test_changes": """eight_changes[walls three_changes how_many departures two_changes
        two_knots a_lone_place""",
    "inference/test_latents": "hares counts categories few_labels a_hidden multinomial",
    "inference/test_selection": "twins logistic",
    "inference/test_funnels": "a_centred_hierarchy onsets",
    "kernels/test_generated": "either[2",
    "kernels/test_tempering": "three_widths",
    "adaptation/test_hierarchies": "every_chick_finds_its_knot[True",
    "census": "hard benchmark",
}
VARIANTS = "float64", "tuned"  # of a case that is counted already


@pytest.mark.parametrize("name", ["last share", "one too many"])
def test_hard(name):
    model, event, exact = HARD[name]
    assert_mean(event(sample_model(KEY, model).draws), exact)


@pytest.mark.parametrize("name", [*roster.PEERS, *latent_models.MODELS, *funnel_models.MODELS])
def test_benchmark(name):
    if name not in roster.PEERS:
        sample_model(KEY, (latent_models.MODELS | funnel_models.MODELS)[name]().model)
        return
    problem = roster.problem(name)
    draws = pdmp.sample(KEY, problem.logdensity, problem.start).draws
    if problem.exact is not None:
        assert_mean(_some(draws), _some(problem.exact[: draws.shape[-1]]))


def _some(values):
    """A few coordinates. Of thousands, one would be far off by chance."""
    return values[..., :: -(-values.shape[-1] // MOST_COMPARED)]


class Run(NamedTuple):
    """Its largest error in standard errors, and its warnings."""

    error: float
    messages: list[str]


class Census:
    """A plugin for pytest."""

    def __init__(self):
        self.runs = {}

    def pytest_collection_modifyitems(self, items):
        def counts(item):
            file, _, name = item.nodeid.removeprefix("tests/").partition(".py::test_")
            is_variant = any(word in name.partition("[")[2] for word in VARIANTS)
            return name.startswith(tuple(CASES[file].split())) and not is_variant

        items[:] = filter(counts, items)

    @pytest.hookimpl(tryfirst=True)
    def pytest_pyfunc_call(self, pyfuncitem):
        pyfuncitem._request.getfixturevalue("optimised")
        found = [observed(pyfuncitem, jax.random.key(seed)) for seed in range(1, NUM_KEYS + 1)]
        results, errors, estimates = zip(*found, strict=True)
        errors = errors if all(errors) else against_the_others(*np.swapaxes(estimates, 0, 1))
        runs = [Run(np.nanmax(np.abs(e)), m) for e, m in zip(errors, results, strict=True)]
        self.runs[pyfuncitem.name] = runs
        for seed, run in enumerate(runs, 1):
            if run.messages or run.error > 4.5:
                print(f"\n{pyfuncitem.name}, key {seed}: {run.error:.1f} s.e.", *run.messages)
        return True

    def pytest_terminal_summary(self, terminalreporter):
        runs = [run for own in self.runs.values() for run in own]
        counts = Counter((run.error > 4.5, bool(run.messages)) for run in runs)
        terminalreporter.write_line(
            f"{len(self.runs)} models. Wrong runs: {counts[True, False]} silent, and "
            f"{counts[True, True]} warned. Right runs: {counts[False, False]} silent, and "
            f"{counts[False, True]} warned."
        )


def observed(item, key):
    """For a test on a key: the warnings of its run, the errors that it finds, and some means."""
    entry, results, errors = sys.modules["pdmp_jax.inference.sample"], [], []
    make_result, errors_of = entry._result, helpers.errors_of

    def noted_result(*args):
        results.append(make_result(*args))
        return results[-1]

    def noted_errors(*args):
        errors.extend((found := errors_of(*args))[0])
        return found

    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(action="ignore"):
        patch.setattr(item.module, "KEY", key)
        patch.setattr(entry, "_result", noted_result)
        patch.setattr(helpers, "errors_of", noted_errors)
        with suppress(AssertionError):
            item.obj(**{name: item.funcargs[name] for name in item._fixtureinfo.argnames})
    (result,) = results
    values = np.dstack([_some(flattened(result.draws)[1]), result.logdensity])
    return result.warnings(), errors, helpers.estimates(values)[:2]


def against_the_others(means, errors):
    """For each run, how many standard errors its means lie from those of the other runs."""
    count = len(means) - 1
    others, variance = (means.sum(0) - means) / count, (np.sum(errors**2, 0) - errors**2) / count**2
    with np.errstate(invalid="ignore"):
        return (means - others) / np.sqrt(errors**2 + variance)


if __name__ == "__main__":
    files = [f"tests/{file}.py" for file in CASES]
    sys.exit(pytest.main([*files, "-n0", "-s", "-m", "", *sys.argv[1:]], plugins=[Census()]))
