"""The plant's one listening socket: nodes' greetings go to the roster, and requests to a queue."""

import logging
import time
from collections import deque

import numpy as np

from dsst_agents.engine.stage import Stage
from dsst_agents.protocol import messages
from dsst_agents.protocol.frames import identity, mismatch
from dsst_agents.protocol.roles import MONITOR, node_index, role_name
from dsst_agents.runtime.asking import Answerer
from dsst_agents.runtime.plant.reporting import MonitorClient
from dsst_agents.runtime.plant.roster import Roster
from dsst_agents.runtime.transport import Received, Server

_NAMED = 12  # roles listed in a message

log = logging.getLogger(__name__)


class PlantServer:
    def __init__(
        self,
        server: Server,
        roster: Roster,
        monitor: MonitorClient,
        stage: Stage,
        fingerprint: bytes,
    ) -> None:
        self._server = server
        self._roster = roster
        self._monitor = monitor
        self.stage = stage
        self.epoch: int | None = None  # until the run has begun
        self._identity = identity(fingerprint)
        self._most = (
            2 * len(stage.neighbours) + 16
        )  # messages in one go; a flood must not stop ticks
        self._requests: deque[Received] = deque()

    def serve(self, timeout: float) -> None:
        """Read what has come. Requests wait for the next boundary between ticks."""
        for _ in range(self._most):
            if not (received := self._server.receive(timeout)):
                break
            timeout = 0
            node = node_index(received.sender)
            if node is None:
                self._requests.append(received)
                continue
            match messages.NODE_TO_PLANT.read(received.data):
                case messages.Done(tick):
                    self._roster.note_done(node, tick)
                case messages.Command(epoch, tick, u) if epoch == self.epoch:
                    if all(type(value) is float for value in u):
                        self.stage.command(node, tick, np.array(u))
                case messages.Hello() as hello:
                    self._hello(node, received.route, hello)
        self._monitor.listen()

    def answer_one(self, answerer: Answerer) -> bool:
        """False if no request was waiting."""
        if not self._requests:
            return False
        answerer.answer(self._server, self._requests.popleft())
        return True

    def missing(self) -> str:
        """The roles that have not been heard from."""
        names = [role_name(node + 1) for node in self._roster.awaited]
        names += [] if self._monitor.present else [MONITOR]
        more = f" and {len(names) - _NAMED} more" if names[_NAMED:] else ""
        return ", ".join(names[:_NAMED]) + more

    def _hello(self, node: int, route: bytes, hello: messages.Hello) -> None:
        if reason := mismatch(self._identity, hello.identity):
            log.error("the plant refuses node %d: %s", node + 1, reason)
            as_the_node_sees_it = mismatch(hello.identity, self._identity) or reason
            self._server.tell(route, messages.Refused(as_the_node_sees_it))
            return
        if route != self._roster.route(node):
            self._server.tell(route, messages.Welcome(time.monotonic()))
        self._roster.hello(node, route, hello)
        self.stage.repeat_settings(node)
        self.stage.may_lack_inputs(node, hello.tick if hello.epoch == self.epoch else 0)
