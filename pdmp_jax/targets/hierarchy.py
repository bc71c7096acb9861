"""A target's random effects, level by level, and which kind of move updates each level."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jax import Array

from pdmp_jax.targets.blocks import Blocks
from pdmp_jax.targets.jumps import may_jump
from pdmp_jax.targets.piecewise import Piecewise
from pdmp_jax.targets.stand_in import (
    FEW_DIMENSIONS,
    Bounds,
    bounds_of,
    has_few_jumps,
    has_slanted_walls,
)
from pdmp_jax.tracing.levels import Level, levels_of
from pdmp_jax.tracing.original import Original
from pdmp_jax.tracing.parting import retraced
from pdmp_jax.xla.eager import namespace
from pdmp_jax.xla.loops import is_traced


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Hierarchy:
    """Levels of effects, each after those that hold its parents.

    Attributes:
        flown: Those that flights move, in coordinates that take out their conditional scales.
        carried: Those that jump, or whose flights stop at surfaces. A move of their parents
            carries them along.
        labels: For each of all those, a line that names the effects and their scales.
    """

    flown: tuple[Level, ...] = field(metadata={"static": True})
    carried: tuple[Level, ...] = field(metadata={"static": True})
    labels: tuple[str, ...] = field(metadata={"static": True})
    consts: list[Any]

    @property
    def effects(self) -> np.ndarray:
        """For each coordinate, whether it is an effect that flights move."""
        return self._among([level.columns for level in self.flown])

    @property
    def logs(self) -> np.ndarray:
        """For each coordinate, whether it is such an effect, and has the prior of its log."""
        return self._among([level.columns for level in self.flown if level.is_log])

    @property
    def scales(self) -> np.ndarray:
        """For each coordinate, whether it sets the scale of some effects, and is none itself."""
        return np.any([level.scales for level in self.flown + self.carried], 0) & ~self.effects

    def _among(self, columns: list[np.ndarray]) -> np.ndarray:
        size = len((self.flown + self.carried)[0].parents)
        return np.isin(np.arange(size), np.concatenate([[], *(part.ravel() for part in columns)]))

    def rest_of(self, bounds: Bounds) -> Bounds:
        """The bounds that are left once the logs have been taken."""
        xp, logs = namespace(bounds), self.logs
        lower, upper = xp.where(logs, -np.inf, bounds.lower), xp.where(logs, np.inf, bounds.upper)
        return bounds._replace(lower=lower, upper=upper)

    def __repr__(self) -> str:
        return "\n".join(["Conditional scales:", *(f"  {label}" for label in self.labels)])


def hierarchy_of(target: Piecewise, blocks: Blocks | None, has_hinges: bool) -> Hierarchy | None:
    """That of a target whose latents are these `blocks`, if it has any effects."""
    original, whole = target.density.original, target.layout.whole
    if original.calls_back or original.is_explicit or not (levels := _levels(original)):
        return None
    smooth, summed = np.zeros(target.dimension, bool), np.zeros(0, int)
    if blocks is not None:
        smooth = np.isin(np.arange(len(smooth)), blocks.smooth.columns if blocks.smooth else ())
        summed = blocks.summed.columns[0] if blocks.summed else summed
    elif not _flights_stop(target, has_hinges):  # such flights take no transform
        smooth = ~may_jump(target)
    taken = blocks.design.family.columns if blocks and blocks.design else ()
    levels = [
        level
        for level in levels
        if not (whole[level.columns].any() or np.isin(level.columns, taken).any())
        # A flight that has summed a latent out must not depend on its value.
        and not level.parents[summed].any()
    ]
    flown = tuple(level for level in levels if smooth[level.columns].all())
    carried = tuple(one for one in levels if one not in flown and (one.scales & ~whole).any())
    if not flown + carried:
        return None
    labels = [_label(target, level) for level in flown]
    labels += [f"{_label(target, level)}, which carries them" for level in carried]
    return Hierarchy(flown, carried, tuple(labels), target.density.consts)


def _flights_stop(target: Piecewise, has_hinges: bool) -> bool:
    """Whether they are known to: at a few jumps that no other move serves, or at slanted walls."""
    if has_few_jumps(target) and not has_hinges:
        return True
    slanted = target.dimension > FEW_DIMENSIONS and has_slanted_walls(target, bounds_of(target))
    return not is_traced(slanted) and bool(slanted)


@lru_cache(maxsize=32)
def _levels(original: Original) -> list[Level]:
    # Conditional scales are fitted from second derivatives, so the density must have those.
    if not (levels := levels_of(original.graph)) or original.derivative != "reverse":
        return []

    def hessian_product(*args: Array) -> list[Array]:
        *consts, point = args
        return [jax.jvp(lambda x: original.gradient([*consts, x]), (point,), (point,))[1]]

    try:
        graphs = [
            retraced(hessian_product, original.graph.inputs),
            *(level.moments for level in levels),
        ]
    except Exception:  # each primitive and library refuses in a way of its own
        return []
    # Forward mode on a `custom_vjp` leaves this, which fails only once it is compiled.
    refused = any(node.name == "custom_lin" for graph in graphs for node in graph.walk())
    return [] if refused else levels


def _label(target: Piecewise, level: Level) -> str:
    layout = target.layout

    def names(columns: np.ndarray) -> str:
        leaves = zip(layout.leaf_names(), jax.tree.leaves(layout.columns), strict=True)
        return ", ".join(f"`{name}`" for name, leaf in leaves if np.isin(leaf, columns).any())

    scales = names(np.flatnonzero(level.scales))
    return f"{level.columns.size:6d} of {names(level.columns)}, by {scales}"
