"""A node's line to the monitor."""

import os
import time

import zmq

from dsst_agents.engine.batch import Batch
from dsst_agents.engine.station import Station
from dsst_agents.protocol import messages
from dsst_agents.protocol.estimator import Design
from dsst_agents.protocol.reports import Report
from dsst_agents.protocol.roles import MONITOR
from dsst_agents.runtime.transport import Dialer, Transport

_LAST_WORDS = 3.0  # seconds that the monitor gets to confirm the last reports


class MonitorLine:
    def __init__(self, transport: Transport, design: Design) -> None:
        self._dialer = Dialer(transport, MONITOR, zmq.DEALER, queue=1000, keep=True)
        self._reports = Batch(design)
        self._period = max(1.0, design.p / 100)  # so that the monitor gets 100 counts a second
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
            records, details = self._reports.take()
            self._dialer.tell(messages.Reports(self.epoch, records, details))
        now = time.monotonic()
        if station and (everything or (now > self._counted + self._period and not self.waiting)):
            self._counted = now
            self._dialer.tell(messages.LinkCounts(self.epoch, os.getpid(), station.link_chunk()))

    def say_waiting(self) -> None:
        """At most once a second."""
        self.waiting = True
        if (now := time.monotonic()) > self._counted + 1:
            self._counted = now
            self._dialer.tell(messages.Waiting(self.epoch, os.getpid()))

    def stop_waiting(self) -> None:
        self.waiting = False
        self._counted = 0.0

    def leave(self, confirmed: bool) -> None:
        if self._dialer.tell(messages.Leaving(self.epoch)) and confirmed:
            self._dialer.receive(_LAST_WORDS)  # closing before it answers could lose reports
