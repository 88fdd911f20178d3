"""What the monitor accepts from the nodes, any of which may be captured.

A node is believed about itself, but not about the run. So its messages wait here, in order, until
the plant or more than s nodes have named their run and reached their ticks. Then each tick of each
node is accepted once, which keeps the recording in proportion to the run.
"""

from collections import Counter, defaultdict, deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dsst_agents.protocol import linkstats, messages
from dsst_agents.protocol.chunks import LinksChunk, Meta, beyond_bounds, links_chunk
from dsst_agents.protocol.reports import Status, read_details, read_remarks, record_dtype
from dsst_agents.recording.space import counts_period, data_per_tick
from dsst_agents.runtime.allowance import Allowance
from dsst_agents.runtime.transport import Received
from dsst_agents.runtime.witnesses import most_liars

# An honest node keeps 4 MB for an absent monitor, and sends it in one go.
_ROOM = 32 << 20  # bytes of one node's messages that may wait; beyond that the oldest are dropped
_OVERHEAD = 512  # bytes with which Python holds a message
_COUNTS_AT_ONCE = 8 << 20  # bytes of one node's link counts
_LINK = 4096  # bytes of one link's counts, with every bin of its histogram in use
_MOST_REPORTS = 1 << 14  # in one message; a node that wakes from a stall has 4,096 at most
_GAPS = 64  # the newest gaps in a node's reports, which a resent message may still fill
_REMEMBERED = 64  # marks kept per role to detect resent counts, which come once a second


class Arrival(NamedTuple):
    """A message of a node that is sound in form."""

    node: int
    route: bytes
    message: messages.ForRecording
    size: int
    ticks: range  # from its first report to its last; empty for other messages


class Unreported:
    """The ticks of which one node has sent no report."""

    def __init__(self) -> None:
        self._next = 0
        self._gaps: list[range] = []

    def take(self, ticks: range) -> bool:
        """Strike these ticks off, if they are all there. Return whether they were."""
        if ticks.start == self._next:
            self._next = ticks.stop
            return True
        if ticks.start > self._next:
            self._gaps.append(range(self._next, ticks.start))
            self._next = ticks.stop
        else:
            fits = (k for k, gap in enumerate(self._gaps) if ticks[0] in gap and ticks[-1] in gap)
            if (k := next(fits, None)) is None:
                return False
            rest = range(self._gaps[k].start, ticks.start), range(ticks.stop, self._gaps[k].stop)
            self._gaps[k : k + 1] = filter(None, rest)
        del self._gaps[:-_GAPS]
        return True


