"""A folder for `docker compose up`, laid out like a checkout. It holds no keys.

The one-shot service `setup` makes them, and gives each role a volume with its own folder.
"""

from dsst_agents.control.containers import COMPOSE_FILE, ROLE_LABEL
from dsst_agents.core.packing import JsonObject
from dsst_agents.errors import InputError
from dsst_agents.protocol.life import Action
from dsst_agents.protocol.roles import MONITOR, PLANT
from dsst_agents.runtime.folder import PLUGINS
from dsst_agents.scenario import Scenario, dump_scenario, scenario_to_dict
from launcher.deploy.entry import MOUNTED
from launcher.deploy.folders import Files
from launcher.deploy.image import IMAGE, build_context, render, role_service
from launcher.deploy.portable import plugin_files, refuse_process_events, role_names, slug

COMMANDS: dict[Action, str] = {
    "kill": "docker compose kill {role}",
    "restart": "docker compose restart {role}",
    "pause": "docker compose pause {role}",
    "resume": "docker compose unpause {role}",
}
WEB_HOST, WEB_PORT = "dashboard", 8750  # the monitor's name on a network that no node is on

_MOST_NODES = 1000  # a bridge has 1023 ports, and the Dockerfile makes this many mount points
_HEADER = """\
Written by `dsst compose`. Start it with `docker compose up`; then try `dsst status`.
`setup` makes the keys, and gives each role a volume with only what that role may know.
A role is healthy while its loop turns: it then keeps making the file that its check removes.
Variables: DSST_PORT (the dashboard's), DSST_IMAGE, DSST_BASE (the image to build on)."""


def compose_file(scenario: Scenario, flags: list[str]) -> bytes:
    """`flags` are for `dsst provision`."""
    names, port = role_names(scenario), f"${{DSST_PORT:-{WEB_PORT}}}"
    confined = {"pull_policy": "never", "security_opt": ["no-new-privileges:true"]}
    setup = {
        "image": IMAGE,
        "build": {"context": ".", "args": {"BASE": "${DSST_BASE:-python:3.11-slim}"}},
        "command": ["dsst", "provision", f"/topologies/{slug(scenario)}.yaml", *flags],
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
    roles[PLANT]["volumes"].append("state:/state")
    roles[MONITOR]["volumes"].append("recordings:/recordings")
    roles[MONITOR] |= {
        "environment": {"DSST_RUN": str(MOUNTED), "DSST_PORT": port},
        "networks": {"default": {}, "dashboard": {"aliases": [WEB_HOST]}},
        "ports": [f"127.0.0.1:{port}:{WEB_PORT}"],
    }
    document = {
        "x-role": {
            **role_service(),
            **confined,
            "tmpfs": ["/tmp:mode=1777"],
            "restart": "on-failure:3",
            "depends_on": {"setup": {"condition": "service_completed_successfully"}},
        },
        "services": {"setup": setup, **roles},
        "networks": {"default": {"internal": True}, "dashboard": {}},
        "volumes": {name: {} for name in ("recordings", "state", *names)},
    }
    return render(_HEADER, document)


def compose_folder(scenario: Scenario, flags: list[str]) -> Files:
    refuse_process_events(scenario, COMMANDS)
    if scenario.nodes > _MOST_NODES:
        raise InputError(
            f"{scenario.source}: {scenario.nodes} nodes are more than the {_MOST_NODES} that fit "
            "on one Compose network; use `dsst deploy`"
        )
    document = scenario_to_dict(scenario)
    if "plugin_path" in document:
        document["plugin_path"] = [PLUGINS]
    inputs = {f"{slug(scenario)}.yaml": dump_scenario(document).encode(), **plugin_files(scenario)}
    return {
        COMPOSE_FILE: compose_file(scenario, flags),
        **{f"topologies/{name}": data for name, data in inputs.items()},
        **build_context(),
    }
