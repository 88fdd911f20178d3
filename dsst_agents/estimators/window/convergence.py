"""Whether an averaging tracker has converged, from its estimate's distance to the witness's.

A node cannot tell that from the tracker's W: a wrongly scaled W fits a wrongly scaled state
exactly. So the exact sum of `consensus` travels in the same messages, as a witness.
"""

import math
from collections import deque
from itertools import pairwise

from dsst_agents.core.arrays import norm
from dsst_agents.estimators.window.certifier import Estimate
from dsst_agents.protocol.reports import Reason

CONVERGED = 1e-2  # the distance from the witness that counts as tracking, over the state's peak
_PEAK_DECAY = 0.999  # per tick: the peak outlasts an oscillation, and still follows a decay
_DIVERGED = 1e3  # the distance, over that peak, which no transient reaches
# A tracker also diverges if its worst distance keeps growing from one span of ticks to the next.
_SPAN = 50  # ticks, enough for the distance to reach a crest
_SPANS = 4  # in a row, since a fault's transient may grow for one or two
_GROWTH = 1.2  # per span; less may be noise


class Convergence:
    def __init__(self) -> None:
        self._peak = 0.0
        self._worst = deque([math.inf], maxlen=_SPANS + 1)  # the distance in each span
        self._span = -1
        self._near = False

    def objection(
        self, now: int, witness: Estimate, distance: float, overflowed: bool
    ) -> Reason | None:
        """None if the tracker is near enough. `overflowed`: it has lately been started anew."""
        self._peak = max(self._peak * _PEAK_DECAY, norm(witness.x))
        if now // _SPAN != self._span:
            self._span = now // _SPAN
            self._worst.append(0.0)
        self._worst[-1] = max(self._worst[-1], distance)
        was_near, self._near = self._near, distance <= CONVERGED * self._peak
        if distance <= witness.bound.norm:
            self._near = True
            return None
        if overflowed or self._diverges(distance):
            return Reason.DIVERGED
        # Twice in a row, since a transient may cross the truth.
        return None if self._near and was_near else Reason.CONVERGING

    def _diverges(self, distance: float) -> bool:
        if not distance <= _DIVERGED * self._peak:
            return True
        finished = list(self._worst)[:-1]
        return len(finished) == _SPANS and all(b > _GROWTH * a > 0 for a, b in pairwise(finished))
