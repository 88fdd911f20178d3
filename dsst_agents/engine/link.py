"""One incoming link: the frames that have come, and their way through the link's model."""

import heapq
import math
from collections.abc import Iterator
from typing import Any

from dsst_agents.engine.moulds import Mould, Reader
from dsst_agents.protocol.frames import Message
from dsst_agents.protocol.linkstats import LinkStats
from dsst_agents.world.links import Channel

# A frame's tick, its mould and values (or None and its message), its size, and its real latency
Arrival = tuple[int, Mould | None, Any, int, float]


def message_of(arrival: Arrival) -> Message:
    tick, mould, content, _, _ = arrival
    return mould.message(tick, content) if mould else content


class Link:
    def __init__(
        self, channel: Channel, reader: Reader, phases: int, dt: float, longest: int, timed: int
    ) -> None:
        """A frame is of no use after `longest` ticks. That of every `timed`th tick is timed."""
        self.channel = channel
        self.read = reader.read
        self.stats = LinkStats()
        self.waiting: dict[int, Arrival] = {}  # by step
        self.taken = -1  # the newest step put through the channel
        self.refusal = ""
        self._flying: list[tuple[int, int, float, int, Message]] = []  # a heap, by step due
        self._delivered = [-1] * phases  # the newest tick handed over, for each phase
        self._step_time = dt / phases
        self._longest = longest * dt
        self._timed_every = timed

    def on_time(self, step: int, phase: int) -> Arrival | None:
        """The usual case of `due`: the frame of `step`, if it is the next on a perfect link."""
        if self.taken != step - 1 or self._flying or not self.channel.perfect:
            return None
        if arrival := self.waiting.pop(step, None):
            tick, _, _, size, latency = arrival
            self.taken, self._delivered[phase] = step, tick
            self.stats.arrived(size, None if tick % self._timed_every else latency, False)
        return arrival

    def due(self, now: int) -> Iterator[Message]:
        """Put what has come through the link's model, and yield the news that is due by `now`."""
        for step in sorted(self.waiting):
            if step >= now:
                break
            self.taken = step
            arrival = self.waiting.pop(step)
            message, size, latency = message_of(arrival), arrival[3], arrival[4]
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
