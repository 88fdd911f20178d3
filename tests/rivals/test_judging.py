"""Which estimators `dsst compare` calls right, and which it marks as the best."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from dsst_agents import load_scenario
from dsst_agents.experiments.rows import measure
from dsst_agents.experiments.scores import NO_SCORES
from launcher import main
from launcher.display import ranking
from tests.plants import document, rotation
from tests.report.test_report import Page
from tests.rivals.test_compare import SLANTED, compare

UNDEFENDED = "distributed_kalman:DistributedKalman"
EXAMPLES = str(Path(__file__).parents[2] / "docs" / "examples")
LAZY = """
import numpy as np
from dsst_agents.plugin import Estimate, Estimator

class Zero(Estimator):
    def exchange(self, tick, phase, samples, heard):
        return None

    def estimate(self):
        return np.zeros(len(self.model.A))

class Boastful(Zero):
    def estimate(self):
        return Estimate(np.zeros(len(self.model.A)), 1e-9, ())
"""


def spoofed(size=5, x0=1, noise=0.01, process=0.001, A=None, until=None, at=60, plant=None):
    events = [{"at": at, "spoof": [4], "attack": "bias", "size": size}]
    events += [{"at": until, "clear": [4]}] * bool(until)
    plant = {"x0": [x0, 0], "noise": {"measurement": noise, "process": process}, **(plant or {})}
    A = rotation(0.02) if A is None else A
    return document(A, SLANTED, 1, "complete", ticks=200, events=events, plant=plant) | {
        "plugin_path": [EXAMPLES]
    }


def results(case, trackers):
    scenarios = (load_scenario(case, {"estimator.tracker": each}) for each in trackers.split(","))
    return [measure(scenario, None)["result"] for scenario in scenarios]


@pytest.mark.parametrize(
    "case",
    [
        spoofed(),
        spoofed(size=5e-3, x0=1e-3, noise=1e-5, process=1e-6),
        spoofed(size=2, x0=1000, A=np.eye(2)),
        spoofed(noise=0, process=0),
        spoofed(until=100, process=0.01),
        spoofed(at=0),
    ],
    ids=["plain", "small", "far from 0", "no noise", "came and went", "from the start"],
)
def test_only_the_undefended_estimator_followed_the_spoof(case):
    undefended, kalman = results(case, f"{UNDEFENDED},kalman")
    assert undefended == "followed the spoof"
    assert kalman == "right"


def test_where_noise_hides_the_state_none_is_right_but_the_most_accurate_is_marked(tmp_path):
    output = compare(tmp_path, "--trackers", f"{UNDEFENDED},kalman", case=spoofed(x0=0)).output
    _, follower, kalman, *_ = output.splitlines()
    assert "✕ followed the spoof" in follower and "*" not in follower
    assert "! inaccurate" in kalman and kalman.count("*") == 3


def test_to_do_without_the_one_precise_sensor_is_not_to_follow_it():
    plant = {"x0": [10], "noise": {"measurement": [0.1] * 3 + [1e-4, 0.1], "process": 0.1}}
    events = [{"at": 60, "spoof": [4], "attack": "bias", "size": 3}]
    case = document([[1]], [[1]] * 5, 1, "complete", ticks=200, events=events, plant=plant)
    assert results(case, "kalman") == ["right"]


def test_a_spoofed_node_that_believes_its_own_sensor_is_named(tmp_path):
    output = compare(tmp_path, "--trackers", "mitra-sundaram", case=spoofed(at=100)).output
    assert "✕ followed the spoof" in output and "Node 4 followed the spoof from tick 10" in output


def test_an_estimator_that_is_wrong_wins_nothing_by_being_cheap(tmp_path):
    (tmp_path / "lazy.py").write_text(LAZY)
    words = "--trackers", f"lazy:Zero,lazy:Boastful,{UNDEFENDED},kalman", "-o", tmp_path / "t.csv"
    case = spoofed() | {"plugin_path": [EXAMPLES, str(tmp_path)]}
    lines = compare(tmp_path, *words, case=case).output.splitlines()[1:5]
    marks = "! inaccurate", "✕ left its bound", "✕ followed the spoof", "✓ right"
    assert all(mark in line for mark, line in zip(marks, lines, strict=True))
    assert [line.count("*") for line in lines] == [0, 0, 0, 7]
    table = (tmp_path / "t.csv").read_text()
    released = ["tracker", "applies", "reason", "truth", "within", *NO_SCORES]
    assert next(csv.reader(table.splitlines()))[:13] == released
    assert not set("*✓✕") & set(table)


def test_a_log_shows_no_estimator_right_but_can_show_one_wrong():
    log = 20 + 0.1 * np.random.default_rng(0).normal(size=(200, 6))
    plant = {"log": log.tolist(), "noise": {"measurement": 0.1, "process": 0.01}}
    case = spoofed(size=10) | {"plant": document([[1]], [[1]] * 6, 1, plant=plant)["plant"]}
    assert results(case, f"{UNDEFENDED},kalman") == ["followed the spoof", "no truth"]


def test_ties_are_all_marked_and_no_value_wins_nothing():
    def row(name, **scores):
        plain = {"tracker": name, "applies": True, "truth": True, "result": "right"}
        return NO_SCORES | plain | scores

    rows = [
        row("a", error=0.10001, bound=3.0, ticks_to_converge=9, slowest_recovery=0),
        row("b", error=0.10002, ticks_to_converge=10),
        row("c", error=0.2, bound=2.0),
    ]
    assert [[cell.text for cell in line[2:7]] for line in ranking.cells(rows)] == [
        ["0.1*", "-", "3", "9*", "0*"],
        ["0.1*", "-", "-", "10", "never"],
        ["0.2", "-", "2*", "never", "-"],
    ]


def leaving():
    """The second state is -sin(0.02 t), which passes its limit of 0.5 at tick 27."""
    return spoofed(process=0, plant={"limits": [None, 0.5], "units": {"states": ["m", "m"]}})


def test_a_failed_plant_gets_no_tick(tmp_path):
    words = "--trackers", "kalman,consensus", "--seeds", 2, "--ticks", 40
    output = compare(tmp_path, *words, case=leaving()).output
    assert output.count("✕ plant failed") == 2 and not set("✓*") & set(output)
    assert "kalman: The plant failed at tick 27" in output and "2 of 2 seeds" in output
    assert "Errors are in m, over" in output


@pytest.mark.slow
def test_a_sweep_shows_a_failed_plant(tmp_path):
    (path := tmp_path / "case.yaml").write_text(json.dumps(leaving()))
    words = "sweep", path, "--ticks", 40, "--vary", "plant.x0=[1,0],[0.4,0]", "-j", 1
    printed = (
        CliRunner().invoke(main.dsst, [*map(str, words), "-o", str(tmp_path / "t.csv")]).output
    )
    with (tmp_path / "t.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [(row["ok"], row["failed_at"]) for row in rows] == [("False", "27"), ("True", "")]
    head, failed, sound, verdict = printed.splitlines()
    assert "plant failed at" in head and (failed.split()[-1], sound.split()[-1]) == ("27", "-")
    assert verdict.startswith("The plant failed at tick 27")


@pytest.mark.long
def test_the_report_gives_the_follower_no_tick(tmp_path):
    words = "--trackers", f"{UNDEFENDED},kalman", "-o", tmp_path / "r.html"
    compare(tmp_path, *words, case=spoofed())
    page = Page(tmp_path / "r.html")
    _, follower, kalman = page.tables["ranking"]
    assert (follower[1], kalman[1]) == ("✕ followed the spoof", "✓ right")
    assert "*" not in "".join(follower) and all(cell.endswith("*") for cell in kalman[2:])
    titles = [text for text in page.text if text.startswith(("✓ T", "✕ F", "! "))]
    assert titles == ["✕ Followed the spoof", "✓ Tracking"] * 2
