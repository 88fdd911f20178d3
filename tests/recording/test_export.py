import csv
import errno

import numpy as np
import pytest
from scipy.io import loadmat

from dsst_agents.errors import InputError
from dsst_agents.protocol.reports import Status
from dsst_agents.recording.export import export
from dsst_agents.recording.run import Run
from dsst_agents.scenario import load_scenario
from tests.recording.support import META, end, event, reports, truth

ARRAYS = ["x", "y", "spoofed", "estimate", "bound", "suspected", "error"]
STATUS = [["tracking", "down", "down"]] * 2 + [["tracking", "lost", "down"]] * 2


def sample(**meta):
    chunks = [
        truth(0, 4, spoofed=[3]),
        reports(1, 0, 4, off=(0.1, 0), suspects=0b110),
        reports(2, 2, 4, Status.LOST),
        event(1, kill=[3]),
        end(4),
    ]
    return Run({**META, **meta}, chunks)


def read_csv(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_npz_loads_without_pickle(tmp_path):
    run = sample()
    export(run, tmp_path / "run.npz")
    with np.load(tmp_path / "run.npz", allow_pickle=False) as file:
        loaded = dict(file)
    for name in ARRAYS:
        np.testing.assert_array_equal(loaded[name], getattr(run, name), strict=True)
    assert loaded["status"].tolist() == STATUS
    assert loaded["labels"].tolist() == META["labels"]


def test_mat_has_the_same_arrays_and_unpadded_strings(tmp_path):
    run = sample(labels=["Zürich", "", "b"])
    export(run, tmp_path / "run.MAT")
    loaded = loadmat(tmp_path / "run.MAT")
    for name in ARRAYS:
        np.testing.assert_array_equal(loaded[name], getattr(run, name))
    simple = loadmat(tmp_path / "run.MAT", squeeze_me=True)
    assert loaded["status"].shape == (4, 3) and simple["status"].tolist() == STATUS
    assert simple["labels"][0] == "Zürich"


def test_csv_has_a_row_per_tick_and_node(tmp_path):
    export(sample(), tmp_path / "run.csv")
    rows = read_csv(tmp_path / "run.csv")
    assert [row["status"] for row in rows] == [status for tick in STATUS for status in tick]
    assert rows[9] == {
        "tick": "3",
        "time": "0.06",
        "node": "1",
        "label": "north",
        "status": "tracking",
        "reason": "",
        "spoofed": "0",
        "captured": "0",
        "suspects": "2 3",
        "missed": "0",
        "error": repr(3.1 - 3),
        "bound": "10.0",
        "residual": "0.5",
        "y_1": "3.0",
        "estimate_1": "3.1",
        "estimate_2": "1.0",
        "x_1": "3.0",
        "x_2": "1.0",
        "state_bound_1": "10.0",
        "state_bound_2": "10.0",
        "one_of": "",
        "premise": "usual",
        "corrected_1": "3.1",
        "corrected_bound_1": "10.0",
    }
    assert (rows[11]["estimate_1"], rows[11]["spoofed"], rows[11]["y_1"]) == ("", "1", "5.0")


def test_csv_lists_each_nodes_own_readings(tmp_path):
    export(sample(sensors=[[2, 0], [], [1]]), tmp_path / "run.csv")
    readings = [(row["y_1"], row["y_2"]) for row in read_csv(tmp_path / "run.csv")[:3]]
    assert readings == [("2.0", "0.0"), ("", ""), ("1.0", "")]


@pytest.mark.parametrize(
    ("labels", "prefix"),
    [
        (["=1+1", "+a", "@SUM(A1)"], "'"),
        (["-2", "\t=A1", " =A1"], "'"),
        (["007", "1-2", "1e5"], "'"),
        (["TRUE", "Mar 1", "SEPT2"], "'"),
        (['a,"b"\nc', "Zürich", "Marburg 1"], ""),
    ],
)
def test_csv_labels_stay_text(tmp_path, labels, prefix):
    export(sample(labels=labels), tmp_path / "run.csv")
    written = [row["label"] for row in read_csv(tmp_path / "run.csv")[:3]]
    assert written == [prefix + label for label in labels]


def test_yaml_is_a_scenario_with_the_recorded_events(tmp_path):
    export(sample(), tmp_path / "again.yaml")
    scenario = load_scenario(tmp_path / "again.yaml")
    assert (scenario.ticks, scenario.events) == (4, ({"at": 1, "kill": [3]},))


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".csv"])
def test_an_empty_run_exports(tmp_path, suffix):
    export(Run(META, []), tmp_path / f"run{suffix}")
    read = {".npz": lambda p: np.load(p)["status"], ".mat": lambda p: loadmat(p)["status"]}
    assert len(read.get(suffix, read_csv)(tmp_path / f"run{suffix}")) == 0


def test_a_file_is_replaced_only_by_force(tmp_path):
    path = tmp_path / "run.csv"
    path.write_text("mine")
    with pytest.raises(InputError, match="--force"):
        export(sample(), path)
    assert path.read_text() == "mine"
    export(sample(), path, force=True)
    assert len(read_csv(path)) == 12 and list(tmp_path.iterdir()) == [path]


def test_a_failure_midway_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full(self, tick):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = tmp_path / "run.csv"
    path.write_text("mine")
    monkeypatch.setattr(Run, "suspected_at", full)
    with pytest.raises(InputError, match="No space left"):
        export(sample(), path, force=True)
    assert path.read_text() == "mine" and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("name", "message"), [("run.xlsx", r"\.npz, \.mat, \.csv"), ("no/run.npz", "No such file")]
)
def test_a_bad_destination_is_refused(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        export(sample(), tmp_path / name)
