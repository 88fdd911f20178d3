"""Prepare roles for other machines: pack their plug-ins, and read the addresses of their hosts."""

import ast
import dataclasses
import importlib.util
import ipaddress
import secrets
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from dsst_agents.core.plugins import OWN_PACKAGES, open_folders
from dsst_agents.errors import InputError
from dsst_agents.planning import Plan
from dsst_agents.protocol.life import Action, process_action
from dsst_agents.protocol.roles import (
    CONTROL,
    MONITOR,
    PLANT,
    RoleSettings,
    Speed,
    WebSettings,
    role_name,
    with_speed,
)
from dsst_agents.runtime.folder import PLUGINS, split_address
from dsst_agents.scenario import Scenario
from launcher.deploy.folders import Files, role_files

_MANUAL_COMMANDS: dict[Action, str] = {
    "kill": "kill -KILL the process of {role}",
    "restart": "start {role} again from its folder",
    "pause": "kill -STOP the process of {role}",
    "resume": "kill -CONT the process of {role}",
}


def refuse_process_events(scenario: Scenario, commands: Mapping[Action, str]) -> None:
    """Refuse events such as `kill`, and name the `commands` that do the same by hand."""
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
    """Read the files below `folder`, except caches and hidden files."""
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
        return  # the plug-in does not import this file, or loading it would have failed
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            yield node.module


def _local_module(name: str, folders: Sequence[str]) -> Files:
    """Read the module or package `name`, if Python would import it from one of `folders`."""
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


def _modules(paths: Iterable[str | None]) -> list[str]:
    return sorted({path.partition(":")[0] for path in paths if path})


def _as_nodes_know_it(scenario: Scenario) -> Scenario:
    """Leave out the true plant and the attacks on sensors."""
    events = tuple(event for event in scenario.events if "attack" not in event)
    return dataclasses.replace(scenario, actual=None, events=events)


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


def plugin_files(scenario: Scenario) -> Files:
    """Read the plug-ins in the scenario's own folders, and what they import from there."""
    return _with_imports(_modules(scenario.plugins), scenario.plugin_path)


def shared_with_nodes(scenario: Scenario) -> list[str]:
    """List the modules of the true plant that the nodes get for their own plug-ins."""
    paths = (scenario.actual.step, scenario.actual.read) if scenario.actual else ()
    at_nodes = plugin_files(_as_nodes_know_it(scenario))
    return [
        module
        for module in _modules(paths)
        if _local_module(module.partition(".")[0], scenario.plugin_path).keys() & at_nodes.keys()
    ]


def installed_plugins(scenario: Scenario) -> list[str]:
    """List the plug-ins that are installed here, and so are not copied into a deployment."""
    return [
        module
        for module in _modules(scenario.plugins)
        if not module.startswith(OWN_PACKAGES) and not _with_imports([module], scenario.plugin_path)
    ]


def web_settings(listen: str) -> WebSettings:
    return {"listen": listen, "token": secrets.token_urlsafe(24), "hosts": []}


def portable_roles(
    plan: Plan,
    addresses: Mapping[str, str],
    listen: Mapping[str, str],
    settings: Mapping[str, RoleSettings],
    speed: Speed = 1.0,
) -> dict[str, Files]:
    """Return each role's files, with no path of this machine.

    Nodes get neither the attacks nor the true plant. Each gets the scenario's behaviours, since any
    node may be captured while it runs.
    """
    portable = plan._replace(
        scenario=dataclasses.replace(plan.scenario, plugin_path=()),
        design=dataclasses.replace(plan.design, plugin_path=[]),
    )
    meta = with_speed(portable.meta("realtime"), speed)
    roles = role_files(portable, meta, addresses, listen, settings)
    everything = plugin_files(plan.scenario)
    estimator = plugin_files(_as_nodes_know_it(plan.scenario))
    plugins: dict[str, Files] = {PLANT: everything, MONITOR: everything, CONTROL: {}}
    return {name: files | plugins.get(name, estimator) for name, files in roles.items()}


def read_addresses(path: Path, names: list[str]) -> dict[str, str]:
    """Read a line ``ROLE HOST:PORT``, or YAML's ``ROLE: HOST:PORT``, for each of `names`.

    Without a plant, the monitor may be left out.
    """
    try:
        lines = path.read_text(encoding="utf-8-sig", errors="replace").splitlines()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    addresses: dict[str, str] = {}
    for number, line in enumerate(lines, 1):
        if words := line.partition("#")[0].split():
            try:
                addresses[words[0].removesuffix(":")] = _address(words, names, addresses)
            except InputError as error:
                raise InputError(f"{path}, line {number}: {error}") from None
    needed = [name for name in names if name != MONITOR or PLANT in names]
    if missing := [name for name in needed if name not in addresses]:
        more = f" and {len(missing) - 1} more" if missing[1:] else ""
        raise InputError(
            f"{path}: no address for {missing[0]}{more}; add a line such as "
            f"`{missing[0]} 10.0.0.5:7000`"
        )
    return addresses


def role_list(names: list[str]) -> str:
    central = ", ".join(name for name in names if name in (PLANT, MONITOR))
    return f"{central}{' and ' * bool(central)}node-1 to {names[-1]}"


def _address(words: list[str], names: list[str], taken: dict[str, str]) -> str:
    if len(words) != 2:
        raise InputError("write a role and its address, as in `node-1 10.0.0.5:7000`")
    name, address = words[0].removesuffix(":"), words[1].strip("'\"")
    if name not in names:
        raise InputError(f"{name!r} is no role; they are {role_list(names)}")
    if name in taken:
        raise InputError(f"{name} has an address already; remove one of its lines")
    if split_address(address)[0] in ("0.0.0.0", "::"):
        raise InputError(f"nobody can dial {address}; write the address at which others reach it")
    if owner := next((other for other in taken if taken[other] == address), None):
        raise InputError(f"{owner} has {address} already; give {name} another port")
    return address


def _listening(address: str) -> str:
    """Return where to listen. A host's own name often resolves to loopback, so use 0.0.0.0."""
    host, port = split_address(address)
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return address if host == "localhost" else f"0.0.0.0:{port}"
    return address


def host_folders(
    plan: Plan, addresses: dict[str, str], web_port: int | None, speed: Speed = 1.0
) -> Files:
    """Return the files that `dsst deploy` writes: a folder for each role, to start by hand."""
    refuse_process_events(plan.scenario, _MANUAL_COMMANDS)
    settings: dict[str, RoleSettings] = {MONITOR: {"record": "runs"}}
    if web_port:
        settings[MONITOR]["web"] = web_settings(f"127.0.0.1:{web_port}")
    listen = {name: _listening(address) for name, address in addresses.items()}
    roles = portable_roles(plan, addresses, listen, settings, speed)
    return {f"{role}/{name}": data for role, files in roles.items() for name, data in files.items()}
