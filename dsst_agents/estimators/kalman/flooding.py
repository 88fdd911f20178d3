"""Flooding signed entries through nodes that may lie, and catching those that do.

A node passes each entry that is new to it on to its neighbours, and repeats it until they have
acknowledged that round. So all that a neighbour says, apart from signed entries, changes only what
is sent to that neighbour. It cannot hide an entry that comes by another way.

Two readings that one node signed for one tick are both passed on. The pair is the proof, which
each node checks for itself. A bad signature proves nothing to others, since anybody can make one.
It tells only the receiver, whose link says who sent it.
"""

from collections import Counter, deque
from dataclasses import dataclass, field
from itertools import filterfalse

from dsst_agents.core.packing import build
from dsst_agents.estimators.kalman.design import Design
from dsst_agents.estimators.kalman.entries import (
    GAP_BYTES,
    EntryCodec,
    SignedSamples,
    node_and_tick,
    signed_entry,
)
from dsst_agents.estimators.kalman.messages import BACKLOG, OLDEST
from dsst_agents.estimators.kalman.table import PATIENCE, UNANSWERED
from dsst_agents.protocol.reports import EVIDENCE_TICKS
from dsst_agents.protocol.signing import Signer

# Ticks for which an entry is kept whole after it came. A neighbour repeats one for BACKLOG ticks at
# most, and the rest is for the link's delay.
_KEPT = 2 * BACKLOG
# Versions of one node's entry for one tick that are passed on. At most one is a gap, so these
# include the two readings that make a proof.
_VERSIONS = 3

Entry = tuple[int, int, bytes]  # the node, the tick, and the readings; none for a gap


@dataclass(slots=True)
class _Link:
    """What a node knows of one neighbour. Rounds count from the start of the run."""

    heard_at: int  # the tick
    received: int = -1  # the newest of its rounds that has come
    acknowledged: int = -1  # the newest of ours that it says has come
    has: set[bytes] = field(default_factory=set)  # the entries of its newest message


class Flooding:
    """The entries that have lately come to one node, and which of them each neighbour lacks."""

    def __init__(self, design: Design, codec: EntryCodec, signer: Signer, now: int) -> None:
        self._codec = codec
        self._signer = signer
        self._phases = design.exchanges
        self._links = {other: _Link(now) for other in design.neighbours[signer.node]}
        self._new: list[bytes] = []  # since the last round
        self._log: deque[tuple[int, list[bytes]]] = deque()  # what was new in each round
        self._known: dict[bytes, tuple[int, int]] = {}  # the entries of both, with node and tick
        self._versions: dict[tuple[int, int], tuple[bytes, ...]] = {}  # their readings, by those
        # For each of the last OLDEST ticks, the set of nodes whose entry has come. It stops an
        # entry that is no longer kept from going round again.
        self._seen: dict[int, int] = {}
        self._forgotten = now - OLDEST  # the newest tick that is too old for that
        # By node, the tick at which the last evidence against it came
        self.forgers: dict[int, int] = {}
        self.two_faced: dict[int, int] = {}

    def publish(self, tick: int, readings: bytes) -> None:
        """Sign this node's own entry for `tick`, and pass it on."""
        entry = signed_entry(self._signer, tick, readings)
        self._new.append(entry)
        self._known[entry] = self._signer.node, tick

    def receive(self, sender: int, round: int, body: SignedSamples, now: int) -> list[Entry]:
        """Keep the entries that are new and sound. Return those that are the first of their tick.

        Whether the sender is a forger depends only on the message. So that verdict never falls on
        a node that passes on what it has itself accepted.
        """
        link = self._links[sender]
        link.heard_at = now
        if round > link.received:
            link.received, link.acknowledged, link.has = round, body.acknowledged, set(body.entries)
        first: list[Entry] = []
        known, seen, sizes, signer = self._known, self._seen, self._codec.sizes, self._signer
        sent = round // self._phases
        for entry in filterfalse(known.__contains__, body.entries):
            if len(entry) < GAP_BYTES:
                break
            node, tick = key = node_and_tick(entry)
            if node >= len(sizes) or tick > sent or len(entry) not in (GAP_BYTES, sizes[node]):
                break
            if node == signer.node or tick <= self._forgotten:
                continue
            readings, nodes = entry[GAP_BYTES:], seen.get(tick, 0)
            versions = self._versions.get(key, ()) if nodes >> node & 1 else None
            if versions is not None and (readings in versions or not 0 < len(versions) < _VERSIONS):
                continue
            if not signer.is_signed_by(node, entry):
                break
            self._new.append(entry)
            known[entry] = key
            if versions is None:
                first.append((node, tick, readings))
                self._versions[key], seen[tick] = (readings,), nodes | 1 << node
            else:
                self._versions[key] = (*versions, readings)
                if readings and any(versions):
                    self.two_faced[node] = now
        else:
            return first
        # The rest is left unread, so that a forger costs one check of a signature for each message.
        self.forgers[sender] = now
        return first

    def send(self, round: int, now: int) -> dict[int, SignedSamples]:
        self._log.append((round, self._new))
        self._new = []
        self._forget(now)
        bodies = {}
        for other, link in self._links.items():
            ticks = BACKLOG if now - link.heard_at <= PATIENCE else UNANSWERED
            after = max(link.acknowledged, round - ticks * self._phases)
            lacking = list(filterfalse(link.has.__contains__, self._since(after)))
            if not self._codec.fits(lacking):
                lacking = _last_of_each(lacking)
            bodies[other] = build(SignedSamples, (link.received, lacking))
        return bodies

    def _since(self, after: int) -> list[bytes]:
        """Return the entries that were new in the rounds after this one, in order."""
        entries: list[bytes] = []
        for round, new in reversed(self._log):
            if round <= after:
                break
            entries[:0] = new
        return entries

    def _forget(self, now: int) -> None:
        log = self._log
        while log[0][0] < (now - _KEPT) * self._phases:
            for entry in log.popleft()[1]:
                self._versions.pop(self._known.pop(entry), None)
        for tick in range(self._forgotten + 1, now - OLDEST + 1):
            self._seen.pop(tick, None)
        self._forgotten = now - OLDEST
        for named in self.forgers, self.two_faced:
            for node in [node for node, last in named.items() if now - last >= EVIDENCE_TICKS]:
                del named[node]


def _last_of_each(entries: list[bytes]) -> list[bytes]:
    """Keep the last BACKLOG entries of each node, so that no node can crowd out another's."""
    counts: Counter[int] = Counter()
    kept = []
    for entry in reversed(entries):
        node = node_and_tick(entry)[0]
        counts[node] += 1
        if counts[node] <= BACKLOG:
            kept.append(entry)
    return kept[::-1]
