"""Write a report: one HTML page that needs no script or other file, and optionally its figures."""

import base64
import os
import re
from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from matplotlib.figure import Figure

from dsst_agents.core.packing import JsonObject
from dsst_agents.errors import InputError
from dsst_agents.recording.export import write_whole
from dsst_agents.recording.run import Run, open_recording
from launcher.display import ranking
from launcher.display.wording import duration
from launcher.report import charts, compared, curves, drawing, tables
from launcher.report.opening import opening
from launcher.report.subject import MOST_INPUTS, MOST_READINGS, Subject, ever
from launcher.report.wrapping import wrapped

_MOST_STATES = 8  # that fit in a figure

FORMATS = {"svg": "image/svg+xml", "pdf": "application/pdf", "png": "image/png"}

_FIGURES: dict[str, Callable[[Subject], Figure | None]] = {
    "readings": curves.readings,
    "error": curves.error,
    "integrity": charts.bound_against_error,
    "suspects": charts.suspects,
    "status": charts.statuses,
    "network": charts.network,
    "states": curves.states,
    "applied": curves.applied_inputs,
    "inputs": curves.unknown_inputs,
    "residuals": curves.residuals,
    "node": curves.node,
    "internals": curves.internals,
    "timing": charts.timing,
}
_COMPARED = {
    "compared-error": compared.errors,
    "compared-tracking": compared.tracking,
}


def write_report(
    folders: Sequence[Path],
    out: Path,
    force: bool = False,
    figures: Path | None = None,
    formats: Sequence[str] = ("pdf",),
    ticks: str | None = None,
    states: str | None = None,
    node: int | None = None,
) -> list[Path]:
    """Check the arguments, then write the files. Return their paths, the page first."""
    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"cannot write the report to {out}: end the name in .html")
    require_writable(out, force)
    runs = [_open(folder) for folder in folders]
    subjects = [
        Subject(run, title, _ticks(ticks, run, at), _states(states, run, at), _node(node, run, at))
        for run, title, at in zip(runs, _titles(runs, folders), folders, strict=True)
    ]
    pictures = _draw_all(subjects)
    files = {out: _render(subjects, pictures).encode(errors="replace")}
    if figures:
        for name, picture in pictures.items():
            files |= {figures / f"{name}.{suffix}": picture.files[suffix] for suffix in formats}
        for path in files:
            _require_free(path, force)
        try:
            figures.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"cannot make the folder {figures}: {error.strerror}; choose another"
            ) from error
    for path, data in files.items():
        _write(path, data, force)
    return list(files)


def write_comparison(
    runs: Sequence[Run], rows: Sequence[JsonObject], out: Path, force: bool
) -> None:
    """Write the page of `dsst compare`: its table, and the report of a run of each estimator."""
    subjects = [Subject(run, run.meta["tracker"], range(run.ticks), [], None) for run in runs]
    page = _render(subjects, _draw_all(subjects), rows)
    _write(out, page.encode(errors="replace"), force)


def require_writable(out: Path, force: bool) -> None:
    if not out.parent.is_dir():
        raise InputError(f"cannot write {out}: there is no folder {out.parent}; make it first")
    _require_free(out, force)


def _write(path: Path, data: bytes, force: bool) -> None:
    write_whole(path, lambda file: file.write(data), force)


def _require_free(path: Path, force: bool) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder; choose another name")
    if os.path.lexists(path) and not force:
        raise InputError(f"{path} exists; choose another name, or replace it with --force")


def _open(folder: Path) -> Run:
    run = open_recording(folder)
    for key, kind in (("edges", list), ("scenario", dict), ("check", dict)):
        if not isinstance(run.meta.get(key), kind):
            raise InputError(f"{folder} is damaged: it has no {key!r}; restore its recording.json")
    return run


def _titles(runs: Sequence[Run], folders: Sequence[Path]) -> list[str]:
    """Name the runs by scenario, estimator or folder, whichever first tells them apart."""
    for titles in (
        [run.meta["name"] for run in runs],
        [run.meta["tracker"] for run in runs],
        [folder.resolve().name for folder in folders],
    ):
        if len(set(titles)) == len(runs):
            return titles
    return [f"{k + 1}: {folder}" for k, folder in enumerate(folders)]


def _ticks(text: str | None, run: Run, folder: Path) -> range:
    if text is None:
        return range(run.ticks)
    if not (found := re.fullmatch(r"([0-9]{0,18}):([0-9]{0,18})", text)):
        raise InputError(f"--ticks {text}: write FROM:TO, as in 300:600, 300: or :600")
    shown = range(run.ticks)[int(found[1] or 0) : int(found[2] or run.ticks)]
    if not shown:
        raise InputError(f"--ticks {text} selects none of the {run.ticks} ticks of {folder}")
    return shown


def _states(text: str | None, run: Run, folder: Path) -> list[int]:
    n = run.meta["n"]
    if text is None:
        return []
    words = [word.strip() for word in text.split(",")]
    if len(words) > _MOST_STATES or not set(words) <= {str(k + 1) for k in range(n)}:
        raise InputError(
            f"--states {text}: list at most {_MOST_STATES}, as in 1,2; {folder} has states 1 to {n}"
        )
    return [int(word) for word in dict.fromkeys(words)]


