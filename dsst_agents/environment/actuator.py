"""The plant's input where it is not known ahead, and the actuator of a closed loop.

The command of tick k acts from the first tick that begins once it has arrived. Over a perfect link
that is tick k itself, as in the textbook's u[k] = -K x[k].
"""

import heapq
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dsst_agents.core.arrays import Array
from dsst_agents.core.inputs import AppliedInput, signal_of
from dsst_agents.environment.links import PERFECT, Channel
from dsst_agents.errors import InputError
from dsst_agents.protocol.events import LinkSettings
from dsst_agents.scenario.loaded import ControllerSettings, Scenario

_ACTUATOR = -1  # in place of the receiving node, so that this link has a random stream of its own
_HEADER = 24  # bytes beside the values, for a link with a bandwidth


class Actuation(NamedTuple):
    command: Array  # added to the scenario's input
    age: int  # ticks since the estimate that it was computed from; -1 if there is no command


class Actuator:
    """Applies the entrywise median of the controlling nodes' commands.

    A node without a command votes for zero. If it were left out instead, a captured node would be
    the median whenever the honest ones have no estimate. So while fewer than half of the nodes are
    captured, each entry lies between the votes of two honest ones.
    """

    def __init__(self, controller: ControllerSettings, seed: int, dt: float, width: int) -> None:
        self._links = {
            node: _CommandLink(controller, Channel(seed, node, _ACTUATOR, dt), dt, width)
            for node in controller.nodes
        }
        self._idle = Actuation(np.zeros(width), -1)
        self.link = PERFECT  # the settings, which all links share
        self.configure(controller.link)

    def configure(self, change: LinkSettings) -> None:
        """Change these settings of the links. Commands already on their way keep their delay."""
        self.link = self.link | change
        for link in self._links.values():
            link.channel.configure(self.link)

    def forget(self) -> None:
        """Drop every command, as a restarted plant must."""
        for link in self._links.values():
            link.forget()

    def take(self, node: int, tick: int, command: Array) -> None:
        """Send a command over that node's link. Only a controlling node has one."""
        if node in self._links:
            self._links[node].send(tick, command)

    def act(self, tick: int) -> Actuation:
        """Return the command that acts from `tick` until the next one.

        Its age is the least that a majority of the commands do not exceed, so a minority can make
        it neither younger nor older than every honest one.
        """
        held = [vote for link in self._links.values() if (vote := link.held(tick))]
        middle = len(self._links) // 2
        if len(held) <= middle:
            return self._idle
        # An even number gets one more vote for zero, which picks the median that is nearest zero.
        # The mean of the middle two would give one of two nodes control of the plant.
        zeros = [self._idle.command] * (2 * middle + 1 - len(held))
        votes = np.sort([*(vote.command for vote in held), *zeros], axis=0)
        return Actuation(votes[middle], sorted(vote.age for vote in held)[middle])


class _CommandLink:
    """One node's link to the actuator, and the newest command that has crossed it."""

    def __init__(
        self, controller: ControllerSettings, channel: Channel, dt: float, width: int
    ) -> None:
        self.channel = channel
        self._controller = controller
        self._dt = dt
        self._width = width
        self._sent = -1  # the newest tick put through the channel
        self.forget()

    def forget(self) -> None:
        self._flying: list[tuple[int, int, list[float]]] = []  # a heap: due, tick, command
        self._command = np.zeros(self._width)
        self._computed = -1  # its tick
        self._arrived = -math.inf

    def send(self, tick: int, command: Array) -> None:
        """Send a command, unless it is old or lacks a finite number for an input."""
        sound = command.shape == (self._width,) and np.isfinite(command).all()
        if not sound or tick <= self._sent:
            return
        self._sent = tick
        for delay in self.channel.transmit(tick * self._dt, _HEADER + 8 * len(command)):
            due = tick + math.ceil(delay / self._dt - 1e-9)  # 0.14 / 0.02 is just over 7
            heapq.heappush(self._flying, (due, tick, command.tolist()))

    def held(self, tick: int) -> Actuation | None:
        """Return the newest command within the limits, for `hold` ticks after it arrived."""
        limit, hold = self._controller.limit, self._controller.hold
        while self._flying and self._flying[0][0] <= tick:
            _, computed, values = heapq.heappop(self._flying)
            if computed > self._computed:  # one that was overtaken is dropped
                self._computed, self._arrived = computed, tick
                self._command = np.array(values, float)
                if limit is not None:
                    self._command = self._command.clip(-limit, limit)
        if self._computed < 0 or (hold is not None and tick > self._arrived + hold):
            return None
        return Actuation(self._command, tick - self._computed)


class _StableResponse:
    """The zero-state response of the modes that decay, as a `ForcedResponse` holds it.

    The modes that do not decay span an invariant subspace. So the coordinates z on its orthogonal
    complement move by themselves, with the other eigenvalues, and stay bounded.
    """

    def __init__(self, A: Array, B: Array) -> None:
        from dsst_agents.core.modes import find_modes, span  # only a closed loop needs scipy

        lasting = span([mode for mode in find_modes(A) if not mode.stable], len(A))
        self._basis = np.linalg.qr(lasting, mode="complete")[0][:, lasting.shape[1] :]
        self._A, self._B = self._basis.T @ A @ self._basis, self._basis.T @ B
        self._z = np.zeros(len(self._A))

    def advance(self, u: Array) -> None:
        self._z = self._A.dot(self._z) + self._B.dot(u)

    @property
    def x(self) -> Array:
        return self._basis @ self._z


class PlantInput:
    """u[t] = the scenario's input + the actuator's command, or else what the feed says."""

    def __init__(self, scenario: Scenario) -> None:
        width = scenario.B.shape[1]
        self._planned = signal_of(scenario.input, scenario.dt)
        self.history = AppliedInput({"kind": "told", "peak": [0.0] * width})
        self._response = _StableResponse(scenario.A, scenario.B)
        self.actuator = None
        if scenario.controller:
            self.actuator = Actuator(scenario.controller, scenario.seed, scenario.dt, width)
        self.command_age: int | None = None  # that of the last input, in a closed loop

    def settle(self, tick: int, given: Array | None = None) -> Array:
        """Return u[tick]. The first call fixes it for good, as `given` if that is not None."""
        if tick < self.history.end:
            return np.asarray(self.history.between(tick, tick + 1)[0])
        planned = self._planned
        u = planned.between(tick, tick + 1)[0] if planned else np.zeros(self.history.width)
        if self.actuator:
            command, self.command_age = self.actuator.act(tick)
            u = u + command
        u = u if given is None else given
        self._response.advance(u)
        responses = [(tick + 1, self._response.x)] if self.history.response_due(tick + 1) else []
        self.history.extend(tick, u[None], responses)
        return u

    def checked(self, fed: ArrayLike) -> Array:
        u = np.atleast_1d(np.asarray(fed, float))
        if u.shape != (self.history.width,) or not np.isfinite(u).all():
            raise InputError(
                f"u is {u.tolist()!r:.60}; give a finite number for each of the "
                f"{self.history.width} columns of plant.B"
            )
        return u
