"""The node core and its loop, around an estimator that only notes what it is given."""

from types import SimpleNamespace

import msgpack
import numpy as np
import pytest

from dsst_agents.core.inputs import KEPT, AppliedInput, Input
from dsst_agents.errors import InputError
from dsst_agents.node import loop
from dsst_agents.node.codec import BadFrame, Codec
from dsst_agents.node.node import Node
from dsst_agents.protocol.frames import Inputs, Packet
from dsst_agents.protocol.reports import Report, Status
from dsst_agents.runtime.node.neighbours import HORIZON, Inbox
from tests.node.support import Ticks

HEADER = 15
LAW = {"node": 1, "reference": [1.0], "gain": [[2.0]]}


class Design:
    """The path 0 - 1 - 2."""

    p, n, dt, plugin_path, fingerprint = 3, 1, 0.02, (), b"12345678"
    neighbours, roots = ([1], [0, 2], [1]), np.array([1, 0, 2])
    edges, signed = np.array([[0, 1], [1, 2]]), False
    senders, absent_directions, hosted = neighbours, (), False

    def __init__(self, signal):
        self.signal = signal


class Noting:
    """A model with two rounds a tick, and its estimator. A body is any integer."""

    phases, longest, body_limit = 2, 100, 9

    def __init__(self, signal=None):
        self.design, self.calls = Design(signal), []

    def estimator(self, node, now):
        self.calls.append(("start", node, now))
        return self

    def encode(self, tick, body):
        return [body + tick]

    def decode(self, tick, fields):
        (value,) = fields
        return value - tick

    def add(self, *arguments):
        self.calls.append(("add", *arguments))

    def receive(self, *arguments):
        self.calls.append(("receive", *arguments))

    def exchange(self, now, phase, view):
        self.calls.append(("exchange", now, phase, view.up))
        return {0: 10, 2: 12}

    def report(self, now, view):
        self.calls.append(("report", now, view.up))
        return Report.down(now, 1)._replace(status=Status.TRACKING, estimate=np.array([4.0]))


def packet(sender, tick, phase, body=7, latency=None, digest=0, table=()):
    frame = Codec(Noting(), 0).encode(tick, phase, digest, table, body, 0.25)
    return Packet(sender, 2 * tick + phase, frame, latency)


def counts(node, sender):
    stats = node.take_link_counts()["links"][sender]
    return {name: value for name, value in stats.items() if value and name != "bytes"}


def applied(**law):
    return AppliedInput({"kind": "told", "peak": [1.0], **law})


class Surroundings(Ticks):
    """The clock, sensor, network, recorder and actuator of node 1, which note their calls too."""

    def __init__(self, calls, behind=()):
        super().__init__(5, 6)
        self.calls, self.behind = calls, list(behind)

    def time(self):
        return 1.5

    def wait(self, round, neighbours):
        self.calls.append(("wait", round, neighbours))

    def is_far_behind(self):
        return self.behind.pop(0) if self.behind else False

    def read(self, tick):
        return [(tick - 1, [0.5])]

    def receive(self, round):
        return [packet(2, *divmod(round - 1, 2))]

    def send(self, round, frames):
        fields = {j: msgpack.unpackb(frame[HEADER:]) for j, frame in frames.items()}
        self.calls.append(("send", round, fields))

    def applied(self):
        return [Inputs(0, np.ones((5, 1)), ())]

    def command(self, tick, u):
        self.calls.append(("command", tick, u.tolist()))

    def add(self, report, missed):
        self.calls.append(("record", report.tick, report.status, report.estimate.size, missed))


def test_a_tick_has_the_documented_order_and_one_far_behind_keeps_only_its_samples():
    model = Noting(applied(law=LAW))
    outside = Surroundings(model.calls, behind=[True])
    loop.run([loop.ConnectedNode(Node(model, 1, 5), *[outside] * 4)], outside)
    assert model.design.signal.end == 5
    assert model.calls == [
        ("start", 1, 5),
        ("add", 4, [0.5], 5),
        ("record", 5, Status.DOWN, 1, True),
        ("add", 5, [0.5], 6),
        ("wait", 11, (0, 2)),
        ("receive", 2, 5, 1, 7),
        ("exchange", 6, 0, (0, 2)),
        ("send", 12, {0: [6, 0, 1.5, 0, [], 16], 2: [6, 0, 1.5, 0, [], 18]}),
        ("wait", 12, (0, 2)),
        ("receive", 2, 6, 0, 7),
        ("exchange", 6, 1, (0, 2)),
        ("send", 13, {0: [6, 1, 1.5, 0, [], 16], 2: [6, 1, 1.5, 0, [], 18]}),
        ("report", 6, (0, 2)),
        ("command", 6, [-6.0]),
        ("record", 6, Status.TRACKING, 1, False),
    ]


