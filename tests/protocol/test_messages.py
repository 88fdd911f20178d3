"""The bytes of each message between roles. These lists are wire version 1."""

from dataclasses import replace

import msgpack
import pytest

from dsst_agents.errors import InputError
from dsst_agents.protocol import messages as m
from dsst_agents.protocol import requests as r

LINKS = {"kind": "links", "node": 1, "tick": 9, "links": {}}
END = {"kind": "end", "tick": 9}
SAMPLES = [[[40, [0.5, None]]]]
TICKS = m.Ticks(
    epoch=7, seed=8, start=40, due=1.5, sent=1.25, samples=SAMPLES, links={2: {}}, peers=[2]
)
TICKS_FIELDS = ["ticks", 7, 8, 40, 1.5, 1.25, SAMPLES, {2: {}}, [2]]

WIRE = [
    (
        m.NODE_TO_PLANT,
        m.Hello(identity=b"i", boot=b"b", epoch=None, tick=-1),
        ["hello", b"i", b"b", None, -1],
    ),
    (m.NODE_TO_PLANT, m.Done(tick=5), ["done", 5]),
    (m.PLANT_TO_NODE, m.Welcome(sent=1.5), ["welcome", 1.5]),
    (m.PLANT_TO_NODE, m.Refused(reason="no"), ["refused", "no"]),
    (m.NODE_TO_PLANT, m.Command(epoch=7, tick=5, u=[0.5]), ["command", 7, 5, [0.5]]),
    (
        m.PLANT_TO_NODE,
        replace(TICKS, inputs=[39, []], responses=[[40, []]], orders=[{}, []], period=0.5),
        [*TICKS_FIELDS, [39, []], [[40, []]], [{}, []], 0.5],
    ),
    (m.NODE_TO_PLANT, m.Sent(round=5), ["sent", 5]),
    (m.PLANT_TO_NODE, m.Proceed(round=6), ["proceed", 6]),
    (m.FROM_MONITOR, m.Reached(tick=5), ["reached", 5]),
    (m.PLANT_TO_NODE, m.Gone(node=3), ["gone", 3]),
    (m.PLANT_TO_NODE, m.Ping(), ["ping"]),
    (m.PLANT_TO_NODE, m.Stop(), ["stop"]),
    (m.NODE_TO_MONITOR, m.Reports(7, b"r", b"d", remarks=b"m"), ["reports", 7, b"r", b"d", b"m"]),
    (m.NODE_TO_MONITOR, m.LinkCounts(7, 99, LINKS, mark=3), ["links", 7, 99, LINKS, 3]),
    (m.NODE_TO_MONITOR, m.Waiting(epoch=None, pid=99), ["waiting", None, 99]),
    (m.NODE_TO_MONITOR, m.Leaving(epoch=7), ["bye", 7]),
    (m.PLANT_TO_MONITOR, m.Record(epoch=7, chunk=END, mark=3), ["chunk", 7, END, 3]),
    (m.PLANT_TO_MONITOR, m.Sync(epoch=7, tick=5, nodes=[0]), ["sync", 7, 5, [0]]),
    (m.PLANT_TO_MONITOR, m.End(epoch=7, ticks=9, nodes=[0]), ["end", 7, 9, [0]]),
    (m.FROM_MONITOR, m.Fresh(), ["new"]),
    (m.FROM_MONITOR, m.Synced(tick=5), ["synced", 5]),
    (m.FROM_MONITOR, m.Closed(), ["ended"]),
    (m.FROM_MONITOR, m.Farewell(), ["bye"]),
    (m.FROM_MONITOR, m.Stored(mark=3, connection=b"c"), ["stored", 3, b"c"]),
    (r.ASKS, r.Ask(number=1, verb="act", argument={}), ["ask", 1, "act", {}]),
    (r.ANSWERS, r.Answer(number=1, error=None, value=5), ["answer", 1, None, 5]),
]


