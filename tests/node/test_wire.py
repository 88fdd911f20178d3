"""What a node makes of frames that are not what they should be."""

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dsst_agents.estimators.window.messages import Body, Partial
from dsst_agents.estimators.window.model import WindowModel
from dsst_agents.node.codec import BadFrame, Codec
from dsst_agents.node.node import Node
from dsst_agents.planning import make_plan
from dsst_agents.protocol.frames import Packet
from dsst_agents.protocol.reports import Status
from dsst_agents.runtime.node.neighbours import Inbox
from tests.node.support import Bench
from tests.plants import rotation, scenario

A, C = rotation(0.3), np.random.default_rng(0).normal(size=(5, 2))
MODEL = WindowModel(make_plan(scenario(A, C, 1, "path")).design)
CODEC = Codec(MODEL, 0)
HEADER = 15

seeded = settings(max_examples=300, deadline=None, derandomize=True, database=None)


@st.composite
def messages(draw):
    tick, heard = draw(st.integers(2, 1 << 40)), draw(st.integers(0, 31))
    pooled = heard & draw(st.integers(0, 31))
    alone = heard & ~pooled & draw(st.integers(0, 31))
    shape = len(MODEL.geometry.block_ids(pooled, alone)), MODEL.geometry.width
    sums = np.random.default_rng(tick).normal(size=shape)
    ticks = draw(st.integers(0, tick)), draw(st.integers(0, tick))
    partial = Partial(heard, pooled, alone, alone, *ticks, draw(st.floats(1, 16)), sums)
    table = draw(st.sampled_from([[], [1, 3], [1, 1, 5, 2]]))
    digest = draw(st.integers(0, (1 << 64) - 1))
    return tick, 0, digest, table, Body(draw(st.sampled_from([partial, None])), None)


@seeded
@given(messages())
def test_a_message_survives_the_wire(message):
    frame = CODEC.encode(*message, 1.5)
    assert CODEC.unpack(frame)[2] == 1.5
    np.testing.assert_equal(CODEC.decode(frame), message)


@seeded
@given(messages(), st.data())
def test_a_truncated_frame_is_refused(message, data):
    frame = CODEC.encode(*message, 0.0)
    with pytest.raises(BadFrame):
        CODEC.decode(frame[: data.draw(st.integers(0, len(frame) - 1))])


scalars = (
    st.none()
    | st.booleans()
    | st.integers(-(1 << 63), (1 << 64) - 1)
    | st.floats()
    | st.binary()
    | st.text()
)
junk = st.recursive(
    scalars, lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner), max_leaves=8
)


@st.composite
def damaged(draw):
    frame = CODEC.encode(*draw(messages()), 0.0)
    if draw(st.booleans()):
        at = draw(st.integers(0, len(frame)))
        return frame[:at] + draw(st.binary(max_size=9)) + frame[at + draw(st.integers(0, 9)) :]
    fields = msgpack.unpackb(frame[HEADER:])
    target = fields[5] if fields[5] and draw(st.booleans()) else fields
    target[draw(st.integers(0, len(target) - 1))] = draw(junk)
    return frame[:HEADER] + msgpack.packb(fields)


@seeded
@given(damaged())
def test_a_damaged_frame_is_refused_or_harmless(frame):
    try:
        tick, *_, body = CODEC.decode(frame)
    except BadFrame as bad:
        node = Node(MODEL, 1, 0)
        node.receive(0, [Packet(0, 0, frame, 0.0)])
        assert node.take_link_counts()["links"][0][bad.kind] == 1
        return
    assert body.partial is None or np.isfinite(body.partial.sums).all()
    node = Node(MODEL, 1, tick)
    node.measure(tick + 1, [])
    node.receive(0, [Packet(0, tick, frame, 0.0)])
    assert len(node.send(0)) == 2
    assert node.report().status == Status.STARTING


@pytest.mark.parametrize("through_inbox", [False, True])
def test_bad_frames_are_counted_and_change_nothing(through_inbox):
    """A process passes its frames through an inbox, and a simulation does not."""

    def bad_frames(last, earlier):
        _, _, digest, table, body = CODEC.decode(last)
        poisoned = Body(body.partial._replace(sums=body.partial.sums * np.nan), None)
        return [
            b"",
            last[:-3],
            CODEC.encode(31, 0, digest, table, poisoned, 0.0),
            last + bytes(CODEC.limit),
            last,
            earlier,
            Codec(MODEL, 7).encode(31, 0, digest, table, body, 0.0),
            CODEC.encode(10**9, 0, digest, table, body, 0.0),
            last[:2] + b"\x09" + last[3:],
            last[:3] + bytes(8) + last[11:],
        ]

    def run(harassed):
        bench = Bench(MODEL)
        network, inbox = bench.networks[1], Inbox(bench.nodes[1])
        for tick in range(40):
            reports = bench.tick(tick, C @ np.linalg.matrix_power(A, tick) @ [1, 2])
            if harassed and tick == 30:
                frames = bad_frames(bench.frames[30, 0, 1], bench.frames[10, 0, 1])
                network.inbox += [Packet(0, 30, frame, 0.0) for frame in frames]
            if through_inbox:
                for packet in network.inbox:
                    inbox.put(packet.sender, packet.frame)
                network.inbox = inbox.take(tick + 1)
        links = {(i, j) for i in range(5) for j in (i - 1, i + 1) if 0 <= j < 5}
        assert set(bench.frames) == {(tick, *link) for tick in range(40) for link in links}
        return reports[1], bench.nodes[1].take_link_counts()["links"][0]

    (calm, _), (report, counts) = run(False), run(True)
    expected = {"malformed": 3, "oversized": 1, "stale": 3, "future": 1, "foreign": 2}
    assert {kind: counts[kind] for kind in expected} == expected
    assert report.status == Status.TRACKING
    np.testing.assert_array_equal(report.estimate, calm.estimate)
