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

from numpy import frombuffer

from dsst_agents.agent.agent import Agent
from dsst_agents.agent.law import Controller, Law
from dsst_agents.core.inputs import AppliedInput
from dsst_agents.core.packing import FLOAT
from dsst_agents.engine.codec import BadFrame, Codec
from dsst_agents.engine.link import Link
from dsst_agents.engine.moulds import Forms, Mould
from dsst_agents.environment.links import Channel
from dsst_agents.protocol.chunks import LinksChunk
from dsst_agents.protocol.estimator import Model
from dsst_agents.protocol.events import LinkSettings
from dsst_agents.protocol.frames import Message, Sample
from dsst_agents.protocol.reports import Report

log = logging.getLogger(__name__)


class _Quiet:
    """An exchange that the next ones may repeat, with other values."""

    def __init__(
        self, received: list[tuple[Link, Mould | None]], sent: list[tuple[int, bytes, Message]]
    ) -> None:
        self.received = received
        self._sent = sent
        self.moulds: list[tuple[int, Mould, slice]] = []  # for whom, and which of the values
        self.end = 0  # of the ticks that they can hold

    def make_moulds(self, forms: Forms) -> None:
        """Only when it is first repeated, since an exchange amid changes never is."""
        start = 0
        for receiver, frame, message in self._sent:
            if not (mould := Mould.of(frame, message, forms)):
                return
            self.moulds.append((receiver, mould, slice(start, start + mould.size)))
            start += mould.size
        self.end = min((mould.end for _, mould, _ in self.moulds), default=0)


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
        self.agent = Agent(model, node, tick)
        self.commander: Controller | None = None  # at the node that is in control
        told = design.signal
        if isinstance(told, AppliedInput) and told.law and told.law["node"] == node:
            self.commander = Controller(told.law, told.width, design.plugin_path, law)
        self.phases = model.phases
        self.codec = Codec(model, epoch)
        repeats = self.phases == 1 and self.agent.repeats
        self._forms: Forms | None = getattr(model, "form", None) if repeats else None
        self._links = {
            sender: Link(
                Channel(seed, sender, node, design.dt), self.codec, model, self._forms, timed_every
            )
            for sender in design.neighbours[node]
        }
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
        if settings:
            self._quiet = None
            for sender, own in settings.items():
                self._links[sender].channel.configure(own)

    def receive(self, sender: int, frame: bytes, clock: float = 0.0) -> None:
        """Take a frame that arrived at `clock`, or count it and drop it."""
        link = self._links[sender]
        try:
            link.receive(frame, clock, self.tick)
        except BadFrame as bad:
            link.stats.missed(bad.kind)
            if bad.kind == "foreign" and not link.refusal:
                link.refusal = str(bad)
                log.error("node %d refuses node %d: %s", self.node + 1, sender + 1, bad)

    def has(self, sender: int, step: int) -> bool:
        return step in self._links[sender].waiting

    def has_all_that_are_up(self, step: int) -> bool:
        return all(self.has(sender, step) for sender in self.agent.up)

    def missing(self, step: int) -> int:
        """How many neighbours' frames of `step` have not come."""
        count = 0
        for link in self._links.values():
            count += step not in link.waiting
        return count

    def exchange(
        self, tick: int, phase: int, samples: Iterable[Sample], clock: float = 0.0
    ) -> list[tuple[int, bytes]]:
        """Run one exchange; return a frame for each neighbour."""
        self.tick = tick
        now = tick * self.phases + phase
        follows, self._step = self._step == now - 1, now
        self.agent.keep(tick, samples)
        if self._quiet and follows and (frames := self._repeat(self._quiet, tick, clock)):
            return frames
        links = self._links
        received = [(link, link.next_mould(now - 1)) for link in links.values() if self._forms]
        inbox = [(sender, message) for sender, link in links.items() for message in link.due(now)]
        messages = self.agent.exchange(tick, phase, (), inbox)
        encode = self.codec.encode
        sent = [(j, encode(message, clock), message) for j, message in messages.items()]
        alike = received and all(mould for _, mould in received)
        self._quiet = _Quiet(received, sent) if alike and self.agent.is_settled else None
        return [(j, frame) for j, frame, _ in sent]

    def _repeat(self, quiet: _Quiet, tick: int, clock: float) -> list[tuple[int, bytes]] | None:
        last, received = tick - 1, b""
        for link, mould in quiet.received:
            arrival = link.waiting.get(last)
            if arrival is None or arrival[0] is not mould:
                return None
            received += arrival[1]
        if not quiet.moulds and self._forms:
            quiet.make_moulds(self._forms)
        if (
            tick >= quiet.end
            or (sent := self.agent.again(tick, frombuffer(received, FLOAT))) is None
        ):
            return None
        for link, _ in quiet.received:
            link.repeated(last)
        values = sent.astype(FLOAT, copy=False).tobytes()
        return [(j, mould.frame(tick, clock, values[own])) for j, mould, own in quiet.moulds]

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
