"""Read a path, a bundled name or a mapping into a checked `Scenario`."""

import dataclasses
import itertools
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from dsst_agents.errors import InputError
from dsst_agents.formats import units
from dsst_agents.formats.documents import DocumentProblem, Lines, parse_yaml
from dsst_agents.formats.literals import as_list
from dsst_agents.formats.problems import (
    Context,
    InputProblem,
    KeyPath,
    at,
    counted,
    printable,
    show,
)
from dsst_agents.formats.text import locate, read_text
from dsst_agents.scenario import bundled, schema
from dsst_agents.scenario.controller import read_controller
from dsst_agents.scenario.detector import allowing_for_rounding
from dsst_agents.scenario.estimator import read_estimator
from dsst_agents.scenario.events import read_conditions, read_events
from dsst_agents.scenario.export import as_written
from dsst_agents.scenario.fields import text, validate
from dsst_agents.scenario.graphs import Graph, read_graph
from dsst_agents.scenario.loaded import Scenario
from dsst_agents.scenario.logformat import with_log_format
from dsst_agents.scenario.naming import is_one_limit
from dsst_agents.scenario.nodes import Names, only_readings
from dsst_agents.scenario.overrides import key_path, overridden, resolve_files, without_old_log
from dsst_agents.scenario.plant import checked_ticks, read_plant, with_log
from dsst_agents.scenario.sensing import with_source
from dsst_agents.scenario.systems import is_system

ScenarioLike = Scenario | str | os.PathLike[str] | Mapping[str, Any]

_MOST_ATTEMPTS = 16  # enough to read four ambiguous files both with and without headings


def load_scenario(source: ScenarioLike, overrides: Mapping[str, Any] | None = None) -> Scenario:
    """Read and check a scenario.

    Parameters
    ----------
    source : str, path, mapping or Scenario
        A path, the name of a bundled scenario, or a mapping in the shape of the file. A mapping
        may hold numpy arrays, a networkx graph and a state-space object. A `Scenario` is varied.
    overrides : mapping, optional
        Values by dotted key, such as ``{"plant.noise.measurement": 1e-3, "events.0.size": 3}``.

    Returns
    -------
    Scenario

    Raises
    ------
    InputError
        It names the file, the place and the cure. Only `check` judges whether it is solvable.

    Examples
    --------
    >>> load_scenario("ieee14", {"ticks": 500}).nodes
    14
    """
    called, name, context = "scenario", "scenario", Context(Path())
    lines: Lines = {}
    changes = {key_path(key): value for key, value in (overrides or {}).items()}
    try:
        raw: Any = source
        if isinstance(source, Scenario):
            called, raw = source.source, as_written(source)
        elif not isinstance(source, Mapping):
            path = _find(source)
            called, name, context = os.fspath(source), path.stem, Context(path.parent)
            raw, lines = parse_yaml(read_text(path, context))
        if not isinstance(raw, Mapping):
            raise InputProblem(
                f"expected a mapping with plant, network and security, not {show(raw)}; "
                "'dsst init' writes a scenario to start from"
            )
        if is_system(raw.get("plant")):
            raw = {**raw, "plant": {"system": raw["plant"]}}
        raw = without_old_log(raw, changes)
        for keys, value in changes.items():
            if not is_one_limit(keys):
                raw = overridden(raw, keys, resolve_files(keys, value, context.folder))
        context.changes = changes
        return _build_trying_headings(raw, called, name, context)
    except InputProblem as problem:
        raise InputError(problem.describe(called, _place(problem, lines, changes))) from None
    except MemoryError:
        raise InputError(f"{called}: it does not fit in memory; use smaller data") from None


def as_scenario(source: ScenarioLike, ticks: int | str | None = None) -> Scenario:
    """Load `source` unless it is a `Scenario` already, and set its length to `ticks` if given."""
    if not isinstance(source, Scenario):
        return load_scenario(source, None if ticks is None else {"ticks": ticks})
    if ticks is None:
        return source
    try:
        with at("ticks"):
            count = units.ticks(ticks, source.dt, low=1)
            if source.length:
                checked_ticks(source.length, count, Context(Path()))
    except InputProblem as problem:
        raise InputError(problem.describe(source.source)) from None
    return dataclasses.replace(source, ticks=count)


def _find(source: object) -> Path:
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a scenario is a path, a bundled name or a mapping, not {show(source)}")
    path = Path(os.path.expanduser(source))
    if os.path.exists(path) and not os.path.isdir(path):
        return path
    return bundled.find(os.fspath(source))


def _place(problem: InputProblem, lines: Lines, changes: Mapping[KeyPath, Any]) -> str:
    """Return the line of the problem's key, or of the nearest key above it that the file has."""
    if isinstance(problem, DocumentProblem):
        return f"line {problem.line}"
    path = problem.path
    if any(path[: len(keys)] == keys for keys in changes):
        return "as overridden"
    while path and path not in lines:
        path = path[:-1]
    return f"line {lines[path]}" if path else ""


