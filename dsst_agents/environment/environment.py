"""The plant, its sensors and the attacker under a scenario's events, one tick at a time.

What happens depends only on the scenario, the inputs applied and the tick at which each event was
applied, so a restarted plant can find its place again. Each source of randomness has its own
stream: no attack or fault changes the noise.

A tick is `step`, which takes the readings, and `close`, which applies the tick's input. A command
that arrives between the two still acts in that tick. With a feedthrough it cannot, as the readings
depend on it, so `step` then decides the input.
"""

import hashlib
from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dsst_agents.catalogue import find_factory
from dsst_agents.core.arrays import Array
from dsst_agents.core.text import listed
from dsst_agents.environment.actuator import Actuator, PlantInput
from dsst_agents.environment.captures import Captures, Observation
from dsst_agents.environment.links import LinkTable
from dsst_agents.environment.plants import (
    FedPlant,
    LinearPlant,
    Plant,
    ReplayedPlant,
    Stream,
    generator,
)
from dsst_agents.environment.samples import SamplePaths
from dsst_agents.environment.spoofing import Spoofing
from dsst_agents.environment.truth import TruePlant
from dsst_agents.errors import InputError
from dsst_agents.protocol.captures import Orders
from dsst_agents.protocol.chunks import TruthChunk
from dsst_agents.protocol.events import Event
from dsst_agents.protocol.frames import Inputs, Sample
from dsst_agents.scenario.loaded import Scenario

_LINKS_UNCHANGED = {
    "links": "the links have those settings already",
    "cut": "every such link is cut already",
    "heal": "no such link is cut",
}


class GroundTruth(NamedTuple):
    """The truth at one tick, and what the nodes get to see of it."""

    tick: int
    x: Array  # NaN when the readings come from a log or a live feed
    y: Array  # with noise and attacks; NaN where missing
    spoofed: Array
    deliveries: list[list[Sample]]  # the samples that reach each node
    u: Array  # the known input applied at this tick
    d: Array  # the unknown input; NaN with a log or a live feed
    command_age: int | None = None  # in a closed loop: as in `Actuation`
    orders: Mapping[int, Orders] = {}  # for each captured node, and for it alone
    excess: Array | None = None  # as in `Output`


def plant_of(scenario: Scenario) -> Plant:
    if scenario.live:
        return FedPlant(scenario)
    if scenario.log is not None:
        return ReplayedPlant(scenario)
    return TruePlant(scenario, scenario.actual) if scenario.actual else LinearPlant(scenario)


