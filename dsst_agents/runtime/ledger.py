"""The plant's line to the monitor: the truth, the events, and how far the recording has come."""

import time
from collections.abc import Callable, Iterable
from typing import Any

import zmq

from dsst_agents.engine.stage import event_chunk, truth_chunk
from dsst_agents.runtime.journal import Journal
from dsst_agents.runtime.roles import MONITOR
from dsst_agents.runtime.transport import Dialer, Transport
from dsst_agents.scenario.loaded import Event
from dsst_agents.world.world import Moment

_PATIENCE = 3.0  # seconds, after which the plant no longer waits for a silent monitor
_LAST_WORDS = 8.0


class Ledger:
    def __init__(self, transport: Transport) -> None:
        self._monitor = Dialer(transport, MONITOR, zmq.DEALER, queue=2000, keep=True)
        self._journal: Journal | None = None
        self._synced = -1
        self.present = False  # the monitor has answered lately
        self.moments: list[Moment] = []  # not sent yet
        self.missed = 0  # the plant's own deadlines, likewise
        self._tell("sync", -1, [])

    def open(self, journal: Journal) -> None:
        self._journal = journal
        self._repeat_events()

    def record(self, event: Event, origin: str) -> None:
        if self._journal:
            self._journal.add(event, origin)
        self._tell("chunk", event_chunk(event, origin))

    def flush(self) -> None:
        if self.moments:
            self._tell("chunk", truth_chunk(self.moments))
            if self.missed:
                tick = self.moments[-1].tick
                self._tell("chunk", {"kind": "plant", "tick": tick, "missed": self.missed})
            self.moments, self.missed = [], 0

    def listen(self, timeout: float = 0.0) -> None:
        while message := self._monitor.receive(timeout):
            timeout = 0.0
            if message[0] == "synced":
                self._synced, self.present = message[1], True
            elif message[0] == "new":
                self._repeat_events()

    def sync(self, tick: int, nodes: Iterable[int]) -> None:
        """Wait until the monitor has these nodes' reports of `tick`."""
        self._tell("sync", tick, sorted(nodes))
        deadline = time.monotonic() + _PATIENCE
        while self.present and self._synced != tick:
            self.listen(0.05)
            self.present = time.monotonic() < deadline

    def end(self, tick: int, nodes: Iterable[int], stopping: Callable[[], bool]) -> None:
        """Close the recording once these nodes have had their say."""
        self._tell("end", tick, sorted(nodes))
        # A socket that closes can take what it has just sent with it, so wait for the answer.
        deadline = time.monotonic() + _LAST_WORDS
        while time.monotonic() < deadline and not stopping():
            if self._monitor.receive(0.1) == ["ended"]:
                return

    def _repeat_events(self) -> None:
        for entry in self._journal.entries if self._journal else ():
            self._tell("chunk", event_chunk(*entry))

    def _tell(self, kind: str, *body: Any) -> None:
        self._monitor.tell(kind, self._journal.epoch if self._journal else None, *body)
