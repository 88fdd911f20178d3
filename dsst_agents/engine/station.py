"""An agent with its links, still without I/O: frames in, frames out.

Every mode drives this class, which is why link models mean the same in all of them. A frame
always travels at once, and the receiving station then loses or delays it as its link's model says.
Time is counted in steps, one for each exchange: a frame sent at step k with a delay of d seconds
is handed to the agent at the first later step that is at least d after k.
"""

import heapq
import logging
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from dsst_agents.agent.agent import Agent
from dsst_agents.agent.law import Commander, Law
from dsst_agents.core.inputs import ToldInput
from dsst_agents.engine.codec import BadFrame, Codec
from dsst_agents.engine.reader import Reader
from dsst_agents.protocol.chunks import LinksChunk
from dsst_agents.protocol.estimator import Model
from dsst_agents.protocol.events import LinkSettings
from dsst_agents.protocol.frames import Message, Sample
from dsst_agents.protocol.linkstats import LinkStats
from dsst_agents.protocol.reports import Report
from dsst_agents.world.links import Channel

HORIZON = 256  # ticks by which a neighbour may be ahead

log = logging.getLogger(__name__)


class _Link:
    """One incoming link."""

    def __init__(self, channel: Channel, reader: Reader, phases: int) -> None:
        self.read = reader.read
        self.channel = channel
        self.stats = LinkStats()
        self.waiting: dict[int, tuple[Message, int, float]] = {}  # by step: size, real latency
        self.flying: list[tuple[int, int, float, int, Message]] = []  # a heap, by step due
        self.taken = -1  # the newest step put through the channel
        self.delivered = [-1] * phases  # the newest tick handed over, for each phase
        self.refusal = ""


class Station:
    def __init__(
        self,
        model: Model[Any],
        node: int,
        tick: int,
        epoch: int,
        seed: int,
        timed_every: int = 1,
        law: Law | None = None,
    ) -> None:
        """Latencies are taken from the frames of every `timed_every`th tick."""
        self._timed_every = timed_every
        design = model.design
        self.node = node
        self.tick = tick
        self._n = design.n
        self._backlog = 2 * HORIZON * model.phases  # frames that a link keeps, the newest
        self.agent = Agent(model, node, tick)
        self.commander: Commander | None = None  # at the node that is in control
        told = design.signal
        if isinstance(told, ToldInput) and told.law and told.law["node"] == node:
            self.commander = Commander(told.law, told.width, design.plugin_path, law)
        self.phases = model.phases
        self.codec = Codec(model, epoch)
        self._step_time = design.dt / self.phases
        self._longest = model.longest * design.dt
        self._links = {
            sender: _Link(
                Channel(seed, sender, node, design.dt), Reader(self.codec, model), self.phases
            )
            for sender in design.neighbours[node]
        }

    @property
    def timing(self) -> bool:
        """Whether the latencies of this tick's frames are taken."""
        return self.tick % self._timed_every == 0

    def move_to(self, tick: int) -> None:
        """Frames are judged against `tick` from now on, even before its first exchange."""
        self.tick = tick

    def configure(self, settings: Mapping[int, LinkSettings] | None) -> None:
        """Set the models of the links, by sender; None leaves them as they are."""
        for sender, own in (settings or {}).items():
            self._links[sender].channel.configure(own)

    def receive(self, sender: int, frame: bytes, clock: float = 0.0) -> None:
        """Take a frame that arrived at `clock`, or count it and drop it."""
        link = self._links[sender]
        try:
            message, sent_at = link.read(frame)
        except BadFrame as bad:
            link.stats.missed(bad.kind)
            if bad.kind == "foreign" and not link.refusal:
                link.refusal = str(bad)
                log.error("node %d refuses node %d: %s", self.node + 1, sender + 1, bad)
            return
        step = message.tick * self.phases + message.phase
        if message.tick > self.tick + HORIZON:
            link.stats.missed("future")
        elif step <= link.taken or step in link.waiting:
            link.stats.missed("stale")
        else:
            link.waiting[step] = message, len(frame), clock - sent_at
            if len(link.waiting) > self._backlog:
                del link.waiting[next(iter(link.waiting))]
                link.stats.missed("stale")

    def has(self, sender: int, step: int) -> bool:
        return step in self._links[sender].waiting

    def has_all_that_are_up(self, step: int) -> bool:
        return all(self.has(sender, step) for sender in self.agent.up)

    def missing(self, step: int) -> int:
        """How many neighbours' frames of `step` have not come."""
        return sum([step not in link.waiting for link in self._links.values()])

    def exchange(
        self, tick: int, phase: int, samples: Iterable[Sample], clock: float = 0.0
    ) -> list[tuple[int, bytes]]:
        """Run one exchange; return a frame for each neighbour."""
        self.tick = tick
        now = tick * self.phases + phase
        inbox: list[tuple[int, Message]] = []
        last = now - 1
        timed = last // self.phases % self._timed_every == 0
        for sender, link in self._links.items():
            direct = link.channel.perfect and not link.flying
            if direct and link.taken == last - 1 and last in link.waiting:  # the usual case
                message, size, latency = link.waiting.pop(last)
                link.taken, link.delivered[message.phase] = last, message.tick
                link.stats.arrived(size, latency if timed else None, False)
                inbox.append((sender, message))
            else:
                inbox += [(sender, message) for message in self._due(link, now)]
        encode = self.codec.encode
        messages = self.agent.exchange(tick, phase, samples, inbox)
        return [(receiver, encode(message, clock)) for receiver, message in messages.items()]

    def report(self) -> Report:
        """After the tick's last exchange."""
        return self.agent.report()

    def skip(self, tick: int, samples: Iterable[Sample]) -> Report:
        """Keep the samples of a tick that is long past, and leave out the rest of its work."""
        self.agent.keep(tick, samples)
        return Report.down(tick, self._n)

    def _due(self, link: _Link, now: int) -> Iterator[Message]:
        """Put what has come through the link's model, and yield the news that is due by `now`."""
        for step in sorted(link.waiting):
            if step >= now:
                break
            link.taken = step
            message, size, latency = link.waiting.pop(step)
            if not link.channel.perfect or link.flying:
                self._transmit(link, step, message, size, latency)
            elif self._deliver(link, message, size, latency, now > step + 1):
                yield message
        while link.flying and link.flying[0][0] <= now:
            _, step, latency, size, message = heapq.heappop(link.flying)
            if self._deliver(link, message, size, latency, now > step + 1):
                yield message

    def _deliver(self, link: _Link, message: Message, size: int, delay: float, late: bool) -> bool:
        """Count a frame that has come out of its channel, and say whether it is news."""
        link.stats.arrived(size, None if message.tick % self._timed_every else delay, late)
        if message.tick <= link.delivered[message.phase]:
            link.stats.missed("stale")
            return False
        link.delivered[message.phase] = message.tick
        return True

    def _transmit(self, link: _Link, step: int, message: Message, size: int, real: float) -> None:
        flying = len(link.flying)
        for delay in link.channel.transmit(step * self._step_time, size):
            if delay <= self._longest:
                due = step + max(1, math.ceil(delay / self._step_time - 1e-9))
                heapq.heappush(link.flying, (due, step, real + delay, size, message))
        if len(link.flying) == flying:
            link.stats.missed("lost")

    def link_chunk(self) -> LinksChunk:
        """The links' statistics since the last call, as a chunk of the recording."""
        links = {sender: link.stats.take() for sender, link in self._links.items()}
        return {"kind": "links", "node": self.node, "tick": self.tick, "links": links}
