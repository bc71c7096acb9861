"""BlackJAX's samplers, each tuned as a competent user would, with four chains on one core."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np

from experiments.benchmark.draws import Chunk
from experiments.benchmark.problem import CHAINS, Problem

DENSE = 50  # the most dimensions in which a whole covariance is estimated


def _driver(step, thinning, read):
    """`start(key, states, settings)` gives a `draw` for `step(key, state, settings) -> state`.

    `draw(count, change)` goes on with other settings, and does not compile again.
    """

    @jax.jit
    def hundred(key, states, settings):
        def chain(args):
            key, state, own = args

            def keep(state, key):
                keys = jax.random.split(key, thinning)
                state = jax.lax.scan(lambda s, k: (step(k, s, own), None), state, keys)[0]
                return state, read(state, own)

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

        return draw

    return start


def _each(value):
    """The same settings or state for every chain."""
    return jax.tree.map(lambda leaf: np.stack([leaf] * CHAINS), value)


def _unconstrained(problem: Problem):
    """The log density before the map onto the support, a reader of its states, and the start."""

    def logdensity(u):
        x, log_jacobian = problem.constrain(u)
        return problem.logdensity(x) + log_jacobian

    def read(state, _):
        x, log_jacobian = problem.constrain(state.position)
        return x, state.logdensity - log_jacobian

    origin = problem.start if problem.unconstrained is None else problem.unconstrained
    return logdensity, read, origin


def nuts(problem: Problem):
    logdensity, read, origin = _unconstrained(problem)
    adaptation = blackjax.window_adaptation(
        blackjax.nuts, logdensity, is_mass_matrix_diagonal=len(origin) > DENSE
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
        # A weak type, which the first draws would lose, makes JAX compile twice.
        draw = start(keys[0], *jax.tree.map(np.asarray, adapt(keys[1:])))
        return draw(100), draw

    return prepare


def searched_walk(problem: Problem):
    """In few dimensions the proposal follows a pilot covariance. Its scale maximises the jump."""
    size, kernel = len(problem.start), blackjax.additive_step_random_walk.build_kernel()

    def step(key, state, root):
        return kernel(key, state, problem.logdensity, blackjax.mcmc.random_walk.normal(root))[0]

    start = _driver(step, 2 * size, lambda state, _: (state.position, state.logdensity))

    def prepare(seed):
        starts = jnp.tile(problem.start, (CHAINS, 1))
        states = jax.vmap(lambda x: blackjax.additive_step_random_walk.init(x, problem.logdensity))(
            starts
        )
        shape = np.eye(size) if size <= 10 else np.ones(size)

        def roots(scale):
            return jnp.asarray(np.stack([scale / np.sqrt(size) * shape] * CHAINS))

        draw = start(jax.random.key(seed), states, roots(0.3))
        draw(1100)
        for _ in range(3 if size <= 10 else 0):
            shape = np.linalg.cholesky(np.cov(draw(1000).draws.reshape(-1, size).T))
            draw(100, roots(2.0))
        scales = 2.4 * 1.4 ** -np.arange(8)
        weights = 1 / np.diag(shape @ shape.T) if size <= 10 else 1
        jumps = [np.mean(weights * np.diff(draw(300, roots(s)).draws, axis=1) ** 2) for s in scales]
        return draw(100, roots(scales[np.argmax(jumps)])), draw

    return prepare


def pilot_walk(problem: Problem):
    """The proposal follows a pilot covariance, and its scale gives an acceptance near a quarter.

    A walk's autocorrelation time is at least 3d steps, so keeping every d-th loses little.
    """
    size, kernel = len(problem.start), blackjax.additive_step_random_walk.build_kernel()

    def step(key, carry, settings):
        (state, log_scale), (root, gain) = carry, settings
        proposal = blackjax.mcmc.random_walk.normal(jnp.exp(log_scale) * root)
        state, info = kernel(key, state, problem.logdensity, proposal)
        return state, log_scale + gain * (info.is_accepted - 0.25)

    def root_of(draws):
        if size > DENSE:
            return draws.std(axis=(0, 1))
        covariance = np.cov(draws.reshape(-1, size).T)
        # Shrinkage keeps a short pilot from closing off the directions that it has not yet seen.
        weight = min(1, 2 * size / draws[..., 0].size)
        return np.linalg.cholesky((1 - weight) * covariance + weight * np.diag(np.diag(covariance)))

    start = _driver(step, size, lambda carry, _: (carry[0].position, carry[0].logdensity))
    init = jax.jit(lambda x: blackjax.additive_step_random_walk.init(x, problem.logdensity))

    def prepare(seed):
        root = 0.03 * (np.eye(size) if size <= DENSE else np.ones(size))
        draw = start(jax.random.key(seed), _each((init(problem.start), -np.log(size) / 2)), None)
        for count in (100, 100, 200, 400):
            root = root_of(draw(count, _each((root, 0.05))).draws[:, count // 4 :])
        draw(100, _each((root, 0.1 / size)))
        return draw(100, _each((root, 0.0))), draw

    return prepare


def microcanonical(problem: Problem, steps: int):
    """The adjusted microcanonical sampler, with a diagonal metric and about `steps` steps a draw.

    It is tuned in windows, by the program that samples. BlackJAX's tuner would compile the kernel
    twice more.
    """
    logdensity, read, origin = _unconstrained(problem)
    kernel = blackjax.adjusted_mclmc_dynamic.build_kernel(
        lambda key: jax.random.randint(key, (), steps // 2, 3 * steps // 2 + 1)
    )

    def step(key, carry, settings):
        (state, log_step), (variances, gain) = carry, settings
        state = state._replace(random_generator_arg=jax.random.fold_in(key, 2))
        state, info = kernel(key, state, logdensity, jnp.exp(log_step), jnp.inf, variances)
        log_step += gain * (jnp.nan_to_num(info.acceptance_rate) - 0.8)
        return state._replace(random_generator_arg=None), log_step

    # The metric is of the unconstrained position, so that is read during warm-up.
    def either(carry, settings):
        x, value = read(carry[0], settings)
        return jnp.where(settings[1] > 0, carry[0].position, x), value

    start = _driver(step, 1, either)
    init = jax.jit(lambda u: blackjax.adjusted_mclmc_dynamic.init(u, logdensity, None))

    def prepare(seed):
        variances = np.full(len(origin), 0.01)
        draw = start(jax.random.key(seed), _each((init(origin), 0.0)), None)
        for count in (100, 100, 300):
            variances = draw(count, _each((variances, 0.3))).draws[:, count // 4 :].var(axis=(0, 1))
        draw(100, _each((variances, 0.1)))
        return draw(100, _each((variances, 0.0))), draw

    return prepare


def fitted_slice(problem: Problem):
    """Elliptical slice about a Gaussian that is fitted to a walk's draws, and then to its own."""
    size, pilot = len(problem.start), pilot_walk(problem)

    def step(key, state, fit):
        centre, root = fit
        algorithm = blackjax.elliptical_slice(
            lambda z: problem.logdensity(centre + root @ z) + z @ z / 2,
            mean=jnp.zeros(size),
            cov=jnp.ones(size),
        )
        return algorithm.step(key, state)[0]

    def read(state, fit):
        z = state.position
        return fit[0] + fit[1] @ z, state.logdensity - z @ z / 2

    start = _driver(step, 1, read)

    def about(chunk: Chunk, key):
        flat = chunk.draws.reshape(-1, size)
        centre, root = flat.mean(axis=0), 1.1 * np.linalg.cholesky(np.cov(flat.T))
        z = np.linalg.solve(root, (chunk.draws[:, -1] - centre).T).T
        value = chunk.logdensity[:, -1] + np.sum(z**2, axis=1) / 2
        state = blackjax.mcmc.elliptical_slice.EllipSliceState(z, value)
        return start(key, state, _each((centre, root)))

    def prepare(seed):
        keys = jax.random.split(jax.random.key(1000 + seed))
        draw = about(about(pilot(seed)[1](300), keys[0])(2000), keys[1])
        return draw(100), draw

    return prepare


def elliptical_slice(problem: Problem):
    """About a standard normal prior."""
    size = len(problem.start)
    algorithm = blackjax.elliptical_slice(
        lambda x: problem.logdensity(x) + x @ x / 2, mean=jnp.zeros(size), cov=jnp.ones(size)
    )
    start = _driver(
        lambda key, state, _: algorithm.step(key, state)[0],
        size // 2,
        lambda state, _: (state.position, state.logdensity - state.position @ state.position / 2),
    )

    def prepare(seed):
        states = jax.vmap(algorithm.init)(jnp.tile(problem.start, (CHAINS, 1)))
        draw = start(jax.random.key(seed), states, jnp.zeros(CHAINS))
        return draw(400), draw

    return prepare
