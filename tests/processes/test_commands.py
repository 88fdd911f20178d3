"""The commands that start no network, and input that must be refused before one starts."""

import csv

import numpy as np
import pytest

from tests.plants import document, rotation

pytestmark = pytest.mark.long

GOOD = document(rotation(0.2), np.random.default_rng(0).normal(size=(5, 2)), 1, ticks=60)


def test_list_init_check_simulate_and_summary(shell):
    assert {"ieee14", "paper-ring", "sensor-field"} <= set(shell("list").stdout.split())
    shell("init")
    assert "exists already" in shell("init", expect=2).stderr
    assert "solvable" in shell("check", "scenario.yaml").stdout
    verdict = shell("simulate", "scenario.yaml", "--out", "run").stdout.splitlines()[-1]
    assert "tracking" in verdict
    assert shell.json("summary", "run")["verdict"] == verdict


def test_check_has_the_promised_keys(shell):
    result = shell.json("check", "ieee14")
    expected = {"solvable": True, "nodes": 14, "edges": 20, "connected": True}
    expected |= {"sparse_detectability": 13, "max_attacked_possible": 6}
    assert {key: result[key] for key in expected} == expected
    assert 5 <= result["rows"] < 14 and result["window"] >= 10


def test_the_answer_no_exits_1(shell):
    path, impossible = shell.save(GOOD), ("--set", "security.max_attacked=5")
    assert not shell.json("check", path, *impossible, expect=1)["solvable"]
    assert "--force" in shell("run", path, *impossible, expect=1).stderr
    assert not (shell.folder / "runs").exists()
    assert not shell.json("simulate", path, *impossible, "--force", expect=1)["ok"]
    assert not shell.json("run", path, "--ticks", 3, expect=1)["ok"]


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("plant.C=[[1, 2, 3]]", "3 columns"),
        ("plant.A=[[.nan, 0], [0, 1]]", "plant.A"),
        ("plant.A=missing.csv", "missing.csv"),
        ("events=[{at: 5, kill: [9]}]", "no node 9"),
        ("security.max_attacked=-1", "max_attacked"),
        ("estimator.tracker=nowhere:Tracker", "cannot load nowhere:Tracker"),
    ],
)
def test_bad_input_exits_2_with_one_message(shell, setting, message):
    error = shell("run", shell.save(GOOD), "--set", setting, expect=2).stderr
    assert message in error
    assert len(error.splitlines()) == 1
    assert not (shell.folder / "runs").exists()


def test_a_folder_that_cannot_be_written_is_named(shell):
    (shell.folder / "file").touch()
    assert (
        "cannot record in" in shell("run", shell.save(GOOD), "--out", "file/run", expect=2).stderr
    )


def test_sweep_covers_every_combination(shell):
    path = shell.save(GOOD)
    vary = ("--vary", "network.links.latency=0,3 ticks", "--vary", "security.max_attacked=1,3")
    shell("sweep", path, *vary, "--seeds", 2, "-o", "table.csv")
    with (shell.folder / "table.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["ok"] for row in rows] == ["True", "True", "False", "False"] * 2
    assert [row["seed"] for row in rows] == ["0", "1"] * 4
    assert int(rows[4]["first_all_tracking"]) > int(rows[0]["first_all_tracking"])
    alone = shell.json("simulate", path, "--set", "seed=1")
    assert float(rows[1]["median_error"]) == alone["median_error"]
    assert "exists already" in shell("sweep", path, "-o", "table.csv", expect=2).stderr
    assert "latency" in shell("sweep", path, "--vary", "network.links.latncy=0", expect=2).stderr


@pytest.mark.parametrize("command", [["simulate"], ["run", "--clock", "lockstep", "--no-web"]])
def test_the_first_line_names_the_estimator_that_auto_chose(shell, command):
    output = shell(*command, "quadruple-tank", "--ticks", 20).stdout
    assert output.splitlines()[0].endswith("s = 1, kalman, 7 filters")
