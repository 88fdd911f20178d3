"""Make the folders that `dsst compose` writes, for Docker Compose and for Docker Swarm."""

import io
import math
import re
import secrets
import zipfile
from collections.abc import Iterable
from fnmatch import fnmatchcase
from importlib.metadata import version
from pathlib import Path
from typing import Any

import yaml

from dsst_agents.control.containers import COMPOSE_FILE, ROLE_LABEL, STACK_FILE, STACK_LABEL
from dsst_agents.core.packing import JsonObject
from dsst_agents.core.plugins import OWN_PACKAGES
from dsst_agents.errors import InputError
from dsst_agents.planning import Plan
from dsst_agents.protocol.estimator import Design
from dsst_agents.protocol.life import Action
from dsst_agents.protocol.roles import MONITOR, PLANT, RoleSettings, Speed
from dsst_agents.runtime.folder import PLUGINS
from dsst_agents.runtime.sensing.mqtt import VARIABLES
from dsst_agents.scenario import Scenario, dump_scenario, scenario_to_dict
from launcher.deploy.entry import ALIVE, MOUNTED, UNPACKED
from launcher.deploy.folders import Files, role_names
from launcher.deploy.portable import (
    plugin_files,
    portable_roles,
    refuse_process_events,
    role_list,
    tree,
)
from launcher.deploy.sensing import brokers, refuse_for_containers

USER = "10001"  # as in the Dockerfile
PORT = 7000  # every role has a container of its own, so all can use one port
TAG = f"dsst-agents:{version('dsst-agents')}"
IMAGE = f"${{DSST_IMAGE:-{TAG}}}"

_ROOT = Path(__file__).parents[2]
_BUILD_FILES = ("Dockerfile", ".dockerignore", "pyproject.toml")

COMPOSE_COMMANDS: dict[Action, str] = {
    "kill": "docker compose kill {role}",
    "restart": "docker compose restart {role}",
    "pause": "docker compose pause {role}",
    "resume": "docker compose unpause {role}",
}
WEB_HOST, WEB_PORT = "dashboard", 8750  # the monitor's name on a network that no node is on
_KEPT = {MONITOR: "recordings", PLANT: "state"}  # the volumes that those roles write

_MOST_NODES = 1000  # a bridge has 1023 ports, and the Dockerfile makes this many mount points
_COMPOSE_HEADER = """\
Written by `dsst compose`. Start it with `docker compose up`; then try `dsst status`.
`setup` makes the keys, and gives each role a volume with only what that role may know.
A role is healthy while its loop turns: it then keeps making the file that its check removes.
Variables: DSST_PORT (the dashboard's), DSST_IMAGE, DSST_BASE (the image to build on)."""

_SWARM_COMMANDS: dict[Action, str] = {
    "kill": "docker service scale STACK_{role}=0",
    "restart": "docker service update --force --replicas 1 STACK_{role}",
    "pause": "`docker pause` with the container of {role}, on its host",
    "resume": "`docker unpause` with the container of {role}, on its host",
}

_PART = 480_000  # bytes; a Swarm secret must be smaller than 500 KB
_SWARM_HEADER = f"""\
Written by `dsst compose --swarm`. Every host needs the image {TAG}, or the one that
DSST_IMAGE names: `docker build -t {TAG} .` makes it.
On a manager: docker stack deploy --resolve-image never -c {STACK_FILE} STACK"""

# Linux has one ARP table for all network namespaces. It refuses entries beyond
# net.ipv4.neigh.default.gc_thresh3, and a link that gets none carries nothing.
_STOCK_ARP = 1024
_HOSTS_OWN = 128  # entries left for the host and its other containers
# Swarm gives a network 256 addresses. Each host takes one, and so does a task that is replaced.
_STOCK_TASKS = 200
_SUBNET = "10.212.0.0"  # far from 10.0.0.0, where Swarm begins to hand out its own


def source_code() -> Files:
    """Read the code that is running now, laid out as in a checkout."""
    files: Files = {}
    for package in OWN_PACKAGES:
        files |= tree(_ROOT / package, package)
    added = ("dsst_agents/topologies/", "launcher/deploy/image/")  # by the wheel's build
    return {name: data for name, data in files.items() if not name.startswith(added)}


def _build_context() -> Files:
    packaged = Path(__file__).with_name("image")
    home = packaged if packaged.is_dir() else _ROOT
    return {name: (home / name).read_bytes() for name in _BUILD_FILES} | source_code()


def service_addresses(names: list[str]) -> tuple[dict[str, str], dict[str, str]]:
    """Return the address at which each role is reached, and the one on which it listens."""
    return {name: f"{name}:{PORT}" for name in names}, dict.fromkeys(names, f"0.0.0.0:{PORT}")


def _role_service() -> JsonObject:
    return {
        "image": IMAGE,
        "command": ["dsst", "enter"],
        "read_only": True,
        "cap_drop": ["ALL"],
        "stop_grace_period": "5s",
        "healthcheck": {
            "test": ["CMD", "rm", str(ALIVE)],
            "interval": "10s",
            "timeout": "10s",
            "retries": 3,
            "start_period": "120s",
        },
    }


