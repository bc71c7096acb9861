"""Choose an arm and a flight time, by the progress of the slowest quantity for each unit of cost.

An entrant is an arm with one of a ladder of flight times. Each window of warm-up measures one: an
arm that is still untried and could win, a neighbour of the leader, or the leader again.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pdmp_jax.adaptation.arms import Arm, Prices
from pdmp_jax.adaptation.window import Window
from pdmp_jax.xla.eager import namespace, pick

_RUNGS = np.arange(-4, 7)
_HOME = 4  # the rung of a quarter turn
_FEW_KICKS, _MOST_KICKS = 8, 1024
# From one draw to the next, the slowest autocorrelation should decay by this much. While it is
# only being measured, less will do.
_DECAY, _TRIAL_DECAY = 1.5, 0.8


class Pace(NamedTuple):
    """How one entrant flies."""

    num_kicks: Any
    flight_time: Any
    num_flights: Any


class Standings(NamedTuple):
    """For each entrant, what its windows have shown.

    Attributes:
        score: The log of the effective draws for a unit of cost; −∞ if it is untried.
        decay: That of the slowest autocorrelation, in one flight.
        cost: That of one flight.
        doubt: How much the score may be too low: the reference improves while an entrant waits.
        step: For each arm, the latest time between kicks; zero if there is none yet.
        slowness: For each coordinate and each square, its autocorrelation in earlier windows.
    """

    score: Any
    decay: Any
    cost: Any
    num_kicks: Any
    flight_time: Any
    doubt: Any
    step: Any
    slowness: Any

    @classmethod
    def empty(cls, num_arms: int, size: int, dtype: Any) -> "Standings":
        ones = np.ones(num_arms * len(_RUNGS), dtype)
        return cls(
            -np.inf * ones,
            ones,
            ones,
            ones,
            ones,
            0 * ones,
            0 * ones[:num_arms],
            np.zeros((2, size), dtype),
        )

    @property
    def leader(self) -> Any:
        return namespace(self.score).argmax(self.score)


def arm_of(entrant: Any) -> Any:
    return entrant // len(_RUNGS)


def home_of(arm: Any) -> Any:
    """An arm's first entrant."""
    return arm * len(_RUNGS) + _HOME


def longest_time(entrant: Any) -> Any:
    """An entrant's place on the ladder, as a flight time."""
    return pick(math.pi / 2 * 2.0**_RUNGS, entrant % len(_RUNGS))


def next_entrant(standings: Standings, arms: Arm, urgency: Any, closing: Any) -> Any:
    """`urgency` is 3 or 2 for an arm to be tried first, and 1 if only when there is time."""
    xp, (score, *_) = namespace(standings, urgency, closing), standings
    entrants, leader = np.arange(len(score)), standings.leader
    arm, rung = arm_of(entrants), entrants % len(_RUNGS)
    untried, best = score == -np.inf, xp.max(score)

    # Without kicks, a flight that rejections keep short would be the same on another rung, and an
    # ellipse that meets nothing is at its best at a quarter turn.
    full = pick(standings.flight_time, leader) > 0.7 * longest_time(leader)
    bends = arms.curved & ~arms.kicked
    climbs = arms.kicked[arm] | full & (~bends[arm] | arms.looped[arm] & (rung <= _HOME + 1))
    beside = (arm == arm_of(leader)) & (xp.abs(entrants - leader) == 1) & climbs & (best > -np.inf)
    fresh = xp.where(rung == _HOME, xp.asarray([0, 1, 4, 5])[pick(urgency, arm)], 0)
    priority = untried * xp.maximum(fresh, beside * (2 + (entrants > leader)))
    again = xp.argmax(score + xp.where(closing, 0, standings.doubt))
    trial = (xp.max(priority) > 0) & (~closing | (best == -np.inf))
    return xp.where(trial, xp.argmax(priority), xp.where(best > -np.inf, again, _HOME))


def pace_of(
    standings: Standings,
    entrant: Any,
    arm: Arm,
    price: Prices,
    step: Any,
    budgets: tuple[Any, Any],
    closing: Any,
) -> Pace:
    """The pace for an entrant's next window, or for the draws.

    `step` is a first guess at the time between kicks. `budgets` are the least and the most that
    one draw should cost.
    """
    xp, (least, most) = namespace(standings, entrant, step, closing), budgets
    leader, tried = standings.leader, pick(standings.score, entrant) > -np.inf
    started = xp.max(standings.score) > -np.inf
    related = tried | started & (arm_of(leader) == arm_of(entrant))
    _, decay, cost, kicks, time = (pick(a, xp.where(tried, entrant, leader)) for a in standings[:5])

    # A challenger gets the leader's budget, which is enough to show it better or worse.
    aim = xp.where(closing, _DECAY, _TRIAL_DECAY)
    leading = pick(standings.cost * xp.maximum(aim / standings.decay, 1), leader)
    budget = xp.where(started, xp.minimum(leading, most), 10 * price.of(0, 0))

    limit, affordable = longest_time(entrant), xp.minimum(2 * budget, most) / price.kick
    latest = pick(standings.step, arm_of(entrant))
    step = xp.where(latest > 0, latest, step)
    wanted = xp.minimum(limit / step, xp.clip(affordable, _FEW_KICKS, _MOST_KICKS))
    wanted = xp.where(arm.kicked, xp.maximum(xp.round(wanted), 1), 0)
    flight_time = xp.where(arm.kicked, xp.minimum(wanted * step, 1.3 * limit), limit)
    keeps = tried & (closing | ~arm.kicked)
    num_kicks, flight_time = xp.where(keeps, kicks, wanted), xp.where(keeps, time, flight_time)

    growth = xp.where(arm.kicked, num_kicks / xp.maximum(kicks, 1), flight_time / time)
    own_cost = xp.where(related, cost * growth, price.of(num_kicks, 0))
    leads = started & (entrant == leader)
    count = xp.where(leads, xp.ceil(aim / decay - 0.25), xp.round(budget / own_cost))
    count = xp.minimum(xp.maximum(count, xp.floor(least / own_cost)), xp.floor(most / own_cost))
    blind = arm.looped & ~related  # its events, and so its cost, are unknown
    return Pace(num_kicks, flight_time, xp.where(blind, 1, xp.maximum(count, 1)))


