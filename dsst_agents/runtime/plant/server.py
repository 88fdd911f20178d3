"""The plant's one listening socket, over which it serves the nodes and takes requests."""

import logging
import time
from collections import deque
from collections.abc import Callable

import numpy as np

from dsst_agents.environment.environment import Environment, GroundTruth
from dsst_agents.protocol import messages
from dsst_agents.protocol.frames import identity, mismatch
from dsst_agents.protocol.roles import MONITOR, node_index, role_name
from dsst_agents.runtime.allowance import Allowance
from dsst_agents.runtime.asking import Answerer
from dsst_agents.runtime.plant.reporting import MonitorClient
from dsst_agents.runtime.plant.roster import Roster
from dsst_agents.runtime.transport import Received, Server

_LONGEST, _PER_INPUT = 1024, 9  # bytes in a node's message, and more for a command's numbers
_REFUSALS = 4  # of one node that are logged, and then one a minute; an honest node exits at one
_NAMED = 12  # roles listed in a message
_PING_EVERY = 256  # ticks, for a stalled node; so its queue hardly grows

log = logging.getLogger(__name__)


class PlantServer:
    """Sends each node its ticks, with the inputs and link settings that it lacks.

    Of what comes in, greetings go to the roster, commands to the actuator, and requests to a queue.
    """

    def __init__(
        self,
        socket: Server,
        monitor: MonitorClient,
        environment: Environment,
        fingerprint: bytes,
        inputs: int,
    ) -> None:
        p = len(environment.neighbours)
        self._socket = socket
        self._monitor = monitor
        self.roster = Roster(socket.tell, p)
        self.environment = environment
        self.epoch: int | None = None  # until the run has begun
        self.unconfigured = set(range(p))  # the nodes that lack their links' settings
        # These are told of a node's `Done` and `Sent`, with its tick or its round.
        self.on_done: Callable[[int, int], None] = lambda node, tick: None
        self.on_sent: Callable[[int, int], None] = lambda node, round: None
        self._first_lacking = [0] * p  # the first tick whose input each node may lack
        self._identity = identity(fingerprint)
        self._most = 2 * p + 16  # messages in one go, since a flood must not stop the ticks
        self._requests: deque[Received] = deque()
        self._limit = _LONGEST + _PER_INPUT * inputs
        self._refusals = [Allowance(_REFUSALS, 1 / 60) for _ in range(p)]  # in the log

    def send_ticks(
        self,
        node: int,
        truths: list[GroundTruth],
        due: float,
        peers: list[int] | None,
        period: float = 0.0,
    ) -> None:
        """Send a node its own samples of these ticks. The other arguments are as in `Ticks`."""
        environment, start = self.environment, truths[0].tick
        if peers is None and self.roster.has_stalled(node, start):
            if start % _PING_EVERY == 0:
                self.roster.tell(node, messages.Ping())  # only a send shows that it has died
            return
        inputs = environment.inputs_since(self._first_lacking[node])
        orders = [truth.orders[node] for truth in truths if node in truth.orders]  # all, or none
        ticks = messages.Ticks(
            epoch=self.epoch or 0,
            seed=environment.link_seed,
            start=start,
            due=due,
            sent=time.monotonic(),
            samples=[truth.deliveries[node] for truth in truths],
            links=environment.links.into(node) if node in self.unconfigured else None,
            peers=peers,
            inputs=(inputs.start, inputs.rows) if inputs else None,
            responses=inputs.responses if inputs else (),
            orders=(orders[0].capture, [each.view for each in orders]) if orders else (),
            period=period,
        )
        if not self.roster.tell(node, ticks):
            self.unconfigured.add(node)
            return
        self.unconfigured.discard(node)
        if inputs:
            self._first_lacking[node] = inputs.start + len(inputs.rows)

    def serve(self, timeout: float) -> None:
        """Read what has come. Requests wait for the next boundary between ticks."""
        for _ in range(self._most):
            if not (received := self._socket.receive(timeout)):
                break
            timeout = 0
            node = node_index(received.sender)
            if node is None:
                self._requests.append(received)
                continue
            match messages.NODE_TO_PLANT.read(received.data, self._limit):
                case messages.Done(tick):
                    self.roster.note_done(node, tick)
                    self.on_done(node, tick)
                case messages.Sent(round):
                    self.on_sent(node, round)
                case messages.Command(epoch, tick, u) if epoch == self.epoch:
                    if all(type(value) is float for value in u):
                        self.environment.command(node, tick, np.array(u))
                case messages.Hello() as hello:
                    self._hello(node, received.route, hello)
        self._monitor.listen()

    def answer_one(self, answerer: Answerer) -> bool:
        """Answer the oldest request. Return False if none was waiting."""
        if not self._requests:
            return False
        answerer.answer(self._socket, self._requests.popleft())
        return True

    def missing(self) -> str:
        """Return the names of the roles that have not been heard from."""
        names = [role_name(node + 1) for node in self.roster.awaited]
        names += [] if self._monitor.present else [MONITOR]
        more = f" and {len(names) - _NAMED} more" if names[_NAMED:] else ""
        return ", ".join(names[:_NAMED]) + more

    def _hello(self, node: int, route: bytes, hello: messages.Hello) -> None:
        if reason := mismatch(self._identity, hello.identity):
            if self._refusals[node].spend():
                log.error("the plant refuses node %d: %s", node + 1, reason)
            as_the_node_sees_it = mismatch(hello.identity, self._identity) or reason
            self._socket.tell(route, messages.Refused(as_the_node_sees_it))
            return
        self.unconfigured.add(node)
        if not self.roster.hello(node, route, hello):
            return  # on its old connection it will get all that was sent
        self._socket.tell(route, messages.Welcome(time.monotonic()))
        # Only move this back: a killed process's hello may arrive after the new one's.
        since = hello.tick if hello.epoch == self.epoch else 0
        self._first_lacking[node] = max(0, min(self._first_lacking[node], since))