def _reaching_sensors(scenario: Scenario) -> JsonObject:
    """Return what a node's service needs beyond the roles' network, if it reads its own sensor."""
    if not scenario.sensor_source:
        return {}
    credentials = {name: f"${{{name}:-}}" for name in VARIABLES}
    return {"networks": ["default", "sensors"]} | (
        {"environment": credentials} if brokers(scenario) else {}
    )


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True


def _render(header: str, document: JsonObject) -> bytes:
    """Write YAML in which each service with the key "<<" inherits the settings of "x-role"."""
    text = yaml.dump(document, Dumper=_Dumper, sort_keys=False, default_flow_style=None, width=100)
    text = text.replace("x-role:\n", "x-role: &role\n", 1).replace("'<<': role", "<<: *role")
    return ("".join(f"# {line}\n" for line in header.splitlines()) + text).encode()


def _slug(scenario: Scenario) -> str:
    return re.sub(r"[^a-z0-9]+", "-", scenario.name.lower())[:40].strip("-") or "scenario"


def _compose_file(scenario: Scenario, flags: list[str], monitored: bool) -> bytes:
    """Return docker-compose.yml. `flags` are passed to `dsst provision`."""
    names, port = role_names(scenario, monitored), f"${{DSST_PORT:-{WEB_PORT}}}"
    confined = {"pull_policy": "never", "security_opt": ["no-new-privileges:true"]}
    setup = {
        "image": IMAGE,
        "build": {"context": ".", "args": {"BASE": "${DSST_BASE:-python:3.11-slim}"}},
        "command": ["dsst", "provision", f"/topologies/{_slug(scenario)}.yaml", *flags],
        "read_only": True,
        "cap_drop": ["ALL"],
        **confined,
        "network_mode": "none",
        "volumes": ["./topologies:/topologies:ro,z", *(f"{n}:/roles/{n}" for n in names)],
    }
    roles: dict[str, JsonObject] = {
        name: {"<<": "role", "labels": {ROLE_LABEL: name}, "volumes": [f"{name}:{MOUNTED}:ro"]}
        for name in names
    }
    networks: JsonObject = {"default": {"internal": True}}
    kept = [volume for name, volume in _KEPT.items() if name in names]
    for name in names:
        if name in _KEPT:
            roles[name]["volumes"].append(f"{_KEPT[name]}:/{_KEPT[name]}")
        else:
            roles[name] |= _reaching_sensors(scenario)
    if MONITOR in names:
        networks["dashboard"] = {}
        roles[MONITOR] |= {
            "environment": {"DSST_RUN": str(MOUNTED), "DSST_PORT": port},
            "networks": {"default": {}, "dashboard": {"aliases": [WEB_HOST]}},
            "ports": [f"127.0.0.1:{port}:{WEB_PORT}"],
        }
    if scenario.sensor_source:
        networks["sensors"] = {}
    document = {
        "x-role": {
            **_role_service(),
            **confined,
            "tmpfs": ["/tmp:mode=1777"],
            "restart": "on-failure:3",
            "depends_on": {"setup": {"condition": "service_completed_successfully"}},
        },
        "services": {"setup": setup, **roles},
        "networks": networks,
        "volumes": {name: {} for name in (*kept, *names)},
    }
    return _render(_COMPOSE_HEADER, document)


def compose_folder(scenario: Scenario, flags: list[str], monitored: bool = True) -> Files:
    """Return the files for `docker compose up`, laid out like a checkout.

    They hold no keys. The one-shot service `setup` makes those, in a volume for each role.
    """
    refuse_process_events(scenario, COMPOSE_COMMANDS)
    refuse_for_containers(scenario)
    if scenario.nodes > _MOST_NODES:
        raise InputError(
            f"{scenario.source}: {scenario.nodes} nodes are more than the {_MOST_NODES} that fit "
            "on one Compose network; use `dsst deploy`"
        )
    document = scenario_to_dict(scenario)
    if "plugin_path" in document:
        document["plugin_path"] = [PLUGINS]
    inputs = {f"{_slug(scenario)}.yaml": dump_scenario(document).encode(), **plugin_files(scenario)}
    return {
        COMPOSE_FILE: _compose_file(scenario, flags, monitored),
        **{f"topologies/{name}": data for name, data in inputs.items()},
        **_build_context(),
    }


def _zip_parts(name: str, files: Files) -> Files:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for path, data in files.items():
            archive.writestr(path, data)
    data = buffer.getvalue()
    return {f"{name}.{k // _PART:04}": data[k : k + _PART] for k in range(0, len(data), _PART)}