def test_the_clock_goes_on_while_no_node_runs():
    ticks = iter(range(3))
    loop.run([], SimpleNamespace(ticks=lambda: ticks, is_far_behind=lambda: False))
    assert not list(ticks)


def test_only_the_node_that_the_design_names_computes_a_command():
    report = Noting().report(0, SimpleNamespace(up=()))
    commands = [Node(Noting(applied(law=LAW)), index, 0).command(report) for index in range(3)]
    assert commands == [None, [-6.0], None]
    assert Node(Noting(applied()), 1, 0).command(report) is None


def test_a_law_may_be_given_or_found_in_the_designs_folders(tmp_path):
    (tmp_path / "law_of_node.py").write_text("def law(tick, x):\n    return x + 1\n")
    model = Noting(applied(law={"node": 1, "reference": [0.0], "plugin": "law_of_node:law"}))
    model.design.plugin_path = [str(tmp_path)]
    report = model.report(0, SimpleNamespace(up=()))
    assert Node(model, 1, 0).command(report) == [5]
    assert Node(model, 1, 0, law=lambda tick, x: -x).command(report) == [-4]


def test_a_late_node_takes_the_response_to_the_inputs_that_are_gone():
    model, start = Noting(applied()), KEPT // 2
    Node(model, 1, start).set_input(Inputs(start, np.ones((1, 1)), [(start, np.array([3.0]))]))
    assert model.design.signal.forced_response == (start, [3])


def test_an_input_that_is_known_ahead_may_be_repeated_but_not_contradicted():
    node = Node(Noting(Input({"kind": "steps", "steps": [{"at": 3, "value": [2]}]}, 0.02)), 1, 0)
    node.set_input(Inputs(2, np.array([[0.0], [2.0]]), ()))
    for refusing in (node, Node(Noting(), 1, 0)):
        with pytest.raises(InputError, match=r"^node-2 was deployed before inputs could be fed"):
            refusing.set_input(Inputs(2, np.array([[2.0], [2.0]]), ()))


def test_the_estimator_gets_each_phases_messages_in_order_and_none_from_the_future():
    model = Noting()
    node = Node(model, 1, 0)
    node.measure(5, [])
    sent = [(0, 0), (4, 0), (3, 1), (3, 0), (4, 0), (5, 0), (5, 1), (6, 0), (4, 1)]
    node.receive(1, [packet(0, *each) for each in sent] + [packet(2, 3, 0)])
    taken = [(0, 0, 0), (0, 4, 0), (0, 3, 1), (0, 5, 0), (0, 4, 1), (2, 3, 0)]
    assert [call[1:4] for call in model.calls[1:]] == taken
    assert counts(node, 0) == {"messages": 7, "late": 6, "stale": 2, "future": 2}


def test_a_links_counts_have_the_frames_size_and_latency():
    node, sent = Node(Noting(), 1, 4), packet(0, 3, 1, latency=0.125)
    node.receive(0, [sent])
    chunk = node.take_link_counts()
    assert (chunk["kind"], chunk["node"], chunk["tick"]) == ("links", 1, 4)
    link = chunk["links"][0]
    assert (link["bytes"], link["slowest"], link["late"]) == (len(sent.frame), 0.125, 0)


def test_tables_travel_in_a_ticks_first_round_while_the_digests_differ():
    node = Node(Noting(), 1, 0)
    node.measure(1, [])
    node.receive(0, [packet(0, 0, 1, digest=9, table=[1, 1])])
    assert node.membership.up == (0, 2)
    node.receive(0, [packet(0, 0, 0, digest=9, table=[1, 1])])  # node 0 does not hear node 1
    assert node.membership.up == (2,)
    first, second = (Codec(Noting(), 0).decode(node.send(phase)[2]) for phase in (0, 1))
    assert first[2:4] == (node.membership.digest, [1, 1]) and second[3] == []
    node.receive(1, [packet(2, 1, 0, digest=node.membership.digest)])
    assert Codec(Noting(), 0).decode(node.send(0)[2])[3] == []


def test_a_silent_neighbour_is_given_up_but_not_for_ticks_that_the_node_left_out():
    node = Node(Noting(), 1, 0)
    for tick in [1, *range(500, 520)]:
        assert node.membership.up == ((0, 2) if tick < 513 else (2,))  # 13 ticks of silence
        node.measure(tick, [])
        node.receive(0, [packet(j, tick - 1, 0) for j in (0, 2) if j == 2 or tick == 1])


def test_a_neighbour_with_another_design_is_logged_once(caplog):
    node, sound = Node(Noting(), 1, 9), packet(0, 3, 0)
    foreign = sound.frame.replace(b"12345678", b"87654321")
    frames = [(0, sound.frame[:-1]), (0, foreign), (0, foreign), (2, foreign)]
    node.receive(0, [Packet(sender, 6, frame, None) for sender, frame in frames])
    assert [text[:37] for text in caplog.messages] == [
        f"node 2 refuses node {sender}: its design has" for sender in (1, 3)
    ]
    assert counts(node, 0) == {"malformed": 1, "foreign": 2}


