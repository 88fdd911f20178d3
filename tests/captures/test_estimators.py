"""What a captured node does to each estimator."""

from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import block_diag

import dsst_agents as dsst
from tests.captures.support import BEHAVIOURS, SIGMA, Tap, capture, case, wrongly_tracking
from tests.layout import flooding
from tests.loop.support import EXAMPLES
from tests.plants import assert_promise, errors, rotation

LEVEL = {"A": [[1]], "C": [[1]] * 7}  # seven sensors of one constant


@pytest.mark.parametrize("tracker", ["kalman", "consensus", "signed"])
def test_without_signatures_one_forger_breaks_the_promise(tracker):
    """All that node 1 hears comes through node 2."""
    run = dsst.simulate(case(tracker, [capture("forge", 2, 80, size=5)], 160, "path", **LEVEL))
    assert (run.status[79] == "tracking").all() and not wrongly_tracking(run)[:80].any()
    if tracker == "signed":
        assert not wrongly_tracking(run).any()
    else:
        assert wrongly_tracking(run)[130:, 0].all() and errors(run)[130:, 0].min() > 1


@pytest.mark.parametrize("behaviour", BEHAVIOURS)
def test_mitra_sundaram_stands_a_captured_source_on_a_robust_graph(behaviour):
    """Nodes 1 to 4 see one oscillator and 5 to 8 the other, so each learns one from neighbours."""
    A, C = block_diag(rotation(0.1), rotation(0.3)), np.repeat(np.eye(4)[[0, 2]], 4, axis=0)
    scenario = case("mitra-sundaram", [capture(behaviour, 1, 20, size=5)], 200, "complete", A, C)
    assert dsst.check(scenario).solvable
    assert errors(dsst.simulate(scenario))[150:, 1:].max() < 5 * SIGMA
    if behaviour == "forge":  # one more than it is made for
        scenario["events"][0]["capture"] = [1, 2]
        assert errors(dsst.simulate(scenario))[150:, 4:].min() > 1


PLUGINS = {
    "my_plugins:Admm": EXAMPLES,
    "distributed_kalman:DistributedKalman": EXAMPLES,
    "flooding:Flooding": Path(flooding.__file__).parent,
}


@pytest.mark.parametrize("tracker", [*PLUGINS, "median"])
def test_every_behaviour_runs_under_plug_ins_and_changes_their_frames(tracker):
    events = [capture(each, at=20 + 5 * k) for k, each in enumerate(BEHAVIOURS)]
    folder = str(PLUGINS.get(tracker, "."))
    tap = Tap(case(tracker, events, 55, plugin_path=folder, **LEVEL))
    for event in events:
        round = (event["at"] + 4) * tap.node.phases
        if (tracker, event["behaviour"]) not in {
            ("flooding:Flooding", "hide"),  # it keeps first readings, on which all nodes agree
            ("flooding:Flooding", "replay"),
        }:
            bodies = [
                [repr(each and each.body) for each in frames[round].values()]
                for frames in (tap.sent, tap.honest)
            ]
            assert bodies[0] != bodies[1], event


def test_an_estimator_whose_numbers_cannot_be_found_gets_one_clear_error(monkeypatch):
    def decode(self, tick, fields):
        return Opaque(zip(*fields, strict=True))

    class Opaque:
        def __init__(self, pairs):
            self.readings = dict(pairs)

        def __or__(self, other):
            return self.readings | other

    monkeypatch.setattr(flooding.FloodModel, "decode", decode)
    with pytest.raises(dsst.InputError, match=r"forge fails in node 3.* method `tampering`"):
        dsst.simulate(case(flooding.Flooding, [capture("forge")], **LEVEL))


def test_after_its_release_a_node_is_as_good_as_the_others():
    events = [capture("garbage"), {"at": 60, "release": [3]}]
    run = dsst.simulate(case("signed", events, 260))
    assert_promise(run.honest)
    assert run.honest.suspected[55, :, 2].any() and not run.suspected[-1].any()
    assert (run.status[-1] == "tracking").all()


@pytest.mark.parametrize("tracker", ["signed", "paper", "mitra-sundaram"])
def test_a_hiding_node_bears_a_neighbours_garbage_also_after_that_ones_release(tracker):
    events = [capture("hide", 3, 10), capture("garbage", 4, 10), {"at": 40, "release": [4]}]
    tap = Tap(case(tracker, events, 55, network={"links": {"latency": "10 ticks"}}))
    assert all(all(frames.values()) and len(frames) == 2 for frames in tap.sent.values())
