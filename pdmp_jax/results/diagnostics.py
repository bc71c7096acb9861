"""Say in plain words what may be wrong with the draws of a run."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pdmp_jax.kernels.state import Info
from pdmp_jax.mixing import FEWEST_DRAWS, ess_bulk, r_hat, slowest
from pdmp_jax.results.flights import (
    from_divergences,
    from_rejections,
    from_sticking,
    from_two_modes,
)
from pdmp_jax.results.latents import from_range, from_structure
from pdmp_jax.results.missed import from_barrier, from_funnel, from_scan
from pdmp_jax.results.rounding import from_noise, from_poles, from_precision
from pdmp_jax.targets.layout import describe

_LOWEST_ESS = 400  # with which R-hat may be 1.01


class Draws(NamedTuple):
    """What is judged of a run, in the user's names and values.

    Attributes:
        flat: The draws, with axes (chain, draw, coordinate).
        state: The saved state, whose points are in the same coordinates.
        rounds: For each coordinate, whether rounding could harm it.
        integers: For each, whether it is one. A flight may well leave those as they are.
    """

    names: list[str]
    flat: np.ndarray
    state: Mapping[str, Any]
    rounds: np.ndarray
    integers: np.ndarray


def totals(info: Info) -> Info:
    """Each count, summed over chains and draws without overflow."""
    return Info._make(int(np.sum(np.asarray(count), dtype=float)) for count in info)


def run_warnings(draws: Draws, logdensity: np.ndarray, info: Info, trial: bool) -> list[str]:
    """The warnings for a run. A `trial` stands for another, so its limits follow its length."""
    names, flat, state, rounds, integers = draws
    total, place = totals(info), partial(describe, names)
    adjusted, tempered = "undefined_at" in state, "replicas" in state
    # Tempering takes its own way round a jump that is seldom crossed.
    messages = [] if tempered else _from_events(total)
    messages = messages or from_barrier(names, np.asarray(state.get("barrier", (0, 0, 0))))
    if adjusted:
        infinite = np.asarray(state.get("infinite", False))
        chain = np.argmax(infinite if infinite.any() else np.sum(info.num_undefined, axis=1))
        where = place(np.asarray(state["undefined_at"])[chain])
        if "reaches" in state:
            messages += from_structure(total.num_abandoned, state)
            total = total._replace(num_abandoned=0)
        messages += from_rejections(total, where, bool(infinite.any()))
    whole = np.isfinite(logdensity).all(axis=1)
    if not whole.any() or flat.shape[1] < FEWEST_DRAWS:
        return messages
    flat, logdensity = (part if whole.all() else part[whole] for part in (flat, logdensity))
    suspects = slowest(flat)
    labels = [*(names[i] for i in suspects), "the log density"]
    series = np.concatenate([np.moveaxis(flat[..., suspects], -1, 0), logdensity[None]])
    real_names = [name for name, flag in zip(names, rounds, strict=True) if flag]
    reals = flat if rounds.all() else flat[..., rounds]
    coarse, stuck = from_noise(logdensity, state), []
    if real_names:
        messages += _from_stillness(real_names, reals, has_equalities="origin" in state)
        coarse = from_precision(real_names, reals, state) or coarse or from_poles(real_names, reals)
    coarse += from_range(names, flat, integers) if integers.any() else []
    if adjusted:
        own = Info._make(np.asarray(part)[whole] for part in info)
        scaled = bool(np.isfinite(np.asarray(state.get("likelihoods", [np.nan]))[0]).any())
        kinds = bool(integers.all()), "landmarks" in state, "rescaled" in state, scaled
        stuck = from_sticking(labels, series, flat, own, place, *kinds)
        stuck = from_divergences(names, flat, own.num_divergences) or stuck
        witnesses = np.asarray(state.get("witnesses", np.nan))
        messages += stuck + from_two_modes(witnesses, flat, logdensity, place)
    messages += from_scan(names, np.asarray(state["unvisited"]), logdensity.size, tempered)
    lowest = min(_LOWEST_ESS, logdensity.size // 10) if trial else _LOWEST_ESS
    slow = _from_mixing(labels, series, lowest, tempered, len(names))
    # The mean of a long segment is better known than that of a short one, which looks like a
    # funnel. Carried moves handle that, so runs that have them are not blamed on one.
    unexplained = bool(stuck or slow) and "landmarks" not in state
    funnel = from_funnel(names, flat, np.asarray(state.get("neck", (0, 0, 0))), unexplained)
    return coarse + messages + slow + funnel


def _from_stillness(names: list[str], flat: np.ndarray, has_equalities: bool) -> list[str]:
    still = ~np.any(np.ptp(flat, axis=1), axis=0)
    if still.all():
        return ["The chains did not move at all. Check `step_time`, `basis` and the dtype."]
    frozen = still & np.any(flat[:, 0], axis=0)  # zero is where an atom is
    if has_equalities or not frozen.any():
        return []
    return [
        f"The chains did not move at all in {names[np.argmax(frozen)]}, whose steps may be lost to "
        "rounding. Centre and scale it, or use float64."
    ]


def _from_events(total: Info) -> list[str]:
    messages = []
    # A smaller share is left to the summary.
    if total.num_bound_violations > 1e-3 * total.num_bounces:
        messages.append(
            f"A bounce rate was above its estimated bound {total.num_bound_violations} times in "
            f"{total.num_bounces} bounces. The bound was tightened each time, but the draws "
            "are biased, perhaps by many times that share. Shorten `cell_time`, or give a "
            "`lipschitz` bound."
        )
    hits, crossings = total.num_jump_hits, total.num_jump_crossings
    if hits >= 20 and crossings < min(0.02 * int(hits), 100):
        messages.append(
            f"Boundaries were hit {hits} times and crossed only {crossings} times, so the weight "
            "of the regions beyond is barely known. If they hold mass, use "
            "`tempering=True`, or reparameterise so that the two sides meet where both are likely."
        )
    return messages


def _from_mixing(
    labels: list[str], series: np.ndarray, lowest: int, tempered: bool, size: int
) -> list[str]:
    # By chance alone, R-hat − 1 goes as 1 / ESS, and the largest of many grows as their logarithm.
    highest = 1 + max(4, 3 + np.log10(size)) / lowest if lowest else np.inf
    ratio = np.nan_to_num(r_hat(series), nan=1.0, posinf=np.inf)
    ess = np.nan_to_num(ess_bulk(series), nan=np.inf)
    messages = []
    if ratio.max() > highest:
        advice = "If it stays high, the density may be improper, or have separate modes: use "
        advice += "`tempering=True`."
        if tempered:
            advice = "Until it falls, trust neither the weights of the modes nor the normaliser."
        messages.append(
            f"The chains disagree: R-hat is {ratio.max():.5g} for {labels[ratio.argmax()]}, and "
            f"should be at most {highest:.5g}. Raise `num_warmup` and `num_draws`. {advice}"
        )
    if ess.min() < lowest:
        messages.append(
            f"The effective sample size is only {ess.min():.0f} for {labels[ess.argmin()]}, and "
            f"should be at least {lowest}. Raise `num_draws`, or continue with `resume`."
            + " Until then, trust neither the weights of the modes nor the normaliser."
            * tempered
        )
    return messages
