"""The work of `dsst simulate`, `dsst sweep` and `dsst compare`, which need no role processes."""

import csv
import io
import itertools
import json
import multiprocessing
import os
import signal
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

from rich.table import Table

from dsst_agents.catalogue import bundled_factories
from dsst_agents.comparison import NO_SCORES, combined, judge, trial, worst
from dsst_agents.core.packing import JsonObject
from dsst_agents.core.text import number
from dsst_agents.errors import InputError, Unsolvable
from dsst_agents.planning import Plan, make_plan
from dsst_agents.protocol.chunks import Chunk
from dsst_agents.protocol.summary import Summary
from dsst_agents.recording.export import csv_cell, write_whole
from dsst_agents.recording.names import Names
from dsst_agents.recording.run import Run
from dsst_agents.recording.summary import summarize
from dsst_agents.recording.writer import Writer, create_recording
from dsst_agents.runtime.signals import stop_signals
from dsst_agents.scenario import Scenario, load_scenario, parse_override
from dsst_agents.simulation import Simulation, require_simulable, simulate
from launcher.display import ranking
from launcher.display.plots import shared_unit
from launcher.terminal.printing import console, plain
from launcher.terminal.watching import progress_bar

Row = JsonObject  # a row of the table of a sweep or a comparison, by column

_SWEEP_HEADS = {
    "ok": "ok",
    "first_all_tracking": "tracking at",
    "tracking_share": "share",
    "median_error": "error",
    "median_bound": "bound",
    "bound_violations": "outside",
    "slowest_recovery": "recovery",
}
_MEASURED = (*_SWEEP_HEADS, "rows", "window", "bytes_per_tick", "verdict")
_LOOP_COLUMNS = ("control_cost", "loop")  # further columns, if some case has a controller
# A further column, if some case has a capture: `outside` does not count what is not covered.
_UNCOVERED = "bound_violations_beyond_s"
_WINDOWS_WORKERS = 60  # a pool waits on a handle for each, and Windows allows 63 in all

_OWN = "for the scenario's own tracker"
_STYLES = {"": "", "best": "bold", "good": "green", "caution": "yellow", "bad": "red"}
_UNJUDGED: Row = {"result": None, "finding": "", "failed_at": None, "unit": ""}


def simulate_with_progress(plan: Plan, out: Path | None) -> Summary:
    """Simulate, record into `out` if given, and return the summary. Ctrl-C ends the run early."""
    meta = plan.meta("simulate")
    with stop_signals() as stopping, ExitStack() as stack:
        writer = None
        if out:
            create_recording(out, meta)
            writer = stack.enter_context(Writer(out))
        bar = stack.enter_context(progress_bar())
        task = bar.add_task(meta["name"], total=meta["ticks"])

        def chunks() -> Iterator[Chunk]:
            for chunk in Simulation(plan).chunks(stopping):
                if chunk["kind"] == "truth":
                    bar.advance(task, len(chunk["x"]))
                    if writer:
                        writer.flush()
                if writer:
                    writer.write(chunk)
                yield chunk

        run = Run(meta, chunks())
    summary: Summary = {**summarize(run), "recording": str(out) if out else None}
    if writer and writer.error:
        summary["ok"] = False
        summary["verdict"] = f"{writer.error}. {summary['verdict']}"
    return summary


def run_sweep(
    source: str, fixed: Row, vary: Sequence[str], seeds: int, jobs: int | None, out: Path | None
) -> list[Row]:
    """Simulate every combination in parallel, a row each. Ctrl-C keeps the finished rows."""
    axes = dict(map(_axis, vary))
    cases = []
    columns: tuple[str, ...] = _MEASURED
    captures = False
    for values in itertools.product(*axes.values()):
        varied = dict(zip(axes, values, strict=True))
        scenario = load_scenario(source, fixed | varied)  # raises before any case has run
        require_simulable(scenario)
        if scenario.controller:
            columns = (*_MEASURED, *_LOOP_COLUMNS)
        captures |= any("capture" in event for event in scenario.events)
        cases += [varied | {"seed": scenario.seed + k} for k in range(seeds)]
    # These are last, so that the released columns keep their places.
    columns = (*columns, "failed_at", *[_UNCOVERED] * captures)
    rows: list[Row] = []
    with ExitStack() as stack:
        table = None
        if out:
            table = csv.DictWriter(stack.enter_context(_create_csv(out)), [*cases[0], *columns])
            table.writeheader()
        workers = min(jobs or os.cpu_count() or 1, len(cases))
        workers = min(workers, _WINDOWS_WORKERS) if os.name == "nt" else workers
        context = multiprocessing.get_context("spawn")
        pool = stack.enter_context(
            context.Pool(workers, signal.signal, (signal.SIGINT, signal.SIG_IGN))
        )
        stopping = stack.enter_context(stop_signals())
        bar = stack.enter_context(progress_bar())
        task = bar.add_task("sweep", total=len(cases))
        results = pool.imap(_sweep_row, [(source, fixed, case, columns) for case in cases])
        while len(rows) < len(cases) and not stopping():
            try:
                rows.append(results.next(0.2))
            except multiprocessing.TimeoutError:
                continue
            bar.advance(task)
            if table:
                table.writerow({key: csv_cell(value) for key, value in rows[-1].items()})
    return rows


