"""Reading events and link settings into the canonical form of `protocol.events`."""

import inspect
import json
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, cast

from dsst_agents.core.packing import JsonObject
from dsst_agents.core.plugins import load_plugin, path_of
from dsst_agents.errors import InputError
from dsst_agents.formats import units
from dsst_agents.formats.literals import is_list
from dsst_agents.formats.problems import InputProblem, at, listing, show
from dsst_agents.protocol.events import Event, LinkSettings, SampleSettings
from dsst_agents.protocol.life import Action, process_event
from dsst_agents.protocol.presets import LINK_KEYS, LINK_PRESETS
from dsst_agents.protocol.roles import MONITOR, PLANT
from dsst_agents.scenario import schema
from dsst_agents.scenario.fields import choice, validate
from dsst_agents.scenario.loaded import Scenario
from dsst_agents.scenario.nodes import Names

# Each action of an event, with the further keys that it accepts.
_ACTIONS: dict[str, tuple[str, ...]] = {
    "spoof": ("attack", "size", "flap", "delay", "options"),
    "clear": (),
    "capture": ("behaviour", "size", "delay", "options"),
    "release": (),
    "kill": (),
    "restart": (),
    "pause": (),
    "resume": (),
    "cut": ("one_way", "flap"),
    "heal": ("one_way",),
    "links": ("between", "one_way"),
    "controller_link": (),
    "samples": ("nodes",),
    "stop": (),
}


def parse_event(raw: JsonObject, scenario: Scenario) -> Event:
    """Check one event against a scenario, and return its canonical form. `at` is optional."""
    try:
        return _read_event(raw, scenario, Names.of(scenario))
    except InputProblem as problem:
        raise InputError(problem.describe()) from None


def read_events(raw: Any, scenario: Scenario) -> tuple[Event, ...]:
    if raw is None:
        return ()
    if not is_list(raw):
        raise InputProblem("expected a list; start each event with a dash: - {at: 200, spoof: [3]}")
    names = Names.of(scenario)
    events = []
    for index, item in enumerate(raw):
        with at(index):
            events.append(_read_event(item, scenario, names))
            if "at" not in events[-1]:
                raise InputProblem("does not say when; add at, with a tick or a time such as 4s")
    return tuple(sorted(events, key=lambda event: event["at"]))


def name_or_plugin(
    value: object, options: tuple[str, ...], folders: Sequence[str], takes: tuple[str, ...] = ()
) -> str:
    """Check that `value` is one of `options`, or a callable of `takes` or its import path."""
    if callable(value):
        value = path_of(value)
    if isinstance(value, str) and ":" in value:
        try:
            plugin = load_plugin(value, folders)
        except InputError as error:
            raise InputProblem(
                f"{error}; install the module, or put it beside the scenario"
            ) from None
        if not callable(plugin):
            raise InputProblem(f"{value} is not a class or a function; name one")
        if takes and not _can_take(plugin, len(takes)):
            raise InputProblem(
                f"{value} cannot be called with ({', '.join(takes)}); see its protocol"
            )
        return value
    if not options:
        raise InputProblem(f"{show(value)} is not an import path; write it as module:name")
    return choice(value, options)


def _can_take(function: Callable[..., object], count: int) -> bool:
    try:
        inspect.signature(function).bind(*[None] * count)
    except TypeError:
        return False
    except ValueError:  # compiled code may have no signature
        pass
    return True


