"""One node's tick: samples and messages in, messages and a report out.

A tick is `exchange`, once for each of the estimator's phases, and then `report`. The messages come
out before any decoding is done, so a hard instance cannot delay them.
"""

from collections.abc import Iterable
from typing import Any

from dsst_agents.agent.membership import Membership
from dsst_agents.core.arrays import Array
from dsst_agents.protocol.estimator import Model, Repeating
from dsst_agents.protocol.frames import Message, Sample
from dsst_agents.protocol.reports import Report


class Agent:
    """Node `node` (from 0), started at tick `now`. Ticks must increase, but may be skipped."""

    def __init__(self, model: Model[Any], node: int, now: int) -> None:
        self.membership = Membership(model.design, node, now)
        self.estimator = model.estimator(node, now)
        self._now = now
        self._repeating = self.estimator if isinstance(self.estimator, Repeating) else None
        self._repeated = False  # the last exchange was `again`

    @property
    def repeats(self) -> bool:
        return self._repeating is not None

    @property
    def is_settled(self) -> bool:
        """Whether the view stays as it is, for as long as the neighbours repeat themselves."""
        return self.membership.agreed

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
        if self._repeated and self._repeating:
            self._repeated = False
            membership.heard_all(self._now)
            self._repeating.resume()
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

    def again(self, now: int, values: Array) -> Array | None:
        """As `Repeating.again`, after `keep`. If it gives None, `exchange` must follow."""
        sent = self._repeating.again(now, values) if self._repeating else None
        if sent is not None:
            self._now, self._repeated = now, True
        return sent

    def report(self) -> Report:
        return self.estimator.report(self._now, self.membership)
