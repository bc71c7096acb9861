"""The adjusted process: a PDMP on an approximation to the target, with a Metropolis correction."""

import math
from dataclasses import dataclass, field, fields, replace
from enum import IntEnum
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from pdmp_jax.arguments import require_count, require_number
from pdmp_jax.flux import require_reversible
from pdmp_jax.samplers.audit import require_reversible_bounce
from pdmp_jax.samplers.base import Sampler
from pdmp_jax.samplers.boomerang import boomerang
from pdmp_jax.velocity import gaussian
from pdmp_jax.xla.eager import namespace
from pdmp_jax.xla.loops import is_traced
from pdmp_jax.xla.settings import usual_settings


class Stops(IntEnum):
    """The surfaces at which a flight stops. A straight flight folds at bounds without a stop."""

    NONE = 0
    WALLS = 1
    JUMPS = 2


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Adjusted(Sampler):
    """A sampler's settings, and those of its flights. One that is `None` is left to tuning.

    Attributes:
        named: Whether the user chose the process, which the event loop must then run.
        stops: A `Stops` code.
        frequency: The reference is N(center, basis basisᵀ / frequency²). At zero it is flat.
        warped: For each coordinate, whether flights take the log of its distance to a bound.
        directions: With `stretches`, a low-rank part of the basis, for flights with no stops.
        reaches: If latents have local moves, the longest step of each. `basis` is then a vector,
            which holds their short steps.
        slopes: How far each coordinate moves for a unit step of the latent that it goes with.
        root: The correlations of the other coordinates given the latents, as a root.
        landmarks: For carried moves, points that warm-up has visited.
        likelihoods: For conditional scales, the precision and the information that stand in for
            each effect's likelihood. `center` and `basis` then apply to the standardised effects.
        moves: Further moves, which follow the flights of each step.
        adapters: For each of those, what tunes it in warm-up, or `None`.
    """

    named: bool = field(default=False, metadata={"static": True})
    num_kicks: Any = None
    flight_time: Any = None
    degrees_of_freedom: Any = None
    stops: Any = None
    frequency: Any = None
    warped: Any = None
    directions: Any = None
    stretches: Any = None
    reaches: Any = None
    slopes: Any = None
    root: Any = None
    landmarks: Any = None
    likelihoods: Any = None
    moves: tuple[Any, ...] = ()
    adapters: tuple[Any, ...] = field(default=(), metadata={"static": True})

    @property
    def process(self) -> Sampler:
        """The sampler that is adjusted."""
        return Sampler(**{part.name: getattr(self, part.name) for part in fields(Sampler)})

    def filled(self, **settings: Any) -> "Adjusted":
        """This sampler, with these values for whatever it left out."""
        missing = {name: value for name, value in settings.items() if getattr(self, name) is None}
        return replace(self, **missing)

    def typed(self, dtype: Any) -> "Adjusted":
        """This sampler, with each setting that it has as an array."""
        kinds = {"num_kicks": np.int32, "stops": np.int32, "warped": bool}
        settings = {p.name: getattr(self, p.name) for p in fields(self) if not p.metadata}
        settings = {k: v for k, v in settings.items() if k != "moves" and v is not None}
        arrays = {k: namespace(v).asarray(v, kinds.get(k, dtype)) for k, v in settings.items()}
        return replace(self, **arrays, moves=jax.tree.map(partial(_typed, dtype), self.moves))

    def __repr__(self) -> str:
        shown = [repr(self.process)]
        for name in ("num_kicks", "flight_time", "degrees_of_freedom", "stops"):
            value = getattr(self, name)
            if value is None:
                continue
            if np.ndim(value) or is_traced(value):
                shown.append(f"{name}=<{np.shape(value)}>")
            elif name == "stops":
                shown.append(f"stops={Stops(int(value)).name.lower()!r}")
            else:
                shown.append(f"{name}={value:.3g}")
        return f"adjusted({', '.join(shown)})"


