"""From a payload to a tick's sample, under a clock that the test sets."""

import codecs
import math
import time
import tracemalloc

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dsst_agents.protocol.sensing import LATEST, Schedule
from dsst_agents.runtime.sensing import payloads
from dsst_agents.runtime.sensing.payloads import LONGEST, Payloads, parse
from dsst_agents.runtime.sensing.problems import Problems
from dsst_agents.runtime.sensing.readings import Readings
from dsst_agents.runtime.sensing.skew import Skew

START = 1_800_000_000.0  # 2027-01-15 08:00:00 UTC
ONE, TWO = {0: "value"}, {0: "value", 1: "value"}


class Node:
    """A node's readings, with ticks of a second."""

    def __init__(self, monkeypatch, fields=("value",), partial=True, missing=(), **more):
        channels = [{"topic": "", "field": each, "missing": list(missing)} for each in fields]
        source = {"channels": channels, "skew": 0.1, "jitter": 0.5} | more
        self.now = 0.0
        monkeypatch.setattr(time, "time", lambda: START + self.now)
        monkeypatch.setattr(payloads, "_MOST_AT_ONCE", 10**9)  # its ticks take no real time
        problems = Problems("node-1")
        self.readings = Readings(source, Schedule(0, START, 1.0, None), problems, partial)
        self.readings.begin(0)
        self._payloads = Payloads(source, self.readings, problems)

    def gets(self, at, payload):
        self.now = at
        self._payloads.take(payload.encode())

    def stamped(self, at, value, taken):
        self.gets(at, f'{{"value": {value}, "t": {START + taken}}}')

    @property
    def fates(self):
        return dict(+self.readings.fates())


@pytest.mark.parametrize(
    "payload",
    [
        *(b"21.5", b" 21.5\r\n", b"+2.15e1", codecs.BOM_UTF8 + b"21.5", b'"21.5"', b"[21.5]"),
        *(b'{"value": 21.5, "unit": "\xc2\xb0C"}', b'{"value": "21.5"}', b'{"value": [21.5]}'),
    ],
)
def test_the_ways_to_write_one_number(payload):
    assert parse(payload, ONE, None) == ({0: 21.5}, None)


@pytest.mark.parametrize("payload", [b"1 2", b"1,2", b"1, 2", b"1;2", b"1\t2", b'{"value":[1,2]}'])
def test_the_ways_to_write_two(payload):
    assert parse(payload, TWO, None) == ({0: 1, 1: 2}, None)


@pytest.mark.parametrize("payload", [b"nan", b"NaN", b"null", b'{"value": null}', b"[null]"])
def test_the_ways_to_write_none(payload):
    assert math.isnan(parse(payload, ONE, None)[0][0])


def test_fields_may_be_nested_or_hold_dots_or_come_in_separate_payloads():
    fields = {0: "air.t", 1: "pm2.5"}
    assert parse(b'{"air": {"t": 1}, "pm2.5": 2}', fields, None)[0] == {0: 1, 1: 2}
    assert parse(b'{"pm2.5": 2, "air": 7}', fields, None)[0] == {1: 2}


@pytest.mark.parametrize(
    "stamp",
    [
        *("1800000000.25", "1800000000250", "1800000000250000", "1800000000250000000"),
        *('"1800000000.25"', '"2027-01-15T08:00:00.25Z"', '"2027-01-15 09:00:00.250+01:00"'),
    ],
)
def test_the_ways_to_write_a_time(stamp):
    payload = f'{{"value": 1, "t": {stamp}}}'.encode()
    assert parse(payload, ONE, "t")[1] == pytest.approx(START + 0.25, abs=1e-6)


