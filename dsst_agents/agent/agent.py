"""One node's tick: samples and messages in, messages and a report out.

A tick is `exchange`, once for each of the estimator's phases, and then `report`. The messages come
out before any decoding is done, so a hard instance cannot delay them.
"""

from collections.abc import Iterable
from typing import Any

from dsst_agents.agent.membership import Membership
from dsst_agents.protocol.estimator import Model
from dsst_agents.protocol.frames import Message, Sample
from dsst_agents.protocol.reports import Report


class Agent:
    """Node `node` (from 0), started at tick `now`. Ticks must increase, but may be skipped."""

    def __init__(self, model: Model[Any], node: int, now: int) -> None:
        self.membership = Membership(model.design, node, now)
        self.estimator = model.estimator(node, now)
        self._now = now

    @property
    def up(self) -> tuple[int, ...]:
        """The neighbours that this node hears, and that hear it."""
        return self.membership.up

    def keep(self, now: int, samples: Iterable[Sample]) -> None:
        """Take samples, also at a tick whose other work is skipped."""
        for tick, values in samples:
            self.estimator.add(tick, values, now)

    def exchange(
        self, now: int, phase: int, samples: Iterable[Sample], inbox: Iterable[tuple[int, Message]]
    ) -> dict[int, Message]:
        """The message for each neighbour. Of each phase, a sender's messages come in order."""
        membership, estimator = self.membership, self.estimator
        self._now = now
        membership.skip_to(now)
        self.keep(now, samples)
        for sender, message in inbox:
            tick, its_phase, _, _, body = message
            if its_phase == 0:
                membership.receive(sender, message, now)
            estimator.receive(sender, tick, its_phase, body)
        if phase == 0:
            membership.update(now)
        digest, plain = membership.digest, phase or membership.agreed
        return {
            j: Message(now, phase, digest, [] if plain else membership.table_for(j), body)
            for j, body in estimator.exchange(now, phase, membership).items()
        }

    def report(self) -> Report:
        return self.estimator.report(self._now, self.membership)
