"""A sensor's standing at its own node: whether its data is admitted, and whether it is accused.

    event                            admission              accused
    no window to check               withheld               as before, but not sent
    the sanity check fails           withheld               yes, unless trusted or forgiven
    it passes, while withheld        waiting; admitted if   as before
                                     it began at tick 0
    it passes, after the wait        admitted               as before
    the audit fails                  as before              yes
    the audit passes                 as before              no; if accused, only within half
    a withheld sample is checked     as before              as before; it counts to forgiveness

A sensor is forgiven when its window still holds a lie that was seen, but its newest samples agree
with the estimate again. The class sees only the tests' results; `sensor.py` makes the tests.
"""

import math

FORGIVEN_AFTER = 10  # samples that agree with the estimate; a lie may cross the truth for a few
_ACQUITTAL = 0.5  # of the audit's tolerance, so that a lie near it is not accused on and off


def round_trip(age: int) -> int:
    """The ticks for news to cross the network and return, if the oldest data here has this age.

    Two nodes are at most twice as far apart as the farthest is from this one. Each way takes one
    tick more, since a node acts on a W at the tick after it.
    """
    return 2 * age + 2


class SensorStanding:
    def __init__(self, trusted: bool) -> None:
        self._trusted = trusted
        self.since: int | None = None  # from when its samples fit one trajectory; None: withheld
        self.admitted = False  # with `since` but without this, it is waiting
        self.accused = False
        self._last_lie = -math.inf  # the tick at which it last disagreed with an estimate
        self._agreeing = 0  # samples since then

    def no_window(self) -> None:
        self.since = None
        self.admitted = False

    def failed_sanity(self, start: int) -> None:
        """For the window that begins at tick `start`."""
        self.no_window()
        forgiven = self._last_lie >= start and self._agreeing >= FORGIVEN_AFTER
        self.accused = not (forgiven or self._trusted)

    def passed_sanity(self, now: int, start: int, age: int) -> None:
        """`age` is that of the oldest data in the node's last W."""
        if self.admitted:
            return
        if self.since is None:
            self.since = start
        # No node certifies a W that holds data from before `since`. So a new trajectory waits
        # until no such data is left in the network, or its return would stop them all.
        waited = now >= self.since + round_trip(age)
        self.admitted = waited or self.since == 0

    def audited(self, now: int, misfit: float, tolerance: float) -> None:
        """Its admitted window was `misfit` away from a certified estimate."""
        self.accused = misfit > (_ACQUITTAL * tolerance if self.accused else tolerance)
        if self.accused:
            self._lied(now)

    def sample_checked(self, tick: int, agrees: bool) -> None:
        """While it is not admitted, its newest sample was compared with a certified estimate."""
        if agrees:
            self._agreeing += 1
        else:
            self._lied(tick)

    def _lied(self, tick: int) -> None:
        self._last_lie = tick
        self._agreeing = 0
