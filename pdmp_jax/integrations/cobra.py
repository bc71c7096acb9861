"""Draws of the fluxes of a `cobra.Model`."""

from collections.abc import Callable, Iterator, Mapping
from difflib import get_close_matches
from functools import partial
from typing import Any

import jax
import numpy as np
import scipy
from chex import PRNGKey
from jax import Array

from pdmp_jax.extras import optional
from pdmp_jax.inference.sample import sample
from pdmp_jax.presolve.system import System
from pdmp_jax.targets.polytope import Polytope

__all__ = ["flux_polytope", "sample_fluxes"]


@jax.tree_util.register_static
class FluxPolytope(Polytope):
    """A polytope whose first coordinates are the fluxes of `reactions`."""

    reactions: list[str]


class _Fluxes(Mapping[str, Array]):
    def __init__(self, places: dict[str, int], values: Array) -> None:
        self._places, self._values = places, values

    def __getitem__(self, reaction: str) -> Array:
        if reaction not in self._places:
            names = {name.lower(): name for name in self._places}
            near = [names[name] for name in get_close_matches(str(reaction).lower(), names)]
            raise KeyError(f"The model has no reaction {reaction!r}. The nearest are {near}.")
        return self._values[self._places[reaction]]

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)


def _by_reaction(logdensity_fn: Any, reactions: list[str], values: Array) -> Any:
    return logdensity_fn(_Fluxes({name: i for i, name in enumerate(reactions)}, values))


def sample_fluxes(
    rng_key: PRNGKey,
    model: Any,
    logdensity_fn: Callable[[Mapping[str, Array]], Any] | None = None,
    **options: Any,
) -> Any:
    """Draw fluxes, in float64 whatever JAX's default is.

    Args:
        rng_key: A JAX random key.
        model: A `cobra.Model`, with its bounds and constraints as they are now; or the result of
            `flux_polytope`.
        logdensity_fn: A log density of the fluxes, which it reads by reaction. Uniform if left out.
        **options: Any keywords of `pdmp_jax.sample`, such as `num_draws`.

    Returns:
        A `pandas.DataFrame` with a column for each reaction, and a row for each draw, chain after
        chain.

    Example:
        ```python
        measured = lambda flux: -((flux["EX_o2_e"] + 20) / 0.5) ** 2 / 2
        draws = sample_fluxes(jax.random.key(0), model, measured)
        ```
    """
    pandas = optional("pandas", "cobra")
    if not isinstance(model, FluxPolytope):
        body = flux_polytope(model, logdensity_fn, progress_bar=options.get("progress_bar"))
    elif logdensity_fn is None:
        body = model
    else:
        body = model.with_density(partial(_by_reaction, logdensity_fn, model.reactions))
    with jax.enable_x64(True):
        draws = np.asarray(sample(rng_key, body, None, **options).draws)
    rows = draws.reshape(-1, draws.shape[-1])[:, : len(body.reactions)]
    return pandas.DataFrame(rows, columns=body.reactions, copy=True)


def flux_polytope(
    model: Any,
    logdensity_fn: Callable[[Mapping[str, Array]], Any] | None = None,
    *,
    progress_bar: bool | None = None,
) -> FluxPolytope:
    """The `polytope` of a model, to keep or pickle so that its presolve is paid for once.

    `logdensity_fn` reads the fluxes by reaction. The coordinates, which `pdmp_jax.sample` returns
    and `with_density` passes as a vector, are the fluxes in the order of `model.reactions`, and
    then any variables that were added to the model.

    Example:
        ```python
        body = flux_polytope(model)
        draws = sample_fluxes(jax.random.key(0), body)
        ```
    """
    if not isinstance(model, optional("cobra", "cobra").Model):
        raise TypeError(f"model must be a cobra.Model, not {type(model).__name__}.")
    reactions = [reaction.id for reaction in model.reactions]
    density = None if logdensity_fn is None else partial(_by_reaction, logdensity_fn, reactions)
    body = FluxPolytope(density, _system(model), progress_bar)
    body.reactions = reactions
    return body


def _ends(item: Any) -> tuple[float, float]:
    return -np.inf if item.lb is None else item.lb, np.inf if item.ub is None else item.ub


def _system(model: Any) -> System:
    """The solver's constraints, in net fluxes. cobra writes each as forward less reverse."""
    variables, constraints = list(model.variables), list(model.constraints)
    if faulty := [v.name for v in variables if v.type != "continuous"] + [
        c.name for c in constraints if not c.is_Linear or c.indicator_variable is not None
    ]:
        raise ValueError(f"Only continuous variables and linear constraints can be used: {faulty}.")
    places = {variable.name: place for place, variable in enumerate(variables)}
    entries = scipy.sparse.lil_array((len(constraints), len(variables)))
    for row, constraint in enumerate(constraints):
        for variable, value in constraint.get_linear_coefficients(constraint.variables).items():
            entries[row, places[variable.name]] = float(value)
    matrix, ends = entries.tocsc(), np.array([_ends(variable) for variable in variables], float)

    reactions = list(model.reactions)
    forward = np.array([places[reaction.forward_variable.name] for reaction in reactions])
    reverse = np.array([places[reaction.reverse_variable.name] for reaction in reactions])
    others = np.setdiff1d(np.arange(len(variables)), [forward, reverse])
    runs_forward, runs_back = ends[forward, 1] > 0, ends[reverse, 1] > 0
    apart = (matrix[:, forward] + matrix[:, reverse]).multiply(runs_forward & runs_back)
    for row, column in zip(*apart.nonzero(), strict=True):
        raise ValueError(
            f"The constraint {constraints[row].name} is not linear in the net flux of "
            f"{reactions[column].id}. Write it with `flux_expression`, or split that reaction in "
            "two irreversible ones."
        )
    net = matrix[:, forward].multiply(runs_forward) - matrix[:, reverse].multiply(~runs_forward)
    rows = np.array([_ends(constraint) for constraint in constraints], float).reshape(-1, 2)
    low, high = np.concatenate([ends[forward] - ends[reverse, ::-1], ends[others], rows]).T
    names = [reaction.id for reaction in reactions] + [variables[place].name for place in others]
    names += [constraint.name for constraint in constraints]
    return System.of(scipy.sparse.hstack([net, matrix[:, others]]), low, high, names)