def _node(node: int | None, run: Run, folder: Path) -> int | None:
    if node is not None and not 1 <= node <= run.meta["p"]:
        raise InputError(f"--node {node}: {folder} has nodes 1 to {run.meta['p']}")
    return node


class Picture(NamedTuple):
    """A finished figure, saved in every format."""

    name: str
    files: dict[str, bytes]  # by suffix

    def address(self, suffix: str) -> str:
        return f"data:{FORMATS[suffix]};base64,{base64.b64encode(self.files[suffix]).decode()}"


def _draw_all(subjects: Sequence[Subject]) -> dict[str, Picture]:
    """Draw each figure that has something to show, keyed by the name of its file."""
    pictures = {}

    def keep(name: str, figure: Figure | None) -> None:
        if figure:
            pictures[name] = Picture(name, {each: drawing.save(figure, each) for each in FORMATS})

    with drawing.styled():
        plotted = [subject for subject in subjects if subject.shown]
        if len(subjects) > 1 and plotted:
            for name, compare in _COMPARED.items():
                keep(name, compare(plotted))
        for prefix, subject in zip(_prefixes(subjects), subjects, strict=True):
            if subject.shown:
                for name, draw in _FIGURES.items():
                    keep(prefix + name, draw(subject))
    return pictures


def _render(
    subjects: Sequence[Subject], pictures: dict[str, Picture], rows: Sequence[JsonObject] = ()
) -> str:
    """Fill in the page. `rows` are the results of `dsst compare`, if any."""
    environment = Environment(
        loader=FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["wrapped"] = wrapped
    judged = {row["tracker"]: row for row in rows}
    return environment.get_template("report.html").render(
        title=", ".join(dict.fromkeys(subject.summary["name"] for subject in subjects)),
        runs=[
            _section(subject, prefix, judged.get(subject.title))
            for subject, prefix in zip(subjects, _prefixes(subjects), strict=True)
        ],
        comparison=_comparison(subjects) if len(subjects) > 1 else None,
        pictures=pictures,
        ranking=_ranking(rows) if rows else None,
        most={
            "suspects": charts.MOST_SUSPECTS,
            "links": charts.MOST_LINKS,
            "inputs": MOST_INPUTS,
            "readings": MOST_READINGS,
            "sensors": curves.MOST_SENSORS,
        },
        version=version("dsst-agents"),
    )


def _prefixes(subjects: Sequence[Subject]) -> list[str]:
    return [f"run{k + 1}-" if len(subjects) > 1 else "" for k in range(len(subjects))]


def _ranking(rows: Sequence[JsonObject]) -> dict[str, Any]:
    return {
        "table": {"head": ranking.HEADS, "rows": ranking.cells(rows), "left_out": 0},
        "findings": ranking.findings(rows),
        "legend": ranking.legend(rows),
    }


def _section(subject: Subject, prefix: str, judged: JsonObject | None) -> dict[str, Any]:
    meta, summary = subject.run.meta, subject.summary
    check = meta["check"]
    return {
        "prefix": prefix,
        "title": subject.title,
        "description": meta["scenario"].get("description"),
        "settings": [
            f"{meta['p']} nodes",
            f"{meta['n']} state{'s' * (meta['n'] > 1)}",
            f"s = {meta['max_attacked']}",
            f"{meta['tracker']} tracker",
            *["signed samples"] * summary["signed"],
            f"{summary['ticks']:,} ticks of {duration(meta['dt'])}",
            *[f"from {subject.names.when(0)}"] * bool(subject.names.start),
            "simulated" if meta["clock"] == "simulate" else meta["clock"],
        ],
        "summary": summary,
        "measure": subject.measure,
        "opening": opening(subject, judged),
        "node": subject.names.nodes([subject.node]).removeprefix("node "),
        "faulty": len(subject.readings),
        "state_at_fault": any(each["state"] for each in subject.in_view),
        "misfits_since": summary["diagnosis"] and subject.names.when(summary["diagnosis"]["since"]),
        "incidents": tables.incidents(subject),
        "marked": len(ever(subject.run.spoofed | subject.run.captured | subject.suspected)),
        "attacked": subject.attacked,
        "headline": tables.headline(subject),
        "inputs": subject.run.u.shape[1],
        "unknown_inputs": subject.run.d.shape[1],
        "states": tables.states(subject),
        "events": tables.events(subject),
        "suspicions": tables.suspicions(subject),
        "misfits": tables.misfits(subject),
        "nodes": tables.nodes(subject),
        "links": tables.links(subject),
        "timing": tables.timing(subject),
        "check": tables.check(subject),
        "remarks": [*check.get("problems", ()), *check.get("notes", ())],
        "scenario": tables.scenario_text(meta),
    }


def _comparison(subjects: Sequence[Subject]) -> dict[str, tables.Table]:
    columns = {
        "figures": [tables.headline(each) | tables.timing(each) for each in subjects],
        "recovery": [tables.recovery_by_event(each) for each in subjects],
        "differences": tables.differences([each.run.meta for each in subjects]),
    }
    return {name: tables.side_by_side(subjects, each) for name, each in columns.items()}
