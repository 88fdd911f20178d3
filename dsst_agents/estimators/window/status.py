"""A node's status, and the estimate that goes with it.

Each tick's result is an `Outcome`, and `TRANSITIONS` gives the next status. Three rules stand
beside the table:

- More than s flags put any result off, unless they are a hand-over. If they last, they turn
  it into a failure.
- Too few sensors are no failure while the first windows may still be filling.
- A node that has to predict is lost once the prediction's bound says nothing.
"""

import math
from enum import Enum, IntEnum, auto
from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.graphs import as_set, members
from dsst_agents.estimators.window.budget import Bound
from dsst_agents.estimators.window.certifier import Estimate
from dsst_agents.estimators.window.geometry import Geometry
from dsst_agents.estimators.window.standing import CLEARED_AFTER, round_trip
from dsst_agents.protocol.reports import Reason, Status

_FATAL = (Reason.TOO_FEW, Reason.UNEXPLAINED, Reason.DIVERGED)
_START_MARGIN = 10  # ticks, for nodes that start a little apart and for links that come up
_AGE_JITTER = 2  # ticks by which the data's age varies on links that work
_PREFER_PREDICTION = 100  # ticks that it may stand in for stale data: the longest link timeout


class Outcome(IntEnum):
    CERTIFIED = auto()  # an estimate with its bound
    DEFERRED = auto()  # the certifier waits for a wave of changes to pass
    PENDING = auto()  # filling, settling, searching or converging
    FAILED = auto()  # too few sensors, no explanation, or a tracker that diverges


TRANSITIONS = {
    Status.STARTING: {
        Outcome.CERTIFIED: Status.TRACKING,
        Outcome.DEFERRED: Status.STARTING,
        Outcome.PENDING: Status.STARTING,
        Outcome.FAILED: Status.LOST,
    },
    Status.TRACKING: {
        Outcome.CERTIFIED: Status.TRACKING,
        Outcome.DEFERRED: Status.TRACKING,
        Outcome.PENDING: Status.COASTING,
        Outcome.FAILED: Status.LOST,
    },
    Status.COASTING: {
        Outcome.CERTIFIED: Status.TRACKING,
        Outcome.DEFERRED: Status.COASTING,
        Outcome.PENDING: Status.COASTING,
        Outcome.FAILED: Status.LOST,
    },
    Status.LOST: {
        Outcome.CERTIFIED: Status.TRACKING,
        Outcome.DEFERRED: Status.LOST,
        Outcome.PENDING: Status.LOST,
        Outcome.FAILED: Status.LOST,
    },
}


class Finding(Enum):
    FEW = auto()  # at most s
    HAND_OVER = auto()  # more, but the newest s may have superseded the rest
    TOO_MANY = auto()  # more than s arose together, and nothing shows that an attack is moving
    LASTING = auto()  # more than s have each stood for longer than a withdrawal takes


class FlagHistory:
    """Judges the flags in W, which are of different ages.

    When an attack moves, the new flags arrive before the old ones are withdrawn. So more than s of
    them may be a hand-over, or may mean that a condition of the promise has failed.
    """

    def __init__(self, s: int) -> None:
        self._s = s
        self._flagged = 0
        self._onsets: dict[int, int] = {}  # by node, from the oldest flag to the newest
        self._withdrawn_at = -math.inf

    def update(self, now: int, flagged: int, age: int) -> Finding:
        """`flagged` is the set in W, and `age` that of its oldest data."""
        if flagged != self._flagged:
            for node in members(self._flagged & ~flagged):
                del self._onsets[node]
                self._withdrawn_at = now
            self._onsets.update(dict.fromkeys(members(flagged & ~self._flagged), now))
            self._flagged = flagged
        if len(self._onsets) <= self._s:
            return Finding.FEW
        grace = CLEARED_AFTER + round_trip(age)
        old = sum(now - onset >= grace for onset in self._onsets.values())
        if old > self._s:
            return Finding.LASTING
        if len(self._onsets) - old <= self._s or now - self._withdrawn_at < grace:
            return Finding.HAND_OVER
        return Finding.TOO_MANY

    def newest(self) -> int:
        """The set of the s newest."""
        return as_set(list(self._onsets)[::-1][: self._s])


