"""The plant's connection to the monitor."""

import logging
import time
from collections.abc import Callable, Iterable

from dsst_agents.environment.environment import GroundTruth, truth_chunk
from dsst_agents.protocol import messages
from dsst_agents.protocol.chunks import Chunk, PlantChunk, event_chunk
from dsst_agents.protocol.events import Event, Origin
from dsst_agents.runtime.backlog import Backlog
from dsst_agents.runtime.plant.journal import Journal
from dsst_agents.runtime.transport import Transport

_PATIENCE = 3.0  # seconds, after which the plant no longer waits for a silent monitor
RETURN_PATIENCE = 30.0  # seconds for a new monitor to start and to take the plant's backlog
_LAST_WORDS = 8.0  # longer than the monitor waits for the nodes' last reports
_ROOM = 64 << 20  # bytes kept for an absent monitor, so that the truth outlasts the reports

log = logging.getLogger(__name__)


class MonitorClient:
    """Sends the monitor the truth and the events, and learns how far the recording has come."""

    def __init__(self, transport: Transport, batch: int) -> None:
        """The truth leaves once there are `batch` ticks of it."""
        self._monitor = Backlog(transport, _ROOM)
        self._overflows = 0
        self.batch = batch
        self._journal: Journal | None = None
        self._epoch: int | None = None
        self._synced = -1
        self._truths: list[GroundTruth] = []  # not sent yet
        self._missed = 0  # the plant's own deadlines, likewise
        self._stalled = 0.0
        self._speeds: dict[int, float] = {}  # by tick, under `--speed auto`
        self._tick = 0  # the newest whose truth has been sent
        self.reached: int | None = None  # as in `Reached`; None while the monitor is away
        self._away = False
        self.present = False  # the monitor has answered lately
        self._monitor.tell(messages.Sync(epoch=None, tick=-1, nodes=[]))

    def open(self, journal: Journal) -> None:
        self._journal = journal
        self._epoch = journal.epoch
        self._repeat_events()

    def record(self, event: Event, origin: Origin) -> None:
        if self._journal:
            self._journal.add(event, origin)
        self._send(event_chunk(event, origin))

    def add(self, truths: Iterable[GroundTruth]) -> None:
        self._truths += truths
        if len(self._truths) >= self.batch:
            self.flush()

    def count_missed_deadline(self) -> None:
        self._missed += 1

    def count_stall(self, seconds: float) -> None:
        self._stalled += seconds

    def note_speed(self, tick: int, speed: float) -> None:
        self._speeds[tick] = speed

    def expect_silence(self, returning: bool) -> None:
        """Stop waiting for the monitor, which is being killed, paused, resumed or replaced."""
        self.present, self.reached, self._away = False, None, not returning

    def flush(self) -> None:
        if self._truths:
            self._send(truth_chunk(self._truths))
            self._tick, self._truths = self._truths[-1].tick, []
        if self._missed or self._stalled or self._speeds:
            chunk = PlantChunk(
                kind="plant", tick=self._tick, missed=self._missed, stalled=self._stalled
            )
            if self._speeds:
                chunk["speeds"] = self._speeds
            self._send(chunk)
            self._missed, self._stalled, self._speeds = 0, 0.0, {}

    def listen(self, timeout: float = 0.0) -> None:
        if self._overflows != self._monitor.overflows:  # events may be among what was dropped
            self._overflows = self._monitor.overflows
            self._repeat_events()
        while message := self._monitor.receive(timeout):
            timeout = 0.0
            match message:
                case messages.Synced(tick):
                    self._synced = tick
                    self.present = True
                case messages.Reached(tick) if not self._away:
                    self.reached = tick
                case messages.Fresh():
                    self._repeat_events()

    def sync(self, tick: int, nodes: Iterable[int]) -> None:
        """Wait until the monitor has these nodes' reports of `tick`."""
        self._monitor.tell(messages.Sync(self._epoch, tick, sorted(nodes)))
        deadline = time.monotonic() + _PATIENCE
        while self.present and self._synced != tick:
            self.listen(0.05)
            self.present = time.monotonic() < deadline

    def await_return(self, ticks: int, stopping: Callable[[], bool]) -> None:
        """At the end of a run, wait until a monitor has all that the plant has sent."""
        self._monitor.tell(messages.Sync(self._epoch, ticks, []))
        deadline = time.monotonic() + RETURN_PATIENCE
        while self._synced != ticks and time.monotonic() < deadline and not stopping():
            self.listen(0.01)

    def end(self, ticks: int, nodes: Iterable[int], stopping: Callable[[], bool]) -> None:
        """Close the recording once these nodes' last reports have come."""
        end = messages.End(self._epoch, ticks, sorted(nodes))
        if not self._monitor.conclude(end, messages.Closed, _LAST_WORDS, stopping):
            log.warning(
                "the run ends at tick %d without the monitor, which may lack the end", ticks
            )

    def _repeat_events(self) -> None:
        for event, origin in self._journal.everything() if self._journal else ():
            self._send(event_chunk(event, origin))

    def _send(self, chunk: Chunk) -> None:
        self._monitor.tell(messages.Record(self._epoch, chunk, self._monitor.mark))
