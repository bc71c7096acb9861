"""What the worked examples share: their options, their plots and an independent sampler."""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from arviz_stats.base import array_stats


def parser(description: str | None) -> argparse.ArgumentParser:
    """A command line with `--out`."""
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--out", type=Path, default=Path("out"), help="folder for the output")
    return result


def save(figure: plt.Figure, folder: Path, name: str, dpi: int = 110) -> None:
    """Write a PNG file with a palette, which keeps it small."""
    from PIL import Image  # which matplotlib depends on

    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / name, dpi=dpi)
    plt.close(figure)
    Image.open(folder / name).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(
        folder / name, optimize=True
    )
    print(f"Saved {folder / name}")


def mean_and_error(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For draws (chain, draw, feature), each mean and its Monte Carlo standard error."""
    series = np.moveaxis(np.asarray(draws, float), -1, 0)
    with np.errstate(all="ignore"):
        return series.mean(axis=(1, 2)), np.nan_to_num(array_stats.mcse(series))


def largest_gap(first: np.ndarray, second: np.ndarray) -> float:
    """The largest difference between two runs' means and variances, in standard errors."""
    center = np.mean(first, axis=(0, 1))
    (a, a_error), (b, b_error) = (
        mean_and_error(np.concatenate([x, (x - center) ** 2], axis=-1)) for x in (first, second)
    )
    return float(np.max(np.abs(a - b) / np.hypot(a_error, b_error)))


def random_walk(key: jax.Array, logdensity, start: jax.Array, scale: float) -> np.ndarray:
    """Eight chains of plain random-walk Metropolis, which knows nothing of boundaries."""

    def step(carry, key):
        x, value = carry
        move_key, accept_key = jax.random.split(key)
        proposal = x + scale * jax.random.normal(move_key, x.shape)
        new = jax.vmap(logdensity)(proposal)
        accept = new - value > -jax.random.exponential(accept_key, value.shape)
        return (jnp.where(accept[:, None], proposal, x), jnp.where(accept, new, value)), None

    def keep(carry, key):
        carry = jax.lax.scan(step, carry, jax.random.split(key, 100))[0]
        return carry, carry[0]

    starts, keys = jnp.tile(start, (8, 1)), jax.random.split(key, 1200)
    draws = jax.lax.scan(keep, (starts, jax.vmap(logdensity)(starts)), keys)[1]
    return np.asarray(draws[200:]).swapaxes(0, 1)


def standardised(values: np.ndarray, like: np.ndarray | None = None) -> np.ndarray:
    """Columns shifted and scaled to mean 0 and deviation 1, or as those of `like` would be."""
    like = values if like is None else like
    return (values - like.mean(axis=0)) / like.std(axis=0)
