"""Options that several commands share."""

import json
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, TypeVar

import click

from dsst_agents.core.packing import JsonObject

if TYPE_CHECKING:
    from dsst_agents.scenario import Scenario

Function = TypeVar("Function", bound=Callable[..., Any])

as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
which_run = click.option(
    "--run", metavar="DIR", help="The run's recording or deployment folder, if several are live."
)


def scenario_options(function: Function) -> Function:
    """Adds the arguments of `load`."""
    for decorator in (
        click.option(
            "--set",
            "settings",
            multiple=True,
            metavar="KEY=VALUE",
            help="Change the scenario, as in plant.noise.measurement=1e-3.",
        ),
        click.option(
            "--tracker",
            metavar="T",
            help="auto, a bundled estimator such as kalman, or an import path.",
        ),
        click.option("--ticks", type=click.IntRange(1), metavar="N", help="The run's length."),
        click.argument("source", metavar="SCENARIO"),
    ):
        function = decorator(function)
    return function


def overrides(ticks: int | None, tracker: str | None, settings: Iterable[str]) -> JsonObject:
    from dsst_agents.scenario import parse_override

    flags = {"ticks": ticks, "estimator.tracker": tracker}
    return dict(map(parse_override, settings)) | {k: v for k, v in flags.items() if v is not None}


def load(
    source: str, ticks: int | None, tracker: str | None, settings: Iterable[str]
) -> "Scenario":
    from dsst_agents.scenario import load_scenario

    return load_scenario(source, overrides(ticks, tracker, settings))


def print_json(value: object) -> None:
    click.echo(json.dumps(value, indent=2, allow_nan=False))