def scored(
    standings: Standings, entrant: Any, pace: Pace, window: Window, cost: Any, handicap: Any
) -> Standings:
    """The standings after a window at this pace, in which a draw cost `cost`."""
    xp = namespace(standings, entrant, pace, window)
    lasting, slowness = _persistence(window, standings.slowness)
    score = xp.log((1 - lasting) / (1 + lasting) / cost * handicap)
    # A decay far from one is poorly measured, so the number of flights changes by steps.
    decay = xp.clip(-xp.log(xp.maximum(lasting, 1e-3)), 0.25, 3) / pace.num_flights
    here = np.arange(len(standings.score)) == entrant
    before, earlier = pick(standings.score, entrant), pick(standings.decay, entrant)
    tried = before > -np.inf
    # A gain beyond chance comes from a better reference, which the others would gain from too.
    gain = xp.maximum(score - xp.where(tried, before, score) - 0.5, 0)
    score = xp.where(tried, (score + xp.where(tried, before, 0) + gain) / 2, score)
    # Times are averaged, not rates: a window that has missed a rare, slow event looks quick.
    measured = tried & (lasting < 0.75) & (earlier * pace.num_flights < 4)
    decay = xp.where(measured, 1 / (0.4 / decay + 0.6 / earlier), decay)

    stretch = pace.flight_time / longest_time(entrant)
    doubt = xp.where(tried, 0, xp.where((pace.num_kicks > 0) & (stretch < 0.5), 0.7, 0.15))
    news = score, decay, cost / pace.num_flights, pace.num_kicks, pace.flight_time, doubt
    olds = (*standings[:5], standings.doubt + 0.08 + gain)
    sound = here & xp.isfinite(score) & xp.isfinite(pace.flight_time)
    columns = (
        xp.where(sound, new, old).astype(old.dtype) for new, old in zip(news, olds, strict=True)
    )
    step = pace.flight_time / xp.maximum(pace.num_kicks, 1)
    own = (np.arange(len(standings.step)) == arm_of(entrant)) & (step > 0)
    rest = xp.where(own, step, standings.step), xp.nan_to_num(slowness)
    return Standings._make([*columns, *(part.astype(standings.step.dtype) for part in rest)])


def _persistence(window: Window, slowness: Any) -> tuple[Any, Any]:
    """The lag-one autocorrelation of the slowest coordinate, square or log density.

    The largest of thousands of estimates would be mostly noise. So earlier windows say which are
    slow, and this one says how slow they are.
    """
    xp = namespace(window, slowness)
    offsets = window.centred(window.trace.points)[0]
    largest = xp.max(xp.abs(offsets), axis=(0, 1))
    standard = offsets / xp.where(largest > 0, largest, 1)
    level = window.centred(window.trace.logdensity[..., None])[0]
    groups = standard, window.centred(standard**2)[0], level
    noise = window.size**-0.5

    found, lastings = [], []
    for series, earlier in zip(groups, (*slowness, slowness[0, :1]), strict=True):
        first, *later = (window.autocorrelation(series, lag) for lag in (1, 2, 4))
        if series is standard:  # one that has not moved at all
            first = xp.where(largest > 0, first, 1)
        weights = xp.exp((earlier - xp.max(earlier)) / noise)
        weights /= xp.sum(weights)
        lastings.append(weights @ first)
        # A slow part under a fast one shows at later lags. One that dips and returns is an orbit.
        chance, floor = 1.5 * noise * xp.sqrt(weights @ weights) + 0.03, lastings[-1]
        for lag, values in zip((2, 4), later, strict=True):
            floor = xp.minimum(floor, weights @ values)
            lastings.append(xp.maximum(floor - chance * lag / 2, 0) ** (1 / lag))
        found.append(xp.arctanh(xp.clip(first, 0, 0.95)))
    # Chains that seldom move can look quick by their few jumps.
    still = window.mean(xp.all(xp.diff(offsets, axis=1, prepend=offsets[:, 1:2]) == 0, axis=-1))
    lasting = xp.clip(xp.max(xp.stack([*lastings, still])), 0, 0.999)
    return lasting, 0.6 * slowness + 0.4 * xp.stack(found[:2])
