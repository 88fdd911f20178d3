"""`dsst sweep`: many simulations in parallel, one row of a table each."""

import csv
import itertools
import json
import multiprocessing
import os
import signal
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

from rich.table import Table

from dsst_agents.core.packing import JsonObject
from dsst_agents.core.text import number
from dsst_agents.errors import InputError, Unsolvable
from dsst_agents.recording.cells import csv_cell
from dsst_agents.recording.summary import summarize
from dsst_agents.runtime.signals import stop_signals
from dsst_agents.scenario import load_scenario, parse_override
from dsst_agents.simulation import require_simulable, simulate
from launcher.terminal.printing import console, plain
from launcher.terminal.watching import progress_bar

Row = JsonObject  # its keys are those that the user varies, and `_MEASURED`

_FROM_SUMMARY = (
    "ok",
    "first_all_tracking",
    "tracking_share",
    "median_error",
    "median_bound",
    "bound_violations",
)
_MEASURED = (*_FROM_SUMMARY, "slowest_recovery", "rows", "window", "bytes_per_tick", "verdict")
_OF_A_LOOP = ("control_cost", "loop")  # further columns, if some case has a controller
_WINDOWS_WORKERS = 60  # a pool waits on a handle for each, and Windows allows 63 in all
_SHOWN = {
    "ok": "ok",
    "first_all_tracking": "tracking at",
    "tracking_share": "share",
    "median_error": "error",
    "median_bound": "bound",
    "bound_violations": "outside",
    "slowest_recovery": "recovery",
}


def run_sweep(
    source: str,
    fixed: Row,
    vary: Sequence[str],
    seeds: int,
    jobs: int | None,
    out: Path | None,
) -> list[Row]:
    """The rows in the order of the combinations. Ctrl-C keeps those that are finished."""
    axes = dict(map(_axis, vary))
    cases = []
    columns: tuple[str, ...] = _MEASURED
    for values in itertools.product(*axes.values()):
        varied = dict(zip(axes, values, strict=True))
        scenario = load_scenario(source, fixed | varied)  # every mistake shows before any work
        require_simulable(scenario)
        if scenario.controller:
            columns = (*_MEASURED, *_OF_A_LOOP)
        cases += [varied | {"seed": scenario.seed + k} for k in range(seeds)]
    rows: list[Row] = []
    with ExitStack() as stack:
        table = None
        if out:
            table = csv.DictWriter(stack.enter_context(_create(out)), [*cases[0], *columns])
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
        results = pool.imap(_simulate, [(source, fixed, case, columns) for case in cases])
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


def _create(path: Path) -> IO[str]:
    if path.suffix.lower() != ".csv":
        raise InputError(f"{path}: the table is written as CSV; end the name in .csv")
    try:
        return path.open("x", newline="", encoding="utf-8", buffering=1)
    except FileExistsError:
        raise InputError(f"{path} exists already; name another file") from None
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error


def _cell(value: Any) -> Any:
    return json.dumps(value) if isinstance(value, list | dict) else value


def _simulate(job: tuple[str, Row, Row, tuple[str, ...]]) -> Row:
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
    recoveries = [event["ticks_to_recover"] for event in summary["events"]]
    return row | {
        **{key: value for key, value in summary.items() if key in _FROM_SUMMARY},
        "slowest_recovery": None
        if None in recoveries
        else max(filter(None, recoveries), default=0),
        "rows": run.meta["rows"],
        "window": run.meta["window"],
        "bytes_per_tick": summary["totals"]["bytes_per_tick"],
        "verdict": summary["verdict"],
    }


def _is_json(value: Any) -> bool:
    try:
        return bool(json.dumps(value, allow_nan=False))
    except (ValueError, TypeError):
        return False


def print_table(rows: list[Row]) -> None:
    if not rows:
        return
    varied = [key for key in rows[0] if key not in (*_MEASURED, *_OF_A_LOOP)]
    loop = ["cost", "loop"] if "loop" in rows[0] else []
    table = Table(*map(str, varied), *_SHOWN.values(), *loop, box=None, pad_edge=False)
    for column in table.columns:
        column.overflow = "fold"
    for row in rows:
        cells = ["yes" if row["ok"] else "no", *(number(row[key]) for key in list(_SHOWN)[1:])]
        if loop and row["loop"]:
            cells += [number(row["control_cost"]), row["loop"]]
        table.add_row(*(plain(str(_cell(row[key]))) for key in varied), *cells)
    out = console()
    out.print(table)
    for verdict in dict.fromkeys(row["verdict"] for row in rows if not row["ok"]):
        out.print(verdict, soft_wrap=True)
