"""A sensor's standing at its own node: whether its data is admitted, and whether it is accused.

    event                              admission                  accused
    no window to check                 withheld                   as before, but not sent
    the sanity check fails             withheld                   yes, unless trusted or forgiven
    it passes, after a break           waiting; admitted if it    as before
                                       began at tick 0
    it passes, after the wait          admitted, with `since`     as before
    it agrees with the reference       admitted                   as before; no, if it was repaired
    that or the audit fails            convicted                  yes
    a convicted one passes the audit   admitted                   no
    the node is lost                   a convicted one: withheld  as before

A convicted sensor's window is sent, but no estimate uses it. A sensor is forgiven when its window
still holds a lie that was seen, but its newest samples agree with the estimate again. The class
sees only the tests' results; `sensor.py` makes the tests.
"""

import math

from dsst_agents.estimators.window.budget import RMS_TO_RADIUS

FORGIVEN_AFTER = 10  # samples that agree with the estimate; a lie may cross the truth for a few
_ACQUITTAL = 0.5  # of the tolerance and of the worst misfit, so that a steady lie stays accused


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
        self.admitted = False  # with `since` but without this, it is waiting
        self.accused = False
        self.convicted = False
        self.pressed = False  # the node has no estimate, or hears more than s accusations
        self._worst = 0.0  # the audit's largest misfit since it was convicted
        self._last_lie = -math.inf  # the tick at which it last disagreed with an estimate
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
        # No node certifies a W that holds data from before `since`. So a new trajectory waits
        # until no such data is left in the network, or its return would stop them all.
        waited = now >= self.since + round_trip(age)
        self.admitted = waited or self.since == 0

    def vouched(self, repaired: bool) -> None:
        """Its window agrees with the reference."""
        self.since = 0
        self.admitted = True
        if repaired:
            self.accused = self.convicted = False

    def audited(self, now: int, misfit: float, tolerance: float) -> None:
        """Its window passes the sanity check, and is `misfit` away from a certified estimate."""
        limit = tolerance
        if self.accused:
            limit *= _ACQUITTAL
            if not self.pressed:
                # A lie can lie well within the tolerance, which is for the worst case. So the
                # misfit must also have fallen, or be no more than noise usually leaves.
                limit = min(limit, max(_ACQUITTAL * self._worst, tolerance / RMS_TO_RADIUS))
        self.accused = self.convicted = not misfit <= limit
        self._worst = max(self._worst, misfit) if self.convicted else 0.0
        if self.convicted:
            self.since = 0  # no estimate uses it, so it need hold none up
            self.admitted = True
        if not misfit <= tolerance:
            self._lied(now, FORGIVEN_AFTER)

    def sample_checked(self, tick: int, agrees: bool, close: bool) -> None:
        """A sample was compared with the estimate of its tick; `close`: within its noise alone."""
        if agrees:
            self._agreeing += 1
        else:
            self._lied(tick, 1 if self._agreeing else self._lies + 1)
        if close:
            self._close += 1
        else:
            self._last_off = tick
            self._close = 0

    def _lied(self, tick: int, lies: int) -> None:
        self._last_lie = tick
        self._lies = lies
        self._agreeing = 0
