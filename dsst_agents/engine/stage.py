"""The world under a scenario's events, as both the plant process and `simulate` run it."""

import hashlib
from collections import deque

import numpy as np
from numpy.typing import ArrayLike

from dsst_agents.core.arrays import Array
from dsst_agents.core.inputs import ForcedResponse
from dsst_agents.environment.links import LinkTable
from dsst_agents.environment.world import GroundTruth, World
from dsst_agents.errors import InputError
from dsst_agents.protocol.chunks import TruthChunk
from dsst_agents.protocol.events import Event, LinkSettings
from dsst_agents.protocol.frames import Inputs
from dsst_agents.scenario.loaded import Scenario


class Stage:
    def __init__(self, scenario: Scenario) -> None:
        self._world = World(scenario)
        self.controlling = scenario.controller.node if scenario.controller else None
        self._links = LinkTable(scenario.edges, scenario.conditions)
        self.neighbours = [sorted(self._links.into(node)) for node in range(scenario.nodes)]
        self._unconfigured = set(range(scenario.nodes))  # nodes that lack their links' settings
        # The link models run inside the nodes, which must not be handed the scenario's seed.
        digest = hashlib.sha256(f"links {scenario.seed}".encode()).digest()
        self.link_seed = int.from_bytes(digest[:4], "little")
        self._scheduled = deque(scenario.events)
        self._untold = [0] * scenario.nodes  # the first tick whose input each node may lack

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

    def step(self, fed: ArrayLike | None = None, u: Array | None = None) -> GroundTruth:
        """As `World.step`."""
        return self._world.step(fed, u)

    def close(self, fed: Array | None = None) -> GroundTruth | None:
        """As `World.close`."""
        return self._world.close(fed)

    def command(self, node: int, tick: int, command: Array) -> None:
        """Take what `node` computed at `tick`, if it is the one in control."""
        applied = self._world.applied
        if applied and applied.actuator and node == self.controlling and tick < self.tick:
            applied.actuator.receive(tick, command)

    def checked_feed(self, readings: ArrayLike, u: ArrayLike | None) -> Array | None:
        """`u` as an array. Raises InputError if either does not fit, before anything has moved."""
        self._world.measured(readings)
        if u is None:
            return None
        if self._world.applied is None:
            raise InputError("u was fed, but the scenario has no plant.B; give a column per input")
        return self._world.applied.checked(u)

    def inputs_since(self, tick: int) -> Inputs | None:
        """The inputs that were applied from `tick` on, as far as they are kept; None if none."""
        if self._world.applied is None:
            return None
        tape = self._world.applied.tape
        start = max(tick, tape.oldest)
        return (start, tape.between(start, tape.end)) if start < tape.end else None

    def inputs_for(self, node: int) -> Inputs | None:
        """Those that `node` lacks. Call `has_inputs` once they are sent."""
        return self.inputs_since(self._untold[node])

    def responses_with(self, inputs: Inputs | None) -> list[ForcedResponse]:
        """Those that are told together with `inputs`."""
        applied = self._world.applied
        return applied.tape.responses_since(inputs[0]) if applied and inputs else []

    def has_inputs(self, node: int, until: int) -> None:
        self._untold[node] = until

    def may_lack_inputs(self, node: int, since: int) -> None:
        """This never advances, since a dead process's last greeting may follow its successor's."""
        self._untold[node] = max(0, min(self._untold[node], since))

    def wake(self) -> None:
        """After it was restored: any node may be new, and the commands that it had are stale."""
        self._unconfigured = set(range(len(self._untold)))
        self._untold = [0] * len(self._untold)
        if self._world.applied and self._world.applied.actuator:
            self._world.applied.actuator.forget()

    def repeat_settings(self, node: int) -> None:
        """`node` is new, or the last settings did not reach it."""
        self._unconfigured.add(node)

    def settings_for(self, node: int) -> dict[int, LinkSettings] | None:
        """The settings of the links into `node`, if it does not have them yet."""
        if node not in self._unconfigured:
            return None
        self._unconfigured.discard(node)
        return self._links.into(node)


def truth_chunk(moments: list[GroundTruth]) -> TruthChunk:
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
    if moments[0].command_age is not None:
        chunk["command_age"] = np.array([moment.command_age for moment in moments])
    return chunk
