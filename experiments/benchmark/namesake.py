"""Run PyPI's unrelated `pdmp-jax` on a logistic regression, in an environment of its own.

It shares our import name, so the benchmark starts this file as a script, with the arguments
DATA OUTPUT SAMPLER SEED. The problem is whitened by its Laplace approximation, as a competent
user would do.
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

EVENTS = 60_000


def main(data: str, output: str, name: str, seed: str) -> None:
    jax.config.update("jax_enable_x64", True)
    import pdmp_jax  # which fixes its dtypes on import

    signed = np.load(data)

    def energy(beta):
        return beta @ beta / 200 - jax.nn.log_sigmoid(signed @ beta).sum()

    mode, hessian = jnp.zeros(signed.shape[1]), jax.jit(jax.hessian(energy))
    for _ in range(10):
        mode -= jnp.linalg.solve(hessian(mode), jax.grad(energy)(mode))
    root = jnp.linalg.cholesky(jnp.linalg.inv(hessian(mode)))
    options = {"refresh_rate": 1.0} if name == "BouncyParticle" else {}
    gradient = jax.grad(lambda z: energy(mode + root @ z))
    sampler = getattr(pdmp_jax, name)(len(mode), gradient, grid_size=3, **options)

    def timed(events):
        ones, started = jnp.ones_like(mode), time.perf_counter()
        path = jax.block_until_ready(sampler.sample_skeleton(events, ones, ones, int(seed), False))
        return path, time.perf_counter() - started

    # It compiles on every call, so a very short run is timed too, and taken off.
    first, overhead = timed(10)[1], timed(11)[1]
    path, seconds = timed(EVENTS)
    draws = mode + sampler.sample_from_skeleton(EVENTS // 2, path) @ root.T
    logdensity = -jax.vmap(energy)(draws)
    np.savez(
        output,
        draws=draws[None],
        logdensity=logdensity[None],
        seconds=seconds - overhead,
        setup=first,
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
