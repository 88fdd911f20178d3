"""The clock of a node that has no plant to give it ticks."""

import time
from collections.abc import Callable, Iterator, Sequence

from dsst_agents.node.loop import Clock
from dsst_agents.node.node import Node
from dsst_agents.protocol.sensing import Schedule
from dsst_agents.runtime.node.clocks import CATCH_UP, CATCH_UP_TICKS, WATCH_EVERY
from dsst_agents.runtime.node.plant import LONGEST_WAIT_MS
from dsst_agents.runtime.sensing.readings import Readings
from dsst_agents.runtime.sensing.skew import TimedNetwork

WORKED_AT = 0.5  # ticks after a tick's time, since the readings up to then are nearest to it
# Seconds. A smaller change of the wall clock against the monotonic one may be only their rounding.
_LEAST_STEP = 1e-3 + sum(time.get_clock_info(each).resolution for each in ("time", "monotonic"))


class WallClock(Clock):
    """Yields each tick when the wall clock reaches it, and reads frames as they come meanwhile.

    It ends with the run, or when the clock is set. `step` then has the seconds by which it was.
    """

    def __init__(
        self,
        node: Node,
        schedule: Schedule,
        network: TimedNetwork,
        readings: Readings,
        skew: float,
        stopping: Callable[[], bool],
    ) -> None:
        self._node, self._schedule, self._network = node, schedule, network
        self._readings, self._stopping = readings, stopping
        self._largest_step = max(skew, _LEAST_STEP)
        self._offset = _offset()
        self.step = 0.0

    def ticks(self) -> Iterator[int]:
        schedule, tick = self._schedule, self._node.tick
        while schedule.end is None or tick < schedule.end:
            if not self._wait_until(due := schedule.time_of(tick + WORKED_AT)):
                return
            if time.time() - due > max(CATCH_UP, CATCH_UP_TICKS * schedule.period):
                tick = schedule.nearest(time.time())
                continue
            yield tick
            tick += 1

    def time(self) -> float:
        return plant_time(self._schedule, self._node.model.design.dt)

    def wait(self, round: int, neighbours: Sequence[int]) -> None:
        """A tick's first round does not wait. Each later one waits for its share of the tick."""
        node, inbox = self._node, self._network.inbox
        if phase := (round + 1) % node.phases:
            deadline = self._schedule.time_of(node.tick + WORKED_AT + phase / node.phases)
            self._wait_until(deadline, lambda: all(inbox.has(j, round) for j in neighbours))
        elif node.tick % WATCH_EVERY == 0:
            self._network.watch(neighbours)

    def is_overdue(self) -> bool:
        return time.time() > self._schedule.time_of(self._node.tick + 1 + WORKED_AT)

    def _wait_until(self, deadline: float, enough: Callable[[], bool] = lambda: False) -> bool:
        """Return False if the node is to stop, or its clock has been set."""
        network, expected = self._network, min(deadline, time.time())
        while not (self._stopping() or self._has_stepped()):
            network.drain()
            if (now := time.time()) - expected > self._schedule.period / 2:  # it has stalled
                self._readings.doubt(since=expected)
            if now >= deadline or enough():
                return True
            seconds = min(deadline - now, LONGEST_WAIT_MS / 1000)
            expected = now + seconds
            if network.socket.poll(0):  # more has come than may be read
                time.sleep(min(seconds, 1e-3))
            else:
                network.socket.poll(1 + int(1000 * seconds))
        return False

    def _has_stepped(self) -> bool:
        """A computer that has slept counts too, since its monotonic clock stood still."""
        (low, high), self._offset = self._offset, _offset()
        if max(self._offset[0] - high, low - self._offset[1]) > self._largest_step:
            self.step += self._offset[0] - low
        return bool(self.step)


def plant_time(schedule: Schedule, dt: float) -> float:
    """Return the plant's seconds since tick 0, in which latencies are recorded."""
    return (time.time() - schedule.start) * dt / schedule.period


def _offset() -> tuple[float, float]:
    """Enclose the wall clock less the monotonic one, even if the process is held up in between."""
    before, wall, after = time.monotonic(), time.time(), time.monotonic()
    return wall - after, wall - before
