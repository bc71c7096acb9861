"""Recognise a knot for each subject, as in a broken-stick model with random change points."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from pdmp_jax.targets.blocks import MANY, Family, families_of
from pdmp_jax.targets.jumps import moving_surfaces
from pdmp_jax.targets.parts import Opened
from pdmp_jax.targets.piecewise import Chart, Piecewise

_ROWS = 3  # the fewest observations for each knot; a kink in a prior or a bound has fewer


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Knots:
    """A plate whose latents are the knots. Flights move them too, but not from mode to mode."""

    family: Family
    consts: list[Any]
    places, place_columns = None, ()

    def __repr__(self) -> str:
        return f"Carried moves:\n  {self.family}"


def knots_of(target: Piecewise) -> Knots | None:
    """The first leaf with many knots, each with observations and other effects of its own."""
    original, sites = target.density.original, target.sites
    wanted = tuple(site.operation in ("max", "min") and site.num_surfaces > 0 for site in sites)
    count = sum(site.num_surfaces for site, flag in zip(sites, wanted, strict=True) if flag)
    usable = original.bears_far_points and target.program.refusal is None
    if (
        not usable
        or type(target.chart) is not Chart
        or min(target.dimension // 2, count // _ROWS) < MANY
    ):
        return None
    bending, opened = moving_surfaces(target, wanted), Opened.of(target.density)
    for leaf in jax.tree.leaves(target.layout.columns):
        own = bending & np.isin(np.arange(target.dimension), leaf)
        if MANY <= own.sum() <= min(count / _ROWS, np.sum(~bending)):
            (family,) = families_of(target, opened, own, ~bending)
            if family.is_plate and len(family.columns) > 1:
                return Knots(family, opened.consts)
    return None
