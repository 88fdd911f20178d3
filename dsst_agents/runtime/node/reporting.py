"""A node's connection to the monitor."""

import math
import os
import time

from dsst_agents.node.node import Node
from dsst_agents.protocol import messages
from dsst_agents.protocol.estimator import Design, ReportBatch
from dsst_agents.recording.space import batch_at, counts_period
from dsst_agents.runtime.backlog import Backlog
from dsst_agents.runtime.transport import Transport

_LAST_WORDS = 3.0  # seconds that the monitor gets to confirm the last reports
_HURRIED = 1.0  # the same after a signal, since a harder one follows
_ROOM = 4 << 20  # bytes kept for an absent monitor; a thousand nodes may share a machine


class MonitorClient:
    """The node's `Recorder`. It sends the monitor batches of reports, and the links' counts."""

    def __init__(self, transport: Transport, design: Design) -> None:
        self._backlog = Backlog(transport, _ROOM)
        self._reports = ReportBatch(design)
        self.add, self.tell = self._reports.add, self._backlog.tell
        self._batch = self._most = transport.role.settings["batch"]
        self._period = counts_period(design.p)
        self._counted = time.monotonic()
        self._node: Node | None = None
        self.epoch: int | None = None
        self.waiting = False  # the monitor was told that this node waits for the plant

    def begin(self, node: Node, epoch: int) -> None:
        """Send what is left of the last run, and report on a new one."""
        self.flush()
        self._node, self.epoch = node, epoch
        self._counted = 0.0

    def flush(self, everything: bool = False) -> None:
        """Send the reports and, now and then, the links' counts."""
        if self._reports:
            self._backlog.tell(messages.Reports(self.epoch, *self._reports.take()))
        else:
            self._backlog.tend()
        now = time.monotonic()
        if self._node and (everything or (now > self._counted + self._period and not self.waiting)):
            self._counted = now
            chunk, mark = self._node.take_link_counts(), self._backlog.mark
            self._backlog.tell(messages.LinkCounts(self.epoch, os.getpid(), chunk, mark))

    def follow(self, period: float) -> None:
        """Make the batches smaller while ticks last as long as this, so the views stay fresh."""
        self._batch = batch_at(period, self._most)

    def is_its_turn(self) -> bool:
        """That is once in a batch of ticks. Nodes take turns, which spreads the monitor's load."""
        return bool(self._node and (self._node.tick + self._node.index) % self._batch == 0)

    def flush_in_turn(self) -> None:
        if self.is_its_turn():
            self.flush()

    def say_waiting(self) -> None:
        """Say that the plant is silent, at most once a second."""
        self.waiting = True
        if (now := time.monotonic()) > self._counted + 1:
            self._counted = now
            self._backlog.mention(messages.Waiting(self.epoch, os.getpid()))

    def stop_waiting(self) -> None:
        self.waiting = False
        self._counted = 0.0

    def leave(self, confirmed: bool) -> None:
        """Send all that is left. `confirmed` says that the plant ended the run, and no signal."""
        self.flush(everything=True)
        hurry = time.monotonic() + (math.inf if confirmed else _HURRIED)
        leaving = messages.Leaving(self.epoch)
        self._backlog.conclude(
            leaving, messages.Farewell, _LAST_WORDS, lambda: time.monotonic() > hurry
        )
