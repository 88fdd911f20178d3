"""The 14-bus grid, two sensors spoofed, under faults that the paper assumes away."""

import numpy as np
import pytest

import dsst_agents as dsst
from tests.plants import assert_promise, ieee14, relative_errors, rotation, scenario, suspects


def exact(run):
    return (run.status == "tracking") & (relative_errors(run) < 1e-6)


def simulate(*arguments, **options):
    run = dsst.simulate(ieee14(*arguments, **options))
    assert_promise(run)
    return run


@pytest.mark.parametrize("node", [2, 3, 4, 5, 9])
def test_survivors_and_a_restarted_node_recover(node):
    run = simulate([{"at": 120, "kill": [node]}, {"at": 220, "restart": [node]}], 290)
    survivors = np.arange(14) != node - 1
    assert (run.status[120:220, node - 1] == "down").all()
    assert exact(run)[170:220, survivors].all()
    assert not run.alive[219, survivors, node - 1].any()
    assert exact(run)[260:].all()
    assert run.alive[-1].all()


@pytest.mark.parametrize(
    ("fault", "repair"),
    [
        ({"kill": [7]}, {"restart": [7]}),
        ({"pause": [7]}, {"resume": [7]}),
        ({"cut": [[7, 8]]}, {"heal": "all"}),
        ({"cut": [[7, 8]], "one_way": True}, {"heal": "all"}),
        ({"cut": [[8, 7]], "one_way": True}, {"heal": "all"}),
    ],
    ids=str,
)
def test_a_stranded_node_says_lost_and_returns(fault, repair):
    run = simulate([{"at": 120, **fault}, {"at": 220, **repair}], 290)
    others = [node for node in range(14) if node not in (6, 7)]
    assert (run.status[170:220, 7] == "lost").all()
    assert np.isnan(run.estimate[170:220, 7]).all()
    assert exact(run)[170:220, others].all()
    assert exact(run)[260:].all()


def test_each_side_of_a_partition_tracks_if_its_sensors_suffice():
    cut = [[4, 7], [4, 9], [5, 6]]  # leaves buses 1 to 5, one of them spoofed
    run = simulate([{"at": 120, "cut": cut}, {"at": 250, "heal": cut}], 320)
    assert exact(run)[200:250].all()
    assert not run.alive[249, :5, 5:].any()
    assert exact(run)[300:].all()


def test_sensors_leave_their_pools_when_too_few_pools_remain():
    C = np.random.default_rng(0).normal(size=(12, 2))
    for first in range(1, 10):
        keep = {first, first + 1, first + 2}
        events = [{"at": 50, "kill": sorted(set(range(1, 13)) - keep)}]
        events += [{"at": 0, "spoof": [first], "attack": "stealthy"}]
        run = dsst.simulate(
            scenario(rotation(0.3), C, 1, events=events, ticks=130, estimator={"rows": 3})
        )
        assert exact(run)[-1, first - 1 : first + 2].all(), keep
        assert_promise(run)


@pytest.mark.parametrize(
    "links",
    [
        {"loss": 0.3},
        {"latency": "5 ticks", "jitter": "5 ticks", "loss": 0.1},
        {"loss": 0.2, "burst": 4, "duplicate": 0.3, "reorder": 0.3},
        "low-power-radio",
    ],
    ids=str,
)
def test_bad_links_neither_stop_tracking_nor_cause_deaths(links):
    run = simulate(network__links=links, ticks=600)
    first = np.argmax(exact(run).all(axis=1))
    assert 0 < first < 250
    assert exact(run)[first:].mean(axis=0).min() >= 0.95
    assert run.alive[first:].all(axis=(1, 2)).mean() > 0.95


def test_late_and_missing_samples_are_used():
    run = simulate(network__samples={"delay": "3 ticks", "loss": 0.2}, ticks=300)
    assert exact(run)[150:].mean() > 0.99
    assert suspects(run) == {(3, 12)}


CHANGES = {
    "starts": [{"at": 150, "spoof": [3, 8]}],
    "changes": [{"at": 100, "spoof": [3, 8]}, {"at": 200, "spoof": [3, 8], "attack": "ramp"}],
    "moves": [
        {"at": 100, "spoof": [3, 8]},
        {"at": 200, "clear": "all"},
        {"at": 200, "spoof": [5, 6]},
    ],
    "flaps fast": [{"at": 100, "spoof": [3, 8], "attack": "bias", "flap": 3}],
    "flaps slowly": [{"at": 100, "spoof": [3, 8], "flap": 85}],
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_changing_spoof_costs_no_tick(name):
    assert exact(simulate(CHANGES[name], 400, None))[90:].all()


@pytest.mark.parametrize("start", [0, 100])
@pytest.mark.parametrize(
    ("attack", "size"),
    [("nan", 1), ("bias", float("inf")), ("bias", 1e300), ("stealthy", 1e12), ("stealthy", 1e100)],
)
def test_extreme_values_do_no_harm(attack, size, start):
    events = [
        {"at": start, "spoof": [3, 8], "attack": attack, "size": size},
        {"at": 200, "clear": "all"},
    ]
    run = simulate(events, 300, None)
    assert (run.status[90:] == "tracking").all()
    assert relative_errors(run)[90:].max() < 1e-10
    assert suspects(run, 199) == {(3, 8)}
    assert suspects(run) == {()}


@pytest.mark.parametrize("attack", ["bias", "ramp", "random", "stuck", "replay", "worst-case"])
def test_every_attack_is_survived_and_named(attack):
    run = simulate([{"at": 100, "spoof": [1, 14], "attack": attack}], 220, None)
    assert exact(run)[90:].all()
    assert suspects(run) == {(1, 14)}


@pytest.mark.parametrize("attack", ["stealthy", "random"])
@pytest.mark.parametrize("nodes", [[1, 2, 3], [4, 9, 14], [5, 6, 7, 8, 10, 11, 13]], ids=str)
def test_more_than_s_spoofed_means_lost_until_it_ends(attack, nodes):
    events = [{"at": 100, "spoof": nodes, "attack": attack}, {"at": 260, "clear": nodes[2:]}]
    run = simulate(events, 380, None)
    assert (run.status[135:260] == "lost").all()
    assert exact(run)[-10:].all()
