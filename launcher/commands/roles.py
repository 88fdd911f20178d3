"""The three roles, each started from its folder of a deployment."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import click

from dsst_agents.errors import InputError
from dsst_agents.runtime.signals import stop_signals

if TYPE_CHECKING:
    from dsst_agents.runtime.folder import Role


def _role_command(function: Callable[..., None]) -> click.Command:
    for decorator in (
        click.option("--fd", type=int, hidden=True, help="A socket that is listening already."),
        click.option("--listen", metavar="HOST:PORT", help="Listen here, not where DIR says."),
        click.argument("folder", metavar="DIR", type=click.Path(path_type=Path)),
    ):
        function = decorator(function)
    return click.command()(function)


def allow_open_files(role: "Role") -> None:
    from dsst_agents.protocol.roles import node_index
    from launcher.local import limits

    nodes = sum(node_index(name) is not None for name in role.admits)
    if node_index(role.name) is None:
        limits.raise_open_files(limits.files_for_server(nodes), f"the {role.name} of {nodes} nodes")
    else:
        who = f"{role.name}, with {nodes} neighbours,"
        limits.raise_open_files(limits.files_for_node(nodes), who)


def _load(kind: str, folder: Path, listen: str | None) -> "Role":
    from dsst_agents.runtime.folder import load_role

    role = load_role(folder, listen)
    if role.name.partition("-")[0] != kind:
        raise InputError(f"{folder} is the folder of {role.name}, not of a {kind}")
    allow_open_files(role)
    logging.basicConfig(format="%(message)s", level=logging.INFO)
    return role


@_role_command
def node(folder: Path, listen: str | None, fd: int | None) -> None:
    """Run one node from its folder of a deployment."""
    with stop_signals() as stopping:
        from dsst_agents.runtime.node.process import run_node

        run_node(_load("node", folder, listen), stopping, fd)


@_role_command
def plant(folder: Path, listen: str | None, fd: int | None) -> None:
    """Run the plant from its folder of a deployment."""
    with stop_signals() as stopping:
        from dsst_agents.runtime.plant.process import run_plant

        run_plant(_load("plant", folder, listen), stopping, fd)


@_role_command
@click.option("--web-fd", type=int, hidden=True, help="The dashboard's, likewise.")
def monitor(folder: Path, listen: str | None, fd: int | None, web_fd: int | None) -> None:
    """Run the monitor, with its dashboard, from its folder of a deployment."""
    with stop_signals() as stopping:
        from dsst_agents.runtime.monitor import Monitor
        from launcher.web.server import serving

        observer = Monitor(_load("monitor", folder, listen))
        with serving(observer, web_fd):
            observer.run(stopping, fd)


COMMANDS = [node, plant, monitor]
