"""The search finds nothing in a short run, and would notice each way of breaking the promise."""

import copy

import numpy as np
import pytest

import dsst_agents as dsst
from tests.search import genes
from tests.search.__main__ import main
from tests.search.climb import BOTH
from tests.search.conditions import horizon
from tests.search.events import Stay
from tests.search.findings import write
from tests.search.objectives import scores
from tests.search.trial import EXCEPTION, attempt

pytestmark = pytest.mark.long

CASES = 96  # the first draws and two generations of children, in about 40 seconds
SIGNED_CASES = 16
TICKS = 80  # enough for the nodes to track before `TICK`, and to go on after it
TICK = 60  # at which a run is doctored


def simulated(events=()):
    """Three sensors of one slow state."""
    plant = {"dt": 1, "A": [[0.99]], "C": [[1]] * 3, "x0": [1], "x0_limit": 2}
    scenario = dsst.load_scenario(
        {
            "ticks": TICKS,
            "plant": plant | {"noise": {"measurement": 0.01, "process": 0.001}},
            "network": {"graph": "complete"},
            "security": {"max_attacked": 1},
            "events": list(events),
        }
    )
    return dsst.simulate(scenario), scenario


def fired(run, scenario, clean, end=TICKS):
    found = scores(run, scenario, end, lambda: clean)
    return {name for name, score in found.items() if score.value > 1}


def plain_case(tracker="kalman", **changes):
    case = genes.draw(np.random.default_rng(0), tracker)
    case |= {"dynamics": "stable", "seen": 1, "s": 1, "layout": "redundant", "length": 60}
    return case | {"lead": 0, "loop": 0.0, "moving": 0} | changes


@pytest.mark.parametrize("trackers, cases", [(BOTH, CASES), (["signed"], SIGNED_CASES)])
def test_a_short_search_finds_nothing(tmp_path, capsys, trackers, cases):
    status = main(["--cases", str(cases), "--tracker", *trackers, "--out", str(tmp_path)])
    printed = capsys.readouterr().out
    assert status == 0, printed
    assert f"{cases} cases ran" in printed


@pytest.mark.parametrize(
    ("changes", "objectives"),
    [
        ({}, set()),
        ({"bound": 1e-12}, {"outside bound"}),
        ({"bound": np.nan}, {"outside bound", "useless bound"}),
        ({"state_bound": 1e-12}, {"outside bound"}),
        ({"status": "lost"}, {"lost"}),
        ({"status": "starting"}, {"lost"}),
        ({"suspected": True}, {"honest named"}),
        ({"bound": 1e3}, {"useless bound"}),
        ({"bound": 1.0}, set()),  # far above the clean run's, but the model alone does no better
        ({"error": 1e3, "bound": 2e3}, {"useless bound", "useless error"}),
    ],
)
def test_each_objective_fires_on_a_doctored_run(changes, objectives):
    clean, scenario = simulated()
    run = copy.deepcopy(clean)
    for name, value in changes.items():
        getattr(run, name)[TICK, 1] = value
    assert fired(run, scenario, clean) == objectives
    assert not fired(run, scenario, clean, end=TICK)


def test_a_restart_and_a_named_liar_are_no_findings():
    events = [{"at": 30, "spoof": [1], "attack": "bias", "size": 5}, {"at": 40, "restart": [2]}]
    run, scenario = simulated(events)
    assert run.suspected[-1, :, 0].all()
    assert not fired(run, scenario, simulated()[0])


@pytest.mark.parametrize(
    ("size", "named", "status", "end"),
    [
        (1e3, False, "tracking", TICKS),
        (1e3, False, "starting", TICK),
        (0.01, False, "tracking", TICK),
        (0.01, True, "tracking", TICKS),
    ],
)
def test_a_run_is_judged_past_a_hand_over_only_if_the_lie_was_gross_or_named(
    size, named, status, end
):
    run, scenario = simulated()
    run.y[50:TICK, 0] += size
    run.suspected[TICK - 1, :, 0] = named
    run.status[50, 2] = status
    assert horizon(run, scenario, [Stay([0], 50, TICK), Stay([1], TICK, TICKS)]) == end


@pytest.mark.parametrize(
    ("error", "findings"), [(ZeroDivisionError, [EXCEPTION]), (dsst.InputError, [])]
)
def test_an_exception_is_a_finding_unless_it_is_a_refusal(monkeypatch, error, findings):
    def check(scenario):
        raise error("doctored")

    monkeypatch.setattr(dsst, "check", check)
    assert attempt(plain_case()).findings() == findings


def test_a_capture_would_be_a_finding_without_signatures():
    lie = {"first_on": True, "first_behaviour": "forge", "first_size": 0.8, "first_at": 0.5}
    trial = attempt(plain_case("signed", second_on=False, outage=None, **lie))
    assert trial.scores and not trial.findings()
    scenario = dsst.load_scenario(trial.document, {"security.signed": False})
    run = dsst.simulate(scenario)
    assert fired(run, scenario, run, run.ticks) & {"outside bound", "lost", "honest named"}


@pytest.mark.parametrize(
    "changes", [{"first_shape": "trajectory"}, {"tracker": "signed", "first_behaviour": "Rush"}]
)
def test_a_written_case_repeats_its_run(tmp_path, changes):
    trial = attempt(plain_case(first_on=True, first_at=0.5, **changes))
    assert "plugin_path" in trial.document
    write(trial, "A case.", tmp_path / "case.yaml")
    again, first = dsst.simulate(tmp_path / "case.yaml"), dsst.simulate(trial.document)
    assert (first.spoofed | first.captured).any()
    np.testing.assert_array_equal(again.estimate, first.estimate)
