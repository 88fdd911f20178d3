"""A scenario after reading and checking: plain arrays, with every file already loaded."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple, Self

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.inputs import AppliedSpec, Input, InputSpec, LawSpec
from dsst_agents.core.packing import JsonObject
from dsst_agents.protocol.events import Event, LinkSettings

Texts = Mapping[str, tuple[str, ...]]  # for "states", "readings" and "inputs"; "" where not given

INTERNALS = ("W", "b", "eta")  # what `estimator.record` may list
_HOLD = 5  # ticks: longer than a usual burst of losses, and far shorter than a restart


class Gains(NamedTuple):
    """The proportional and integral gains of the paper's recursion."""

    k_P: float = 1.0
    k_I: float | None = None  # None: 1 / (sqrt(2) lambda_max)


@dataclass(frozen=True, eq=False)
class UnknownInput:
    """An input d that no node is told: x[t+1] = ... + B d[t] and y[t] = ... + D d[t]."""

    B: Array  # n x q, discrete-time
    D: Array  # rows of C x q
    step: Array  # q standard deviations of d[t+1] - d[t], as nodes assume them
    actual: InputSpec | None = None  # None: a random walk


@dataclass(frozen=True, eq=False)
class ActualPlant:
    """The simulated plant, in discrete time. What is None is as in the model. No node gets it."""

    A: Array | None = None
    B: Array | None = None
    C: Array | None = None
    D: Array | None = None
    E: Array | None = None  # the unknown input's B
    step: str | None = None  # an import path, in place of A and B
    read: str | None = None  # likewise, in place of C, D and the offset

    def matrices(self, model: "Scenario") -> dict[str, Array]:
        """Return A to E, with the model's for those not given. B and D count idle inputs too."""
        B, D = model.idle_channels or (model.B, model.D)
        own = {
            "A": model.A,
            "B": B,
            "C": model.C,
            "D": np.zeros((len(model.C), B.shape[1])) if D is None else D,
            "E": model.unknown_input.B if model.unknown_input else B[:, :0],
        }
        return own | {key: given for key in own if (given := getattr(self, key)) is not None}


@dataclass(frozen=True, eq=False)
class ControllerSettings:
    """u = -gain (estimate - reference), or law(tick, estimate). The plant has q inputs."""

    node: int  # the first of the controlling nodes, from 0
    gain: Array | None  # q x n
    law: str | None  # an import path
    reference: Array  # n
    link: LinkSettings  # how each link to the actuator differs from a perfect one
    hold: int | None  # further ticks for which a command is held; None: until the next one
    limit: Array | None  # q
    Q: Array  # the weights of the cost
    R: Array
    others: tuple[int, ...] = ()  # the further controlling nodes

    @property
    def nodes(self) -> tuple[int, ...]:
        """All controlling nodes. The actuator applies the median of their commands."""
        return self.node, *self.others

    @classmethod
    def plain(cls, node: int, n: int, q: int) -> Self:
        """Return the default settings, with neither a gain nor a law."""
        return cls(node, None, None, np.zeros(n), {}, _HOLD, None, np.eye(n), np.eye(q))


class SensorSource(NamedTuple):
    """Where each node reads its own sensor. Without `plugin` or `mqtt`, it is standard input."""

    plugin: str | None
    mqtt: str | None
    topic: str | None
    field: str | None
    time: str | None
    skew: float  # seconds, as is `jitter`
    jitter: float
    timing: float  # the ticks by which those two may put a reading off its tick


class Output(NamedTuple):
    """Where nodes that read their own sensors write their estimates."""

    stdout: bool = False
    file: str | None = None
    mqtt: str | None = None
    topic: str | None = None


class Length(NamedTuple):
    """The limit that a log or an input table puts on the length of a run."""

    rows: int
    most: int  # ticks
    key: str
    cure: str


