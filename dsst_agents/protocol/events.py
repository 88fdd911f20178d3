"""What is done to a run, in its canonical form.

An event is plain data, and is itself valid in a scenario: one action with the keys that go beside
it, nodes by number from 1, times in ticks or seconds, and every shorthand expanded.
"""

from typing import Literal, TypedDict

from dsst_agents.core.packing import JsonObject

Who = int | str  # a node, from 1, or "plant" or "monitor"
Origin = Literal["scenario", "live", "observed"]


class LinkSettings(TypedDict, total=False):
    """The model of one directed link. An event has only the keys that it changes."""

    latency: float  # seconds
    jitter: float
    loss: float  # a probability
    burst: float  # the mean length of a run of losses
    duplicate: float
    reorder: float
    bandwidth: float | None  # bits a second; None is unlimited
    cut: bool
    # Only while a cut flaps: it is on for so many ticks, then off for as many, from that tick on
    flap: int
    flap_from: int


class SampleSettings(TypedDict, total=False):
    delay: float  # seconds
    loss: float


class Event(TypedDict, total=False):
    at: int  # the first tick that it affects; a live event gets it from the plant

    spoof: list[int]
    attack: str
    size: float
    flap: int
    delay: int
    options: JsonObject  # for a plug-in attack or behaviour
    clear: list[int]

    capture: list[int]  # with `size`, `delay` and `options`, as a spoof has
    behaviour: str
    release: list[int]

    kill: list[Who]
    restart: list[Who]
    pause: list[Who]
    resume: list[Who]

    cut: list[list[int]]  # with `flap`, as a spoof has
    heal: list[list[int]]
    links: LinkSettings
    between: list[list[int]]
    one_way: bool
    controller_link: LinkSettings  # from the controlling nodes to the actuator

    samples: SampleSettings
    nodes: list[int]

    stop: bool


class RecordedEvent(Event, total=False):
    origin: Origin


def at_tick(tick: int, event: Event) -> Event:
    """Return the event with `at` as its first key, as recordings have it."""
    return {"at": tick, **event}


def with_origin(event: Event, origin: Origin) -> RecordedEvent:
    return {**event, "origin": origin}
