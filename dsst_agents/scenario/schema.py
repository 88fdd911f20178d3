"""The keys of a scenario file, and the JSON Schema that editors use to complete and check one.

A value marked `Later` can only be checked once others are known, such as dt or the number of
nodes. Its type here only describes it to editors, and the module that reads it checks it.
"""

from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeAlias, TypeVar, get_args

from pydantic import Field, SkipValidation, WithJsonSchema

from dsst_agents.catalogue import bundled_factories
from dsst_agents.core.packing import JsonObject
from dsst_agents.formats import units
from dsst_agents.formats.limits import EXCHANGES
from dsst_agents.scenario.fields import Section, checked, flag, text

VERSION = 1  # of the file format
TRACKERS = ("auto", *bundled_factories())

if TYPE_CHECKING:
    T = TypeVar("T")
    Later: TypeAlias = T | Any
    Tracker = str
else:
    Later = SkipValidation
    Tracker = Literal[TRACKERS]

Attack = Literal["bias", "ramp", "random", "stuck", "replay", "nan", "stealthy", "worst-case"]
Behaviour = Literal["forge", "two-faced", "hide", "drop", "delay", "replay", "garbage"]
Family = Literal[
    "ring", "path", "star", "grid", "complete", "random-regular", "geometric", "small-world"
]
Preset = Literal["perfect", "lan", "wifi", "cellular", "low-power-radio"]
ATTACKS: tuple[str, ...] = get_args(Attack)
BEHAVIOURS: tuple[str, ...] = get_args(Behaviour)

_NUMBER = ["number", "string"]  # a number may be written as text, as in 5ms or 30%
Text = Annotated[str, *checked(text, type="string")]
Flag = Annotated[bool, *checked(flag, type="boolean")]
Count = Annotated[int, *checked(units.whole, type="integer", minimum=0)]
Size = Annotated[int, *checked(partial(units.whole, low=1), type="integer", minimum=1)]
Seed = Annotated[int, *checked(partial(units.whole, high=2**63 - 1), type="integer", minimum=0)]
_read_exchanges = partial(units.whole, low=1, high=EXCHANGES)
Exchanges = Annotated[int, *checked(_read_exchanges, type="integer", minimum=1, maximum=EXCHANGES)]
Positive = Annotated[float, *checked(units.positive, type=_NUMBER)]
NotNegative = Annotated[float, *checked(units.not_negative, type=_NUMBER)]
AnyNumber = Annotated[float, *checked(units.any_number, type=_NUMBER)]
Probability = Annotated[float, *checked(units.probability, type=_NUMBER)]
Chance = Annotated[float, *checked(units.chance, type=_NUMBER)]
Time = Annotated[Any, WithJsonSchema({"type": _NUMBER})]  # it is checked once dt is known
ImportPath = Annotated[str, Field(pattern=r"^[\w.]+:\w+$")]
Node = int | str
Nodes = list[Node] | Node
Pairs = list[tuple[Node, Node]] | tuple[Node, Node]
PerInput = float | list[float]


class TableFormat(Section):
    transpose: Flag = False
    decimal: Later[Literal[".", ","]] = None
    """The decimal mark of a text table, where the file leaves it open."""
    encoding: Text | None = None
    """The code page of a text file that is not Unicode, such as gbk. Omitted: Windows-1252."""
    skip_rows: Count | None = None
    """Lines to leave out at the top of a text table or a worksheet."""
    columns: Later[list[int | str]] = None
    """The columns to take, by heading or by number from 1."""


class MatrixFile(TableFormat):
    """A data file, with how to read it."""

    file: Text
    """The path, with :name for one matrix or worksheet of several."""


class SeriesFormat(TableFormat):
    time: Later[int | str | list[int | str] | Literal[False]] = None
    """The column of times, by heading or by number from 1; false for none. Omitted: by heading."""
    unit: Later[Literal["s", "ms", "us", "ns", "min", "h", "d", "ticks"]] = None
    """Of times that are numbers. Omitted: from the heading, or the one that fits dt."""
    dates: Later[Literal["day-first", "month-first", "year-first"]] = None
    """The order in a date such as 3/4/24, where the file leaves it open."""
    zone: Text | None = None
    """The place whose summer time the dates follow, such as Europe/Berlin."""
    missing: Later[list[float | str] | dict[str, list[float]] | float | Literal[False]] = None
    """Values that stand for no sample, such as -9999: a list, or a list for each column. With
    false, even a cell such as #N/V or unavailable is an error."""
    unwrap: Later[dict[str, float | tuple[float, float]] | Literal[False]] = None
    """Columns that wrap, with their period, as in {heading: 360}. With [360, 90], the first sample
    is also brought within half a period of 90."""


