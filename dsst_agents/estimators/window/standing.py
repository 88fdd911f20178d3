"""A sensor's standing at its own node: whether its data is admitted, and whether it is accused.

    event                              admission                  accused
    no window to check                 withheld                   as before, but not sent
    the sanity check fails             withheld                   yes, unless trusted or forgiven
    it passes, after a break           waiting; admitted if it    as before
                                       began at tick 0
    it passes, after the wait          admitted, with `since`     as before
    it agrees with the reference       admitted, with `since` 0   as before
    it does so without its lies        the same                   no
    that or the audit fails            convicted                  yes
    a convicted one passes the audit   admitted                   no
    nothing explains the data          a convicted one: withheld  as before

A convicted sensor's window is sent, but no estimate uses it. A sensor is forgiven when its window
still holds a lie that was seen, but its newest samples agree with the estimate again. The class
sees only the tests' results; `sensor.py` makes the tests.
"""

import math
from typing import NamedTuple

FORGIVEN_AFTER = 10  # samples that agree with the estimate; a lie may cross the truth for a few
_ACQUITTAL = 0.5  # of the tolerance and of the worst misfit, so that a steady lie stays accused


class Audit(NamedTuple):
    """Equation (17)."""

    misfit: float
    tolerance: float
    usual: float  # what an honest sensor mostly stays below
    sharp: bool  # the estimate is recent enough to vouch for a window


class Comparison(NamedTuple):
    """Equation (18)."""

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
    def __init__(self, trusted: bool) -> None:
        self._trusted = trusted
        # The end of its first window since a break; 0 once it is vouched for; None: withheld
        self.since: int | None = None
        self._began = 0  # that window's start
        self.admitted = False  # with `since` but without this, it is waiting
        self.accused = False
        self.convicted = False
        self.pressed = False  # the node has no estimate, or hears more than s accusations
        self._worst = 0.0  # the audit's largest misfit since it was convicted
        self._last_lie = -math.inf  # the tick at which it last disagreed with an estimate
        self._lie_size = math.inf  # that sample's misfit
        self._lies = 0  # in the run that ended then
        self._agreeing = 0  # samples since then
        self._last_off = -math.inf  # the same for samples that are merely beyond their noise
        self._close = 0

    @property
    def reformed(self) -> bool:
        """Whether enough samples have agreed since its last lie: as many as that lie lasted."""
        return self._agreeing >= min(self._lies, 1 if self.pressed else FORGIVEN_AFTER)

    def no_window(self) -> None:
        self.since = None
        self.admitted = self.convicted = False

    def failed_sanity(self, start: int, only_lies: bool) -> None:
        """For the window from tick `start`. `only_lies`: nothing else in it is seen to be wrong."""
        self.no_window()
        forgiven = (only_lies and self._last_lie >= start and self.reformed) or (
            self._last_off >= start and self._close >= FORGIVEN_AFTER
        )
        self.accused = not (forgiven or self._trusted)

    def passed_sanity(self, now: int, start: int, end: int, age: int) -> None:
        """For the window from `start` to `end`. `age` is that of the oldest data in the last W."""
        if self.admitted:
            return
        if self.since is None:
            self.since = 0 if start == 0 or self._trusted else end
            self._began = start
        # No node certifies a W that holds data from before `since`. So a new trajectory waits
        # until no such data is left in the network, or its return would stop them all.
        waited = now >= self.since + round_trip(age)
        self.admitted = waited or self.since == 0

    def vouched(self, now: int, age: int) -> None:
        """Its window passes the sanity check, and agrees with the reference."""
        # Each return makes every node factor anew. So one that is not needed has to have lasted.
        if self.admitted or self.pressed or now >= self._began + round_trip(age):
            self.since = 0
            self.admitted = True

    def repaired(self, audit: Audit) -> None:
        """Without the samples that seem to be lies, its window passes the sanity check."""
        if audit.sharp and audit.misfit <= self._limit(audit):
            self.since = 0
            self.admitted = True
            self.accused = False

    def audited(self, now: int, audit: Audit) -> None:
        """Its whole window passes the sanity check."""
        self.accused = self.convicted = not audit.misfit <= self._limit(audit)
        self._worst = max(self._worst, audit.misfit) if self.convicted else 0.0
        if self.convicted:
            self.since = 0  # no estimate uses it, so it need hold none up
            self.admitted = True
        if not audit.misfit <= audit.tolerance:
            self._lied(now, FORGIVEN_AFTER, math.inf)

    def _limit(self, audit: Audit) -> float:
        if not self.accused:
            return audit.tolerance
        limit = _ACQUITTAL * audit.tolerance
        if self.pressed:
            return limit
        # A lie can be well within the tolerance. So its misfit must have fallen too, or be usual.
        return min(limit, max(_ACQUITTAL * self._worst, audit.usual))

    def sample_checked(self, tick: int, sample: Comparison) -> None:
        """A sample was compared with the estimate of its tick."""
        close = sample.misfit <= sample.noise
        if not sample.agrees:
            self._lied(tick, 1 if self._agreeing else self._lies + 1, sample.misfit)
        elif close or self.pressed or sample.misfit <= _ACQUITTAL * self._lie_size:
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
