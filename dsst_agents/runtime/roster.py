"""The plant's view of the node processes: how to reach each, and which are running."""

from collections.abc import Iterable
from typing import Any

from dsst_agents.runtime.transport import Server


class Roster:
    def __init__(self, server: Server, p: int) -> None:
        self._server = server
        self.routes: dict[int, bytes] = {}
        self.boots: dict[int, bytes] = {}
        self.places: dict[int, tuple[int | None, int]] = {}  # the epoch and tick in its hello
        self.paused: set[int] = set()
        self.dead: set[int] = set()
        self.awaited = set(range(p))  # started, and not heard from yet
        self.vanished: list[int] = []  # died unasked, and not yet recorded
        self.returned: list[int] = []
        self._retired: dict[int, bytes] = {}  # a killed process's last words may still arrive

    @property
    def running(self) -> list[int]:
        return [node for node in self.routes if node not in self.paused]

    def hello(self, node: int, route: bytes, boot: bytes, epoch: int | None, tick: int) -> None:
        if boot == self._retired.get(node):
            return
        if node in self.dead or self.boots.get(node, boot) != boot:
            self.dead.discard(node)
            self.paused.discard(node)
            self.returned.append(node)
        self.awaited.discard(node)
        self.routes[node], self.boots[node], self.places[node] = route, boot, (epoch, tick)

    def apply(self, action: str, nodes: Iterable[int]) -> None:
        """Take note of what the supervisor does to these nodes."""
        for node in nodes:
            self.paused.discard(node)
            if action == "pause" and node not in self.dead:
                self.paused.add(node)
            elif action in ("kill", "restart"):
                self.routes.pop(node, None)
                if node in self.boots:
                    self._retired[node] = self.boots.pop(node)
                self.dead.discard(node)
                self.awaited.discard(node)
                (self.dead if action == "kill" else self.awaited).add(node)
            elif action == "resume" and node not in self.routes and node not in self.dead:
                self.awaited.add(node)

    def tell(self, node: int, *message: Any) -> bool:
        sent = node in self.routes and self._server.tell(self.routes[node], *message)
        if sent is None:
            del self.routes[node]
            if node not in self.paused:  # a long pause outlasts the connection's heartbeat
                self.dead.add(node)
                self.vanished.append(node)
        return bool(sent)
