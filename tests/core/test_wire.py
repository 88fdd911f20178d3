"""What a station makes of frames that are not what they should be."""

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dsst_agents.node.codec import BadFrame, Codec
from dsst_agents.engine.station import Station
from dsst_agents.estimators.window.messages import Body, Partial
from dsst_agents.estimators.window.model import WindowModel
from dsst_agents.planning import make_plan
from dsst_agents.protocol.frames import Message
from dsst_agents.protocol.reports import Status
from tests.plants import rotation, scenario

A, C = rotation(0.3), np.random.default_rng(0).normal(size=(5, 2))
MODEL = WindowModel(make_plan(scenario(A, C, 1, "path")).design)
CODEC = Codec(MODEL, 0)
HEADER = 15

seeded = settings(max_examples=300, deadline=None, derandomize=True, database=None)


@st.composite
def messages(draw):
    tick, heard = draw(st.integers(0, 1 << 40)), draw(st.integers(0, 31))
    pooled = heard & draw(st.integers(0, 31))
    alone = heard & ~pooled & draw(st.integers(0, 31))
    shape = len(MODEL.geometry.block_ids(pooled, alone)), MODEL.geometry.width
    sums = np.random.default_rng(tick).normal(size=shape)
    ticks = draw(st.integers(0, tick)), draw(st.integers(0, tick))
    partial = Partial(heard, pooled, alone, alone, *ticks, draw(st.floats(1, 16)), sums)
    table = draw(st.sampled_from([[], [1, 3], [1, 1, 5, 2]]))
    digest = draw(st.integers(0, (1 << 64) - 1))
    return Message(tick, 0, digest, table, Body(draw(st.sampled_from([partial, None])), None))


@seeded
@given(messages())
def test_a_message_survives_the_wire(message):
    decoded, sent_at = CODEC.decode(CODEC.encode(message, 1.5))
    assert sent_at == 1.5
    np.testing.assert_equal(tuple(decoded), tuple(message))


@seeded
@given(messages(), st.data())
def test_a_truncated_frame_is_refused(message, data):
    frame = CODEC.encode(message, 0.0)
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
    frame = CODEC.encode(draw(messages()), 0.0)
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
    station = Station(MODEL, 1, 0, 0, 0)
    try:
        message, _ = CODEC.decode(frame)
    except BadFrame as bad:
        station.receive(0, frame)
        assert station.link_chunk()["links"][0][bad.kind] == 1
        return
    assert message.body.partial is None or np.isfinite(message.body.partial.sums).all()
    station = Station(MODEL, 1, message.tick, 0, 0)
    station.receive(0, frame)
    assert len(station.exchange(message.tick + 1, 0, [])) == 2
    assert station.agent.report().status == Status.STARTING


def test_bad_frames_are_counted_and_change_nothing():
    def run(harassed):
        stations, history = [Station(MODEL, node, 0, 0, 0) for node in range(5)], []
        for tick in range(40):
            y = C @ np.linalg.matrix_power(A, tick) @ [1, 2]
            for node, station in enumerate(stations):
                sent = station.exchange(tick, 0, [(tick, [y[node]])])
                assert [to for to, _ in sent] == [k for k in (node - 1, node + 1) if 0 <= k < 5]
                for to, frame in sent:
                    stations[to].receive(node, frame)
                    history += [frame] * (node == 0)
            if harassed and tick == 30:
                good, _ = CODEC.decode(history[-1])
                poisoned = good.body.partial._replace(sums=good.body.partial.sums * np.nan)
                for frame in (
                    b"",
                    history[-1][:-3],
                    CODEC.encode(good._replace(tick=31, body=Body(poisoned, None)), 0.0),
                    history[-1] + bytes(CODEC.limit),
                    history[-1],
                    history[10],
                    Codec(MODEL, 7).encode(good._replace(tick=31), 0.0),
                    CODEC.encode(good._replace(tick=10**9), 0.0),
                    history[-1][:2] + b"\x09" + history[-1][3:],
                    history[-1][:3] + bytes(8) + history[-1][11:],
                ):
                    stations[1].receive(0, frame)
            report = [station.agent.report() for station in stations][1]
        return report, stations[1].link_chunk()["links"][0]

    (calm, _), (report, counts) = run(False), run(True)
    expected = {"malformed": 3, "oversized": 1, "stale": 3, "future": 1, "foreign": 2}
    assert {kind: counts[kind] for kind in expected} == expected
    assert report.status == Status.TRACKING
    np.testing.assert_array_equal(report.estimate, calm.estimate)
