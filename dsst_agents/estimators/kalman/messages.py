"""What one node sends to a neighbour: the samples that the neighbour lacks.

On the wire a body is three byte strings. `ages` (uint16) and `counts` (uint8) have an entry for
each source. The values (float64) follow reading by reading, newest first, so each can be traced
to its node and tick. NaN says that there was no sample. All are little-endian.
"""

from collections.abc import Sequence
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array, largest, places_of
from dsst_agents.core.packing import FLOAT, build
from dsst_agents.core.tolerances import HUGE

OLDEST = 1000  # ticks; an older sample is of no use, and this age says that there is none
BACKLOG = 32  # ticks of a source in one message; outlasts a burst of losses, and limits its size
AGE = np.dtype("<u2")
_HUGE_SQUARED = HUGE**2
_NEVER = 1 << 62  # an age that lies before any tick


def largest_body(sources: int, readings: int) -> int:
    """In bytes: an age and a count for each source, and the full backlog of every reading."""
    return (AGE.itemsize + 1) * sources + FLOAT.itemsize * BACKLOG * readings


class Contents:
    """Which samples a message holds. On a steady link that is the same at every tick.

    `ages` say how many ticks before the message's own the sender's news of each source ends, and
    `counts` how many ticks up to there are in the message. Raises ValueError if they are not sound.
    """

    def __init__(self, owner: Array, ages: bytes, counts: bytes) -> None:
        """`owner` is the source of each reading."""
        self.ages = ages
        self.counts = counts
        newest = np.frombuffer(ages, AGE).astype(int)
        lengths = np.frombuffer(counts, np.uint8).astype(int)
        if not len(newest) == len(lengths) == owner[-1] + 1:
            raise ValueError("ages or counts that are not one for each source")
        ends, sent = newest + lengths, lengths > 0
        if largest(lengths) > BACKLOG or largest(ends) > OLDEST:
            raise ValueError("samples that are too many or too old")
        self.news = np.where(sent, newest, _NEVER)  # the age of each source's newest value
        self.span = int(largest(ends * sent))  # the ticks that the message reaches back
        newest, lengths = newest[owner], lengths[owner]
        # Where each value lies in a table of ticks x readings, from the start of the message's row.
        # A value's age is its reading's newest, plus its position less that of its reading's first.
        m, firsts = len(owner), lengths.cumsum() - lengths
        places = (np.arange(m) - (newest - firsts) * m).repeat(lengths)
        self.places = places - np.arange(len(places)) * m

    def read(self, raw: bytes) -> Array:
        """A message's values. Raises ValueError."""
        values = np.frombuffer(raw, FLOAT)
        if len(values) != len(self.places):
            raise ValueError("samples of the wrong length")
        plainly_small = np.vdot(values, values) < _HUGE_SQUARED  # a NaN needs the slower look
        if not plainly_small and np.fmax.reduce(np.abs(values), initial=0.0) > HUGE:
            raise ValueError("a sample that is too large")
        return values


class Joined(NamedTuple):
    """Several messages' contents, one after the other."""

    places: Array  # from the start of the present tick's row
    news: Array  # for each source, the age of its newest value
    span: int
    parts: list[slice]  # of `places`, for each message


class RelayedSamples(NamedTuple):
    """The body of a message."""

    contents: Contents
    values: Array


class SampleCodec:
    def __init__(self, owner: Array, links: int) -> None:
        kept = 4 * links + 16  # two patterns for each way of a link, and some for a small network
        self.contents = lru_cache(kept)(lambda ages, counts: Contents(owner, ages, counts))
        self.owed = lru_cache(kept)(self._owed)
        self.joined = lru_cache(kept)(self._joined)
        self._readings = len(owner)

    def encode(self, tick: int, body: RelayedSamples) -> Sequence[object]:
        contents, values = body
        return contents.ages, contents.counts, values.astype(FLOAT, copy=False).tobytes()

    def decode(self, tick: int, fields: Sequence[Any]) -> RelayedSamples:
        ages, counts, raw = fields
        if not type(ages) is type(counts) is type(raw) is bytes:
            raise ValueError("samples with a field of the wrong type")
        contents = self.contents(ages, counts)
        if contents.span > tick + 1:
            raise ValueError("samples from before the run")
        return build(RelayedSamples, (contents, contents.read(raw)))

    def _joined(self, *messages: tuple[Contents, int]) -> Joined:
        """Each comes with the ticks since it was sent."""
        return Joined(
            places=np.concatenate([each.places - lag * self._readings for each, lag in messages]),
            news=reduce(np.minimum, [each.news + lag for each, lag in messages]),
            span=max(each.span + lag for each, lag in messages),
            parts=places_of(len(each.places) for each, _ in messages),
        )

    def _owed(self, ours: bytes, theirs: bytes, since: int, kept: int) -> Contents:
        """What a neighbour lacks, whose ages were `theirs` at `since` ticks before ours.

        The sender has the last `kept` ticks.
        """
        ages = np.frombuffer(ours, AGE).astype(int)
        lacking = np.frombuffer(theirs, AGE).astype(int) + since - ages
        counts = np.maximum(np.minimum(np.minimum(lacking, kept - ages), BACKLOG), 0)
        return self.contents(ours, counts.astype(np.uint8).tobytes())
