"""What a node makes of the accusations in W, which are of different ages.

When an attack moves, the new accusations arrive before the old ones are withdrawn. So more than s
of them may be a hand-over, or may mean that a condition of the promise has failed.
"""

import math
from enum import Enum, auto

from dsst_agents.core.graphs import members
from dsst_agents.estimators.window.standing import FORGIVEN_AFTER, round_trip


class Finding(Enum):
    FEW = auto()  # at most s
    HAND_OVER = auto()  # more, but the newest s may have superseded the rest
    TOO_MANY = auto()  # more than s arose together, and nothing shows that an attack is moving
    LASTING = auto()  # more than s have each stood for longer than a withdrawal takes


class Accusations:
    def __init__(self, s: int) -> None:
        self._s = s
        self._accused = 0
        self._onsets: dict[int, int] = {}  # by node, from the oldest accusation to the newest
        self._withdrawn_at = -math.inf

    def update(self, now: int, accused: int, age: int) -> Finding:
        """`accused` is the set in W, and `age` that of its oldest data."""
        if accused != self._accused:
            for node in members(self._accused & ~accused):
                del self._onsets[node]
                self._withdrawn_at = now
            self._onsets.update(dict.fromkeys(members(accused & ~self._accused), now))
            self._accused = accused
        if len(self._onsets) <= self._s:
            return Finding.FEW
        grace = FORGIVEN_AFTER + round_trip(age)
        old = sum(now - onset >= grace for onset in self._onsets.values())
        if old > self._s:
            return Finding.LASTING
        if len(self._onsets) - old <= self._s or now - self._withdrawn_at < grace:
            return Finding.HAND_OVER
        return Finding.TOO_MANY

    def newest(self) -> int:
        """The set of the s newest."""
        return sum(1 << node for node in list(self._onsets)[::-1][: self._s])
