"""Which signed samples the decoder reads, and how long it waits for them.

A node's entries form a stream. A captured relay cannot change them, but it can drop or delay them,
and a captured source can send its own as late as it likes. Three rules make that harmless.

1. A stream advances only on entries that its node signed, and without holes. The decoder waits at
   a hole, so that an honest detour can fill it.
2. No s streams can hold the decoder up. The (s + 1)th slowest is no slower than some honest one,
   and the honest ones that are slower still are at most s hops further away.
3. A stream that was given up is read again only from a tick that has not yet begun. So a relay
   can choose by the noise only where a stream ends, and holes.py allows for that. Each further
   hole doubles the wait, so that a captured source cannot keep widening the bound.
"""

import math

import numpy as np

from dsst_agents.core.graphs import as_set, spanning_tree
from dsst_agents.core.packing import FLOAT
from dsst_agents.core.tolerances import HUGE
from dsst_agents.estimators.kalman.entries import EntryCodec, SignedSamples
from dsst_agents.estimators.kalman.flooding import Flooding
from dsst_agents.estimators.kalman.holes import Holes
from dsst_agents.estimators.kalman.messages import BACKLOG, OLDEST
from dsst_agents.estimators.kalman.system import FRESH_TICKS, System
from dsst_agents.estimators.kalman.table import PATIENCE, SampleTable
from dsst_agents.protocol.frames import Readings
from dsst_agents.protocol.signing import Signer

_MARGIN = 2  # rule 2: the last s hops may be so many times slower than those before them
# A burst of losses may make an honest stream overdue for PATIENCE ticks. It earns each of
# those back by so many ticks on time, so a liar can be overdue at one tick in five.
_EARNED_IN = 4
# Rule 3. The longest wait in ticks, which is also the run without a hole that halves the next
# wait. It is short enough that honest links are used again soon after they stop flapping.
_LONGEST_WAIT = 8 * PATIENCE


class Stream:
    """How far one node's entries have come without a hole."""

    __slots__ = ("_ahead", "_begun", "_moved", "_overdue", "_since", "_wait", "awaited", "next")

    def __init__(self, now: int, crossing: int) -> None:
        """The first entry gets `crossing` more ticks, to cross the network."""
        self.awaited = True  # False while it is given up
        self.next = now  # the first tick that it lacks
        self._begun = now  # the first tick of the present run
        self._since = now  # older entries may be replayed, so they show no life
        self._moved = now + crossing  # when an entry up to `next` last came
        self._ahead: set[int] = set()  # the ticks beyond a hole that have come
        self._wait = 0.0  # ticks, after the next hole
        self._overdue = 0.0  # ticks

    def take(self, tick: int, now: int) -> bool:
        """Note the entry of `tick`, and return whether its readings are to be used."""
        if tick < self._since:
            return False
        if not self.awaited:
            self.awaited, self._moved = True, now
            self._begun = self.next = now + 1 + int(self._wait)
            self._wait = min(max(2 * self._wait, PATIENCE), _LONGEST_WAIT)
            return False
        if tick > self.next:
            self._ahead.add(tick)
            return True
        self._moved = now
        if tick < self.next:
            return False
        self.next += 1
        while self.next in self._ahead:
            self._ahead.remove(self.next)
            self.next += 1
        self._wait *= 0.5 ** (1 / _LONGEST_WAIT)
        return True

    def is_worth_waiting_for(self, now: int, due: float) -> bool:
        """Call this once in a tick. An entry is overdue if it is of the tick `due`, or older."""
        if self.next <= due:
            self._overdue += 1
            if self._overdue > PATIENCE:
                self._overdue = PATIENCE
                return False
        elif self._overdue and self.next > self._begun:
            self._overdue = max(0.0, self._overdue - 1 / _EARNED_IN)
        return now - self._moved <= PATIENCE and now - self.next < OLDEST

    def give_up(self, now: int) -> None:
        self.awaited, self._since = False, now
        self._ahead.clear()


