"""Writing the folders of a deployment, with fresh keys. Each role gets only what it may know."""

import json
import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import zmq

from dsst_agents.planning import Plan
from dsst_agents.protocol.chunks import Meta, wall_tick
from dsst_agents.protocol.roles import CONTROL, MONITOR, PLANT, SUPERVISOR, RoleSettings, role_name
from dsst_agents.runtime.folder import KEY_FILE, ROLE_FILE, ROLE_FORMAT

Files = dict[str, bytes]  # by relative path

_REPORTS_PER_SECOND = 750  # beyond this, nodes send the monitor batches
_BATCH_SECONDS = 0.2
# A heartbeat and its answer in so many ticks add 1% to a link's messages; but within these seconds.
_PROBE_TICKS, _PROBE_LEAST, _PROBE_MOST = 200, 5.0, 60.0


def write_private(folder: Path, files: Mapping[str, bytes]) -> None:
    """Create files, and the folders above them, that only their owner can read."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    for name, data in files.items():
        for parent in reversed(Path(name).parents):
            (folder / parent).mkdir(mode=0o700, exist_ok=True)
        with open(folder / name, "xb", opener=partial(os.open, mode=0o600)) as file:
            file.write(data)


def write_deployment(
    plan: Plan,
    meta: Meta,
    folder: Path,
    addresses: Mapping[str, str],
    listen: Mapping[str, str] | None = None,
    settings: Mapping[str, RoleSettings] | None = None,
) -> None:
    """Write what `role_files` returns into ``folder/ROLE``."""
    for name, files in role_files(plan, meta, addresses, listen, settings).items():
        write_private(folder / name, files)


def role_files(
    plan: Plan,
    meta: Meta,
    addresses: Mapping[str, str],
    listen: Mapping[str, str] | None = None,
    settings: Mapping[str, RoleSettings] | None = None,
) -> dict[str, Files]:
    """The files of each role in `addresses`, and of "control".

    A role listens on its own address unless `listen` has another. `settings` are added by role.
    """
    design = plan.design
    nodes = [role_name(node + 1) for node in range(design.p)]
    supervisor = [SUPERVISOR] if SUPERVISOR in addresses else []
    operators = [CONTROL, *supervisor]
    peers = {
        name: [nodes[other] for other in design.neighbours[node]] for node, name in enumerate(nodes)
    }
    admits = {
        **peers,
        PLANT: [*nodes, MONITOR, *operators],
        MONITOR: [*nodes, PLANT, MONITOR, *operators],
        CONTROL: [],
        **{name: [PLANT, MONITOR, CONTROL] for name in supervisor},
    }
    servers = [PLANT, MONITOR, *supervisor]
    dials = {name: [*peers[name], PLANT, MONITOR] if name in peers else servers for name in admits}
    pairs = {name: zmq.curve_keypair() for name in admits}

    batch = design.p / wall_tick(meta) > _REPORTS_PER_SECOND and not plan.scenario.live
    shared = {
        "clock": meta["clock"],
        "fingerprint": design.fingerprint.hex(),
        "batch": max(1, int(_BATCH_SECONDS / wall_tick(meta))) if batch else 1,
        # Under a supervisor all is on loopback, where no proxy can stall.
        "probe": 0 if supervisor else min(max(_PROBE_TICKS * design.dt, _PROBE_LEAST), _PROBE_MOST),
    }
    if "speed" in meta:
        shared["speed"] = meta["speed"]
    for_nodes = {"design.bin": design.to_bytes()}
    scenario = dict(meta["scenario"])
    if "plugin_path" in meta:
        scenario["plugin_path"] = meta["plugin_path"]
    files = {
        **dict.fromkeys(nodes, for_nodes),
        PLANT: {"scenario.json": json.dumps(scenario).encode()},
        MONITOR: {"meta.json": json.dumps(meta).encode()},
    }
    folders = {}
    for name in admits:
        role = {
            "format": ROLE_FORMAT,
            "name": name,
            "keys": {key: pairs[key][0].decode() for key in (name, *admits[name], *dials[name])},
            "addresses": {key: addresses[key] for key in dials[name]},
            "listen": (listen or {}).get(name, addresses.get(name, "")),
            "admits": admits[name],
            "settings": {**shared, **(settings or {}).get(name, {})},
        }
        folders[name] = {
            ROLE_FILE: json.dumps(role, indent=1).encode(),
            KEY_FILE: pairs[name][1] + b"\n",
            **files.get(name, {}),
        }
    return folders
