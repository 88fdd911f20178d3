"""Commands that run a scenario, and commands that read the recording of a run."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dsst_agents.errors import InputError
from launcher.commands import (
    PATH,
    as_json,
    checked_plan,
    dsst,
    force,
    load,
    print_json,
    scenario_options,
)
from launcher.commands.speed import FASTEST, SLOWEST, check_speed, speed_option
from launcher.terminal.progress import planning_progress

if TYPE_CHECKING:
    from dsst_agents.protocol.chunks import Clock
    from dsst_agents.protocol.roles import Speed
    from dsst_agents.protocol.summary import Summary

_recording = click.argument("folder", metavar="DIR", type=PATH)


def _print_and_exit(summary: "Summary", as_json: bool) -> None:
    from launcher.terminal.printing import print_summary

    print_json(summary) if as_json else print_summary(summary)
    sys.exit(0 if summary["ok"] else 1)


@dsst.command()
@scenario_options
@click.option(
    "--clock",
    type=click.Choice(["realtime", "lockstep"]),
    default="realtime",
    help="Tick by the wall clock (default), or reproducibly and as fast as possible.",
)
@speed_option
@click.option("--out", type=PATH, metavar="DIR", help="Where to record (a new one in runs/).")
@click.option("--web", metavar="[HOST:]PORT", help="Where the dashboard listens (on loopback).")
@click.option("--web-host", multiple=True, metavar="NAME", help="Another name it answers to.")
@click.option("--no-web", is_flag=True, help="Serve no dashboard.")
@as_json
@force
def run(
    clock: "Clock",
    speed: "Speed",
    out: Path | None,
    web: str | None,
    web_host: tuple[str, ...],
    no_web: bool,
    as_json: bool,
    force: bool,
    **scenario: Any,
) -> None:
    """Run SCENARIO with one OS process per node, plus plant and monitor."""
    from launcher.local.running import run_locally

    if no_web and (web is not None or web_host):
        raise InputError("--no-web turns the dashboard off; leave out --web and --web-host")
    if speed != 1 and clock == "lockstep":
        raise InputError("lockstep runs as fast as it can; leave out --speed or --clock")
    with planning_progress():
        loaded = load(**scenario)
        check_speed(speed, loaded)
        if loaded.sensor_source and clock == "lockstep":
            raise InputError("real sensors keep to real time; leave out --clock")
        plan = checked_plan(loaded, force, as_json)
    address = None if no_web else "0" if web is None else web
    _print_and_exit(run_locally(plan, clock, out, as_json, address, web_host, speed), as_json)


@dsst.command()
@scenario_options
@click.option("--out", type=PATH, metavar="DIR", help="Where to record (nowhere).")
@as_json
@force
def simulate(out: Path | None, as_json: bool, force: bool, **scenario: Any) -> None:
    """Run SCENARIO in this one process, with the same nodes."""
    from dsst_agents.simulation import require_simulable
    from launcher.local.simulations import simulate_with_progress

    with planning_progress():
        loaded = load(**scenario)
        require_simulable(loaded)
        plan = checked_plan(loaded, force, as_json)
    if not as_json:
        sizes = f"{loaded.nodes} nodes in one process, s = {loaded.max_attacked}"
        click.echo(f"{loaded.name}: {sizes}, {plan.describe()}")
    _print_and_exit(simulate_with_progress(plan, out), as_json)


@dsst.command()
@scenario_options
@click.option("--mqtt", required=True, metavar="URL", help="The broker, as in mqtt://host:1883.")
@click.option("--topic", required=True, help="With {label}, {node} or {reading}.")
@click.option(
    "--stamped", is_flag=True, help='Send {"value": ..., "time": ...}, not plain numbers.'
)
@click.option(
    "--speed",
    type=click.FloatRange(SLOWEST, FASTEST),
    default=1.0,
    metavar="FACTOR",
    help="The pace of real time. Give the nodes the same.",
)
def play(mqtt: str, topic: str, stamped: bool, speed: float, **scenario: Any) -> None:
    """Publish the readings of SCENARIO's log or plant to a broker, with its spoofs."""
    from dsst_agents.runtime.signals import stop_signals
    from launcher.local import playing

    loaded = load(**scenario)
    if events := playing.unplayed(loaded):
        text = f"{len(events)} of the events act on nodes or links, and are left out"
        click.echo(f"note: {text}", err=True)
    with stop_signals() as stopping:
        ticks = playing.play(loaded, mqtt, topic, speed, stamped, stopping)
    click.echo(f"Played {ticks} ticks of {loaded.name}.")


