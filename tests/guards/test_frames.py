"""One node sends well-formed frames with any values, and no honest node comes to harm."""

import logging
from functools import cache

import numpy as np
import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

from dsst_agents.protocol.linkstats import DROPS, checked
from dsst_agents.protocol.reports import BOUNDED, Status
from tests.guards.liar import COMMON, OF_BODY, Liar
from tests.guards.network import ESTIMATORS, HONEST, LIAR, Network, design_of, state

TICKS = 70
# In lines. The liar's three links may honestly be 1,000 ticks slow, with a few lines for each tick.
MOST_WORK_A_TICK = 30_000
FIELDS = sorted({*COMMON, *(field for fields in OF_BODY.values() for field in fields)})


@cache
def calm(name):
    return Network(design_of(name)).run(TICKS, count=True)


def assert_no_honest_frame_was_refused(network):
    for j in HONEST:
        for sender, counts in network.nodes[j].take_link_counts()["links"].items():
            checked(counts)  # or the monitor would refuse this node's counts
            assert sender == LIAR or not any(counts[kind] for kind in DROPS), (sender, j, counts)


@pytest.mark.parametrize("name", ESTIMATORS)
@settings(
    max_examples=8,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(
    fields=st.sets(st.sampled_from(FIELDS), min_size=6),
    seed=st.integers(0, 1 << 32),
    honest_for=st.sampled_from([0, 30]),
)
@example(fields={"table"}, seed=0, honest_for=30)
@example(fields={"largest", "shape", "own", "ages"}, seed=0, honest_for=30)
def test_no_frame_harms_an_honest_node(caplog, name, fields, seed, honest_for):
    network = Network(design_of(name)).run(honest_for)
    liar = Liar(network.nodes[LIAR], ESTIMATORS[name][0], fields, seed)
    network.run(TICKS - honest_for, liar.frames, count=True)

    assert not [each for each in caplog.records if each.levelno >= logging.WARNING]  # no restart
    assert_no_honest_frame_was_refused(network)
    assert np.mean(network.work) < np.mean(calm(name).work) + MOST_WORK_A_TICK
    assert network.memory() < calm(name).memory() + 1e6
    if name == "signed":
        assert {report.status for report in network.reports[-8:]} == {Status.TRACKING}
        for report in network.reports:
            assert not (report.suspects | report.forgers | report.two_faced) & ~(1 << LIAR)
            error = np.linalg.norm(report.estimate - state(report.tick))
            assert report.status not in BOUNDED or error <= report.bound


@pytest.mark.long
@pytest.mark.parametrize("name", ["consensus", "kalman", "signed", "median"])
def test_memory_stops_growing_under_endless_lies(name):
    """Caches may fill, and what is kept for 1,000 ticks. After that, nothing may add up."""
    network = Network(design_of(name))
    liar = Liar(network.nodes[LIAR], ESTIMATORS[name][0], set(FIELDS) - {"late"}, seed=7)
    liar.odds, liar.numbers, liar.ages = 0.3, [0.0, 1.0, 1e8], list(range(1100))
    sizes = [network.run(ticks, liar.frames).memory() for ticks in (1000, *[100] * 6)]
    assert max(sizes[4:]) < 1.1 * max(sizes[:4])
    assert_no_honest_frame_was_refused(network)


def test_under_signatures_no_table_takes_down_the_links_of_others():
    ups = {}
    for name in ("kalman", "signed"):
        network = Network(design_of(name)).run(5)
        liar = network.nodes[LIAR].membership
        liar.agreed = False
        keys = [
            5 * i + j for i, others in enumerate(network.model.design.neighbours) for j in others
        ]

        def every_link_is_down(other, keys=keys, network=network):
            return [value for key in keys for value in (key, network.tick | 1)]

        liar.table_for, liar._compare_digests = every_link_is_down, lambda: None
        network.run(10)
        ups[name] = [network.nodes[j].membership.up for j in HONEST]
        assert_no_honest_frame_was_refused(network)
    assert 1 not in ups["kalman"][0]
    assert ups["signed"] == [(1, 4), (0, 2, 4), (1,), (0, 1)]
