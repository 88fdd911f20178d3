"""The two rules of `--speed auto`: how long a tick is planned to last, and whom it waits for.

They have no socket and no clock. Times are in seconds by the wall clock.
"""

from collections import deque
from collections.abc import Iterable

from dsst_agents.protocol.events import Who

# The period follows the ticks of the last few seconds, so that it soon recovers from a load. It
# takes three at least, since a single slow tick, such as the first, says nothing about the next.
_MEMORY, _FEWEST, _MOST = 5.0, 3, 32
_QUANTILE = 0.75  # of their work; the slower ticks are stretched, which costs less than idling
_MARGIN = 1.1  # by which a new period exceeds that work
_SLACK = 1.3  # a period stays until it exceeds the work by this factor, so the pace is steady

# The last to answer may be a hub, a controller or the monitor, which have more to do than the rest.
# They may also be frozen or captured. So they get this multiple of the time that half the others
# took, or this many seconds if that is longer.
_SLOWER, _ALWAYS = 10.0, 0.5
# Beyond that they share a reserve of seconds, for a rare hard tick. Each second adds this much.
_RESERVE, _REFILL = 5.0, 0.1
_LONGEST = 30.0  # seconds to wait for the first half; a thousand nodes on two cores start in less


class Period:
    """The planned length of a tick: `shortest`, or a little more than most ticks' work takes."""

    def __init__(self, shortest: float) -> None:
        self.seconds = self._shortest = shortest
        self._recent: deque[tuple[float, float]] = deque(maxlen=_MOST)

    def add(self, work: float, now: float) -> None:
        """Take the time from a tick's start to its last answer, which has just come."""
        recent = self._recent
        recent.append((now, work))
        while len(recent) > _FEWEST and recent[0][0] < now - _MEMORY:
            recent.popleft()
        if len(recent) < _FEWEST:
            return
        needed = sorted(work for _, work in recent)[int(_QUANTILE * (len(recent) - 1))]
        if needed <= self._shortest:
            self.seconds = self._shortest
        elif not needed <= self.seconds <= _SLACK * needed:
            self.seconds = _MARGIN * needed


class Patience:
    """Decides how long a round waits for the processes that are still at work on it.

    One that takes too long is left behind, and is not waited for until it is heard again. So one
    that is frozen holds up a single round, and any minority slows each round by a limited amount.
    """

    def __init__(self, shortest: float) -> None:
        """`shortest` is a tick's length in real time, which any process may take."""
        self._shortest = shortest
        self._silent: set[Who] = set()
        self._busy: set[Who] = set()
        self._half = 0.0
        self._began = 0.0
        self._free_until: float | None = None  # known once half have answered
        self._reserve = _RESERVE
        self.drawn = 0.0  # from the reserve, by the last round; no period is to allow for that

    def begin(self, busy: Iterable[Who], everyone: int, now: float) -> None:
        """Begin a round on which these are at work, out of so many that run."""
        self._reserve = min(_RESERVE, self._reserve + _REFILL * (now - self._began))
        self._busy = set(busy) - self._silent
        self._half, self._began, self._free_until = everyone / 2, now, None

    def hear(self, who: Who, finished: bool) -> None:
        """Take a sign of life, which may say that the round is finished."""
        self._silent.discard(who)
        if finished:
            self._busy.discard(who)

    def is_over(self, now: float) -> bool:
        """Say whether the round may end. Call this after each answer, and now and then."""
        if self._free_until is None and len(self._busy) <= self._half:
            allowed = max(_SLOWER * (now - self._began), _ALWAYS, self._shortest)
            self._free_until = self._began + allowed
        free_until = self._began + _LONGEST if self._free_until is None else self._free_until
        if self._busy and now < free_until + self._reserve:
            return False
        self.drawn = max(0.0, now - free_until)
        self._reserve = max(0.0, self._reserve - self.drawn)
        self._silent |= self._busy
        self._busy = set()
        return True