def _axis(text: str) -> tuple[str, list[Any]]:
    key, equals, values = text.partition("=")
    if not (equals and values.strip()):
        raise InputError(f"--vary {text}: write it as KEY=A,B, as in network.links.loss=0,0.3")
    return parse_override(f"{key}=[{values}]")


def _create_csv(path: Path) -> IO[str]:
    if path.suffix.lower() != ".csv":
        raise InputError(f"{path}: the table is written as CSV; end the name in .csv")
    try:
        return path.open("x", newline="", encoding="utf-8", buffering=1)
    except FileExistsError:
        raise InputError(f"{path} exists already; name another file") from None
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error


def _sweep_row(job: tuple[str, Row, Row, tuple[str, ...]]) -> Row:
    source, fixed, case, columns = job
    row = {key: value if _is_json(value) else str(value) for key, value in case.items()}
    row |= dict.fromkeys(columns)
    try:
        run = simulate(load_scenario(source, fixed | case), progress=False)
    except (Unsolvable, InputError) as error:
        return row | {"ok": False, "verdict": f"Refused: {error}"}
    summary = summarize(run)
    if control := summary.get("control"):
        row |= {"control_cost": control["cost"], "loop": control["outcome"]}
    if _UNCOVERED in columns:
        row[_UNCOVERED] = summary["bound_violations_beyond_s"]
    recoveries = [event["ticks_to_recover"] for event in summary["events"]]
    slowest = None if None in recoveries else max(filter(None, recoveries), default=0)
    return row | {
        **{key: value for key, value in summary.items() if key in _SWEEP_HEADS},
        "slowest_recovery": slowest,
        "rows": run.meta["rows"],
        "window": run.meta["window"],
        "bytes_per_tick": summary["totals"]["bytes_per_tick"],
        "verdict": summary["verdict"],
        "failed_at": summary["failed_at"],
    }


def _is_json(value: Any) -> bool:
    try:
        return bool(json.dumps(value, allow_nan=False))
    except (ValueError, TypeError):
        return False


def print_sweep(rows: list[Row]) -> None:
    if not rows:
        return
    results = *_MEASURED, *_LOOP_COLUMNS, "failed_at", _UNCOVERED
    varied = [key for key in rows[0] if key not in results]
    loop = ["cost", "loop"] if "loop" in rows[0] else []
    failed = ["plant failed at"] * any(row["failed_at"] is not None for row in rows)
    uncovered = ["outside, not covered"] * (_UNCOVERED in rows[0])
    heads = *map(str, varied), *_SWEEP_HEADS.values(), *loop, *failed, *uncovered
    table = Table(*heads, box=None, pad_edge=False)
    for column in table.columns:
        column.overflow = "fold"
    for row in rows:
        cells = [
            "yes" if row["ok"] else "no",
            *(number(row[key]) for key in list(_SWEEP_HEADS)[1:]),
        ]
        cells += [number(row["control_cost"]), row["loop"] or "-"] if loop else []
        cells += [number(row["failed_at"])] * len(failed)
        cells += [number(row.get(_UNCOVERED))] * len(uncovered)
        values = (json.dumps(v) if isinstance(v, list | dict) else v for v in map(row.get, varied))
        style = "red" if row["failed_at"] is not None or row.get(_UNCOVERED) else None
        table.add_row(*(plain(str(value)) for value in values), *cells, style=style)
    out = console()
    out.print(table)
    for verdict in dict.fromkeys(
        row["verdict"] for row in rows if not row["ok"] or row.get(_UNCOVERED)
    ):
        out.print(plain(verdict), soft_wrap=True)


