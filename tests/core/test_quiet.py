"""What spares a steady tick its work changes no result, and lets no bad frame through."""

import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal, assert_equal

import dsst_agents as dsst
from dsst_agents.agent.agent import Agent
from dsst_agents.engine.codec import BadFrame, Codec
from dsst_agents.engine.link import Link
from dsst_agents.engine.moulds import Mould
from dsst_agents.engine.station import Station
from dsst_agents.environment.links import Channel
from dsst_agents.estimators import load_model
from dsst_agents.estimators.window.certifier import Certifier
from dsst_agents.planning import make_plan
from tests.chaos.schedules import draw_schedule
from tests.kalman import support as kalman
from tests.loop.support import pendulum

ARRAYS = "estimate", "bound", "state_bound", "residual", "status_code", "suspected", "alive"
EVENTS = [
    {"at": 40, "spoof": [2], "attack": "bias", "size": 0.06},
    {"at": 70, "spoof": [2], "attack": "random", "size": 0.2},
    {"at": 90, "pause": [5]},
    {"at": 93, "resume": [5]},
    {"at": 110, "samples": {"loss": 0.1}, "nodes": [1]},
    {"at": 140, "samples": {"loss": 0, "delay": "2 ticks"}, "nodes": [1]},
    {"at": 150, "clear": [2]},
    {"at": 170, "kill": [4]},
    {"at": 230, "restart": [4]},
    {"at": 270, "cut": [[1, 2]], "one_way": True},
]


def eventful(tracker):
    plant = {"sensors": [1, 2, 3, 4, [], [5, 6]]}
    return kalman.case(EVENTS, 300, plant=plant, estimator={"tracker": tracker})


@pytest.mark.parametrize(
    "make",
    [
        lambda: eventful("kalman"),
        lambda: eventful("consensus"),
        lambda: pendulum(ticks=150, **{"estimator.tracker": "consensus"}),
        *(pytest.param(lambda k=k: draw_schedule(k), marks=pytest.mark.long) for k in range(8)),
    ],
)
def test_a_run_is_the_same_without_the_short_cuts(monkeypatch, make):
    quick = dsst.simulate(make())
    monkeypatch.setattr(Mould, "of", lambda *_: None)
    plain = dsst.simulate(make())
    for name in ARRAYS:
        assert_array_equal(getattr(quick, name), getattr(plain, name), name)
    assert quick.links == plain.links


@pytest.mark.parametrize("tracker", ["consensus", "kalman"])
def test_a_steady_attack_leaves_the_ticks_quiet(monkeypatch, tracker):
    worked, exchange = [], Agent.exchange
    monkeypatch.setattr(Agent, "exchange", lambda a, t, *r: worked.append(t) or exchange(a, t, *r))
    dsst.simulate(kalman.case([kalman.spoof(30, [2], size=5)], 250, estimator={"tracker": tracker}))
    assert 0 in worked and max(worked) < 140  # at 128, the tick takes another byte


def test_a_quiet_tick_of_consensus_poses_no_problem_anew(monkeypatch):
    posed, estimate = [], Certifier.estimate
    monkeypatch.setattr(
        Certifier, "estimate", lambda c, t, *r: posed.append(t) or estimate(c, t, *r)
    )
    events = [kalman.spoof(30, [2], size=5)]
    run = dsst.simulate(kalman.case(events, 250, estimator={"tracker": "consensus"}))
    assert max(t for t in posed if t < 250) < 140 and (run.status[140:] == "tracking").all()


def frames(tracker):
    """The model, and what node 1 sent node 2 at each tick."""
    scenario = kalman.case(graph="path", estimator={"tracker": tracker})
    model = load_model(make_plan(scenario).design.to_bytes())
    stations, sent = [Station(model, node, 0, 0, 0) for node in range(6)], []
    for tick, y in enumerate(dsst.simulate(scenario, ticks=60).y):
        for node, station in enumerate(stations):
            for to, frame in station.exchange(tick, 0, [(tick, [y[node]])], 0.5):
                stations[to].receive(node, frame)
                sent += [frame] * (node == 0)
            station.report()
    return model, sent


@pytest.fixture(scope="module", params=["consensus", "kalman"])
def steady(request):
    return frames(request.param)


def link_into_node_2(model):
    return Link(Channel(0, 0, 1, model.design.dt), Codec(model, 0), model, model.form, 1)


@settings(max_examples=400, deadline=None, derandomize=True, database=None)
@given(st.data())
def test_a_mould_takes_only_what_the_codec_takes(steady, data):
    model, sent = steady
    codec, link = Codec(model, 0), link_into_node_2(model)
    link.receive(sent[-2], 0.5, 59)
    link.receive(sent[-1], 0.5, 59)
    assert type(link.waiting[59][1]) is bytes  # its values, not decoded
    link.waiting.clear()
    floats = [struct.pack(order, x) for order in ("<d", ">d") for x in (np.nan, np.inf, 1e200)]
    patch = data.draw(st.binary(min_size=1, max_size=2) | st.sampled_from(floats))
    at = data.draw(st.integers(0, len(sent[-1]) - len(patch)))
    frame = sent[-1][:at] + patch + sent[-1][at + len(patch) :]
    with np.errstate(all="ignore"):
        try:
            expected, sent_at = codec.decode(frame)
        except BadFrame:
            with pytest.raises(BadFrame):
                link.receive(frame, 0.5, 1 << 62)
            return
        link.receive(frame, 0.5, 1 << 62)
    ((step, (mould, content, _, latency)),) = link.waiting.items()
    assert (step, latency) == (expected.tick, 0.5 - sent_at)
    if type(content) is bytes:
        assert mould.frame(step, sent_at, content) == codec.encode(expected, sent_at)
    else:
        assert_equal(codec.encode(content, sent_at), codec.encode(expected, sent_at))


@pytest.mark.parametrize("sign", [1, -1])
def test_the_largest_modest_values_are_taken_by_every_estimator(steady, sign):
    model, sent = steady
    codec = Codec(model, 0)
    mould = Mould.of(sent[-1], codec.decode(sent[-1])[0], model.form)

    def filled(value):
        return mould.frame(60, 0.5, np.full(mould.size // 8, sign * value, "<f8").tobytes())

    most = np.nextafter(2.0**321, 0)
    assert mould.size and mould.read(filled(most))[3] and not mould.read(filled(2.0**321))[3]
    assert codec.decode(filled(most))[0].tick == 60
