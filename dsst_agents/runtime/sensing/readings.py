"""A node's own readings, sorted into ticks as they come."""

import math
import threading
import time
from collections import Counter
from collections.abc import Iterable, Mapping

from dsst_agents.protocol.frames import Sample
from dsst_agents.protocol.sensing import LATEST, Fate, Schedule, SourceSettings
from dsst_agents.runtime.sensing.problems import Problems

_MOST_PER_TICK = 1024  # readings of one sensor in a mean; more would add memory and no accuracy
_DRAINED = 0.1  # seconds in which the payloads that have piled up are read
_ROUNDING = 1e-6  # seconds; a float holds the time since 1970 to a quarter of that


class Readings:
    """The node's `Sensor`. A source's thread puts readings in, and the tick takes samples out.

    A reading counts for the tick that is nearest to its time, and a tick's sample is their mean.
    No reading serves two ticks, since the filters take the noise of each tick to be new.
    """

    def __init__(
        self, settings: SourceSettings, schedule: Schedule, problems: Problems, partial: bool
    ) -> None:
        """`partial` says that the estimator can use a sample that lacks some readings."""
        self._schedule, self._problems, self._partial = schedule, problems, partial
        self._missing = [channel["missing"] for channel in settings["channels"]]
        self._window = (settings["jitter"] or math.inf) + _ROUNDING
        self._lock = threading.Lock()
        # By tick and reading, the values by their time. Given ones are kept to recognise repeats.
        self._waiting: dict[int, list[dict[float, float]]] = {}
        self._given: dict[int, list[dict[float, float]]] = {}
        self._oldest = math.inf  # the first tick that is still of use
        self._timed_on_arrival = not ("plugin" in settings or "time" in settings)
        self._doubted_until = -math.inf
        self._fates: Counter[Fate] = Counter()
        self.last_used = time.monotonic()

    def begin(self, tick: int) -> None:
        """Serve a new estimator, whose first tick this is."""
        with self._lock:
            self._waiting, self._given, self._oldest = {}, {}, tick
            self._doubted_until = min(self._doubted_until, time.time() + _DRAINED)

    def doubt(self, since: float) -> None:
        """Drop what was timed on arrival while this process was not reading, or just after."""
        if not self._timed_on_arrival:
            return
        with self._lock:
            now = time.time()
            self._doubted_until = now + min(now - since, _DRAINED)
            for values in (each for row in self._waiting.values() for each in row):
                for taken in [taken for taken in values if taken >= since]:
                    del values[taken]
                    self._fates["mistimed"] += 1

    def put(self, values: Mapping[int, float], taken: float | None = None) -> None:
        """Take values by their place among the node's readings. NaN stands for none."""
        now, schedule = time.time(), self._schedule
        taken = now if taken is None else taken
        tick = schedule.nearest(taken)
        values = {k: v for k, v in values.items() if not (math.isnan(v) or v in self._missing[k])}
        if taken > now + schedule.period / 2:
            text = f"a reading's time is {taken - now:.3g} s ahead of this node's clock"
            return self.skip("mistimed", text, len(values))
        if taken < now - LATEST * schedule.period:
            text = f"a reading came {now - taken:.3g} s late, which is more than {LATEST} ticks"
            return self.skip("late", text, len(values))
        if (off := abs(taken - schedule.time_of(tick))) > self._window:
            text = f"a reading was taken {off:.3g} s from its tick, beyond plant.source.jitter"
            return self.skip("mistimed", text, len(values))
        with self._lock:
            for place, value in values.items():
                if fate := self._enter(tick, place, taken, value):
                    self._fates[fate] += 1

    def _enter(self, tick: int, place: int, taken: float, value: float) -> Fate | None:
        """Keep a reading for its tick, or say why not."""
        if tick in self._given:
            return "repeated" if taken in self._given[tick][place] else "late"
        if tick < self._oldest:
            return None  # the node had not begun
        if self._timed_on_arrival and taken < self._doubted_until:
            return "mistimed"
        values = self._waiting.setdefault(tick, [{} for _ in self._missing])[place]
        if taken in values or len(values) >= _MOST_PER_TICK:
            return "repeated"
        values[taken] = value
        return None

    def skip(self, fate: Fate, why: str, count: int = 1) -> None:
        """Count readings that are of no use, and now and then say why."""
        if count:
            self.count(fate, count)
            self._problems.mention(fate, f"{why}, so it is skipped")

    def count(self, fate: Fate, count: int = 1) -> None:
        with self._lock:
            self._fates[fate] += count

    def read(self, tick: int) -> list[Sample]:
        samples: list[Sample] = []
        with self._lock:
            self._oldest = max(self._oldest, tick - LATEST - 1)
            self._given = {at: row for at, row in self._given.items() if at >= self._oldest}
            for at in sorted(at for at in self._waiting if at <= tick):
                row = self._waiting[at]
                if at < self._oldest:
                    self._fates["late"] += sum(map(len, self._waiting.pop(at)))
                elif all(row) or (self._partial and any(row)):
                    self._given[at] = self._waiting.pop(at)
                    self._fates["used"] += sum(map(len, row))
                    samples.append((at, [_mean(values.values(), len(values)) for values in row]))
        if samples:
            self.last_used = time.monotonic()
        return samples

    def fates(self) -> Counter[Fate]:
        """Count what has become of the readings since the process started."""
        with self._lock:
            return self._fates.copy()


def _mean(values: Iterable[float], count: int) -> float | None:
    return sum(value / count for value in values) if count else None
