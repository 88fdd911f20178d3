"""Every source's samples at one node, and their way through the network.

A source's samples form a stream, with an entry for each tick. A message says how far the sender
has each stream, and holds what lies beyond the point that the receiver last reported. So a sample
takes the shortest path that works, the next message makes good a lost one, and no route has to
be repaired when a node dies.
"""

import math
from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.tolerances import HUGE
from dsst_agents.estimators.kalman.messages import AGE, BACKLOG, OLDEST, RelayedSamples, SampleCodec
from dsst_agents.estimators.kalman.system import System
from dsst_agents.protocol.frames import Readings

PATIENCE = 12  # ticks without news, after which a stream or a neighbour is not waited for
_UNANSWERED = 2  # ticks of each stream for a neighbour that does not say what it has


class _Progress(NamedTuple):
    """A neighbour's latest word of how far it has each stream."""

    heard: int  # the tick at which it came
    sent: int
    ages: bytes  # as in `Contents`


class Streams:
    def __init__(self, system: System, codec: SampleCodec, node: int, now: int) -> None:
        design = system.design
        sources = len(system.sources)
        self._codec = codec
        self.own: int | None = None  # this node among the sources
        if design.channels[node]:
            self.own = int(np.searchsorted(system.sources, node))
            self._readings = np.flatnonzero(system.owner == self.own)
            self._trusted = bool(design.trusted[self.own])
        self._table = np.full((2 * BACKLOG, len(system.C)), np.nan)  # a ring, by tick
        self._now = now
        self._delay = 0  # of this node's last sample
        self._needed = now  # the oldest tick that the bank has yet to read
        self._reached = np.full(sources, -1)  # the last tick of each stream
        self._before = self._reached.copy()  # the same, when this node last sent
        # When each stream last grew. At first, news is given the time to cross the network.
        self._grew = np.full(sources, now + math.ceil(design.diameter / design.exchanges))
        self._reported: dict[int, _Progress] = {}  # by neighbour
        self._flowing = np.ones(sources, bool)

    def add(self, tick: int, values: Readings, now: int) -> None:
        """A sample of this node's own. One that comes after its tick was passed on is lost."""
        self._turn(now)
        self._delay = now - tick
        if self.own is not None and tick > self._reached[self.own] and self._delay < OLDEST:
            self._hold(self._delay + 1)
            self._table[tick % len(self._table), self._readings] = list(map(self._tamed, values))

    def _tamed(self, value: float | None) -> float:
        """A reading that is no number, or beyond any, becomes a lie that every test will catch."""
        if value is not None and abs(value) <= HUGE:
            return value
        return math.nan if value is None or self._trusted else HUGE

    def receive(self, sender: int, tick: int, body: RelayedSamples) -> None:
        self._turn(tick)
        contents, values = body
        known = self._reported.get(sender)
        if known is None or tick >= known.sent:
            self._reported[sender] = _Progress(self._now, tick, contents.ages)
        if len(values) and self._now - tick < OLDEST:
            self._hold(self._now - tick + contents.span)
            places = self._row(tick) + contents.places
            # fmax prefers a number to NaN, so a gap in the sender's table erases nothing.
            self._table.put(places, np.fmax(self._table.take(places), values))
            np.maximum(self._reached, tick - contents.news, out=self._reached)

    def send(self, now: int, neighbours: list[int]) -> dict[int, RelayedSamples]:
        self._turn(now)
        reached = self._reached
        if self.own is not None:
            reached[self.own] = max(reached[self.own], now - self._delay)
        self._grew[reached > self._before] = now
        self._before = reached.copy()
        self._flowing = self._grew >= now - PATIENCE
        ages = np.where(self._flowing, np.minimum(now - reached, OLDEST), OLDEST)
        ours = ages.astype(AGE).tobytes()
        kept = min(len(self._table), OLDEST, now + 1)
        bodies = {}
        for other in neighbours:
            theirs = self._reported.get(other)
            if theirs and now - theirs.heard <= PATIENCE:
                contents = self._codec.owed(ours, theirs.ages, now - theirs.sent, kept)
            else:
                contents = self._codec.owed(ours, ours, _UNANSWERED, kept)
            values = self._table.take(self._row(now) + contents.places)
            bodies[other] = RelayedSamples(contents, values)
        return bodies

    def complete(self, now: int) -> int:
        """The newest tick that every stream has reached, leaving aside those that have stopped."""
        return max(int(self._reached[self._flowing].min(initial=now)), now - OLDEST)

    def readings(self, start: int, stop: int) -> Array:
        """A row for each of these ticks, which must still be kept; NaN for what has not come."""
        return self._table.take(np.arange(start, stop) % len(self._table), axis=0)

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
