"""Commands that write deployments, and commands that run one role of a deployment."""

import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dsst_agents.errors import DsstError, InputError
from dsst_agents.runtime.signals import stop_signals
from launcher.commands import PATH, checked_plan, combine, dsst, force, load, scenario_options
from launcher.commands.speed import check_speed, speed_option
from launcher.display.wording import listing, spoofed_after

if TYPE_CHECKING:
    from dsst_agents.protocol.roles import Speed
    from dsst_agents.scenario import Scenario

_out = click.option("-o", "--out", type=PATH, required=True, metavar="DIR", help="Where to write.")
_replace = click.option(
    "--replace", is_flag=True, help="Replace an earlier deployment's keys and edited files in DIR."
)
_ENDLESS = ("--set", "ticks=null")


def _load(options: dict[str, Any], speed: "Speed") -> tuple["Scenario", bool]:
    """Load the scenario. The flag says that it is a bundled one, which runs until it is stopped."""
    from launcher.deploy.portable import installed_plugins, shared_with_nodes

    endless = not Path(options["source"]).expanduser().is_file() and not (
        options["ticks"] or any(each.partition("=")[0] == "ticks" for each in options["settings"])
    )
    settings = [*options["settings"], *_ENDLESS[1:] * endless]
    scenario = load(**{**options, "settings": settings})
    check_speed(speed, scenario)
    for module in installed_plugins(scenario):
        _note(
            f"{module} is installed here and is not copied; install it wherever the roles "
            "run, or in the image that DSST_BASE names"
        )
    for name in shared_with_nodes(scenario):
        _note(
            f"the nodes need {name}, which plant.actual uses too; to keep the truth from them, "
            "split it"
        )
    if scenario.sensor_source and scenario.ticks and not scenario.start:
        _note(
            f"the {scenario.ticks} ticks count from when the keys are made, whenever the nodes are "
            "started; for a run without an end, add --set ticks=null"
        )
    if endless and len(spoofed := spoofed_after(scenario.events)) >= scenario.max_attacked > 0:
        _note(
            f"the scenario itself spoofs {listing(spoofed)}, which uses up s = "
            f"{scenario.max_attacked}; give `dsst clear` before you spoof others"
        )
    return scenario, endless


def _note(text: str) -> None:
    click.echo(f"note: {text}", err=True)


def _length(scenario: "Scenario") -> str:
    length = "until stopped" if scenario.ticks is None else f"for {scenario.ticks} ticks"
    return f"{scenario.name} on {scenario.nodes} nodes, {length}"


@dsst.command()
@scenario_options
@_out
@click.option("--swarm", is_flag=True, help="Write a stack for Docker Swarm instead.")
@click.option(
    "--place",
    "places",
    multiple=True,
    metavar="ROLES=HOST",
    help="With --swarm: pin roles to a host, as in node-1,node-2=alpha or 'node-*=beta'.",
)
@click.option("--no-monitor", is_flag=True, help="With plant.source: run only the nodes.")
@speed_option
@_replace
@force
def compose(
    out: Path,
    swarm: bool,
    places: tuple[str, ...],
    no_monitor: bool,
    speed: "Speed",
    replace: bool,
    force: bool,
    **options: Any,
) -> None:
    """Write DIR/docker-compose.yml for SCENARIO, and what it needs.

    A bundled scenario runs until stopped, unless --ticks is given.
    """
    from dsst_agents.control.containers import DEFAULT_STACK
    from launcher.deploy import docker
    from launcher.deploy.folders import role_names, write_folder

    if places and not swarm:
        raise InputError("--place is for several hosts; add --swarm")
    scenario, endless = _load(options, speed)
    if no_monitor and not scenario.sensor_source:
        raise InputError("--no-monitor is for nodes that read their own sensors; see plant.source")
    plan = checked_plan(scenario, force)
    if swarm:
        write_folder(out, *docker.stack_folder(plan, places, speed, not no_monitor), replace)
        steps = [
            f"docker build -t {docker.TAG} .    # every host needs this image",
            f"docker stack deploy --resolve-image never -c stack.yml {DEFAULT_STACK}",
        ]
        if subnet := docker.swarm_subnet(len(role_names(scenario))):
            _note(
                f"Swarm's default subnet is too small, so the stack takes {subnet}; if that is in "
                "use, name another as large in DSST_SUBNET"
            )
    else:
        flags = [*_ENDLESS * endless, *["--force"] * force, *["--speed", str(speed)] * (speed != 1)]
        write_folder(out, docker.compose_folder(scenario, flags, not no_monitor), {}, replace)
        steps = ["docker compose up --build"]
    if warning := docker.arp_warning(plan.design, swarm):
        click.echo(f"warning: {warning}", err=True)
    click.echo(f"Wrote {out}: {_length(scenario)}. To start it:")
    for step in (f"cd {shlex.quote(str(out))}", *steps):
        click.echo(f"  {step}")


