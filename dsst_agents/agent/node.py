"""One node's tick: samples and messages in, messages and a report out.

    y -> window -> sanity check -> phi -> tracker (W, b, eta) -> decoder -> estimate and bound

A tick is `exchange`, once for each of the tracker's phases, and then `report`. The messages come
out before any decoding is done, so a hard instance cannot delay them.
"""

from collections.abc import Iterable, Sequence

from dsst_agents.agent.averaging import Averaging
from dsst_agents.agent.consensus import Consensus
from dsst_agents.agent.estimator import Estimate, Estimator
from dsst_agents.agent.membership import Membership
from dsst_agents.agent.messages import Message, Partial
from dsst_agents.agent.model import Model
from dsst_agents.agent.paper import PaperTracker
from dsst_agents.agent.sensor import Sensor
from dsst_agents.agent.status import Standing
from dsst_agents.design.model import Design
from dsst_agents.plugins import load_plugin
from dsst_agents.reports import Report

Sample = tuple[int, Sequence[float]]  # the tick at which it was taken, and a value per channel


def averaging_tracker(design: Design) -> type[PaperTracker] | None:
    """The class of the design's tracker, or None for `consensus`."""
    if design.tracker == "consensus":
        return None
    if design.tracker == "paper":
        return PaperTracker
    return load_plugin(design.tracker, design.plugin_path)


def exchanges_per_tick(design: Design) -> int:
    tracker = averaging_tracker(design)
    return tracker.exchanges if tracker else 1


class Agent:
    """Node `node` (from 0), started at tick `now`. Ticks must increase, but may be skipped."""

    def __init__(self, model: Model, node: int, now: int) -> None:
        design = model.design
        self._neighbours = design.neighbours[node]
        self._units = design.units if (design.units != 1).any() else None
        self.sensor = Sensor(model, node)
        self.membership = Membership(design, node, now)
        self.consensus = Consensus(model)
        tracker = averaging_tracker(design)
        self.averaging = Averaging(model, node, tracker) if tracker else None
        self._estimator = Estimator(model)
        self._standing = Standing(model, now)
        self._now, self._age = now, design.depth
        self.W: Partial

    def exchange(
        self, now: int, phase: int, samples: Iterable[Sample], inbox: Iterable[tuple[int, Message]]
    ) -> dict[int, Message]:
        """The message for each neighbour. Of each phase, a sender's messages come in order."""
        membership, averaging = self.membership, self.averaging
        self._now = now
        membership.skip_to(now)
        for tick, values in samples:
            self.sensor.add(tick, values, now)
        for sender, message in inbox:
            if message.phase == 0:
                membership.receive(sender, message, now)
                self.consensus.receive(sender, message.tick, message.partial)
            if averaging:
                averaging.receive(sender, message)

        eta: dict[int, Partial] = {}
        if phase == 0:
            membership.update(now)
            phi = self.sensor.contribution(now, self._estimator.unpooled, self._age)
            self.W, eta = self.consensus.step(now, phi, membership.tree)
            self._age = now - self.W.oldest
            if averaging:
                averaging.sample(now, phi)
        payloads = averaging.exchange(now, phase, membership.up) if averaging else {}
        return {
            j: Message(
                now,
                phase,
                membership.digest,
                [] if phase else membership.table_for(j),
                eta.get(j),
                payloads.get(j),
            )
            for j in self._neighbours
        }

    def report(self) -> Report:
        now, W, alive = self._now, self.W, self.membership.alive
        result = self._estimator.estimate(now, W, alive)
        if isinstance(result, Estimate):
            self.sensor.judge(now, result)
            if self.averaging:
                result = self.averaging.estimate(now, result, W, alive)
        status, reason, x, bound = self._standing.update(now, result, W.accused)
        if self._units is not None:
            x, bound = x * self._units, bound * float(self._units.max())
        return Report(now, status, reason, bound, self.sensor.residual, x, W.accused, alive)