def _typed(dtype: Any, leaf: Any) -> Any:
    leaf = namespace(leaf).asarray(leaf)
    return leaf.astype(dtype) if leaf.dtype.kind == "f" else leaf


@usual_settings()
def adjusted(
    sampler: Sampler | None = None,
    *,
    num_kicks: int | None = None,
    flight_time: ArrayLike | None = None,
    degrees_of_freedom: ArrayLike | None = None,
    stops: str | None = None,
) -> Adjusted:
    """A process on a cheap stand-in for the target, judged by the target's own density.

    The stand-in is a reference law, with some of the target's walls and jumps. A flight on it, from
    z to z′ with a fresh velocity, is accepted with probability min(1, α), where

        log α = f(z′) − f(z) − ΔK − Σ r.

    f is the user's log density, ΔK the change of ‖v‖²/2 in flows and kicks, and the sum is over the
    kept jumps that were crossed. The draws are exact however poor the stand-in is. This is the
    default of `sample`, and what is left out is tuned.

    Args:
        sampler: The process, such as `zig_zag()`. Its `basis` and `center` fix the reference. By
            default, ellipses or straight lines that reflect at the surfaces kept.
        num_kicks: How often, on average, a flight is kicked by the gradient of what the reference
            leaves out. Above zero only for Gaussian velocities.
        flight_time: The mean duration of a flight, in which π/2 is a quarter of an ellipse.
        degrees_of_freedom: Those of a Student-t reference, from 1 to `inf` for a Gaussian. Flights
            that stop at surfaces have a Gaussian one.
        stops: Which surfaces with closed-form hit times to keep: `"none"`, `"walls"`, or `"jumps"`
            and walls.

    Example:
        ```python
        sampler = pdmp.adjusted(num_kicks=0)  # never asks for a gradient
        result = pdmp.sample(jax.random.key(0), lambda x: -jnp.abs(x), 0.0, sampler=sampler)
        print(result.info.acceptance.mean())
        ```
    """
    if not isinstance(sampler, Sampler | None):
        raise TypeError(
            f"sampler must be made by a call such as pdmp_jax.zig_zag(), not {sampler!r}."
        )
    if not isinstance(sampler, Adjusted):
        process = boomerang() if sampler is None else sampler
        require_reversible(process.boundary, process.law)
        require_reversible_bounce(process.dynamics, process.law)
        own = {part.name: getattr(process, part.name) for part in fields(Sampler)}
        sampler = Adjusted(**own, named=sampler is not None)
    if num_kicks is not None and not is_traced(num_kicks):
        require_count("num_kicks", np.asarray(num_kicks).item(), least=0)
        if num_kicks and sampler.law != gaussian:
            raise ValueError(
                f"A kick needs Gaussian velocities, and this sampler's law is {sampler.law.name}. "
                "Leave `num_kicks` out, or adjust boomerang() or bouncy_particle()."
            )
    require_number("flight_time", flight_time)
    codes = {code.name.lower(): int(code) for code in Stops}
    if stops is not None and stops not in codes:
        raise ValueError(f"stops must be one of {list(codes)}, not {stops!r}.")
    _require_freedom(degrees_of_freedom, sampler.named or stops not in (None, "none"))
    given: dict[str, Any] = {
        "num_kicks": num_kicks,
        "flight_time": flight_time,
        "degrees_of_freedom": degrees_of_freedom,
        "stops": None if stops is None else codes[stops],
    }
    return replace(sampler, **{name: value for name, value in given.items() if value is not None})


def _require_freedom(degrees: Any, gaussian_only: bool) -> None:
    if degrees is None or is_traced(degrees):
        return
    if np.ndim(degrees) or not degrees >= 1:
        raise ValueError(f"degrees_of_freedom must be a number from 1 to inf, not {degrees}.")
    if gaussian_only and degrees < math.inf:
        raise ValueError(
            "A Student-t reference is for the default process, with no stops. Leave out "
            "`degrees_of_freedom`, or else `sampler` and `stops`."
        )
