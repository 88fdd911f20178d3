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
from dsst_agents.core.packing import build
from dsst_agents.core.tolerances import HUGE
from dsst_agents.estimators.kalman.messages import (
    AGE,
    BACKLOG,
    OLDEST,
    Joined,
    RelayedSamples,
    SampleCodec,
)
from dsst_agents.estimators.kalman.system import FRESH_TICKS, System
from dsst_agents.protocol.frames import Readings

PATIENCE = 12  # ticks without news, after which a stream or a neighbour is not waited for
_UNANSWERED = 2  # ticks of each stream for a neighbour that does not say what it has
_UNHEARD = -PATIENCE - 1, -1, b""  # stands for a message that came too long ago to count


class _Steady(NamedTuple):
    """How the streams stood when this node last sent, if all were flowing."""

    lags: bytes
    ages: bytes
    oldest: int


class Streams:
    """The table of all samples that have reached a node, and what each neighbour still lacks."""

    def __init__(self, system: System, codec: SampleCodec, node: int, now: int) -> None:
        design = system.design
        sources = len(system.sources)
        self._codec = codec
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
        self._reached = np.full(sources, -1)  # the last tick of each stream
        self._before = self._reached.copy()  # the same, when this node last sent
        # When each stream last grew. At first, news is given the time to cross the network.
        self._grew = np.full(sources, now + math.ceil(design.diameter / design.exchanges))
        # By neighbour: when its newest message came, the tick of that, and its ages of the streams
        self._reported: dict[int, tuple[int, int, bytes]] = {}
        self._flowing = np.ones(sources, bool)
        self._received: list[tuple[int, RelayedSamples]] = []  # with the tick of each
        self._sent_at = now
        self._steady: _Steady | None = None

    def add(self, tick: int, values: Readings, now: int) -> bool:
        """Take a sample of this node's own. Return False if its tick was passed on without it."""
        self._turn(now)
        self._delay = delay = now - tick
        if delay >= self._longest or now > self._longest_at + OLDEST:
            self._longest, self._longest_at = delay, now
        if self.own is None:
            return True
        if tick <= self._reached[self.own] or delay >= OLDEST:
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

    def receive(self, sender: int, tick: int, body: RelayedSamples) -> None:
        """Its samples enter the table with the others', at the next `send`."""
        if tick > self._now:
            self._turn(tick)
        _, newest, _ = self._reported.get(sender, _UNHEARD)
        if tick >= newest:
            self._reported[sender] = self._now, tick, body.contents.ages
        self._received.append((tick, body))

    def send(self, now: int, neighbours: list[int]) -> dict[int, RelayedSamples]:
        usable = [(t, b) for t, b in self._received if self._now - t < OLDEST and b.contents.span]
        self._received = []
        if usable:
            incoming = self._codec.joined(*[(b.contents, self._now - t) for t, b in usable])
            self._enter(incoming, np.concatenate([body.values for _, body in usable]))
        self._turn(now)
        ours = self._ages(now)
        kept = min(len(self._table), OLDEST, now + 1)
        owed = []
        for other in neighbours:
            heard, sent, theirs = self._reported.get(other, _UNHEARD)
            if now - heard > PATIENCE:
                sent, theirs = now - _UNANSWERED, ours
            owed.append((self._codec.owed(ours, theirs, now - sent, kept), 0))
        if not owed:
            return {}
        outgoing = self._codec.joined(*owed)
        values = self._table.take(self._row(self._now) + outgoing.places)
        return {
            other: build(RelayedSamples, (contents, values[part]))
            for other, (contents, _), part in zip(neighbours, owed, outgoing.parts, strict=True)
        }

    def _enter(self, messages: Joined, values: Array) -> None:
        self._hold(messages.span)
        places = messages.places + self._row(self._now)
        if math.isnan(values.dot(values)):  # a gap in a sender's table erases nothing
            known = ~np.isnan(values)
            places, values = places[known], values[known]
        self._table.put(places, values)
        np.maximum(self._reached, self._now - messages.news, out=self._reached)

    def _ages(self, now: int) -> bytes:
        """As in `Contents`. It also notes which streams have grown, and which have stopped."""
        reached = self._reached
        if self.own is not None:
            reached[self.own] = self._own_end(reached.item(self.own), now)
        lags = now - reached
        steady = self._steady
        if steady and steady.lags == lags.tobytes() and now > self._sent_at:  # so each has grown
            self._grew.fill(now)
            ages = steady.ages
        else:
            self._grew[reached > self._before] = now
            self._flowing = self._grew >= now - PATIENCE
            ages = np.where(self._flowing, np.minimum(lags, OLDEST), OLDEST).astype(AGE).tobytes()
            self._steady = None
            if self._flowing.all():
                self._steady = _Steady(lags.tobytes(), ages, int(lags.max(initial=0)))
        self._before, self._sent_at = reached.copy(), now
        return ages

    def complete(self, now: int) -> int:
        """The newest tick that every stream has reached, leaving aside those that have stopped."""
        if self._steady and now == self._sent_at:
            return now - min(self._steady.oldest, OLDEST)
        return max(int(self._reached[self._flowing].min(initial=now)), now - OLDEST)

    def readings(self, start: int, stop: int) -> Array:
        """A row for each of these ticks, which must still be kept; NaN for what has not come."""
        table = self._table
        first = start % len(table)
        if first + stop - start <= len(table):
            return table[first : first + stop - start]
        return table.take(np.arange(start, stop) % len(table), axis=0)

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