def _read_event(raw: object, scenario: Scenario, names: Names) -> Event:
    given = validate(schema.Action, raw)
    action = _only_action(given)
    value = getattr(given, action)
    everything = isinstance(value, str) and value == "all"
    event: Event = {}
    if (tick := given.read("at", units.ticks, scenario.dt)) is not None:
        event["at"] = tick
    if action == "spoof":
        return event | _spoof(given, scenario, names)
    if action == "capture":
        return event | _capture(given, scenario, names)
    if action == "links":
        event |= read_links(value, names, scenario.dt, given)
        return _with_real_directions(event, scenario.absent_directions)
    if action == "samples":
        return event | read_samples(value, names, scenario.dt, given)
    with at(action):
        if action == "stop":
            if not value:
                raise InputProblem("can only be true; remove the event to keep running")
            event["stop"] = True
        elif action == "controller_link":
            event["controller_link"] = _controller_link(value, scenario, names)
        elif action in ("clear", "release"):
            nodes = names.nodes(range(1, scenario.nodes + 1) if everything else value)
            event["clear" if action == "clear" else "release"] = nodes
        elif action == "heal" and everything:
            event["heal"] = [[i + 1, j + 1] for i, j in scenario.edges]
        elif action in ("cut", "heal"):
            event["cut" if action == "cut" else "heal"] = names.pairs(value)
            if given.one_way:
                event["one_way"] = True
        else:
            targets = names.nodes(value, roles=(PLANT, MONITOR))
            event |= process_event(cast(Action, action), targets)
            if PLANT in targets and "at" in event and action != "restart":
                raise InputProblem(
                    "the plant keeps the clock, so no event could follow while it is down; "
                    f"schedule restart: [plant], or use 'dsst {action} plant' on a live run"
                )
    if ticks := given.read("flap", units.ticks, scenario.dt, low=1):
        event["flap"] = ticks
    return _with_real_directions(event, scenario.absent_directions)


def _with_real_directions(event: Event, absent_directions: Collection[tuple[int, int]]) -> Event:
    """Return the event, unless it names one direction of a link and the graph lacks that."""
    pairs = event.get("cut") or event.get("heal") or event.get("between", [])
    for i, j in pairs if event.get("one_way") else ():
        if (i - 1, j - 1) in absent_directions:
            raise InputProblem(
                f"there is no link from node {i} to node {j}; the graph has only [{j}, {i}]"
            )
    return event


def _only_action(given: schema.Action) -> str:
    keys = [key for key in schema.Action.model_fields if key in given.model_fields_set]
    actions = [key for key in keys if key in _ACTIONS]
    if not actions:
        raise InputProblem(f"the event has no action; add one of {listing(list(_ACTIONS))}")
    if len(actions) > 1:
        raise InputProblem(
            f"an event has one action; write {' and '.join(actions)} as separate events"
        )
    for key in keys:
        if key not in ("at", actions[0], *_ACTIONS[actions[0]]):
            owners = " or ".join(action for action, extra in _ACTIONS.items() if key in extra)
            raise InputProblem(f"goes with {owners}, not with {actions[0]}; remove it", key)
    return actions[0]


def _spoof(given: schema.Action, scenario: Scenario, names: Names) -> Event:
    with at("attack"):
        written = "nan" if str(given.attack) == "nan" else given.attack
        attack = name_or_plugin(written, schema.ATTACKS, scenario.plugin_path, ("target",))
    with at("spoof"):
        nodes = names.nodes(given.spoof)
        for node in nodes:
            if node - 1 in scenario.trusted:
                raise InputProblem(
                    f"node {node} is trusted, so it cannot be spoofed; "
                    "choose another, or take it out of security.trusted"
                )
            if not scenario.sensors[node - 1]:
                raise InputProblem(
                    f"node {node} is a relay, with no sensor to spoof; choose another"
                )
        rows = [row for node in nodes for row in scenario.sensors[node - 1]]
        if attack in ("stealthy", "worst-case") and not scenario.C[rows].any():
            raise InputProblem(
                f"these sensors' rows of C are zero, so a {attack} attack would change nothing; "
                "choose other nodes, or an attack such as bias"
            )
    event: Event = {"spoof": nodes, "attack": attack, "size": given.size}
    for key in ("flap", "delay"):
        if ticks := given.read(key, units.ticks, scenario.dt, low=1):
            event[key] = ticks
    if "delay" in event and attack != "replay":
        raise InputProblem(f"goes with attack: replay, not with {attack}; remove it", "delay")
    return event | _options(given, "attack", attack)


