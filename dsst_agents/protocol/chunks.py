"""What a recording holds: its settings, and a row of chunks. docs/recordings.md has the format.

Nodes count from 0 in chunks, except inside an event.
"""

import math
from typing import Literal, NotRequired, TypedDict

from dsst_agents.core.arrays import Array
from dsst_agents.core.packing import JsonObject
from dsst_agents.protocol.events import Event, Origin
from dsst_agents.protocol.linkstats import Stats
from dsst_agents.protocol.sensing import Fate

Clock = Literal["realtime", "lockstep", "simulate"]


class Internals(TypedDict):
    """What `estimator.record` adds to each report: the named arrays in turn, each of `shape`."""

    names: list[str]
    shape: list[int]
    compression: list[list[float]]
    window_basis: list[list[float]]


class Meta(TypedDict):
    """A run's settings, as `recording.json` holds them."""

    name: str
    clock: Clock
    tracker: str
    n: int
    p: int
    outputs: int
    inputs: NotRequired[int]  # 0 if absent
    unknown_inputs: NotRequired[int]
    dt: float
    speed: NotRequired[float]  # the plant's seconds in one of the wall clock's; 1 if absent
    auto_speed: NotRequired[bool]  # True if the plant chose the speed, up to 1, as the run went
    ticks: int | None
    window: int
    rows: int
    max_attacked: int
    edges: list[list[int]]  # nodes from 1
    absent_directions: NotRequired[list[list[int]]]  # the [sender, receiver] that `edges` lack
    labels: list[str]
    sensors: list[list[int]]  # the rows of C at each node, from 0
    truth: bool
    run: str  # the epoch, in hexadecimal
    scenario: JsonObject  # as `load_scenario` takes it
    check: JsonObject  # as `dsst check --json` printed it in the release that made the recording
    certifies: NotRequired[bool]  # False if nodes may say `unverified`
    signed: NotRequired[bool]  # True if nodes sign their samples, so the promise covers captures
    internals: NotRequired[Internals]
    plugin_path: NotRequired[list[str]]  # where the run looks for plug-ins, if not `scenario`'s
    # Where nodes read their own sensors: the tick of theirs that is the recording's tick 0
    first_tick: NotRequired[int]
    format: NotRequired[int]  # only once it is on disk


def wall_tick(meta: Meta) -> float:
    """Return the seconds of a real-time tick by the wall clock; under `auto_speed`, the least."""
    return meta["dt"] / meta.get("speed", 1.0)


def has_source(meta: Meta) -> bool:
    """Say whether the nodes read their own sensors."""
    return "source" in meta.get("scenario", {}).get("plant", {})


def recorded_count(internals: Internals | None) -> int:
    """Count the recorded internal values in one report."""
    return len(internals["names"]) * math.prod(internals["shape"]) if internals else 0


def beyond_bounds(meta: Meta) -> int:
    """Count the numbers that follow the bounds in a report's details."""
    return meta.get("unknown_inputs", 0) + recorded_count(meta.get("internals"))


class TruthChunk(TypedDict):
    """The ground truth, with a row in each array for each tick from `start`."""

    kind: Literal["truth"]
    start: int
    x: Array
    y: Array
    spoofed: Array
    captured: NotRequired[Array]  # as `spoofed`; left out if no node is
    u: NotRequired[Array]
    d: NotRequired[Array]
    command_age: NotRequired[Array]  # in a closed loop; -1 where no command acted
    excess: NotRequired[Array]  # of `plant.actual`, by state and then reading; left out if all 0


class ReportsChunk(TypedDict):
    kind: Literal["reports"]
    node: int
    data: bytes  # records, as in `reports.record_dtype`
    details: NotRequired[bytes]  # a row of `reports.to_details` for each
    remarks: NotRequired[bytes]  # a `reports.to_remark` for each; absent if all are zero


class ReadingsChunk(TypedDict):
    """Readings of a node that reads its own sensor. They fill in `y` of the truth."""

    kind: Literal["readings"]
    node: int
    ticks: Array
    y: Array  # ticks x the node's readings
    fates: dict[Fate, int]  # of its readings, since the node's last such chunk
    skew: dict[int, float]  # by neighbour: the seconds by which that one's clock is ahead


class EventChunk(TypedDict):
    kind: Literal["event"]
    event: Event
    origin: Origin


class LinksChunk(TypedDict):
    kind: Literal["links"]
    node: int
    tick: int
    links: dict[int, Stats]  # by sender, since the node's last such chunk; -1 is no neighbour
    late_samples: NotRequired[int]  # of the node's own since then, which came too late to be used
    sent: NotRequired[list[int]]  # by the node's plug-in since then: its payloads, and their bytes


class PlantChunk(TypedDict):
    kind: Literal["plant"]
    tick: int
    missed: int  # the plant's own deadlines, since its last such chunk
    stalled: NotRequired[float]  # seconds of the plant's time by which it has moved its schedule
    speeds: NotRequired[dict[int, float]]  # under `auto_speed`, that of each tick since then


class EndChunk(TypedDict):
    kind: Literal["end"]
    tick: int  # the number of ticks run


class NoteChunk(TypedDict):
    """Says why the recording stopped. A reader also makes one for damage that it finds."""

    kind: Literal["note"]
    text: str
    failure: NotRequired[bool]  # the run itself went wrong: a process failed, or its end is lost


Chunk = (
    TruthChunk
    | ReadingsChunk
    | ReportsChunk
    | EventChunk
    | LinksChunk
    | PlantChunk
    | EndChunk
    | NoteChunk
)


def reports_chunk(
    node: int, data: bytes, details: bytes | None, remarks: bytes | None
) -> ReportsChunk:
    chunk: ReportsChunk = {"kind": "reports", "node": node, "data": data}
    if details is not None:
        chunk["details"] = details
    if remarks is not None:
        chunk["remarks"] = remarks
    return chunk


def links_chunk(node: int, tick: int, links: dict[int, Stats], late_samples: int) -> LinksChunk:
    chunk: LinksChunk = {"kind": "links", "node": node, "tick": tick, "links": links}
    if late_samples:
        chunk["late_samples"] = late_samples
    return chunk


def event_chunk(event: Event, origin: Origin) -> EventChunk:
    return {"kind": "event", "event": event, "origin": origin}


def end_chunk(tick: int) -> EndChunk:
    return {"kind": "end", "tick": tick}
