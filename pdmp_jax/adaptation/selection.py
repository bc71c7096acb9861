"""Choose a way of flying and a flight time, by the slowest quantity's progress for its cost.

A trial is a candidate with one of a range of flight times. Each window measures one: a candidate
that is still untried and could win, a neighbour of the leader, or the leader again.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pdmp_jax.adaptation.candidates import Candidate, Prices
from pdmp_jax.xla.eager import Values, either, namespace, pick

_TIMES = math.pi / 2 * 2.0 ** np.arange(-4, 7)
_QUARTER_TURN = 4  # its place among those
CLOSING = 3  # the last windows, which only measure the leader
_FEW_KICKS, _MOST_KICKS = 8, 1024
# From one draw to the next, the slowest autocorrelation should decay by this much. While it is
# only being measured, less will do.
_DECAY, _TRIAL_DECAY = 1.5, 0.8


class Trajectory(NamedTuple):
    """The flights of one step."""

    num_kicks: Values
    flight_time: Values
    num_flights: Values


class Record(NamedTuple):
    """What the windows of one trial have shown.

    Attributes:
        score: The log of the effective draws for a unit of cost; −∞ if it is untried.
        decay: That of the slowest autocorrelation, in one flight.
        cost: That of one flight.
        doubt: How much the score may be too low: the reference improves while a trial waits.
        step: The latest time between kicks for its candidate; zero if there is none yet.
        longest: Its place in the range of flight times, as a time.
        candidate: The number of its candidate.
        age: How many windows have been scored since its last.
    """

    score: Values
    decay: Values
    cost: Values
    num_kicks: Values
    flight_time: Values
    doubt: Values
    step: Values
    longest: Values
    candidate: Values
    age: Values


class Scores(NamedTuple):
    """A row for each trial, whose columns are the fields of a `Record`."""

    table: Values

    @classmethod
    def empty(cls, num_candidates: int, dtype: Any) -> "Scores":
        rows = [
            Record(-np.inf, 1, 1, 1, 1, 0, 0, time, number, 0)
            for number in range(num_candidates)
            for time in _TIMES
        ]
        return cls(np.array(rows, dtype))

    @property
    def columns(self) -> Record:
        return Record._make(self.table.T)

    @property
    def best(self) -> Values:
        return self.table[:, 0].max()

    @property
    def leader(self) -> Values:
        return self.table[:, 0].argmax()

    def record(self, trial: Values) -> Record:
        return Record._make(pick(self.table, trial))

    def next_trial(
        self,
        candidates: Candidate,
        priorities: Values,
        closing: Values,
        shortens: bool = True,
        overshoots: bool = False,
    ) -> Values:
        """A priority is 3 or 2 for a candidate to be tried first, and 1 if only when there is time.

        With `closing`, nothing new is tried once there is a leader. Unless it `shortens`, no flight
        under a quarter turn is tried. If a straight flight past jumps `overshoots`, none of those
        is tried beyond one.
        """
        xp, trials = namespace(self, priorities, closing), np.arange(len(self.table))
        (number, place), leader = np.divmod(trials, len(_TIMES)), self.record(self.leader)
        score, started = self.columns.score, self.best > -np.inf
        # Without kicks, longer times are skipped if rejections already limit the flight, and past
        # a quarter of an ellipse, where a draw of a Gaussian is independent of the last.
        each = Candidate._make(column[number] for column in candidates)
        helps = ~(each.curved & ~each.kicked) | each.looped & (place <= _QUARTER_TURN + 1)
        varies = each.kicked | helps & (leader.flight_time > 0.7 * leader.longest)
        beside = (number == leader.candidate) & (xp.abs(trials - self.leader) == 1) & varies
        beside &= shortens | (place >= _QUARTER_TURN)
        beside &= (not overshoots) | each.curved | each.looped | (place <= _QUARTER_TURN)
        fresh = (place == _QUARTER_TURN) * xp.repeat(priorities + 2 * (priorities > 1), len(_TIMES))
        turn = (score == -np.inf) * xp.maximum(
            fresh, started * beside * (2 + (trials > self.leader))
        )
        again = xp.argmax(score + xp.where(closing, 0, self.columns.doubt))
        new = (xp.max(turn) > 0) & ~(closing & started)
        return xp.where(new, xp.argmax(turn), xp.where(started, again, _QUARTER_TURN))

    def trajectory(
        self,
        trial: Values,
        candidate: Candidate,
        price: Prices,
        step: Values,
        budgets: tuple[Any, Any],
        closing: Values,
    ) -> Trajectory:
        """That for a trial's next window, or for the draws.

        `step` is a first guess at the time between kicks. `budgets` are the least and the most that
        one draw should cost.
        """
        xp, (least, most) = namespace(self, trial, step, closing), budgets
        own, leader, kicked = self.record(trial), self.record(self.leader), candidate.kicked
        tried, started = own.score > -np.inf, leader.score > -np.inf
        most = xp.maximum(most, kicked * _MOST_KICKS / 2 * price.kick)
        related = tried | started & (leader.candidate == own.candidate)
        like = either(tried, own, leader)

        # An alternative runs at the best trial's cost, which is enough to rank the two.
        aim = xp.where(closing, _DECAY, _TRIAL_DECAY)
        leading = leader.cost * xp.maximum(aim / leader.decay, 1)
        budget = xp.where(started, xp.minimum(leading, most), 10 * price.flight)

        affordable = xp.clip(xp.minimum(2 * budget, most) / price.kick, _FEW_KICKS, _MOST_KICKS)
        step = xp.where(own.step > 0, own.step, step)
        kicks = kicked * xp.maximum(xp.round(xp.minimum(own.longest / step, affordable)), 1)
        time = xp.where(kicked, xp.minimum(kicks * step, 1.3 * own.longest), own.longest)
        keeps = tried & (closing | ~kicked)
        kicks, time = xp.where(keeps, own.num_kicks, kicks), xp.where(keeps, own.flight_time, time)

        growth = xp.where(kicked, kicks / xp.maximum(like.num_kicks, 1), time / like.flight_time)
        cost = xp.where(related, like.cost * growth, price.of(kicks, 0))
        leads = started & (trial == self.leader)
        count = xp.where(leads, xp.ceil(aim / like.decay - 0.25), xp.round(budget / cost))
        count = xp.minimum(xp.maximum(count, xp.floor(least / cost)), xp.floor(most / cost))
        blind = candidate.looped & ~related  # its events, and so its cost, are unknown
        return Trajectory(kicks, time, xp.where(blind, 1, xp.maximum(count, 1)))

    def scored(
        self, trial: Values, flown: Trajectory, lasting: Values, cost: Values, handicap: Values
    ) -> "Scores":
        """The scores after a window with this cost of a draw, and this lag-one autocorrelation."""
        xp, old, table = namespace(self, trial, flown, lasting), self.record(trial), self.table
        score, tried = xp.log((1 - lasting) / (1 + lasting) / cost * handicap), old.score > -np.inf
        before = xp.where(tried, old.score, score)
        # A significant gain is due to a better fit, so the other trials are credited with it too.
        gain = xp.maximum(score - before - 0.5, 0)
        # A decay far from one is poorly measured, so the number of flights changes by steps.
        decay = xp.clip(-xp.log(xp.maximum(lasting, 1e-3)), 0.25, 3) / flown.num_flights
        # Flights that have grown much were too many, so their score is only a lower bound.
        grown = tried & (flown.flight_time > 2 * old.flight_time)
        # Times are averaged, not rates: a window that has missed a rare, slow event looks quick.
        measured = tried & ~grown & (lasting < 0.75) & (old.decay * flown.num_flights < 4)
        short = ~tried & (flown.num_kicks > 0) & (flown.flight_time < 0.5 * old.longest)
        step = flown.flight_time / xp.maximum(flown.num_kicks, 1)
        new = old._replace(
            score=(score + before + gain) / 2,
            decay=xp.where(measured, 1 / (0.4 / decay + 0.6 / old.decay), decay),
            cost=cost / flown.num_flights,
            num_kicks=flown.num_kicks,
            flight_time=flown.flight_time,
            doubt=xp.where(short | grown, 0.7, xp.where(tried, 0, 0.15)),
            step=step,
            age=0 * step,
        )
        others = self.columns._replace(
            doubt=self.columns.doubt + 0.08 + gain,
            age=self.columns.age + 1,
            step=xp.where(self.columns.candidate == old.candidate, step, self.columns.step),
        )
        row, here = xp.stack(new), np.arange(len(table))[:, None] == trial
        following = xp.where(here, row, xp.stack(others, axis=1)).astype(table.dtype)
        return Scores(xp.where(xp.all(xp.isfinite(row)) & (step > 0), following, table))

    def recent(self) -> "Scores":
        """Without the trials that the last windows have not flown, which suit an older fit."""
        xp, columns = namespace(self), self.columns
        score = xp.where(columns.age < CLOSING, columns.score, -np.inf)
        return Scores(xp.stack(columns._replace(score=score), axis=1))


def first_trial(candidate: Values) -> Values:
    """That of a candidate."""
    return candidate * len(_TIMES) + _QUARTER_TURN
