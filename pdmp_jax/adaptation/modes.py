"""The modes that tempering has found: a fixed number of places, each fitted by a crew of chains."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from pdmp_jax.adaptation import fit
from pdmp_jax.adaptation.fit import Fit
from pdmp_jax.adaptation.window import Window
from pdmp_jax.kernels.laws import log_determinant
from pdmp_jax.kernels.steps import Driver
from pdmp_jax.targets.density import Density, values_of
from pdmp_jax.targets.stand_in import Bounds
from pdmp_jax.xla.eager import either, mapped, namespace, only_if, pick

_REACH = np.array([100, 100, 30, 10, 5, 5])  # as in `locating`; later windows refine
_SIFTING_BUDGET = 2e7  # counted, in about nanoseconds
_SHRINKS, _LEAST_INSIDE = 0.82 ** np.arange(12), 0.2


class Mode(NamedTuple):
    """One mode; or, with a leading axis in each field, all.

    Attributes:
        basis: That of the Gaussian q which stands for it.
        level: The median of log π − log q over its draws, which is about the log of its mass.
        spread: The deviation of the same.
        age: The windows that it has been fitted to.
        crew: Its chains' points.
    """

    used: Any
    fit: Fit
    basis: Any
    level: Any
    spread: Any
    age: Any
    step: Any
    crew: Any

    @classmethod
    def at(cls, point: Any, basis: Any, step: Any, count: int, used: Any = np.True_) -> "Mode":
        """A mode of which one point is known."""
        xp, first = namespace(point, basis, step, used), Fit.first(point, basis)
        zero, crew = 0 * first.count, xp.broadcast_to(point, (count, point.size))
        step = xp.asarray(step, point.dtype)
        return cls(used, first, first.basis, zero, zero, np.int32(0), step, crew)

    def log_gaussian(self, points: Any) -> Any:
        xp = namespace(self, points)
        squares = xp.sum(fit.whitened(self.basis, points - self.fit.center) ** 2, axis=-1)
        return -(squares + points.shape[-1] * math.log(2 * math.pi)) / 2 - log_determinant(
            self.basis
        )


def first_step(size: int) -> float:
    """A time between kicks that suits a standard normal law."""
    return 0.8 * size**-0.25


def one_of(modes: Mode, index: Any) -> Mode:
    """The mode in one place, or the modes in an array of places."""
    return jax.tree.map(lambda leaf: pick(leaf, index), modes)


def refitted(mode: Mode, seen: Any, step: Any, broken: Any, bounds: Bounds | None) -> Mode:
    """A mode after a window, from its crew's rows of `Replicas.seen`: (chain, row, column)."""
    xp, size, seen = (
        namespace(mode, seen, broken),
        mode.fit.center.size,
        seen[:, len(seen[0]) // 5 :],
    )
    points, gradients, values = seen[..., :size], seen[..., size:-1], seen[..., -1]
    window = Window.of_chains(points, values, gradients)

    def located() -> tuple[Fit, Any, Any]:
        flown, reach = mode.fit._replace(basis=mode.basis), pick(_REACH, xp.minimum(mode.age, 5))
        cut = broken | fit.near_bounds(flown, bounds)
        new = fit.located(flown, window, step, reach.astype(step.dtype), cut)
        usual = first_step(size)
        following = xp.clip(step / xp.min(new.scales / flown.scales), usual / 30, 1.5 * usual)
        return new, new.basis, following.astype(step.dtype)

    def refined() -> tuple[Fit, Any, Any]:
        new = fit.refined(mode.fit, window, np.False_)
        return new, fit.basis_for_ellipses(new, 1.1), step

    young, old = mode.age < len(_REACH), (mode.fit, mode.basis, step)
    new, basis, step = only_if(young, located, only_if(~young, refined, old))
    mode = mode._replace(fit=new, basis=basis, step=step, age=mode.age + 1)
    log_ratios = values - mode.log_gaussian(points)
    level = xp.median(log_ratios)
    return mode._replace(level=level, spread=1.5 * xp.median(xp.abs(log_ratios - level)))


def merged(modes: Mode) -> Mode:
    """The modes, heaviest first, less those that are negligible or that an older one covers."""
    xp, size, places = namespace(modes), modes.crew.shape[-1], np.arange(len(modes.used))
    covers = mapped(lambda mode: xp.mean(mode.log_gaussian(modes.crew), axis=1), modes)
    levels = xp.where(modes.used & xp.isfinite(modes.level), modes.level, -np.inf)
    # Ripples may take only half of the places, or a heavy mode that is found later would have none.
    margin = xp.where(xp.argsort(xp.argsort(-levels)) < len(places) // 2, 15, 7) + size / 2
    used = modes.used & (levels >= xp.max(levels) - margin)
    ranks = xp.argsort(xp.lexsort((-levels, -modes.age)))
    alike = xp.diag(covers) - covers < 1.5 + 0.1 * size
    used &= ~xp.any(alike & used[:, None] & (ranks[:, None] < ranks), axis=0)
    return one_of(modes._replace(used=used), xp.lexsort((places, -levels, ~used)))


def recruited(
    driver: Driver, density: Density, modes: Mode, points: Any, values: Any, steps: Any
) -> Mode:
    """The modes, with free places given to scouts that are where no mode accounts for them.

    The scouts have flown in the first mode's basis, so their `steps` show how wide their modes are.
    """
    xp, size, first = namespace(modes, points), points.shape[1], one_of(modes, 0)

    def accounts(mode: Mode) -> Any:
        excess = values - mode.log_gaussian(points) - mode.level
        return mode.used & (excess < 1.5 + 2.5 * xp.minimum(mode.spread, size**0.5 / 3))

    def recruit(place: Any, carry: tuple[Mode, Any]) -> tuple[Mode, Any]:
        modes, masses = carry
        best = xp.argmax(masses)

        def filled() -> tuple[Mode, Any]:
            point, value, usual = pick(points, best), pick(values, best), first_step(size)
            basis = first.basis * pick(steps, best) / usual
            new = Mode.at(point, basis, usual / 2, len(first.crew))
            # Scouts with no valley between them are in one mode. Halfway there could be a third.
            between = values_of(density, point + 0.382 * (points - point))
            same = (between > xp.minimum(values, value) - 1) & (
                abs(values - value) < 5 + 3 * size**0.5
            )
            here = np.arange(len(modes.used)) == place
            changed = mapped(lambda pair: either(pair[0], new, pair[1]), (here, modes))
            return changed, xp.where(same | (np.arange(len(masses)) == best), -np.inf, masses)

        return only_if(~pick(modes.used, place) & (pick(masses, best) > -np.inf), filled, carry)

    masses = values + size * xp.log(steps)
    known = xp.any(mapped(accounts, modes), axis=0) | ~xp.isfinite(masses)
    return driver.repeat(len(modes.used), recruit, (modes, xp.where(known, -np.inf, masses)))[0]


def least_explained(density: Density, modes: Mode, points: Any, deepest: Any = np.inf) -> Any:
    """In each row of points, that whose density is furthest above what the modes give; or NaN.

    What they give is taken to be at most `deepest` below their peak. Beyond that depth the highest
    point wins, where otherwise the furthest would.
    """
    xp = namespace(density, modes, points)
    logs = mapped(lambda mode: mode.log_gaussian(points) + mode.level, modes)
    explained = xp.max(xp.where(modes.used[:, None, None], logs, -np.inf), axis=0)
    peaks = mapped(lambda mode: mode.log_gaussian(mode.fit.center[None])[0] + mode.level, modes)
    explained = xp.maximum(explained, xp.max(xp.where(modes.used, peaks, -np.inf)) - deepest)
    # A fit's own error grows with the depth below its peak.
    depth = points.shape[-1] + xp.max(explained) - explained
    excess = (values_of(density, points) - explained) / depth
    excess = xp.where(xp.isfinite(excess), excess, -np.inf)
    best = np.arange(len(points)), xp.argmax(excess, axis=1)
    return xp.where(excess[best][:, None] > -np.inf, points[best], np.nan)


def prospects(density: Density, modes: Mode, turn: Any, count: int) -> Any:
    """Starts for scouts, each the least explained of many points on the scale of the known modes.

    From afar, every way leads down to the widest mode, so a narrower one must be hit nearly. Half
    of the starts are chosen by height, from further out, for peaks that are many widths apart.
    """
    xp, size, rng = namespace(modes, turn), modes.crew.shape[-1], np.random.default_rng(0)
    affordable = _SIFTING_BUDGET / (count * (size**2 + density.original.cost))
    tries = int(np.clip(affordable, 2, max(200, 2000 // size)))
    normals = rng.standard_normal((count * tries * size,)).astype(modes.crew.dtype)
    normals = xp.roll(normals, turn).reshape(count, tries, size)
    center, basis = wide_law(modes, 4)
    scales = basis if basis.ndim == 1 else xp.linalg.norm(basis, axis=1)
    rows = np.arange(count)[:, None, None]
    about_zero, by_height = rows % 2 == 0, rows % 4 >= 2
    factors = rng.uniform(0.3, 1.3, rows.shape) * (1 + by_height * 3 / size)
    scales = xp.where(about_zero, xp.sqrt(xp.mean(center**2 + scales**2 / 4)), scales)
    points = ~about_zero * center + factors.astype(normals.dtype) * scales * normals
    deepest = np.where(by_height[..., 0], 50 + 5 * size, np.inf).astype(normals.dtype)
    return least_explained(density, modes, points, deepest)


def shrink_of(density: Density, mode: Mode) -> Any:
    """The largest factor on a mode's basis that leaves a fair share of it in the support."""
    xp, center = namespace(density, mode), mode.fit.center
    normals = np.random.default_rng(0).standard_normal((40, center.size)).astype(center.dtype)
    offsets = normals * mode.basis if mode.basis.ndim == 1 else normals @ mode.basis.T
    shrinks = _SHRINKS.astype(center.dtype)
    probes = center + shrinks[:, None, None] * offsets
    shares = xp.mean(xp.isfinite(values_of(density, probes)), axis=1)
    return pick(shrinks, xp.argmax(shares >= xp.minimum(_LEAST_INSIDE, xp.max(shares))))


def wide_law(modes: Mode, factor: float) -> tuple[Any, Any]:
    """A centre and a basis that span all the modes, and `factor` times their own widths."""
    xp, centers = namespace(modes), modes.fit.center
    shares = (modes.used / xp.sum(modes.used)).astype(centers.dtype)
    center = shares @ centers
    apart = 2 * xp.sqrt(shares)[:, None] * (centers - center)
    if modes.basis.ndim == 2:
        return center, xp.sqrt(shares @ (factor * modes.basis) ** 2 + xp.sum(apart**2, axis=0))
    own = factor * xp.sqrt(shares)[:, None, None] * xp.swapaxes(modes.basis, 1, 2)
    rows = xp.concatenate([own.reshape(-1, center.size), apart])
    return center, xp.linalg.qr(rows, mode="r").T
