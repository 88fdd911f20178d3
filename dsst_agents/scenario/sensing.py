"""`plant.source` and `output`: where real sensors are read, and where each node's estimates go."""

from collections.abc import Mapping
from dataclasses import replace

from dsst_agents.catalogue import find_factory
from dsst_agents.core.brokers import broker_address
from dsst_agents.core.graphs import diameter
from dsst_agents.formats import units
from dsst_agents.formats.problems import InputProblem, at, listing, show
from dsst_agents.protocol.sensing import Channel, OutputSettings, SourceSettings
from dsst_agents.scenario import schema, topics
from dsst_agents.scenario.events import name_or_plugin
from dsst_agents.scenario.fields import S, choice, validate
from dsst_agents.scenario.loaded import Output, Scenario, SensorSource
from dsst_agents.scenario.logformat import listed, missing_numbers

# The defaults, in ticks. A reading counts for its nearest tick, so it is up to half a tick from it.
# One that carries no time is timed as it arrives, and gets a quarter of a tick for its way. The
# clocks get the last quarter, since (25) of docs/kalman.md reaches one tick.
_NEAREST, _DELIVERY, _CLOCKS = 0.5, 0.25, 0.25
_FIELD = "value"
_CREDENTIALS = {"user", "username", "password"}


def with_source(scenario: Scenario, plant: schema.Plant, document: schema.Document) -> Scenario:
    """Add the source and the output, and refuse whatever needs a simulated plant."""
    if plant.source is None:
        unused = ("output is not used, because there is no plant.source",)
        return replace(scenario, notes=scenario.notes + unused * (document.output is not None))
    _refuse_simulation(scenario, plant, document)
    with at("plant", "source"):
        scenario = replace(scenario, sensor_source=_read_source(plant.source, scenario))
        read = _distinct_topics(scenario)
    if document.output is not None:
        with at("output"):
            scenario = replace(scenario, output=_read_output(document.output, scenario, read))
    # A time without a zone would mean another moment on each machine.
    start = scenario.start
    start = start.astimezone() if start and not start.tzinfo else start
    return replace(scenario, start=start, clock_shifts=())


def _refuse_simulation(scenario: Scenario, plant: schema.Plant, document: schema.Document) -> None:
    conditions = {key for event in scenario.conditions for key in event}
    log_format = scenario.log_format or {}
    faults = "act on the real ones, or play the scenario into a broker with `dsst play`"
    refusals = {
        "plant.log": (plant.log is not None, "the readings come from the sensors"),
        "plant.live": (plant.live, "the readings come from the sensors"),
        "controller": (document.controller is not None, "no process takes commands to an actuator"),
        "events": (bool(document.events), f"no process carries out attacks or faults; {faults}"),
        "network.links": ("links" in conditions, "the links are real, and not modelled"),
        "network.samples": ("samples" in conditions, "the delays are real, and not modelled"),
        "plant.log_format.inputs": (
            bool(listed(log_format.get("inputs"))) and scenario.input is None,
            "no node is told those inputs; fit them as sensors, or give them as plant.input",
        ),
        "plant.log_format.unwrap": (
            bool(log_format.get("unwrap")),
            "nodes that start at different times would count different turns; have the source "
            "unwrap those readings",
        ),
    }
    if found := {key: why for key, (present, why) in refusals.items() if present}:
        first, *others = found
        more = f". The same goes for {listing(others)}" if others else ""
        raise InputProblem(
            f"cannot go with plant.source, since {found[first]}. Set it to null{more}",
            *first.split("."),
        )


def _read_source(raw: object, scenario: Scenario) -> SensorSource:
    if isinstance(raw, str):
        if ":" in raw:
            form = (
                '{mqtt: "mqtt://HOST", topic: "site/{label}"}' if "//" in raw else "{plugin: ...}"
            )
            raise InputProblem(f"needs to say what kind of source that is; write it as {form}")
        raw = {choice(raw, ("stdin",)): True}
    given = _validated(schema.Source, raw)
    kinds = [kind for kind in ("plugin", "mqtt", "stdin") if getattr(given, kind)]
    if len(kinds) != 1:
        raise InputProblem("needs exactly one of plugin, mqtt and stdin: true")
    _check_broker(given)
    for key in ("field", "time"):
        if given.plugin and getattr(given, key) is not None:
            raise InputProblem("is for mqtt and stdin; a plug-in returns numbers", key)
    plugin = given.read("plugin", name_or_plugin, (), scenario.plugin_path, ("node", "tick"))
    if plugin and "#" in plugin:
        raise InputProblem("runs in other processes, so put it in a module", "plugin")

    dt, hops = scenario.dt, max(1, diameter(scenario.nodes, scenario.edges))
    skew, jitter = (given.read(key, units.seconds, dt) for key in ("skew", "jitter"))
    usual = dt * find_factory(scenario.tracker, scenario.plugin_path).allows_timing_errors
    if skew is None:
        skew = usual * _CLOCKS / hops
    if jitter is None:
        jitter = usual * (_NEAREST + _DELIVERY * (not plugin and given.time is None))
    if (timing := round((jitter + hops * skew) / dt, 9)) > 1:
        raise InputProblem(
            f"with a jitter of {jitter:g} s, and a skew of {skew:g} s over each of {hops} links in "
            f"a row, a reading may be {timing:.3g} ticks from its tick. The bound can allow for "
            "one; lower skew or jitter, or lengthen plant.dt"
        )
    field = None if plugin else given.field or _FIELD
    return SensorSource(plugin, given.mqtt, given.topic, field, given.time, skew, jitter, timing)


