"""Folders for roles that are started by hand, from a list of their addresses."""

import ipaddress
import secrets
from pathlib import Path

from dsst_agents.errors import InputError
from dsst_agents.planning import Plan
from dsst_agents.protocol.life import Action
from dsst_agents.protocol.roles import MONITOR, RoleSettings, WebSettings
from dsst_agents.runtime.folder import split_address
from launcher.deploy.folders import Files
from launcher.deploy.portable import portable_roles, refuse_process_events

_COMMANDS: dict[Action, str] = {
    "kill": "kill -KILL the process of {role}",
    "restart": "start {role} again from its folder",
    "pause": "kill -STOP the process of {role}",
    "resume": "kill -CONT the process of {role}",
}


def read_addresses(path: Path, names: list[str]) -> dict[str, str]:
    """Lines of ``ROLE HOST:PORT``, one for each of `names`. YAML's ``ROLE: ...`` will do too."""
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
    if missing := [name for name in names if name not in addresses]:
        more = f" and {len(missing) - 1} more" if missing[1:] else ""
        raise InputError(
            f"{path}: no address for {missing[0]}{more}; add a line such as "
            f"`{missing[0]} 10.0.0.5:7000`"
        )
    return addresses


def _address(words: list[str], names: list[str], taken: dict[str, str]) -> str:
    if len(words) != 2:
        raise InputError("write a role and its address, as in `node-1 10.0.0.5:7000`")
    name, address = words[0].removesuffix(":"), words[1].strip("'\"")
    if name not in names:
        raise InputError(f"{name!r} is no role; they are plant, monitor and node-1 to {names[-1]}")
    if name in taken:
        raise InputError(f"{name} has an address already; remove one of its lines")
    if split_address(address)[0] in ("0.0.0.0", "::"):
        raise InputError(f"nobody can dial {address}; write the address at which others reach it")
    if owner := next((other for other in taken if taken[other] == address), None):
        raise InputError(f"{owner} has {address} already; give {name} another port")
    return address


def _listening(address: str) -> str:
    """On its own machine, a host's name often leads to loopback, where nobody else reaches it."""
    host, port = split_address(address)
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return address if host == "localhost" else f"0.0.0.0:{port}"
    return address


def host_folders(plan: Plan, addresses: dict[str, str], web_port: int | None) -> Files:
    refuse_process_events(plan.scenario, _COMMANDS)
    web: WebSettings = {
        "listen": f"127.0.0.1:{web_port}",
        "token": secrets.token_urlsafe(24),
        "hosts": [],
    }
    settings: dict[str, RoleSettings] = {MONITOR: {"record": "runs"}}
    if web_port:
        settings[MONITOR]["web"] = web
    listen = {name: _listening(address) for name, address in addresses.items()}
    roles = portable_roles(plan, addresses, listen, settings)
    return {f"{role}/{name}": data for role, files in roles.items() for name, data in files.items()}
