"""Every source's samples at one node, and their way through the network.

A source's samples form a stream, with an entry for each tick. A message says how far the sender
has each stream, and holds what lies beyond the point that the receiver last reported. So a sample
takes the shortest path that works, the next message makes good a lost one, and no route has to
be repaired when a node dies.
"""

import math
from typing import NamedTuple

import numpy as np

from dsst_agents.core.packing import build
from dsst_agents.estimators.kalman.messages import AGE, OLDEST, RelayedSamples, SampleCodec
from dsst_agents.estimators.kalman.system import System
from dsst_agents.estimators.kalman.table import PATIENCE, UNANSWERED, SampleTable

_UNHEARD = -PATIENCE - 1, -1, b""  # stands for a message that came too long ago to count


class _Steady(NamedTuple):
    """How the streams stood when this node last sent, if all were flowing."""

    lags: bytes
    ages: bytes
    oldest: int


class Streams(SampleTable):
    """How far each stream has reached a node, and what each neighbour still lacks."""

    def __init__(self, system: System, codec: SampleCodec, node: int, now: int) -> None:
        super().__init__(system, node, now)
        design = system.design
        sources = len(system.sources)
        self._codec = codec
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

    def _passed_on(self) -> int:
        return int(self._reached[self.own])

    def receive(self, sender: int, tick: int, body: RelayedSamples) -> None:
        """Its samples enter the table with the others', at the next `send`."""
        if tick > self._now:
            self._turn(tick)
        _, newest, _ = self._reported.get(sender, _UNHEARD)
        if tick >= newest:
            self._reported[sender] = self._now, tick, body.ages
        self._received.append((tick, body))

    def send(self, now: int, neighbours: list[int]) -> dict[int, RelayedSamples]:
        self._enter_received()
        self._turn(now)
        ours = self._ages(now)
        if not neighbours:
            return {}
        theirs, since = [], []
        for other in neighbours:
            heard, sent, ages = self._reported.get(other, _UNHEARD)
            if now - heard > PATIENCE:
                sent, ages = now - UNANSWERED, ours
            theirs.append(ages)
            since.append(now - sent)
        kept = min(len(self._table), OLDEST, now + 1)
        places, parts, counts = self._codec.outgoing(ours, b"".join(theirs), tuple(since), kept)
        values = self._table.take(self._row(self._now) + places)
        return {
            other: build(RelayedSamples, (ours, count, values[part]))
            for other, count, part in zip(neighbours, counts, parts, strict=True)
        }

    def _enter_received(self) -> None:
        now, received, self._received = self._now, self._received, []
        usable = [(*body, now - t) for t, body in received if now - t < OLDEST and len(body.values)]
        if not usable:
            return
        ages, counts, each, lags = zip(*usable, strict=True)
        places, news, span = self._codec.incoming(b"".join(ages), b"".join(counts), lags)
        self._hold(span)
        places, values = places + self._row(now), np.concatenate(each)
        if math.isnan(values.dot(values)):  # a gap in a sender's table erases nothing
            known = ~np.isnan(values)
            places, values = places[known], values[known]
        self._table.put(places, values)
        np.maximum(self._reached, now - news, out=self._reached)

    def _ages(self, now: int) -> bytes:
        """As in `RelayedSamples`. It also notes which streams have grown or stopped."""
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