@dsst.command()
@scenario_options
@click.argument("addresses", type=PATH)
@_out
@click.option(
    "--web-port",
    type=click.IntRange(0, 65535),
    default=8750,
    metavar="PORT",
    help="The dashboard's, on the loopback of the monitor's machine (8750); 0 for none.",
)
@speed_option
@_replace
@force
def deploy(
    addresses: Path,
    out: Path,
    web_port: int,
    speed: "Speed",
    replace: bool,
    force: bool,
    **options: Any,
) -> None:
    """Write a folder for each role of SCENARIO, to start by hand on any machines.

    ADDRESSES is a file with a line such as `node-1 10.0.0.5:7000` for each node, the plant and the
    monitor. With plant.source there is no plant, and the monitor may be left out. A bundled
    scenario runs until stopped, unless --ticks is given.
    """
    from dsst_agents.protocol.roles import MONITOR, PLANT
    from launcher.deploy.folders import role_names, write_folder
    from launcher.deploy.portable import host_folders, read_addresses

    scenario, _ = _load(options, speed)
    listed = read_addresses(addresses, role_names(scenario))
    plan = checked_plan(scenario, force)
    write_folder(out, {}, host_folders(plan, listed, web_port, speed), replace)
    central = "".join(f"  dsst {name} {name}\n" for name in (PLANT, MONITOR) if name in listed)
    click.echo(
        f"Wrote {out}: {_length(scenario)}.\n"
        "Give each machine only the folders of its own roles, and start them in any order:\n"
        f"{central}  dsst node node-1    # and so on"
    )
    if central:
        run = shlex.quote(str(out))
        click.echo(f"The folder control holds the key for commands: dsst status --run {run}")
    elif not scenario.output:
        click.echo("There is no monitor, so each node prints its estimates as lines of JSON.")


@dsst.command()
@click.argument("folder", metavar="[DIR]", type=PATH, default=".")
@click.option("-o", "--out", type=PATH, default="runs", metavar="DIR", help="Where to (runs).")
@click.option("--project", metavar="NAME", help="The Compose project's name, or the stack's.")
def fetch(folder: Path, out: Path, project: str | None) -> None:
    """Copy the recordings of the containers of DIR out of Docker, whether they are up or down."""
    from dsst_agents.control.containers import fetch_recordings

    recordings = fetch_recordings(folder, out, project)
    if not recordings:
        raise DsstError("the monitor has recorded nothing yet; see its log")
    for recording in recordings:
        click.echo(f"Copied {recording}")
    click.echo(f"To read the newest: dsst summary {shlex.quote(str(recordings[-1]))}")


@dsst.command(hidden=True)
@scenario_options
@click.option("--volumes", type=PATH, default="/roles")
@speed_option
@force
def provision(volumes: Path, speed: "Speed", force: bool, **options: Any) -> None:
    """Fill the roles' volumes. This is the Compose service `setup`."""
    from launcher.deploy.volumes import fill_volumes

    scenario = load(**options)
    check_speed(speed, scenario)
    click.echo(fill_volumes(scenario, lambda: checked_plan(scenario, force), volumes, speed))


@dsst.command(hidden=True)
def enter() -> None:
    """Run the role whose folder this container was given."""
    with stop_signals() as stopping:
        from launcher.deploy import entry

        sys.exit(entry.enter(stopping))


@dsst.command(hidden=True)
@click.option("--run", type=PATH, envvar="DSST_RUN", required=True)
def relay(run: Path) -> None:
    """Pass on the requests of `dsst` on the host, from standard input."""
    from dsst_agents.control.containers import serve_relay
    from dsst_agents.runtime.asking import Asker
    from dsst_agents.runtime.folder import load_role
    from dsst_agents.runtime.transport import Transport

    with Transport(load_role(run)) as transport:
        serve_relay(Asker(transport), sys.stdin.buffer, sys.stdout.buffer)


_role_command = combine(
    dsst.command(),
    click.argument("folder", metavar="DIR", type=PATH),
    click.option("--listen", metavar="HOST:PORT", help="Listen here, not where DIR says."),
    click.option("--fd", type=int, hidden=True, help="A socket that is listening already."),
)


def _run_role(
    kind: str, folder: Path, listen: str | None, fd: int | None, web_fd: int | None = None
) -> None:
    with stop_signals() as stopping:
        from dsst_agents.runtime.folder import load_role
        from launcher.deploy.entry import run_role

        role = load_role(folder, listen)
        if role.name.partition("-")[0] != kind:
            raise InputError(f"{folder} is the folder of {role.name}, not of a {kind}")
        run_role(role, stopping, fd, web_fd)


@_role_command
def node(**options: Any) -> None:
    """Run one node from its folder of a deployment."""
    _run_role("node", **options)


@_role_command
def plant(**options: Any) -> None:
    """Run the plant from its folder of a deployment."""
    _run_role("plant", **options)


@_role_command
@click.option("--web-fd", type=int, hidden=True, help="The dashboard's, likewise.")
def monitor(**options: Any) -> None:
    """Run the monitor, with its dashboard, from its folder of a deployment."""
    _run_role("monitor", **options)
