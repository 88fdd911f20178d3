"""`dsst compare`: a row for each estimator. Runs take turns, so that their CPU times compare."""

import csv
import io
import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from rich.table import Table

from dsst_agents.catalogue import bundled_factories
from dsst_agents.comparison import NO_SCORES, combined, trial
from dsst_agents.core.packing import JsonObject
from dsst_agents.core.text import number
from dsst_agents.errors import InputError
from dsst_agents.planning import make_plan
from dsst_agents.recording.cells import csv_cell
from dsst_agents.recording.export import write_whole
from dsst_agents.recording.run import Run
from dsst_agents.scenario import Scenario, load_scenario
from dsst_agents.simulation import require_simulable
from launcher.report import tables
from launcher.report.writing import require_writable, write_comparison
from launcher.terminal.printing import console, plain
from launcher.terminal.watching import progress_bar

Row = JsonObject  # tracker, applies, reason, truth, and the keys of `Scores`

_OWN = "for the scenario's own tracker"
_HEADS = {
    "error": "error",
    "error_if_spoofed": "if spoofed",
    "bound": "bound",
    "ticks_to_converge": "converges",
    "slowest_recovery": "recovers",
    "bytes_per_link_tick": "bytes",
    "cpu_us_per_node_tick": "CPU, µs",
}
_LEGEND = (
    "Errors are over the last quarter of the run, at honest and at spoofed nodes. Times are in "
    "ticks, until every honest node is within {within}. Bytes are per link and tick, and CPU per "
    "node and tick."
)


def run_comparison(
    source: str,
    fixed: JsonObject,
    trackers: Sequence[str] | None,
    seeds: int,
    within: float | None,
    out: Path | None,
    force: bool,
) -> list[Row]:
    if out:
        if out.suffix.lower() not in (".csv", ".json", ".html", ".htm"):
            raise InputError(f"cannot write {out}: end the name in .csv, .json or .html")
        require_writable(out, force)
    own = load_scenario(source, fixed)
    require_simulable(own)
    names = list(dict.fromkeys(trackers or [own.tracker, *bundled_factories()]))
    # Every mistake shows before any work.
    cases = [[_case(source, fixed, own, name, k) for k in range(seeds)] for name in names]
    rows, runs = [], []
    with progress_bar() as bar:
        task = bar.add_task("compare", total=len(names))
        for scenarios in cases:
            row, run = _row(scenarios, within)
            rows.append(row)
            runs += [run] if run and out else []
            bar.advance(task)
    if out:
        _write(rows, runs, out, force)
    return rows


def _case(source: str, fixed: JsonObject, own: Scenario, tracker: str, k: int) -> Scenario:
    changes = fixed | {"estimator.tracker": tracker, "seed": own.seed + k}
    scenario = load_scenario(source, changes)
    if scenario.tracker == own.tracker or not (scenario.options and own.options):
        return scenario
    # Options that stand under no tracker's name are for the scenario's own, so they are marked.
    marked = load_scenario(
        source, changes | {f"estimator.options.{key}": _OWN for key in own.options}
    )
    kept = {key: value for key, value in (marked.options or {}).items() if value != _OWN}
    return replace(scenario, options=kept or None)


def _row(scenarios: Sequence[Scenario], within: float | None) -> tuple[Row, Run | None]:
    """With the first seed's run, unless the estimator does not apply."""
    row: Row = {
        "tracker": scenarios[0].tracker,
        "applies": True,
        "reason": "",
        "truth": scenarios[0].log is None,
        "within": within,
    }
    first, scores = None, []
    for scenario in scenarios:
        try:
            plan = make_plan(scenario, force=True)
            problems = plan.check.problems
            if not problems:
                run, scored = trial(plan, within)
        except InputError as error:
            problems = [str(error)]
        if problems:
            return row | {"applies": False, "reason": " ".join(problems), **NO_SCORES}, None
        first = first or run
        scores.append(scored)
    return row | dict(combined(scores)), first


def _cells(row: Row) -> list[str]:
    if not row["applies"]:
        return [row["tracker"], "does not apply", *[""] * (len(_HEADS) - 1)]
    cells = {key: number(row[key]) for key in _HEADS}
    if row["truth"] and row["ticks_to_converge"] is None:
        cells["ticks_to_converge"] = "never"
    elif row["truth"] and row["slowest_recovery"] is None:
        cells["slowest_recovery"] = "never"
    for key in ("bytes_per_link_tick", "cpu_us_per_node_tick"):
        cells[key] = "-" if row[key] is None else f"{row[key]:,.0f}"
    return [row["tracker"], *cells.values()]


def _remarks(rows: Sequence[Row]) -> list[str]:
    within = rows[0]["within"]
    remarks = [_LEGEND.format(within=f"{within:g}" if within else "5% of the state's size")]
    if not rows[0]["truth"]:
        remarks.append("A log has no true state, so the error is that of the predicted readings.")
    for row in rows:
        if row["outside_bound"]:
            remarks.append(f"{row['tracker']}: {row['outside_bound']} estimates left their bound.")
        if row["reason"]:
            remarks.append(f"{row['tracker']}: {row['reason']}")
    return remarks


def print_comparison(rows: Sequence[Row]) -> None:
    table = Table("tracker", *_HEADS.values(), box=None, pad_edge=False)
    table.columns[0].overflow = "fold"
    for row in rows:
        table.add_row(*map(plain, _cells(row)))
    out = console()
    out.print(table)
    out.print()
    for remark in _remarks(rows):
        out.print(plain(remark), soft_wrap=True)


def _write(rows: Sequence[Row], runs: Sequence[Run], out: Path, force: bool) -> None:
    if out.suffix.lower() in (".html", ".htm"):
        ranking = tables.Table(["tracker", *_HEADS.values()], list(map(_cells, rows)))
        return write_comparison(runs, ranking, _remarks(rows), out, force)
    text = io.StringIO()
    if out.suffix.lower() == ".json":
        json.dump({"rows": rows}, text, indent=2)
    else:
        table = csv.DictWriter(text, list(rows[0]))
        table.writeheader()
        table.writerows({key: csv_cell(value) for key, value in row.items()} for row in rows)
    write_whole(out, lambda file: file.write(text.getvalue().encode()), force)
