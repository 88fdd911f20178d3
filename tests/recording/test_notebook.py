"""What a notebook does with scenarios and runs."""

import csv

import matplotlib
import numpy as np
import pandas
import pytest
from numpy.testing import assert_array_equal
from scipy.io import loadmat

import dsst_agents as dsst
from dsst_agents.core import progress
from dsst_agents.scenario import dump_scenario
from tests.loop.support import B, small
from tests.plants import document, rotation

matplotlib.use("agg")
CASE = small(60, [{"at": 30, "spoof": [2], "attack": "bias"}], plant={"sensors": [1, 2, 3, [4, 5]]})
CASE |= {"name": "<b>$x^$", "network": {"graph": "ring", "labels": ["a", "<i>", "c", "d"]}}


@pytest.fixture(scope="module")
def run():
    return dsst.simulate(CASE)


def test_a_name_a_path_a_mapping_and_a_scenario_are_all_taken(tmp_path, run):
    path = tmp_path / "case.yaml"
    path.write_text(dump_scenario(CASE))
    for given in (path, str(path), dsst.load_scenario(path)):
        assert dsst.check(given).solvable
        assert_array_equal(dsst.simulate(given, ticks=40).estimate, run.estimate[:40])
    assert dsst.simulate("paper-ring", ticks=3).ticks == 3 and dsst.check("paper-ring").nodes == 6
    with pytest.raises(dsst.InputError, match="a path, a bundled name or a mapping"):
        dsst.simulate(3)


def test_more_ticks_do_not_outlast_an_input_table():
    plant = {"B": B, "input": np.ones((20, 1))}
    case = document(rotation(0.1), np.ones((3, 2)), 1, ticks=10, plant=plant)
    for given in (case, dsst.load_scenario(case)):
        assert dsst.simulate(given, ticks=21).ticks == 21
        with pytest.raises(dsst.InputError, match=r"is 22, but plant\.input has 20 rows"):
            dsst.simulate(given, ticks=22)


def test_the_data_frame_is_the_csv_export(run, tmp_path):
    run.save(tmp_path / "run.csv")
    with (tmp_path / "run.csv").open() as file:
        headings = next(csv.reader(file))
    frame, exported = run.to_dataframe(), pandas.read_csv(tmp_path / "run.csv")
    assert list(frame) == headings
    for name in set(headings) - {"label", "status", "reason", "suspects", "one_of", "premise"}:
        np.testing.assert_allclose(frame[name].astype(float), exported[name], 1e-9, 1e-15)
    assert frame.iloc[-1][["label", "status", "suspects"]].tolist() == ["d", "tracking", "2"]
    for name in ("one_of", "premise"):
        assert frame[name].tolist() == exported[name].astype(object).fillna("").tolist()


def test_save_replaces_a_file_only_if_forced(run, tmp_path):
    run.save(tmp_path / "run.mat")
    assert_array_equal(loadmat(tmp_path / "run.mat")["time"].ravel(), 0.02 * np.arange(60))
    with pytest.raises(dsst.InputError, match="force=True"):
        run.save(tmp_path / "run.mat")
    run.save(str(tmp_path / "run.mat"), force=True)


def test_the_plot_shows_the_nodes_estimate_and_the_input(run):
    figure = run.plot(3)
    figure.canvas.draw()
    states, _, inputs, sensors = figure.axes
    assert_array_equal(states.lines[1].get_xydata(), np.c_[run.time, run.estimate[:, 2, 1]])
    assert_array_equal(inputs.lines[0].get_ydata(), run.u[:, 0])
    assert sensors.collections[0].get_segments()[0].tolist() == [[0.6, 2], [1.2, 2]]
    with pytest.raises(dsst.InputError, match="no node 5"):
        run.plot(5)


def test_reprs_are_short_and_the_html_is_escaped(run):
    for shown in (run, dsst.load_scenario("sensor-field"), dsst.check(CASE)):
        assert len(repr(shown)) < 150 and "\n" not in repr(shown)
    html = run._repr_html_()
    assert "&lt;i&gt;" in html and "<i>" not in html and run.summary()["verdict"][:30] in html


def test_a_long_simulation_shows_a_bar_only_if_somebody_watches(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_QUIET", 0)
    dsst.simulate(CASE)
    assert capsys.readouterr().err == ""
    monkeypatch.setitem(progress.sys.modules, "ipykernel", progress)
    dsst.simulate(CASE)
    assert "60/60" in capsys.readouterr().err


def test_a_simulation_that_would_fill_the_memory_is_refused_before_it_starts():
    with pytest.raises(dsst.InputError, match=r"1,000,000,000 needs about [\d,.]+ GiB"):
        dsst.simulate("ieee14", ticks=10**9)
    stopped = dsst.load_scenario("ieee14", {"ticks": 10**9, "events": [{"at": 3, "stop": True}]})
    assert dsst.simulate(stopped).ticks == 3


def test_a_loaded_scenario_can_be_varied():
    recorded = dsst.load_scenario(
        document([[1]], [[1]] * 3, 1, ticks=None, plant={"log": [[1] * 3] * 5})
    )
    assert dsst.load_scenario(recorded, {"plant.log": np.ones((9, 3))}).ticks == 9
    driven = dsst.load_scenario(
        document([[1]], [[1]] * 3, 1, ticks=4, plant={"B": 2, "input": [1] * 5})
    )
    with pytest.raises(dsst.InputError, match="has 5 rows"):
        dsst.load_scenario(driven, {"ticks": 50})
    lossy = dsst.load_scenario(small(link="wifi"), {"controller.link.loss": 0.5}).controller.link
    assert (lossy["loss"], lossy["latency"]) == (0.5, 0.005)


def test_a_file_that_is_set_may_be_beside_the_scenario_or_in_the_working_folder(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "there").mkdir()
    path = tmp_path / "there/case.yaml"
    path.write_text(dump_scenario(document([[1]], [[1]] * 3, 1, ticks=None)))
    for folder, rows in ((".", 4), ("there", 7)):
        (tmp_path / folder / "log.csv").write_text("1,2,3\n" * rows)
        for given in ("log.csv", {"file": "log.csv"}):
            assert dsst.load_scenario(path, {"plant.log": given}).ticks == rows
