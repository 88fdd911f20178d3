"""The plant's view of the node processes. Nodes count from 0."""

from collections.abc import Callable, Iterable

from dsst_agents.protocol.encoding import RoleMessage
from dsst_agents.protocol.events import Event
from dsst_agents.protocol.life import ALIVE, Action, Lives, process_event
from dsst_agents.protocol.messages import Hello
from dsst_agents.runtime.allowance import Allowance

Send = Callable[[bytes, RoleMessage], bool | None]  # as `Server.tell`
# Ticks that may wait at a stalled node, since nothing else limits its queue. That is some 40 s at
# 100 Hz, and some tens of megabytes.
MOST_AHEAD = 4096
# A node that returns unasked costs two events on disk and a copy of the past inputs. It may do so
# this often in a row, and then this often in a second. Meanwhile an honest one goes on greeting.
_RETURNS, _RETURNS_PER_SECOND = 32, 0.2


class Roster:
    """Knows how to reach each node, which are running, and which have died or come back."""

    def __init__(self, send: Send, p: int) -> None:
        self._send = send
        self._lives = Lives()
        self._routes: dict[int, bytes] = {}
        self._hellos: dict[int, Hello] = {}  # the newest of each node
        self._boots: dict[int, bytes] = {}  # of the present processes
        self._retired: dict[int, bytes] = {}  # a killed process's last words may still arrive
        self._awaited = set(range(p))
        self._done: dict[int, int] = {}
        self._read: dict[int, int] = {}  # the same, but only since the node's last greeting
        self._vanished: set[int] = set()  # died unasked, and not yet recorded
        self._returned: set[int] = set()
        self._departed: set[int] = set()  # were stopped, or have lost their connection
        self._returns = [Allowance(_RETURNS, _RETURNS_PER_SECOND) for _ in range(p)]

    @property
    def connected(self) -> list[int]:
        return sorted(self._routes)

    @property
    def running(self) -> list[int]:
        return [node for node in self.connected if self._lives[node] != "paused"]

    @property
    def awaited(self) -> list[int]:
        """The nodes that were started and have not greeted yet."""
        return sorted(self._awaited)

    @property
    def lost_some(self) -> bool:
        """Whether `take_observations` has a death to tell."""
        return bool(self._vanished)

    def route(self, node: int) -> bytes | None:
        return self._routes.get(node)

    def hello(self, node: int, route: bytes, hello: Hello) -> bool:
        """Take a greeting. Return whether the node is now reached by a new route or process."""
        if hello.boot == self._retired.get(node):
            return False
        replaced = self._boots.get(node, hello.boot) != hello.boot
        new = replaced or route != self._routes.get(node)
        if new and node not in self._awaited and not self._returns[node].spend():
            return False
        if replaced or self._lives[node] not in ALIVE:
            self._lives.apply(node, "restart")
            self._returned.add(node)
        if new:
            self._departed.add(node)
        self._awaited.discard(node)
        self._routes[node] = route
        self._boots[node] = hello.boot
        self._hellos[node] = hello
        self._read.pop(node, None)  # it greets when it has nothing left to read
        return new

    def apply(self, action: Action, nodes: Iterable[int]) -> None:
        """Take note of what the supervisor does to these nodes."""
        for node in nodes:
            step = self._lives.apply(node, action)
            self._departed.add(node)
            if step.starts or step.state not in ALIVE:
                self._routes.pop(node, None)
                self._awaited.discard(node)
                if not step.refused and node in self._boots:
                    self._retired[node] = self._boots.pop(node)
            if step.state == "running" and node not in self._routes:
                self._awaited.add(node)

    def tell(self, node: int, message: RoleMessage) -> bool:
        """Send a message. A node that has no connection has died, unless it is paused."""
        sent = node in self._routes and self._send(self._routes[node], message)
        if sent is None:
            del self._routes[node]
            self._departed.add(node)
            self._vanish(node)
        return bool(sent)

    def stop_waiting(self, presume_dead: bool = False) -> None:
        """Give up on the nodes that have not greeted."""
        if presume_dead:
            for node in self._awaited:
                self._vanish(node)
        self._awaited.clear()

    def _vanish(self, node: int) -> None:
        if self._lives[node] != "paused":  # a long pause outlasts the connection's heartbeat
            self._lives.apply(node, "crash")
            self._vanished.add(node)

    def take_observations(self) -> list[Event]:
        """The deaths and returns that nobody asked for, since the last call."""
        if not (self._vanished or self._returned):
            return []
        seen: dict[Action, set[int]] = {"kill": self._vanished, "restart": self._returned}
        self._vanished, self._returned = set(), set()
        return [
            process_event(action, [node + 1 for node in sorted(nodes)])
            for action, nodes in seen.items()
            if nodes
        ]

    def take_departures(self) -> set[int]:
        """The nodes that may never answer what they were sent, since the last call."""
        departed, self._departed = self._departed, set()
        return departed

    def note_done(self, node: int, tick: int) -> None:
        self._done[node] = self._read[node] = tick

    def has_stalled(self, node: int, tick: int) -> bool:
        """Whether the node has so much to read that it should not be sent this tick."""
        return tick > self._read.get(node, tick) + MOST_AHEAD

    def has_done(self, node: int, tick: int) -> bool:
        return self._done.get(node) == tick

    def claims(self) -> dict[int, list[int]]:
        """By epoch, the newest tick that each node in that run says it has heard of."""
        ticks: dict[int, list[int]] = {}
        for hello in self._hellos.values():
            if hello.epoch is not None and hello.tick >= 0:
                ticks.setdefault(hello.epoch, []).append(hello.tick)
        return ticks
