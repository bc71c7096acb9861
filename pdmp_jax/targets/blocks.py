"""Find the latents for Metropolis within Gibbs: integers, and many reals with discontinuities.

A block is one latent, with any real "companions" that are proposed along with it. A "plate" is a
family of blocks that are independent given the other coordinates.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pdmp_jax.targets.colouring import Ledger, colours_of
from pdmp_jax.targets.density import Density
from pdmp_jax.targets.discrete import Integers
from pdmp_jax.targets.jumps import jumps, may_jump
from pdmp_jax.targets.marginal import Summation, summation_of
from pdmp_jax.targets.parts import Opened, Part, part_of
from pdmp_jax.targets.piecewise import Chart, Piecewise
from pdmp_jax.targets.stand_in import has_few_jumps
from pdmp_jax.tracing.reads import Reads, reads_of
from pdmp_jax.xla.eager import Values, namespace
from pdmp_jax.xla.loops import is_traced

if TYPE_CHECKING:  # `design.py` is built on this module
    from pdmp_jax.targets.design import Design

MANY = 8  # the fewest real coordinates with jumps that are worth local moves
_MOST_VALUES = 16  # the most values of an integer that are enumerated
_MOST_COMPANIONS = 4
_USUAL_COLOURS = 3  # a guess, where traced data decide


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Family:
    """Blocks of one kind. Each has a latent, and perhaps real companions that move along with it.

    Attributes:
        part: Its columns are the latents, then each block's first companion, and so on.
        values: The values of an integer latent, if they are few enough to enumerate; else empty.
        is_plate: Whether each entry of each term reads one block at most.
        num_colours: `None` if traced data decide it.
        cost: Of one evaluation of its terms, in about nanoseconds.
        lower: With `upper`, the inclusive bounds of integers.
    """

    part: Part = field(metadata={"static": True})
    name: str = field(metadata={"static": True})
    whole: bool = field(metadata={"static": True})
    values: range = field(metadata={"static": True})
    is_plate: bool = field(metadata={"static": True})
    num_colours: int | None = field(metadata={"static": True})
    cost: float = field(metadata={"static": True})
    ledger: Ledger
    colours: Values
    lower: Values
    upper: Values

    @property
    def columns(self) -> np.ndarray:
        """A row for the latents, and one for each companion."""
        return self.part.columns.reshape(-1, self.ledger.count)

    @property
    def walk(self) -> tuple[int, float]:
        """For a random walk: the proposals in a sweep, and the share of them that are long.

        A few latents are likely to be global, such as a change point, and may have modes anywhere
        in their range. So they get more proposals, and longer ones.
        """
        return (2, 0.2) if self.ledger.count >= MANY else (16, 0.75)

    @property
    def passes(self) -> int:
        """About how many colours there are."""
        return self.num_colours or _USUAL_COLOURS

    def local_density(
        self, density: Density, consts: list[Any], point: Array
    ) -> Callable[..., Array]:
        """From values at `columns` to each block's log density, given the rest of a point."""
        terms = self.part.terms(density, consts, point)
        return lambda values: self.ledger.sums(terms(values.ravel()), point.dtype)

    def __repr__(self) -> str:
        count, others = self.ledger.count, len(self.columns) - 1
        kind = f"{len(self.values)} values" if self.values else ("reals", "integers")[self.whole]
        turns = {1: "all at once", count: "one at a time", None: "by colours"}
        shown = (
            turns.get(self.num_colours, f"in {self.num_colours} colours") if count > 1 else "alone"
        )
        carried = f", each with {others} more coordinate{'s' * (others > 1)}" * bool(others)
        return f"{count:6d} of `{self.name}` ({kind}{carried}): {shown}"


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Blocks:
    """A target's latents, and the `smooth` coordinates that are left for flights, if any.

    Attributes:
        design: The regression whose switches have column moves, if any.
        summed: A plate that flights sum out, by the `summation`. It is not among the `families`.
    """

    families: tuple[Family, ...]
    smooth: Part | None = field(metadata={"static": True})
    consts: list[Any]
    design: "Design | None" = None
    summed: Family | None = None
    summation: Summation | None = field(default=None, metadata={"static": True})

    @property
    def every(self) -> tuple[Family, ...]:
        others = self.summed, self.design.family if self.design else None
        return *self.families, *(family for family in others if family is not None)

    @property
    def latents(self) -> np.ndarray:
        """For each coordinate, whether it has local moves."""
        own = np.concatenate([family.columns[0] for family in self.every])
        slabs = 0 if self.design is None else self.design.family.columns[1:].size
        size = len(own) + slabs + len(self.smooth.columns if self.smooth else ())
        return np.isin(np.arange(size), own)

    def __repr__(self) -> str:
        lines = [f"  {family}" for family in self.families]
        lines += [f"  {self.summed}, and summed out in flights"] * bool(self.summed)
        lines = ["Local moves:"] * bool(lines) + lines + [repr(self.design)] * bool(self.design)
        return "\n".join(lines)