def _constraints(names: list[str], places: Iterable[str]) -> dict[str, str]:
    """Place roles on hosts. Plant and monitor have volumes, so they must stay on one host."""
    constraints = dict.fromkeys((PLANT, MONITOR), "node.role == manager")
    for place in places:
        patterns, _, host = place.partition("=")
        for pattern in patterns.split(","):
            chosen = [name for name in names if fnmatchcase(name, pattern.strip())]
            if not (chosen and host.strip()):
                raise InputError(
                    f"--place {place}: write ROLES=HOST, as in node-1,node-2=alpha; "
                    f"the roles are {role_list(names)}"
                )
            constraints |= dict.fromkeys(chosen, f"node.hostname == {host.strip()}")
    return constraints


def _swarm_service(
    name: str, stamp: str, parts: Iterable[str], constraint: str | None
) -> JsonObject:
    deploy = {
        "endpoint_mode": "dnsrr",  # a service has one task, so it needs no load balancer
        "restart_policy": {"condition": "on-failure", "delay": "1s"},
    }
    return {
        "<<": "role",
        "labels": {ROLE_LABEL: name, STACK_LABEL: stamp},
        "secrets": [{"source": part, "uid": USER, "gid": USER, "mode": 0o400} for part in parts],
        "volumes": [{"type": "tmpfs", "target": "/tmp"}],
        "deploy": deploy | ({"placement": {"constraints": [constraint]}} if constraint else {}),
    }


def stack_folder(
    plan: Plan, places: Iterable[str], speed: Speed = 1.0, monitored: bool = True
) -> tuple[Files, Files]:
    """Return the public files and the secrets of a Swarm stack.

    Each role's folder is zipped and cut into secrets. The design, which is large and the same for
    all nodes, is stored once.
    """
    refuse_process_events(plan.scenario, _SWARM_COMMANDS)
    refuse_for_containers(plan.scenario)
    names, stamp = role_names(plan.scenario, monitored), "d" + secrets.token_hex(4)
    constraints = _constraints(names, places)
    settings: dict[str, RoleSettings] = {
        PLANT: {"state": "/state", "commands": _SWARM_COMMANDS},
        MONITOR: {"record": "/recordings"},
    }
    roles = portable_roles(plan, *service_addresses(names), settings, speed)
    nodes = [roles[name].items() for name in names if name not in (PLANT, MONITOR)]
    common = {k: data for k, data in nodes[0] if all((k, data) in files for files in nodes)}
    design = _zip_parts("design", common)
    stored, services = dict(design), {}
    for name in names:
        shared = name not in (PLANT, MONITOR)
        own = _zip_parts(
            name, {k: v for k, v in roles[name].items() if not (shared and k in common)}
        )
        stored |= own
        parts = [*own, *design] if shared else [*own]
        services[name] = _swarm_service(name, stamp, parts, constraints.get(name))
        if shared:
            services[name] |= _reaching_sensors(plan.scenario)
        else:
            volume = {"type": "volume", "source": _KEPT[name], "target": f"/{_KEPT[name]}"}
            services[name]["volumes"].append(volume)
    if MONITOR in names:
        services[MONITOR]["environment"] = {"DSST_RUN": str(UNPACKED)}
    sensors = {"sensors": {"driver": "overlay"}} if plan.scenario.sensor_source else {}
    network: JsonObject = {"driver": "overlay", "internal": True}
    if subnet := swarm_subnet(len(names)):  # Docker allows a large one with `dnsrr`
        network["ipam"] = {"config": [{"subnet": f"${{DSST_SUBNET:-{subnet}}}"}]}
    document = {
        "version": "3.8",
        "x-role": _role_service(),
        "services": services,
        "networks": {"default": network, **sensors},
        "volumes": {volume: {} for name, volume in _KEPT.items() if name in names},
        # A secret cannot be changed, so those of each deployment have names of their own.
        "secrets": {k: {"name": f"dsst-{stamp}-{k}", "file": f"secrets/{k}"} for k in stored},
    }
    public = {STACK_FILE: _render(_SWARM_HEADER, document), **_build_context()}
    return public, {f"secrets/{name}": data for name, data in stored.items()}


def arp_warning(design: Design, swarm: bool) -> str | None:
    """Warn if the containers need more ARP entries than a stock kernel has: two per connection."""
    entries = sum(map(len, design.neighbours)) + 4 * design.p + 2
    if entries + _HOSTS_OWN <= _STOCK_ARP:
        return None
    size = 1 << math.ceil(math.log2(4 * entries))  # the kernel begins to evict at half this size
    shared = " on all hosts together" if swarm else ""
    return (
        f"these containers need about {entries} ARP entries{shared}, and a stock Linux kernel has "
        f"{_STOCK_ARP} for everything on a host; beyond that, links fail at random. First, on "
        f"{'each' if swarm else 'the'} Docker host:\n  sudo sysctl -w "
        f"net.ipv4.neigh.default.gc_thresh2={size // 2} net.ipv4.neigh.default.gc_thresh3={size}"
    )


def swarm_subnet(tasks: int) -> str | None:
    """Return a subnet with two addresses per task, or None if Swarm's default is enough."""
    if tasks <= _STOCK_TASKS:
        return None
    return f"{_SUBNET}/{32 - math.ceil(math.log2(2 * tasks))}"
