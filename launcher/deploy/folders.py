"""Make the files of each role, with fresh keys, and write them without losing a user's files."""

import hashlib
import json
import os
import shutil
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path

import zmq

from dsst_agents import estimators
from dsst_agents.errors import InputError
from dsst_agents.planning import Plan
from dsst_agents.protocol.chunks import Meta, wall_tick
from dsst_agents.protocol.estimator import Design
from dsst_agents.protocol.roles import CONTROL, MONITOR, PLANT, SUPERVISOR, RoleSettings, role_name
from dsst_agents.protocol.sensing import Schedule
from dsst_agents.protocol.signing import new_keys
from dsst_agents.recording.space import batch_at
from dsst_agents.runtime.folder import (
    KEY_FILE,
    ROLE_FILE,
    ROLE_FORMAT,
    SENSING_FORMAT,
    SIGNERS_FILE,
    SIGNING_FILE,
)
from dsst_agents.scenario import Scenario
from launcher.deploy.sensing import node_settings, schedule_of

Files = dict[str, bytes]  # by relative path

_REPORTS_PER_SECOND = 750  # above this rate, nodes batch their reports to spare the monitor
# One heartbeat and its answer per 200 ticks add 1% to a link's messages. The limits are in seconds.
_PROBE_TICKS, _PROBE_LEAST, _PROBE_MOST = 200, 5.0, 60.0

MANIFEST = ".dsst-files.json"  # lists the files written, with digests that reveal later edits


def role_names(scenario: Scenario, monitored: bool = True) -> list[str]:
    """Nodes that read their own sensors have no plant, and may do without the monitor."""
    central = [MONITOR] * monitored if scenario.sensor_source else [PLANT, MONITOR]
    return [*central, *map(role_name, range(1, scenario.nodes + 1))]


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
    settings: Mapping[str, RoleSettings] | None = None,
    schedule: Schedule | None = None,
) -> None:
    """Write each role's files into ``folder/ROLE``, for a run on this machine."""
    for name, files in role_files(plan, meta, addresses, {}, settings or {}, schedule).items():
        write_private(folder / name, files)


def role_files(
    plan: Plan,
    meta: Meta,
    addresses: Mapping[str, str],
    listen: Mapping[str, str],
    settings: Mapping[str, RoleSettings],
    schedule: Schedule | None = None,
) -> dict[str, Files]:
    """Return the files of each role in `addresses` and of "control": only what each may know.

    A role listens on its own address unless `listen` has another. `settings` are added by role.
    Nodes that read their own sensors get `schedule`, or else one that starts now.
    """
    design = plan.design
    nodes = [role_name(node + 1) for node in range(design.p)]
    supervisor = [SUPERVISOR] if SUPERVISOR in addresses else []
    operators = [CONTROL, *supervisor]
    senders, peers = (
        {name: [nodes[other] for other in others[node]] for node, name in enumerate(nodes)}
        for others in (design.senders, design.receivers)
    )
    central = [name for name in (PLANT, MONITOR) if name in addresses]
    clients = {PLANT: [MONITOR], MONITOR: central}  # the dashboard's actions have the monitor's key
    admits = {
        **senders,
        **{name: [*nodes, *clients[name], *operators] for name in central},
        CONTROL: [],
        **{name: [*central, CONTROL] for name in supervisor},
    }
    servers = [*central, *supervisor]
    dials = {name: [*peers[name], *central] if name in peers else servers for name in admits}
    pairs = {name: zmq.curve_keypair() for name in admits}

    batch = design.p / wall_tick(meta) > _REPORTS_PER_SECOND and not plan.scenario.live
    probe = _PROBE_TICKS * wall_tick(meta)
    shared = {
        "clock": meta["clock"],
        "fingerprint": design.fingerprint.hex(),
        "batch": batch_at(wall_tick(meta)) if batch else 1,
        # A supervised run is on loopback, where no proxy can stall, so it needs no probes.
        "probe": 0 if supervisor else min(max(probe, _PROBE_LEAST), _PROBE_MOST),
    }
    if "speed" in meta:
        shared["speed"] = meta["speed"]
    if meta.get("auto_speed"):
        shared |= {"auto_speed": True, "phases": estimators.load_model(design.to_bytes()).phases}
    sensing: dict[str, RoleSettings] = {}
    if plan.scenario.sensor_source:
        shared["schedule"] = list(schedule or schedule_of(plan.scenario, meta))
        sensing = node_settings(plan.scenario, meta, MONITOR in central)
    scenario = dict(meta["scenario"])
    if "plugin_path" in meta:
        scenario["plugin_path"] = meta["plugin_path"]
    files = {
        **dict(zip(nodes, _node_files(design), strict=True)),
        PLANT: {"scenario.json": json.dumps(scenario).encode()},
        MONITOR: {"meta.json": json.dumps(meta).encode()},
    }
    folders = {}
    for name in admits:
        role = {
            "format": SENSING_FORMAT if sensing else ROLE_FORMAT,
            "name": name,
            "keys": {key: pairs[key][0].decode() for key in (name, *admits[name], *dials[name])},
            "addresses": {key: addresses[key] for key in dials[name]},
            "listen": listen.get(name, addresses.get(name, "")),
            "admits": admits[name],
            "settings": {**shared, **sensing.get(name, {}), **settings.get(name, {})},
        }
        folders[name] = {
            ROLE_FILE: json.dumps(role, indent=1).encode(),
            KEY_FILE: pairs[name][1] + b"\n",
            **files.get(name, {}),
        }
    return folders