def _build_trying_headings(
    raw: Mapping[str, Any], source: str, name: str, start: Context
) -> Scenario:
    """Build the scenario. A first row of 0,1 is pandas' headings, unless sizes fit only as data."""
    readings: list[frozenset[str]] = [frozenset()]
    problems = []
    for headless in itertools.islice(readings, _MOST_ATTEMPTS):  # the list grows meanwhile
        context = Context(start.folder, list(start.notes), changes=start.changes, headless=headless)
        try:
            return _build(raw, source, name, context)
        except InputProblem as problem:
            problems.append(problem)
        readings += [more for file in context.unsure if (more := headless | {file}) not in readings]
    raise problems[0]


def _build(raw: Mapping[str, Any], source: str, name: str, context: Context) -> Scenario:
    _check_top_level(raw)
    document = validate(schema.Document, {k: v for k, v in raw.items() if k != "$schema"})
    with at("plugin_path"):
        folders = as_list(document.plugin_path if document.plugin_path is not None else [])
        plugin_path = tuple(os.path.abspath(locate(text(f), context)) for f in folders or ["."])
    with at("plant"):
        section = with_log_format(validate(schema.Plant, document.plant))
        controlled = document.controller is not None
        plant = read_plant(section, document.seed, context, controlled, plugin_path)
    dt, sensors = plant["dt"], plant["sensors"]
    with at("network"):
        network = validate(schema.Network, document.network)
        graph = _graph(network, only_readings(sensors, plant["names"]), document.seed, context)
    with at("plant"):
        plant = with_log(plant, section, graph.labels, context)
    names = Names(graph.labels, graph.edges, only_readings(sensors, plant["names"]))
    with at("network"):
        conditions = read_conditions(network, names, dt, graph.absent_directions)
    with at("ticks"):
        ticks = None if document.ticks is None else units.ticks(document.ticks, dt, low=1)
        ticks = checked_ticks(plant["length"], ticks, context) if plant["length"] else ticks
    with at("security"):
        security = _security(document.security, names)
    with at("estimator"):
        estimator = read_estimator(
            document.estimator,
            plant | {"source": section.source},
            graph,
            plugin_path,
            context,
            security["signed"],
        )
    scenario = Scenario(
        name=printable(document.name or name).strip(),
        description=printable(document.description).strip(),
        source=source,
        notes=tuple(context.notes),
        seed=document.seed,
        ticks=ticks,
        edges=graph.edges,
        absent_directions=graph.absent_directions,
        labels=graph.labels,
        conditions=conditions,
        exchanges=network.exchanges,
        events=(),
        plugin_path=plugin_path,
        **plant,
        **security,
        **estimator,
    )
    scenario = with_source(scenario, section, document)
    if document.controller is not None:
        with at("controller"):
            controller = read_controller(document.controller, scenario, context)
        scenario = dataclasses.replace(scenario, controller=controller, notes=tuple(context.notes))
    scenario = allowing_for_rounding(scenario)
    with at("events"):
        return dataclasses.replace(scenario, events=read_events(document.events, scenario))


def _graph(network: schema.Network, readings: Sequence[str], seed: int, context: Context) -> Graph:
    """Read the graph. If it calls the nodes by their readings' names, those give their order."""
    notes = len(context.notes)
    graph = read_graph(network, len(readings), seed, context)
    if network.labels is None and all(readings) and sorted(graph.labels) == sorted(readings):
        del context.notes[notes:]
        labelled = network.model_copy(update={"labels": list(readings)})
        return read_graph(labelled, len(readings), seed, context)
    return graph


def _check_top_level(raw: Mapping[str, Any]) -> None:
    """Catch a newer version or a misplaced key, for which "unknown key" would mislead."""
    with at("version"):
        if raw.get("version") is not None and units.number(raw["version"]) > schema.VERSION:
            raise InputProblem(
                f"the file is of version {raw['version']}, and this dsst-agents reads version "
                f"{schema.VERSION}; upgrade dsst-agents"
            )
    for name, section in schema.SECTIONS.items():
        for key in section.model_fields:
            if key in raw:
                raise InputProblem(f"belongs under {name}; move it there, indented", key)


def _security(raw: object, names: Names) -> dict[str, Any]:
    given = validate(schema.Security, raw)
    if given.max_attacked > len(names.labels):
        raise InputProblem(
            f"is {given.max_attacked}, but the network has {counted(len(names.labels), 'node')}; "
            "tracking needs it to be less than half of them",
            "max_attacked",
        )
    with at("trusted"):
        listed = [] if given.trusted is None else as_list(given.trusted)
        trusted = sorted({names.node(item) - 1 for item in listed})
    return dict(given) | {"trusted": tuple(trusted)}
