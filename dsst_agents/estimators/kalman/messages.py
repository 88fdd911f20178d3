"""What one node sends to a neighbour: the samples that the neighbour lacks.

On the wire a body is three byte strings. `ages` (uint16) and `counts` (uint8) have an entry for
each source. The values (float64) follow reading by reading, newest first, so each can be traced
to its node and tick. NaN says that there was no sample. All are little-endian.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array, largest, places_of, some
from dsst_agents.core.packing import FLOAT, build
from dsst_agents.core.tolerances import HUGE

OLDEST = 1000  # ticks; an older sample is of no use, and this age says that there is none
BACKLOG = 32  # ticks of a source in one message; outlasts a burst of losses, and limits its size
AGE = np.dtype("<u2")
_COUNTS = bytes(range(BACKLOG + 1))  # those that are allowed
_NEVER = 1 << 62  # an age that lies before any tick


def largest_body(sources: int, readings: int) -> int:
    """In bytes: an age and a count for each source, and the full backlog of every reading."""
    return (AGE.itemsize + 1) * sources + FLOAT.itemsize * BACKLOG * readings


class RelayedSamples(NamedTuple):
    """The body of a message."""

    ages: bytes  # for each source, the ticks before the message's own at which its stream ends
    counts: bytes  # the ticks up to there that are in the message
    values: Array


class Incoming(NamedTuple):
    """Where the values of some messages belong, one message after the other."""

    places: Array  # in a table of ticks x readings, from the start of the present tick's row
    news: Array  # for each source, the age of its newest value
    span: int  # the ticks that the messages reach back


class Outgoing(NamedTuple):
    """What some neighbours are owed, one after the other."""

    places: Array  # as in `Incoming`
    parts: list[slice]  # of `places`, for each neighbour
    counts: list[bytes]


class SampleCodec:
    """Writes and checks bodies, and finds their values' places for all neighbours at once."""

    def __init__(self, owner: Array, links: int) -> None:
        """`owner` is the source of each reading."""
        self._owner = owner
        self._channels = np.bincount(owner)
        self._one_each = len(owner) == len(self._channels)
        # While no frame is lost, each node has the same pattern at every tick.
        self.incoming = lru_cache(links + 16)(self._incoming)
        self.outgoing = lru_cache(links + 16)(self._outgoing)

    def encode(self, tick: int, body: RelayedSamples) -> Sequence[object]:
        ages, counts, values = body
        return ages, counts, values.astype(FLOAT, copy=False).tobytes()

    def decode(self, tick: int, fields: Sequence[Any]) -> RelayedSamples:
        ages, counts, raw = fields
        if not type(ages) is type(counts) is type(raw) is bytes:
            raise ValueError("samples with a field of the wrong type")
        if not len(ages) == AGE.itemsize * len(counts) == AGE.itemsize * len(self._channels):
            raise ValueError("ages or counts that are not one for each source")
        if counts.strip(_COUNTS):
            raise ValueError("samples that are too many")
        newest = np.frombuffer(ages, AGE)
        if largest(newest) + BACKLOG > min(tick + 1, OLDEST):  # otherwise no count reaches too far
            lengths = np.frombuffer(counts, np.uint8).astype(int)
            ends = newest + lengths
            if largest(ends) > OLDEST or largest(ends[lengths > 0]) > tick + 1:
                raise ValueError("samples that are too old, or from before the run")
        values = np.frombuffer(raw, FLOAT)
        if len(values) != (sum(counts) if self._one_each else self._channels.dot(list(counts))):
            raise ValueError("samples of the wrong length")
        if some(abs(values) > HUGE):
            raise ValueError("a sample that is too large")
        return build(RelayedSamples, (ages, counts, values))

    def _incoming(self, ages: bytes, counts: bytes, lags: tuple[int, ...]) -> Incoming:
        """The messages' `ages` and `counts` are joined. `lags` are the ticks since each left."""
        newest = np.frombuffer(ages, AGE).reshape(len(lags), -1) + np.array(lags)[:, None]
        lengths = np.frombuffer(counts, np.uint8).reshape(newest.shape)
        news = np.minimum.reduce(np.where(lengths, newest, _NEVER))
        places = self.places(newest, lengths.astype(int))
        return Incoming(places, news, span=1 - places.item(places.argmin()) // len(self._owner))

    def _outgoing(self, ours: bytes, theirs: bytes, since: tuple[int, ...], kept: int) -> Outgoing:
        """What the neighbours lack, whose joined ages were `theirs` at `since` ticks before ours.

        The sender has the last `kept` ticks.
        """
        newest = np.frombuffer(ours, AGE).astype(int)
        reported = np.frombuffer(theirs, AGE).reshape(len(since), -1) + np.array(since)[:, None]
        lengths = np.minimum(np.maximum(np.minimum(reported, kept) - newest, 0), BACKLOG)
        parts = places_of(lengths.dot(self._channels).tolist())
        counts = list(map(bytes, lengths.astype(np.uint8)))
        return Outgoing(self.places(newest, lengths), parts, counts)

    def places(self, newest: Array, lengths: Array) -> Array:
        """Place `lengths` values of each source, from the age `newest` back; a row a message."""
        m = len(self._owner)
        if not self._one_each:
            newest, lengths = newest.take(self._owner, -1), lengths.take(self._owner, -1)
        # A value's age is its reading's newest, plus its position less that of its reading's first.
        firsts = lengths.cumsum().reshape(lengths.shape) - lengths
        places = (np.arange(m) + (firsts - newest) * m).repeat(lengths.ravel())
        return places - np.arange(0, len(places) * m, m)