def _node_files(design: Design) -> list[Files]:
    """Return each node's copy of the design and, if samples are signed, its keys for that."""
    common = {"design.bin": design.to_bytes()}
    if not design.signed:
        return [common] * design.p
    keys = new_keys(design.p)
    common[SIGNERS_FILE] = "".join(f"{key.hex()}\n" for key in keys[0].public).encode()
    return [common | {SIGNING_FILE: f"{own.secret.hex()}\n".encode()} for own in keys]


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _written_before(folder: Path) -> dict[str, str]:
    try:
        listed = dict(json.loads((folder / MANIFEST).read_text()))
    except (OSError, ValueError, TypeError):
        return {}
    home = folder.resolve()
    return {
        name: digest
        for name, digest in listed.items()
        if (folder / name).is_file() and (folder / name).resolve().is_relative_to(home)
    }


def _refuse_overwriting(
    folder: Path, names: list[str], before: dict[str, str], replace: bool
) -> None:
    for name in names:
        if name not in before and os.path.lexists(folder / name):
            raise InputError(f"{folder / name} is in the way; choose another folder with -o")
    for name, digest in {} if replace else before.items():
        if digest != _digest((folder / name).read_bytes()):
            what = (
                f"{folder / name} was edited" if digest else f"{folder} holds a deployment's keys"
            )
            raise InputError(f"{what}; choose another folder with -o, or add --replace")


def write_folder(folder: Path, public: Files, private: Files, replace: bool) -> None:
    """Write a deployment. It replaces earlier output, but keys and edited files only if `replace`.

    The `private` files lie in subfolders, which only their owner can read and which git ignores.
    """
    private = private | {f"{name.partition('/')[0]}/.gitignore": b"*\n" for name in private}
    digests = {name: _digest(data) for name, data in public.items()} | dict.fromkeys(private, "")
    try:
        before = _written_before(folder)
        _refuse_overwriting(folder, list(digests), before, replace)
        folder.mkdir(parents=True, exist_ok=True)
        draft = Path(tempfile.mkdtemp(prefix=".draft-", dir=folder))
        try:  # a full disk shows here, before anything is replaced
            write_private(draft, public | private | {MANIFEST: json.dumps(digests).encode()})
            for name in [*digests, MANIFEST]:
                _move(draft, folder, name, name in private)
        finally:
            shutil.rmtree(draft, ignore_errors=True)
        for name in before.keys() - digests.keys():
            (folder / name).unlink()
            with suppress(OSError):
                os.removedirs((folder / name).parent)
    except OSError as error:
        raise InputError(
            f"cannot write in {folder}: {error.strerror}; choose another folder with -o"
        ) from error


def _move(draft: Path, folder: Path, name: str, private: bool) -> None:
    """Move a file into place. Modes ignore the umask, since a container's user must read it."""
    for parent in reversed(Path(name).parents[:-1]):
        if not (folder / parent).is_dir():
            (folder / parent).mkdir()
            (folder / parent).chmod(0o700 if private else 0o755)
    (draft / name).chmod(0o600 if private else 0o644)
    (draft / name).replace(folder / name)
