"""What a node is told if it reads its own sensor, and what it says about that."""

import math
from typing import Literal, NamedTuple, NotRequired, TypedDict, get_args

# What became of a reading. docs/real-sensors.md says what each means.
Fate = Literal["used", "repeated", "late", "mistimed", "unreadable", "failed"]
FATES: tuple[Fate, ...] = get_args(Fate)
# Ticks for which a reading may be late. Every node's filters wait for the latest sensor.
LATEST = 32


class Schedule(NamedTuple):
    """The ticks of a run without a plant's process. Times are seconds since 1970."""

    run: int  # the epoch
    start: float  # of tick 0
    period: float  # by the wall clock
    end: int | None  # the number of ticks

    def time_of(self, tick: float) -> float:
        return self.start + tick * self.period

    def nearest(self, time: float) -> int:
        """Return the tick that is nearest to this time."""
        return math.floor((time - self.start) / self.period + 0.5)

    def following(self, time: float) -> int:
        """Return the first tick at or after this time, and at least 0."""
        return max(0, math.ceil((time - self.start) / self.period))


class Channel(TypedDict):
    """Where one reading of a node comes from."""

    topic: str  # "" without MQTT
    field: str  # in a payload that is a JSON object
    missing: list[float]  # values that stand for no reading


class SourceSettings(TypedDict):
    """Without `plugin` or `mqtt`, the source is standard input."""

    channels: list[Channel]
    skew: float  # in seconds of the wall clock, as is `jitter`
    jitter: float
    plugin: NotRequired[str]
    plugin_path: NotRequired[list[str]]
    mqtt: NotRequired[str]
    time: NotRequired[str]  # the field with a reading's time


class OutputSettings(TypedDict):
    label: str
    stdout: NotRequired[bool]
    file: NotRequired[str]
    mqtt: NotRequired[str]
    topic: NotRequired[str]
