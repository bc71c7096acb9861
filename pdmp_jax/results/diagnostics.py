"""Say in plain words what may be wrong with the draws of a run."""

from functools import partial
from typing import Any

import numpy as np

from pdmp_jax.results.flights import from_rejections, from_sticking, from_witnesses
from pdmp_jax.results.rounding import from_poles, from_precision
from pdmp_jax.results.scan import from_scan
from pdmp_jax.results.statistics import FEWEST_DRAWS, by_coordinate, plainly_mixed, statistic
from pdmp_jax.targets.layout import describe
from pdmp_jax.transitions.state import Info

_HIGHEST_R_HAT, _LOWEST_ESS = 1.01, 400
_SUSPECTS = 6  # of each kind; rank statistics for every coordinate could outlast the run


def totals(info: Info) -> Info:
    """Each count, summed over chains and draws without overflow."""
    return Info._make(int(np.sum(np.asarray(count), dtype=float)) for count in info)


def run_warnings(
    names: list[str],
    flat: np.ndarray,
    logdensity: np.ndarray,
    info: Info,
    state: dict[str, Any],
    *,
    strict: bool = True,
) -> list[str]:
    """Warnings for draws (chain, draw, coordinate). `state` is the run's saved state.

    A few draws from warm-up are not held to the `strict` limits on R-hat and ESS.
    """
    total, place, adjusted = totals(info), partial(describe, names), "undefined_at" in state
    # Tempering takes its own way round a jump that is seldom crossed.
    messages = [] if "replicas" in state else _from_events(total)
    if adjusted:
        chain = np.argmax(np.sum(np.asarray(info.num_undefined), axis=1))
        messages += from_rejections(total, place(np.asarray(state["undefined_at"])[chain]))
    whole = np.isfinite(logdensity).all(axis=1)
    if not whole.any() or flat.shape[1] < FEWEST_DRAWS:
        return messages
    flat, logdensity = (part if whole.all() else part[whole] for part in (flat, logdensity))
    labels, series = _suspects(names, flat, logdensity)
    messages += _from_stillness(names, flat, has_equalities="origin" in state)
    if adjusted:
        own = Info._make(np.asarray(part)[whole] for part in info)
        messages += from_sticking(labels, series, flat, own, place)
        messages += from_witnesses(
            np.asarray(state.get("witnesses", np.nan)), flat, logdensity, place
        )
    messages += from_scan(names, np.asarray(state["unvisited"]), logdensity.size)
    highest, lowest = (_HIGHEST_R_HAT, _LOWEST_ESS) if strict else (1.05 + 10 / flat.shape[1], 0)
    coarse = from_precision(names, flat, logdensity, state) or from_poles(names, flat)
    return coarse + messages + _from_mixing(labels, series, highest, lowest, "replicas" in state)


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


def _suspects(names: list[str], flat: np.ndarray, logdensity: np.ndarray) -> tuple[Any, Any]:
    """The coordinates that move least or differ most among the chains, and the log density."""

    def shares(part: np.ndarray) -> np.ndarray:
        steps = np.mean(np.diff(part, axis=1) ** 2, axis=(0, 1), dtype=float)
        between = part.mean(axis=1, dtype=float).var(axis=0)
        return np.stack([steps, between]) / part.var(axis=(0, 1), dtype=float)

    with np.errstate(all="ignore"):
        moves, apart = by_coordinate(shares, flat)
    chosen = np.union1d(np.argsort(moves)[:_SUSPECTS], np.argsort(-apart)[:_SUSPECTS])
    series = np.concatenate([np.moveaxis(flat[..., chosen], -1, 0), logdensity[None]])
    return [*(names[i] for i in chosen), "the log density"], series


def _from_mixing(
    labels: list[str], series: np.ndarray, highest: float, lowest: float, tempered: bool
) -> list[str]:
    if plainly_mixed(series, highest, lowest):
        return []
    r_hat = np.nan_to_num(statistic("rhat", series), nan=1.0, posinf=np.inf)
    ess = np.nan_to_num(statistic("ess", series), nan=np.inf)
    messages = []
    if r_hat.max() > highest:
        advice = "If it stays high, the density may be improper, or have separate modes: use "
        advice += "`tempering=True`."
        if tempered:
            advice = "Until it falls, trust neither the weights of the modes nor the normaliser."
        messages.append(
            f"The chains disagree: R-hat is {r_hat.max():.4g} for {labels[r_hat.argmax()]}, and "
            f"should be at most {_HIGHEST_R_HAT}. Raise `num_warmup` and `num_draws`. {advice}"
        )
    if ess.min() < lowest:
        messages.append(
            f"The effective sample size is only {ess.min():.0f} for {labels[ess.argmin()]}, and "
            f"should be at least {_LOWEST_ESS}. Raise `num_draws`, or continue with `resume`. "
            "A hierarchical model may mix faster in its non-centred form, θ = μ + τη."
        )
    return messages
