"""Ours and the peers, each tuned as a competent user would, with four chains on one core.

A contender takes a problem and returns `prepare(seed)`, which compiles and warms up. That returns
`draw(count)`, which is what gets timed.
"""

import blackjax
import hopsy
import jax
import jax.numpy as jnp
import numpy as np
import tmg_hmc

import pdmp_jax as pdmp
from experiments.benchmark.targets import Problem
from experiments.measure import Chunk, continuing

CHAINS = 4


def ours(problem: Problem):
    def prepare(seed):
        key = jax.random.key(seed)
        result = pdmp.sample(
            key, problem.logdensity, problem.start, diagnose=False, progress_bar=False
        )
        return continuing(problem.logdensity, problem.start, result, seed)

    return prepare


def _driver(step, thinning, read):
    """`start(key, states, settings)` gives a `draw` for `step(key, state, settings) -> state`."""

    @jax.jit
    def hundred(key, states, settings):
        def chain(args):
            key, state, own = args

            def keep(state, key):
                keys = jax.random.split(key, thinning)
                state = jax.lax.scan(lambda s, k: (step(k, s, own), None), state, keys)[0]
                return state, read(state)

            return jax.lax.scan(keep, state, jax.random.split(key, 100))

        key, *keys = jax.random.split(key, CHAINS + 1)
        return key, *jax.lax.map(chain, (jnp.stack(keys), states, settings))

    def start(key, states, settings):
        def draw(count, change=None):
            nonlocal key, states, settings
            settings, parts = settings if change is None else change, []
            for _ in range(count // 100):
                key, states, part = hundred(key, states, settings)
                parts.append(part)
            return Chunk(*(np.concatenate(column, axis=1) for column in zip(*parts, strict=True)))

        draw(100)
        return draw

    return start


def nuts(problem: Problem):
    def logdensity(u):
        x, log_jacobian = problem.constrain(u)
        return problem.logdensity(x) + log_jacobian

    def read(state):
        x, log_jacobian = problem.constrain(state.position)
        return x, state.logdensity - log_jacobian

    origin = problem.start if problem.unconstrained is None else problem.unconstrained
    adaptation = blackjax.window_adaptation(
        blackjax.nuts, logdensity, is_mass_matrix_diagonal=len(origin) > 10
    )
    adapt = jax.jit(
        lambda keys: jax.lax.map(
            lambda key: adaptation.run(key, jnp.asarray(origin), 1000)[0], keys
        )
    )
    kernel = blackjax.nuts.build_kernel()

    def step(key, state, own):
        return kernel(key, state, logdensity, own["step_size"], own["inverse_mass_matrix"])[0]

    start = _driver(step, 1, read)

    def prepare(seed):
        keys = jax.random.split(jax.random.key(seed), CHAINS + 1)
        return start(keys[0], *adapt(keys[1:]))

    return prepare


def random_walk(problem: Problem):
    """In few dimensions the proposal follows a pilot covariance. Its scale maximises the jump."""
    size, kernel = len(problem.start), blackjax.additive_step_random_walk.build_kernel()

    def step(key, state, root):
        return kernel(key, state, problem.logdensity, blackjax.mcmc.random_walk.normal(root))[0]

    start = _driver(step, 2 * size, lambda state: (state.position, state.logdensity))

    def prepare(seed):
        starts = jnp.tile(problem.start, (CHAINS, 1))
        states = jax.vmap(lambda x: blackjax.additive_step_random_walk.init(x, problem.logdensity))(
            starts
        )
        shape = np.eye(size) if size <= 10 else np.ones(size)

        def roots(scale):
            return jnp.asarray(np.stack([scale / np.sqrt(size) * shape] * CHAINS))

        draw = start(jax.random.key(seed), states, roots(0.3))
        draw(1000)
        for _ in range(3 if size <= 10 else 0):
            shape = np.linalg.cholesky(np.cov(draw(1000).draws.reshape(-1, size).T))
            draw(100, roots(2.0))
        scales = 2.4 * 1.4 ** -np.arange(8)
        weights = 1 / np.diag(shape @ shape.T) if size <= 10 else 1
        jumps = [np.mean(weights * np.diff(draw(300, roots(s)).draws, axis=1) ** 2) for s in scales]
        draw(100, roots(scales[np.argmax(jumps)]))
        return draw

    return prepare


def elliptical_slice(problem: Problem):
    size = len(problem.start)
    algorithm = blackjax.elliptical_slice(
        lambda x: problem.logdensity(x) + x @ x / 2, mean=jnp.zeros(size), cov=jnp.ones(size)
    )
    start = _driver(
        lambda key, state, _: algorithm.step(key, state)[0],
        size // 2,
        lambda state: (state.position, state.logdensity - state.position @ state.position / 2),
    )

    def prepare(seed):
        states = jax.vmap(algorithm.init)(jnp.tile(problem.start, (CHAINS, 1)))
        draw = start(jax.random.key(seed), states, jnp.zeros(CHAINS))
        draw(300)
        return draw

    return prepare


def _with_gaussian_logdensity(draws, covariance):
    return Chunk(draws, -np.sum(draws @ np.linalg.inv(covariance) * draws, axis=-1) / 2)


def with_hopsy(proposal: str):
    def contender(problem: Problem):
        covariance, matrix, bound = problem.gaussian
        size = len(covariance)
        posed = hopsy.Problem(matrix, bound, hopsy.Gaussian(np.zeros(size), covariance))
        # A Gibbs proposal sweeps every coordinate; hit-and-run moves one.
        thinning = 1 if proposal == "TruncatedGaussianProposal" else size

        def prepare(seed):
            chains = [
                hopsy.MarkovChain(posed, getattr(hopsy, proposal), problem.start)
                for _ in range(CHAINS)
            ]
            generators = [hopsy.RandomNumberGenerator(seed, stream) for stream in range(CHAINS)]

            def draw(count):
                draws = hopsy.sample(chains, generators, n_samples=count, thinning=thinning)[1]
                return _with_gaussian_logdensity(draws, covariance)

            draw(200)
            return draw

        return prepare

    return contender


def exact_hmc(problem: Problem):
    covariance, matrix, bound = problem.gaussian

    def prepare(seed):
        np.random.seed(seed)  # which is where tmg-hmc takes its numbers from
        sampler = tmg_hmc.TMGSampler(np.zeros((len(covariance), 1)), covariance)
        for row, limit in zip(matrix, bound, strict=True):
            sampler.add_constraint(f=-row[:, None], c=limit)
        sampler.sample(problem.start[:, None], n_samples=1, burn_in=10)

        def draw(count):  # one chain, since a draw can take a good part of a second
            draws = sampler.sample(n_samples=count // 4, burn_in=0, cont=True)
            return _with_gaussian_logdensity(draws[None], covariance)

        return draw

    return prepare
