"""The safety net: does the log density change by the integral of its gradient?"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import PRNGKey
from jax import Array, lax

from pdmp_jax.arguments import require_key
from pdmp_jax.targets.piecewise import Piecewise
from pdmp_jax.targets.target import resolved
from pdmp_jax.targets.widths import widths
from pdmp_jax.xla.settings import usual_settings

_PATHS, _PIECES, _HALVINGS = 24, 8, 28
_SMALLEST_JUMP = 1e-3


class Problem(NamedTuple):
    """One finding: its `kind` (`"jump"` or `"gradient"`), its `position` and a `message`."""

    kind: str
    position: Any
    message: str


@dataclass(frozen=True)
class CheckReport:
    """What `check` found. Print it to read the findings.

    Attributes:
        problems: The worst finding of each kind.
        num_segments: How many short segments, each within one region, were compared.
    """

    problems: tuple[Problem, ...]
    num_segments: int

    @property
    def ok(self) -> bool:
        """Whether something was compared, and nothing was wrong."""
        return self.num_segments > 0 and not self.problems

    def __str__(self) -> str:
        if not self.num_segments:
            return "Nothing was checked: the log density is not finite near this position."
        fine = f"No undeclared jump and no wrong gradient on {self.num_segments} segments."
        return "\n".join(problem.message for problem in self.problems) or fine


@usual_settings()
def check(rng_key: PRNGKey, target: Any, position: Any) -> CheckReport:
    """Look near `position` for undeclared jumps and for a wrong gradient.

    Within a region, log π(b) − log π(a) must equal the integral of the gradient from a to b. A gap
    that stays as the segment is halved is a jump; one that halves with it is a wrong gradient.
    The check sees only what its paths meet, a few widths of the density from `position`.

    Example:
        ```python
        hidden_step = pdmp.Target(lambda x, sides: -x @ x / 2 + 2.0 * (x[0] > 0.5))
        print(pdmp.check(jax.random.key(0), hidden_step, jnp.zeros(2)))
        ```
    """
    require_key(rng_key)
    piecewise, position = resolved(target, position)
    piecewise = piecewise.readable()
    point, seed = piecewise.point(position), np.asarray(jax.random.bits(rng_key, (2,), jnp.uint32))
    return check_near(seed, piecewise, np.asarray(point)[None], jax.jit(widths)(piecewise, point))


def check_near(seed: np.ndarray, target: Piecewise, points: Any, scales: Any) -> CheckReport:
    """`check`, from several flat points whose scales are known."""
    rng = np.random.default_rng(seed)
    size, eps = target.dimension, np.finfo(target.dtype).eps
    # In many dimensions a random direction soon leaves the support, so half follow an axis.
    directions = rng.standard_normal((_PATHS, size)) / np.sqrt(size)
    directions[::2] = np.eye(1, size)
    for row, axis in zip(directions[::2], np.resize(rng.permutation(size), _PATHS), strict=False):
        row[:] = np.roll(row, axis)
    directions *= np.asarray(scales) * rng.uniform(0.5, 4, (_PATHS, 1))
    centers = np.asarray(points, float)[np.arange(_PATHS) % len(points)]
    times = np.linspace(-1, 1, _PIECES + 1)[:, None] + rng.uniform(-1, 1, _PATHS) / _PIECES
    grid = centers + times[..., None] * directions

    def measure(start: np.ndarray, end: np.ndarray) -> _Segments:
        ends = start.astype(target.dtype), end.astype(target.dtype)
        return _Segments(*(np.asarray(part, float) for part in (*ends, *_compare(target, *ends))))

    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        pieces = [measure(grid[i], grid[i + 1]) for i in range(_PIECES)]
        count = sum(int(np.sum(~np.isnan(piece.gap))) for piece in pieces)
        worst = _picked(
            pieces, np.argmax([np.nan_to_num(piece.gap, nan=-1) for piece in pieces], 0)
        )
        toward, away = (_halved(measure, worst, pick) for pick in (np.argmax, np.argmin))
        found = _jump(target, toward, eps), _wrong_gradient(target, away, eps)
    return CheckReport(tuple(problem for problem in found if problem), count)


class _Segments(NamedTuple):
    start: np.ndarray
    end: np.ndarray
    change: np.ndarray  # in the log density; NaN unless the segment lies in one region
    integral: np.ndarray  # of the gradient, by Simpson's rule
    level: np.ndarray  # the higher of the two log densities
    sensitivity: np.ndarray  # Σ |gᵢ xᵢ|, which scales the error from rounding the position

    @property
    def gap(self) -> np.ndarray:
        return np.abs(self.change - self.integral)

    def noise(self, eps: float) -> np.ndarray:
        return eps * (1 + np.abs(self.level) + self.sensitivity)


@jax.jit
def _compare(target: Piecewise, starts: Array, ends: Array) -> tuple[Array, ...]:
    def at(point: Array) -> tuple[Array, Array, Any]:
        value, region = target.locate(point)
        # Beyond a declared wall there is nothing to compare.
        value = jnp.where(target.forbidden(region), jnp.nan, value)
        return value, target.gradient(point, region), region

    def segment(pair: tuple[Array, Array]) -> tuple[Array, ...]:
        start, end = pair
        values, gradients, regions = lax.map(at, jnp.stack([start, (start + end) / 2, end]))
        same = jnp.all(jnp.array([jnp.all(states == states[0]) for states in regions], bool))
        gradients = jnp.where(values[:, None] == -jnp.inf, 0, gradients)
        mean = (gradients[0] + 4 * gradients[1] + gradients[2]) / 6
        change = jnp.where(same, values[2] - values[0], jnp.nan)
        sensitivity = jnp.sum(jnp.abs(mean * start))
        return change, jnp.sum(mean * (end - start)), jnp.maximum(values[0], values[2]), sensitivity

    return lax.map(segment, (starts, ends))


def _picked(options: list[_Segments], choice: np.ndarray) -> _Segments:
    paths = np.arange(len(choice))
    return _Segments(*(np.stack(part)[choice, paths] for part in zip(*options, strict=True)))


def _halved(
    measure: Callable[[np.ndarray, np.ndarray], _Segments],
    segments: _Segments,
    pick: Callable[..., np.ndarray],
) -> list[_Segments]:
    """Halve each segment again and again, keeping the half with the larger, or smaller, gap."""
    levels, never = [segments], -1 if pick is np.argmax else np.inf
    for _ in range(_HALVINGS):
        start, end = levels[-1][:2]
        halves = [measure(start, (start + end) / 2), measure((start + end) / 2, end)]
        gaps = [np.where(np.isnan(half.gap), never, half.gap) for half in halves]
        levels.append(_picked(halves, pick(gaps, 0)))
    return levels


def _jump(target: Piecewise, levels: list[_Segments], eps: float) -> Problem | None:
    first, early, last = levels[0], levels[-12], levels[-1]
    size = np.abs(last.change)
    stays = (size > _SMALLEST_JUMP + 300 * last.noise(eps)) & (size >= np.abs(early.change) / 2)
    # A density that dwindles until it underflows, or a pole, is not a jump.
    real = stays & (last.gap >= size / 2) & (np.abs(last.level - early.level) < 1)
    real &= last.level > np.nanmax(first.level, initial=-np.inf) - 30
    if not real.any():
        return None
    path = int(np.argmax(np.where(real, size, 0)))
    what = "falls to -inf" if np.isinf(size[path]) else f"jumps by {size[path]:.3g}"
    position, place = _place(target, last.start[path])
    return Problem(
        "jump",
        position,
        f"Undeclared jump: the log density {what} at {place}, where there is no surface. Add one "
        "to surfaces_fn and branch on `sides`, or write it as a comparison in a plain density.",
    )


def _wrong_gradient(target: Piecewise, levels: list[_Segments], eps: float) -> Problem | None:
    gaps = np.array([level.gap for level in levels])
    sizes = np.array([np.abs(level.change) + np.abs(level.integral) for level in levels])
    clear = gaps > 100 * np.array([level.noise(eps) for level in levels])
    # Simpson's own error shrinks thirty-fold at each halving, and noise not at all.
    steady = clear[1:] & (np.abs(gaps[1:] / gaps[:-1] - 0.5) < 0.1) & (gaps > 2e-3 * sizes)[1:]
    finest = np.maximum(np.cumprod(clear[1:], axis=0).sum(0) - 1, 0)
    paths = np.arange(gaps.shape[1])
    wrong = (finest >= 2) & np.all([steady[finest - back, paths] for back in range(3)], axis=0)
    if not wrong.any():
        return None
    path = int(np.argmax(np.where(wrong, (gaps / sizes)[finest, paths], 0)))
    segment = levels[finest[path]]
    length = np.linalg.norm(segment.end[path] - segment.start[path])
    position, place = _place(target, segment.start[path])
    culprit = "grad_fn" if target.program.own_gradient else "a custom derivative or stop_gradient"
    return Problem(
        "gradient",
        position,
        f"Wrong gradient at {place}: along one direction the log density has slope "
        f"{segment.change[path] / length:.4g}, and the gradient gives "
        f"{segment.integral[path] / length:.4g}. Look at {culprit}.",
    )


def _place(target: Piecewise, point: np.ndarray) -> tuple[Any, str]:
    point = point.astype(target.dtype)
    return target.position(jnp.asarray(point)), target.describe_point(point)
