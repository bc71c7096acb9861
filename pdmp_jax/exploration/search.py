"""Random search for modes that are not yet known.

A point's depth is how far its log density lies below the highest peak. Its "surprise" is the depth
that the known modes' Gaussians predict, over the true one. Each search (a "scout") maximises that,
by widely scattered proposals and then by hill climbing. Most tries are of the first kind, since
from afar the density leads to the widest mode, and a narrow one must be nearly hit by chance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdmp_jax.targets.density import Density, values_of
from pdmp_jax.xla.eager import Values, concrete, namespace
from pdmp_jax.xla.loops import as_key, choose, entry, indices, keys_at, open_uniforms

_PER_CHAIN, _BUDGET = 8, 2e7  # with no tempering: searches, and their cost in about nanoseconds
_FEWEST_TRIES, _MOST_TRIES, _LONGEST_CLIMB = 15, 4000, 0.35
_LEAPS = np.array([0, 0, 0, 0, 1, 2, 2, -1])  # in distances to another mode, or to zero


class KnownModes(NamedTuple):
    """A Gaussian for each mode.

    Attributes:
        inverses: The inverses of their bases: matrices, or vectors if diagonal.
        peaks: The log density at each centre; −∞ for an unused slot.
    """

    centers: Values
    scales: Values
    inverses: Values
    peaks: Values

    @classmethod
    def around(cls, density: Density, points: Values, scales: Values) -> "KnownModes":
        """One about each of some draws, twice as wide as the target since a draw is off centre."""
        scales = 0 * points + scales
        return cls(
            points, scales, 1 / (2 * scales), values_of(density, points) + len(scales[0]) / 2
        )

    def surprise(self, points: Values, logdensity: Values, deepest: Values = np.inf) -> Values:
        """The predicted depth, up to `deepest`, over the true one; zero outside the support."""
        xp, size = namespace(self, points, logdensity), points.shape[-1]
        z, top = points[..., None, :] - self.centers, xp.max(self.peaks)
        z = (
            z * self.inverses
            if self.inverses.ndim == 2
            else xp.sum(self.inverses * z[..., None, :], -1)
        )
        explained = xp.min(top - self.peaks + xp.sum(z**2, axis=-1) / 2, axis=-1)
        # A spike at the centre of a known mode shows only by rising well above its peak.
        depth = xp.minimum(explained, deepest) + xp.maximum(logdensity - top - 6 - size**0.5, 0)
        ratio = (size + depth) / (size + xp.maximum(top - logdensity, 0))
        return xp.where(xp.isfinite(logdensity) & xp.isfinite(ratio), ratio, 0)


class Finds(NamedTuple):
    """Each scout's best point, log density and surprise; and a far point, not evaluated."""

    points: Values
    logdensity: Values
    surprise: Values
    far: Values


def search(
    seeds: Values, density: Density, known: KnownModes, homes: Values, budget: float
) -> Finds:
    """One search from each home, with as many tries as a counted cost allows."""
    cost = 200 + 20 * homes.shape[1] + known.inverses.size + density.original.cost
    tries = np.int32(np.clip(budget / (len(homes) * cost), _FEWEST_TRIES, _MOST_TRIES))
    return concrete(_search(seeds, density, known, homes, tries))


def most_promising(seeds: Values, density: Density, known: KnownModes, homes: Values) -> Values:
    """For each home, the best find of several scouts.

    Distance counts in a find's favour, since a mode that is further off may be wider.
    """
    xp = namespace(seeds, density, known)
    offsets = np.arange(_PER_CHAIN, dtype=np.uint32)[:, None] << 8
    seeds, starts = (seeds[:, None] + offsets).reshape(-1, 2), xp.repeat(homes, _PER_CHAIN, axis=0)
    points, values, surprise, _ = search(seeds, density, known, starts, _BUDGET * len(homes) / 4)
    distances = xp.max(xp.abs(points - starts) / known.scales[0], axis=1)
    promise = xp.where(surprise > 1.5, values + xp.log(distances), -1e30 / (1e-3 + surprise))
    best = xp.argmax(promise.reshape(-1, _PER_CHAIN), axis=1) + _PER_CHAIN * np.arange(len(homes))
    return points[best]


