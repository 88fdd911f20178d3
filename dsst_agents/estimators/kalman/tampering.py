"""How a captured node changes the samples that it passes on, with and without signatures."""

from collections import deque

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.packing import FLOAT
from dsst_agents.estimators.kalman.entries import (
    GAP_BYTES,
    SignedSamples,
    node_and_tick,
    signed_entry,
)
from dsst_agents.estimators.kalman.messages import AGE, BACKLOG, OLDEST, RelayedSamples, SampleCodec
from dsst_agents.estimators.kalman.system import System
from dsst_agents.protocol.signing import Signer
from dsst_agents.protocol.tampering import Tampering, Values, extreme_numbers, sometimes

_SHARE = 0.5  # of garbage in which each field beside the readings is extreme
_TICK = 8  # bytes, which stand just before an entry's readings
_REMEMBERED = 4 * BACKLOG  # ticks; twice as long as a node keeps an entry to pass on


class SampleTampering(Tampering[RelayedSamples]):
    """Without signatures, any node's reading can be changed unseen."""

    def __init__(self, system: System, node: int) -> None:
        self._node = node
        self._owner = system.owner
        self._sources = len(system.sources)
        self._places = SampleCodec(system.owner, links=0).places
        self._nodes = np.asarray(system.sources)[system.owner]
        self._channels = np.arange(len(system.owner)) - system.owner.searchsorted(system.owner)

    def values(self, tick: int, body: RelayedSamples) -> Values:
        places = self._places(np.frombuffer(body.ages, AGE), np.array(list(body.counts)))
        rows, readings = np.divmod(places, len(self._owner))
        nodes, channels = self._nodes[readings], self._channels[readings]
        return Values(body.values, nodes, channels, tick + rows, np.full(len(rows), np.nan))

    def with_values(self, tick: int, body: RelayedSamples, numbers: Array) -> RelayedSamples:
        return body._replace(values=numbers)

    def without_others(self, tick: int, body: RelayedSamples) -> list[RelayedSamples]:
        """The streams seem to go on, with no sample in them."""
        own = self.values(tick, body).nodes == self._node
        return [body._replace(values=np.where(own, body.values, np.nan))]

    def extreme(self, tick: int, body: RelayedSamples, rng: np.random.Generator) -> RelayedSamples:
        if rng.random() < _SHARE:
            reach = min(tick + 1, OLDEST)
            counts = rng.choice((0, 1, min(BACKLOG, reach)), self._sources)
            ages = rng.integers(2, size=self._sources) * (reach - counts)
            values = np.empty(counts[self._owner].sum())
            body = RelayedSamples(ages.astype(AGE).tobytes(), bytes(counts.tolist()), values)
        return body._replace(values=extreme_numbers(rng, len(body.values)))


class EntryTampering(Tampering[SignedSamples]):
    """The node signs its own changed entries anew. Any other keeps its old, now bad, signature."""

    def __init__(self, system: System, signer: Signer, now: int) -> None:
        self._signer = signer
        self._design = system.design
        self._first = now  # its own entries of earlier ticks have left, or may have, unchanged
        self._sent: dict[tuple[int, int], bytes] = {}  # its own entries, by receiver and tick
        self._order: deque[tuple[int, tuple[int, int]]] = deque()  # with when each first left

    def values(self, tick: int, body: SignedSamples) -> Values:
        origins = [
            (*node_and_tick(entry), channel)
            for entry in body.entries
            for channel in range(_readings_in(entry))
        ]
        nodes, ticks, channels = np.array(origins, int).reshape(-1, 3).T
        numbers = np.frombuffer(b"".join(entry[GAP_BYTES:] for entry in body.entries), FLOAT)
        return Values(numbers, nodes, channels, ticks, np.full(len(numbers), np.nan))

    def with_values(self, tick: int, body: SignedSamples, numbers: Array) -> SignedSamples:
        entries = []
        for entry in body.entries:
            readings, numbers = np.split(numbers, [_readings_in(entry)])
            entries.append(self._changed(entry, 0, readings.astype(FLOAT).tobytes()))
        return body._replace(entries=entries)

    def without_others(self, tick: int, body: SignedSamples) -> list[SignedSamples]:
        """It goes on acknowledging what it has received."""
        return [body._replace(entries=list(filter(self._is_own, body.entries)))]

    def as_new(self, then: int, now: int, body: SignedSamples) -> SignedSamples:
        entries = [self._changed(entry, now - then, entry[GAP_BYTES:]) for entry in body.entries]
        return SignedSamples(body.acknowledged + (now - then) * self._design.exchanges, entries)

    def extreme(self, tick: int, body: SignedSamples, rng: np.random.Generator) -> SignedSamples:
        """Its own entries are validly signed, and come first, since a bad one ends the reading."""
        channels = self._design.channels.item(self._signer.node)
        ticks = 0, max(0, tick - 1), max(0, tick - OLDEST + 1), tick + 1, (1 << 64) - 1
        own = []
        for taken in tick, sometimes(rng, tick, ticks, _SHARE):
            count = sometimes(rng, channels, (0, 0, channels + 1), _SHARE / 2)
            readings = extreme_numbers(rng, count).astype(FLOAT).tobytes()
            own.append(signed_entry(self._signer, taken, readings))
        others = body._replace(entries=[each for each in body.entries if not self._is_own(each)])
        others = sometimes(rng, others, [super().extreme(tick, others, rng)], _SHARE)
        acknowledged = sometimes(rng, body.acknowledged, (-(1 << 63), 0, (1 << 64) - 1), _SHARE)
        return SignedSamples(acknowledged, [*own, *others.entries])

    def consistent(self, tick: int, receiver: int, body: SignedSamples) -> SignedSamples:
        """Each of its own entries is repeated as that receiver first got it."""
        while self._order and self._order[0][0] < tick - _REMEMBERED:
            del self._sent[self._order.popleft()[1]]
        entries = []
        for entry in body.entries:
            node, taken = node_and_tick(entry)
            if node == self._signer.node and (receiver, taken) not in self._sent:
                self._sent[receiver, taken] = entry
                self._order.append((tick, (receiver, taken)))
            entries.append(self._sent[receiver, taken] if node == self._signer.node else entry)
        return body._replace(entries=list(dict.fromkeys(entries)))

    def _is_own(self, entry: bytes) -> bool:
        return node_and_tick(entry)[0] == self._signer.node

    def _changed(self, entry: bytes, later: int, readings: bytes) -> bytes:
        """Return the entry with these readings, for a tick that is so much later."""
        node, tick = node_and_tick(entry)
        if node != self._signer.node:
            return entry[: GAP_BYTES - _TICK] + (tick + later).to_bytes(_TICK, "little") + readings
        if tick + later < self._first or (not later and readings == entry[GAP_BYTES:]):
            return entry
        return signed_entry(self._signer, tick + later, readings)


def _readings_in(entry: bytes) -> int:
    return (len(entry) - GAP_BYTES) // FLOAT.itemsize