def run_comparison(
    source: str,
    fixed: JsonObject,
    trackers: str | None,
    seeds: int,
    within: float | None,
    out: Path | None,
    force: bool,
) -> list[Row]:
    """Return a row for each estimator. They run one at a time, so that CPU times compare."""
    # Imported here, so that a simulation and the workers of a sweep do not load matplotlib.
    from launcher.report.writing import require_writable

    if out:
        if out.suffix.lower() not in (".csv", ".json", ".html", ".htm"):
            raise InputError(f"cannot write {out}: end the name in .csv, .json or .html")
        require_writable(out, force)
    own = load_scenario(source, fixed)
    require_simulable(own)
    names = [own.tracker, *bundled_factories()] if trackers is None else trackers.split(",")
    names = list(dict.fromkeys(name.strip() for name in names))
    # Load every case first, so that a mistake is reported before anything has run.
    cases = [[_case(source, fixed, own, name, k) for k in range(seeds)] for name in names]
    rows, runs = [], []
    with progress_bar() as bar:
        task = bar.add_task("compare", total=len(names))
        for scenarios in cases:
            row, run = _comparison_row(scenarios, within)
            rows.append(row)
            runs += [run] if run and out else []
            bar.advance(task)
    if out:
        _write_comparison(rows, runs, out, force)
    return rows


def _case(source: str, fixed: JsonObject, own: Scenario, tracker: str, k: int) -> Scenario:
    changes = fixed | {"estimator.tracker": tracker, "seed": own.seed + k}
    scenario = load_scenario(source, changes)
    if scenario.tracker == own.tracker or not (scenario.options and own.options):
        return scenario
    # Options that name no tracker belong to the scenario's own one. Mark them, then drop them.
    marked = load_scenario(
        source, changes | {f"estimator.options.{key}": _OWN for key in own.options}
    )
    kept = {key: value for key, value in (marked.options or {}).items() if value != _OWN}
    return replace(scenario, options=kept or None)


def _comparison_row(scenarios: Sequence[Scenario], within: float | None) -> tuple[Row, Run | None]:
    """Score one estimator over all seeds. Also return the first seed's run, if it applies."""
    row: Row = {
        "tracker": scenarios[0].tracker,
        "applies": True,
        "reason": "",
        "truth": scenarios[0].log is None,
        "within": within,
    }
    first, scores, findings = None, [], []
    for scenario in scenarios:
        try:
            plan = make_plan(scenario, force=True)
            problems = plan.check.problems
            if not problems:
                tried = trial(plan, within)
        except InputError as error:
            problems = [str(error)]
        if problems:
            refusal = {"applies": False, "reason": " ".join(problems)}
            return row | refusal | dict(NO_SCORES) | _UNJUDGED, None
        first = first or tried.run
        scores.append(tried.scores)
        findings.append(judge(plan, tried, within))
    result, text, failed_at = findings[k := worst(findings)]
    if text and len(scenarios) > 1:
        count = sum(each.result == result for each in findings)
        text += f" That is with seed {scenarios[k].seed}; {count} of {len(findings)} seeds end so."
    names = Names(tried.run.meta)
    unit = shared_unit(names.states if row["truth"] else names.readings)
    judged = {"result": result, "finding": text, "failed_at": failed_at, "unit": unit}
    return row | dict(combined(scores)) | judged, first


def print_comparison(rows: Sequence[Row]) -> None:
    table = Table(*ranking.HEADS, box=None, pad_edge=False)
    table.columns[0].overflow = "fold"
    for column in table.columns[2:]:
        column.no_wrap = True
    for cells in ranking.cells(rows):
        table.add_row(*(plain(cell.text, _STYLES[cell.kind]) for cell in cells))
    out = console()
    out.print(table)
    out.print()
    for cell in ranking.findings(rows):
        out.print(plain(cell.text, _STYLES[cell.kind]), soft_wrap=True)
    for remark in ranking.legend(rows):
        out.print(plain(remark), soft_wrap=True)


def _write_comparison(rows: Sequence[Row], runs: Sequence[Run], out: Path, force: bool) -> None:
    if out.suffix.lower() in (".html", ".htm"):
        from launcher.report.writing import write_comparison

        return write_comparison(runs, rows, out, force)
    text = io.StringIO()
    if out.suffix.lower() == ".json":
        json.dump({"rows": rows}, text, indent=2)
    else:
        table = csv.DictWriter(text, list(rows[0]))
        table.writeheader()
        table.writerows({key: csv_cell(value) for key, value in row.items()} for row in rows)
    write_whole(out, lambda file: file.write(text.getvalue().encode()), force)
