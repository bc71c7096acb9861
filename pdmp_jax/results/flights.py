"""What the flights of an adjusted run show: what was chosen, and whether a chain stuck."""

import math
from typing import Any

import numpy as np

from pdmp_jax.kernels.flights import count_flights
from pdmp_jax.kernels.halving import MOST_HALVINGS
from pdmp_jax.kernels.state import Info
from pdmp_jax.mixing import by_coordinate
from pdmp_jax.samplers.adjusted import Adjusted, Stops

_REMEDY = (
    "If it is a heavy tail, or a wall at which the density is unbounded, make a change of "
    "variables, such as a logarithm. Otherwise raise `num_warmup`, lengthen `step_time`, or leave "
    "out any `sampler` that you chose."
)
# A run of equal draws this long, and this share of the chain, moves its averages.
_LONGEST_STAY, _LONGEST_SHARE = 25, 0.01
# At the edge of what the chains have seen, it is a bad sign if flights succeed less than one of
# these shares as often as elsewhere, and the next draw is still there with more than this chance.
_EDGE, _BAD_SIGNS = 0.01, ((0.1, 0.35), (0.17, 0.5), (0.25, 0.7))
_FEWEST_VISITS = 5
_TALL = 4.0  # a log density that rises less than this above its median has no peak to speak of


def described(sampler: Adjusted, step_time: Any, info: Info, num_moved: int) -> str:
    """The choices of warm-up, and the acceptance, in a line."""
    degrees, stops = float(sampler.degrees_of_freedom), Stops(int(sampler.stops))
    nonstop = stops == Stops.NONE and not sampler.named
    law = f"Student-t (ν = {degrees:g})" if nonstop and degrees < math.inf else "Gaussian"
    path = f"ellipses on a {law} reference" if sampler.frequency else "straight lines"
    kept = {
        Stops.NONE: "no stops",
        Stops.WALLS: "stops at walls",
        Stops.JUMPS: "stops at any wall or jump",
    }
    count = int(count_flights(np.asarray(step_time), np.asarray(sampler.flight_time)))
    parts = [
        sampler.dynamics.name if sampler.named else path,
        "folding at bounds" if nonstop and np.any(info.num_hits) else kept[stops],
        _counted(int(sampler.num_kicks), "kick"),
    ]
    if warped := int(np.sum(np.asarray(sampler.warped))):
        parts.append(f"{_counted(warped, 'coordinate')} on a log scale")
    if sampler.likelihoods is not None and (
        scaled := sum(np.isfinite(sampler.likelihoods[0]).tolist())
    ):
        parts.append(f"{_counted(scaled, 'effect')} under conditional scales")
    accepted = f"{np.mean(np.asarray(info.acceptance)):.0%} accepted"
    line = f"Adjusted process: {', '.join(parts)}; {_counted(count, 'flight')} a draw, {accepted}."
    if sampler.reaches is not None:
        flown = f", each with a flight of the rest: {', '.join(parts[2:])}, {accepted}"
        line = f"Local moves of the latents: {_counted(count, 'sweep')} a draw"
        line += flown * bool(np.any(info.num_refreshments)) + "."
    line += " Carried moves as well." * (sampler.landmarks is not None)
    moves = f" Warm-up rescued chains from places of negligible mass {_counted(num_moved, 'time')}."
    return line + moves * bool(num_moved)


def _counted(count: int, noun: str) -> str:
    return f"{count or 'no'} {noun}{'s' * (count != 1)}"


def from_rejections(total: Info, place: str, infinite: bool) -> list[str]:
    """Warnings of flights that were rejected for other reasons than the density's height."""
    messages = []
    if total.num_undefined and infinite:
        messages.append(
            f"The log density is +inf at {place}. Such proposals were rejected, "
            f"{total.num_undefined} in all. Unless that is a pole, met by rounding, the density is "
            "improper. Where it should be zero, return -jnp.inf."
        )
    elif total.num_undefined:
        messages.append(
            f"The log density was NaN or +inf at {_counted(total.num_undefined, 'proposal')}, one "
            f"of them at {place}. They were rejected, so the draws are right if the density is "
            "zero there. To say so, write jnp.where(allowed, value, -jnp.inf)."
        )
    if total.num_abandoned > 0.01 * total.num_refreshments:
        messages.append(
            f"{total.num_abandoned} flights were abandoned after too many events, or at a surface "
            "where the jump is NaN, so the chains may have avoided a part of the support. Raise "
            "`max_events`, or pass the surfaces with sampler=adjusted(stops='none')."
        )
    return messages


def from_divergences(names: list[str], flat: np.ndarray, counts: np.ndarray) -> list[str]:
    """A warning of a region that is too curved to enter, by the coordinate that best marks it."""
    diverged = counts[:, 1:] > 0
    if np.sum(diverged) < _FEWEST_VISITS:
        return []
    with np.errstate(all="ignore"):
        shifts = (flat[:, :-1][diverged].mean(axis=0) - flat.mean(axis=(0, 1))) / flat.std((0, 1))
    axis = np.argmax(np.abs(np.nan_to_num(shifts)))
    # A flight can diverge far from the draw before it, and then the largest shift is noise.
    chance = (2.5 + np.sqrt(2 * np.log(len(names)))) / np.sqrt(np.sum(diverged))
    side = "high" if shifts[axis] > 0 else "low"
    where = f", mostly where {names[axis]} is {side}" if abs(shifts[axis]) > chance else ""
    return [
        f"Flights diverged in {np.sum(diverged)} draws, even with a step {2**MOST_HALVINGS} times "
        f"shorter than usual{where}. The chains may be unable to enter a region there. Write the "
        "model so that no parameter sets the spread of others, or give it a prior that stays away."
    ]


