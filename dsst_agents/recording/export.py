"""A run as a file for another tool."""

import csv
import io
import os
import secrets
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.errors import InputError
from dsst_agents.recording import matfile
from dsst_agents.recording.cells import as_text
from dsst_agents.recording.measures import STATUS_NAMES, numbers, premise_name, reason_text
from dsst_agents.recording.run import Run

_ARRAYS = (
    *("x", "y", "spoofed", "estimate", "bound", "suspected"),
    *("error", "residual", "status_code", "reason", "missed", "alive"),
    *("state_bound", "input_estimate", "u", "d", "time", "command_age", "one_of", "premise"),
)


def export(run: Run, path: str | os.PathLike[str], force: bool = False) -> None:
    """Write `run` in the format that the suffix names. The file appears whole or not at all."""
    path = Path(path)
    write = _WRITERS.get(path.suffix.lower())
    if write is None:
        raise InputError(f"cannot export to {path}: end the name in .npz, .mat, .csv or .yaml")
    write_whole(path, lambda file: write(run, file), force)


def write_whole(path: Path, write: Callable[[BinaryIO], object], force: bool) -> None:
    """Have `write` fill a draft, which then takes the name `path`."""
    draft = path.with_name(f".dsst-{secrets.token_hex(6)}.part")
    try:
        if not force and os.path.lexists(path):
            raise FileExistsError
        file = draft.open("xb")
        try:
            with file:
                write(file)
            _publish(draft, path, force)
        finally:
            draft.unlink(missing_ok=True)
    except FileExistsError:
        raise InputError(
            f"{path} exists; choose another name, or replace it with --force or force=True"
        ) from None
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error


def _publish(draft: Path, path: Path, force: bool) -> None:
    if not force:
        try:
            os.link(draft, path)  # unlike a rename, this fails if the name was taken meanwhile
            return
        except OSError:
            if os.path.lexists(path):  # if not, the file system has no hard links
                raise FileExistsError from None
    draft.replace(path)


def _arrays(run: Run) -> dict[str, Array]:
    arrays = {name: getattr(run, name) for name in _ARRAYS} | run.recorded
    return arrays | {"dt": np.array(float(run.meta["dt"]))}


def _write_npz(run: Run, file: BinaryIO) -> None:
    arrays = _arrays(run) | {"status": run.status, "labels": np.array(run.meta["labels"], str)}
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            # savez_compressed would spend most of its time on floats, which hardly shrink.
            entry = zipfile.ZipInfo(f"{name}.npy")
            if array.dtype.kind != "f":
                entry.compress_type = zipfile.ZIP_DEFLATED
            with archive.open(entry, "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def _write_mat(run: Run, file: BinaryIO) -> None:
    from scipy.io import savemat

    ticks, p, n = run.estimate.shape
    largest = ticks * p * max(p, 8 * n, 8 * run.d.shape[1], matfile.CELL_BYTES)
    if max([largest, *(each.nbytes for each in run.recorded.values())]) >= matfile.MAX_BYTES:
        raise InputError("this run is too large for a .mat file (2 GB an array); export to .npz")
    savemat(file, _arrays(run) | {"labels": np.array(run.meta["labels"], object)})
    file.write(matfile.cell_of_words("status", run.status_code, STATUS_NAMES))


def _cells(values: Array) -> list[str]:
    return ["" if value != value else repr(value) for value in values.tolist()]


def _write_csv(run: Run, file: BinaryIO) -> None:
    n, sensors = run.meta["n"], run.meta["sensors"]
    labels = [as_text(label) for label in run.meta["labels"]]
    width = max(map(len, sensors))
    encoding = "utf-8" if "".join(labels).isascii() else "utf-8-sig"  # Excel needs the mark
    header = ["tick", "time", "node", "label", "status", "reason", "spoofed", "suspects", "missed"]
    header += ["error", "bound", "residual"]
    sizes = {"y": width, "estimate": n, "x": n, "state_bound": n}
    sizes |= {name: getattr(run, name).shape[-1] for name in ("input_estimate", "u", "d")}
    for name, size in sizes.items():
        header += [f"{name}_{index + 1}" for index in range(size)]
    internals = {name: each for name, each in run.recorded.items() if each.ndim == 4}
    for name, each in internals.items():
        header += [f"{name}_{g + 1}_{k + 1}" for g, k in np.ndindex(each.shape[2:])]
    header += ["one_of", "premise"]  # last, so that the released columns keep their places
    with io.TextIOWrapper(file, encoding, newline="") as text:
        table = csv.writer(text)
        table.writerow(header)
        for tick in range(run.ticks):
            time = f"{tick * run.meta['dt']:.12g}"
            x, y, suspected = _cells(run.x[tick]), _cells(run.y[tick]), run.suspected_at(tick)
            inputs, one_of = _cells(run.u[tick]) + _cells(run.d[tick]), run.one_of_at(tick)
            figures = np.column_stack([run.error[tick], run.bound[tick], run.residual[tick]])
            table.writerows(
                [
                    *(tick, time, j + 1, labels[j]),
                    STATUS_NAMES[run.status_code[tick, j]],
                    reason_text(run.reason[tick, j]),
                    int(run.spoofed[tick, j]),
                    " ".join(map(str, numbers(suspected[j]))),
                    int(run.missed[tick, j]),
                    *_cells(figures[j]),
                    *(y[row] for row in rows),
                    *[""] * (width - len(rows)),
                    *_cells(run.estimate[tick, j]),
                    *x,
                    *_cells(run.state_bound[tick, j]),
                    *_cells(run.input_estimate[tick, j]),
                    *inputs,
                    *(
                        cell
                        for each in internals.values()
                        for cell in _cells(each[tick, j].ravel())
                    ),
                    " ".join(map(str, numbers(one_of[j]))),
                    premise_name(run.premise[tick, j]),
                ]
                for j, rows in enumerate(sensors)
            )


def _write_yaml(run: Run, file: BinaryIO) -> None:
    from dsst_agents.scenario import dump_scenario

    file.write(dump_scenario(run.to_scenario()).encode())


_WRITERS: dict[str, Callable[[Run, BinaryIO], None]] = {
    ".npz": _write_npz,
    ".mat": _write_mat,
    ".csv": _write_csv,
    ".yaml": _write_yaml,
    ".yml": _write_yaml,
}
