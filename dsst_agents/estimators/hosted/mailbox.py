"""The neighbours' messages on their way to a plug-in, which may not expect what a liar sends."""

from collections.abc import Container, Iterable

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.tolerances import HUGE
from dsst_agents.plugin import Message

OLDEST = 1000  # ticks by which a message may be late: ten times membership's longest timeout
_SHAPES = 256  # that are remembered; four for each round of the longest tick
_NUMERICAL = np.linalg.LinAlgError, OverflowError, FloatingPointError


class Mailbox:
    """Holds each neighbour's newest message, and knows whether one may have broken the plug-in.

    A message is *strange* if this node has sent none of its shape, or a number in it is not finite
    or beyond any reading. Strange ones are handed over too, until the plug-in has failed after one.
    """

    def __init__(self) -> None:
        self._newest: dict[int, Message] = {}  # by sender, from 0
        self._shapes: set[tuple[int, ...]] = set()
        self._had_any = self._had_strange = False  # the present instance of the plug-in
        self._withholds = False

    def put(self, sender: int, message: Message) -> None:
        last = self._newest.get(sender)
        if last is None or (message.tick, message.phase) > (last.tick, last.phase):
            self._newest[sender] = message

    def take(self, now: int, heard: Container[int]) -> dict[int, Message]:
        """Return, by sender from 1, what has just come, and the last word of those in `heard`."""
        messages = {}
        for sender, message in sorted(self._newest.items()):
            if message.fresh:
                self._newest[sender] = message._replace(fresh=False)
                strange = self._is_strange(message.value)
                if now - message.tick > OLDEST or (strange and self._withholds):
                    del self._newest[sender]
                    continue
                self._had_any, self._had_strange = True, self._had_strange or strange
            if message.fresh or sender in heard:
                messages[sender + 1] = message
        return messages

    def note_sent(self, bodies: Iterable[Array | None]) -> None:
        if len(self._shapes) < _SHAPES:
            self._shapes.update(body.shape for body in bodies if body is not None)

    def _is_strange(self, value: Array) -> bool:
        return value.shape not in self._shapes or not np.vdot(value, value) <= HUGE**2

    def may_have_caused(self, error: BaseException | None) -> bool:
        """Any message can make a matrix singular, and a strange one can cause any error."""
        return self._had_strange or (self._had_any and isinstance(error, _NUMERICAL))

    def begin_again(self) -> None:
        """Forget all that a failed instance of the plug-in was given, and all that it sent."""
        self._withholds |= self._had_strange
        self._had_any = self._had_strange = False
        self._newest.clear()
        self._shapes.clear()
