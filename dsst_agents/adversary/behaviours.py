"""The bundled ways in which a captured node lies. Each treats frames and commands alike."""

from abc import ABC, abstractmethod
from collections import defaultdict, deque
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.protocol.captures import AdversaryView, Capture
from dsst_agents.protocol.estimator import Design
from dsst_agents.protocol.tampering import Tampering, Values, sometimes

ACTUATOR = -1  # in place of a receiving node
_VIEWS_KEPT = 2048  # ticks; no estimator sends an older reading
_LARGEST = (1 << 62) - 1  # the largest tick that a frame may hold
# The shares of garbage in which a field is extreme. The first is for values that get the whole
# frame dropped, and is low so that most frames reach the estimator.
_SELDOM, _OFTEN = 0.15, 0.5


class Outgoing(NamedTuple):
    """A frame, or a command for the actuator, before it is encoded."""

    receiver: int  # from 0
    tick: int
    phase: int
    body: Any
    tampering: Tampering[Any]  # for that body
    digest: int = 0
    table: tuple[int, ...] = ()
    time: float = 0.0

    def values(self) -> Values:
        return self.tampering.values(self.tick, self.body)

    def with_values(self, numbers: Array) -> "Outgoing":
        return self._replace(body=self.tampering.with_values(self.tick, self.body, numbers))


class Behaviour(ABC):
    """What one node does during one capture."""

    listens = False  # it wants its honest neighbours' messages, in `hear`
    consistent = True  # it signs only one reading of a tick for each receiver

    def __init__(self, capture: Capture, design: Design, node: int) -> None:
        self.capture, self.design, self.node = capture, design, node

    @abstractmethod
    def change(self, honest: Outgoing, view: AdversaryView) -> Outgoing | None:
        """Return what to send in place of `honest`, or None to send nothing."""

    def hear(self, sender: int, phase: int, values: Values) -> None:
        return

    def rows_of(self, values: Values) -> Array:
        """Return the row of C of each value that is a reading, and -1 for the others."""
        return np.asarray(self._rows[values.nodes, values.channels])

    @cached_property
    def _rows(self) -> Array:
        """By node and channel. The last row and column, which -1 selects, hold -1."""
        sensors = self.capture["sensors"]
        rows = np.full((len(sensors) + 1, max(map(len, sensors)) + 1), -1)
        for node, own in enumerate(sensors):
            rows[node, : len(own)] = own
        return rows


class Forge(Behaviour):
    def change(self, honest: Outgoing, view: AdversaryView) -> Outgoing:
        return honest.with_values(honest.values().numbers + self.capture["size"])


class TwoFaced(Behaviour):
    def change(self, honest: Outgoing, view: AdversaryView) -> Outgoing:
        sign = self._signs.get(honest.receiver, 1)
        return honest.with_values(honest.values().numbers + sign * self.capture["size"])

    @cached_property
    def _signs(self) -> dict[int, int]:
        """The nodes of one capture agree on each receiver's sign, and each uses both if it can."""
        ours = [node - 1 for node in self.capture["nodes"]]
        signs: dict[int, int] = {}
        for node in ours:
            others = [j for j in self.design.neighbours[node] if j not in ours]
            for other in others:
                signs.setdefault(other, -1 if sum(signs.get(j, 0) for j in others) > 0 else 1)
        return signs


class Hide(Behaviour):
    """Sends mean + size * standard deviation, of what an honest node would send in each place.

    For a reading those follow from the true state and the sensor's noise. A sum of readings stands
    for its own mean. For an estimate or a command they are taken over the honest nodes that this
    one hears. Theirs are a tick old, so the mean is moved on as this node's own value has moved.
    """

    def __init__(self, capture: Capture, design: Design, node: int) -> None:
        super().__init__(capture, design, node)
        self._noiseless: dict[int, Array] = {}  # by tick
        self._heard: dict[int, dict[int, Array]] = defaultdict(dict)  # by phase and sender
        self._own: dict[tuple[int, int], Array] = {}  # the last, by receiver and phase

    def hear(self, sender: int, phase: int, values: Values) -> None:
        self._heard[phase][sender + 1] = values.numbers[_are_estimates(values)]

    def change(self, honest: Outgoing, view: AdversaryView) -> Outgoing:
        values, size = honest.values(), self.capture["size"]
        numbers = values.numbers + size * np.nan_to_num(values.deviations)
        self._hide_readings(numbers, values, view)
        estimates = _are_estimates(values)
        self.listens |= bool(estimates.any()) and honest.receiver != ACTUATOR
        own, place = values.numbers[estimates], (honest.receiver, honest.phase)
        last, self._own[place] = self._own.get(place), own
        if last is not None and last.shape == own.shape:
            heard = view.commands if honest.receiver == ACTUATOR else self._heard[honest.phase]
            others = [each for node, each in sorted(heard.items()) if node not in view.captured]
            group = np.array([last, *(each for each in others if each.shape == own.shape)])
            numbers[estimates] = own - last + group.mean(axis=0) + size * group.std(axis=0)
        return honest.with_values(numbers)

    def _hide_readings(self, numbers: Array, values: Values, view: AdversaryView) -> None:
        self._noiseless[view.tick] = view.noiseless
        if len(self._noiseless) > _VIEWS_KEPT:
            del self._noiseless[next(iter(self._noiseless))]
        rows = self.rows_of(values)
        chosen = (rows >= 0) & ~np.isnan(numbers)
        if self.design.signed:  # any other change would show
            chosen &= values.nodes == self.node
        for tick in self._noiseless.keys() & set(values.ticks[chosen].tolist()):
            places = chosen & (values.ticks == tick)
            moved = self._noiseless[tick] + self.capture["size"] * self.capture["noise"]
            numbers[places] = moved[rows[places]]


