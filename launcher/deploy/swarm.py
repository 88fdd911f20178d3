"""A stack for Docker Swarm, in which each role's folder travels as secrets.

A secret holds less than 500 KB, so a folder is zipped and cut into parts. The design, which is
large and the same for all nodes, is stored once.
"""

import io
import secrets
import zipfile
from collections.abc import Iterable
from fnmatch import fnmatchcase

from dsst_agents.control.containers import ROLE_LABEL, STACK_FILE, STACK_LABEL
from dsst_agents.core.packing import JsonObject
from dsst_agents.errors import InputError
from dsst_agents.planning import Plan
from dsst_agents.protocol.life import Action
from dsst_agents.protocol.roles import MONITOR, PLANT, RoleSettings
from dsst_agents.runtime.folder import KEY_FILE, ROLE_FILE
from launcher.deploy.capacity import swarm_subnet
from launcher.deploy.entry import UNPACKED
from launcher.deploy.folders import Files
from launcher.deploy.image import TAG, USER, build_context, render, role_service, service_addresses
from launcher.deploy.portable import portable_roles, refuse_process_events, role_names

COMMANDS: dict[Action, str] = {
    "kill": "docker service scale STACK_{role}=0",
    "restart": "docker service update --force --replicas 1 STACK_{role}",
    "pause": "`docker pause` with the container of {role}, on its host",
    "resume": "`docker unpause` with the container of {role}, on its host",
}

_PART = 480_000  # bytes
_HEADER = f"""\
Written by `dsst compose --swarm`. Every host needs the image {TAG}, or the one that
DSST_IMAGE names: `docker build -t {TAG} .` makes it.
On a manager: docker stack deploy --resolve-image never -c {STACK_FILE} STACK"""


def _parts(name: str, files: Files) -> Files:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for path, data in files.items():
            archive.writestr(path, data)
    data = buffer.getvalue()
    return {f"{name}.{k // _PART:04}": data[k : k + _PART] for k in range(0, len(data), _PART)}


def _constraints(names: list[str], places: Iterable[str]) -> dict[str, str]:
    """Plant and monitor have volumes, so they must come back on the same host."""
    constraints = dict.fromkeys((PLANT, MONITOR), "node.role == manager")
    for place in places:
        patterns, _, host = place.partition("=")
        for pattern in patterns.split(","):
            chosen = [name for name in names if fnmatchcase(name, pattern.strip())]
            if not (chosen and host.strip()):
                raise InputError(
                    f"--place {place}: write ROLES=HOST, as in node-1,node-2=alpha; "
                    f"the roles are plant, monitor and node-1 to {names[-1]}"
                )
            constraints |= dict.fromkeys(chosen, f"node.hostname == {host.strip()}")
    return constraints


def _service(name: str, stamp: str, parts: Iterable[str], constraint: str | None) -> JsonObject:
    deploy = {
        "endpoint_mode": "dnsrr",  # one task a service: a load balancer would only be a detour
        "restart_policy": {"condition": "on-failure", "delay": "1s"},
    }
    return {
        "<<": "role",
        "labels": {ROLE_LABEL: name, STACK_LABEL: stamp},
        "secrets": [{"source": part, "uid": USER, "gid": USER, "mode": 0o400} for part in parts],
        "volumes": [{"type": "tmpfs", "target": "/tmp"}],
        "deploy": deploy | ({"placement": {"constraints": [constraint]}} if constraint else {}),
    }


def stack_folder(plan: Plan, places: Iterable[str]) -> tuple[Files, Files]:
    """The public files, and the secrets."""
    refuse_process_events(plan.scenario, COMMANDS)
    names, stamp = role_names(plan.scenario), "d" + secrets.token_hex(4)
    constraints = _constraints(names, places)
    settings: dict[str, RoleSettings] = {
        PLANT: {"state": "/state", "commands": COMMANDS},
        MONITOR: {"record": "/recordings"},
    }
    roles = portable_roles(plan, *service_addresses(plan.scenario), settings)
    common = {k: data for k, data in roles[names[-1]].items() if k not in (ROLE_FILE, KEY_FILE)}
    design = _parts("design", common)
    stored, services = dict(design), {}
    for name in names:
        shared = name not in (PLANT, MONITOR)
        own = _parts(name, {k: v for k, v in roles[name].items() if not (shared and k in common)})
        stored |= own
        parts = [*own, *design] if shared else [*own]
        services[name] = _service(name, stamp, parts, constraints.get(name))
    services[PLANT]["volumes"].append({"type": "volume", "source": "state", "target": "/state"})
    recordings = {"type": "volume", "source": "recordings", "target": "/recordings"}
    services[MONITOR]["volumes"].append(recordings)
    services[MONITOR]["environment"] = {"DSST_RUN": str(UNPACKED)}
    network: JsonObject = {"driver": "overlay", "internal": True}
    if subnet := swarm_subnet(len(names)):  # Docker allows a large one with `dnsrr`
        network["ipam"] = {"config": [{"subnet": f"${{DSST_SUBNET:-{subnet}}}"}]}
    document = {
        "version": "3.8",
        "x-role": role_service(),
        "services": services,
        "networks": {"default": network},
        "volumes": {"recordings": {}, "state": {}},
        # A secret cannot be changed, so those of each deployment have names of their own.
        "secrets": {k: {"name": f"dsst-{stamp}-{k}", "file": f"secrets/{k}"} for k in stored},
    }
    public = {STACK_FILE: render(_HEADER, document), **build_context()}
    return public, {f"secrets/{name}": data for name, data in stored.items()}
