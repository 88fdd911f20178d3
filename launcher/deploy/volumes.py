"""The Compose service `setup`, which fills each role's volume unless it is up to date.

Compose runs it again for every `up` and `start`. A running role holds a lock on its folder, so keys
never change under it.
"""

import hashlib
import json
import os
import secrets
import shutil
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

from dsst_agents.errors import InputError
from dsst_agents.planning import Plan
from dsst_agents.protocol.roles import MONITOR, PLANT, RoleSettings, Speed
from dsst_agents.scenario import Scenario, scenario_to_dict
from launcher.deploy import docker, portable
from launcher.deploy.entry import locked
from launcher.deploy.folders import role_names, write_private
from launcher.deploy.sensing import refuse_for_containers

_STAMP = "stamp"  # names the deployment, and is the last file to be written in each folder
_INPUTS = "inputs.sha256"  # the first role has it: a node could test guesses of a plant's attacks
_CURRENT = "The roles' folders are up to date."


def _inputs(scenario: Scenario, speed: Speed) -> bytes:
    """Return a digest of everything that the folders are made from."""
    digest = hashlib.sha256(json.dumps([scenario_to_dict(scenario), speed]).encode())
    for name, data in sorted((portable.plugin_files(scenario) | docker.source_code()).items()):
        digest.update(name.encode() + data)
    return digest.hexdigest().encode()


def _content(path: Path) -> bytes | None:
    with suppress(OSError):
        return path.read_bytes()
    return None


def fill_volumes(
    scenario: Scenario, make_plan: Callable[[], Plan], volumes: Path, speed: Speed = 1.0
) -> str:
    """Write keys and folders into `volumes` if needed, and return a sentence on what was done."""
    portable.refuse_process_events(scenario, docker.COMPOSE_COMMANDS)
    refuse_for_containers(scenario)
    mounted = {path.name for path in volumes.glob("*") if os.access(path, os.W_OK)}
    names, inputs = role_names(scenario, MONITOR in mounted), _inputs(scenario, speed)
    if mounted != set(names):
        nodes = len(mounted - {PLANT, MONITOR})
        fault = f"has {scenario.nodes} nodes, and the Compose file has volumes for {nodes}"
        if nodes == scenario.nodes:
            fault = f"needs the roles {portable.role_list(names)}, and the Compose file has others"
        raise InputError(f"{scenario.source} {fault}; write it again with `dsst compose`")
    stamps = {_content(volumes / name / _STAMP) for name in names}
    whole = len(stamps) == 1 and None not in stamps
    current = whole and _content(volumes / names[0] / _INPUTS) == inputs
    # Without a plant the folders fix the start, so a run that has an end needs new ones each time.
    if current and not (scenario.sensor_source and scenario.ticks):
        return _CURRENT
    with ExitStack() as stack:
        try:
            for name in names:
                stack.enter_context(locked(volumes / name, exclusive=True))
        except BlockingIOError:
            if current:
                return _CURRENT
            news = "The scenario, the speed or the code has changed, but roles are running"
            cure = "`docker compose down`, then `up`, starts a new run"
            if not whole:
                raise InputError(f"{news}; {cure}") from None
            return f"{news}, so they keep the old deployment; {cure}."
        _fill(make_plan(), names, inputs, volumes, speed)
    return f"Made keys and folders for {len(names)} roles."


def _fill(plan: Plan, names: list[str], inputs: bytes, volumes: Path, speed: Speed) -> None:
    web = portable.web_settings(f"{docker.WEB_HOST}:{docker.WEB_PORT}")
    settings: dict[str, RoleSettings] = {
        PLANT: {"state": "/state", "commands": docker.COMPOSE_COMMANDS},
        MONITOR: {"record": "/recordings", "web": web, "commands": docker.COMPOSE_COMMANDS},
    }
    addresses, listen = docker.service_addresses(names)
    roles = portable.portable_roles(plan, addresses, listen, settings, speed)
    roles[names[0]][_INPUTS] = inputs
    stamp = secrets.token_hex(8).encode()
    for name in reversed(names):
        try:
            (volumes / name / _STAMP).unlink(missing_ok=True)
            for path in (volumes / name).iterdir():
                shutil.rmtree(path) if path.is_dir() else path.unlink()
            (volumes / name).chmod(0o700)
            write_private(volumes / name, roles[name] | {_STAMP: stamp})
        except OSError as error:
            raise InputError(f"cannot write the volume of {name}: {error.strerror}") from error
