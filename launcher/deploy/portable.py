"""A scenario made fit to leave this machine: its plug-ins packed, its process events refused."""

import ast
import dataclasses
import importlib.util
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from dsst_agents.core.plugins import OWN_PACKAGES, open_folders
from dsst_agents.errors import InputError
from dsst_agents.planning import Plan
from dsst_agents.protocol.life import Action, process_action
from dsst_agents.protocol.roles import CONTROL, MONITOR, PLANT, RoleSettings, role_name
from dsst_agents.runtime.folder import PLUGINS
from dsst_agents.scenario import Scenario
from launcher.deploy.folders import Files, role_files


def role_names(scenario: Scenario) -> list[str]:
    return [PLANT, MONITOR, *map(role_name, range(1, scenario.nodes + 1))]


def slug(scenario: Scenario) -> str:
    return re.sub(r"[^a-z0-9]+", "-", scenario.name.lower())[:40].strip("-") or "scenario"


def refuse_process_events(scenario: Scenario, commands: Mapping[Action, str]) -> None:
    """`commands` say, by action, what does the same to a ``{role}``."""
    lines = [
        f"  tick {event['at']}: {commands[action].format(role=role_name(who))}"
        for event in scenario.events
        if (action := process_action(event))
        for who in event[action]
    ]
    if lines:
        raise InputError(
            f"{scenario.source}: events: the roles of a deployment cannot kill, restart, pause or "
            "resume each other; remove those events, and do this while it runs:\n"
            + "\n".join(lines)
        )


def tree(folder: Path, prefix: str) -> Files:
    """The files below `folder`, but for caches and hidden ones."""
    paths = sorted(path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    return {
        f"{prefix}/{path.as_posix()}": (folder / path).read_bytes()
        for path in paths
        if not any(part == "__pycache__" or part.startswith(".") for part in path.parts)
    }


def _imports(source: bytes) -> Iterator[str]:
    try:
        nodes = ast.walk(ast.parse(source))
    except (SyntaxError, ValueError):
        return  # not something that the plug-in imports, or loading it would have failed
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            yield node.module


def _local_module(name: str, folders: Sequence[str]) -> Files:
    """The module or package `name`, if Python would take it from one of `folders`."""
    open_folders(folders)
    spec = None if name in (*OWN_PACKAGES, "__main__") else importlib.util.find_spec(name)
    if spec is None:
        return {}
    homes = {Path(folder).resolve() for folder in folders}
    for place in map(Path, spec.submodule_search_locations or [spec.origin or ""]):
        if place.is_absolute() and place.parent.resolve() in homes:
            prefix = f"{PLUGINS}/{place.name}"
            return tree(place, prefix) if place.is_dir() else {prefix: place.read_bytes()}
    return {}


def _plugins(scenario: Scenario, attacks: bool) -> list[str]:
    names = [scenario.tracker, scenario.decoder]
    names.append(scenario.controller.law if scenario.controller else None)
    names += [event.get("attack") for event in scenario.events if attacks]
    return sorted({name.partition(":")[0] for name in names if name and ":" in name})


def _with_imports(modules: Iterable[str], folders: Sequence[str]) -> Files:
    files: Files = {}
    todo, seen = list(modules), set()
    while todo:
        if (name := todo.pop().partition(".")[0]) not in seen:
            seen.add(name)
            files |= (found := _local_module(name, folders))
            todo += [
                each for path in found if path.endswith(".py") for each in _imports(found[path])
            ]
    return files


def plugin_files(scenario: Scenario, attacks: bool = True) -> Files:
    """The plug-ins in the scenario's own folders, with what they import from there."""
    return _with_imports(_plugins(scenario, attacks), scenario.plugin_path)


def installed_plugins(scenario: Scenario) -> list[str]:
    """Those that do not travel with the deployment."""
    return [
        module
        for module in _plugins(scenario, attacks=True)
        if not module.startswith(OWN_PACKAGES) and not _with_imports([module], scenario.plugin_path)
    ]


def portable_roles(
    plan: Plan,
    addresses: Mapping[str, str],
    listen: Mapping[str, str],
    settings: Mapping[str, RoleSettings],
) -> dict[str, Files]:
    """Each role's files, with fresh keys and no path of this machine. Nodes get no attacks."""
    portable = plan._replace(
        scenario=dataclasses.replace(plan.scenario, plugin_path=()),
        design=dataclasses.replace(plan.design, plugin_path=[]),
    )
    roles = role_files(portable, portable.meta("realtime"), addresses, listen, settings)
    everything, estimator = plugin_files(plan.scenario), plugin_files(plan.scenario, attacks=False)
    plugins: dict[str, Files] = {PLANT: everything, MONITOR: everything, CONTROL: {}}
    return {name: files | plugins.get(name, estimator) for name, files in roles.items()}
