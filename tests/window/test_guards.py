"""The rules on what may be summed and certified, each in the case that it is there for."""

from dataclasses import replace

import numpy as np
import pytest

from dsst_agents.estimators.window.certifier import Certifier, Estimate
from dsst_agents.estimators.window.consensus import Consensus
from dsst_agents.estimators.window.geometry import Geometry
from dsst_agents.estimators.window.sensor import Sensor
from dsst_agents.protocol.reports import Reason
from tests.plants import jordan
from tests.window.support import THREE, assert_covers, geometry_of, summed

CONSTANT = geometry_of([[1]], THREE, 4)


def star(geometry, ticks, reading, sent_at, age):
    """What node 0 makes of each tick. It holds node j's phi of the tick `sent_at(j, now)`."""
    sensors = [Sensor(geometry, node) for node in range(geometry.p)]
    consensus, certifier = Consensus(geometry), Certifier(geometry)
    others = tuple(range(1, geometry.p))
    phi, results = [], []
    for now in range(ticks):
        for node, sensor in enumerate(sensors):
            if (value := reading(node, now)) is not None:
                sensor.add(now, [value], now)
        phi.append([sensor.contribution(now, False, age) for sensor in sensors])
        for j in others:
            if (tick := sent_at(j, now)) >= 0:
                consensus.receive(j, tick, phi[tick][j])
        *_, W = consensus.step(now, phi[now][0], others)
        results.append(certifier.estimate(now, W, (1 << geometry.p) - 1))
    return results


def test_an_old_lie_and_a_new_one_do_not_outvote_the_truth():
    """Sensor 1 lies until tick 20, when its link falls silent. Then sensor 2 tells that lie."""
    results = star(
        CONSTANT,
        40,
        reading=lambda node, now: 100.0 if node == (1 if now < 20 else 2) else 1.0,
        sent_at=lambda node, now: min(now, 19) if node == 1 else now,
        age=0,
    )
    assert isinstance(results[19], Estimate)
    for result in results:
        if isinstance(result, Estimate):
            assert_covers(result.bound, result.x, [1])


@pytest.mark.parametrize("lost", [0, 2, 3, 6])
def test_nor_if_the_new_lie_starts_after_lost_samples(lost):
    """Its first window then starts before the old lie has ended, and passes the sanity check."""

    def reading(node, now):
        if node == 2 and 20 - lost <= now < 20:
            return None
        return 100.0 if node == (1 if now < 20 else 2) else 1.0

    results = star(CONSTANT, 40, reading, lambda j, now: min(now, 19) if j == 1 else now, age=0)
    assert isinstance(results[19], Estimate)
    for result in results:
        if isinstance(result, Estimate):
            assert_covers(result.bound, result.x, [1])


def test_a_window_that_shares_too_little_with_the_last_starts_anew():
    """Samples 4 to 6 come at once, and follow another trajectory through the same sample 3."""
    sensor = Sensor(geometry_of(jordan(1, 2), [[1, 0]] * 3, 4), 0)
    for tick in range(4):
        sensor.add(tick, [1.0], tick)
        phi = sensor.contribution(tick, False, 0)
    assert phi.pooled and phi.since == 0
    for tick in (4, 5, 6):
        sensor.add(tick, [tick - 2.0], 6)
    phi = sensor.contribution(8, False, 0)
    assert sensor.residual <= 1 and phi.pooled and phi.since == 6


def test_a_excluded_sensor_s_data_is_not_used():
    """Its old lie would otherwise count beside that of today's liar, and nothing would fit."""
    geometry = geometry_of([[1]], np.ones((4, 1)), 4)
    W = summed(geometry, np.tile([1.0, 1, 50, 100], (4, 1)))
    W = W._replace(pooled=0b0111, alone=0b1000, flagged=0b1000)
    assert Certifier(geometry).estimate(3, W, W.heard).x == pytest.approx([1])


def test_a_sensor_s_return_does_not_interrupt_tracking():
    """Sensor 0 has one outlier, and the data of node 3 is older than a window is long."""
    geometry = geometry_of([[1]], np.ones((4, 1)), 4)
    results = star(
        geometry,
        80,
        reading=lambda node, now: 100.0 if (node, now) == (0, 30) else 1.0,
        sent_at=lambda node, now: now - 10 if node == 3 else now,
        age=10,
    )
    assert all(isinstance(result, Estimate) for result in results[13:])


def phi_of(geometry, node, now):
    sensor = Sensor(geometry, node)
    for tick in range(now + 1):
        sensor.add(tick, [1.0], tick)
        phi = sensor.contribution(tick, False, 0)
    return phi


def test_a_sensor_that_arrives_by_two_ways_is_counted_once():
    consensus = Consensus(CONSTANT)
    for sender in (1, 2):
        consensus.receive(sender, 3, phi_of(CONSTANT, 1, 3))
    *_, W = consensus.step(3, phi_of(CONSTANT, 0, 3), (1, 2))
    assert W.pooled == 0b011
    np.testing.assert_allclose(np.abs(W.sums[:, 0]), 2)  # four samples of 1, on a unit vector


@pytest.mark.parametrize(
    ("A", "usable", "useless"),
    [([[1]], 1000, 2000), ([[2]], 40, 60)],
    ids=["old", "amplified"],
)
def test_useless_data_is_dropped(A, usable, useless):
    geometry = geometry_of(A, THREE, 4)
    consensus, own = Consensus(geometry), Sensor(geometry, 0)
    consensus.receive(1, 3, phi_of(geometry, 1, 3))
    for now, heard in ((usable, 0b011), (useless, 0b001)):
        assert consensus.step(now, own.contribution(now, False, 0), (1,))[-1].heard == heard


def test_a_sum_that_lacks_a_reachable_node_is_waited_for():
    """Without the missing sensor there would be too few, which is no reason to say lost."""
    *_, W = Consensus(CONSTANT).step(3, phi_of(CONSTANT, 0, 3), ())
    assert Certifier(CONSTANT).estimate(3, W, alive=0b111) is Reason.SETTLING
    assert Certifier(CONSTANT).estimate(3, W, alive=0b001) is Reason.TOO_FEW


def test_nothing_is_decided_before_a_window_can_be_full():
    results = star(CONSTANT, 9, lambda node, now: 1.0, lambda node, now: now - 5, age=5)
    assert results[5:8] == [Reason.FILLING] * 3
    assert isinstance(results[8], Estimate)


def test_a_bound_that_overflows_is_no_estimate():
    design = geometry_of(jordan(1, 2), [[1, 0]] * 3, 4).design
    geometry = Geometry(replace(design, process_noise=np.full(2, 1e200)))
    W = summed(geometry, np.ones((4, 3)))
    with np.errstate(all="ignore"):
        assert Certifier(geometry).estimate(3, W, W.heard) is Reason.TOO_FEW