def blocks_of(
    target: Piecewise, places: tuple[int, ...] = (), design: "Design | None" = None
) -> Blocks | None:
    """A target's blocks, if it needs local moves. Several change points (`places`) need them."""
    latents = _latents(target)
    if latents.any() or design is not None or len(places) > 1:
        return blocks_with(
            target, latents | np.isin(np.arange(len(latents)), places), design=design
        )
    return None


def _latents(target: Piecewise) -> np.ndarray:
    """Which coordinates get local moves.

    If there are integers, they do, and so do the reals along which the density jumps. Otherwise
    those reals do only if they are many, and each shares terms with few of the others.
    """
    whole, original = target.layout.whole, target.density.original
    readable = target.program.refusal is None and not original.calls_back
    if not readable or original.is_explicit or type(target.chart) not in (Chart, Integers):
        return whole
    if whole.any():
        return whole | jumps(target) if np.any(may_jump(target) & ~whole) else whole

    # A piecewise Gaussian with few jumps is simulated exactly by flights, so it needs no more.
    exact = target.quadratic and target.program.shared_gradient and has_few_jumps(target)
    # `may_jump` is cheap and errs toward more, so it is tried before the numerical test in `jumps`.
    if exact or target.dimension < MANY or not are_local(target, suspects := may_jump(target)):
        return whole
    jumping = jumps(target)
    return jumping if np.array_equal(jumping, suspects) or are_local(target, jumping) else whole


def are_local(target: Piecewise, flags: np.ndarray) -> bool:
    """Whether these coordinates are many, and each shares terms with few of the others."""
    if flags.sum() < MANY:
        return False
    families = families_of(target, Opened.of(target.density), flags, flags & False)
    return sum(f.ledger.count for f in families if f.ledger.count >= 3 * f.passes) >= MANY


def blocks_with(
    target: Piecewise, latents: np.ndarray, trusted: bool = True, design: "Design | None" = None
) -> Blocks:
    """The blocks that give these coordinates local moves. Unless `trusted`, no graph is read."""
    reads = trusted and not target.density.original.calls_back
    taken = np.isin(np.arange(len(latents)), () if design is None else design.family.columns)
    opened, smooth = Opened.of(target.density) if reads else None, ~(latents | taken)
    latents = latents & ~taken
    families = tuple(families_of(target, opened, latents, smooth))
    part = part_of(opened and opened.graph, np.flatnonzero(smooth), True) if smooth.any() else None
    blocks = Blocks(families, part, opened.consts if opened else [], design)
    plates = [family for family in families if family.values and family.is_plate]
    if part is not None and plates:
        plate = max(plates, key=lambda family: family.ledger.count)
        if (summation := summation_of(plate.part, plate.values, part)) is not None:
            others = tuple(family for family in families if family is not plate)
            return replace(blocks, families=others, summed=plate, summation=summation)
    return blocks