class Environment:
    """All that surrounds the nodes. Both the plant's process and `simulate` step one."""

    def __init__(self, scenario: Scenario, plant: Plant | None = None) -> None:
        """`plant` stands in for the scenario's."""
        self.tick = 0  # the next one
        self._scenario = scenario
        self._plant = plant or plant_of(scenario)
        self.input = PlantInput(scenario) if scenario.tells_input else None
        self.links = LinkTable(scenario.edges, absent_directions=scenario.absent_directions)
        self.neighbours = [self.links.neighbours(node) for node in range(scenario.nodes)]
        # The link models run in the nodes' processes, which must not get the scenario's seed.
        digest = hashlib.sha256(f"links {scenario.seed}".encode()).digest()
        self.link_seed = int.from_bytes(digest[:4], "little")
        self._scheduled = deque(scenario.events)
        self._open: GroundTruth | None = None  # the tick that awaits `close`
        self.observation = Observation(scenario)
        self._spoofing = Spoofing(scenario, Stream.ATTACKS.value, self.observation.view)
        self._captures = Captures(scenario)
        self._paths = SamplePaths(
            scenario.sensors,
            scenario.dt,
            generator(scenario.seed, Stream.SAMPLES),
            partial=find_factory(scenario.tracker, scenario.plugin_path).partial_samples,
            # A fed reading that depends on u[t] is of no use until the next feed has given u[t].
            least_delay=int(scenario.live and scenario.D is not None),
        )
        for condition in scenario.conditions:
            self.apply(condition)

    @property
    def next_event(self) -> int | None:
        return self._scheduled[0]["at"] if self._scheduled else None

    @property
    def actuator(self) -> Actuator | None:
        return self.input.actuator if self.input else None

    def due(self, most: int | None = None) -> list[Event]:
        """Remove and return the scenario's events for this tick, or the first `most` of them."""
        events: list[Event] = []
        while self._scheduled and self._scheduled[0]["at"] <= self.tick and len(events) != most:
            events.append(self._scheduled.popleft())
        return events

    def apply(self, event: Event) -> set[int]:
        """Apply an event to the adversary and links, and return the nodes whose links changed.

        Killing, pausing and restarting processes is left to the caller.
        """
        if "spoof" in event:
            with np.errstate(all="ignore"):
                self._spoofing.start(event, self.tick)
        elif "clear" in event:
            self._spoofing.clear([node - 1 for node in event["clear"]])
        elif "capture" in event:
            self._captures.start(event, self.tick)
        elif "release" in event:
            self._captures.release([node - 1 for node in event["release"]])
        elif "samples" in event:
            self._paths.configure(event)
        elif "controller_link" in event and self.actuator:
            self.actuator.configure(event["controller_link"])
        return self.links.apply(event)

    def why_no_change(self, event: Event) -> str | None:
        """Say why `apply` would change nothing, unless the event is one for processes."""
        if "clear" in event and not self._spoofing.holds_any([k - 1 for k in event["clear"]]):
            return self._none_is(event["clear"], "spoofed")
        if "release" in event and not self._captures.holds_any([k - 1 for k in event["release"]]):
            return self._none_is(event["release"], "captured")
        if "capture" in event and self._captures.has_in_force(event):
            return f"{_subject(event['capture'])} captured already, with that behaviour"
        if "samples" in event and not self._paths.changes(event):
            return "the samples have those settings already"
        if "controller_link" in event and self.actuator:
            same = self.actuator.link == self.actuator.link | event["controller_link"]
            return "the controller's link has those settings already" if same else None
        action = next((action for action in _LINKS_UNCHANGED if action in event), None)
        return _LINKS_UNCHANGED[action] if action and not self.links.changes(event) else None

    def _none_is(self, nodes: list[int], state: str) -> str:
        every = len(nodes) == self._scenario.nodes
        return f"no node is {state}" if every else f"{_subject(nodes)} not {state}"

    def checked_feed(self, readings: ArrayLike, u: ArrayLike | None) -> tuple[Array, Array | None]:
        """Return the arguments of `feed` as arrays. Raise InputError if it would refuse them."""
        if not isinstance(self._plant, FedPlant):
            raise InputError("this run makes its own samples; set plant.live to feed it yours")
        y = self._plant.checked(readings, self.tick)
        if u is not None and self.input is None:
            raise InputError("u was fed, but the scenario has no plant.B; give a column per input")
        return y, self.input.checked(u) if self.input and u is not None else None

    def feed(self, readings: ArrayLike, u: ArrayLike | None = None) -> GroundTruth | None:
        """Take a live plant's readings for the next tick, and the input `u` of the last one.

        Returns the last tick with that input, if one is given. Bad values raise InputError before
        anything has changed.
        """
        y, applied = self.checked_feed(readings, u)
        assert isinstance(self._plant, FedPlant)
        last = None if applied is None else self.close(applied)
        self._plant.next_readings = y
        return last

    def step(self, u: Array | None = None) -> GroundTruth:
        """Take the next tick's readings. A plant that retraces its steps gives that tick's `u`."""
        scenario, tick = self._scenario, self.tick
        self.close()
        with np.errstate(all="ignore"):
            early = u is not None or (scenario.controller and scenario.D is not None)
            u = self.input.settle(tick, u) if self.input and early else None
            output, captures = self._plant.output(u), self._captures.by_node
            output = output if u is None else output._replace(u=u)
            x, honest, u, d, missing, _, excess = output
            self.observation.begin(tick, output, captures)
            orders = {node: Orders(captures[node], self.observation.view()) for node in captures}
            y, spoofed = self._spoofing.read(tick, honest)
        if missing is not None:
            y[missing] = np.nan
        self.tick += 1
        deliveries = self._paths.deliver(tick, y, missing)
        self._open = GroundTruth(tick, x, y, spoofed, deliveries, u, d, None, orders, excess)
        return self._open

    def close(self, u: Array | None = None) -> GroundTruth | None:
        """Apply the last step's input, or else `u`. Return that tick, unless it was closed."""
        truth, self._open = self._open, None
        if truth is None:
            return None
        with np.errstate(all="ignore"):
            if self.input:
                u = self.input.settle(truth.tick, u)
                truth = truth._replace(u=u, command_age=self.input.command_age)
            self._plant.update(truth.u if self.input else None)
        return truth

    def command(self, node: int, tick: int, u: Array) -> None:
        """Pass a node's command on to the actuator, unless its tick is still to come."""
        controller = self._scenario.controller
        if self.actuator and controller and node in controller.nodes and tick < self.tick:
            self.actuator.take(node, tick, u)
            self.observation.commands[node + 1] = u

    def inputs_since(self, tick: int) -> Inputs | None:
        """Return the inputs that were applied from `tick` on, as far as they are kept."""
        if self.input is None:
            return None
        history = self.input.history
        start = max(tick, history.oldest)
        if start >= history.end:
            return None
        return Inputs(start, history.between(start, history.end), history.responses_since(start))


def _subject(nodes: list[int]) -> str:
    return f"nodes {listed(nodes)} are" if nodes[1:] else f"node {nodes[0]} is"


def truth_chunk(truths: list[GroundTruth]) -> TruthChunk:
    """Return consecutive ticks as a chunk of the recording."""
    chunk: TruthChunk = {
        "kind": "truth",
        "start": truths[0].tick,
        "x": np.array([truth.x for truth in truths]),
        "y": np.array([truth.y for truth in truths]),
        "spoofed": np.array([truth.spoofed for truth in truths]),
    }
    if any(truth.orders for truth in truths):
        nodes = range(len(truths[0].spoofed))
        chunk["captured"] = np.array([[k in truth.orders for k in nodes] for truth in truths])
    if truths[0].u.size:
        chunk["u"] = np.array([truth.u for truth in truths])
    if truths[0].d.size:
        chunk["d"] = np.array([truth.d for truth in truths])
    if truths[0].command_age is not None:
        chunk["command_age"] = np.array([truth.command_age for truth in truths])
    if truths[0].excess is not None and (excess := np.array([t.excess for t in truths])).any():
        chunk["excess"] = excess
    return chunk
