"""What a `kalman` node sends, and what it makes of frames that are not what they should be."""

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dsst_agents as dsst
from dsst_agents.node.codec import BadFrame, Codec
from dsst_agents.node.node import Node
from dsst_agents.protocol.frames import Packet
from tests.kalman.support import case, model
from tests.node.support import Bench

MODEL = model(graph="path")
CODEC = Codec(MODEL, 0)
HEADER = 15


def frames(ticks):
    """The frames of a run in which node j reads 100 j + tick, by tick, sender and receiver."""
    bench = Bench(MODEL)
    for tick in range(ticks):
        bench.tick(tick, 100 * np.arange(6) + tick)
    return bench.frames


FRAMES = frames(20)


def test_a_frame_holds_what_the_neighbour_lacks_each_sample_with_its_node_and_tick():
    *_, ages, counts, values = msgpack.unpackb(FRAMES[19, 2, 3][HEADER:])
    assert np.frombuffer(ages, "<u2").tolist() == [2, 1, 0, 1, 2, 3]
    assert list(counts) == [2, 2, 2, 0, 0, 0]
    assert np.frombuffer(values, "<f8").tolist() == [17, 16, 118, 117, 219, 218]


def test_one_frame_goes_to_each_neighbour_and_none_is_larger_than_check_says():
    assert len(FRAMES) == 20 * 10
    assert max(map(len, FRAMES.values())) <= dsst.check(case(graph="path")).bytes_per_message


def changed(**fields):
    names = ["tick", "phase", "sent", "digest", "table", "ages", "counts", "values"]
    body = dict(zip(names, msgpack.unpackb(FRAMES[19, 2, 3][HEADER:]), strict=True)) | fields
    return FRAMES[19, 2, 3][:HEADER] + msgpack.packb(list(body.values()))


@pytest.mark.parametrize(
    "fields",
    [
        {"ages": bytes(10)},
        {"ages": bytes(11)},
        {"ages": np.full(6, 999, "<u2").tobytes(), "tick": 5000},
        {"counts": bytes([33, 0, 0, 0, 0, 0]), "values": bytes(8 * 33), "tick": 500},
        {"counts": [2, 2, 2, 0, 0, 0]},
        {"values": bytes(40)},
        {"values": np.full(6, np.inf).tobytes()},
        {"values": np.full(6, -1e121).tobytes()},
        {"tick": 2},
        {"more": b""},
    ],
    ids=lambda fields: next(iter(fields)),
)
def test_an_unsound_body_is_refused(fields):
    CODEC.decode(changed())
    with pytest.raises(BadFrame) as refusal:
        CODEC.decode(changed(**fields))
    assert refusal.value.kind == "malformed"


@settings(max_examples=200, deadline=None, derandomize=True, database=None)
@given(st.integers(HEADER, len(FRAMES[19, 2, 3])), st.binary(max_size=9), st.integers(0, 9))
def test_a_damaged_frame_is_counted_or_harmless(at, junk, dropped):
    frame, node = FRAMES[19, 2, 3], Node(MODEL, 3, 19)
    with np.errstate(all="ignore"):
        node.measure(20, [])
        node.receive(0, [Packet(2, 19, frame[:at] + junk + frame[at + dropped :], 0.0)])
        assert len(node.send(0)) == 2
        assert node.report().status.name == "STARTING"
