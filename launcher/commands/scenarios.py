"""Commands about scenarios: list, init, schema and check."""

import sys
from pathlib import Path
from typing import Any

import click

from dsst_agents.errors import InputError
from launcher.commands.options import as_json, load, print_json, scenario_options


@click.command("list")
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


@click.command()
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


@click.command()
def schema() -> None:
    """Print the JSON Schema of scenarios, for editors."""
    from dsst_agents.scenario import json_schema

    print_json(json_schema())


@click.command("check")
@scenario_options
@as_json
def check_scenario(as_json: bool, **scenario: Any) -> None:
    """Say whether SCENARIO is solvable, and how well."""
    from dsst_agents.planning import check
    from launcher.terminal.printing import print_check
    from launcher.terminal.progress import planning_progress

    with planning_progress():
        result = check(load(**scenario))
    print_json(result.to_dict()) if as_json else print_check(result)
    sys.exit(0 if result.solvable else 1)


COMMANDS = [list_scenarios, init, schema, check_scenario]
