"""A recording that the released code made."""

import csv

import numpy as np
import pytest
from scipy.io import loadmat

import dsst_agents as dsst
from dsst_agents.recording.summary import summarize
from tests.deploy.hands import command
from tests.released.observe import FIXTURES, pinned

RECORDING = FIXTURES / "recording"
with np.load(FIXTURES / "export.npz") as file:
    ARRAYS = dict(file)


def assert_same(now, released, name):
    assert now.shape == released.shape and now.dtype.kind == released.dtype.kind, name
    if name == "error":  # computed on opening
        np.testing.assert_allclose(now, released, rtol=1e-12)
    else:
        np.testing.assert_array_equal(now, released, err_msg=name)


def assert_holds(now, released, path="$"):
    if isinstance(released, dict):
        for key, value in released.items():
            assert_holds(now[key], value, f"{path}.{key}")
    elif isinstance(released, list):
        for index, pair in enumerate(zip(now, released, strict=True)):
            assert_holds(*pair, f"{path}[{index}]")
    else:
        assert now == (pytest.approx(released, rel=1e-9) if type(now) is float else released), path


def test_it_opens_whole():
    run = dsst.open_recording(RECORDING)
    assert (run.ticks, run.ended, run.notes, run.plant_missed) == (100, True, [], 0)
    assert [event["at"] for event in run.events] == [40, 70, 80] and len(run.links) == 24
    for name in ARRAYS.keys() - {"dt", "labels"}:
        assert_same(getattr(run, name), ARRAYS[name], name)


def test_its_summary():
    assert_holds(summarize(dsst.open_recording(RECORDING)), pinned("summary"))
    assert pinned("summary")["verdict"][:30] in command("summary", RECORDING)


def test_its_arrays_are_exported(tmp_path):
    command("export", RECORDING, tmp_path / "run.npz")
    command("export", RECORDING, tmp_path / "run.mat")
    mat = loadmat(tmp_path / "run.mat", simplify_cells=True)
    with np.load(tmp_path / "run.npz") as now:
        for name, released in ARRAYS.items():
            assert_same(now[name], released, name)
            assert_same(np.asarray(mat[name]).astype(released.dtype), released, name)


def test_its_csv_keeps_its_columns_in_place(tmp_path):
    command("export", RECORDING, tmp_path / "run.csv")
    header, *rows = csv.reader((tmp_path / "run.csv").read_text().splitlines())
    names, *tail = csv.reader((FIXTURES / "export-tail.csv").read_text().splitlines())
    assert header[: len(names)] == names and len(rows) == 600
    for row, released in zip(rows[-len(tail) :], tail, strict=True):
        for name, now, cell in zip(names, row, released, strict=False):
            assert now == cell or (name == "error" and float(now) == pytest.approx(float(cell)))


def test_its_scenario_repeats_it(tmp_path):
    command("export", RECORDING, tmp_path / "again.yaml")
    again = dsst.simulate(dsst.load_scenario(tmp_path / "again.yaml"))
    np.testing.assert_array_equal(again.status, ARRAYS["status"])
    np.testing.assert_allclose(again.estimate, ARRAYS["estimate"], rtol=1e-8, atol=1e-8)


def test_its_report(tmp_path):
    command("report", RECORDING, "-o", tmp_path / "page.html", "--figures", tmp_path / "figures")
    assert pinned("summary")["verdict"][:30] in (tmp_path / "page.html").read_text()
    drawn = {path.stem for path in (tmp_path / "figures").iterdir()}
    assert drawn >= {"error", "suspects", "status", "network", "states", "node", "timing"}
