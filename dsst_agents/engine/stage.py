"""The world under a scenario's events, as both the plant process and `simulate` run it."""

import hashlib
from collections import deque

import numpy as np
from numpy.typing import ArrayLike

from dsst_agents.protocol.chunks import TruthChunk
from dsst_agents.protocol.events import Event, LinkSettings
from dsst_agents.scenario.loaded import Scenario
from dsst_agents.world.links import LinkTable
from dsst_agents.world.world import Moment, World


class Stage:
    def __init__(self, scenario: Scenario) -> None:
        self._world = World(scenario)
        self._links = LinkTable(scenario.edges, scenario.conditions)
        self.neighbours = [sorted(self._links.into(node)) for node in range(scenario.nodes)]
        self._unconfigured = set(range(scenario.nodes))  # nodes that lack their links' settings
        # The link models run inside the nodes, which must not be handed the scenario's seed.
        digest = hashlib.sha256(f"links {scenario.seed}".encode()).digest()
        self.link_seed = int.from_bytes(digest[:4], "little")
        self._scheduled = deque(scenario.events)

    @property
    def tick(self) -> int:
        """The next one."""
        return self._world.tick

    @property
    def next_event(self) -> int | None:
        return self._scheduled[0]["at"] if self._scheduled else None

    def due(self, most: int | None = None) -> list[Event]:
        """Take the scenario's events for this tick, or the first few."""
        events: list[Event] = []
        while self._scheduled and self._scheduled[0]["at"] <= self.tick and len(events) != most:
            events.append(self._scheduled.popleft())
        return events

    def apply(self, event: Event) -> None:
        """Apply what `event` does to sensors and links. Processes are the caller's business."""
        self._world.apply(event)
        self._unconfigured |= self._links.apply(event)

    def step(self, fed: ArrayLike | None = None) -> Moment:
        """Take one tick. `fed` holds a live scenario's readings."""
        return self._world.step(fed)

    def repeat_settings(self, node: int) -> None:
        """`node` is new, or the last settings did not reach it."""
        self._unconfigured.add(node)

    def settings_for(self, node: int) -> dict[int, LinkSettings] | None:
        """The settings of the links into `node`, if it does not have them yet."""
        if node not in self._unconfigured:
            return None
        self._unconfigured.discard(node)
        return self._links.into(node)


def truth_chunk(moments: list[Moment]) -> TruthChunk:
    chunk: TruthChunk = {
        "kind": "truth",
        "start": moments[0].tick,
        "x": np.array([moment.x for moment in moments]),
        "y": np.array([moment.y for moment in moments]),
        "spoofed": np.array([moment.spoofed for moment in moments]),
    }
    if moments[0].u.size:
        chunk["u"] = np.array([moment.u for moment in moments])
    if moments[0].d.size:
        chunk["d"] = np.array([moment.d for moment in moments])
    return chunk