class SeriesFile(SeriesFormat, MatrixFile):
    """A data file with a row per tick, with how to read it."""


class LogFormat(SeriesFormat):
    """How to read whichever log the scenario is given. Keys beside the log's file come first."""

    inputs: Later[list[int | str] | Literal[False]] = None
    """The log's columns that are the known input, one per column of B, unless input is given."""


Inline = float | str | list[float | None] | list[list[float | None]]
Matrix = Inline | MatrixFile
Series = Inline | SeriesFile


class Noise(Section):
    """The errors of honest sensors, and of the model in each tick."""

    measurement: Later[Matrix] = 0
    """A standard deviation: one number, one per row of C, or one per node."""
    process: Later[Matrix] = 0
    """A standard deviation per tick: one number, or one per state."""
    measurement_covariance: Later[Matrix] = None
    """In place of measurement: a row and a column per row of C."""
    process_covariance: Later[Matrix] = None
    """In place of process: n x n, per tick."""
    calibration: Later[Matrix] = 0
    """The largest constant error of an honest sensor: one number, one per row of C or per node."""
    gain: Later[Matrix | list[float | str]] = 0
    """The largest error of its gain, as in 1% or 0.01: one, one per row of C or per node."""
    drift: NotNegative = 1.0
    """kalman does not name a sensor that is off by up to this many standard deviations of its
    noise. The bound does not allow for that error; it does for calibration."""
    model: Later[Matrix] = 0
    """For kalman: the largest error of each entry of the sampled A. A share of the entry, as in
    0.1%; one number; or n x n."""
    disturbance: Later[Matrix] = 0
    """For kalman: the largest unmodelled change in a tick, of any shape. One number, or one per
    state."""


class Actual(Section):
    """The simulated plant, where it differs from the model that the nodes have."""

    A: Later[Matrix] = None
    """Like B and C, it is written as the model's is. Omitted: the model's."""
    B: Later[Matrix] = None
    C: Later[Matrix] = None
    D: Later[Matrix] = None
    E: Later[Matrix] = None
    """In place of unknown_input.B."""
    step: Later[ImportPath] = None
    """In place of A and B: a function of (tick, x, u) that returns the next state."""
    reader: Later[ImportPath] = Field(None, alias="read")  # `read` is a method of every section
    """In place of C, D and offset: a function of (tick, x, u) that returns the readings, without
    noise."""


class Table(Section):
    kind: Later[Literal["table"]]
    values: Later[Series]
    """A row per tick and a column per input."""
    after: Later[Literal["hold", "repeat", "zero"]] = None
    """What follows the last row. Omitted: the run may not outlast the table."""


class Constant(Section):
    kind: Later[Literal["constant"]]
    value: Later[PerInput]
    """One number, or one per input."""


class Wave(Section):
    kind: Later[Literal["sine", "square"]]
    amplitude: Later[PerInput] = 1
    frequency: Later[PerInput] = None
    """In hertz. Give this or period."""
    period: Later[Time | list[Time]] = None
    """Seconds, or a time such as 500ms or '50 ticks'."""
    phase: Later[PerInput] = 0
    """In radians."""
    offset: Later[PerInput] = 0


class Step(Section):
    at: Time
    """A tick, or a time such as 4s."""
    value: Later[PerInput]
    """The input from then on."""


class Steps(Section):
    kind: Later[Literal["steps"]]
    steps: Later[list[Step]]
    """A list such as [{at: 100, value: 0.5}]. The input is zero before the first."""
    repeat: Time = None
    """Start again after this many ticks."""


class UnknownInput(Section):
    """An input d that no node is told: x[t+1] = ... + B d[t], y[t] = ... + D d[t]."""

    B: Later[Matrix] = None
    """A column per unknown input. It is sampled with a continuous plant. Omitted: zero."""
    D: Later[Matrix] = None
    """A row per row of C and a column per unknown input. Omitted: zero."""
    step: Later[Matrix]
    """The standard deviation of d's change in a tick: one number, or one per unknown input."""
    actual: Later[Series | Table | Constant | Wave | Steps] = None
    """What the simulated plant applies, in the forms of input. Omitted: a random walk from 0."""


Word = str | float | bool | None
Words = Word | list[Word] | dict[str, Word]


class Quantities(Section):
    """Text for the plant's quantities: a list, or a mapping by name or by number from 1."""

    states: Later[Words] = None
    readings: Later[Words] = None
    """One per row of C. Omitted: from the headings of log."""
    inputs: Later[Words] = None
    """One per column of B. Omitted: from the headings of the input's table."""


