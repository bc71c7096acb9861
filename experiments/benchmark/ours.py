"""Our sampler, given a plain log density and left to its defaults."""

import functools

import jax
import numpy as np

import pdmp_jax as pdmp
from experiments.benchmark.draws import Chunk
from experiments.benchmark.problem import Problem


def _continuing(problem: Problem, result: pdmp.Result, seed: int):
    from experiments.benchmark.measure import (
        continuing,  # whose imports a first answer need not wait for
    )

    return continuing(problem.logdensity, problem.start, result, seed)


def compiled(problem: Problem):
    """For the rate: whatever `resume` compiles is compiled before the clock starts."""

    def prepare(seed):
        key = jax.random.key(seed)
        result = pdmp.sample(
            key, problem.logdensity, problem.start, diagnose=False, progress_bar=False
        )
        return None, _continuing(problem, result, seed)

    return prepare


def plain(problem: Problem):
    """For the time to an answer: a user's call, with its diagnostics, resumed only if need be."""

    def prepare(seed):
        result = pdmp.sample(jax.random.key(seed), problem.logdensity, problem.start)
        resumed = functools.cache(lambda: _continuing(problem, result, seed))
        first = Chunk(np.asarray(result.draws), np.asarray(result.logdensity))
        return first, lambda count: resumed()(count)

    return prepare
