"""Attacks that move: the bound holds, and nodes are not lost."""

import numpy as np
import pytest

import dsst_agents as dsst
from dsst_agents.protocol.reports import Reason
from tests.kalman.support import SIGMA, case, ever_suspected, follow, model, simulate, spoof
from tests.plants import assert_promise, rotation, suspects

pytestmark = pytest.mark.long

THREE = {"A": [[1]], "C": np.ones((3, 1)), "graph": "path"}
FOURS = np.arange(1, 41).reshape(10, 4).tolist()
LOST = [
    {"at": 44, "samples": {"loss": 1}, "nodes": [3]},
    {"at": 50, "samples": {"loss": 0}, "nodes": [3]},
]
CUT = [
    {"at": 50, "cut": [[1, 2], [3, 2]], "one_way": True},
    {"at": 52, "heal": [[3, 2]], "one_way": True},
]
AROUND_A_HAND_OVER = {
    "lost-and-cut": [*LOST, *CUT],
    "lost": LOST,
    "old-liar-lost": [{"at": 48, "samples": {"loss": 1}, "nodes": [1]}],
    "late": [{"at": 44, "samples": {"delay": "3 ticks"}, "nodes": [3]}],
    "radio": [*LOST, {"at": 0, "links": "low-power-radio"}],
    "restart": [*LOST, {"at": 49, "restart": [2]}],
}


@pytest.mark.parametrize("flap", [{}, {"flap": 3}], ids=["steady", "crossing-zero"])
@pytest.mark.parametrize("noise", [0, SIGMA])
@pytest.mark.parametrize("faults", AROUND_A_HAND_OVER.values(), ids=AROUND_A_HAND_OVER)
def test_a_hand_over_beside_faults(faults, noise, flap):
    events = [spoof(20, [1], size=100, **flap), {"at": 50, "clear": [1]}, spoof(50, [3], size=100)]
    plant = {"noise": {"measurement": noise, "process": noise}, "x0": [1]}
    run = simulate([*events, *faults], 80, plant=plant, **THREE)
    assert 2 not in ever_suspected(run)
    assert not (run.reason == Reason.UNEXPLAINED).any()


def touring(pace, size, s=1, until=200):
    return [
        event
        for k, tick in enumerate(range(30, until, pace))
        for event in (
            {"at": tick, "clear": "all"},
            spoof(tick, [(s * k + j) % 6 + 1 for j in range(s)], size=size * SIGMA),
        )
    ]


@pytest.mark.parametrize(
    ("pace", "size", "s"), [(1, 20, 1), (3, 20, 2), (10, 20, 1), (10, 50, 2), (12, 7, 1)]
)
def test_a_moderate_lie_that_moves_fast_costs_no_tick(pace, size, s):
    run = simulate(touring(pace, size, s), 200, s=s, plant={"noise": {"measurement": SIGMA}})
    assert (run.status[15:] == "tracking").all()


@pytest.mark.parametrize(("liars", "size", "within"), [([1, 4], 5, 70), ([1, 2, 4], 5, 50)])
def test_more_than_s_lasting_liars_are_lost_though_no_sample_fails(liars, size, within):
    plant = {"noise": {"measurement": SIGMA}}
    run = dsst.simulate(case([spoof(200, liars, size=size * SIGMA)], 200 + within, plant=plant))
    assert (run.reason[200:] == Reason.UNEXPLAINED).any(axis=0).all()


def test_a_delay_changes_nothing_at_a_move_on_the_grid():
    events = [
        spoof(60, [3, 8], "stealthy", 5),
        {"at": 100, "clear": "all"},
        spoof(100, [5, 6], "stealthy", 5),
    ]
    changes = {"estimator.tracker": "kalman", "network.samples.delay": "1 tick"}
    run = dsst.simulate(dsst.load_scenario("ieee14", changes | {"events": events, "ticks": 130}))
    assert_promise(run)
    assert (run.status[25:] == "tracking").all()
    assert suspects(run, 99) == {(3, 8)} and suspects(run) == {(5, 6)}


def test_an_attack_that_moves_in_the_warm_up_prolongs_it():
    """Beside the wide prior each filter takes in a lie. None of them stands throughout."""
    C = np.array([[1, 0], [0, 1], [1, 1]])
    kalman = model(A=rotation(0.5), C=C)
    lies = 100 * np.eye(3)[[0, 1, 2, 2, 2, 2]]
    readings = np.vstack([lies, np.zeros((60, 3))])
    assert all(follow(kalman, readings[:ticks]).health.reason for ticks in range(1, 36))
    assert not follow(kalman, readings).health.reason


def test_a_short_outage_of_all_that_one_grouped_filter_reads():
    """The six other sensors would do. That filter's prediction covers, but not for ever."""
    kalman = model(A=np.eye(4), C=np.tile(np.eye(4), (10, 1)), s=3, plant={"sensors": FOURS})
    subsets = kalman.design.subsets
    assert subsets.sum(axis=1).min() == 4
    out = np.where(subsets[subsets.sum(axis=1).argmin()].repeat(4), np.nan, 0)
    readings = [np.zeros(40)] * 20
    assert follow(kalman, readings + [out] * 44).health.reason is Reason.NONE
    assert follow(kalman, readings + [out] * 45).health.reason is Reason.TOO_FEW
