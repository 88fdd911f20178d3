"""Every source's samples at one node, and their way through the network.

A source's samples form a stream, with an entry for each tick. A message says how far the sender
has each stream, and holds what lies beyond the point that the receiver last reported. So a sample
takes the shortest path that works, the next message makes good a lost one, and no route has to
be repaired when a node dies.

Over a one-way link the receiver cannot report. So each message repeats all that has reached the
sender in the last `_REPEATED` ticks, and a sample is lost only with all of those messages.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from dsst_agents.core.packing import build
from dsst_agents.estimators.kalman.design import Design
from dsst_agents.estimators.kalman.messages import AGE, OLDEST, RelayedSamples, SampleCodec
from dsst_agents.estimators.kalman.system import System
from dsst_agents.estimators.kalman.table import PATIENCE, UNANSWERED, SampleTable

_UNHEARD = -PATIENCE - 1, -1, b""  # stands for a message that came too long ago to count
# A receiver waits PATIENCE ticks for a stream that stalls. So this many make good every outage
# that it would wait out, and a sample that came later would find that its tick had been read.
_REPEATED = PATIENCE + 1


def ticks_in_a_message(design: Design) -> int:
    """Count the ticks of each stream in the largest message, while no frame is lost.

    On a two-way link each sample is sent twice, since its acknowledgement takes two rounds.
    """
    return _REPEATED if design.absent_directions else 2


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
        self._one_way = set(design.receivers[node]) - set(design.senders[node])
        # For those receivers, this node's recent ticks and ages. Before its start it had nothing.
        self._past = deque([(now - _REPEATED, np.full(sources, OLDEST, AGE).tobytes())])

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
        if self._one_way:
            self._presume_reports(now, ours)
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

    def _presume_reports(self, now: int, ours: bytes) -> None:
        """Take it that a receiver which cannot report has what this node had `_REPEATED` ago."""
        past = self._past
        past.append((now, ours))
        while past[1][0] <= now - _REPEATED:
            past.popleft()
        self._reported.update(dict.fromkeys(self._one_way, (now, *past[0])))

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
