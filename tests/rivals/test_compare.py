"""`dsst compare`, against runs that the test judges itself."""

import csv
import json

import numpy as np
import pytest
from click.testing import CliRunner

import dsst_agents as dsst
from dsst_agents.experiments.cases import Experiment
from launcher import main
from tests.plants import document, errors

NAMES = "median", "saturated", "mitra-sundaram"
SLANTED = np.column_stack([np.cos(np.arange(6)), np.sin(np.arange(6))])
EVENTS = [{"at": 50, "spoof": [2], "attack": "bias", "size": 4}]
PLANT = {"x0": [1, 2], "noise": {"measurement": 1e-3}}
CASE = document(np.eye(2), SLANTED, 1, "complete", ticks=160, events=EVENTS, plant=PLANT)


def compare(tmp_path, *words, case=CASE):
    (tmp_path / "case.yaml").write_text(json.dumps(case))
    words = "compare", tmp_path / "case.yaml", "--jobs", 1, *words
    return CliRunner().invoke(main.dsst, list(map(str, words)))


def test_the_figures_are_those_of_the_runs(tmp_path):
    result = compare(tmp_path, "--trackers", "paper,saturated,median", "--json", "--within", 0.02)
    *rows, refused = json.loads(result.stdout)["rows"]
    for row in rows:
        run = dsst.simulate(dsst.load_scenario(CASE, {"estimator.tracker": row["tracker"]}))
        error = np.where(run.spoofed, 0, errors(run))
        assert row["error"] == pytest.approx(np.sqrt(np.mean(np.delete(error[120:], 1, 1) ** 2)))
        bad = np.flatnonzero(~(error <= 0.02).all(axis=1))
        assert row["ticks_to_converge"] == bad[bad < 50][-1] + 1
        assert row["slowest_recovery"] == max(0, bad[-1] + 1 - 50)
        assert row["bytes_per_link_tick"] > 16 and row["cpu_us_per_node_tick"] > 0
    assert rows[0]["bound"] > rows[0]["error"] and rows[1]["bound"] is None
    assert not refused["applies"] and "needs a decomposable plant" in refused["reason"]


def test_the_table_and_its_files(tmp_path):
    words = "--trackers", "kalman,mitra-sundaram", "--ticks", 60, "--seeds", 2
    shown = compare(tmp_path, *words, "-o", tmp_path / "t.csv").output
    assert "does not apply" in shown and "needs distinct eigenvalues" in shown
    with (tmp_path / "t.csv").open() as file:
        assert [row["applies"] for row in csv.DictReader(file)] == ["True", "False"]
    assert "exists" in str(compare(tmp_path, *words, "-o", tmp_path / "t.csv").exception)
    assert "is not known here" in str(compare(tmp_path, "--trackers", "kalmann").exception)
    assert compare(tmp_path, "--trackers", "median").exit_code == 1


@pytest.mark.long
def test_the_report(tmp_path):
    late = "--set", "events.0.at=120"  # while its gain is still high, `saturated` follows a spoof
    compare(tmp_path, "--trackers", "kalman,saturated,median", *late, "-o", tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text()
    assert 'id="ranking"' in page and "needs a decomposable plant" in page
    assert "kalman against saturated" in page and "Unverified" in page


def test_on_a_log_the_error_is_that_of_the_predicted_readings(tmp_path):
    log = 2 + 0.1 * np.random.default_rng(0).normal(size=(160, 6))
    plant = {"log": log.tolist(), "noise": {"measurement": 0.1}}
    case = document([[1]], [[1]] * 6, 1, ticks=160, events=EVENTS, plant=plant)
    (row,) = json.loads(compare(tmp_path, "--trackers", "kalman", "--json", case=case).stdout)[
        "rows"
    ]
    assert row["error"] == pytest.approx(0.1, rel=0.15) and row["ticks_to_converge"] is None


def test_an_option_goes_only_to_the_tracker_that_it_is_for():
    """Also where another's is the same as that of the scenario's own."""
    options = {"reach": 3, "kappa": 2, "saturated": {"reach": 3, "rounds": 4}}
    case = CASE | {"estimator": {"tracker": "median", "options": options}}
    experiment = Experiment(case, {}, {}, 1, trackers=NAMES)
    given = {each.tracker: each.options for each in (experiment.load(*c) for c in experiment.cases)}
    assert given["median"] == {"reach": 3, "kappa": 2} and given["mitra-sundaram"] is None
    assert given["saturated"] == {"reach": 3, "rounds": 4}
