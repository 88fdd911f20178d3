"""The `dsst` command group, and the options and helpers that its commands share.

Each command imports what it needs when it runs, so that `dsst kill` starts quickly.
"""

import json
from collections.abc import Callable, Iterable
from functools import reduce
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from dsst_agents.core.packing import JsonObject
from dsst_agents.errors import Unsolvable
from launcher.terminal.progress import planning_progress

if TYPE_CHECKING:
    from dsst_agents.planning import Plan
    from dsst_agents.scenario import Scenario

Function = TypeVar("Function", bound=Callable[..., Any])

PATH = click.Path(path_type=Path)
force = click.option("--force", is_flag=True, help="Run even what `check` rejects.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="dsst-agents")
def dsst() -> None:
    """Decentralized secure state-tracking: one process per node, some sensors spoofed.

    Start with `dsst run ieee14`. SCENARIO is a path, or a name from `dsst list`.
    Exit status: 0 done, 1 the answer is no, 2 bad input.
    """


def combine(*decorators: Callable[[Any], Any]) -> Callable[[Function], Function]:
    """Return one decorator that acts like `decorators` written one below the other."""
    return lambda function: reduce(lambda f, decorate: decorate(f), reversed(decorators), function)


scenario_options = combine(  # the arguments of `load`
    click.argument("source", metavar="SCENARIO"),
    click.option("--ticks", type=click.IntRange(1), metavar="N", help="The run's length."),
    click.option(
        "--tracker",
        metavar="T",
        help="auto, a bundled estimator such as kalman, or an import path.",
    ),
    click.option(
        "--set",
        "settings",
        multiple=True,
        metavar="KEY=VALUE",
        help="Change the scenario, as in plant.noise.measurement=1e-3.",
    ),
)


def overrides(ticks: int | None, tracker: str | None, settings: Iterable[str]) -> JsonObject:
    from dsst_agents.scenario import parse_override

    flags = {"ticks": ticks, "estimator.tracker": tracker}
    return dict(map(parse_override, settings)) | {k: v for k, v in flags.items() if v is not None}


def load(
    source: str, ticks: int | None, tracker: str | None, settings: Iterable[str]
) -> "Scenario":
    from dsst_agents.scenario import load_scenario

    return load_scenario(source, overrides(ticks, tracker, settings))


def checked_plan(scenario: "Scenario", force: bool, as_json: bool = False) -> "Plan":
    """Plan the scenario. Raise Unsolvable if `dsst check` rejects it, unless `force` is set."""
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


def print_json(value: object) -> None:
    click.echo(json.dumps(value, indent=2, allow_nan=False))
