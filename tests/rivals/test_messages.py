"""What a plug-in is handed, its random numbers, and the counts of what it sent."""

from collections import Counter, defaultdict

import numpy as np
import pytest

import dsst_agents as dsst
from dsst_agents.node.codec import Codec
from dsst_agents.planning import make_plan
from dsst_agents.plugin import Estimator
from dsst_agents.recording.summary import summarize
from dsst_agents.simulation import Simulation
from tests.directed.support import Chatter, oscillator, ring


def case(tracker, graph="ring", **options):
    return dsst.load_scenario(oscillator(graph, 4, estimator={"tracker": tracker}, **options))


class Listener(Estimator):
    def __init__(self, model, design, node, tick):
        super().__init__(model, design, node, tick)
        self.rounds = []

    def exchange(self, tick, phase, samples, heard):
        self.rounds.append(heard)
        return [tick, phase]

    def estimate(self):
        return None


@pytest.mark.parametrize("exchanges", [1, 3])
def test_every_message_that_arrives_is_handed_over_once_and_at_once(exchanges):
    links = {"latency": "2 ticks", "jitter": "2 ticks", "reorder": 0.2, "duplicate": 0.2}
    events = [{"at": 0, "cut": [[1, 2]], "one_way": True}, {"at": 5, "cut": [[1, 4]], "flap": 20}]
    network = {"links": links, "exchanges": exchanges}
    plan = make_plan(case(Listener, ticks=90, events=events, network=network))
    nodes, delivered = [], defaultdict(dict)  # at node 1: by sender and message, the first round

    def tap(connected):
        if connected.node.index == 0:
            nodes.append(connected.node)
            receive, codec = connected.network.receive, Codec(connected.node.model, 0)

            def tapped(round):
                for packet in (packets := receive(round)):
                    delivered[packet.sender + 1].setdefault(codec.decode(packet.frame)[:2], round)
                return packets

            connected.network.receive = tapped
        return connected

    list(Simulation(plan, adapt=tap).chunks())
    rounds = nodes[0].estimator.estimator.rounds
    for sender in (2, 4):
        given = [
            (tuple(each.value), round)
            for round, heard in enumerate(rounds)
            for each in heard.arrived[sender]
        ]
        assert sorted(given) == sorted(delivered[sender].items())
        assert given != sorted(given)  # some were overtaken
        assert max(Counter(round for _, round in given).values()) > 1
        for round, heard in enumerate(rounds):
            if sender in heard:
                value, tick, phase, fresh = heard[sender]
                newest = max(sent for sent, when in given if when <= round)
                assert tuple(value) == (tick, phase) == newest
                assert fresh == (delivered[sender][newest] == round)


def test_each_node_has_its_own_random_numbers_which_follow_the_seed():
    events = [{"at": 5, "restart": [1]}]
    first, again, other = (
        dsst.simulate(case(Chatter, seed=seed, ticks=10, events=events)) for seed in (0, 0, 1)
    )
    np.testing.assert_array_equal(first.estimate, again.estimate)
    draws = [*first.estimate[0, :, 0], *other.estimate[0, :, 0], first.estimate[5, 0, 0]]
    assert len(set(draws)) == 9
    np.testing.assert_array_equal(first.y, dsst.simulate(case("kalman", ticks=10)).y)


def test_a_plug_in_may_keep_its_own_rng():
    class Own(Listener):
        rng = "mine"

        def estimate(self):
            assert self.rng == "mine"
            return [0, 0]

    assert (dsst.simulate(case(Own, ticks=3)).status == "unverified").all()


class Triggered(Estimator):
    def exchange(self, tick, phase, samples, heard):
        return np.zeros(self.node, np.float32) if tick % 10 == 0 else None

    def estimate(self):
        return [0, 0]


@pytest.mark.parametrize(("graph", "receivers"), [("ring", 2), (ring(4), 1)])
def test_payloads_are_counted_as_sent_whether_or_not_they_arrive(graph, receivers):
    events = [{"at": 35, "kill": [4]}, {"at": 75, "restart": [4]}]
    network = {"links": {"loss": 0.5}}
    run = dsst.simulate(case(Triggered, graph, ticks=300, events=events, network=network))
    payloads = receivers * np.array([30, 30, 30, 26])
    assert run.payloads.tolist() == payloads.tolist()
    assert run.payload_bytes.tolist() == (8 * payloads * [1, 2, 3, 4]).tolist()
    summary = summarize(run)
    assert (summary["payloads"], summary["payload_bytes"]) == (116 * receivers, 2272 * receivers)


def test_other_estimators_count_no_payloads():
    summary = summarize(dsst.simulate(case("kalman", ticks=5)))
    assert summary["payloads"] is summary["payload_bytes"] is None