@dataclass(frozen=True, eq=False)
class Scenario:
    """A plant, its sensors and network, an estimator, and the events that happen to them.

    `load_scenario` makes or varies one; `check` and `simulate` take it.

    Attributes
    ----------
    A, B, C : array
        The discrete-time plant, with `dt` seconds per tick.
    sensors, edges : tuple
        The rows of C at each node, and the network's links. Both count from 0.
    events : tuple of dict
        The attacks and faults, by tick. They keep the user's node numbers, from 1.
    """

    name: str
    description: str
    source: str  # what messages call it: the path, or the bundled name
    notes: tuple[str, ...]  # what reading merged or dropped
    seed: int
    ticks: int | None
    dt: float
    A: Array  # discrete-time
    B: Array  # n x 0 if nothing drives the plant
    C: Array
    x0: Array
    x0_limit: float  # the largest norm of x0 that nodes allow for
    input: InputSpec | None
    measurement_noise: Array  # a standard deviation per row of C
    process_noise: Array  # a standard deviation per state and tick
    sensors: tuple[tuple[int, ...], ...]  # the rows of C at each node
    log: Array | None  # measurements to replay, ticks x rows of C, NaN where missing
    live: bool  # another process feeds the measurements
    edges: tuple[tuple[int, int], ...]  # sorted, each (i, j) with i < j
    labels: tuple[str, ...]  # "" for a node without one
    conditions: tuple[Event, ...]  # `links` and `samples` events that hold from the start
    max_attacked: int
    trusted: tuple[int, ...]
    tracker: str  # a bundled name or an import path; never auto
    decoder: str | None  # an import path
    window: int | None  # None: auto
    rows: int | None  # None: auto
    events: tuple[Event, ...]  # canonical, ordered by tick
    plugin_path: tuple[str, ...]  # folders in which import paths are also looked up
    D: Array | None = None  # rows of C x inputs: y = C x + D u + offset. None if zero
    offset: Array | None = None  # per row of C. None if zero
    # Where one is given, the standard deviations above are the roots of its diagonal.
    measurement_covariance: Array | None = None
    process_covariance: Array | None = None  # per tick
    calibration: Array | None = None  # the largest constant error, per row of C. None if zero
    gain_error: Array | None = None  # the largest relative error, per row of C. None if zero
    unknown_input: UnknownInput | None = None
    exchanges: int = 1  # of messages between neighbours, per tick
    # The further keys of `estimator`. Each keeps its default unless the tracker uses it.
    compression: Array | None = None  # v x nodes
    gains: Gains | None = None
    epsilon: float | None = None
    edge_weights: Array | None = None  # one for each of `edges`
    witness: bool = True
    record: tuple[str, ...] = ()
    options: JsonObject | None = None
    detector: Mapping[str, Array] | None = None  # the bias detector's parameters, by name
    controller: ControllerSettings | None = None
    idle_channels: tuple[Array, Array] | None = None  # B and D as given, if nothing drives them
    length: Length | None = None
    # None for either chance: every tolerance that it would set stands at seven standard deviations.
    risk: float | None = None  # for a node and a tick, of an error beyond the bound
    false_alarms: float | None = None  # for a node and a tick, that an honest sensor is named
    alert_limit: float | None = None  # a larger bound is of no use to the user
    signed: bool = False  # as the user asked; `Design.signed` says whether the estimator does it
    drift: float = 1.0  # how far an honest sensor may wander unnamed, in standard deviations
    model_error: Array | None = None  # n x n: the largest error of each entry of A. None if zero
    disturbance: Array | None = None  # n: the largest unmodelled change in a tick. None if zero
    actual: ActualPlant | None = None  # None: the simulated plant is the model
    # In a directed graph, the (sender, receiver) pairs of `edges` that carry nothing
    absent_directions: tuple[tuple[int, int], ...] = ()
    # These only describe the run to the user. No node gets them.
    names: Texts = field(default_factory=dict)
    units: Texts = field(default_factory=dict)
    limits: tuple[float | None, ...] = ()  # the distance at which each state has failed
    log_format: JsonObject | None = None  # as written, for a log that replaces this one
    start: datetime | None = None  # the clock time of tick 0
    clock_shifts: tuple[tuple[int, float], ...] = ()  # from a tick on, seconds added to the clock
    sensor_source: SensorSource | None = None  # `plant.source`; there is then no plant's process
    output: Output | None = None

    @property
    def nodes(self) -> int:
        """The number of nodes, p."""
        return len(self.sensors)

    @property
    def readings_unknown(self) -> bool:
        """Whether the readings come only as the run goes, from a feed or from real sensors."""
        return self.live or self.sensor_source is not None

    @property
    def simulated(self) -> bool:
        """Whether the plant is simulated, so that its true state is known."""
        return self.log is None and not self.readings_unknown

    @property
    def timing_error(self) -> float:
        """The most ticks by which a reading is taken before or after its tick."""
        return self.sensor_source.timing if self.sensor_source else 0.0

    @property
    def plugins(self) -> list[str]:
        """The import path of every plug-in that the scenario uses."""
        names = [self.tracker, self.decoder, self.controller.law if self.controller else None]
        names += [event.get("attack") or event.get("behaviour") for event in self.events]
        names += [self.actual.step, self.actual.read] if self.actual else []
        names += [self.sensor_source.plugin] if self.sensor_source else []
        return [name for name in names if name and ":" in name]

    @property
    def tells_input(self) -> bool:
        """Whether the input is not known ahead, so the plant sends nodes the applied input."""
        return bool(self.B.size and (self.live or self.controller))

    @property
    def input_at_nodes(self) -> InputSpec | None:
        """What the nodes know of the input before the run starts."""
        if not self.tells_input:
            return self.input
        controller = self.controller
        peak = np.full(self.B.shape[1], self.x0_limit)
        if controller and controller.limit is not None:
            peak = controller.limit + (Input(self.input, self.dt).peak if self.input else 0.0)
        spec: AppliedSpec = {"kind": "told", "peak": peak.tolist()}
        if controller:
            reference = controller.reference.tolist()
            law: LawSpec = {"node": controller.node, "reference": reference}
            if controller.others:
                law = {"nodes": list(controller.nodes), "reference": reference}
            if controller.gain is not None:
                law["gain"] = controller.gain.tolist()
            elif controller.law:
                law["plugin"] = controller.law
            spec["law"] = law
        return spec

    def __repr__(self) -> str:
        ticks = "no end" if self.ticks is None else f"{self.ticks} ticks"
        loop = ", in closed loop" if self.controller else ""
        return (
            f"<Scenario {self.name!r}: {len(self.A)} states, {self.nodes} nodes, "
            f"s = {self.max_attacked}, {self.tracker}, {ticks}{loop}>"
        )
