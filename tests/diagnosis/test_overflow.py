"""Readings at the limit of float64, on every sensor at once."""

import json
import math

import pytest

import dsst_agents as dsst


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("attack", "size"),
    [("stealthy", 1e308), ("bias", 1e308), ("random", 1e306), ("ramp", 1e305), ("bias", math.inf)],
)
def test_a_spoof_of_any_size_gets_a_verdict_and_no_advice_to_declare_it(attack, size):
    spoof = {"at": 40, "spoof": [1, 2, 3, 4, 5, 6], "attack": attack, "size": size}
    summary = dsst.simulate(dsst.load_scenario("pendulum", {"events": [spoof]}), ticks=60).summary()
    assert not summary["ok"] and "6 are spoofed" in summary["verdict"]
    assert [node["status"] for node in summary["nodes"]] == ["lost"] * 6
    assert summary["diagnosis"]["declare"] == {} and len(summary["diagnosis"]["misfits"]) == 6
    json.dumps(summary, allow_nan=False)
