"""`kalman` under attacks, deaths and bad links."""

import numpy as np
import pytest

import dsst_agents as dsst
from dsst_agents.protocol.reports import Reason
from tests.kalman.support import SIGMA, case, ever_suspected, rms, simulate, spoof
from tests.plants import errors, suspects


@pytest.fixture(scope="module")
def calm():
    return simulate(ticks=160)


@pytest.mark.parametrize("action", [("kill", "restart"), ("pause", "resume")], ids=str)
def test_a_death_costs_the_survivors_no_tick_and_the_node_returns(action):
    run = simulate([spoof(30, [1]), {"at": 50, action[0]: [4]}, {"at": 100, action[1]: [4]}], 150)
    survivors = np.arange(6) != 3
    assert (run.status[15:, survivors] == "tracking").all()
    assert (run.status[130:] == "tracking").all()
    assert not run.alive[99, survivors, 3].any() and run.alive[-1].all()
    assert run.bound[80:100, survivors].max() < 1.5 * run.bound[40:50].max()  # nobody waits for it
    assert ever_suspected(run) == {1} and suspects(run) == {(1,)}


@pytest.mark.parametrize(
    ("attack", "size"), [("nan", 1), ("bias", 1e300), ("stealthy", 1e12), ("random", np.inf)]
)
def test_a_wild_lie_leaves_no_harm(calm, attack, size):
    run = simulate([spoof(40, [2], attack, size), {"at": 80, "clear": [2]}], 160)
    assert (run.status[15:] == "tracking").all()
    assert run.suspected[44:80, :, 1].all() and not run.suspected[90:].any()
    assert errors(run)[15:].max() < 2 * errors(calm)[15:].max()
    np.testing.assert_allclose(run.estimate[140:], calm.estimate[140:], rtol=0, atol=SIGMA / 10)
    np.testing.assert_allclose(run.bound[140:], calm.bound[140:], rtol=0.02)


@pytest.mark.parametrize("attack", ["nan", "stealthy"])
def test_a_wild_lie_from_the_first_tick(calm, attack):
    run = simulate([spoof(0, [2], attack, 1e12)], 60)
    assert (run.status[20:] == "tracking").all() and suspects(run) == {(2,)}
    assert run.bound[-1].max() < 1.5 * calm.bound[-1].max()


@pytest.mark.parametrize(("attack", "size"), [("bias", 100), ("bias", 0.2), ("ramp", 0.5)])
@pytest.mark.parametrize("noise", [1e-6, 1e-3, 0.05])
def test_a_hand_over_among_three_sensors(attack, size, noise):
    """The filter that stood alone now reads the liar, so one that had fallen must cover."""
    events = [spoof(30, [1], size=100), {"at": 70, "clear": [1]}, spoof(70, [3], attack, size)]
    plant = {"noise": {"measurement": SIGMA, "process": noise}}
    run = simulate(events, 150, "path", A=[[1]], C=np.ones((3, 1)), plant=plant)
    assert (run.status[15:] == "tracking").all()
    assert ever_suspected(run) == {1, 3} and suspects(run) == {(3,)}


def test_a_gross_lie_that_visits_each_sensor_for_a_tick():
    events = [
        event
        for tick in range(30, 90)
        for event in ({"at": tick, "clear": "all"}, spoof(tick, [tick % 6 + 1], size=10))
    ]
    run = simulate(events)
    assert (run.status[15:] == "tracking").all()
    assert run.suspected.sum(axis=2).max() == 1


def test_a_slow_ramp_is_named_and_then_taken_out_of_the_estimate():
    plant = {"noise": {"measurement": SIGMA, "process": 1e-6}}
    run = simulate([spoof(20, [2], "ramp", 0.02)], 260, A=[[1]], C=np.ones((4, 1)), plant=plant)
    assert ever_suspected(run) == {2} and suspects(run) == {(2,)}
    assert errors(run)[-30:].max() < 3 * SIGMA / np.sqrt(3 * 230)


def test_more_than_s_liars_are_lost():
    run = dsst.simulate(case([spoof(40, [1, 4], size=1), {"at": 90, "clear": "all"}], 140))
    assert (run.status[45:90] == "lost").all()
    assert (run.status[-10:] == "tracking").all()


def test_a_stranded_node_says_lost_and_returns():
    cut = [[1, 2], [1, 6]]
    run = simulate([{"at": 40, "cut": cut}, {"at": 90, "heal": cut}], 130)
    assert (run.status[60:90, 0] == "lost").all()
    assert (run.reason[60:90, 0] == Reason.TOO_FEW).all()
    assert (run.status[15:, 1:] == "tracking").all() and (run.status[115:] == "tracking").all()


def test_one_direction_of_a_link_is_enough():
    cuts = [{"at": 0, "cut": [[k + 1, k] for k in range(1, 6)] + [[1, 6]], "one_way": True}]
    run = simulate([*cuts, spoof(50, [4])])
    assert (run.status[30:] == "tracking").all() and suspects(run) == {(4,)}


@pytest.mark.parametrize(
    "network",
    [
        {"links": {"loss": 0.4}},
        {"links": {"latency": "3 ticks", "jitter": "3 ticks", "reorder": 0.2, "duplicate": 0.2}},
        {"links": "low-power-radio"},
        {"samples": {"loss": 0.3}},
        {"samples": {"delay": "4 ticks", "nodes": [2, 3]}},
    ],
    ids=str,
)
def test_late_and_lost_messages_and_samples(calm, network):
    run = simulate([spoof(60, [2])], network=network)
    assert (run.status[40:] == "tracking").all()
    assert ever_suspected(run) == {2} and suspects(run) == {(2,)}
    assert rms(errors(run)[40:]) < 2 * rms(errors(calm)[40:])


def test_links_far_slower_than_a_message_holds():
    run = simulate([spoof(200, [2])], 300, "complete", network={"links": {"latency": "70 ticks"}})
    assert (run.status[170:] == "tracking").all()
    assert run.suspected[-1, :, 1].all()


def test_a_lost_message_loses_no_sample():
    """Once the losses end, the nodes hold the same filters as if there had been none."""
    plant = {"noise": {"measurement": SIGMA, "process": 1e-6}}  # it forgets nothing
    lossy = [{"at": 10, "links": {"loss": 0.3}}, {"at": 70, "links": {"loss": 0}}]
    perfect, run = (simulate(events, 90, plant=plant) for events in ([], lossy))
    assert sum(link["lost"] for link in run.links.values()) > 100
    np.testing.assert_allclose(run.bound[-1], perfect.bound[-1], rtol=0.02)
    np.testing.assert_allclose(run.estimate[-1], perfect.estimate[-1], rtol=0, atol=SIGMA / 200)


def test_a_late_starter_knows_what_the_input_did_to_a_mode_that_nobody_sees():
    drive = {"B": [[0], [1]], "input": {"kind": "constant", "value": 1}, "x0_limit": 10}
    events = [{"at": 0, "kill": [2]}, {"at": 150, "restart": [2]}]
    run = simulate(events, 180, A=np.diag([1, 0.99]), C=[[1, 0]] * 4, plant=drive)
    assert run.x[-1, 1] > 80 and run.bound[-1, 1] < 3