@dsst.command()
@_recording
@click.option("--links", is_flag=True, help="Show every link, not only the worst.")
@as_json
def summary(folder: Path, links: bool, as_json: bool) -> None:
    """Print the verdict, recovery times and link timing of the recording in DIR."""
    from dsst_agents.recording.run import open_recording
    from dsst_agents.recording.summary import summarize
    from launcher.terminal.printing import print_summary

    result = summarize(open_recording(folder))
    print_json(result) if as_json else print_summary(result, all_links=links)


@dsst.command()
@_recording
@click.option("-o", "--out", type=PATH, metavar="FILE.csv", help="Write them there as a table.")
@click.option("--force", is_flag=True, help="Replace FILE if it exists.")
@as_json
def incidents(folder: Path, out: Path | None, force: bool, as_json: bool) -> None:
    """List what went wrong in the recording in DIR, when, and by how much."""
    from dsst_agents.recording.incidents import write_csv
    from dsst_agents.recording.run import open_recording
    from launcher.terminal.printing import print_incidents

    if out and out.suffix.lower() != ".csv":
        raise InputError(f"cannot write {out}: end the name in .csv, or print JSON with --json")
    run = open_recording(folder)
    found = run.summary()["incidents"]
    if out:
        write_csv(found, run.meta, out, force)
    print_json({"incidents": found}) if as_json else print_incidents(found)
    if not (found or as_json):
        click.echo(f"No incidents in {run.ticks} ticks.")
    for note in (*run.failures, *run.notes):
        click.echo(f"note: {note}", err=True)


@dsst.command("export")
@_recording
@click.argument("file", type=PATH)
@click.option("--force", is_flag=True, help="Replace FILE if it exists.")
def export_recording(folder: Path, file: Path, force: bool) -> None:
    """Write the recording in DIR as .npz, .mat or .csv, or as a .yaml scenario that repeats it."""
    from dsst_agents.recording.export import export
    from dsst_agents.recording.run import open_recording

    run = open_recording(folder)
    export(run, file, force)
    for note in run.notes:
        click.echo(f"note: {note}", err=True)
    click.echo(f"Wrote {file}: {run.ticks} ticks.")


@dsst.command()
@click.argument("folders", metavar="DIR...", nargs=-1, required=True, type=PATH)
@click.option(
    "-o", "--out", type=PATH, default="report.html", metavar="FILE.html", help="(report.html)"
)
@click.option("--figures", type=PATH, metavar="FOLDER", help="Also write each figure there.")
@click.option(
    "--format",
    "formats",
    type=click.Choice(["svg", "pdf", "png"], case_sensitive=False),
    multiple=True,
    help="For --figures (pdf); may be repeated.",
)
@click.option("--ticks", metavar="FROM:TO", help="Plot only these ticks, as in 300:600.")
@click.option(
    "--states", metavar="K,K,...", help="The states to plot (those at fault or with a limit)."
)
@click.option("--node", type=int, metavar="N", help="The node to plot (the one at fault).")
@click.option("--force", is_flag=True, help="Replace files that exist.")
def report(figures: Path | None, formats: tuple[str, ...], **options: Any) -> None:
    """Write the recording in DIR as one page of plots. Several DIRs are compared."""
    if formats and not figures:
        raise InputError("--format goes with --figures FOLDER; the page holds every format")
    from launcher.report.writing import write_report

    page, *files = write_report(figures=figures, formats=formats or ("pdf",), **options)
    click.echo(f"Wrote {page}" + (f", and {len(files)} files in {figures}." if figures else "."))
