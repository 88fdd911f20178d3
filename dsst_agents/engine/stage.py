"""The world under a scenario's events, as both the plant process and `simulate` run it."""

import hashlib
from collections import deque
from typing import Any

import numpy as np

from dsst_agents.scenario.loaded import Event, Scenario
from dsst_agents.world.links import LinkTable
from dsst_agents.world.world import Moment, World

PROCESS_ACTIONS = ("kill", "restart", "pause", "resume")


def process_action(event: Event) -> str | None:
    return next((action for action in PROCESS_ACTIONS if action in event), None)


def node_targets(targets: list[int | str]) -> set[int]:
    """The nodes among a process action's targets, from 0."""
    return {who - 1 for who in targets if isinstance(who, int)}


class Stage:
    def __init__(self, scenario: Scenario) -> None:
        self.world = World(scenario)
        self.links = LinkTable(scenario.edges, scenario.conditions)
        self.neighbours = [sorted(self.links.into(node)) for node in range(scenario.nodes)]
        self.unconfigured = set(range(scenario.nodes))  # nodes that lack their links' settings
        # The link models run inside the nodes, which must not be handed the scenario's seed.
        digest = hashlib.sha256(f"links {scenario.seed}".encode()).digest()
        self.link_seed = int.from_bytes(digest[:4], "little")
        self._scheduled = deque(scenario.events)

    @property
    def tick(self) -> int:
        """The next one."""
        return self.world.tick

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
        self.world.apply(event)
        self.unconfigured |= self.links.apply(event)

    def settings_for(self, node: int) -> dict[int, dict[str, Any]] | None:
        """The settings of the links into `node`, if it does not have them yet."""
        if node not in self.unconfigured:
            return None
        self.unconfigured.discard(node)
        return self.links.into(node)


def truth_chunk(moments: list[Moment]) -> dict[str, Any]:
    chunk = {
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


def event_chunk(event: Event, origin: str) -> dict[str, Any]:
    return {"kind": "event", "event": event, "origin": origin}
