"""emcee with differential evolution, on a compiled log density that takes many walkers at once."""

import emcee
import jax
import numpy as np

from experiments.benchmark.draws import Chunk
from experiments.benchmark.problem import Problem


def ensemble(problem: Problem):
    size = len(problem.start)
    walkers = max(32, 4 * size)
    batched = jax.jit(lambda xs: jax.lax.map(problem.logdensity, xs))

    def prepare(seed):
        random = np.random.RandomState(seed)
        ball = problem.start + 1e-2 * random.standard_normal((walkers, size))
        state = emcee.State(ball, random_state=random.get_state())
        sampler = emcee.EnsembleSampler(
            walkers,
            size,
            lambda xs: np.array(batched(xs)),
            moves=emcee.moves.DEMove(),
            vectorize=True,
        )

        def draw(count):
            nonlocal state
            sampler.reset()
            state = sampler.run_mcmc(state, count, skip_initial_state_check=True)
            return Chunk(sampler.get_chain().swapaxes(0, 1), sampler.get_log_prob().T)

        draw(1000)
        return draw(100), draw

    return prepare
