"""The result for a model with named sites, whose values are not the coordinates that move."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import jax
import numpy as np

from pdmp_jax.results.diagnostics import Draws
from pdmp_jax.results.mapping import over_draws
from pdmp_jax.results.result import Result, flattened
from pdmp_jax.targets.discrete import discrete
from pdmp_jax.targets.layout import Layout, describe
from pdmp_jax.targets.piecewise import Chart, Piecewise
from pdmp_jax.targets.target import trace_plain
from pdmp_jax.tracing.compiled import compiled
from pdmp_jax.xla.eager import concrete, namespace
from pdmp_jax.xla.loops import is_traced

_ALONG_AN_AXIS = "unvisited", "neck", "barrier"  # each holds a coordinate, a share and a place


class Model(ABC):
    """A target that a probabilistic programming library defines. `sample` reports in its terms.

    Attributes:
        latent: The names of the sites that are sampled. The other values are deterministic.
        bounds: For each of them that is discrete, its bounds as `discrete` takes them.
        unrounded: Those of them whose density does not suffer if their values are rounded.
    """

    latent: tuple[str, ...]
    bounds: dict[str, Any]
    unrounded: tuple[str, ...]

    @abstractmethod
    def logdensity(self, position: Any) -> Any:
        """The log density of the unconstrained position."""

    @abstractmethod
    def values(self, position: Any) -> dict[str, Any]:
        """The latent and the deterministic sites, as the model sees them."""

    @abstractmethod
    def groups(self, draws: dict[str, Any]) -> dict[str, Any]:
        """ArviZ's `log_likelihood` and `observed_data`."""

    @abstractmethod
    def guesses(self, layout: Layout, seeds: Any) -> Any:
        """For each pair of words, a flat position that is drawn from the prior."""

    def layout_of(self, position: Any, batch_axes: int = 0) -> Layout:
        return Layout.of(position, batch_axes, [name in self.bounds for name in sorted(position)])

    def traced(self, layout: Layout) -> Piecewise:
        if self.bounds:
            return discrete(self.logdensity, self.bounds).traced(layout)
        return trace_plain(self.logdensity, layout, Chart())

    def describe(self, layout: Layout, point: Any) -> str:
        """A flat position, as the values of the latent sites."""
        values = self.values(layout.unflatten(jax.numpy.asarray(point)))
        names, flat = flattened(
            {name: np.asarray(values[name])[None, None] for name in self.latent}
        )
        return describe(names, flat[0, 0])

    def presented(self, result: Result) -> Result:
        """A result for the unconstrained position, in the sites' own names and values."""
        layout, state = self.layout_of(result.draws, 2), concrete(result.state)
        xp, home, columns = namespace(state), state["position"][:1], np.arange(layout.size)
        # Warnings quote these points. One along a single coordinate is shown as a change from home.
        points = {n: xp.where(columns == state[n][0], state[n][2], home) for n in _ALONG_AN_AXIS}
        points |= {n: state[n][:, columns] for n in ("undefined_at", "witnesses") if n in state}
        points = {n: xp.nan_to_num(rows, posinf=0) for n, rows in {**points, "home": home}.items()}
        noted = layout.unflatten(xp.concatenate([*points.values()])[None])
        draws, values = at_each(self.values, (result.draws, noted))
        flat = flattened({name: concrete(values[name]) for name in self.latent})[1][0]
        xp, ends = namespace(flat), np.cumsum([len(rows) for rows in points.values()])
        shown = dict(zip(points, xp.split(flat, ends[:-1]), strict=True))
        (home,) = shown.pop("home")
        for name in _ALONG_AN_AXIS:
            (there,) = shown[name]
            column = xp.argmax(xp.abs(there - home) / (xp.abs(there) + xp.abs(home) + 1e-30))
            shown[name] = xp.asarray([column, state[name][1], there[column]])
        if "witnesses" in state:
            shown["witnesses"] = xp.column_stack([shown["witnesses"], state["witnesses"][:, -1]])
        own = {part.name: getattr(result, part.name) for part in fields(Result)}
        return ModelResult(
            **own | {"draws": draws},
            places=shown,
            latent=self.latent,
            unrounded=self.unrounded,
            model=self if not is_traced(result) else None,
        )


def at_each(function: Any, draws: tuple[Any, ...]) -> tuple[Any, ...]:
    """A function of one position, at all of several pytrees with leading axes (chain, draw)."""
    return compiled(lambda draws: tuple(over_draws(function, part) for part in draws), draws)


@partial(
    jax.tree_util.register_dataclass,
    data_fields=[part.name for part in fields(Result)] + ["places"],
    meta_fields=["latent", "unrounded"],
    drop_fields=["model"],
)
@dataclass(frozen=True, repr=False)
class ModelResult(Result):
    """A `Result` whose draws are the values of sites. Its `state` stays unconstrained.

    Attributes:
        places: The points of `state` that warnings name, as values of the latent sites.
        model: What gives the log likelihood. It holds code, so a transformation or a pickle leaves
            it behind.
    """

    places: Any = None
    latent: tuple[str, ...] = ()
    unrounded: tuple[str, ...] = ()
    model: Model | None = None

    def _judged(self) -> Draws:
        """The latent sites, for diagnostics. Integers and fixed entries cannot round."""
        sites = {name: np.asarray(self.draws[name]) for name in self.latent}
        names, flat = flattened(sites)

        def marked(holds: Any) -> np.ndarray:
            flags = {n: np.full((1, 1, *sites[n].shape[2:]), holds(n)) for n in sites}
            return flattened(flags)[1][0, 0]

        real = marked(lambda name: sites[name].dtype.kind == "f")
        flat = flat.astype(self.logdensity.dtype, copy=False)
        rounds = real & ~marked(self.unrounded.__contains__) & np.any(flat != flat[:1, :1], (0, 1))
        return Draws(names, flat, {**self.state, **self.places}, rounds, ~real)

    def _groups(self) -> dict[str, Any]:
        return {} if self.model is None else self.model.groups(self.draws)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "model": None}
