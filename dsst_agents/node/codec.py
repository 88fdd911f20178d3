"""The frames between neighbours: how they are written, and how they are checked when read.

A frame is a header (magic, wire version, the design's fingerprint, the run's epoch) and a msgpack
array: tick, phase, time sent, digest, table, and then the fields of the estimator's body. The
digest and the table belong to `membership.py`. Nothing in a frame is believed before it is checked.
"""

from collections.abc import Sequence
from math import isfinite
from typing import Any

from msgpack import Packer

from dsst_agents.protocol.encoding import unpack_untrusted
from dsst_agents.protocol.estimator import Model
from dsst_agents.protocol.frames import MAGIC, identity, mismatch
from dsst_agents.protocol.linkstats import Drop

_HEADER_SIZE = len(identity(bytes(8))) + 4
_INTEGERS = 1 << 62  # ticks stay below this, so that sums of them fit an int64


class BadFrame(ValueError):
    """A frame that must be dropped. `kind` names the counter of `LinkStats` that it adds to."""

    def __init__(self, kind: Drop, message: str) -> None:
        super().__init__(message)
        self.kind: Drop = kind


def frame_limit(model: Model[Any]) -> int:
    """The most bytes in an honest frame. A link has two entries in the table, of 18 at most."""
    return 256 + 36 * len(model.design.edges) + model.body_limit


class Codec:
    """Writes and reads the frames of one design in one run. Reading raises only BadFrame."""

    def __init__(self, model: Model[Any], epoch: int) -> None:
        self._model, self._phases = model, model.phases
        self._identity = identity(model.design.fingerprint)
        self._header = self._identity + epoch.to_bytes(4, "little")
        self._pack, self._encode, self._decode = Packer().pack, model.encode, model.decode
        self.limit = frame_limit(model)

    def encode(
        self, tick: int, phase: int, digest: int, table: Sequence[int], body: object, time: float
    ) -> bytes:
        fields = tick, phase, time, digest, table, *self._encode(tick, body)
        return self._header + self._pack(fields)

    def decode(self, frame: bytes) -> tuple[int, int, int, list[int], Any]:
        """Return the tick, phase, digest, table and body."""
        tick, phase, _, digest, table, fields = self.unpack(frame)
        try:
            if table:
                self._check_table(table, tick)
            return tick, phase, digest, table, self._decode(tick, fields)
        except (ValueError, TypeError) as error:
            raise BadFrame("malformed", str(error)) from error

    def unpack(self, frame: bytes) -> tuple[int, int, float, int, list[int], list[object]]:
        """Return the tick, phase, time and digest, and the unchecked table and body's fields."""
        if len(frame) > self.limit:
            raise BadFrame("oversized", f"a frame of {len(frame)} bytes")
        if not frame.startswith(self._header):
            raise self._wrong_header(frame)
        try:
            tick, phase, time, digest, table, *fields = unpack_untrusted(frame[_HEADER_SIZE:])
        except (ValueError, TypeError) as error:
            raise BadFrame("malformed", str(error)) from error
        if not (
            type(tick) is type(phase) is type(digest) is int
            and 0 <= tick < _INTEGERS
            and 0 <= phase < self._phases
            and type(time) is float
            and isfinite(time)
            and type(table) is list
        ):
            raise BadFrame("malformed", "a field of the wrong type or range")
        return tick, phase, time, digest, table, fields

    def _wrong_header(self, frame: bytes) -> BadFrame:
        if len(frame) < _HEADER_SIZE or not frame.startswith(MAGIC):
            return BadFrame("malformed", "no header")
        if reason := mismatch(self._identity, frame[: len(self._identity)]):
            return BadFrame("foreign", reason)
        return BadFrame("stale", "a frame of another run")

    def _check_table(self, table: list[Any], tick: int) -> None:
        if len(table) % 2 or not all(type(k) is int and k >= 0 for k in table):
            raise ValueError("a table that is not pairs of counts")
        # A counter grows by one in a tick at most. So whatever passes here is still within this
        # limit when its node has added one to it, at a later tick, and sends it on.
        if max(table[1::2]) > tick + 1:
            raise ValueError("a table with more changes than there have been ticks")
        design = self._model.design
        for key in table[::2]:
            listener, speaker = divmod(key, design.p)
            if listener >= design.p or speaker not in design.neighbours[listener]:
                raise ValueError("a table with a link that the graph lacks")
