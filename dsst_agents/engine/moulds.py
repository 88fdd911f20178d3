"""Frames that keep their form are read by one comparison, and written by filling in the gaps.

On a steady link, frames differ only in their tick, their time and their values. The first of a
form is decoded and checked in full. For a later one, it is enough that all its other bytes are the
same, that its tick is no earlier, and that its time and values are finite.
"""

import struct
from collections.abc import Callable
from math import isfinite
from typing import Any, Self

from dsst_agents.core.arrays import Array
from dsst_agents.engine.codec import HEADER_SIZE, Codec
from dsst_agents.protocol.frames import Form, Message

_KEPT = 2  # moulds for one link: the usual one, and that of a passing change
# msgpack's unsigned integers, by their marker: the code for `struct`, and the end of their range.
_MARKED = {0xCC: ("B", 1 << 8), 0xCD: ("H", 1 << 16), 0xCE: ("I", 1 << 32)}
_BARE = "B", 1 << 7  # one below 128 has no marker
_SHORT_ARRAY = 0x9  # the high half of its marker for an array of under 16 items
_FLOAT = 0xCB

Forms = Callable[[int, Any], Form | None]  # as `Model.form`


class Mould:
    """A frame with gaps. It is head, tick, phase, time sent, further fields, values and nils."""

    __slots__ = ("_fields", "fixed", "form", "layout", "length", "phase", "ticks")

    def __init__(self, frame: bytes, message: Message, form: Form, layout: str, end: int) -> None:
        self.layout = struct.Struct(layout)
        self.fixed: tuple[bytes, ...] = self.layout.unpack(frame)[::2]
        self.length = len(frame)
        self.ticks = range(message.tick, end)
        self.phase = message.phase
        self.form = form
        self._fields = message[1:4]

    @classmethod
    def of(cls, frame: bytes, message: Message, forms: Forms) -> Self | None:
        """For a frame that holds `message`. None if its body has no form, or it is packed oddly."""
        marker = frame[HEADER_SIZE + 1]
        code, end = _MARKED.get(marker, _BARE)
        head = HEADER_SIZE + 1 + (marker in _MARKED)
        phase = head + struct.calcsize(f">{code}")
        usual = (marker in _MARKED or marker < end) and frame[HEADER_SIZE] >> 4 == _SHORT_ARRAY
        if not usual or frame[phase : phase + 2] != bytes([message.phase, _FLOAT]):
            return None
        if not (form := forms(message.tick, message.body)):
            return None
        between = len(frame) - (phase + 2 + 8) - form.size - form.after
        layout = f">{head}s{code}2sd{between}s{form.size}s{form.after}s"
        return cls(frame, message, form, layout, end)

    def frame(self, tick: int, sent_at: float, values: Array) -> bytes:
        head, phase, between, nils = self.fixed
        raw = values.astype("<f8", copy=False).tobytes()
        return self.layout.pack(head, tick, phase, sent_at, between, raw, nils)

    def message(self, tick: int, values: Array) -> Message:
        phase, digest, table = self._fields
        return Message(tick, phase, digest, table, self.form.fill(tick, values))


# A frame that has passed: its tick, phase and time sent; and a mould with values, or else None and
# the message.
Read = tuple[int, int, float, Mould | None, Any]


class Reader:
    """For the frames of one link."""

    def __init__(self, codec: Codec, forms: Forms | None) -> None:
        self._codec = codec
        self._forms = forms
        self._moulds: list[Mould] = []  # the newest first

    def read(self, frame: bytes, steady: bool = True) -> Read:
        """Raises only BadFrame. Moulds are made for a `steady` link alone, where they pay."""
        for mould in self._moulds:
            if len(frame) == mould.length:
                parts = mould.layout.unpack(frame)
                tick, sent_at, raw = parts[1::2]
                if parts[::2] == mould.fixed and tick in mould.ticks and isfinite(sent_at):
                    try:
                        return tick, mould.phase, sent_at, mould, mould.form.read(raw)
                    except ValueError:
                        break  # the codec says what is wrong
        message, sent_at = self._codec.decode(frame)
        if steady and self._forms and (new := Mould.of(frame, message, self._forms)):
            self._moulds = [new, *self._moulds[: _KEPT - 1]]
        return message.tick, message.phase, sent_at, None, message
