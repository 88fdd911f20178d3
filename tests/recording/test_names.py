"""Names, units and clock times in the exports and in a notebook."""

from datetime import datetime, timedelta

import matplotlib
import numpy as np
import pandas
import pytest
from matplotlib.dates import num2date
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat

import dsst_agents as dsst
from tests.recording.test_export import read_csv

matplotlib.use("agg")
START = datetime(2024, 3, 15, 23, 59, 59)
CLOCK = [START + timedelta(milliseconds=20 * tick) for tick in range(120)]
STATES = ["position", "_speed", "$x^$", "<b>"]
READINGS = ["=1+1", "east", "$y^$", "d", "e", "f"]


@pytest.fixture(scope="module")
def run():
    changes = {
        "ticks": 120,
        "plant.start": START,
        "plant.names": {"states": STATES, "readings": READINGS, "inputs": "force"},
        "plant.units.readings": ["°C", "%", "-", "m", "m", "mm"],
        "plant.limits": {"<b>": 0.1},
        "plant.sensors": [1, 2, 3, 4, [6, 5]],
        "events": [
            {"at": 30, "spoof": [3], "attack": "bias", "size": 2},
            {"at": 50, "kill": [1]},
        ],
    }
    return dsst.simulate(dsst.load_scenario("pendulum", changes))


def test_npz_and_mat_have_names_units_clock_and_corrected_readings(run, tmp_path):
    run.save(tmp_path / "run.npz")
    run.save(tmp_path / "run.mat")
    mat = loadmat(tmp_path / "run.mat", simplify_cells=True)
    with np.load(tmp_path / "run.npz", allow_pickle=False) as npz:
        for file in (npz, mat):
            assert (list(file["state_names"]), list(file["reading_names"])) == (STATES, READINGS)
            assert list(file["state_units"]) == ["m", "m/s", "rad", "rad/s"]
            assert (file["reading_units"][0], np.ravel(file["input_units"])[0]) == ("°C", "N")
            assert_array_equal(file["corrected"], run.corrected)
            assert_array_equal(file["corrected_bound"], run.corrected_bound)
        assert npz["clock"].tolist() == CLOCK
    # In MATLAB, datenum(2024, 3, 16) is 739327.
    assert_allclose((mat["clock_datenum"] - 739327) * 86400, run.time - 1, atol=1e-4)


def test_the_csv_names_each_nodes_readings_and_keeps_them_text(run, tmp_path):
    run.save(tmp_path / "run.csv")
    assert (tmp_path / "run.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    rows = read_csv(tmp_path / "run.csv")[5 * 49 : 5 * 50]
    assert {row["clock"] for row in rows} == {"2024-03-15 23:59:59.980"}
    assert [row["reading_1"] for row in rows] == ["'=1+1", "east", "'$y^$", "d", "f"]
    assert [row["unit_1"] for row in rows] == ["°C", "%", "'-", "m", "mm"]
    assert [row["reading_2"] for row in rows] == ["", "", "", "", "e"]
    assert float(rows[2]["y_1"]) - float(rows[2]["corrected_1"]) == pytest.approx(2, abs=0.01)
    assert float(rows[4]["corrected_bound_2"]) == run.corrected_bound[49, 4]
    assert float(rows[1]["estimate: _speed (m/s)"]) == run.estimate[49, 1, 1]
    assert float(rows[1]["u: force (N)"]) == run.u[49, 0]


def test_the_data_frame_has_the_same_columns_with_real_times(run, tmp_path):
    run.save(tmp_path / "run.csv")
    frame, exported = run.to_dataframe(), pandas.read_csv(tmp_path / "run.csv")
    assert list(frame) == list(exported) and frame["reading_1"][0] == "=1+1"
    assert frame["clock"][::5].tolist() == pandas.to_datetime(exported["clock"])[::5].tolist()
    assert frame["clock"][::5].tolist() == CLOCK


def test_the_plot_has_names_clock_times_and_the_failure(run):
    figure = run.plot(2)
    figure.canvas.draw()  # it would fail on a name that was read as a formula
    states, _, inputs, sensors = figure.axes
    legend = [text.get_text().strip().replace("\\", "") for text in states.get_legend().texts]
    assert legend[:4] == ["position (m)", "_speed (m/s)", "$x^$ (rad)", "<b> (rad/s)"]
    assert inputs.lines[0].get_label() == "force (N)"
    assert sensors.get_yticklabels()[1].get_text() == "2 east"
    failed = int(np.argmax(abs(run.x[:, 3]) >= 0.1))
    assert f"The plant failed at tick {failed}" in states.get_title()
    marked = num2date(states.lines[-1].get_xdata()[0]).replace(tzinfo=None)
    assert abs(marked - CLOCK[failed]) < timedelta(milliseconds=1)


def test_the_html_lists_the_incidents_with_the_failure_first(run):
    items = run._repr_html_().split("<li")[1:]
    assert len(items) == len(run.summary()["incidents"]) == 3
    assert "color" in items[0] and "&lt;b&gt; left its limit" in items[0]
    assert "$y^$ read 2.0" in items[1] and "color" not in items[1]