class Source(Section):
    """Where each node reads its own sensor: one of plugin, mqtt and stdin."""

    plugin: Later[ImportPath] = None
    """A function of (node, tick) that returns the node's readings, or None. Nodes count from 1."""
    mqtt: Text | None = None
    """A broker, as in mqtt://host:1883 or mqtts://host:8883. It needs topic."""
    topic: Text | None = None
    """The topic of each reading, with {label}, {node} or {reading}, as in site/{label}."""
    stdin: Flag = False
    """True: each line on a node's standard input is a payload."""
    field: Text | None = None
    """The field with the reading, in a payload that is a JSON object. Omitted: value."""
    time: Text | None = None
    """The field with the time of the reading. Omitted: it is timed as it arrives."""
    skew: Time = None
    """The most by which the clocks of two neighbours differ. Omitted: a quarter of a tick, divided
    by the graph's diameter."""
    jitter: Time = None
    """The most by which a reading is taken before or after its tick. Omitted: half a tick, or three
    quarters if it is timed as it arrives."""


class Output(Section):
    """Where each node writes its estimates as JSON, if it reads its own sensor."""

    stdout: Flag = False
    file: Text | None = None
    """A file to append lines to, with {label} or {node}."""
    mqtt: Text | None = None
    """A broker, as in mqtt://host:1883. It needs topic."""
    topic: Text | None = None
    """With {label} or {node}, as in estimates/{label}."""


class Plant(Section):
    """x[t+1] = A x[t] + B u[t], y[t] = C x[t] + D u[t] + offset."""

    dt: Time = None
    """Seconds per tick."""
    continuous: Flag = False
    """True: A and B are continuous-time, and are sampled at dt."""
    A: Later[Matrix] = None
    B: Later[Matrix] = None
    C: Later[Matrix] = None
    D: Later[Matrix] = None
    """The feedthrough: a row per row of C and a column per input. Omitted or 0: none."""
    offset: Later[Matrix] = None
    """What each sensor reads at x = 0 and u = 0: one number, or one per row of C."""
    system: Any = None
    """From Python: a state-space object, in place of A, B, C and D."""
    x0: Later[Matrix] = None
    """The first state. Omitted: standard normal, from the seed."""
    x0_limit: Positive = 1e6
    """The largest norm of x0 that nodes allow for."""
    input: Later[Series | Table | Constant | Wave | Steps] = None
    """The known input: a matrix with a row per tick, or a generator."""
    unknown_input: Later[UnknownInput] = None
    noise: Later[Noise] = None
    actual: Later[Actual] = None
    sensors: Later[list[list[int] | int]] = None
    """The rows of C at each node. Omitted: row i at node i. [] is a relay."""
    log: Later[Series] = None
    """Measurements to replay: a row per tick and a column per row of C."""
    log_format: Later[LogFormat] = None
    resample: Flag = False
    """True: rows of log and input may be at any times. A tick is the mean of those nearest it."""
    live: Flag = False
    """True: your own process feeds the measurements."""
    source: Later[Literal["stdin"] | Source] = None
    """Each node reads its own real sensor, and no plant is simulated."""
    names: Later[Quantities] = None
    """What views and exports call the states, readings and inputs."""
    units: Later[Quantities | str] = None
    """Their units, as text that is shown. One unit stands for a whole list."""
    limits: Later[Matrix | dict[str, float | None]] = None
    """The plant has failed once a state is this far from the controller's reference, or from zero
    without one: a mapping by state name or number, one number for all, or a list."""
    start: Later[str] = None
    """The clock time of tick 0, as in 2024-03-15 10:00:00. Omitted: from the stamps of log."""
    clock_shifts: Later[list[tuple[int, float]]] = None
    """Pairs [tick, seconds]: from that tick, the clock is so far ahead of start + tick dt.
    Omitted: from the stamps of log."""


class GraphFamily(Section):
    kind: Later[Family]
    """A family such as ring, grid or random-regular."""
    degree: Size | None = None
    """Links per node, for ring, random-regular and small-world; their mean for geometric."""
    rows: Size | None = None
    columns: Size | None = None
    radius: Positive | None = None
    """For geometric: the range of a node in the unit square."""
    rewire: Probability | None = None
    """For small-world: the share of links that are moved."""
    seed: Seed | None = None
    """Omitted: the scenario's."""
    directed: Flag = False
    """Of a ring: each node sends only to those after it."""


class GraphEdges(Section):
    edges: Later[list[list[Node | float]]]
    """A list such as [[1, 2], [2, 3]]."""
    directed: Flag = False
    """True: a link carries messages only from its first node to its second."""


