"""Frames that keep their form are read by one comparison, and written by filling in the gaps.

On a steady link, frames differ only in their tick, their time and their values. The first of a
form is decoded and checked in full. For a later one, it is enough that all its other bytes are the
same, that its tick is no earlier, that its time is finite, and that its values are modest.
"""

import struct
from collections.abc import Callable
from functools import lru_cache
from math import isfinite
from typing import Any, Self

from dsst_agents.engine.codec import HEADER_SIZE
from dsst_agents.protocol.frames import Form, Message

# msgpack's unsigned integers, by their marker: the code for `struct`, and the end of their range.
_MARKED = {0xCC: ("B", 1 << 8), 0xCD: ("H", 1 << 16), 0xCE: ("I", 1 << 32)}
_BARE = "B", 1 << 7  # one below 128 has no marker
_SHORT_ARRAY = 0x9  # the high half of its marker for an array of under 16 items
_FLOAT = 0xCB
# The last byte of a little-endian float64 is its sign and the top of its exponent. These are the
# bytes of the numbers below 2^321, or 4e96, which every estimator takes.
_MODEST = bytes(top for top in range(256) if top & 0x7F < 0x54)

Forms = Callable[[int, Any], Form | None]  # as `Model.form`

_layout = lru_cache(256)(struct.Struct)


class Mould:
    """A frame with gaps. It is head, tick, phase, time sent, further fields, values and nils."""

    __slots__ = ("_first", "_fixed", "_layout", "_length", "end", "size")

    def __init__(self, frame: bytes, layout: str, size: int, first: int, end: int) -> None:
        """It holds `size` bytes of values, and a tick from `first` up to `end`."""
        self._layout = _layout(layout)
        self._fixed: tuple[bytes, ...] = self._layout.unpack(frame)[::2]
        self._length = len(frame)
        self._first = first
        self.size = size
        self.end = end

    @classmethod
    def of(cls, frame: bytes, message: Message, forms: Forms) -> Self | None:
        """For a frame that holds `message`. None if its body has no form, or it is packed oddly."""
        marker = frame[HEADER_SIZE + 1]
        code, end = _MARKED.get(marker, _BARE)
        head = HEADER_SIZE + 1 + (marker in _MARKED)
        phase = head + struct.calcsize(f">{code}")
        usual = (marker in _MARKED or marker < end) and frame[HEADER_SIZE] >> 4 == _SHORT_ARRAY
        if not usual or frame[phase : phase + 2] != bytes([0, _FLOAT]):
            return None
        if not (form := forms(message.tick, message.body)):
            return None
        between = len(frame) - (phase + 2 + 8) - form.size - form.after
        layout = f">{head}s{code}2sd{between}s{form.size}s{form.after}s"
        return cls(frame, layout, form.size, message.tick, end)

    def read(self, frame: bytes) -> tuple[int, float, bytes, bool] | None:
        """The tick, the time sent, the values, and whether those are modest. None for a misfit."""
        if len(frame) != self._length:
            return None
        head, tick, phase, sent_at, between, values, nils = self._layout.unpack(frame)
        if (head, phase, between, nils) != self._fixed:
            return None
        if not (self._first <= tick < self.end and isfinite(sent_at)):
            return None
        return tick, sent_at, values, not values[7::8].translate(None, _MODEST)

    def frame(self, tick: int, sent_at: float, values: bytes) -> bytes:
        head, phase, between, nils = self._fixed
        return self._layout.pack(head, tick, phase, sent_at, between, values, nils)
