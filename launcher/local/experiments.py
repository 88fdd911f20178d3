"""The work of `dsst sweep` and `dsst compare`: their files, their signals and what they print."""

import json
from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import click

from dsst_agents.errors import DsstError, InputError
from dsst_agents.experiments import statistics, tables
from dsst_agents.experiments.cases import Experiment
from dsst_agents.experiments.engine import Engine, start_workers
from dsst_agents.experiments.journal import Journal, write_rows
from dsst_agents.experiments.rows import Row, is_finished
from dsst_agents.recording.export import write_whole
from dsst_agents.recording.run import Run
from dsst_agents.runtime.signals import stop_signals
from dsst_agents.simulation import simulate
from launcher.terminal.experiments import print_comparison, print_means, print_sweep

_PAGES = (".html", ".htm")
_LEVEL = 0.95  # of the intervals, as is usual in papers; Python's `Study.table` takes any


class Options(NamedTuple):
    out: Path | None
    table: Path | None
    jobs: int | None
    cluster: str | None
    resume: bool
    force: bool
    as_json: bool

    @property
    def replaces(self) -> bool:
        return self.force or self.resume


def run_sweep(experiment: Experiment, options: Options) -> bool:
    """Return whether every run got to its end, or was refused."""
    rows, complete = _conduct(experiment, options, options.out)
    if options.as_json:
        click.echo(_json({"rows": rows, "means": _means(experiment, rows)}))
    elif rows:
        print_sweep(rows, experiment.columns)
        print_means(_layout(experiment, rows), _means(experiment, rows))
    return complete


def run_comparison(experiment: Experiment, options: Options) -> bool:
    """Return whether every run got to its end or was refused, and some estimator applies."""
    out = options.out
    if out:
        if out.suffix.lower() not in (".csv", ".json", *_PAGES):
            raise InputError(
                f"cannot write {out}: end the name in .csv, .json or .html, or use --table for .tex"
            )
        if experiment.varied and out.suffix.lower() in _PAGES:
            raise InputError(
                "a report shows one scenario; leave out --vary, or write .csv or .json"
            )
        _require_writable(out, options.replaces)
        if options.resume and not options.force and out.exists() and not _runs_file(out).exists():
            raise InputError(f"cannot resume {out}: its runs are not there, in {_runs_file(out)}")

    def publish(rows: Sequence[Row], runs: Sequence[Run] = ()) -> None:
        if out and rows:
            _write_comparison(_comparison(experiment, rows), runs, out)

    rows, complete = _conduct(experiment, options, out and _runs_file(out), publish)
    result = _comparison(experiment, rows)
    whole = len(rows) == len(experiment.cases)
    paged = out and whole and out.suffix.lower() in _PAGES
    publish(rows, _first_runs(experiment, rows) if paged else ())
    if options.as_json:
        click.echo(_json(result))
    elif rows:
        print_comparison(result["rows"], experiment.varied)
        print_means(_layout(experiment, rows), result["means"])
    return complete and any(row["applies"] for row in result["rows"])


def _require_writable(path: Path, force: bool) -> None:
    from launcher.report.writing import require_writable  # it loads matplotlib

    require_writable(path, force)


def _runs_file(out: Path) -> Path:
    return out.with_name(f"{out.name}.runs.csv")


def _conduct(
    experiment: Experiment,
    options: Options,
    path: Path | None,
    publish: Callable[[Sequence[Row]], None] = lambda rows: None,
) -> tuple[list[Row], bool]:
    """Return the finished rows, and whether none is missing or failed. `path` gets each row."""
    if options.resume and not path:
        raise InputError("--resume goes on from the rows of a file; name it with -o")
    if table := options.table:
        if table.suffix.lower() not in (".tex", ".csv"):
            raise InputError(f"cannot write {table}: end the name in .tex or .csv")
        if table.resolve() in (each.resolve() for each in (path, options.out) if each):
            raise InputError(f"--table and --out both write {table}; give them different names")
        _require_writable(table, options.replaces)
    why = "Interrupted"
    with closing(start_workers(options.jobs, options.cluster)) as workers:
        # The runs of a comparison go with its output, whose name has been checked.
        force = options.force or path != options.out
        journal = Journal(path, experiment, options.resume, force) if path else None
        engine = Engine(experiment, journal)
        with stop_signals() as stopping:
            try:
                engine.run(workers, None, stopping, lambda: publish(engine.rows))
            except DsstError as error:
                why = f"dsst: {error}. Stopped"
    rows, total = engine.rows, len(experiment.cases)
    if table and rows:
        _write_table(experiment, rows, table)
    failed = sum(row["result"] == "failed" for row in rows)
    cure = " The same command with --resume runs them." * bool(path)
    if len(rows) < total:
        click.echo(f"{why} with {total - len(rows)} of {total} runs to go.{cure}", err=True)
    if failed:
        click.echo(f"{failed} of {total} runs failed.{cure}", err=True)
    return rows, len(rows) == total and not failed


def _means(experiment: Experiment, rows: Sequence[Row]) -> list[Row]:
    return statistics.means(rows, experiment.varied, ["error"], _LEVEL)


def _layout(experiment: Experiment, rows: Sequence[Row]) -> tables.Layout:
    return tables.Layout(experiment.varied, ["error"], _LEVEL, statistics.has_truth(rows))


def _comparison(experiment: Experiment, rows: Sequence[Row]) -> dict[str, list[Row]]:
    medians = statistics.medians(rows, experiment.varied, experiment.within)
    return {"rows": medians, "means": _means(experiment, rows), "runs": list(rows)}


def _first_runs(experiment: Experiment, rows: Sequence[Row]) -> list[Run]:
    """Simulate again the first seed of each estimator that finished all, for a report's plots."""
    unfinished = {row["tracker"] for row in rows if not is_finished(row)}
    firsts = {case.variant.labels["tracker"]: case for case in reversed(experiment.cases)}
    shown = [case for name, case in reversed(firsts.items()) if name not in unfinished]
    return [simulate(experiment.load(*case)) for case in shown]


def _json(value: object) -> str:
    return json.dumps(value, indent=2, allow_nan=False)


def _write_text(path: Path, text: str) -> None:
    write_whole(path, lambda file: file.write(text.encode(errors="replace")), force=True)


def _write_table(experiment: Experiment, rows: Sequence[Row], path: Path) -> None:
    means = _means(experiment, rows)
    if path.suffix.lower() == ".tex":
        _write_text(path, tables.latex(_layout(experiment, rows), means))
    else:
        write_rows(path, list(means[0]), means, force=True)


def _write_comparison(result: dict[str, list[Row]], runs: Sequence[Run], out: Path) -> None:
    rows = result["rows"]
    if out.suffix.lower() in _PAGES:
        from launcher.report.writing import write_comparison  # it loads matplotlib

        write_comparison(runs, rows, out, force=True)
    elif out.suffix.lower() == ".json":
        _write_text(out, _json(result))
    else:
        write_rows(out, list(rows[0]), rows, force=True)
