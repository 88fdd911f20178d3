"""What the plant waits for under `lockstep`."""

import logging
import time
from collections.abc import Callable, Iterable

from dsst_agents.protocol.messages import Gone, Ping
from dsst_agents.runtime.plant.server import PlantServer
from dsst_agents.runtime.plant.start import START_PATIENCE

_PROBE_EVERY = 0.1  # seconds; only a send shows that a node has died
_PROBE_SHARE = 0.05  # of the wait so far, if that is longer; so a stalled node's queue hardly grows

log = logging.getLogger(__name__)


class Barrier:
    """Holds the plant back until the nodes have started, or have finished their ticks."""

    def __init__(self, server: PlantServer, stopping: Callable[[], bool]) -> None:
        self._server = server
        self._roster = server.roster
        self._neighbours = server.environment.neighbours
        self._stopping = stopping

    def await_starts(self) -> None:
        """Wait until the nodes that were just restarted or resumed have greeted."""
        deadline = time.monotonic() + START_PATIENCE
        while self._roster.awaited and not self._stopping():
            self._server.serve(0.05)
            if time.monotonic() > deadline:
                log.warning("the plant goes on without %s", self._server.missing())
                self._roster.stop_waiting()

    def await_tick(self, nodes: Iterable[int], tick: int) -> set[int]:
        """Wait until these nodes have finished `tick` or died. Return the survivors."""
        roster = self._roster
        survivors = set(nodes)
        routes = {node: roster.route(node) for node in survivors}
        began = probed = time.monotonic()
        waiting = set(survivors)
        while (waiting := {j for j in waiting if not roster.has_done(j, tick)}) and (
            not self._stopping()
        ):
            self._server.serve(0.05)
            if time.monotonic() < probed + max(_PROBE_EVERY, _PROBE_SHARE * (probed - began)):
                continue
            probed = time.monotonic()
            for node in sorted(waiting):
                roster.tell(node, Ping())
                if roster.route(node) is None or roster.route(node) != routes[node]:
                    waiting.discard(node)
                    survivors.discard(node)
                    for other in self._neighbours[node]:
                        roster.tell(other, Gone(node))
        return survivors