def parted(density: Density, first: Values, second: Values) -> Values:
    """For each pair of points, whether a valley lies between them that no chain would cross."""
    xp, shares = namespace(density, first, second), np.array([0, 1, 0.1, 0.3, 0.5, 0.7, 0.9])
    probes = first + shares.astype(first.dtype)[:, None, None] * (second - first)
    values = values_of(density, probes)
    return xp.min(values[2:], axis=0) < xp.min(values[:2], axis=0) - 8 - first.shape[1] ** 0.5


@jax.jit
def _search(seeds: Array, density: Density, known: KnownModes, homes: Array, tries: Array) -> Finds:
    size, dtype, used = homes.shape[1], homes.dtype, known.peaks > -jnp.inf
    shares, scales = used / jnp.sum(used, dtype=dtype), known.scales[0]
    middle = shares @ known.centers
    span = jnp.sqrt(shares @ (16 * known.scales**2 + 4 * (known.centers - middle) ** 2))
    reach = jnp.sqrt(jnp.mean(middle**2 + span**2 / 4))
    others = jnp.where(used[:, None], known.centers, 0)
    others = jnp.concatenate([others, jnp.zeros_like(others)])

    def global_try(home: Array, normals: Array, draws: Array) -> Array:
        """On the scale of all the modes; about zero; or from home, perhaps past another mode."""
        kind, length, leap, other = draws
        wide = jnp.where(leap < 0.5, reach * normals, span * normals)
        wide = (leap >= 0.5) * middle + (0.3 + length * (1 + 4 * other / size)) * wide
        leap = entry(_LEAPS.astype(dtype), (leap * len(_LEAPS)).astype(jnp.int32))
        way = entry(others, (other * len(others)).astype(jnp.int32)) - home
        own = home + leap * way + 10 ** (length * jnp.where(leap == 0, 3, 1)) * scales * normals
        return jnp.where(
            kind < 0.55, wide, jnp.where(kind < 0.65, 10 ** (4 * length - 2) * normals, own)
        )

    def local_try(home: Array, point: Array, normals: Array, draws: Array) -> Array:
        """A step toward home or in any direction, too short to cross a wide valley."""
        distance = jnp.linalg.norm((point - home) / scales) / size**0.5
        aside = distance * 1000 ** -draws[1] * scales * normals
        return point + _LONGEST_CLIMB * jnp.where(draws[0] < 0.4, draws[1] * (home - point), aside)

    def one_search(number: Array, key: Array, home: Array) -> Finds:
        # Half of the scouts cap the predicted depth. In a heavy tail their surprise would otherwise
        # grow without bound, and lead them away from any mode.
        deepest = (50 + 5 * size) * jnp.where(number & 1, 1e4, 1).astype(dtype)

        def attempt(index: Array, best: Finds) -> Finds:
            uniforms = open_uniforms(keys_at(key, index, 1)[0], 2 * size + 5).astype(dtype)
            normals, draws = 2**0.5 * lax.erf_inv(2 * uniforms[:size] - 1), uniforms[-4:]
            throws, lots = index < tries - jnp.minimum(tries // 3, 150), uniforms[size:-5]
            # Most tries change every coordinate, some a half, and some only one.
            share = jnp.where(uniforms[-5] < 0.7, 1, jnp.where(uniforms[-5] < 0.8, 0.5, 0))
            changed = (lots <= share) | (lots == jnp.min(lots))
            throw = jnp.where(changed, global_try(home, normals, draws), home)
            climb = jnp.where(changed, local_try(home, best.points, normals, draws), best.points)
            value = density(point := jnp.where(throws, throw, climb))
            found = point, value, known.surprise(point, value, deepest)
            far = home + 1000 ** draws[1] * scales * normals
            return Finds._make([*choose(found[2] > best.surprise, found, best[:3]), far])

        zero = jnp.zeros((), dtype)
        return lax.fori_loop(jnp.int32(0), tries, attempt, Finds(home, zero - jnp.inf, zero, home))

    return lax.map(lambda row: one_search(*row), (indices(len(homes)), as_key(seeds), homes))