class SignedStreams(SampleTable):
    """Signs a node's own samples, and enters those of the others under the three rules."""

    def __init__(self, system: System, codec: EntryCodec, signer: Signer, now: int) -> None:
        super().__init__(system, signer.node, now)
        design, node = system.design, signer.node
        self._design = design
        self.flooding = Flooding(design, codec, signer, now)
        self._node = node
        self._signed_to = now - 1  # an earlier process of this node may have signed up to here
        crossing = math.ceil(design.diameter / design.exchanges)
        self._streams = {j: Stream(now, crossing) for j in range(design.p) if j != node}
        self._newest = dict.fromkeys(self._streams, now - 1)  # each node's newest entry's tick,
        self._heard = dict.fromkeys(self._streams, now + crossing)  # and when that came
        ends = design.channels.cumsum().tolist()
        self._columns = [range(a, b) for a, b in zip([0, *ends], ends, strict=False)]
        self._sources = {node: source for source, node in enumerate(system.sources.tolist())}
        self._read: set[int] = set()  # the nodes whose present run has brought readings
        self._holes: dict[int, Holes] = {}  # by tick
        self._never_captured = set(system.sources[design.trusted].tolist())
        self._hops = dict.fromkeys(range(design.p), 0)
        for other, parent in spanning_tree(design.neighbours, node).items():
            self._hops[other] = self._hops[parent] + 1 if parent >= 0 else 0

    def add(self, tick: int, values: Readings, now: int) -> bool:
        if tick in self._arrived:
            return True  # a second reading for this tick must never be signed
        in_time = super().add(tick, values, now)
        if tick in self._arrived:
            readings = self.readings(tick, tick + 1)[0, self._readings]
            self.flooding.publish(tick, readings.astype(FLOAT).tobytes())
        return in_time

    def _passed_on(self) -> int:
        return self._signed_to

    def receive(self, messages: list[tuple[int, int, SignedSamples]], now: int) -> None:
        """Take a round's messages, each with its sender and the round in which that sent it."""
        self._turn(now)
        entries = [each for message in messages for each in self.flooding.receive(*message, now)]
        places: list[int] = []
        raw, width = [], self._table.shape[1]
        for node, tick, readings in entries:
            if tick > self._newest[node]:
                self._newest[node], self._heard[node] = tick, now
            if self._streams[node].take(tick, now) and readings and tick >= self._needed:
                row = tick % len(self._table) * width
                places += [row + column for column in self._columns[node]]
                raw.append(readings)
                self._read.add(node)
        if raw:  # as in `_limited`, a reading beyond any becomes a lie that every test will catch
            values = np.frombuffer(b"".join(raw), FLOAT)
            self._table.put(places, np.minimum(np.maximum(values, -HUGE), HUGE))

    def send(self, round: int, now: int) -> dict[int, SignedSamples]:
        sampled, before = self._arrived, self._signed_to
        self._signed_to = self._own_end(before, now)
        for tick in range(max(before + 1, now - OLDEST + 1), self._signed_to + 1)[-BACKLOG:]:
            if tick not in sampled:
                self.flooding.publish(tick, b"")
        return self.flooding.send(round, now)

    def complete(self, now: int) -> int:
        """Also give up the streams that have stopped or are too slow."""
        due, complete = self._due(now), self._signed_to
        for node, stream in self._streams.items():
            if not stream.awaited:
                continue
            if not stream.is_worth_waiting_for(now, due):
                self._give_up(node, now)
            elif stream.next <= complete and self._columns[node]:
                complete = stream.next - 1
        return complete

    def _due(self, now: int) -> float:
        """Return the newest tick whose entries every honest stream should have by now: rule 2."""
        awaited = {node: stream.next for node, stream in self._streams.items() if stream.awaited}
        # The estimate reads the ticks beyond the decoder's, so it loses nothing by this wait.
        due = now - FRESH_TICKS
        if min(awaited.values(), default=now) > due:
            return due
        # A stream that is not being read still shows how long entries take.
        lags = {j: now - self._newest[j] for j, at in self._heard.items() if now - at <= PATIENCE}
        lags |= {j: max(lags.get(j, 0), now + 1 - next) for j, next in awaited.items()}
        s = self._design.s
        lag = _after_largest(list(lags.values()), s)
        hops = _after_largest([self._hops[node] for node in lags], s)
        allowed = lag * (1 + _MARGIN * s / max(hops, 1))
        honest = [awaited[node] for node in self._never_captured & awaited.keys()]
        return min(due, now - allowed, min(honest, default=now) - 1)

    def _give_up(self, node: int, now: int) -> None:
        stream, columns = self._streams[node], self._columns[node]
        if node in self._read:
            self._read.remove(node)
            self._note_hole(node, stream.next, now)
            # What has come beyond the hole is not read.
            ticks = np.arange(max(stream.next, now + 1 - len(self._table)), now + 1)
            self._table[ticks % len(self._table), columns.start : columns.stop] = np.nan
        stream.give_up(now)

    def _note_hole(self, node: int, tick: int, now: int) -> None:
        # Rounded up to a power of two, so that the nodes of a simulation still share their steps.
        unseen = 1 << (now - tick).bit_length()
        others = self._holes.get(tick, Holes((), 0))
        sources = tuple(sorted([*others.sources, self._sources[node]]))
        self._holes[tick] = Holes(sources, max(others.unseen, unseen))

    def holes(self, tick: int) -> Holes | None:
        if not self._holes:
            return None
        self._holes = {at: holes for at, holes in self._holes.items() if at >= tick}
        return self._holes.get(tick)

    def reachable(self, now: int) -> int:
        """Return the set of nodes from which new entries come, and this one."""
        lately = (node for node, heard in self._heard.items() if now - heard <= BACKLOG)
        return as_set(lately) | 1 << self._node


def _after_largest(values: list[int], s: int) -> int:
    """Return the (s + 1)th largest value, or 0 if there is none."""
    return sorted(values)[-s - 1] if len(values) > s else 0
