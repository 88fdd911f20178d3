"""A node's line to the monitor."""

import math
import os
import time

from dsst_agents.engine.batch import Batch
from dsst_agents.engine.station import Station
from dsst_agents.protocol import messages
from dsst_agents.protocol.estimator import Design
from dsst_agents.protocol.reports import Report
from dsst_agents.recording.space import counts_period
from dsst_agents.runtime.backlog import Backlog
from dsst_agents.runtime.transport import Transport

_LAST_WORDS = 3.0  # seconds that the monitor gets to confirm the last reports
_HURRIED = 1.0  # after a signal, since a harder one follows
_ROOM = 4 << 20  # bytes kept for an absent monitor; a thousand nodes may share a machine


class MonitorLine:
    def __init__(self, transport: Transport, design: Design) -> None:
        self._backlog = Backlog(transport, _ROOM)
        self._reports = Batch(design)
        self._period = counts_period(design.p)
        self._counted = time.monotonic()
        self.epoch: int | None = None
        self.waiting = False  # for the plant, as far as the monitor was told

    def begin(self, epoch: int) -> None:
        self.epoch = epoch
        self._counted = 0.0

    def add(self, report: Report, missed: bool = False) -> None:
        self._reports.add(report, missed)

    def flush(self, station: Station | None, everything: bool = False) -> None:
        """Send the reports and, now and then, the links' counts."""
        if self._reports:
            self._backlog.tell(messages.Reports(self.epoch, *self._reports.take()))
        else:
            self._backlog.tend()
        now = time.monotonic()
        if station and (everything or (now > self._counted + self._period and not self.waiting)):
            self._counted = now
            chunk, mark = station.link_chunk(), self._backlog.mark
            self._backlog.tell(messages.LinkCounts(self.epoch, os.getpid(), chunk, mark))

    def say_waiting(self) -> None:
        """At most once a second."""
        self.waiting = True
        if (now := time.monotonic()) > self._counted + 1:
            self._counted = now
            self._backlog.mention(messages.Waiting(self.epoch, os.getpid()))

    def stop_waiting(self) -> None:
        self.waiting = False
        self._counted = 0.0

    def leave(self, confirmed: bool) -> None:
        """`confirmed` says that the plant has ended the run, and not a signal."""
        hurry = time.monotonic() + (math.inf if confirmed else _HURRIED)
        leaving = messages.Leaving(self.epoch)
        self._backlog.conclude(
            leaving, messages.Farewell, _LAST_WORDS, lambda: time.monotonic() > hurry
        )
