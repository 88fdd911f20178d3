"""From the command's arguments to files. What is to be refused is, before one is written."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from dsst_agents.errors import InputError
from dsst_agents.recording.export import write_whole
from dsst_agents.recording.run import Run, open_recording
from launcher.report.page import draw_all, render
from launcher.report.subject import Subject
from launcher.report.tables import Table

_STATES, _MOST_STATES = 3, 8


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
    """Returns the files written, the page first."""
    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"cannot write the report to {out}: end the name in .html")
    require_writable(out, force)
    runs = [_open(folder) for folder in folders]
    subjects = [
        Subject(run, title, _ticks(ticks, run, at), _states(states, run, at), _node(node, run, at))
        for run, title, at in zip(runs, _titles(runs, folders), folders, strict=True)
    ]
    pictures = draw_all(subjects)
    files = {out: render(subjects, pictures).encode(errors="replace")}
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
    runs: Sequence[Run], ranking: Table, remarks: Sequence[str], out: Path, force: bool
) -> None:
    """For `dsst compare`: its table, and then the report of a run under each tracker."""
    subjects = [
        Subject(run, run.meta["tracker"], range(run.ticks), _states(None, run, out), None)
        for run in runs
    ]
    page = render(subjects, draw_all(subjects), ranking, remarks)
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
    """The first of these that tells the runs apart."""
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
        return list(range(1, min(n, _STATES) + 1))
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
