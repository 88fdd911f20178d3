"""The settings of links and of sample delivery, in their canonical form."""

from typing import Literal, cast, get_args

from dsst_agents.formats import units
from dsst_agents.formats.literals import is_list
from dsst_agents.formats.problems import InputProblem, at
from dsst_agents.protocol.events import Event, LinkSettings, SampleSettings
from dsst_agents.scenario import schema
from dsst_agents.scenario.fields import choice, validate
from dsst_agents.scenario.nodes import Names

_Key = Literal["latency", "jitter", "loss", "burst", "duplicate", "reorder", "bandwidth"]
_KEYS: tuple[_Key, ...] = get_args(_Key)

# Illustrative figures, not measurements of any one network.
LINK_PRESETS: dict[str, LinkSettings] = {
    name: cast(LinkSettings, dict(zip(_KEYS, figures, strict=True)))
    for name, figures in {
        "perfect": (0.0, 0.0, 0.0, 1.0, 0.0, 0.0, None),
        "lan": (0.0005, 0.0002, 0.0, 1.0, 0.0, 0.0, 1e9),
        "wifi": (0.005, 0.004, 0.02, 2.0, 0.001, 0.001, 2e7),
        "cellular": (0.05, 0.025, 0.01, 3.0, 0.001, 0.01, 5e6),
        "low-power-radio": (0.02, 0.015, 0.1, 4.0, 0.01, 0.01, 2.5e5),
    }.items()
}


def read_links(raw: object, names: Names, dt: float, beside: schema.Action | None = None) -> Event:
    """A `links` event without its tick. `between` and `one_way` may be inside or `beside` it."""
    with at(*(["links"] if beside else [])):
        given = validate(schema.Links, {"preset": raw} if isinstance(raw, str) else raw)
        settings = _link_settings(given, dt)
    between, one_way = given.between, given.one_way
    if beside:
        if between is not None and beside.between is not None:
            raise InputProblem("is given both inside links and beside it; keep one", "between")
        between = beside.between if between is None else between
        one_way = one_way or beside.one_way
    event: Event = {"links": settings}
    if between is not None:
        with at("between"):
            event["between"] = names.pairs(between)
    if one_way:
        if between is None:
            raise InputProblem("needs a direction; add between: [[from, to]]", "one_way")
        event["one_way"] = True
    return event


def _link_settings(given: schema.Links, dt: float) -> LinkSettings:
    settings: LinkSettings = {}
    if given.preset is not None:
        with at("preset"):
            settings |= LINK_PRESETS[choice(given.preset, tuple(LINK_PRESETS))]
    for key in _KEYS:
        if key not in given.model_fields_set:
            continue
        value = getattr(given, key)
        with at(key):
            if key in ("latency", "jitter"):
                value = units.seconds(value, dt)
            elif key == "bandwidth":
                value = units.bit_rate(value)
            elif key == "burst" and value < 1:
                raise InputProblem(f"is a mean number of messages, so at least 1, not {value:g}")
        settings[key] = value
    if not settings:
        raise InputProblem(
            "sets nothing; give a preset such as wifi, or keys such as latency and loss"
        )
    return settings


def read_samples(
    raw: object, names: Names, dt: float, beside: schema.Action | None = None
) -> Event:
    """A `samples` event without its tick. `nodes` may be inside or `beside` it."""
    settings: SampleSettings = {}
    with at(*(["samples"] if beside else [])):
        given = validate(schema.Samples, raw)
        if given.delay is not None:
            with at("delay"):
                settings["delay"] = units.seconds(given.delay, dt)
        if given.loss is not None:
            settings["loss"] = given.loss
        if not settings:
            raise InputProblem("sets nothing; give delay, loss or both")
    nodes = given.nodes
    if beside and beside.nodes is not None:
        if nodes is not None:
            raise InputProblem("is given both inside samples and beside it; keep one", "nodes")
        nodes = beside.nodes
    event: Event = {"samples": settings}
    if nodes is not None and not (isinstance(nodes, str) and nodes == "all"):
        with at("nodes"):
            event["nodes"] = names.nodes(nodes)
    return event


def read_conditions(network: schema.Network, names: Names, dt: float) -> tuple[Event, ...]:
    """`network.links` and `network.samples`, as events that hold from the start."""
    conditions = []
    for key, read in (("links", read_links), ("samples", read_samples)):
        raw = getattr(network, key)
        if is_list(raw):
            for index, item in enumerate(raw):
                with at(key, index):
                    conditions.append(read(item, names, dt))
        elif raw is not None and raw != {}:
            with at(key):
                conditions.append(read(raw, names, dt))
    return tuple(conditions)
