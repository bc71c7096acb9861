"""Warnings, on draws that are made up."""

import numpy as np

from pdmp_jax.kernels.state import Info
from pdmp_jax.results.diagnostics import Draws, run_warnings


def test_a_large_run_is_judged_in_every_coordinate():
    rng = np.random.default_rng(0)
    flat = rng.standard_normal((4, 500, 3000), np.float32)
    flat[0, :, 2900] += 3
    flat[..., 1500] += 1e6
    logdensity = rng.standard_normal((4, 500), np.float32)
    info = Info._make(np.zeros((4, 500), int) for _ in Info._fields)
    names = [f"x[{i}]" for i in range(3000)]
    state = {"unvisited": np.zeros(3)}
    draws = Draws(names, flat, state, np.ones(3000, bool), np.zeros(3000, bool))
    coarse, apart, *_ = run_warnings(draws, logdensity, info, trial=False)
    assert "too coarse for x[1500]" in coarse
    assert "R-hat" in apart
    assert "x[2900]" in apart
