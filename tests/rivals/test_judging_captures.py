"""`compare` and `sweep` judge the honest nodes of a run with a capture."""

import csv
import json

import numpy as np
import pytest
from click.testing import CliRunner

from dsst_agents import load_scenario, simulate
from dsst_agents.experiments.judging import judge
from dsst_agents.experiments.scores import trial
from dsst_agents.planning import make_plan
from launcher import main

ANGLES = np.radians(30 * np.arange(6))
RING = {
    "ticks": 160,
    "plant": {
        "dt": 0.05,
        "continuous": True,
        "A": [[0, 1], [-1, 0]],
        "C": np.column_stack([np.cos(ANGLES), np.sin(ANGLES)]).tolist(),
        "x0": [5, 0],
        "noise": {"process": 0.003, "measurement": 0.02},
    },
    "network": {"graph": {"kind": "ring", "degree": 4}},
    "security": {"max_attacked": 1, "signed": True},
    "events": [{"at": 80, "capture": [3], "behaviour": "forge", "size": 5}],
}


def judged(tracker):
    plan = make_plan(load_scenario(RING, {"estimator.tracker": tracker}), force=True)
    tried = trial(plan)
    return tried.scores, judge(plan, tried)


def test_the_error_is_that_of_the_honest_nodes():
    scores, finding = judged("kalman")
    run = simulate(RING)
    errors = np.linalg.norm(run.estimate - run.x[:, None], axis=2)[120:, [0, 1, 3, 4, 5]]
    assert scores["error"] == pytest.approx(np.sqrt(np.mean(errors**2)), rel=1e-9)
    assert finding.result == "right" and scores["error_if_spoofed"] is None


def test_an_estimator_without_a_bound_is_found_misled():
    finding = judged("saturated")[1]
    assert finding.result == "misled by a capture"
    assert finding.text.startswith("Every honest node followed the lies from tick 8")


@pytest.mark.long
def test_a_sweep_shows_what_the_promise_does_not_cover(tmp_path):
    lie = {"at": 80, "capture": [3], "behaviour": "forge", "size": 0.1}
    (path := tmp_path / "ring.json").write_text(json.dumps(RING | {"events": [lie]}))
    words = ["sweep", path, "--tracker", "kalman", "--set", "network.graph=ring", "-j", 1]
    words += ["--vary", "security.signed=true,false", "-o", tmp_path / "t.csv"]
    printed = CliRunner().invoke(main.dsst, list(map(str, words))).output
    with (tmp_path / "t.csv").open() as file:
        signed, unsigned = csv.DictReader(file)
    assert signed["bound_violations"] == signed["bound_violations_beyond_s"] == "0"
    assert int(unsigned["bound_violations"]) == 0 < int(unsigned["bound_violations_beyond_s"])
    assert "Captures are not covered" in printed
