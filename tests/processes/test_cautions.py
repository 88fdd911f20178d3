"""What may not do what the user meant is said at once, and so is why nodes are lost."""

import numpy as np
import pytest

import dsst_agents as dsst
from dsst_agents.formats.documents import parse_yaml
from dsst_agents.scenario import starter_scenario
from launcher.display.wording import caution, describe_event
from tests.plants import rotation, scenario

A, C = rotation(0.2), np.random.default_rng(0).normal(size=(6, 2))
UNEXPLAINED = "no attack on s sensors explains the data"


def test_the_starter_survives_the_users_first_spoof():
    starter = parse_yaml(starter_scenario())[0]
    starter["events"].append({"at": 400, "spoof": [5]})
    run = dsst.simulate(dsst.load_scenario(starter))
    assert (run.status[-1] == "tracking").all()
    assert run.suspected[-1].tolist() == [[False, False, True, False, True, False]] * 6


@pytest.mark.parametrize(
    ("event", "text"),
    [
        ({"links": {"latency": 40, "jitter": 0.004}}, "links (latency 40 s, jitter 4 ms)"),
        ({"links": {"latency": "3 ticks", "loss": 1}}, "links (latency 3 ticks, loss 100%)"),
        ({"links": {"bandwidth": 250, "burst": 2.0}}, "links (bandwidth 250 bit/s, burst 2)"),
        ({"links": {"bandwidth": 2e7}}, "links (bandwidth 20 Mbit/s)"),
        ({"links": {"bandwidth": None}}, "links (bandwidth unlimited)"),
        ({"samples": {"delay": 2}, "nodes": [1]}, "samples (delay 2 s, nodes 1)"),
        ({"spoof": [3], "delay": 2}, "spoof 3 (delay 2 ticks)"),
    ],
)
def test_an_event_is_shown_with_the_units_that_were_understood(event, text):
    assert describe_event(event) == text


@pytest.mark.parametrize(
    ("dt", "latency", "noted"), [(0.02, 40, True), (0.02, "40ms", False), (60, 40, False)]
)
def test_check_notes_a_latency_that_is_implausible_against_dt(dt, latency, noted):
    links = {"links": {"latency": latency}}
    for where in ({"network": links}, {"events": [{"at": 5, **links}]}):
        notes = " ".join(dsst.check(scenario(A, C, 1, dt=dt, **where)).notes)
        assert ("is 40 seconds, or 2,000 ticks" in notes and "write 40ms" in notes) == noted


def status(*reasons, **more):
    names = {"": "tracking", "killed": "down"}
    nodes = [
        {"id": k, "status": names.get(reason, "lost"), "reason": reason}
        for k, reason in enumerate(reasons, 1)
    ]
    return {"tick": 9, "nodes": nodes, **more}


def test_the_cause_is_named_from_the_monitors_truth():
    events = [{"spoof": [4]}, {"spoof": [1, 3]}, {"clear": [3]}, {"spoof": [2]}]
    assert caution(status("", "", spoofed=[4], events=events), 3) == ""
    text = caution(status(UNEXPLAINED, "", spoofed=[3, 4], events=events), 1)
    assert text.startswith(f"Nodes are lost: {UNEXPLAINED}. Spoofed: nodes 1, 2, 4.")
    assert "more than s = 1" in text and "`dsst clear 1 2`" in text  # the newest
    links = [{"from": 3, "to": 1, "cut": True}, {"from": 1, "to": 2, "cut": False}]
    text = caution(status("too few sensors are reachable", "killed", "", links=links), 1)
    assert text == "Nodes are lost: too few sensors are reachable. Down: node 2. Cut: 1-3."


@pytest.mark.slow
def test_commands_warn_and_the_terminal_says_why(shell):
    run = shell.start(scenario(A, C, 1, ticks=None))
    run.until_statuses()
    assert shell("spoof", 3).stderr == ""
    second = shell("spoof", 5, "--attack", "bias", "--size", 5, "--json")
    assert second.stderr.startswith("warning: Spoofed: nodes 3, 5. That is more than s = 1")
    said = f"Nodes are lost: {UNEXPLAINED}. Spoofed: nodes 3, 5."
    shell.wait_for(lambda: said in run.log, "the cause")
    assert "more than s = 1" in shell("status").stdout

    assert shell("links", "--latency", "0.04", "--loss", "0").stderr == ""
    slow = shell("links", "--latency", 40, "--bandwidth", 250)
    assert slow.stdout.endswith("links (latency 40 s, bandwidth 250 bit/s)\n")
    assert "2,000 ticks" in slow.stderr and "write 40ms" in slow.stderr
    assert "write 250kbit/s" in slow.stderr
    assert shell("links", "--latency", "40s").stderr == ""
    assert "write 7ms" in shell("samples", "--delay", 7).stderr
    run.stop(expect=1)
    assert run.log.count(said) <= 5  # again only after an event
    assert dsst.open_recording(run.out).events[3]["links"]["latency"] == 40