class Verdict(NamedTuple):
    status: Status
    reason: Reason
    x: Array  # NaN unless tracking or coasting, and so is the bound
    bound: Bound


class StatusMachine:
    """Turns each tick's result into a status, and predicts while there is no new estimate."""

    def __init__(self, geometry: Geometry, now: int) -> None:
        self._geometry = geometry
        self._filled_at = now + geometry.length + 2 * geometry.design.depth + _START_MARGIN
        self._status = Status.STARTING
        self._anchor: Estimate | None = None  # predictions start here; while tracking or coasting
        self._anchored_at = now
        self._flags = FlagHistory(geometry.s)
        self._refuted = False  # by flags, which have been more than s ever since
        self.suspects = 0  # the set that goes with the last verdict
        self._unknown = np.full(geometry.design.n, np.nan)

    def update(self, now: int, result: Estimate | Reason | None, flagged: int, age: int) -> Verdict:
        """`result` is the certifier's, `flagged` the set in W, and `age` its oldest data's."""
        anchor = self._anchor
        finding = self._flags.update(now, flagged, max(age, anchor.age) if anchor else age)
        self.suspects = flagged
        if finding is Finding.FEW:
            self._refuted = False
            return self._next(now, result)
        if finding is Finding.LASTING or (finding is Finding.TOO_MANY and anchor is None):
            self._refuted = True
        if self._refuted:
            result = Reason.UNEXPLAINED
        elif finding is Finding.TOO_MANY and not isinstance(result, Reason):
            result = Reason.SETTLING
        verdict = self._next(now, result)
        if verdict.status is Status.TRACKING:
            self.suspects = self._flags.newest()
        return verdict

    def _next(self, now: int, result: Estimate | Reason | None) -> Verdict:
        if isinstance(result, Estimate):
            self._status = TRANSITIONS[self._status][Outcome.CERTIFIED]
            return self._certified(now, result)

        outcome, reason = self._classify(now, result)
        self._status = TRANSITIONS[self._status][outcome]
        if self._status in (Status.TRACKING, Status.COASTING):
            if prediction := self._predict(now):
                reason = Reason.NONE if self._status is Status.TRACKING else reason
                return Verdict(self._status, reason, *prediction)
            self._status = Status.LOST
        self._anchor = None
        return Verdict(self._status, reason, self._unknown, Bound(math.nan, self._unknown))

    def _classify(self, now: int, result: Reason | None) -> tuple[Outcome, Reason]:
        if result is None:
            return Outcome.DEFERRED, Reason.SETTLING
        if result is Reason.TOO_FEW and self._status is Status.STARTING and now < self._filled_at:
            return Outcome.PENDING, Reason.FILLING
        return Outcome.FAILED if result in _FATAL else Outcome.PENDING, result

    def _certified(self, now: int, estimate: Estimate) -> Verdict:
        anchor = self._anchor
        # Data held over a silent link is noisier than a prediction from just before.
        stale = anchor and estimate.age > anchor.age + _AGE_JITTER
        if stale and now - self._anchored_at <= _PREFER_PREDICTION:
            prediction = self._predict(now)
            if prediction and prediction[1].norm < estimate.bound.norm:
                return Verdict(self._status, Reason.NONE, *prediction)
        self._anchor = estimate
        self._anchored_at = now
        return Verdict(self._status, Reason.NONE, estimate.x, estimate.bound)

    def _predict(self, now: int) -> tuple[Array, Bound] | None:
        """The anchor carried on by the model; None if its bound would say nothing."""
        geometry, anchor = self._geometry, self._anchor
        budget = geometry.budget
        ticks = now - self._anchored_at
        if anchor is None or ticks > budget.longest:
            return None
        if not math.isfinite(budget.growth(ticks).state_gain):  # A^ticks might overflow
            return None
        x, bound = geometry.predict(anchor.x, anchor.bound, self._anchored_at, now)
        return (x, bound) if math.isfinite(bound.norm) else None
