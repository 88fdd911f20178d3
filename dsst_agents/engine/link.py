"""One incoming link: the frames that have come, and their way through the link's model."""

import heapq
import math
from collections.abc import Iterator
from typing import Any

from dsst_agents.engine.codec import Codec
from dsst_agents.engine.moulds import Forms, Mould
from dsst_agents.environment.links import Channel
from dsst_agents.protocol.estimator import Model
from dsst_agents.protocol.frames import Message
from dsst_agents.protocol.linkstats import LinkStats

HORIZON = 256  # ticks by which a neighbour may be ahead
_REMOULD_EVERY = 4  # frames, while they keep changing; a mould costs as much as decoding one

# A frame's mould, its values or else its message, the frame itself, and its real latency
Arrival = tuple[Mould | None, Any, bytes, float]


class Link:
    def __init__(
        self, channel: Channel, codec: Codec, model: Model[Any], forms: Forms | None, timed: int
    ) -> None:
        """With `forms` it makes moulds. The frame of every `timed`th tick is timed."""
        self.channel = channel
        self.stats = LinkStats()
        self.waiting: dict[int, Arrival] = {}  # by step
        self.refusal = ""
        self._codec = codec
        self._forms = forms
        self._mould: Mould | None = None
        self._misfits = 0  # frames in a row
        self._taken = -1  # the newest step put through the channel
        self._flying: list[tuple[int, int, float, int, Message]] = []  # a heap, by step due
        self._phases = model.phases
        self._delivered = [-1] * model.phases  # the newest tick handed over, for each phase
        self._backlog = 2 * HORIZON * model.phases  # frames that are kept, the newest
        self._step_time = model.design.dt / model.phases
        self._longest = model.longest * model.design.dt
        self._timed_every = timed

    def receive(self, frame: bytes, clock: float, now: int) -> None:
        """Take a frame that arrived at `clock`, in the tick `now`. Raises only BadFrame."""
        mould = self._mould
        content: bytes | Message
        if mould and (parts := mould.read(frame)):
            tick, sent_at, content, modest = parts
            step, self._misfits = tick, 0
            if not modest:
                self._codec.decode(frame)  # which judges the values
        else:
            content, sent_at = self._codec.decode(frame)
            tick = content.tick
            step = tick * self._phases + content.phase
            mould = self._remould(frame, content)
        waiting = self.waiting
        if tick > now + HORIZON:
            self.stats.missed("future")
        elif step <= self._taken or step in waiting:
            self.stats.missed("stale")
        else:
            waiting[step] = mould, content, frame, clock - sent_at
            if len(waiting) > self._backlog:
                del waiting[next(iter(waiting))]
                self.stats.missed("stale")

    def _remould(self, frame: bytes, message: Message) -> Mould | None:
        """A mould pays only on a perfect link."""
        due, self._misfits = self._misfits % _REMOULD_EVERY == 0, self._misfits + 1
        if not (due and self._forms and self.channel.perfect):
            return None
        self._mould = Mould.of(frame, message, self._forms)
        return self._mould

    def next_mould(self, tick: int) -> Mould | None:
        """That of the frame of `tick`, if it is the next on a perfect link and has come."""
        if self._taken != tick - 1 or self._flying or not self.channel.perfect:
            return None
        arrival = self.waiting.get(tick)
        return arrival[0] if arrival else None

    def repeated(self, tick: int) -> None:
        """In place of `due`, for the frame that `next_mould` found: its values were used."""
        _, _, frame, latency = self.waiting.pop(tick)
        self._taken = self._delivered[0] = tick
        self.stats.arrived(len(frame), None if tick % self._timed_every else latency, False)

    def due(self, now: int) -> Iterator[Message]:
        """Put what has come through the link's model, and yield the news that is due by `now`."""
        for step in sorted(self.waiting):
            if step >= now:
                break
            self._taken = step
            _, content, frame, latency = self.waiting.pop(step)
            message, size = content, len(frame)
            if type(content) is bytes:
                message, _ = self._codec.decode(frame)
            if not self.channel.perfect or self._flying:
                self._transmit(step, message, size, latency)
            elif self._deliver(message, size, latency, now > step + 1):
                yield message
        while self._flying and self._flying[0][0] <= now:
            _, step, latency, size, message = heapq.heappop(self._flying)
            if self._deliver(message, size, latency, now > step + 1):
                yield message

    def _deliver(self, message: Message, size: int, delay: float, late: bool) -> bool:
        """Count a frame that has come out of its channel, and say whether it is news."""
        self.stats.arrived(size, None if message.tick % self._timed_every else delay, late)
        if message.tick <= self._delivered[message.phase]:
            self.stats.missed("stale")
            return False
        self._delivered[message.phase] = message.tick
        return True

    def _transmit(self, step: int, message: Message, size: int, real: float) -> None:
        flying = len(self._flying)
        for delay in self.channel.transmit(step * self._step_time, size):
            if delay <= self._longest:
                due = step + max(1, math.ceil(delay / self._step_time - 1e-9))
                heapq.heappush(self._flying, (due, step, real + delay, size, message))
        if len(self._flying) == flying:
            self.stats.missed("lost")
