"""Tempering beside BlackJAX's adaptive tempered SMC and dynesty, on one core, in float64.

Each run is timed with its compilation, and gives its errors in a mode's weight and in the log
normaliser. The peers get the prior and the likelihood apart. Ours gets their sum, and a start at
a draw of the prior.
"""

import math
import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import pdmp_jax as pdmp
from experiments import common
from experiments.benchmark import measure
from experiments.benchmark.separated import TARGETS, Separated

PARTICLES, LIVE_POINTS = 10_000, 500


def ours(target: Separated, seed: int, patience: float) -> tuple[float, float]:
    start = target.scale * np.random.default_rng(seed).standard_normal(target.size)
    result = pdmp.sample(jax.random.key(seed), target.logdensity, start, tempering=True)
    return target.in_mode(np.asarray(result.draws)).mean(), float(result.log_normalizer)


def smc(target: Separated, seed: int, patience: float) -> tuple[float, float]:
    """Random-walk moves, whose scale follows the particles' spread and their acceptance."""
    import blackjax

    walk = blackjax.additive_step_random_walk

    def move(key, state, logdensity, scales):
        return walk.build_kernel()(key, state, logdensity, blackjax.mcmc.random_walk.normal(scales))

    def algorithm(scales):
        parts = move, walk.init, {"scales": scales[None]}, blackjax.smc.resampling.systematic
        return blackjax.adaptive_tempered_smc(
            target.prior, lambda x: target.likelihood(x, jnp), *parts, 0.7, num_mcmc_steps=50
        )

    step = jax.jit(lambda key, state, scales: algorithm(scales).step(key, state))
    first, *keys = jax.random.split(jax.random.key(seed), 200)
    state = algorithm(np.ones(1)).init(
        target.scale * jax.random.normal(first, (PARTICLES, target.size))
    )
    total, factor = 0.0, 2 / target.size**0.5
    while state.tempering_param < 1:
        state, info = step(keys.pop(), state, factor * state.particles.std(axis=0))
        total += float(info.log_likelihood_increment)
        factor *= math.exp(3 * (float(info.update_info.is_accepted.mean()) - 0.25))
    return float(target.in_mode(np.asarray(state.particles)) @ state.weights), total


def nested(target: Separated, seed: int, patience: float) -> tuple[float, float]:
    """With dynesty's defaults. At `patience` seconds it stops, and counts its live points in."""
    import dynesty

    sampler = dynesty.NestedSampler(
        lambda x: float(target.likelihood(x, np)),
        lambda u: target.scale * special.ndtri(u),
        target.size,
        nlive=LIVE_POINTS,
        rstate=np.random.default_rng(seed),
    )
    deadline = time.perf_counter() + patience
    for _ in sampler.sample(dlogz=0.1):
        if time.perf_counter() > deadline:
            break
    sampler.add_final_live(print_progress=False)
    found = sampler.results
    return target.in_mode(found.samples) @ found.importance_weights(), found.logz[-1]


def run(job: tuple) -> tuple[float, float, float]:
    name, sampler, seed, patience = job
    target, started = TARGETS[name](), time.perf_counter()
    weight, log_normalizer = sampler(target, seed, patience)
    return (
        time.perf_counter() - started,
        weight - target.weight,
        log_normalizer - target.log_normalizer,
    )


def normalisers(size: int) -> list[str]:
    """The cube, the orthant at correlation ½ beside SciPy's `cdf`, and the simplex."""
    covariance, lines = 0.5 + 0.5 * np.eye(size), []
    law = stats.multivariate_normal(cov=covariance, seed=0)
    precision, peak = np.linalg.inv(covariance), law.logpdf(np.zeros(size))
    cases = {
        "cube": (
            lambda x: jnp.where(jnp.all(jnp.abs(x) < 1), -x @ x / 2, -jnp.inf),
            size * np.log(np.sqrt(2 * np.pi) * special.erf(0.5**0.5)),
        ),
        "orthant": (
            lambda x: jnp.where(jnp.all(x > 0), peak - x @ precision @ x / 2, -jnp.inf),
            -np.log(size + 1),
        ),
        "simplex": (
            pdmp.polytope(A_ub=np.ones((1, size)), b_ub=[1], bounds=(0, None)),
            -math.lgamma(size + 1),
        ),
    }
    for name, (target, exact) in cases.items():
        started, start = time.perf_counter(), np.full(size, 0.5 / size)
        result = pdmp.sample(jax.random.key(0), target, start, tempering=True)
        error = f"{result.log_normalizer - exact:+.3f} ± {result.log_normalizer_error:.3f}"
        lines.append(
            f"| {name} | {size} | {exact:.3f} | {error} | {time.perf_counter() - started:.0f} |"
        )
    started = time.perf_counter()
    error = np.log(law.cdf(np.zeros(size)) * (size + 1))
    return [
        *lines,
        f"| orthant, by SciPy | {size} | | {error:+.4f} | {time.perf_counter() - started:.2f} |",
    ]


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--targets", nargs="*", choices=TARGETS, default=list(TARGETS))
    parser.add_argument("--sizes", nargs="*", type=int, default=[10, 100])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--patience", type=float, default=60, help="the most seconds for dynesty")
    options = parser.parse_args(arguments)
    measure.use_one_core()
    print("| Target | Sampler | Seconds | Error in the weight | In the log normaliser |")
    print("|---|---|--:|--:|--:|")
    for name in options.targets:
        for sampler in (ours, smc, nested):
            jobs = [(name, sampler, seed, options.patience) for seed in range(options.seeds)]
            seconds, *errors = np.transpose([measure.in_new_process(run, job) for job in jobs])
            cells = " | ".join(f"{np.sqrt(np.mean(error**2)):.2g}" for error in errors)
            print(f"| {name} | {sampler.__name__} | {seconds.mean():.0f} | {cells} |", flush=True)
    print("\n| Target | d | Log normaliser | Error | Seconds |\n|---|--:|--:|--:|--:|")
    for size in options.sizes:
        print(*measure.in_new_process(normalisers, size), sep="\n", flush=True)
    print(measure.hardware())


if __name__ == "__main__":
    main()
