"""One node: samples and frames go in, and frames, a report and a command come out."""

import logging
from collections.abc import Iterable
from functools import cached_property
from typing import Any, cast

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.inputs import AppliedInput
from dsst_agents.errors import InputError
from dsst_agents.node.codec import BadFrame, Codec
from dsst_agents.node.controller import Law, controller_at
from dsst_agents.node.directed import DirectedMembership
from dsst_agents.node.membership import Membership
from dsst_agents.protocol.chunks import LinksChunk, links_chunk
from dsst_agents.protocol.estimator import Estimator, HostingModel, Model, PluginHost, SigningModel
from dsst_agents.protocol.frames import Inputs, Packet, Sample
from dsst_agents.protocol.linkstats import LinkStats
from dsst_agents.protocol.reports import Report
from dsst_agents.protocol.signing import Keys, Signer

log = logging.getLogger(__name__)


class Node:
    """Runs an estimator at one node, checks its frames, and learns which nodes it can reach.

    It has no socket, no clock and no simulated fault. `loop.run` calls its methods in the order
    in which they stand here.
    """

    def __init__(
        self,
        model: Model[Any],
        index: int,
        tick: int,
        epoch: int = 0,
        law: Law | None = None,
        keys: Keys | None = None,
        seed: int = 0,
    ) -> None:
        """Start node `index` (from 0) at `tick` of the run that `epoch` names.

        `law` stands in for the control law that the design names. A design that is `signed` needs
        the node's `keys`. A plug-in's random numbers follow from `seed`.
        """
        design = model.design
        self.model = model
        self.index = index
        self.tick = self._first_tick = tick
        self._seed = seed
        self.phases = model.phases
        self.codec = Codec(model, epoch)
        self.signer = keys and Signer(keys, index, design.fingerprint, epoch)
        membership = DirectedMembership if design.absent_directions else Membership
        self.membership = membership(design, index, tick)
        self.links = {sender: LinkStats() for sender in design.senders[index]}
        # For each phase and sender, the tick of the newest message that the estimator has had
        self._newest = [dict.fromkeys(self.links, -1) for _ in range(self.phases)]
        self._late_samples = 0  # since the counts were last taken
        self._refused: set[int] = set()
        self._controller = controller_at(index, design, law)

    @cached_property
    def estimator(self) -> Estimator[Any]:
        """It is made at first use, so that a node which starts late has the earlier inputs."""
        if self.model.design.signed:
            model = cast(SigningModel[Any], self.model)
            return model.estimator(self.index, self._first_tick, self.signer)
        if self.model.design.hosted:
            hosting = cast(HostingModel[Any], self.model)
            return hosting.estimator(self.index, self._first_tick, self._seed)
        return self.model.estimator(self.index, self._first_tick)

    def set_input(self, inputs: Inputs) -> None:
        """Take inputs that were applied to the plant."""
        start, rows, responses = inputs
        signal = self.model.design.signal
        if isinstance(signal, AppliedInput):
            signal.extend(start, rows, responses)
        elif signal is None or not np.array_equal(signal.between(start, start + len(rows)), rows):
            raise InputError(
                f"node-{self.index + 1} was deployed before inputs could be fed; deploy again"
            )

    def measure(self, tick: int, samples: Iterable[Sample]) -> None:
        """Begin `tick` with the node's own samples, each of which has the tick it was taken at."""
        self.tick = tick
        for taken, readings in samples:
            if self.estimator.add(taken, readings, tick) is False:
                self._late_samples += 1

    def receive(self, phase: int, packets: Iterable[Packet]) -> None:
        """Pass each sound and new frame on to the estimator. Count and drop the others."""
        now, phases, membership, estimator = self.tick, self.phases, self.membership, self.estimator
        this_round = now * phases + phase
        membership.skip_to(now)
        for sender, _, frame, latency in packets:
            try:
                tick, its_phase, digest, table, body = self.codec.decode(frame)
            except BadFrame as bad:
                self.reject(sender, bad)
                continue
            link, newest = self.links[sender], self._newest[its_phase]
            age = this_round - (tick * phases + its_phase)
            if age < 1:
                link.missed("future")
                continue
            link.arrived(len(frame), latency, age > 1)
            if tick <= newest[sender]:
                link.missed("stale")
                if self.model.design.hosted:
                    host = cast(PluginHost[Any], estimator)
                    host.receive_overtaken(sender, tick, its_phase, body)
                continue
            newest[sender] = tick
            if its_phase == 0:
                membership.receive(sender, digest, table, now)
            estimator.receive(sender, tick, its_phase, body)
        if phase == 0:
            membership.update(now)

    def send(self, phase: int, time: float = 0.0) -> dict[int, bytes]:
        """Return this round's frame for each out-neighbour, stamped with `time`."""
        now, membership, encode = self.tick, self.membership, self.codec.encode
        digest, with_table = membership.digest, phase == 0 and not membership.agreed
        return {
            j: encode(now, phase, digest, membership.table_for(j) if with_table else (), body, time)
            for j, body in self.estimator.exchange(now, phase, membership).items()
        }

    def report(self) -> Report:
        """Return the estimate of the state at this tick, with its status, bounds and suspects."""
        return self.estimator.report(self.tick, self.membership)

    def command(self, report: Report) -> Array | None:
        """Return the command for the actuator, if this node controls the plant and has one."""
        return self._controller.command(report) if self._controller else None

    def empty_report(self) -> Report:
        """Return the report of a tick whose work was left out."""
        return Report.down(self.tick, self.model.design.n)

    def reject(self, sender: int, bad: BadFrame) -> None:
        """Count a bad frame. A neighbour with another design or release is also logged, once."""
        self.links[sender].missed(bad.kind)
        if bad.kind == "foreign" and sender not in self._refused:
            self._refused.add(sender)
            log.error("node %d refuses node %d: %s", self.index + 1, sender + 1, bad)

    def take_link_counts(self) -> LinksChunk:
        """Return the counts of frames, late samples and payloads since the last call."""
        links = {sender: link.take() for sender, link in self.links.items()}
        late, self._late_samples = self._late_samples, 0
        chunk = links_chunk(self.index, self.tick, links, late)
        if self.model.design.hosted:
            # Asking for counts must not start the estimator before the node has its inputs.
            host: PluginHost[Any] | None = vars(self).get("estimator")
            chunk["sent"] = list(host.take_sent()) if host else [0, 0]
        return chunk