def families_of(
    target: Piecewise, opened: Opened | None, held: np.ndarray, smooth: np.ndarray
) -> Iterator[Family]:
    """One for each leaf with several latents. The lone ones are pooled, to compile less."""
    layout, lone = target.layout, dict[tuple[bool, range], list[Any]]()
    leaves = jax.tree.leaves(layout.columns)
    ends = target.chart.ends if isinstance(target.chart, Integers) else [None] * len(leaves)
    for name, leaf, pair in zip(layout.leaf_names(), leaves, ends, strict=True):
        if not (own := held[leaf]).any():
            continue
        bounds = [namespace(end).broadcast_to(end, leaf.shape)[own] for end in pair or ()]
        few = pair and not is_traced(bounds) and bounds[1].max() - bounds[0].min() < _MOST_VALUES
        values = range(int(bounds[0].min()), int(bounds[1].max()) + 1) if few else range(0)
        if own.sum() == 1:
            lone.setdefault((bool(pair), values), []).append((name, leaf[own], *bounds))
        else:
            others = [] if values else _companions(leaf, own, leaves, smooth)
            yield family_of(target, opened, name, leaf[own], others, values, bounds)
    for (_, values), rows in lone.items():
        names, *parts = zip(*rows, strict=True)
        columns, *bounds = (namespace(part).concatenate(part) for part in parts)
        yield family_of(target, opened, ", ".join(names), columns, [], values, bounds)


def _companions(
    leaf: np.ndarray, own: np.ndarray, leaves: list[np.ndarray], smooth: np.ndarray
) -> list[np.ndarray]:
    """Smooth coordinates that, to judge by the shapes, may belong with each latent of a leaf."""
    if not own.all() and leaf.ndim > 1 and np.all(own.sum(axis=-1) == 1):  # a row for each person
        rows = [np.moveaxis(leaf, -1, 0).reshape(leaf.shape[-1], -1)]
    else:
        alike = (other for other in leaves if other.shape[: leaf.ndim] == leaf.shape)
        rows = [
            other[own].reshape(own.sum(), math.prod(other.shape[leaf.ndim :])).T for other in alike
        ]
    return [row for part in rows for row in part if smooth[row].all()][:_MOST_COMPANIONS]


def family_of(
    target: Piecewise,
    opened: Opened | None,
    name: str,
    latents: np.ndarray,
    others: list[np.ndarray],
    values: range,
    bounds: list[Values],
) -> Family:
    """A family. Each of `others` becomes a companion unless that would take more colours."""
    count = len(latents)

    def read(rows: list[np.ndarray]) -> tuple[Part, list[Reads], Values]:
        part = part_of(opened and opened.graph, np.concatenate(rows))
        found = [Reads((), frozenset(range(count)))]
        if opened is not None and part.graph is not None:
            found = reads_of(part.graph, opened.consts, np.tile(np.arange(count), len(rows)))
        return part, found, colours_of(found, count)

    rows = [latents]
    part, reads, colours = read(rows)
    for other in others if opened and not any(term.wide for term in reads) else ():
        _, more, needed = found = read([*rows, other])
        fits = is_traced(needed, colours) or needed.max() <= colours.max()
        if fits and not any(term.wide for term in more):
            rows, (part, reads, colours) = [*rows, other], found
    shapes = [var.shape for var in part.graph.outputs] if part.graph else [()]
    lower, upper = bounds or (np.full(count, end, target.dtype) for end in (-jnp.inf, jnp.inf))
    return Family(
        part=part,
        name=name,
        whole=bool(bounds),
        values=values,
        is_plate=bool(reads) and all(len(slots) <= 1 and not wide for slots, wide in reads),
        num_colours=None if is_traced(colours) else int(colours.max()) + 1,
        cost=part.cost if part.graph else target.density.original.cost,
        ledger=Ledger.of(reads, shapes, count),
        colours=colours,
        lower=lower,
        upper=upper,
    )
