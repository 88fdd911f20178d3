"""The neighbours' messages on their way to a plug-in, which may not expect what a liar sends."""

from collections.abc import Container, Iterable, Sequence

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.tolerances import HUGE
from dsst_agents.plugin import Heard, Message

OLDEST = 1000  # ticks by which a message may be late: ten times membership's longest timeout
_SHAPES = 256  # that are remembered; four for each round of the longest tick
_NUMERICAL = np.linalg.LinAlgError, OverflowError, FloatingPointError


class Mailbox:
    """Holds the neighbours' messages, and knows whether one may have broken the plug-in.

    A message is *strange* if this node has sent none of its shape, or a number in it is not finite
    or beyond any reading. Strange ones are handed over too, until the plug-in has failed after one.
    """

    def __init__(self, senders: Sequence[int], phases: int) -> None:
        self._phases = phases
        # By sender, from 0
        self._newest: dict[int, Message] = {}
        self._arrived: dict[int, list[Message]] = {sender: [] for sender in senders}
        # Its newest round, and a set of bits: bit k says that the kth round before that has come
        self._seen = dict.fromkeys(senders, (-1, 0))
        self._kept = (OLDEST + 1) * phases  # rounds for which that is known
        self._shapes: set[tuple[int, ...]] = set()
        self._had_any = self._had_strange = False  # the present instance of the plug-in
        self._withholds = False

    def put(self, sender: int, message: Message) -> None:
        """Keep a message for the next `take`, unless one of its round has come before."""
        round, (newest, seen) = message.tick * self._phases + message.phase, self._seen[sender]
        if round > newest:
            seen = (seen << min(round - newest, self._kept)) & ((1 << self._kept) - 1)
            self._seen[sender], self._newest[sender] = (round, seen | 1), message
        elif (age := newest - round) < self._kept and not seen >> age & 1:
            self._seen[sender] = newest, seen | 1 << age
        else:
            return
        self._arrived[sender].append(message)

    def take(self, now: int, heard: Container[int]) -> Heard:
        """Return, by sender from 1, what has just come, and the last word of those in `heard`."""
        newest, arrived = {}, {}
        for sender, come in self._arrived.items():
            come.sort(key=lambda message: (message.tick, message.phase))
            arrived[sender + 1] = passed = tuple(each for each in come if self._passes(each, now))
            come.clear()
            if (message := self._newest.get(sender)) is None:
                continue
            if message.fresh and not (passed and passed[-1] is message):
                del self._newest[sender]
            elif message.fresh or sender in heard:
                newest[sender + 1] = message
                self._newest[sender] = message._replace(fresh=False)
        return Heard(newest, arrived)

    def _passes(self, message: Message, now: int) -> bool:
        """Tell whether to hand a message over, and note what the plug-in has then been given."""
        strange = self._is_strange(message.value)
        if now - message.tick > OLDEST or (strange and self._withholds):
            return False
        self._had_any, self._had_strange = True, self._had_strange or strange
        return True

    def note_sent(self, bodies: Iterable[Array]) -> None:
        if len(self._shapes) < _SHAPES:
            self._shapes.update(body.shape for body in bodies)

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
        for come in self._arrived.values():
            come.clear()
        self._shapes.clear()
