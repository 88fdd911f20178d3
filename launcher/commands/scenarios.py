"""Commands that write and inspect scenarios: list, init, schema, check and fit."""

import csv
import sys
from pathlib import Path
from typing import Any

import click

from dsst_agents.errors import InputError
from launcher.commands import PATH, as_json, dsst, load, print_json, scenario_options
from launcher.terminal.progress import planning_progress


@dsst.command("list")
@as_json
def list_scenarios(as_json: bool) -> None:
    """List the bundled scenarios."""
    from dsst_agents.scenario import bundled_scenarios

    found = bundled_scenarios()
    if as_json:
        return print_json({"scenarios": [{"name": a, "description": b} for a, b in found]})
    width = max((len(name) for name, _ in found), default=0) + 2
    for name, description in found:
        click.echo(f"{name:<{width}}{description}")


@dsst.command()
@click.argument("file", default="scenario.yaml", type=click.Path(path_type=Path, allow_dash=True))
def init(file: Path) -> None:
    """Write a commented starter scenario to FILE (scenario.yaml; - prints it)."""
    from dsst_agents.scenario import starter_scenario

    if str(file) == "-":
        return click.echo(starter_scenario(), nl=False)
    file = file / "scenario.yaml" if file.is_dir() else file
    try:
        with file.open("x", encoding="utf-8") as out:
            out.write(starter_scenario())
    except FileExistsError:
        raise InputError(f"{file} exists already; name another file") from None
    except OSError as error:
        raise InputError(f"cannot write {file}: {error.strerror}") from error
    click.echo(f"Wrote {file}. Next: dsst check {file}")


@dsst.command()
def schema() -> None:
    """Print the JSON Schema of scenarios, for editors."""
    from dsst_agents.scenario import json_schema

    print_json(json_schema())


@dsst.command("check")
@scenario_options
@as_json
def check_scenario(as_json: bool, **scenario: Any) -> None:
    """Say whether SCENARIO is solvable, and how well."""
    from dsst_agents.planning import check
    from launcher.terminal.printing import print_check

    with planning_progress():
        result = check(load(**scenario))
    print_json(result.to_dict()) if as_json else print_check(result)
    sys.exit(0 if result.solvable else 1)


@dsst.command()
@click.argument("log")
@click.option(
    "-o", "--out", required=True, type=PATH, metavar="FILE.yaml",
    help="The scenario to write.",
)  # fmt: skip
@click.option(
    "--max-attacked", required=True, type=click.IntRange(0), metavar="S",
    help="How many sensors may be spoofed.",
)  # fmt: skip
@click.option(
    "--dt", metavar="T", help="Seconds per tick, or a time such as 20ms (the log's step)."
)
@click.option("--states", type=click.IntRange(1), metavar="N", help="The order (chosen for you).")
@click.option("--model", metavar="SCENARIO", help="Keep its A, B and C; fit offsets and noise.")
@click.option("--graph", metavar="G", help="A family, a file or an edge list (a ring of degree 4).")
@click.option(
    "--false-alarms", metavar="SHARE", default="1%",
    help="The share of clean ticks that may have an alarm (1%).",
)  # fmt: skip
@click.option("--columns", metavar="A,B,...", help="The sensors' columns (all that measure).")
@click.option("--inputs", metavar="A,B,...", help="Columns that are known inputs, or none.")
@click.option("--time", metavar="COLUMN", help="The column of times, or none (found by heading).")
@click.option("--unit", metavar="UNIT", help="Its unit, such as ms.")
@click.option("--dates", metavar="ORDER", help="day-first, month-first or year-first.")
@click.option("--zone", metavar="PLACE", help="Whose summer time it follows, as in Europe/Berlin.")
@click.option("--missing", metavar="V,W,...", help="Values for no sample, or A=V, or none.")
@click.option("--unwrap", metavar="A=360,...", help="Columns that wrap, and where; or none.")
@click.option("--spikes", type=click.Choice(["drop", "keep"]), help="In the fit only (drop).")
@click.option("--decimal", metavar="MARK", help="The decimal mark, where LOG leaves it open.")
@click.option("--encoding", metavar="NAME", help="The code page, such as gbk.")
@click.option("--skip-rows", type=click.IntRange(0), metavar="N", help="Lines to leave out on top.")
@click.option("--transpose", is_flag=True, default=None, help="Each row is a sensor.")
@click.option("--force", is_flag=True, help="Replace FILE if it exists.")
@as_json
def fit(
    log: str,
    out: Path,
    max_attacked: int,
    dt: str | None,
    states: int | None,
    model: str | None,
    graph: str | None,
    force: bool,
    as_json: bool,
    false_alarms: str,
    **reading: Any,
) -> None:
    """Write a scenario from LOG, a recording in which no sensor is spoofed."""
    from dsst_agents.fitting.fitted import fit_log
    from dsst_agents.scenario import parse_override
    from launcher.report.writing import require_writable
    from launcher.terminal.printing import print_fit

    if out.suffix.lower() not in (".yaml", ".yml"):
        raise InputError(
            f"cannot write {out}: a scenario is written as YAML; end the name in .yaml"
        )
    require_writable(out, force)
    for key in ("columns", "inputs", "time", "missing", "unwrap"):
        reading[key] = _listed(key, reading[key]) if reading[key] else None
    network = parse_override(f"graph={graph}")[1] if graph and graph[0] in "[{" else graph
    with planning_progress():
        fitted = fit_log(
            log, max_attacked, dt, states, model, network, false_alarms=false_alarms, **reading
        )
    fitted.write(out, force)
    if as_json:
        return print_json({**fitted.figures, "scenario": str(out)})
    print_fit(fitted.figures, out)


def _listed(option: str, text: str) -> Any:
    """Read an option's list, in which a heading with a comma is written in double quotes."""
    if text.lower() in ("none", "false") and option != "columns":
        return False
    items = [item.strip() for item in next(csv.reader([text], skipinitialspace=True))]
    if option in ("missing", "unwrap") and all("=" in item for item in items):
        each: dict[str, list[str]] = {}
        for name, _, value in (item.rpartition("=") for item in items):
            each.setdefault(name.strip(), []).append(value.strip())
        return each
    if option == "unwrap" or (option == "missing" and "=" in text):
        raise InputError(f"--{option} {text}: give each value with its column, as in heading=360")
    values = [int(item) if item.isdecimal() else item for item in items]
    return values[0] if option == "time" and len(values) == 1 else values
