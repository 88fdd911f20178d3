"""An agent with its links, still without I/O: frames in, frames out.

Every mode drives this class, which is why link models mean the same in all of them. A frame
always travels at once, and the receiving station then loses or delays it as its link's model says.
Time is counted in steps, one for each exchange: a frame sent at step k with a delay of d seconds
is handed to the agent at the first later step that is at least d after k.

Most exchanges are quiet: each neighbour's frame is on time and has the form of its last. Then only
arrays of values pass to the agent and back, with the same result as if messages had.
"""

import logging
from collections.abc import Iterable, Mapping
from typing import Any

from dsst_agents.agent.agent import Agent
from dsst_agents.agent.law import Commander, Law
from dsst_agents.core.arrays import Array
from dsst_agents.core.inputs import ToldInput
from dsst_agents.engine.codec import BadFrame, Codec
from dsst_agents.engine.link import Link, message_of
from dsst_agents.engine.moulds import Forms, Mould, Reader
from dsst_agents.protocol.chunks import LinksChunk
from dsst_agents.protocol.estimator import Model
from dsst_agents.protocol.events import LinkSettings
from dsst_agents.protocol.frames import Message, Sample
from dsst_agents.protocol.reports import Report
from dsst_agents.world.links import Channel

HORIZON = 256  # ticks by which a neighbour may be ahead

log = logging.getLogger(__name__)


class _Quiet:
    """An exchange that the next ones may repeat, with other values."""

    def __init__(self, received: list[Mould | None], sent: list[tuple[bytes, Message]]) -> None:
        self.received = received
        self.sent = sent
        self.moulds: list[Mould] = []  # of `sent`; made when it is first repeated
        self.end = 0  # of the ticks that they can hold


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
        self._forms: Forms | None = getattr(model, "form", None)
        self._links = {
            sender: Link(
                Channel(seed, sender, node, design.dt),
                Reader(self.codec, self._forms),
                self.phases,
                design.dt,
                model.longest,
                timed_every,
            )
            for sender in design.neighbours[node]
        }
        self._repeats = self.phases == 1 and bool(self._forms) and self.agent.repeats
        self._quiet: _Quiet | None = None
        self._step = -1  # of the last exchange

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
            tick, phase, sent_at, mould, content = link.read(frame, link.channel.perfect)
        except BadFrame as bad:
            link.stats.missed(bad.kind)
            if bad.kind == "foreign" and not link.refusal:
                link.refusal = str(bad)
                log.error("node %d refuses node %d: %s", self.node + 1, sender + 1, bad)
            return
        step = tick * self.phases + phase
        if tick > self.tick + HORIZON:
            link.stats.missed("future")
        elif step <= link.taken or step in link.waiting:
            link.stats.missed("stale")
        else:
            link.waiting[step] = tick, mould, content, len(frame), clock - sent_at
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
        follows, self._step = self._step == now - 1, now
        before = (phase - 1) % self.phases
        arrivals = [link.on_time(now - 1, before) for link in self._links.values()]
        received = [arrival and arrival[1] for arrival in arrivals]
        if (quiet := self._quiet) and follows and received == quiet.received:
            self.agent.keep(tick, samples)
            samples = ()
            values = [arrival[2] for arrival in arrivals if arrival]
            if frames := self._repeat(quiet, tick, values, clock):
                return frames
        inbox: list[tuple[int, Message]] = []
        for (sender, link), arrival in zip(self._links.items(), arrivals, strict=True):
            if arrival:
                inbox.append((sender, message_of(arrival)))
            else:
                inbox += [(sender, message) for message in link.due(now)]
        messages = self.agent.exchange(tick, phase, samples, inbox)
        encode = self.codec.encode
        sent = [encode(message, clock) for message in messages.values()]
        self._quiet = None
        if self._repeats and all(received) and self.agent.is_settled:
            self._quiet = _Quiet(received, list(zip(sent, messages.values(), strict=True)))
        return list(zip(messages, sent, strict=True))

    def _repeat(
        self, quiet: _Quiet, tick: int, values: list[Array], clock: float
    ) -> list[tuple[int, bytes]] | None:
        if not quiet.moulds and self._forms:
            found = [Mould.of(frame, message, self._forms) for frame, message in quiet.sent]
            quiet.moulds = [mould for mould in found if mould]
            quiet.end = min((mould.ticks.stop if mould else 0 for mould in found), default=0)
        if tick >= quiet.end or (sent := self.agent.again(tick, values)) is None:
            return None
        return [
            (receiver, mould.frame(tick, clock, own))
            for receiver, mould, own in zip(self._links, quiet.moulds, sent, strict=True)
        ]

    def report(self) -> Report:
        """After the tick's last exchange."""
        return self.agent.report()

    def skip(self, tick: int, samples: Iterable[Sample]) -> Report:
        """Keep the samples of a tick that is long past, and leave out the rest of its work."""
        self.agent.keep(tick, samples)
        return Report.down(tick, self._n)

    def link_chunk(self) -> LinksChunk:
        """The links' statistics since the last call, as a chunk of the recording."""
        links = {sender: link.stats.take() for sender, link in self._links.items()}
        return {"kind": "links", "node": self.node, "tick": self.tick, "links": links}
