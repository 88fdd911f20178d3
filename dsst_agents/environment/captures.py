"""Which nodes are captured, and what the adversary sees at each tick."""

import hashlib

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.environment.attacks import REPLAY_DELAY
from dsst_agents.environment.plants import Output
from dsst_agents.protocol.captures import AdversaryView, Capture
from dsst_agents.protocol.events import Event
from dsst_agents.scenario.loaded import Scenario


class Captures:
    """The captures in force. One lasts until `release` or the next, whatever its process does."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._count = 0
        self.by_node: dict[int, Capture] = {}  # from 0; replaced, and never changed

    def start(self, event: Event, tick: int) -> None:
        if self.has_in_force(event):
            return
        scenario, nodes = self._scenario, sorted(event["capture"])
        digest = hashlib.sha256(f"capture {scenario.seed} {tick} {nodes}".encode()).digest()
        self._count += 1
        capture = Capture(
            serial=self._count,
            nodes=nodes,
            behaviour=event["behaviour"],
            size=float(event["size"]),
            delay=event.get("delay", REPLAY_DELAY),
            options=event.get("options", {}),
            seed=int.from_bytes(digest[:4], "little"),
            sensors=[list(rows) for rows in scenario.sensors],
            noise=scenario.measurement_noise,
            plugin_path=list(scenario.plugin_path),
        )
        self.by_node = self.by_node | {node - 1: capture for node in nodes}

    def release(self, nodes: list[int]) -> None:
        self.by_node = {node: each for node, each in self.by_node.items() if node not in nodes}

    def holds_any(self, nodes: list[int]) -> bool:
        return any(node in self.by_node for node in nodes)

    def has_in_force(self, event: Event) -> bool:
        """Whether these nodes are already captured together, and behave as the event says."""
        wanted = sorted(event["capture"]), event["behaviour"], event["size"]
        further = event.get("delay", REPLAY_DELAY), event.get("options", {})
        return all(
            (held := self.by_node.get(node - 1)) is not None
            and (held["nodes"], held["behaviour"], held["size"]) == wanted
            and (held["delay"], held["options"]) == further
            for node in event["capture"]
        )


class Observation:
    """Makes the `AdversaryView` of a tick. It is made only when asked for, as few runs do."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self.commands: dict[int, Array] = {}  # the last of each controlling node, from 1
        self.estimates: Array | None = None  # `simulate` keeps them up to date
        unknown = Output(np.full(len(scenario.A), np.nan), np.full(len(scenario.C), np.nan))
        self.begin(-1, unknown, {})

    def begin(self, tick: int, output: Output, captures: dict[int, Capture]) -> None:
        """`output` has the input on which its readings depend."""
        self._tick, self._output, self._captures = tick, output, captures
        self._view: AdversaryView | None = None

    def view(self) -> AdversaryView:
        if self._view is None:
            self._view = AdversaryView(
                tick=self._tick,
                x=_frozen(self._output.x),
                readings=_frozen(self._output.y),
                noiseless=_frozen(self._noiseless()),
                captured=tuple(sorted(node + 1 for node in self._captures)),
                commands={node: _frozen(u) for node, u in sorted(self.commands.items())},
                estimates=None if self.estimates is None else _frozen(self.estimates),
            )
        return self._view

    def _noiseless(self) -> Array:
        scenario, (x, readings, u, d, _, noiseless, _) = self._scenario, self._output
        if noiseless is not None:
            return noiseless
        if np.isnan(x).all():
            return readings
        y = scenario.C @ x
        if scenario.D is not None and u.size:
            y += scenario.D @ u
        if scenario.unknown_input and d.size:
            y += scenario.unknown_input.D @ d
        return np.asarray(y if scenario.offset is None else y + scenario.offset)


def _frozen(values: Array) -> Array:
    """Return a read-only copy, so that a user's function cannot change the truth."""
    values = np.array(values, float)
    values.flags.writeable = False
    return values
