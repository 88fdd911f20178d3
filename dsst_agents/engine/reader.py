"""One link's frames, read quickly while they keep their form.

On a steady link, frames differ only in their tick, their time and their values. The first of a
form is decoded and checked in full. For a later one, it is enough that all its other bytes are the
same, that its tick is no earlier, and that its time and values are finite.
"""

import math
import struct
from collections.abc import Callable
from typing import Any

from dsst_agents.engine.codec import Codec
from dsst_agents.protocol.estimator import Model
from dsst_agents.protocol.frames import Message

_KEPT = 16  # lengths, and forms of each; a lossy link has a few for the ages of its data
_TICKS = {0xCC: "B", 0xCD: "H", 0xCE: "I"}  # msgpack's markers of unsigned integers, for `struct`
_SHORT_ARRAY = 0x9  # the high half of its marker for an array of under 16 items
_FLOAT = 0xCB

_Fixed = tuple[bytes, bytes, bytes, bytes]
_Known = tuple[int, int, int, list[int], Callable[[int, bytes], Any]]  # a `Message`, with `fill`


class Reader:
    def __init__(self, codec: Codec, model: Model[Any]) -> None:
        self._codec = codec
        self._form = getattr(model, "form", None)
        self._by_length: dict[int, tuple[struct.Struct, dict[_Fixed, _Known]]] = {}

    def read(self, frame: bytes) -> tuple[Message, float]:
        """As `Codec.decode`."""
        if seen := self._by_length.get(len(frame)):
            head, tick, middle, sent, shape, values, tail = seen[0].unpack(frame)
            if known := seen[1].get((head, middle, shape, tail)):
                first, phase, digest, table, fill = known
                if tick >= first and math.isfinite(sent):
                    try:
                        return Message(tick, phase, digest, table, fill(tick, values)), sent
                    except ValueError:
                        pass  # the codec says what is wrong
        message, sent = self._codec.decode(frame)
        if self._form:
            self._learn(frame, message)
        return message, sent

    def _learn(self, frame: bytes, message: Message) -> None:
        assert self._form
        at = self._codec.header_size  # then: the array's marker, the tick, the phase, the time
        code = _TICKS.get(frame[at + 1])
        if not code or frame[at] >> 4 != _SHORT_ARRAY:
            return
        phase = at + 2 + struct.calcsize(f">{code}")
        form = self._form(message.tick, message.body)
        if not form or frame[phase : phase + 2] != bytes([message.phase, _FLOAT]):
            return
        shape = len(frame) - (phase + 2 + 8) - form.values - form.after
        layout = f">{at + 2}s{code}2sd{shape}s{form.values}s{form.after}s"
        seen = self._by_length.get(len(frame))
        if not seen or seen[0].format != layout or len(seen[1]) >= _KEPT:
            if len(self._by_length) >= _KEPT:
                self._by_length.clear()
            seen = self._by_length[len(frame)] = struct.Struct(layout), {}
        head, _, middle, _, fixed, _, tail = seen[0].unpack(frame)
        seen[1][head, middle, fixed, tail] = (*message[:4], form.fill)
