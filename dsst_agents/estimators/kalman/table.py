"""The samples that have reached a node, from its own sensor or through the network."""

import math
from abc import ABC, abstractmethod

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.tolerances import HUGE
from dsst_agents.estimators.kalman.holes import Holes
from dsst_agents.estimators.kalman.messages import BACKLOG, OLDEST
from dsst_agents.estimators.kalman.system import FRESH_TICKS, System
from dsst_agents.protocol.frames import Readings

PATIENCE = 12  # ticks without news, after which a stream or a neighbour is not waited for
UNANSWERED = 2  # ticks of each stream for a neighbour that does not say what it has


class SampleTable(ABC):
    """A table of ticks x readings, which the decoder reads. A subclass relays the samples."""

    def __init__(self, system: System, node: int, now: int) -> None:
        design = system.design
        self.own: int | None = None  # this node among the sources
        if design.channels[node]:
            self.own = int(np.searchsorted(system.sources, node))
            first = int(np.searchsorted(system.owner, self.own))
            self._readings = slice(first, first + int(design.channels[node]))
            self._trusted = bool(design.trusted[self.own])
        self._table = np.full((2 * BACKLOG, len(system.C)), np.nan)  # a ring, by tick
        self._now = now
        self._delay = 0  # of this node's last sample
        self._longest = 0  # the longest delay of late,
        self._longest_at = now  # and when it was last seen
        self._arrived: set[int] = set()  # the ticks of own samples that are not passed on yet
        self._needed = now  # the oldest tick that the bank has yet to read

    @abstractmethod
    def complete(self, now: int) -> int:
        """The newest tick for which no more samples are awaited."""

    @abstractmethod
    def _passed_on(self) -> int:
        """The tick up to which this node's own stream is final."""

    def add(self, tick: int, values: Readings, now: int) -> bool:
        """Take a sample of this node's own. Return False if its tick was passed on without it."""
        self._turn(now)
        self._delay = delay = now - tick
        if delay >= self._longest or now > self._longest_at + OLDEST:
            self._longest, self._longest_at = delay, now
        if self.own is None:
            return True
        if tick <= self._passed_on() or delay >= OLDEST:
            return False
        self._hold(delay + 1)
        self._table[tick % len(self._table), self._readings] = list(map(self._limited, values))
        self._arrived.add(tick)
        return True

    def _own_end(self, passed_on: int, now: int) -> int:
        """Return how far this node's own stream goes. A gap holds it up while it may yet fill.

        That is for the longest recent delay. But what is held up must stay within the ticks that
        the estimate reads beyond the bank, so a gap gets FRESH_TICKS more than the last sample.
        """
        end = max(passed_on, now - min(self._longest, self._delay + FRESH_TICKS))
        while end + 1 in self._arrived:
            end += 1
        self._arrived = {tick for tick in self._arrived if tick > end}
        return end

    def _limited(self, value: float | None) -> float:
        """A reading that is no number, or beyond any, becomes a lie that every test will catch."""
        if value is not None and abs(value) <= HUGE:
            return value
        return math.nan if value is None or self._trusted else HUGE

    def readings(self, start: int, stop: int) -> Array:
        """A row for each of these ticks, which must still be kept; NaN for what has not come."""
        table = self._table
        first = start % len(table)
        if first + stop - start <= len(table):
            return table[first : first + stop - start]
        return table.take(np.arange(start, stop) % len(table), axis=0)

    def holes(self, tick: int) -> Holes | None:
        """Return the streams that a captured relay may have chosen to end at this tick."""
        return None

    def keep_from(self, tick: int) -> None:
        self._needed = tick

    def _row(self, tick: int) -> int:
        """Where a tick starts in the flattened ring. Places before the first wrap round."""
        return tick % len(self._table) * self._table.shape[1]

    def _turn(self, now: int) -> None:
        """Make room for the ticks up to `now`."""
        if now > self._now:
            self._hold(min(now - self._needed + 1, 2 * OLDEST))
            for tick in range(self._now + 1, now + 1)[-len(self._table) :]:
                self._table[tick % len(self._table)] = np.nan
            self._now = now

    def _hold(self, ticks: int) -> None:
        """Widen the ring, if it has fewer rows."""
        if ticks > len(old := self._table):
            self._table = np.full((1 << ticks.bit_length(), old.shape[1]), np.nan)
            kept = np.arange(self._now + 1 - len(old), self._now + 1)
            self._table[kept % len(self._table)] = old[kept % len(old)]