def from_sticking(
    labels: list[str],
    series: np.ndarray,
    flat: np.ndarray,
    info: Info,
    place: Any,
    whole: bool,
    carried: bool,
    rescaled: bool,
    scaled: bool,
) -> list[str]:
    """Warnings of places that flights cannot leave, and so can hardly enter.

    `series` (label, chain, draw) holds the slowest quantities, and last the log density.
    `place(point)` names a point. If all coordinates are `whole` numbers, a chain whose flights are
    accepted is not stuck, though its draws may not change. With `carried` moves, an edge of the
    draws that flights fit badly is left and reached by those. So is the peak of a funnel whose
    latents are `rescaled`. Where effects are `scaled` instead, a tall peak is expected, and fewer
    flights must be accepted there to speak against it.
    """
    moved = np.any(flat[:, 1:] != flat[:, :-1], axis=-1) | whole & (info.acceptance[:, 1:] > 0.1)
    steps = np.arange(moved.shape[1])
    stays = steps - np.maximum.accumulate(np.where(moved, steps, -1), axis=1)
    chain, draw = np.unravel_index(np.argmax(stays), stays.shape)
    if stays[chain, draw] >= max(_LONGEST_STAY, _LONGEST_SHARE * len(steps)):
        return [
            f"A chain stuck for {stays[chain, draw]} draws at {place(flat[chain, draw])}, so the "
            f"weight of that region is barely known. {_REMEDY}"
        ]
    is_smooth = not (rescaled or np.any(info.num_jump_hits))
    if is_smooth and (messages := _from_peak(series[-1], info.acceptance, 0.25 if scaled else 0.5)):
        return messages
    if carried:
        return []
    rates, count = info.acceptance[:, 1:].ravel(), int(_EDGE * moved.size)
    for label, values in zip(labels, series, strict=True):
        before, after = values[:, :-1].ravel(), values[:, 1:].ravel()
        order = np.argsort(before)
        for side, edge in (("lowest", order[:count]), ("highest", order[::-1][:count])):
            if count < 10:
                return []
            # A value that the chains come back to is an atom at a bound, with nothing beyond it.
            if np.sum((after == before[edge[0]]) & (before != after)) >= _FEWEST_VISITS:
                continue
            share = rates[edge].mean() / max(rates.mean(), 1e-12)
            stay = np.mean((after[edge] - before[edge[-1]]) * (1 if side == "highest" else -1) >= 0)
            if any(share < least and stay > most for least, most in _BAD_SIGNS):
                return [
                    f"The chains stick where {label} is {side}: {rates[edge].mean():.1%} of "
                    f"flights from there are accepted, against {rates.mean():.0%} in all, so they "
                    f"may be missing what lies beyond. {_REMEDY}"
                ]
    return []


def _from_peak(logdensity: np.ndarray, acceptance: np.ndarray, least: float) -> list[str]:
    """A bounded density's log has its long tail below. One above means a pole, or a funnel."""
    before, rates = logdensity[:, :-1].ravel(), acceptance[:, 1:].ravel()
    low, middle, upper, high = np.quantile(before, [_EDGE, 0.5, 0.9, 1 - _EDGE])
    if _EDGE * before.size < 10 or high - middle < max(middle - low, _TALL):
        return []
    if high - upper < (high - middle) / 3:  # no tail, but a plateau, such as a jump leads to
        return []
    if (rate := rates[before >= high].mean()) >= least * rates.mean():
        return []
    return [
        f"The chains stick where the log density is highest, {high - middle:.0f} above its median: "
        f"{rate:.1%} of flights from there are accepted, against {rates.mean():.0%} in all. The "
        "density may have a pole or the neck of a funnel there, and mass may be missing. For a "
        "pole at a wall, sample the logarithm of the distance to it. For a funnel, integrate the "
        "effects out, or write them in the non-centred form."
    ]


def _median_deviation(flat: np.ndarray) -> np.ndarray:
    return np.median(np.abs(flat - np.median(flat, axis=1, keepdims=True)), axis=(0, 1))


def from_two_modes(
    two_modes: np.ndarray, flat: np.ndarray, logdensity: np.ndarray, place: Any
) -> list[str]:
    """A warning if the chains seldom pass between two modes that warm-up has seen.

    `two_modes` holds a point of each, followed by its log density. Two things tell them apart:
    the coordinate in which they differ most, and the log density if that differs much.
    """
    if not np.isfinite(two_modes).all():
        return []
    (home, away), gaps = two_modes, np.diff(two_modes, axis=0)[0].astype(float)
    spread = by_coordinate(_median_deviation, flat)
    axis = np.argmax(np.arctan2(np.abs(gaps[:-1]), spread))
    shares = [(flat[..., axis] - home[axis]) / gaps[axis]]
    if abs(gaps[-1]) > 6 + flat.shape[-1] ** 0.5:
        shares.append((logdensity - home[-1]) / gaps[-1])
    there, back = np.min(shares, axis=0) > 0.5, np.max(shares, axis=0) < 0.5
    sides = (np.diff(own[own | other]) for own, other in zip(there, back, strict=True))
    if (visits := int(sum(map(np.sum, sides))) // 2) >= _FEWEST_VISITS:
        return []
    return [
        f"Warm-up found mass both at {place(home[:-1])} and at {place(away[:-1])}. The chains made "
        f"{_counted(visits, 'round trip')} between them, so the weight of each is barely known. "
        "Use `tempering=True`."
    ]
