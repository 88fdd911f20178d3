"""The diagnosis and the sensors' residuals, as users meet them."""

import json

import numpy as np
import pytest

import dsst_agents as dsst
from dsst_agents.recording.summary import summarize
from tests.deploy import support
from tests.diagnosis.cases import ONSET, C, late, masses, readings, replay
from tests.plants import document, scenario
from tests.recording.support import META, end, reports, truth


def test_the_commands_say_that_the_model_does_not_fit(tmp_path):
    plant = {"log": readings(push=5).tolist(), "noise": {"measurement": 1e-3}}
    (tmp_path / "case.json").write_text(
        json.dumps(document(masses(), C, 1, ticks=500, plant=plant))
    )
    said = "The model or the declared noise does not fit from tick 30"
    printed = support.dsst("simulate", "case.json", "--out", "run", cwd=tmp_path, code=1).stdout
    assert said in printed and "plant.noise.process" in printed and "sensor residual" in printed
    support.dsst("report", "run", "-o", "run.html", cwd=tmp_path)
    page = (tmp_path / "run.html").read_text()
    for part in (said, "Sensors that do not fit", "Each sensor against the estimate"):
        assert part in page


def test_without_a_truth_each_sensor_has_its_residual():
    known = {"plant.B": [0, 0, 0, 0], "plant.D": [2] * 7, "plant.offset": [7] * 7}
    known["plant.input"] = {"kind": "steps", "steps": [{"at": ONSET + 190, "value": 3}]}
    y = readings() + late([0, 0, 0.5, 0, 0, 0, 0]) + 7
    y[ONSET + 190 :] += 6
    nodes = summarize(replay(y, "kalman", **known))["nodes"]
    expected = [1e-3, 1e-3, 0.5, 1e-3, 1e-3, 1e-3, 1e-3]
    assert [node["sensor_residual"] for node in nodes] == pytest.approx(expected, abs=5e-4)


def invented(spoofed_until=0, wrong=(50, 53), **fields):
    """Three nodes track for 200 ticks, and at the ticks `wrong` node 1 is outside its bound."""
    chunks = [truth(0, 200), *(reports(node, 0, 200) for node in (1, 2, 3)), end(200)]
    chunks += [reports(1, *wrong, off=(11, 0), **fields)]
    chunks += [truth(0, spoofed_until, spoofed=[1, 2])] if spoofed_until else []
    return summarize(dsst.Run(META, chunks))


@pytest.mark.parametrize("status", [2, 3], ids=["tracking", "coasting"])
def test_a_broken_promise_fails_the_run(status):
    summary = invented(status=status)
    assert (summary["ok"], summary["promises_broken"]) == (False, 3)
    assert "All 3 nodes are tracking" in summary["verdict"]
    assert "The promise was broken: 3 estimates" in summary["verdict"]


@pytest.mark.parametrize(
    ("spoofed_until", "wrong", "broken"), [(60, (50, 53), 0), (45, (50, 150), 0), (10, (50, 53), 3)]
)
def test_what_more_than_s_liars_left_behind_breaks_no_promise(spoofed_until, wrong, broken):
    summary = invented(spoofed_until, wrong)
    assert (summary["ok"], summary["promises_broken"]) == (not broken, broken)


def test_nor_does_an_input_that_jumps_further_than_declared():
    jump = {"kind": "steps", "steps": [{"at": 40, "value": 5}]}
    plant = {
        "noise": {"measurement": 0.01},
        "unknown_input": {"B": [1], "step": 1e-3, "actual": jump},
    }
    summary = summarize(dsst.simulate(scenario([[0.5]], [[1]] * 5, 1, ticks=150, plant=plant)))
    assert summary["bound_violations"] > 0 and summary["promises_broken"] == 0


@pytest.mark.parametrize(("x0", "said"), [(0.01, True), (100, False)])
def test_a_bound_that_is_larger_than_the_state_is_said(x0, said):
    plant = {"x0": [x0], "noise": {"measurement": 1}}
    run = dsst.simulate(
        scenario([[1]], [[1]] * 3, 1, ticks=60, plant=plant, estimator={"window": 9})
    )
    assert (np.nanmedian(run.bound) > x0) == said
    assert ("is larger than the state" in summarize(run)["verdict"]) == said