def _capture(given: schema.Action, scenario: Scenario, names: Names) -> Event:
    with at("behaviour"):
        behaviour = name_or_plugin(given.behaviour, schema.BEHAVIOURS, scenario.plugin_path)
        if ":" in behaviour:
            _check_behaviour(behaviour, scenario.plugin_path)
    with at("capture"):
        nodes = names.nodes(given.capture)
    event: Event = {"capture": nodes, "behaviour": behaviour, "size": given.size}
    if ticks := given.read("delay", units.ticks, scenario.dt, low=1):
        if behaviour not in ("delay", "replay") and ":" not in behaviour:
            raise InputProblem(
                f"goes with behaviour: delay or replay, not with {behaviour}; remove it", "delay"
            )
        event["delay"] = ticks
    return event | _options(given, "behaviour", behaviour)


def _check_behaviour(path: str, folders: Sequence[str]) -> None:
    plugin = load_plugin(path, folders)
    if not _can_take(plugin, 0 if isinstance(plugin, type) else 2):
        raise InputProblem(
            f"{path} is no behaviour; give a function of (message, view), or a class that takes "
            "no arguments and whose instances are one"
        )


def _options(given: schema.Action, kind: str, name: str) -> Event:
    if given.options is None:
        return {}
    with at("options"):
        if ":" not in name:
            raise InputProblem(f"only a plug-in {kind} takes options, not {name}; remove them")
        return {"options": plain_options(given.options)}


def plain_options(options: object) -> JsonObject:
    if isinstance(options, Mapping):
        try:
            return json.loads(json.dumps(dict(options), default=lambda array: array.tolist()))
        except (AttributeError, TypeError, ValueError, RecursionError):
            pass
    raise InputProblem("expected a mapping of numbers, text and lists, such as {gain: 2}")


def read_links(raw: object, names: Names, dt: float, beside: schema.Action | None = None) -> Event:
    """Read a `links` event but for its tick. `between` and `one_way` may also be in `beside`."""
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


def _controller_link(raw: object, scenario: Scenario, names: Names) -> LinkSettings:
    if scenario.controller is None:
        raise InputProblem("needs a closed loop; add a controller, or change the nodes' links")
    if isinstance(raw, Mapping) and raw.keys() & {"between", "one_way"}:
        raise InputProblem("is one link, to the actuator; remove between and one_way")
    return read_links(raw, names, scenario.dt)["links"]


def _link_settings(given: schema.Links, dt: float) -> LinkSettings:
    preset = given.read("preset", choice, tuple(LINK_PRESETS))
    settings: LinkSettings = LINK_PRESETS[preset].copy() if preset else {}
    for key in LINK_KEYS:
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
    """Read a `samples` event but for its tick. `nodes` may also be in `beside`."""
    settings: SampleSettings = {}
    with at(*(["samples"] if beside else [])):
        given = validate(schema.Samples, raw)
        if (delay := given.read("delay", units.seconds, dt)) is not None:
            settings["delay"] = delay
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


def read_conditions(
    network: schema.Network,
    names: Names,
    dt: float,
    absent_directions: Collection[tuple[int, int]] = (),
) -> tuple[Event, ...]:
    """Read `network.links` and `network.samples` as events that hold from the start."""
    conditions = []
    for key, read in (("links", read_links), ("samples", read_samples)):
        raw = getattr(network, key)
        if is_list(raw):
            for index, item in enumerate(raw):
                with at(key, index):
                    event = read(item, names, dt)
                    conditions.append(_with_real_directions(event, absent_directions))
        elif raw is not None and raw != {}:
            with at(key):
                conditions.append(_with_real_directions(read(raw, names, dt), absent_directions))
    return tuple(conditions)
