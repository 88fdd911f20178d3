"""Commands that run a scenario: run, simulate, sweep and compare."""

import math
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dsst_agents.errors import InputError, Unsolvable
from launcher.commands.options import as_json, load, overrides, print_json, scenario_options
from launcher.terminal.progress import planning_progress

if TYPE_CHECKING:
    from dsst_agents.planning import Plan
    from dsst_agents.protocol.chunks import Clock
    from dsst_agents.protocol.summary import Summary
    from dsst_agents.scenario import Scenario

force = click.option("--force", is_flag=True, help="Run even what `check` rejects.")
_SLOWEST, _FASTEST = 1e-6, 1e9  # enough for a tick a second, from a microsecond's or a year's
_folder = click.Path(path_type=Path)


def checked_plan(scenario: "Scenario", force: bool, as_json: bool) -> "Plan":
    from dsst_agents.planning import make_plan

    with planning_progress():
        plan = make_plan(scenario, force=True)
    if not (plan.check.solvable or force):
        problems = "\n".join(plan.check.problems)
        if as_json:
            print_json({"ok": False, "verdict": problems, "check": plan.check.to_dict()})
        raise Unsolvable(f"{scenario.source}: {problems}\nTo run it anyway, add --force.")
    for note in plan.check.notes:
        click.echo(f"note: {note}", err=True)
    return plan


def _conclude(summary: "Summary", as_json: bool) -> None:
    from launcher.terminal.printing import print_summary

    print_json(summary) if as_json else print_summary(summary)
    sys.exit(0 if summary["ok"] else 1)


@click.command()
@scenario_options
@click.option(
    "--clock",
    type=click.Choice(["realtime", "lockstep"]),
    default="realtime",
    help="Tick by the wall clock (default), or reproducibly and as fast as possible.",
)
@click.option(
    "--speed",
    type=click.FloatRange(_SLOWEST, _FASTEST),
    default=1.0,
    metavar="FACTOR",
    help="The pace of real time: 0.2 is slow motion. Modelled delays stretch with it.",
)
@click.option("--out", type=_folder, metavar="DIR", help="Where to record (a new one in runs/).")
@click.option("--web", metavar="[HOST:]PORT", help="Where the dashboard listens (on loopback).")
@click.option("--web-host", multiple=True, metavar="NAME", help="Another name it answers to.")
@click.option("--no-web", is_flag=True, help="Serve no dashboard.")
@as_json
@force
def run(
    clock: "Clock",
    speed: float,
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
    if math.isnan(speed):
        raise InputError("--speed is not a number; give a factor such as 0.2")
    if speed != 1 and clock == "lockstep":
        raise InputError("lockstep runs as fast as it can; leave out --speed or --clock")
    with planning_progress():
        loaded = load(**scenario)
        if speed != 1 and loaded.live:
            raise InputError("the feed sets the pace of a live plant; leave out --speed")
        plan = checked_plan(loaded, force, as_json)
    address = None if no_web else "0" if web is None else web
    _conclude(run_locally(plan, clock, out, as_json, address, web_host, speed), as_json)


@click.command()
@scenario_options
@click.option("--out", type=_folder, metavar="DIR", help="Where to record (nowhere).")
@as_json
@force
def simulate(out: Path | None, as_json: bool, force: bool, **scenario: Any) -> None:
    """Run SCENARIO in this one process, with the same agents."""
    from dsst_agents.simulation import require_simulable
    from launcher.local.simulating import simulate_with_progress

    with planning_progress():
        loaded = load(**scenario)
        require_simulable(loaded)
        plan = checked_plan(loaded, force, as_json)
    if not as_json:
        sizes = f"{loaded.nodes} nodes in one process, s = {loaded.max_attacked}"
        click.echo(f"{loaded.name}: {sizes}, {plan.describe()}")
    _conclude(simulate_with_progress(plan, out), as_json)


@click.command()
@scenario_options
@click.option(
    "--vary",
    multiple=True,
    metavar="KEY=A,B,...",
    help="Values to try, as in network.links.loss=0,0.1,0.3. All combinations are run.",
)
@click.option("--seeds", type=click.IntRange(1), default=1, help="How many seeds for each.")
@click.option("-j", "--jobs", type=click.IntRange(1), help="Processes (one per core).")
@click.option("-o", "--out", type=_folder, metavar="FILE.csv", help="Write the table there too.")
@as_json
def sweep(
    source: str,
    vary: tuple[str, ...],
    seeds: int,
    jobs: int | None,
    out: Path | None,
    as_json: bool,
    **changes: Any,
) -> None:
    """Simulate SCENARIO for many values and seeds in parallel, into a table."""
    from launcher.local.sweeping import print_table, run_sweep

    rows = run_sweep(source, overrides(**changes), vary, seeds, jobs, out)
    print_json({"rows": rows}) if as_json else print_table(rows)


@click.command()
@click.argument("source", metavar="SCENARIO")
@click.option("--trackers", metavar="A,B,...", help="Names or import paths (all that are bundled).")
@click.option("--seeds", type=click.IntRange(1), default=1, help="How many seeds for each.")
@click.option(
    "--within",
    type=click.FloatRange(0, min_open=True),
    metavar="ERROR",
    help="The error that counts as converged (5% of the state's size).",
)
@click.option("--ticks", type=click.IntRange(1), metavar="N", help="The run's length.")
@click.option("--set", "settings", multiple=True, metavar="KEY=VALUE", help="Change the scenario.")
@click.option(
    "-o", "--out", type=_folder, metavar="FILE", help="Write .csv, .json or an .html report."
)
@click.option("--force", is_flag=True, help="Replace FILE if it exists.")
@as_json
def compare(
    source: str,
    trackers: str | None,
    seeds: int,
    within: float | None,
    ticks: int | None,
    settings: tuple[str, ...],
    out: Path | None,
    force: bool,
    as_json: bool,
) -> None:
    """Simulate the same world and seeds under each estimator, into a table."""
    from launcher.local.comparing import print_comparison, run_comparison

    names = None if trackers is None else [name.strip() for name in trackers.split(",")]
    fixed = overrides(ticks, None, settings)
    rows = run_comparison(source, fixed, names, seeds, within, out, force)
    print_json({"rows": rows}) if as_json else print_comparison(rows)
    sys.exit(0 if any(row["applies"] for row in rows) else 1)


COMMANDS = [run, simulate, sweep, compare]
