"""Fit a hyperparameter by Monte Carlo EM, with the sampler inside one jitted optax update.

Thirty scores are N(mu, 1), and all that is seen is that 21 were positive. The E step samples the
scores under those walls. The maximum-likelihood answer is Φ⁻¹(21 / 30).
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import stats

import pdmp_jax as pdmp

SIGNS = np.where(np.arange(30) < 21, 1.0, -1.0)
OPTIMISER = optax.sgd(0.5)


def joint(mu, scores):
    """The log density of the scores and of what was seen."""
    return jnp.where(jnp.all(SIGNS * scores > 0), -jnp.sum((scores - mu) ** 2) / 2, -jnp.inf)


@jax.jit
def update(key, mu, optimiser_state, scores):
    """One E step and one gradient M step. Draws carry no gradient, which is what EM needs."""

    def loss(mu):
        result = pdmp.sample(
            key,
            lambda scores: joint(mu, scores),
            scores,
            sampler=pdmp.zig_zag(),
            num_chains=1,
            num_warmup=0,
            num_draws=100,
        )
        draws = result.draws[0, 10:]
        return -jax.vmap(joint, (None, 0))(mu, draws).mean() / len(SIGNS), draws[-1]

    gradient, scores = jax.grad(loss, has_aux=True)(mu)
    change, optimiser_state = OPTIMISER.update(gradient, optimiser_state)
    return optax.apply_updates(mu, change), optimiser_state, scores


def main() -> tuple[np.ndarray, float]:
    """Returns the iterates after the first fifty, and the exact answer."""
    mu, scores, path = jnp.float32(-1), jnp.asarray(SIGNS, jnp.float32), []
    optimiser_state = OPTIMISER.init(mu)
    for key in jax.random.split(jax.random.key(0), 600):
        mu, optimiser_state, scores = update(key, mu, optimiser_state, scores)
        path.append(float(mu))
    exact = stats.norm.ppf(np.mean(SIGNS > 0))
    print(f"Monte Carlo EM: {np.mean(path[50:]):.4f}; exact: {exact:.4f}")
    return np.array(path[50:]), exact


if __name__ == "__main__":
    main()