class GraphFile(Section):
    file: Text
    """The path, with :name for one matrix of several."""
    format: Later[Literal["graphml", "gml", "edges", "adjacency"]] = None
    """Omitted: found from the content."""
    encoding: Text | None = None
    """The code page of a text file that is not Unicode, such as gbk. Omitted: Windows-1252."""
    numbering: Later[Literal["ids", "file"]] = "ids"
    """ids: nodes called 1 to p, or 0 to p - 1, keep that order. file: as they first appear."""
    columns: Later[tuple[int | str, int | str]] = None
    """Of an edge list: the columns of a link's two nodes, by heading or by number from 1."""
    directed: Flag = False
    """True: a link carries messages only from its first node to its second."""


class Links(Section):
    """How links behave. Keys that are omitted keep their value."""

    preset: Later[Preset] = None
    latency: Time = None
    """Seconds, or a time such as 5ms or '3 ticks'."""
    jitter: Time = None
    """The delay is uniform within this of the latency."""
    loss: Probability | None = None
    burst: Positive | None = None
    """The mean length of a run of lost messages; 1 is independent loss."""
    duplicate: Probability | None = None
    reorder: Probability | None = None
    """The chance that a message is held back 1 to 3 more ticks."""
    bandwidth: Later[float | str | None] = None
    """Bits per second, or a rate such as 250kbit/s; null is unlimited."""
    between: Later[Pairs] = None
    """The links meant. Omitted: all."""
    one_way: Flag = False
    """True: only from the first node of each pair to the second."""


class Samples(Section):
    """How samples reach their node."""

    delay: Time = None
    loss: Probability | None = None
    nodes: Later[Nodes] = None
    """Omitted: all."""


class Network(Section):
    graph: Later[Family | str | list[list[Node | float]] | GraphFamily | GraphEdges | GraphFile]
    """A family such as ring, an edge list such as [[1, 2], [2, 3, 0.5]], or a file."""
    extra_links: Later[Pairs] = None
    """Links to add to the graph, such as those that `dsst check` suggests."""
    labels: Later[list[str]] = None
    """A name for each node."""
    links: Later[Preset | Links | list[Preset | Links]] = None
    samples: Later[Samples | list[Samples]] = None
    exchanges: Exchanges = 1
    """How many times neighbours exchange messages in a tick."""


class Security(Section):
    max_attacked: Count
    """The number s of nodes whose sensors may be spoofed or, with signed, that may be captured."""
    signed: Flag = False
    """True: under kalman, nodes sign their samples, and s counts captured nodes too."""
    trusted: Later[Nodes] = None
    """Nodes whose sensors cannot be spoofed."""
    risk: Chance | None = None
    """The chance, for a node and a tick, of an error beyond the bound, as in 1e-7.
    Omitted: the bound allows for seven standard deviations."""
    false_alarms: Chance | None = None
    """The chance, for a node and a tick, that an honest sensor is named, as in 0.01%.
    Omitted: the tests allow for seven standard deviations."""
    alert_limit: Positive | None = None
    """The largest bound that is of use. Results give the share of ticks under it."""


class Gains(Section):
    k_P: Positive = 1.0
    k_I: Positive | None = None
    """Omitted: 1 / (sqrt(2) lambda_max)."""


class Estimator(Section):
    tracker: Later[Tracker | ImportPath] = "auto"
    """auto is kalman for a plant with process noise, a covariance, a calibration or gain error, an
    unknown input or a source, unless window, rows or decoder is set. It is always kalman with
    security.signed. Otherwise it is consensus."""
    decoder: Later[ImportPath] = None
    window: Later[Literal["auto"] | int] = "auto"
    """The number of samples that a node holds."""
    rows: Later[Literal["auto"] | int] = "auto"
    """The number v of rows of the compression matrix D."""
    epsilon: Positive | None = None
    """The sanity check's tolerance, in the sensors' units. Omitted: derived from the noise."""
    compression: Later[Matrix] = None
    """For paper: D, with a column for each node. Omitted: designed."""
    gains: Later[Gains] = None
    """For paper."""
    weights: Flag = False
    """True: paper uses the graph's edge weights."""
    witness: Flag = True
    """False: paper runs alone, and gives no bound."""
    record: Later[list[Literal["W", "b", "eta"]]] = None
    """For paper: what the recording is to hold too."""
    detector: Later[dict[str, Matrix]] = None
    """For kalman: the bias detector that `dsst fit` writes. It then names the sensors."""
    options: Later[JsonObject] = None
    """For mitra-sundaram, median, saturated and plug-in estimators."""


