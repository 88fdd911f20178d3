"""The image: what it is built from, and what Compose and Swarm ask of its containers alike."""

from importlib.metadata import version
from pathlib import Path
from typing import Any

import yaml

from dsst_agents.core.packing import JsonObject
from dsst_agents.core.plugins import OWN_PACKAGES
from dsst_agents.scenario import Scenario
from launcher.deploy.entry import ALIVE
from launcher.deploy.folders import Files
from launcher.deploy.portable import role_names, tree

USER = "10001"  # as in the Dockerfile
PORT = 7000
TAG = f"dsst-agents:{version('dsst-agents')}"
IMAGE = f"${{DSST_IMAGE:-{TAG}}}"

_ROOT = Path(__file__).parents[2]
_RECIPE = ("Dockerfile", ".dockerignore", "pyproject.toml")


def source_code() -> Files:
    """The code that is running now, laid out as in a checkout."""
    files: Files = {}
    for package in OWN_PACKAGES:
        files |= tree(_ROOT / package, package)
    added = ("dsst_agents/topologies/", "launcher/deploy/image/")  # by the wheel's build
    return {name: data for name, data in files.items() if not name.startswith(added)}


def build_context() -> Files:
    packaged = Path(__file__).with_name("image")
    home = packaged if packaged.is_dir() else _ROOT
    return {name: (home / name).read_bytes() for name in _RECIPE} | source_code()


def service_addresses(scenario: Scenario) -> tuple[dict[str, str], dict[str, str]]:
    """Where each role is dialled, and where it listens."""
    names = role_names(scenario)
    return {name: f"{name}:{PORT}" for name in names}, dict.fromkeys(names, f"0.0.0.0:{PORT}")


def role_service() -> JsonObject:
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


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True


def render(header: str, document: JsonObject) -> bytes:
    """YAML in which each service with the key "<<" takes over what "x-role" has."""
    text = yaml.dump(document, Dumper=_Dumper, sort_keys=False, default_flow_style=None, width=100)
    text = text.replace("x-role:\n", "x-role: &role\n", 1).replace("'<<': role", "<<: *role")
    return ("".join(f"# {line}\n" for line in header.splitlines()) + text).encode()
