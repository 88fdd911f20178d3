"""Which sensors are spoofed, and by which attack."""

from collections.abc import Callable

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.plugins import load_plugin
from dsst_agents.environment.attacks import ATTACKS, Forger, Target
from dsst_agents.errors import InputError
from dsst_agents.protocol.captures import AdversaryView
from dsst_agents.protocol.events import Event
from dsst_agents.scenario.loaded import Scenario

HISTORY_TICKS = 4096
HISTORY_VALUES = 2**21  # so a plant with many sensors keeps fewer ticks


class _Spoof:
    """One spoof event in force. Its attack goes on seeing rows that a later event has taken."""

    def __init__(
        self, name: str, forge: Forger, start: int, flap: int | None, rows: Array, owners: Array
    ) -> None:
        self.name, self.forge, self.start, self.flap = name, forge, start, flap
        self.rows, self.owners = rows, owners
        self.held = np.ones(len(rows), bool)

    def release(self, nodes: list[int]) -> None:
        self.held &= ~np.isin(self.owners, nodes)

    def act(self, tick: int, honest: Array, y: Array, spoofed: Array) -> None:
        k = tick - self.start
        try:
            forged = np.asarray(self.forge(k, honest[self.rows]), float)
            if forged.shape != self.rows.shape:
                raise ValueError(f"expected {len(self.rows)} readings, got shape {forged.shape}")
        except Exception as error:
            raise _failure(self.name, tick, error) from error
        if not (self.flap and k // self.flap % 2):
            y[self.rows[self.held]] = forged[self.held]
            spoofed[self.owners[self.held]] = True


def _failure(name: str, tick: int, error: Exception) -> InputError:
    return InputError(f"attack {name} failed at tick {tick}: {type(error).__name__}: {error}")


class Spoofing:
    """The attacks in force, and the recent honest readings that a new one may replay."""

    def __init__(self, scenario: Scenario, stream: int, view: Callable[[], AdversaryView]) -> None:
        self._scenario = scenario
        self._stream = stream
        self._view = view
        self._spoofs: list[_Spoof] = []
        # The depth ignores the scenario's events, so that a live event and a scheduled one agree.
        outputs = len(scenario.C)
        depth = max(1, min(HISTORY_TICKS, HISTORY_VALUES // max(1, outputs)))
        self._history = np.full((depth, outputs), np.nan)

    def start(self, event: Event, tick: int) -> None:
        """Begin a spoof event's attack. If that fails, the attacks in force stay as they were."""
        scenario, name = self._scenario, event["attack"]
        nodes = sorted({node - 1 for node in event["spoof"]})
        rows = np.array([row for node in nodes for row in scenario.sensors[node]], int)
        owners = np.array([node for node in nodes for _ in scenario.sensors[node]], int)
        others = sorted({row for own in scenario.sensors for row in own} - set(rows.tolist()))
        depth = len(self._history)
        past = np.arange(max(0, tick - depth), tick) % depth
        target = Target(
            nodes=tuple(node + 1 for node in nodes),
            tick=tick,
            dt=scenario.dt,
            size=float(event.get("size", 1.0)),
            delay=event.get("delay"),
            options=event.get("options") or {},
            A=scenario.A.copy(),
            C=scenario.C[rows],
            C_others=scenario.C[others],
            history=self._history[np.ix_(past, rows)],
            rng=np.random.default_rng([scenario.seed, self._stream, tick, len(nodes), *nodes]),
            view=self._view,
        )
        attack = ATTACKS.get(name) or load_plugin(name, scenario.plugin_path)
        try:
            forge = attack(target)
            if not callable(forge):
                raise TypeError("it must return a function of (k, honest)")
        except Exception as error:
            raise _failure(name, tick, error) from error
        self.clear(nodes)
        self._spoofs.append(_Spoof(name, forge, tick, event.get("flap"), rows, owners))

    def clear(self, nodes: list[int]) -> None:
        for spoof in self._spoofs:
            spoof.release(nodes)
        self._spoofs = [spoof for spoof in self._spoofs if spoof.held.any()]

    def holds_any(self, nodes: list[int]) -> bool:
        """Whether an attack is in force on one of these nodes, even if `flap` has it off."""
        return any(np.isin(spoof.owners[spoof.held], nodes).any() for spoof in self._spoofs)

    def read(self, tick: int, honest: Array) -> tuple[Array, Array]:
        """Return what the sensors report at this tick, and which nodes are spoofed."""
        self._history[tick % len(self._history)] = honest
        y, spoofed = honest.copy(), np.zeros(len(self._scenario.sensors), bool)
        for spoof in self._spoofs:
            spoof.act(tick, honest, y, spoofed)
        return y, spoofed
