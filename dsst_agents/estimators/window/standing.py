"""The state of a node's own sensor: whether its data is admitted, and whether it is flagged.

    event                                  admission                  flagged
    there is no window to check            withheld                   as before, but not sent
    the sanity check fails                 withheld                   yes, unless trusted or cleared
    it passes, after a break               waiting; admitted if the   as before
                                           window began at tick 0
    it passes, after the wait              admitted, with `since`     as before
    the window agrees with the reference   admitted, with `since` 0   as before
    it does so without its rejected lies   the same                   no
    the residual test fails                excluded                   yes
    an excluded sensor passes that test    admitted                   no
    nothing explains the data              withheld, if excluded      as before

An excluded sensor's window is sent, but no estimate uses it. A flag is cleared when the window
still holds a lie that was seen, but the newest samples agree with the estimate again. This file
sees only the results of the tests; `sensor.py` makes them.
"""

import math
from typing import NamedTuple

CLEARED_AFTER = 10  # samples that agree with the estimate; a lie may cross the truth for a few
_CLEARING = 0.5  # of the tolerance and of the worst misfit, so that a steady lie stays flagged


class ResidualTest(NamedTuple):
    """The result of comparing a window with the reference: equation (17)."""

    misfit: float
    tolerance: float
    usual: float  # what an honest sensor mostly stays below
    sharp: bool  # the estimate is recent enough to validate a window


class Comparison(NamedTuple):
    """The result of comparing one sample with the reference: equation (18)."""

    misfit: float
    tolerance: float
    noise: float  # the tolerance if the estimate were exact

    @property
    def agrees(self) -> bool:
        return self.misfit <= self.tolerance


def round_trip(age: int) -> int:
    """The ticks for news to cross the network and return, if the oldest data here has this age.

    Two nodes are at most twice as far apart as the farthest is from this one. Each way takes one
    tick more, since a node acts on a W at the tick after it.
    """
    return 2 * age + 2


class SensorStanding:
    """The state machine of the table above. Each method takes the result of one test."""

    def __init__(self, trusted: bool) -> None:
        self._trusted = trusted
        # The end of its first window since a break; 0 once it is validated; None: withheld
        self.since: int | None = None
        self._began = 0  # that window's start
        self.admitted = False  # with `since` but without this, it is waiting
        self.flagged = False
        self.excluded = False
        self.needed = False  # the node has no estimate, or hears of more than s flags
        self._worst = 0.0  # the residual test's largest misfit since it was excluded
        self._last_lie = -math.inf  # the tick at which it last disagreed with an estimate
        self._lie_size = math.inf  # that sample's misfit
        self._lies = 0  # in the run that ended then
        self._agreeing = 0  # samples since then
        self._last_off = -math.inf  # the same for samples that are merely beyond their noise
        self._close = 0

    @property
    def recovered(self) -> bool:
        """Whether enough samples have agreed since its last lie: as many as that lie lasted."""
        return self._agreeing >= min(self._lies, 1 if self.needed else CLEARED_AFTER)

    def no_window(self) -> None:
        self.since = None
        self.admitted = self.excluded = False

    def failed_sanity(self, start: int, only_lies: bool) -> None:
        """For the window from tick `start`. `only_lies`: nothing else in it is seen to be wrong."""
        self.no_window()
        cleared = (only_lies and self._last_lie >= start and self.recovered) or (
            self._last_off >= start and self._close >= CLEARED_AFTER
        )
        self.flagged = not (cleared or self._trusted)

    def passed_sanity(self, now: int, start: int, end: int, age: int) -> None:
        """For the window from `start` to `end`. `age` is that of the oldest data in the last W."""
        if self.admitted:
            return
        if self.since is None:
            self.since = 0 if start == 0 or self._trusted else end
            self._began = start
        # No node certifies a W that holds data from before `since`. So a new segment waits
        # until no such data is left in the network, or its return would stop them all.
        waited = now >= self.since + round_trip(age)
        self.admitted = waited or self.since == 0

    def validated(self, now: int, age: int) -> None:
        """Its window passes the sanity check, and agrees with the reference."""
        # Each return makes every node factor anew. So one that is not needed has to have lasted.
        if self.admitted or self.needed or now >= self._began + round_trip(age):
            self.since = 0
            self.admitted = True

    def repaired(self, test: ResidualTest) -> None:
        """Without the samples that seem to be lies, its window passes the sanity check."""
        if test.sharp and test.misfit <= self._limit(test):
            self.since = 0
            self.admitted = True
            self.flagged = False

    def tested(self, now: int, test: ResidualTest) -> None:
        """Its whole window passes the sanity check."""
        self.flagged = self.excluded = not test.misfit <= self._limit(test)
        self._worst = max(self._worst, test.misfit) if self.excluded else 0.0
        if self.excluded:
            self.since = 0  # no estimate uses it, so it need hold none up
            self.admitted = True
        if not test.misfit <= test.tolerance:
            self._lied(now, CLEARED_AFTER, math.inf)

    def _limit(self, test: ResidualTest) -> float:
        if not self.flagged:
            return test.tolerance
        limit = _CLEARING * test.tolerance
        if self.needed:
            return limit
        # A lie can be well within the tolerance. So its misfit must have fallen too, or be usual.
        return min(limit, max(_CLEARING * self._worst, test.usual))

    def sample_checked(self, tick: int, sample: Comparison) -> None:
        """A sample was compared with the estimate of its tick."""
        close = sample.misfit <= sample.noise
        if not sample.agrees:
            self._lied(tick, 1 if self._agreeing else self._lies + 1, sample.misfit)
        elif close or self.needed or sample.misfit <= _CLEARING * self._lie_size:
            self._agreeing += 1  # otherwise it may be the same lie, under a wider bound
        if close:
            self._close += 1
        else:
            self._last_off = tick
            self._close = 0

    def _lied(self, tick: int, lies: int, size: float) -> None:
        self._lie_size = size
        self._last_lie = tick
        self._lies = lies
        self._agreeing = 0