@pytest.mark.parametrize(
    ("payload", "field", "cause"),
    [
        (b"21,5", None, "2 numbers for 1 reading"),
        (b"unavailable", None, "'unavailable' is not a finite number"),
        (b"", None, "'' is not a finite number"),
        (b"1e999", None, "not a finite number"),
        (b"\xff\xfe", None, "can't decode"),
        (b'{"temperature": 1}', None, "lacks the field value; see plant.source.field"),
        (b'{"value": {"a": 1}}', None, "a mapping is not a finite number"),
        (b'{"value": 1', None, "Expecting"),
        (b"1" * (LONGEST + 1), None, "more than 65,536 bytes"),
        (b"21.5", "t", "no JSON object"),
        (b'{"value": 1}', "t", "lacks the field t; see plant.source.time"),
        (b'{"value": 1, "t": "noon"}', "t", "neither ISO 8601 nor a count"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_payload_says_why(payload, field, cause):
    with pytest.raises(ValueError, match=cause):
        parse(payload, ONE, field)


def test_no_payload_raises_or_reaches_the_terminal_raw(monkeypatch, caplog):
    node = Node(monkeypatch, time="t")
    values = st.recursive(
        st.sampled_from(["1e308", "-1e308", "9" * 400, "NaN", "true", '"0001-01-01T00:00"', "0"]),
        lambda inner: st.lists(inner, max_size=2).map(lambda items: f"[{','.join(items)}]"),
    )

    @settings(derandomize=True, deadline=None, database=None)
    @given(st.text() | st.builds('{{"value": {}, "t": {}}}'.format, values, values))
    def takes(payload):
        node.gets(0, payload)

    node.gets(0, "\x1b[2J\x07")
    node.gets(0, "[" * 50_000)
    assert node.fates == {"unreadable": 2} and "\x1b" not in caplog.text
    takes()
    assert node.readings.read(0) == [] and len(caplog.records) <= 6


def test_a_faster_sensor_gives_the_mean_and_a_slower_one_leaves_gaps(monkeypatch):
    node = Node(monkeypatch)
    for at, value in (0.6, 1), (1.0, 2), (1.4, 6), (1.51, 50), (4.2, 7):
        node.gets(at, str(value))
    found = [node.readings.read(tick) for tick in range(5)]
    assert found == [[], [(1, [3.0])], [(2, [50.0])], [], [(4, [7.0])]]
    assert node.fates == {"used": 5}


def test_a_late_reading_keeps_its_tick_and_a_repeated_one_counts_once(monkeypatch):
    node = Node(monkeypatch, time="t")
    for value, taken in (1, 0.9), (4, 1.1), (4, 1.1):
        node.stamped(1.2, value, taken)
    assert node.readings.read(1) == [(1, [2.5])] and node.readings.read(2) == []
    for value, taken in (4, 1.1), (9, 1.2), (5, 3), (3, 2):
        node.stamped(3.1, value, taken)
    assert node.readings.read(3) == [(2, [3.0]), (3, [5.0])]
    node.stamped(50, 1, 49 - LATEST)
    assert node.readings.read(50) == []
    assert node.fates == {"used": 4, "repeated": 2, "late": 2}


def test_a_reading_that_is_known_to_be_off_its_tick_is_skipped(monkeypatch, caplog):
    node = Node(monkeypatch, time="t", jitter=0.1)
    node.stamped(1.3, 1, 1.2)
    node.stamped(1.3, 1, 3601)
    node.stamped(1.3, 2, 1.1)
    assert node.readings.read(1) == [(1, [2.0])] and node.fates == {"used": 1, "mistimed": 2}
    assert "0.2 s from its tick" in caplog.text and "ahead of this node's clock" in caplog.text


def test_what_piled_up_during_a_stall_is_not_taken_for_the_present(monkeypatch):
    node = Node(monkeypatch)
    node.gets(1.0, "1")
    node.gets(9.0, "2")  # the source's thread wakes first
    node.readings.doubt(since=START + 1.5)
    node.gets(9.01, "3")
    node.gets(9.3, "4")
    assert node.readings.read(9) == [(1, [1.0]), (9, [4.0])]
    assert node.fates == {"used": 2, "mistimed": 2}


@pytest.mark.parametrize("partial", [True, False])
def test_missing_values_and_samples_in_parts(monkeypatch, partial):
    node = Node(monkeypatch, fields=("a", "b"), partial=partial, missing=[-127])
    node.gets(1, '{"a": 1, "b": -127}')
    assert node.readings.read(1) == [(1, [1.0, None])] * partial
    node.gets(1.9, '{"b": 3}')
    node.gets(2.1, '{"a": 2}')
    assert node.readings.read(2) == [(2, [2.0, 3.0])]


def test_nothing_is_kept_of_old_ticks(monkeypatch):
    node, sizes = Node(monkeypatch, fields=("a", "b"), partial=False), []
    tracemalloc.start()
    try:
        for tick in range(3000):
            node.gets(tick, "1 2" if tick % 2 else "1 nan")
            node.readings.read(tick)
            sizes += [tracemalloc.get_traced_memory()[0]] * (tick in (500, 2998))
    finally:
        tracemalloc.stop()
    assert sizes[1] - sizes[0] < 20_000  # a tick takes 500 bytes


@pytest.mark.parametrize("ahead", [-0.5, -0.111, -0.1, 0, 0.1, 0.111, 0.5])
def test_clocks_are_judged_by_the_quickest_frames(ahead):
    skew = Skew([1], 0.1)
    for tick, latency in enumerate([0.01, 3, 0.2, 0.01, 5, 0.4, 0.3, 9]):
        skew.note(1, latency - ahead, 0.01 + ahead, tick)
    assert skew.agrees(1) == (abs(ahead) <= 0.1) == skew.any_agrees(8)
    assert skew.offsets(8) == {1: pytest.approx(ahead)}
    assert skew.offsets(30) == {} and not skew.any_agrees(30)


@pytest.mark.parametrize(("delay", "agrees"), [(-0.2, False), (0.05, True), (0.2, False)])
def test_over_a_one_way_link_a_delay_cannot_be_told_from_a_slow_clock(delay, agrees):
    skew = Skew([1], 0.1)
    skew.note(1, delay, math.nan, 0)
    assert skew.agrees(1) == agrees
    assert (1 in skew.offsets(0)) == (delay < 0)  # one slow frame proves nothing