@pytest.mark.parametrize(("vocabulary", "message", "fields"), WIRE, ids=[w[2][0] for w in WIRE])
def test_a_message_has_its_released_bytes(vocabulary, message, fields):
    assert message.to_bytes() == msgpack.packb(fields)
    assert vocabulary.read(msgpack.packb(fields)) == message
    assert vocabulary.read(msgpack.packb([*fields, "of a later release"])) == message


def test_ticks_without_inputs_are_those_of_the_first_release():
    assert TICKS.to_bytes() == msgpack.packb(TICKS_FIELDS)
    assert m.PLANT_TO_NODE.read(msgpack.packb(TICKS_FIELDS)) == TICKS


def test_ticks_without_checkpoints_are_those_of_the_release_before():
    ticks, released = replace(TICKS, inputs=[39, []]), msgpack.packb([*TICKS_FIELDS, [39, []]])
    assert ticks.to_bytes() == released
    assert m.PLANT_TO_NODE.read(released) == ticks


def test_ticks_at_a_fixed_speed_are_those_of_the_release_with_captures():
    ticks = replace(TICKS, inputs=[39, []], responses=[[40, []]], orders=[{}, []])
    released = msgpack.packb([*TICKS_FIELDS, [39, []], [[40, []]], [{}, []]])
    assert ticks.to_bytes() == released
    assert m.PLANT_TO_NODE.read(released) == ticks


def test_ticks_to_an_honest_node_are_those_of_the_release_without_captures():
    ticks = replace(TICKS, inputs=[39, []], responses=[[40, []]])
    released = msgpack.packb([*TICKS_FIELDS, [39, []], [[40, []]]])
    assert ticks.to_bytes() == released
    assert m.PLANT_TO_NODE.read(released) == ticks


def test_reports_of_the_first_release_have_no_details():
    assert m.NODE_TO_MONITOR.read(msgpack.packb(["reports", 7, b"r"])).details is None


def test_counts_and_chunks_of_the_first_release_have_no_mark():
    assert m.NODE_TO_MONITOR.read(msgpack.packb(["links", 7, 99, LINKS])).mark is None
    assert m.PLANT_TO_MONITOR.read(msgpack.packb(["chunk", 7, END])).mark is None


@pytest.mark.parametrize(
    "junk",
    [[], "done", {"done": 5}, [["done"], 5], ["done"], ["done", "5"], ["done", 5.0], ["stop"]],
    ids=str,
)
def test_junk_and_another_roles_message_are_no_message(junk):
    assert m.NODE_TO_PLANT.read(msgpack.packb(junk)) is None
    assert m.NODE_TO_PLANT.read(msgpack.packb(junk) + b"\xc1") is None


@pytest.mark.parametrize(
    ("request_", "expected"),
    [
        (r.Act({"stop": True}), ("plant", "act", {"stop": True})),
        (r.Feed([1.0]), ("plant", "feed", [1.0])),
        (r.GetStatus(), ("monitor", "status", None)),
        (r.GetEstimate(3), ("monitor", "estimate", 3)),
        (r.GetDetailedEstimate(3), ("monitor", "detailed estimate", 3)),
        (r.RecordEvent({"kill": [1]}, "live"), ("monitor", "event", [{"kill": [1]}, "live"])),
        (r.GetProcesses(), ("supervisor", "processes", None)),
        (r.Signal("kill", [1, "plant"]), ("supervisor", "signal", ["kill", [1, "plant"]])),
        (r.ActWithoutPlant({"stop": True}), ("supervisor", "act", {"stop": True})),
        (r.RunEnded(9), ("supervisor", "ended", 9)),
    ],
)
def test_a_request_has_its_released_form(request_, expected):
    assert (request_.peer, request_.verb, request_.to_argument()) == expected
    assert type(request_).from_argument(expected[2]) == request_


@pytest.mark.parametrize("argument", [None, "ab", ["kill"], ["kill", [1], 2]])
def test_a_malformed_request_is_refused(argument):
    with pytest.raises(InputError, match="malformed request 'signal'"):
        r.Signal.from_argument(argument)