def _are_estimates(values: Values) -> Array:
    return np.asarray((values.nodes < 0) & np.isnan(values.deviations))


class Drop(Behaviour):
    def change(self, honest: Outgoing, view: AdversaryView) -> Outgoing | None:
        pairs = zip(honest.table[::2], honest.table[1::2], strict=True)
        own = tuple(k for pair in pairs if pair[0] // self.design.p == self.node for k in pair)
        bodies = honest.tampering.without_others(honest.tick, honest.body)
        return honest._replace(body=bodies[0], table=own) if bodies else None


class _Recording(Behaviour):
    """Keeps the honest messages of the last `delay` ticks. It has none from before the capture."""

    def __init__(self, capture: Capture, design: Design, node: int) -> None:
        super().__init__(capture, design, node)
        self._tapes: dict[tuple[int, int], deque[Outgoing]] = defaultdict(deque)

    def _old(self, honest: Outgoing) -> Outgoing:
        """Return the newest message that is `delay` ticks old, or else the oldest."""
        tape = self._tapes[honest.receiver, honest.phase]
        tape.append(honest)
        while len(tape) > 1 and tape[1].tick <= honest.tick - self.capture["delay"]:
            tape.popleft()
        return tape[0]


class Delay(_Recording):
    def change(self, honest: Outgoing, view: AdversaryView) -> Outgoing | None:
        old = self._old(honest)
        return old if old.tick == honest.tick - self.capture["delay"] else None


class Replay(_Recording):
    def change(self, honest: Outgoing, view: AdversaryView) -> Outgoing:
        old = self._old(honest)
        body = honest.tampering.as_new(old.tick, honest.tick, old.body)
        return old._replace(tick=honest.tick, time=honest.time, body=body)


class Garbage(Behaviour):
    consistent = False

    def change(self, honest: Outgoing, view: AdversaryView) -> Outgoing:
        receiver, now, phase = honest[:3]
        rng = np.random.default_rng([self.capture["seed"], self.node, receiver + 1, now, phase])
        ticks = 0, max(0, now - 1), now + 1, now + 200, now + 10**6, _LARGEST
        digests = 0, 1, -(1 << 63), (1 << 64) - 1
        times = 0.0, -1e9, 1e9, -1e308, 1e308
        return honest._replace(
            body=honest.tampering.extreme(now, honest.body, rng),
            tick=sometimes(rng, now, ticks, _SELDOM),
            phase=sometimes(rng, phase, (0, phase + 1), _SELDOM),
            digest=sometimes(rng, honest.digest, digests, _OFTEN),
            table=sometimes(rng, honest.table, [self._table(now, rng)], _OFTEN),
            time=sometimes(rng, honest.time, times, _OFTEN),
        )

    def _table(self, now: int, rng: np.random.Generator) -> tuple[int, ...]:
        """Return extreme counters, odd and even, for about half of the network's links."""
        edges, p = self.design.edges, self.design.p
        keys = np.concatenate([edges @ (p, 1), edges @ (1, p)])
        keys = np.sort(keys[rng.random(len(keys)) < 0.5])
        largest = sometimes(rng, now + 1, [_LARGEST], _SELDOM)  # the codec takes the first
        counters = rng.choice((0, 1, largest - 1, largest), len(keys))
        return tuple(np.column_stack([keys, counters]).ravel().tolist())


BEHAVIOURS: Mapping[str, type[Behaviour]] = {
    "forge": Forge,
    "two-faced": TwoFaced,
    "hide": Hide,
    "drop": Drop,
    "delay": Delay,
    "replay": Replay,
    "garbage": Garbage,
}
