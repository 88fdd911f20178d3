"""The frames between neighbours.

A frame is a header (magic, wire version, the design's fingerprint, the run's epoch) and a msgpack
array: tick, phase, time sent, digest, table, partial sum or nil, payload or nil. A partial sum is
its four sets of nodes as one bit string, its age, `since`, inflation, and its rows. Numbers in rows
and payloads are little-endian float64. Nothing in a frame is believed before it is checked.
"""

import math
from functools import lru_cache
from typing import Any

import msgpack
import numpy as np

from dsst_agents.agent.messages import Message, Partial
from dsst_agents.agent.model import Model
from dsst_agents.packing import Array

WIRE_VERSION = 1
_MAGIC = b"DS"
_LARGEST = 1e300  # for the sum of squares of an array
_INTEGERS = 1 << 62


class BadFrame(ValueError):
    """`kind` is the counter of `LinkStats` that the frame belongs to."""

    def __init__(self, kind: str, message: str) -> None:
        super().__init__(message)
        self.kind = kind


def identity(fingerprint: bytes) -> bytes:
    """What two peers must share."""
    return _MAGIC + bytes([WIRE_VERSION]) + fingerprint


def mismatch(ours: bytes, theirs: bytes) -> str | None:
    """Why a peer with the identity `theirs` is refused, or None if it is not."""
    if len(theirs) != len(ours) or not theirs.startswith(_MAGIC):
        return "it does not speak this protocol"
    if theirs[2] != ours[2]:
        return (
            f"it speaks wire version {theirs[2]} and this process version {ours[2]}; "
            "install the same release everywhere"
        )
    if theirs != ours:
        return (
            f"its design has the fingerprint {theirs[3:].hex()} and this one {ours[3:].hex()}; "
            "give every role its folder from the same deployment"
        )
    return None


class Codec:
    def __init__(self, model: Model, epoch: int, phases: int, averaging: bool) -> None:
        design = model.design
        self._model, self._p, self._phases = model, model.p, phases
        self._identity = identity(design.fingerprint)
        self._header = self._identity + epoch.to_bytes(4, "little")
        self._payload_rows = model.v * design.C.shape[1] if averaging else 0
        self._pack = msgpack.Packer().pack
        self._sets = lru_cache(32)(self._parse_sets)
        rows = (model.v + model.p) * model.width + self._payload_rows * len(design.F)
        self.limit = 256 + model.p + 8 * rows + 36 * len(design.edges)  # bytes in an honest frame

    def encode(self, message: Message, sent_at: float) -> bytes:
        tick, phase, digest, table, partial, payload = message
        fields = None
        if partial is not None:
            heard, pooled, alone, accused, oldest, since, inflation, rows = partial
            p = self._p
            bits = heard | (pooled | (alone | accused << p) << p) << p
            sets = bits.to_bytes((bits.bit_length() + 7) // 8, "little")
            fields = sets, tick - oldest, since, inflation, rows.astype("<f8", copy=False).tobytes()
        values = None if payload is None else payload.astype("<f8", copy=False).tobytes()
        return self._header + self._pack((tick, phase, sent_at, digest, table, fields, values))

    def decode(self, frame: bytes) -> tuple[Message, float]:
        """The message and the time at which it was sent. Raises only BadFrame."""
        if len(frame) > self.limit:
            raise BadFrame("oversized", f"a frame of {len(frame)} bytes")
        if not frame.startswith(self._header):
            if len(frame) < len(self._header) or not frame.startswith(_MAGIC):
                raise BadFrame("malformed", "no header")
            if reason := mismatch(self._identity, frame[: len(self._identity)]):
                raise BadFrame("foreign", reason)
            raise BadFrame("stale", "a frame of another run")
        try:
            return self._body(*msgpack.unpackb(frame[len(self._header) :]))
        except (ValueError, TypeError, msgpack.UnpackException) as error:
            raise BadFrame("malformed", str(error)) from error

    def _body(
        self, tick: Any, phase: Any, sent: Any, digest: Any, table: Any, fields: Any, payload: Any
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
        partial = None
        if fields is not None:
            sets, age, since, inflation, raw = fields
            if not (
                type(sets) is bytes
                and type(age) is type(since) is int
                and 0 <= since <= tick
                and 0 <= age <= tick
                and type(inflation) is float
                and 1 <= inflation <= 1e3
            ):
                raise ValueError("a partial sum with a field of the wrong type or range")
            heard, pooled, alone, accused, count = self._sets(sets)
            rows = _floats(raw, count, self._model.width)
            partial = Partial(heard, pooled, alone, accused, tick - age, since, inflation, rows)
        if payload is not None:
            payload = _floats(payload, self._payload_rows, len(self._model.design.F))
        return Message(tick, phase, digest, table, partial, payload), sent

    def _check_table(self, table: list[Any]) -> None:
        if len(table) % 2 or not all(type(k) is int and 0 <= k < _INTEGERS for k in table):
            raise ValueError("a table that is not pairs of counts")
        neighbours = self._model.design.neighbours
        for key in table[::2]:
            listener, speaker = divmod(key, self._p)
            if listener >= self._p or speaker not in neighbours[listener]:
                raise ValueError("a table with a link that the graph lacks")

    def _parse_sets(self, sets: bytes) -> tuple[int, int, int, int, int]:
        p, bits = self._p, int.from_bytes(sets, "little")
        heard, pooled, alone, accused = (bits >> k * p & (1 << p) - 1 for k in range(4))
        sensors = heard & self._model.sensors
        if bits >> 4 * p or pooled & alone or (pooled | alone | accused) & ~sensors:
            raise ValueError("sets of nodes that contradict each other")
        return heard, pooled, alone, accused, len(self._model.row_ids(pooled, alone))


def _floats(raw: Any, height: int, width: int) -> Array:
    if type(raw) is not bytes or len(raw) != 8 * height * width:
        raise ValueError("an array of the wrong length")
    values = np.ndarray((height, width), "<f8", raw)
    if not np.vdot(values, values) <= _LARGEST:
        raise ValueError("an array that is not finite")
    return values