def _validated(section: type[S], raw: object) -> S:
    if isinstance(raw, Mapping) and (keys := _CREDENTIALS & raw.keys()):
        raise InputProblem(
            "does not belong in a scenario, which is copied into every recording; set "
            "DSST_MQTT_USER, and DSST_MQTT_PASSWORD or DSST_MQTT_PASSWORD_FILE",
            min(keys),
        )
    return validate(section, raw)


def _check_broker(given: schema.Source | schema.Output) -> None:
    if given.mqtt:
        try:
            broker_address(given.mqtt)
        except ValueError as error:
            raise InputProblem(str(error), "mqtt") from None
    if bool(given.mqtt) != bool(given.topic):
        cure = 'mqtt: "mqtt://HOST:1883"' if given.topic else 'topic: "site/{label}"'
        raise InputProblem(f"needs both mqtt and topic; add {cure}")


def _distinct_topics(scenario: Scenario) -> set[str]:
    """Return the topics that nodes read. Two nodes on one sensor would make one lie count twice."""
    readers: dict[tuple[str, str], int] = {}
    for node, settings in enumerate(source_settings(scenario), 1):
        for channel in settings["channels"]:
            first = readers.setdefault((channel["topic"], channel["field"]), node)
            if first != node and channel["topic"]:
                raise InputProblem(
                    f"nodes {first} and {node} would both read {show(channel['topic'])}; put "
                    "{label} or {node} in the topic or in the field",
                    "topic",
                )
    return {topic for topic, _ in readers}


def _read_output(raw: object, scenario: Scenario, read: set[str]) -> Output:
    given = _validated(
        schema.Output, {choice(raw, ("stdout",)): True} if isinstance(raw, str) else raw
    )
    _check_broker(given)
    output = Output(given.stdout, given.file, given.mqtt, given.topic)
    for settings in output_settings(replace(scenario, output=output)):
        if settings.get("topic") in read:
            raise InputProblem(f"{show(settings['topic'])} is a sensor's; choose another", "topic")
    return output


def source_settings(scenario: Scenario, speed: float = 1.0) -> list[SourceSettings]:
    """Return what each node is told of its source."""
    source = scenario.sensor_source
    assert source is not None
    missing = (scenario.log_format or {}).get("missing")

    def channel(words: topics.Words) -> Channel:
        with at("topic"):
            topic = topics.topic(source.topic, words) if source.topic else ""
        with at("field"):
            field = topics.filled(source.field or "", words)
        own = missing
        if isinstance(missing, Mapping):
            own = missing.get(words["reading"], missing.get(words["label"]))
        return {"topic": topic, "field": field, "missing": missing_numbers(own)}

    common: SourceSettings = {
        "channels": [],
        "skew": source.skew / speed,
        "jitter": source.jitter / speed,
    }
    if source.plugin:
        common |= {"plugin": source.plugin, "plugin_path": list(scenario.plugin_path)}
    if source.mqtt:
        common["mqtt"] = source.mqtt
    if source.time:
        common["time"] = source.time
    return [
        {**common, "channels": list(map(channel, own))} for own in topics.reading_words(scenario)
    ]


def output_settings(scenario: Scenario) -> list[OutputSettings]:
    """Return what each node is told of where its estimates go."""
    output, found = scenario.output or Output(), []
    for words in topics.node_words(scenario):
        settings: OutputSettings = {"label": words["label"], "stdout": output.stdout}
        if output.file:
            with at("file"):
                settings["file"] = topics.file_name(output.file, words)
        if output.mqtt and output.topic:
            with at("topic"):
                settings |= {"mqtt": output.mqtt, "topic": topics.topic(output.topic, words)}
        found.append(settings)
    return found
