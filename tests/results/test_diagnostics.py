"""Warnings, on draws that are made up."""

import numpy as np
import pytest
from scipy import signal

from pdmp_jax.kernels.state import Info
from pdmp_jax.mixing import r_hat
from pdmp_jax.results.diagnostics import Draws, run_warnings
from pdmp_jax.results.rounding import from_poles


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


def judged(flat, logdensity=None, **counts):
    """The warnings for draws of the adjusted process."""
    logdensity = -np.sum(flat**2, axis=-1) / 2 if logdensity is None else logdensity
    info = Info._make(np.zeros(flat.shape[:2], int) for _ in Info._fields)
    info = info._replace(**{"acceptance": np.full(flat.shape[:2], 0.8)} | counts)
    names, size = [f"x[{i}]" for i in range(flat.shape[-1])], flat.shape[-1]
    state = {"unvisited": np.zeros(3), "undefined_at": flat[:, 0]}
    draws = Draws(names, flat, state, np.ones(size, bool), np.zeros(size, bool))
    return run_warnings(draws, logdensity, info, trial=False)


def test_the_largest_of_many_r_hats_is_not_taken_for_disagreement():
    noise = np.random.default_rng(0).standard_normal((4, 1200, 1000))
    x = signal.lfilter([1], [1, -0.55], noise, axis=1)[:, 200:]
    assert r_hat(np.moveaxis(x, -1, 0)).max() > 1.01
    assert judged(x) == []


def other_spread(x, _):
    logdensity = -(x[..., 1] ** 2)
    x[0, :, 0] *= 1.6
    return {"logdensity": logdensity}


def slow(x, _):
    x[:] = np.sort(x.reshape(4, -1, 50, 2), axis=2).reshape(x.shape)
    return {}


def stay(x, _):
    x[0, 100:126] = x[0, 100]
    return {}


def sticky_edge(x, _):
    for draw in range(0, 1000, 100):
        x[:, draw : draw + 3, 0] = 3 + x[:, draw : draw + 1, 1] / 10
    return {"acceptance": np.where(np.roll(x[..., 0], 1, axis=1) > 2.5, 0.02, 0.8)}


def peak(x, rng):
    logdensity = 2 * rng.exponential(size=x.shape[:2])
    acceptance = np.where(np.roll(logdensity, 1, axis=1) > 8, 0.3, 0.8)
    return {"logdensity": logdensity, "acceptance": acceptance}


def divergences(x, _):
    return {"num_divergences": 1 * (np.roll(x[..., 0], 1, axis=1) > 2.5)}


def barrier(x, _):
    return {"num_jump_hits": np.ones(x.shape[:2], int)}


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (other_spread, "The chains disagree"),
        (slow, "The effective sample size is only"),
        (stay, "A chain stuck for 25"),
        (sticky_edge, "stick where x[0] is highest"),
        (peak, "stick where the log density is highest"),
        (divergences, "Flights diverged"),
        (barrier, "Boundaries were hit"),
    ],
)
def test_each_warning_catches_a_fault_that_no_other_does(fault, words):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((4, 1000, 2))
    assert judged(x) == []
    (message,) = judged(x, **fault(x, rng))
    assert words in message


@pytest.mark.parametrize(("sign", "place"), [(1, "at 1."), (-1, "at -1.")])
def test_a_pole_at_either_end_is_named_and_an_atom_is_not(sign, place):
    rng = np.random.default_rng(0)
    flat = rng.random((4, 500, 3))
    flat[..., 0] *= flat[..., 0] > 0.3
    flat[..., 2] = sign * (1 + rng.beta(0.1, 1, (4, 500)))
    (message,) = from_poles(["atom", "plain", "pole"], flat.astype(np.float32))
    assert f"of pole are {place}" in message


def test_a_plateau_beyond_a_jump_is_not_taken_for_a_pole():
    rng = np.random.default_rng(0)
    x, inside = rng.standard_normal((4, 1000, 2)), rng.random((4, 1000)) < 0.15
    acceptance = np.where(np.roll(inside, 1, axis=1), 0.3, 0.8)
    assert judged(x, logdensity=10 * inside - np.sum(x**2, -1) / 2, acceptance=acceptance) == []
