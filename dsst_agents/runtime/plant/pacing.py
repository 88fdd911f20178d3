"""What the plant waits for under `--speed auto`.

Nodes run as in real time, and confirm each round of messages. A tick lasts for its period, or until
they and the monitor have finished it. Nodes learn the period, and nothing about each other.
"""

import time
from collections.abc import Callable

from dsst_agents.protocol.events import Who
from dsst_agents.protocol.messages import PING_EVERY, Ping, Proceed
from dsst_agents.protocol.roles import MONITOR, RoleSettings
from dsst_agents.recording.space import batch_at
from dsst_agents.runtime.plant.pace import Patience, Period
from dsst_agents.runtime.plant.reporting import MonitorClient
from dsst_agents.runtime.plant.server import PlantServer

BEHIND = 1.0  # seconds; a plant that has stood still for longer moves its schedule
_LOOK_EVERY = 0.005  # seconds; the monitor's word comes on a socket that the plant does not wait on


class Pacer:
    """Holds each tick open while its work goes on, and sets the period of the next."""

    def __init__(
        self, server: PlantServer, monitor: MonitorClient, settings: RoleSettings, dt: float
    ) -> None:
        self._server, self._roster, self._monitor = server, server.roster, monitor
        self._dt, self._phases, self._batch = dt, settings["phases"], settings["batch"]
        self._period, self._patience = Period(dt), Patience(dt)
        self._finished: dict[int, int] = {}  # the newest round, by each node's own word
        self._round = -1  # that is being waited for
        self._recorded: int | None = None  # the monitor's newest tick, when it was last heard
        self._spoke = self._looked = time.monotonic()  # to the nodes, and at their answers
        self._stalled = 0.0  # seconds for which the plant's process has stood still
        server.on_done = lambda node, tick: self._confirm(node, (tick + 1) * self._phases - 1)
        server.on_sent = self._confirm

    @property
    def period(self) -> float:
        return self._period.seconds

    def hold(self, tick: int, due: float, attend: Callable[[], bool]) -> float:
        """Wait until the tick that has just been sent is finished. Return when the next is due.

        `attend` does the plant's other work meanwhile, and returns False if the plant is to stop.
        """
        self._spoke = self._looked = time.monotonic()
        stalled, drawn = self._stalled, 0.0
        self._monitor.batch = batch_at(self.period, self._batch)
        recorded = tick - 2 * self._monitor.batch  # a node's batch may wait for the plant's
        for phase in range(self._phases):
            self._round = tick * self._phases + phase
            if phase:
                self._tell_all(Proceed(self._round))
            self._await_round(recorded, attend)
            drawn += self._patience.drawn
        stalled = self._stalled - stalled
        work = self._looked - due - stalled
        lasted = max(self.period, work)
        self._monitor.note_speed(tick, self._dt / lasted)
        self._period.add(work - drawn, self._now)
        if not stalled:
            return due + lasted
        self._monitor.count_stall(stalled * self._dt / lasted)
        return max(due + lasted, self._looked + BEHIND)

    def keep_in_touch(self) -> None:
        """Call this often. In a long tick it shows the nodes that the plant is there."""
        before, self._looked = self._looked, time.monotonic()
        if self._looked > before + BEHIND:  # it was paused, say
            self._stalled += self._looked - before
            self._spoke = self._looked + BEHIND  # a lapsed connection must not pass for a death
        if self._looked > self._spoke + PING_EVERY + self._dt:
            self._tell_all(Ping())  # only a send shows that a node has died

    @property
    def _now(self) -> float:
        """The time on a clock that stops whenever the plant's process does."""
        return self._looked - self._stalled

    def _await_round(self, recorded: int, attend: Callable[[], bool]) -> None:
        patience, running = self._patience, self._roster.running
        self._listen(recorded)
        busy: list[Who] = [j for j in running if self._finished.get(j, -1) < self._round]
        if self._recorded is not None and self._recorded < recorded:
            busy.append(MONITOR)
        patience.begin(busy, len(running) + 1, self._now)
        while not patience.is_over(self._now) and attend():
            self._server.serve(_LOOK_EVERY)
            self.keep_in_touch()
            self._listen(recorded)

    def _listen(self, recorded: int) -> None:
        """Take note of the monitor's progress, and of the nodes that will not answer."""
        if (reached := self._monitor.reached) != self._recorded:
            self._recorded = reached
            self._patience.hear(MONITOR, finished=reached is None or reached >= recorded)
        for node in self._roster.take_departures():
            self._patience.hear(node, finished=True)

    def _confirm(self, node: int, round: int) -> None:
        self._finished[node] = round
        self._patience.hear(node, round >= self._round)

    def _tell_all(self, message: Ping | Proceed) -> None:
        for node in self._roster.running:
            if not self._roster.has_stalled(node, self._round // self._phases):
                self._roster.tell(node, message)
        self._spoke = time.monotonic()
