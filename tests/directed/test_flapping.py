"""Cuts that flap."""

import numpy as np
import pytest

import dsst_agents as dsst
from dsst_agents.planning import make_plan
from dsst_agents.recording.live import Live
from dsst_agents.recording.summary import summarize
from dsst_agents.simulation import Simulation
from tests.directed.support import oscillator


@pytest.mark.parametrize("one_way", [False, True])
def test_a_flapping_cut_is_its_cuts_and_heals_written_out(one_way):
    others = [
        {"at": 17, "links": {"loss": 0.1, "latency": "2 ticks"}},
        {"at": 33, "restart": [2]},
        {"at": 55, "heal": "all"},
    ]
    short = [{"at": 10, "cut": [[1, 2]], "one_way": one_way, "flap": "140ms"}]
    written_out = [
        {"at": at, "heal" if k % 2 else "cut": [[1, 2]], "one_way": one_way}
        for k, at in enumerate(range(10, 55, 7))
    ]
    run, expected = (
        dsst.simulate(oscillator("ring", events=each + others, ticks=80, network={"exchanges": 2}))
        for each in (short, written_out)
    )
    assert run.links == expected.links
    np.testing.assert_array_equal(run.estimate, expected.estimate)
    assert len(run.events) == 4
    np.testing.assert_array_equal(dsst.simulate(run.to_scenario()).estimate, run.estimate)


def test_a_plain_cut_ends_the_flapping():
    events = [{"at": 10, "cut": [[1, 2]], "flap": 5}, {"at": 27, "cut": [[1, 2]]}]
    run = dsst.simulate(oscillator("ring", events=events, ticks=60))
    assert run.links[1, 2]["lost"] == run.links[2, 1]["lost"] == 5 + 5 + (60 - 27)


@pytest.mark.parametrize(("ticks", "cut"), [(40, True), (41, False), (71, True)])
def test_the_status_says_whether_it_is_cut_now(ticks, cut):
    events = [{"at": 10, "cut": [[1, 2]], "one_way": True, "flap": 30}]
    plan = make_plan(dsst.load_scenario(oscillator("ring", events=events, ticks=ticks)))
    live = Live(plan.meta("simulate"))
    for chunk in Simulation(plan).chunks():
        live.add(chunk)
    links = {(link["from"], link["to"]): link for link in live.snapshot()["links"]}
    assert (links[1, 2]["cut"], links[1, 2]["flap"]) == (cut, 30)
    assert links[1, 2]["health"] == ("cut" if cut else "degraded")
    assert links[2, 1]["health"] == "good" and "flap" not in links[2, 1]


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"cut": [[1, 2]], "flap": 0}, "flap"),
        ({"heal": [[1, 2]], "flap": 3}, "goes with spoof or cut, not with heal"),
    ],
)
def test_a_flap_that_means_nothing_is_refused(event, message):
    with pytest.raises(dsst.InputError, match=message):
        dsst.load_scenario(oscillator("ring", events=[{"at": 1, **event}]))


def test_what_a_flapping_cut_repeats_is_one_incident():
    links = [[1, 2], [4, 5]]
    events = [
        {"at": 20, "cut": links, "flap": 40},
        {"at": 230, "heal": "all"},
        {"at": 260, "cut": links},
        {"at": 300, "heal": "all"},
    ]
    summary = summarize(dsst.simulate(oscillator("ring", events=events, ticks=310)))
    joined, alone = summary["incidents"]
    assert (joined["kind"], joined["to"], joined["times"]) == ("split", 220, 3)
    assert 20 + 12 <= joined["from"] < 50 and "3 times" in summary["verdict"]
    assert alone["from"] > 260 and "times" not in alone
