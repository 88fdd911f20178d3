"""What a plug-in is handed, and what becomes of one that a neighbour's message breaks."""

import msgpack
import numpy as np
import pytest

import dsst_agents as dsst
from dsst_agents.protocol.reports import Status
from tests.guards.liar import HEADER
from tests.guards.network import START, Network, design_of, design_with
from tests.plants import document, errors

PLUGINS = """
import numpy as np
from dsst_agents.plugin import Estimator

class Listening(Estimator):
    "The estimate counts the fresh messages so far, and the neighbours that are offered now."
    fresh = 0
    def exchange(self, tick, phase, samples, heard):
        self.fresh += sum(each.fresh for each in heard.values())
        self.offered = len(heard)
        return [0.0]
    def estimate(self):
        return [self.fresh, self.offered]

class Inverting(Estimator):
    def exchange(self, tick, phase, samples, heard):
        self.x = sum((np.linalg.inv(each.value)[0] for each in heard.values()), np.zeros(2))
        return np.eye(2)
    def estimate(self):
        return self.x

class Faulty(Inverting):
    def exchange(self, tick, phase, samples, heard):
        assert tick != 100_020 or len(heard) < 2, "a mistake"
        return super().exchange(tick, phase, samples, heard)
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "guarded.py").write_text(PLUGINS)
    return str(tmp_path)


def listen(folder, *events):
    """What node 1 of two is handed, at each tick."""
    case = document(np.eye(2), [[1, 0], [0, 1]], 0, "path", ticks=200, events=events)
    case |= {"estimator": {"tracker": "guarded:Listening"}, "plugin_path": folder}
    return dsst.simulate(case, force=True).estimate[:, 0].T


def test_a_plug_in_gets_all_that_arrives_on_a_link_that_works_one_way(folder):
    fresh, offered = listen(folder, {"at": 0, "cut": [[1, 2]], "one_way": True})
    assert fresh.tolist() == list(range(200)) and offered[1:].all()


def test_between_its_messages_it_keeps_the_last_of_such_a_link(folder):
    lossy = {"at": 100, "links": {"loss": 0.3}, "between": [[2, 1]], "one_way": True}
    fresh, offered = listen(folder, {"at": 0, "cut": [[1, 2]], "one_way": True}, lossy)
    assert fresh[-1] < 190 and offered[1:].all()


def test_a_silent_neighbour_drops_out_and_its_first_message_after_that_is_handed_over(folder):
    fresh, offered = listen(folder, {"at": 20, "cut": [[1, 2]]}, {"at": 150, "heal": [[1, 2]]})
    assert offered[25] == 1 and not offered[130:150].any()
    assert (fresh[150:] - fresh[149]).tolist() == list(range(1, 51))


def test_a_rival_is_as_accurate_at_a_node_that_cannot_answer():
    plant = {"sensors": [[1], [2], [3], []], "noise": {"measurement": 0.01, "process": 0.03}}
    cut = {"at": 0, "cut": [[4, 1], [4, 2], [4, 3]], "one_way": True}
    case = document([[1]], [[1]] * 3, 1, "complete", ticks=200, plant=plant)
    case["estimator"] = {"tracker": "mitra-sundaram"}
    whole, directed = (errors(dsst.simulate(case | {"events": each})) for each in ([], [cut]))
    np.testing.assert_array_equal(directed, whole)


def saying(array):
    array = np.array(array, "<f8")

    def instead(frame):
        head = msgpack.unpackb(frame[HEADER:])[:5]
        return [frame[:HEADER] + msgpack.packb([*head, array.shape, array.tobytes()])]

    return instead


@pytest.mark.parametrize("age, offered", [(999, 3), (1000, 2)])
def test_a_message_that_no_link_could_have_delayed_so_long_is_dropped(folder, age, offered):
    def backdated(frame):
        tick, *rest = msgpack.unpackb(frame[HEADER:])
        return [frame[:HEADER] + msgpack.packb([tick - age, *rest])]

    network = Network(design_with({"tracker": "guarded:Listening"}, plugin_path=folder))
    assert network.run(5, backdated).reports[-4].estimate[1] == offered


def test_a_rival_stops_predicting_from_a_neighbours_last_word():
    def without_array(frame):
        return [frame[:HEADER] + msgpack.packb(msgpack.unpackb(frame[HEADER:])[:5])]

    network = Network(design_of("median")).run(20)  # a late node is silent for its first 10 ticks
    network.run(1, count=True).run(1110, without_array).run(1, without_array, count=True)
    among_honest_nodes, long_after = network.work
    assert long_after <= among_honest_nodes


def statuses(network, node):
    return [report.status for report in network.reports[node::4]]


@pytest.mark.parametrize("array", [1.0, [1.0], np.eye(3), np.ones((4, 2, 2)) + np.eye(2)], ids=str)
def test_a_strange_message_costs_one_fresh_start(folder, caplog, array):
    network = Network(design_with({"tracker": "guarded:Inverting"}, plugin_path=folder))
    network.run(5).run(20, saying(array))
    assert (
        statuses(network, 0) == [Status.UNVERIFIED] * 6 + [Status.LOST] + [Status.UNVERIFIED] * 18
    )
    assert network.reports[-4].estimate.tolist() == [2, 0]  # from its two honest neighbours
    assert caplog.text.count("node 1 starts afresh") == 1 and "guarded:Inverting" in caplog.text
    assert network.run(2).reports[-4].estimate.tolist() == [3, 0]


def test_a_singular_matrix_leaves_a_node_lost_while_it_comes(folder, caplog):
    network = Network(design_with({"tracker": "guarded:Inverting"}, plugin_path=folder))
    network.run(5).run(20, saying(np.zeros((2, 2)))).run(3)
    assert statuses(network, 0)[6:] == [Status.LOST] * 20 + [Status.UNVERIFIED] * 2
    assert caplog.text.count("node 1 starts afresh") == 1 and "Singular matrix" in caplog.text


@pytest.mark.parametrize("lie", [np.eye(2), [1.0]], ids=["among honest nodes", "after a lie"])
def test_a_plug_ins_own_mistake_still_ends_the_run(folder, lie):
    network = Network(design_with({"tracker": "guarded:Faulty"}, plugin_path=folder))
    with pytest.raises(dsst.InputError, match=f"Faulty fails in exchange, at tick {START + 20}"):
        network.run(5).run(20, saying(lie))
