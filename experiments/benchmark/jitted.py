"""A first call under `jit`, beside BlackJAX's window adaptation and NUTS on the same density.

Each is timed in a new process on one core, in float64: four chains of 1,000 draws after 1,000.
"""

import time

import jax
import jax.numpy as jnp

import pdmp_jax as pdmp
from experiments import common
from experiments.benchmark import measure, roster
from experiments.benchmark.problem import CHAINS


def first_call(job: tuple[str, bool]) -> float:
    """The seconds to trace, compile and run: ours, or else the peer."""
    import blackjax

    problem = roster.problem(job[0])

    def nuts(key):
        def logdensity(u):
            x, log_jacobian = problem.constrain(u)
            return problem.logdensity(x) + log_jacobian

        start = problem.start if problem.unconstrained is None else problem.unconstrained
        warm_key, key = jax.random.split(key)
        adaptation = blackjax.window_adaptation(blackjax.nuts, logdensity)
        (state, settings), _ = adaptation.run(warm_key, jnp.asarray(start), 1000)
        kernel = blackjax.nuts(logdensity, **settings)
        return blackjax.util.run_inference_algorithm(key, kernel, 1000, state)[1][0].position

    def run(key):
        if job[1]:
            return pdmp.sample(key, problem.logdensity, problem.start).draws
        return jax.lax.map(nuts, jax.random.split(key, CHAINS))

    started = time.perf_counter()
    jax.block_until_ready(jax.jit(run)(jax.random.key(0)))
    return time.perf_counter() - started


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument(
        "--targets", nargs="+", choices=roster.PEERS, default=["stick", "coal", "probit"]
    )
    measure.use_one_core()
    print("| Target | Our seconds | BlackJAX's | Ours ÷ it |\n|---|--:|--:|--:|")
    for name in parser.parse_args(arguments).targets:
        ours, theirs = (measure.in_new_process(first_call, (name, own)) for own in (True, False))
        print(f"| {name} | {ours:.1f} | {theirs:.1f} | {ours / theirs:.1f} |", flush=True)
    print(measure.hardware())


if __name__ == "__main__":
    main()
