"""Recordings that the released code made."""

import csv
import json

import numpy as np
import pytest
from scipy.io import loadmat

import dsst_agents as dsst
from dsst_agents.recording.summary import summarize
from tests.deploy.hands import command
from tests.released.observe import FIRST, RELEASES

FIRST_FIGURES = "error", "suspects", "status", "network", "states", "node", "timing"


class Released:
    """A recording, with the summary and the exports that its release made of it."""

    def __init__(self, release, place):
        self.folder = release.folder / place
        self.recording = self.folder / "recording"
        self.summary = release.pinned(f"{place}/summary")
        self.figures = (
            FIRST_FIGURES if release is FIRST else release.pinned(f"{place}/report")["figures"]
        )
        with np.load(self.folder / "export.npz") as file:
            self.arrays = dict(file)


RECORDINGS = {
    f"{release}-{scenario}": Released(release, place)
    for release in RELEASES
    for place, scenario in release.recordings.items()
}
pytestmark = pytest.mark.parametrize("old", RECORDINGS.values(), ids=list(RECORDINGS))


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


def test_it_opens_whole(old):
    run = dsst.open_recording(old.recording)
    assert (run.ticks, run.ended, run.notes) == (old.summary["ticks"], True, [])
    assert [event["at"] for event in run.events] == [each["at"] for each in old.summary["events"]]
    assert len(run.links) == len(old.summary["links"]) and run.plant_missed == 0
    for name in old.arrays.keys() - {"dt", "labels"}:
        assert_same(getattr(run, name), old.arrays[name], name)


def test_its_incidents_are_the_lies_that_its_nodes_named_and_its_kills(old):
    found = json.loads(command("incidents", old.recording, "--json"))["incidents"]
    events, last = old.summary["events"], old.summary["ticks"] - 1
    named = old.arrays["suspected"].any()  # the rival names no sensor
    expected = [("sensor", e["spoof"], e["at"], last) for e in events if "spoof" in e and named]
    expected += [("down", e["kill"], e["at"], last) for e in events if "kill" in e]
    assert [(each["kind"], each["nodes"], each["from"], each["to"]) for each in found] == expected


def test_its_summary(old):
    now = summarize(dsst.open_recording(old.recording))
    for incident in now["incidents"]:  # the verdict has gained their sentences, and nothing else
        now["verdict"] = now["verdict"].replace(f" {incident['text']}", "")
    assert_holds(now, old.summary)
    assert old.summary["verdict"][:30] in command("summary", old.recording)


def test_its_arrays_are_exported(old, tmp_path):
    command("export", old.recording, tmp_path / "run.npz")
    command("export", old.recording, tmp_path / "run.mat")
    mat = loadmat(tmp_path / "run.mat", simplify_cells=True)
    mat["labels"] = ["".join(label) for label in mat["labels"]]  # an empty one is read as an array
    with np.load(tmp_path / "run.npz") as now:
        for name, released in old.arrays.items():
            assert_same(now[name], released, name)
            if released.size:  # reading drops the axes of length 1
                assert_same(np.asarray(mat[name]).astype(released.dtype), released.squeeze(), name)


def test_its_csv_keeps_its_columns_in_place(old, tmp_path):
    command("export", old.recording, tmp_path / "run.csv")
    header, *rows = csv.reader((tmp_path / "run.csv").read_text().splitlines())
    names, *tail = csv.reader((old.folder / "export-tail.csv").read_text().splitlines())
    assert header[: len(names)] == names and len(rows) == old.arrays["status"].size
    for row, released in zip(rows[-len(tail) :], tail, strict=True):
        for name, now, cell in zip(names, row, released, strict=False):
            assert now == cell or (name == "error" and float(now) == pytest.approx(float(cell)))


def test_its_scenario_repeats_it(old, tmp_path):
    command("export", old.recording, tmp_path / "again.yaml")
    again = dsst.simulate(dsst.load_scenario(tmp_path / "again.yaml"))
    np.testing.assert_array_equal(again.status, old.arrays["status"])
    np.testing.assert_allclose(again.estimate, old.arrays["estimate"], rtol=1e-8, atol=1e-8)


def test_its_report(old, tmp_path):
    command(
        "report", old.recording, "-o", tmp_path / "page.html", "--figures", tmp_path / "figures"
    )
    assert old.summary["verdict"][:30] in (tmp_path / "page.html").read_text()
    drawn = {path.stem for path in (tmp_path / "figures").iterdir()}
    assert drawn >= set(old.figures)
