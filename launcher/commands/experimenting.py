"""The commands that simulate a scenario many times: `sweep` and `compare`."""

import sys
from typing import Any

import click

from dsst_agents.errors import InputError
from launcher.commands import PATH, as_json, combine, dsst, overrides, scenario_options

_experiment_options = combine(
    click.option(
        "--vary",
        multiple=True,
        metavar="KEY=A,B,...",
        help="Values to try, as in network.links.loss=0,0.1,0.3. All combinations are run.",
    ),
    click.option("--seeds", type=click.IntRange(1), default=1, help="How many seeds for each."),
    click.option(
        "--within",
        type=click.FloatRange(0, min_open=True),
        metavar="ERROR",
        help="The error that counts as converged (5% of the state's size).",
    ),
    click.option("-j", "--jobs", type=click.IntRange(1), help="Runs at a time (one per core)."),
    click.option("--cluster", metavar="ADDRESS", help="Run on this Dask scheduler's workers."),
    click.option(
        "--table", type=PATH, metavar="FILE", help="Write the mean errors as .tex or .csv."
    ),
    click.option("--resume", is_flag=True, help="Go on from the runs that --out already has."),
    click.option("--force", is_flag=True, help="Replace files that exist."),
    as_json,
)


def _axes(vary: tuple[str, ...]) -> dict[str, Any]:
    from dsst_agents.scenario import parse_override

    axes = {}
    for text in vary:
        key, equals, values = text.partition("=")
        if not (equals and values.strip()):
            raise InputError(f"--vary {text}: write it as KEY=A,B, as in network.links.loss=0,0.3")
        key, parsed = parse_override(f"{key}=[{values}]")
        if key in axes:
            raise InputError(f"--vary {key} is given twice; list all its values in one")
        axes[key] = parsed
    return axes


@dsst.command()
@scenario_options
@click.option("-o", "--out", type=PATH, metavar="FILE.csv", help="Write each run's row there.")
@_experiment_options
def sweep(
    source: str,
    ticks: int | None,
    tracker: str | None,
    settings: tuple[str, ...],
    vary: tuple[str, ...],
    seeds: int,
    within: float | None,
    **options: Any,
) -> None:
    """Simulate SCENARIO for many values and seeds in parallel, into a table."""
    from dsst_agents.experiments.cases import Experiment
    from launcher.local.experiments import Options, run_sweep

    fixed = overrides(ticks, tracker, settings)
    experiment = Experiment(source, fixed, _axes(vary), seeds, within)
    sys.exit(0 if run_sweep(experiment, Options(**options)) else 1)


@dsst.command()
@click.argument("source", metavar="SCENARIO")
@click.option("--trackers", metavar="A,B,...", help="Names or import paths (all that are bundled).")
@click.option("--ticks", type=click.IntRange(1), metavar="N", help="The run's length.")
@click.option("--set", "settings", multiple=True, metavar="KEY=VALUE", help="Change the scenario.")
@click.option(
    "-o", "--out", type=PATH, metavar="FILE", help="Write .csv, .json or an .html report."
)
@_experiment_options
def compare(
    source: str,
    trackers: str | None,
    ticks: int | None,
    settings: tuple[str, ...],
    vary: tuple[str, ...],
    seeds: int,
    within: float | None,
    **options: Any,
) -> None:
    """Simulate the same plant and seeds under each estimator, into a table."""
    from dsst_agents.experiments.cases import Experiment, usual_trackers
    from dsst_agents.scenario import load_scenario
    from launcher.local.experiments import Options, run_comparison

    fixed = overrides(ticks, None, settings)
    if trackers is None:
        names = usual_trackers(load_scenario(source, fixed))
    else:
        names = [name.strip() for name in trackers.split(",")]
    experiment = Experiment(source, fixed, _axes(vary), seeds, within, names)
    sys.exit(0 if run_comparison(experiment, Options(**options)) else 1)