class Admission:
    """Checks the nodes' messages, and holds back those that are ahead of the run."""

    def __init__(self, meta: Meta) -> None:
        self._p = p = meta["p"]
        self.liars = most_liars(meta["max_attacked"], p)
        self._dtype, self._extra = record_dtype(meta["n"], p), beyond_bounds(meta)
        self._neighbours: list[set[int]] = [set() for _ in range(p)]
        for i, j in meta["edges"]:
            self._neighbours[i - 1].add(j - 1)
            self._neighbours[j - 1].add(i - 1)
        counts = [_LINK * (len(others) + 1) for others in self._neighbours]
        self._counts = [Allowance(_COUNTS_AT_ONCE, size / counts_period(p)) for size in counts]
        report = data_per_tick(meta) // p + p  # with room for its remark
        self.limit = max(_MOST_REPORTS * report, 2 * max(counts))  # bytes in a message
        self._held: dict[int, deque[Arrival]] = {}  # only of nodes that have some
        self._bytes = [0] * p
        self._claims: dict[int, int] = {}  # the newest tick in each node's held reports
        self._marks: dict[int | None, deque[int]] = defaultdict(lambda: deque(maxlen=_REMEMBERED))
        self.begin(None)

    def begin(self, epoch: int | None) -> None:
        self.epoch = epoch
        self._reached = -1  # the newest tick that the run is known to have had
        self._unreported = [Unreported() for _ in range(self._p)]
        self._claims = {}
        for held in self._held.values():
            for arrival in held:
                self._note_claim(arrival)

    def reach(self, tick: int) -> None:
        """Take the plant's word that the run has had this tick."""
        self._reached = max(self._reached, tick)

    def put(self, node: int, received: Received) -> None:
        """Take a node's message. Raises ValueError if no honest node would send it."""
        message = messages.NODE_TO_MONITOR.read(received.data, self.limit)
        if not isinstance(message, messages.ForRecording):
            raise ValueError("not a node's message")
        ticks = self._ticks_of(message) if isinstance(message, messages.Reports) else range(0)
        if isinstance(message, messages.LinkCounts):
            message = replace(message, chunk=self._checked_counts(node, message.chunk))
        arrival = Arrival(node, received.route, message, len(received.data) + _OVERHEAD, ticks)
        held = self._held.setdefault(node, deque())
        if isinstance(message, messages.Waiting):
            held.appendleft(arrival)  # it is true only now, and the others wait for the plant
        else:
            held.append(arrival)
        self._bytes[node] += arrival.size
        while self._bytes[node] > _ROOM and len(held) > 1:
            self._bytes[node] -= held.popleft().size
        self._note_claim(arrival)

    def agreed_epoch(self) -> int | None:
        """Before any run has begun, return the one that enough nodes are in."""
        named = Counter(held[-1].message.epoch for held in self._held.values())
        enough = (epoch for epoch, nodes in named.items() if nodes > self.liars)
        return next((epoch for epoch in enough if epoch is not None), None)

    def take(self) -> list[Arrival]:
        """Remove and return the messages that need wait no longer."""
        if len(self._claims) > self.liars:
            self.reach(sorted(self._claims.values())[-self.liars - 1])
        self._claims = {node: tick for node, tick in self._claims.items() if tick > self._reached}
        ready = []
        for node, held in list(self._held.items()):
            while held and not self._must_wait(held[0]):
                self._bytes[node] -= held[0].size
                ready.append(held.popleft())
            if not held:
                del self._held[node]
        return ready

    def is_news(self, arrival: Arrival) -> bool:
        """Whether to record it: it is of this run, no repetition, and within the node's share."""
        node, _, message, size, ticks = arrival
        if message.epoch != self.epoch or self.epoch is None:
            return isinstance(message, messages.Waiting)
        if isinstance(message, messages.LinkCounts):
            repeated = self.is_repeated(node, message.mark)
            return not repeated and self._counts[node].spend(size - _OVERHEAD)
        return not ticks or self._unreported[node].take(ticks)

    def is_repeated(self, node: int | None, mark: int | None) -> bool:
        """Whether a node's counts, or the plant's, have come before. They must not add up twice."""
        if mark in (marks := self._marks[node]):
            return True
        if mark is not None:
            marks.append(mark)
        return False

    def _must_wait(self, arrival: Arrival) -> bool:
        if arrival.message.epoch is None or isinstance(arrival.message, messages.Waiting):
            return False
        if arrival.message.epoch != self.epoch:
            return self.epoch is None
        return arrival.ticks.stop - 1 > self._reached

    def _note_claim(self, arrival: Arrival) -> None:
        if arrival.message.epoch == self.epoch and arrival.ticks:
            self._claims[arrival.node] = max(self._claims.get(arrival.node, 0), arrival.ticks[-1])

    def _ticks_of(self, message: messages.Reports) -> range:
        records = np.frombuffer(message.records, self._dtype)
        read_details(records, message.details, self._extra)
        if message.remarks is not None:
            read_remarks(message.remarks, len(records), self._p)
        ticks = records["tick"].tolist()
        if not ticks or ticks[0] < 0 or (ticks[1:] and ticks != sorted(set(ticks))):
            raise ValueError("no reports, or ticks that do not increase")
        if max(records["status"].tolist()) >= len(Status):
            raise ValueError("an unknown status")
        return range(ticks[0], ticks[-1] + 1)

    def _checked_counts(self, node: int, chunk: LinksChunk) -> LinksChunk:
        """Rebuild the chunk, so that a node records only counts, and only of its own links."""
        links, tick, late = chunk.get("links"), chunk.get("tick"), chunk.get("late_samples", 0)
        if type(links) is not dict or not set(map(type, links)) <= {int}:
            raise ValueError("counts that are not by sender")
        # The first release counted under -1 what came from no neighbour.
        if not links.keys() - {-1} <= self._neighbours[node]:
            raise ValueError("counts of a link that the node does not have")
        if type(tick) is not int or tick < 0 or not linkstats.is_count(late):
            raise ValueError("a tick or a count that is none")
        checked = links_chunk(node, tick, {j: linkstats.checked(links[j]) for j in links}, late)
        if (sent := chunk.get("sent")) is not None:
            if type(sent) is not list or len(sent) != 2 or not all(map(linkstats.is_count, sent)):
                raise ValueError("payloads and bytes that are not two counts")
            checked["sent"] = sent
        return checked
