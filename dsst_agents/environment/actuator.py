"""The actuator of a closed loop: the link from the controlling node, and what is done without it.

The command of tick k acts from the first tick that begins once it has arrived. Over a perfect link
that is tick k itself, as in the textbook's u[k] = -K x[k].
"""

import heapq
import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.environment.links import Channel

if TYPE_CHECKING:
    from dsst_agents.scenario.loaded import ControllerSettings

_ACTUATOR = -1  # in place of the receiving node, so that this link has a random stream of its own
_HEADER = 24  # bytes beside the values, for a link with a bandwidth


class Actuation(NamedTuple):
    command: Array  # added to the scenario's input
    age: int  # ticks since the estimate that it was computed from; -1 if there is no command


class Actuator:
    def __init__(self, controller: "ControllerSettings", seed: int, dt: float, width: int) -> None:
        self._controller = controller
        self._dt = dt
        self._channel = Channel(seed, controller.node, _ACTUATOR, dt)
        self._channel.configure(controller.link)
        self._idle = Actuation(np.zeros(width), -1)
        self._received = -1  # the newest tick put through the channel
        self.forget()

    def forget(self) -> None:
        self._flying: list[tuple[int, int, list[float]]] = []  # a heap: due, tick, command
        self._command = self._idle.command
        self._computed = -1  # its tick
        self._arrived = -math.inf

    def receive(self, tick: int, command: Array) -> None:
        """What is not new, or not a finite number for each input, is dropped."""
        sound = command.shape == self._command.shape and np.isfinite(command).all()
        if not sound or tick <= self._received:
            return
        self._received = tick
        for delay in self._channel.transmit(tick * self._dt, _HEADER + 8 * len(command)):
            due = tick + math.ceil(delay / self._dt - 1e-9)  # 0.14 / 0.02 is just over 7
            heapq.heappush(self._flying, (due, tick, command.tolist()))

    def act(self, tick: int) -> Actuation:
        """For the span from `tick` to the next."""
        limit, hold = self._controller.limit, self._controller.hold
        while self._flying and self._flying[0][0] <= tick:
            _, computed, values = heapq.heappop(self._flying)
            if computed > self._computed:  # one that was overtaken is dropped
                self._computed, self._arrived = computed, tick
                self._command = np.array(values, float)
                if limit is not None:
                    self._command = self._command.clip(-limit, limit)
        if self._computed < 0 or (hold is not None and tick > self._arrived + hold):
            return self._idle
        return Actuation(self._command, tick - self._computed)
