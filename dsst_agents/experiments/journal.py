"""The CSV file of an experiment's rows, which gets each row as it finishes and can be resumed."""

import csv
import io
import logging
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from dsst_agents.errors import InputError
from dsst_agents.experiments.cases import FINGERPRINT_LENGTH, Case, Experiment
from dsst_agents.experiments.rows import MEASURED, TEXTS, Row
from dsst_agents.recording.export import csv_cell, write_whole

_log = logging.getLogger(__name__)


def csv_bytes(lines: Iterable[Iterable[object]]) -> bytes:
    """Return CSV in which no text is a formula to a spreadsheet."""
    text = io.StringIO()
    csv.writer(text).writerows(map(csv_cell, line) for line in lines)
    return text.getvalue().encode(errors="replace")


def write_rows(path: Path, columns: Sequence[str], rows: Iterable[Row], force: bool) -> None:
    data = csv_bytes([columns, *([row[key] for key in columns] for row in rows)])
    write_whole(path, lambda file: file.write(data), force)


class Journal:
    """Opens `path` for an experiment. `kept` has the rows that a resumed one need not run again."""

    def __init__(
        self, path: Path, experiment: Experiment, resume: bool, force: bool = False
    ) -> None:
        if path.suffix.lower() != ".csv":
            raise InputError(f"{path}: the table is written as CSV; end the name in .csv")
        exists = os.path.lexists(path)
        if exists and not (resume or force):
            raise InputError(
                f"{path} exists already; name another file, or go on from its rows with --resume "
                "or resume=True"
            )
        self._path, self._experiment = path, experiment
        self.kept = self._read() if exists and resume else {}
        write_rows(path, experiment.columns, self.kept.values(), force=exists)

    def add(self, row: Row) -> None:
        try:
            with self._path.open("ab") as file:
                file.write(csv_bytes([row.values()]))
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise InputError(f"cannot write {self._path}: {error.strerror}") from error

    def replace(self, rows: Sequence[Row]) -> None:
        write_rows(self._path, self._experiment.columns, rows, force=True)

    def _read(self) -> dict[Case, Row]:
        experiment, (heads, *lines) = self._experiment, self._lines()
        if set(heads) != set(experiment.columns):
            raise self._of_another("its columns differ")
        cases = {_key(case.variant.fingerprint, case.seed): case for case in experiment.cases}
        kept = {}
        for number, line in enumerate(lines, 2):
            cells = dict(zip(heads, line, strict=False))
            if len(line) != len(heads) or len(cells["case"]) != FINGERPRINT_LENGTH:
                if number > len(lines):  # the writer was killed in the middle of its last row
                    break
                raise InputError(f"{self._path}: row {number} is damaged; delete that row")
            if not (case := cases.get(_key(cells["case"], cells["seed"]))):
                raise self._of_another(f"row {number} has another scenario, value or seed")
            measured = {
                key: self._value(key, cells[key], number) for key in MEASURED if key in cells
            }
            if measured["result"] != "failed":
                kept[case] = experiment.row(case, measured) | {"case": cells["case"]}
        if any(row["case"] != case.variant.fingerprint for case, row in kept.items()):
            _log.warning(
                "A plug-in's code has changed since some rows of %s were made.", self._path
            )
        return kept

    def _lines(self) -> list[list[str]]:
        try:
            text = self._path.read_text("utf-8-sig", errors="replace")
            lines = [line for line in csv.reader(io.StringIO(text)) if line]
        except (OSError, csv.Error) as error:
            raise InputError(f"cannot read {self._path}: {error}") from error
        return lines or [self._experiment.columns]

    def _value(self, key: str, cell: str, number: int) -> object:
        if MEASURED[key] is str:
            text = cell[1:] if csv_cell(cell[1:]) == cell else cell
            return text if text or key in TEXTS else None
        if not cell:
            return None
        try:
            if MEASURED[key] is bool:
                return {"true": True, "false": False}[cell.lower()]
            return MEASURED[key](cell)
        except (ValueError, KeyError):
            raise InputError(
                f"{self._path}: row {number} has {cell!r:.40} for {key}; delete that row"
            ) from None

    def _of_another(self, why: str) -> InputError:
        return InputError(
            f"{self._path} is of another experiment: {why}. Resume with the arguments that made "
            "it, to which you may add seeds, values and trackers, or name another file"
        )


def _key(fingerprint: str, seed: object) -> tuple[str, str]:
    """Tell cases apart. A plug-in may be mended between a run that failed and the next."""
    return fingerprint.partition("-")[0], str(seed)