class Weights(Section):
    """The cost of a tick is (x - reference)' Q (x - reference) + u' R u."""

    Q: Later[Matrix] = 1
    """One number, the diagonal, or n x n."""
    R: Later[Matrix] = 1
    """Likewise, for the inputs."""


class Controller(Section):
    """u = -K (estimate - reference), added to plant.input. It needs one of gain, lqr and law."""

    node: Later[Nodes] = 1
    """The node that computes u, from its own estimate. Of several, the actuator applies the
    median."""
    gain: Later[Matrix] = None
    """K, with a row per input and a column per state."""
    lqr: Later[Weights] = None
    """K is the discrete-time linear-quadratic regulator for these weights."""
    law: Later[ImportPath] = None
    """A function of (tick, estimate) that returns u, or a class whose instances are one."""
    reference: Later[Matrix] = None
    """A number for each state. Omitted: zero."""
    link: Later[Preset | Links] = None
    """From each of those nodes to the actuator. Omitted: perfect."""
    hold: Time = None
    """How long the actuator keeps a command when no newer one comes: ticks, a time such as 100ms,
    or forever. Then it applies none. Omitted: 5 ticks."""
    limit: Later[Matrix] = None
    """The largest size of a command: one number, or one per input. Omitted: no limit."""
    cost: Later[Weights] = None
    """The weights of the reported cost. Omitted: those of lqr, or else 1."""


class Action(Section):
    """An event: one action, and the tick at which it happens."""

    at: Time = None
    """A tick, or a time such as 4s."""
    spoof: Later[Nodes] = None
    attack: Later[Attack | ImportPath] = "stealthy"
    size: AnyNumber = 1.0
    flap: Time = None
    """The attack or the cut is on for this many ticks, then off for as many."""
    delay: Time = None
    """For replay, and for the behaviour delay: the age of what is sent. Omitted: 50 ticks."""
    options: Later[JsonObject] = None
    """For a plug-in attack or behaviour."""
    clear: Later[Nodes] = None
    capture: Later[Nodes] = None
    """These nodes lie in all that they send, until they are released."""
    behaviour: Later[Behaviour | ImportPath] = "forge"
    """How captured nodes lie."""
    release: Later[Nodes] = None
    kill: Later[Nodes] = None
    restart: Later[Nodes] = None
    pause: Later[Nodes] = None
    resume: Later[Nodes] = None
    cut: Later[Pairs] = None
    heal: Later[Pairs | Literal["all"]] = None
    links: Later[Preset | Links] = None
    between: Later[Pairs] = None
    one_way: Flag = False
    controller_link: Later[Preset | Links] = None
    """Changes the links from the controlling nodes to the actuator."""
    samples: Later[Samples] = None
    nodes: Later[Nodes] = None
    stop: Flag = False


class Document(Section):
    """A plant, a network and what happens to them."""

    version: Size = VERSION
    name: Text | None = None
    description: Text = ""
    seed: Seed = 0
    ticks: Time = None
    """The length of the run. Omitted: until stopped."""
    plant: Later[Plant]
    """It needs A, C and dt."""
    network: Later[Network]
    """It needs graph, as in {graph: ring}."""
    security: Later[Security]
    """It needs max_attacked, as in {max_attacked: 1}."""
    estimator: Later[Estimator] = None
    controller: Later[Controller] = None
    events: Later[list[Action] | None] = None
    output: Later[Literal["stdout"] | Output] = None
    plugin_path: Later[str | list[str]] = None
    """Folders in which import paths are looked up. Omitted: the scenario's."""


SECTIONS: dict[str, type[Section]] = {
    "plant": Plant,
    "network": Network,
    "security": Security,
    "estimator": Estimator,
}


def _tidy(node: Any) -> Any:
    """Drop the titles that only repeat a key, and the defaults that only say 'omitted'."""
    if isinstance(node, list):
        return [_tidy(item) for item in node]
    if not isinstance(node, dict):
        return node
    return {k: _tidy(v) for k, v in node.items() if k != "title" and v is not None}


def json_schema() -> JsonObject:
    """Return the JSON Schema of a scenario file."""
    schema = _tidy(Document.model_json_schema())
    schema["properties"]["$schema"] = {"type": "string"}
    plant = schema["properties"]["plant"]
    plant = schema["$defs"]["Plant"] if "$ref" in plant else plant
    del plant["properties"]["system"]  # it takes a Python object, which no file can hold
    plant["required"] = ["dt", "A", "C"]
    schema["$defs"]["Action"]["required"] = ["at"]
    head = {"$schema": "https://json-schema.org/draft/2020-12/schema", "title": "dsst scenario"}
    return head | schema