def frame_with(**changes):
    fields = {"tick": 3, "phase": 1, "time": 0.5, "digest": 2, "table": [], "body": 7} | changes
    return packet(0, 0, 0).frame[:HEADER] + msgpack.packb(list(fields.values()))


LARGEST = (1 << 62) - 1


@pytest.mark.parametrize(
    "changes",
    [
        *({"tick": tick} for tick in (-1, LARGEST + 1, 3.0, True)),
        *({"phase": phase} for phase in (-1, 2, 0.0)),
        *({"time": time} for time in (1, np.nan, np.inf)),
        {"digest": None},
        {"tick": 1.0, "phase": 1.0, "digest": 1.0},
        *({"table": table} for table in (b"", [1], [1, -1], [1, 5], [1, 1.0], [-2, 1])),
        # A key is 3 listener + speaker. Nodes 0 and 2 have no link, and there is no node 3.
        *({"table": table} for table in ([2, 1], [6, 1], [4, 1], [10, 1], [1, 1, 2, 1])),
        {"body": b"7"},
        {"more": 1},
    ],
    ids=str,
)
def test_a_field_of_the_wrong_type_or_range_is_refused(changes):
    with pytest.raises(BadFrame) as refusal:
        Codec(Noting(), 0).decode(frame_with(**changes))
    assert refusal.value.kind == "malformed"


def test_the_largest_honest_frame_is_taken_and_none_above_the_limit():
    codec = Codec(Noting(), 0)
    table = [1, 0, 3, LARGEST, 5, 2, 7, LARGEST]
    assert codec.decode(frame_with(tick=LARGEST, table=table))[:4] == (LARGEST, 1, 2, table)
    assert codec.limit == 256 + 2 * 36 + 9
    for excess, kind in [(0, "malformed"), (1, "oversized")]:
        with pytest.raises(BadFrame) as refusal:
            codec.decode(frame_with().ljust(codec.limit + excess))
        assert refusal.value.kind == kind


@pytest.mark.parametrize(
    "frame, kind",
    [
        (b"DS\x0112345678\x01\x00\x00", "malformed"),
        (b"XS\x0112345678\x01\x00\x00\x00", "malformed"),
        (b"DS\x0212345678\x01\x00\x00\x00", "foreign"),
        (b"DS\x0112345679\x01\x00\x00\x00", "foreign"),
        (b"DS\x0112345678\x00\x00\x00\x01", "stale"),
    ],
)
def test_a_wrong_header_is_told_apart(frame, kind):
    codec = Codec(Noting(), 1)
    assert codec.encode(0, 0, 0, [], 0, 0.0).startswith(b"DS\x0112345678\x01\x00\x00\x00")
    with pytest.raises(BadFrame) as refusal:
        codec.decode(frame)
    assert refusal.value.kind == kind


def test_an_inbox_hands_frames_over_in_order_once_their_round_is_past():
    node = Node(Noting(), 1, 4)
    inbox = Inbox(node, timed_every=2)
    for sender, *sent in [(2, 3, 1), (0, 4, 0), (0, 3, 1), (0, 2, 1), (0, 3, 1)]:
        inbox.put(sender, packet(sender, *sent).frame, time=1.0)
    assert inbox.timing and (inbox.missing(7), inbox.missing(8), inbox.missing(9)) == (0, 1, 2)
    assert inbox.take(8) == [packet(0, 2, 1, latency=0.75), packet(0, 3, 1), packet(2, 3, 1)]
    for sent in [(3, 1), (3, 0)]:  # lockstep resends, and these must not meet the link model again
        inbox.put(0, packet(0, *sent).frame)
    assert inbox.take(9) == [packet(0, 4, 0, latency=0.75)]
    assert counts(node, 0) == {"stale": 3}


def test_a_neighbour_cannot_fill_an_inbox():
    node = Node(Noting(), 1, 4)
    inbox, room = Inbox(node), 4 * HORIZON
    inbox.put(0, packet(0, 5 + HORIZON, 0).frame)
    for body in range(room + 3):
        inbox.put(0, packet(0, 4 + HORIZON, 0, body).frame)
    kept = inbox.take(10**6)
    assert len(kept) == room and kept[0].frame == packet(0, 4 + HORIZON, 0, 3).frame
    assert counts(node, 0) == {"future": 1, "stale": 3}


def test_nor_with_large_frames():
    model = Noting()
    model.body_limit = 8 << 20  # as for a plug-in
    node = Node(model, 1, 4)
    inbox = Inbox(node)
    for tick in range(40):
        inbox.put(0, frame_with(tick=tick, body=bytes(1_000_000)))
    assert [each.round // 2 for each in inbox.take(10**6)] == list(range(24, 40))
