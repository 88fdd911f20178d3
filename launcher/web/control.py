"""The server as a control client. The monitor only observes, so actions go to the plant."""

import threading
from contextlib import suppress

from dsst_agents.control.client import Connection, with_processes
from dsst_agents.core.packing import JsonObject
from dsst_agents.errors import DsstError
from dsst_agents.protocol.requests import GetProcesses
from dsst_agents.protocol.roles import SUPERVISOR
from dsst_agents.protocol.status import Processes, RunStatus
from dsst_agents.runtime.asking import Asker, NoAnswer
from dsst_agents.runtime.monitor import Monitor
from dsst_agents.runtime.transport import Transport

_TURN = 5.0  # seconds that an action waits for the one before it


class Control:
    """Safe for threads. An action that waits for the plant does not hold up `status`."""

    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        self.supervised = SUPERVISOR in monitor.role.addresses
        self._asker = Asker(Transport(monitor.role))
        self._connection = Connection(monitor.role)
        self._asking, self._acting = threading.Lock(), threading.Lock()

    def processes(self) -> Processes | None:
        """What the supervisor says, if there is one and it answers."""
        if self.supervised:
            with self._asking, suppress(DsstError):
                return self._asker.ask(GetProcesses(), timeout=1)
        return None

    def status(self, processes: Processes | None) -> RunStatus:
        """As `Connection.status`, less the token, since reading needs none."""
        status = self._monitor.status()
        status["web"] = status["web"].partition("#")[0]
        return with_processes(status, processes) if processes else status

    def act(self, event: JsonObject) -> int | None:
        if not self._acting.acquire(timeout=_TURN):
            raise NoAnswer(
                "an earlier action is still waiting for the plant; this one was not sent"
            )
        try:
            return self._connection.act(**event)
        finally:
            self._acting.release()
