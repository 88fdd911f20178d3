"""The frames between neighbours.

A frame is a header (magic, wire version, the design's fingerprint, the run's epoch) and a msgpack
array: tick, phase, time sent, digest, table, and then the fields of the estimator's body. Nothing
in a frame is believed before it is checked.
"""

import math
from typing import Any

import msgpack

from dsst_agents.protocol.estimator import Model
from dsst_agents.protocol.frames import MAGIC, Message, identity, mismatch
from dsst_agents.protocol.linkstats import Drop

HEADER_SIZE = len(identity(bytes(8))) + 4
_INTEGERS = 1 << 62  # ticks and counters stay below this, so that sums of them fit an int64


class BadFrame(ValueError):
    """`kind` is the counter of `LinkStats` that the frame belongs to."""

    def __init__(self, kind: Drop, message: str) -> None:
        super().__init__(message)
        self.kind: Drop = kind


def frame_limit(model: Model[Any]) -> int:
    """The most bytes in an honest frame. A link has two entries in the table, of 18 at most."""
    return 256 + 36 * len(model.design.edges) + model.body_limit


class Codec:
    def __init__(self, model: Model[Any], epoch: int) -> None:
        self._model, self._p, self._phases = model, model.design.p, model.phases
        self._identity = identity(model.design.fingerprint)
        self._header = self._identity + epoch.to_bytes(4, "little")
        self._pack = msgpack.Packer().pack
        self.limit = frame_limit(model)

    def encode(self, message: Message, sent_at: float) -> bytes:
        tick, phase, digest, table, body = message
        fields = self._model.encode(tick, body)
        return self._header + self._pack((tick, phase, sent_at, digest, table, *fields))

    def decode(self, frame: bytes) -> tuple[Message, float]:
        """The message and the time at which it was sent. Raises only BadFrame."""
        if len(frame) > self.limit:
            raise BadFrame("oversized", f"a frame of {len(frame)} bytes")
        if not frame.startswith(self._header):
            if len(frame) < len(self._header) or not frame.startswith(MAGIC):
                raise BadFrame("malformed", "no header")
            if reason := mismatch(self._identity, frame[: len(self._identity)]):
                raise BadFrame("foreign", reason)
            raise BadFrame("stale", "a frame of another run")
        try:
            return self._body(*msgpack.unpackb(frame[len(self._header) :]))
        except (ValueError, TypeError, msgpack.UnpackException) as error:
            raise BadFrame("malformed", str(error)) from error

    def _body(
        self, tick: Any, phase: Any, sent: Any, digest: Any, table: Any, *fields: Any
    ) -> tuple[Message, float]:
        if not (
            type(tick) is type(phase) is type(digest) is int
            and 0 <= tick < _INTEGERS
            and 0 <= phase < self._phases
            and type(sent) is float
            and math.isfinite(sent)
            and type(table) is list
        ):
            raise ValueError("a field of the wrong type or range")
        if table:
            self._check_table(table)
        return Message(tick, phase, digest, table, self._model.decode(tick, fields)), sent

    def _check_table(self, table: list[Any]) -> None:
        if len(table) % 2 or not all(type(k) is int and 0 <= k < _INTEGERS for k in table):
            raise ValueError("a table that is not pairs of counts")
        neighbours = self._model.design.neighbours
        for key in table[::2]:
            listener, speaker = divmod(key, self._p)
            if listener >= self._p or speaker not in neighbours[listener]:
                raise ValueError("a table with a link that the graph lacks")
