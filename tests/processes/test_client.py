"""What a user's program and the commands are told: on a retry, of old data, and of no change."""

import os
import signal
import time

import numpy as np
import pytest

import dsst_agents as dsst
from dsst_agents.protocol import requests
from tests.loop.support import small
from tests.plants import rotation, scenario

pytestmark = pytest.mark.long

A, C = rotation(0.2), np.random.default_rng(0).normal(size=(4, 2))
X = np.array([np.linalg.matrix_power(A, tick) @ [1.0, -2.0] for tick in range(100)])
Y = X @ C.T


def live(shell, fed):
    case = scenario(A, C, 1, "complete", ticks=100, plant={"live": True})
    run = shell.start(case, "--no-web", "--clock", "lockstep")
    assert [run.connection.feed(y) for y in Y[:fed]] == list(range(fed))
    return run


@pytest.mark.parametrize("named", [True, False], ids=["with tick", "without"])
def test_a_feed_that_raised_can_be_repeated(shell, monkeypatch, named):
    run = live(shell, 30)
    connection, ask = run.connection, run.connection._ask

    def feed(tick):
        return connection.feed(Y[tick], tick=tick if named else None)

    def fails(tick, before):
        """Pause the plant just before such a request, and feed until that raises."""

        def pausing(request, timeout=10.0):
            if isinstance(request, before):
                connection.act(pause=["plant"])
                timeout = 0.5
            return ask(request, timeout)

        with monkeypatch.context() as patch, pytest.raises(dsst.DsstError, match="did not answer"):
            patch.setattr(connection, "_ask", pausing)
            feed(tick)

    fails(30, before=requests.FeedTick)
    connection.act(resume=["plant"])
    connection.estimate(1, 30, timeout=60)  # it was used
    assert [feed(30), feed(31)] == [30, 31]

    fails(32, before=requests.FeedTick)
    connection.act(restart=["plant"])  # it was not
    assert [feed(32), feed(33)] == [32, 33]

    fails(34, before=requests.FeedTick)
    connection.act(resume=["plant"])
    connection.estimate(1, 34, timeout=60)
    connection.act(restart=["plant"])  # it was used by the plant before
    assert [feed(34), feed(35)] == [34, 35]

    fails(36, before=(requests.GetNextTick, requests.FeedTick))
    connection.act(resume=["plant"])
    assert [feed(tick) for tick in range(36, 50)] == list(range(36, 50))
    estimate = connection.estimate(2, 49, timeout=60)
    assert (estimate.tick, estimate.status, estimate.suspects) == (49, "tracking", [])
    assert np.linalg.norm(estimate.state - X[49]) <= estimate.bound < 1e-8
    assert run.stop()["ticks"] == 50


def test_ticks_that_a_feed_names_or_leaves_out_and_a_feed_that_stops(shell, caplog):
    run = live(shell, 30)
    feed = run.connection.feed
    assert [feed(Y[5] + 9, tick=5), feed(Y[33], tick=np.int64(33)), feed(Y[34])] == [5, 33, 34]
    assert feed(Y[34]) == 35  # equal readings are a retry only after an exception
    for tick, message in [(-1, "from 0"), (5000, "the next is 36"), (100, "has 100"), (1.5, "1.5")]:
        with pytest.raises(dsst.InputError, match=message):
            feed(Y[0], tick=tick)
    with pytest.raises(dsst.InputError, match="give 4 numbers"):
        feed([1.0], tick=40)

    before = time.monotonic()
    assert feed(Y[36]) == 36
    first = run.connection.estimate(1, 36, timeout=60)
    arrived = time.monotonic()
    assert first.age <= arrived - before and first.stale == (first.age > 1)
    status = run.until(lambda status: status["stale"], "the status to be stale")
    assert 1 < status["age"] <= time.monotonic() - before
    shell.wait_for(lambda: run.connection.estimate(1).stale, "the estimate to be stale")
    least = time.monotonic() - arrived
    old = run.connection.estimate(1)
    assert old.tick == 36 and old.age >= least and "stale=True)" in repr(old)
    assert caplog.text.count("The estimate of node 1 is stale: it is of tick 36") == 1
    feed(Y[37])
    assert run.connection.estimate(1, 37, timeout=60).age < old.age

    run.stop(expect=None)
    expected = Y[:38].copy()
    expected[30:33], expected[35] = np.nan, Y[34]
    np.testing.assert_array_equal(dsst.open_recording(run.out).y, expected)


def test_a_plant_of_an_earlier_release_is_still_fed_and_acted_on(shell, monkeypatch):
    run = live(shell, 3)
    for request in (requests.Perform, requests.GetNextTick, requests.FeedTick):
        monkeypatch.setattr(request, "verb", "of a later release")
    assert run.connection.feed(Y[3]) == 3 and run.connection.act(spoof=[1], attack="bias") == 4
    with pytest.raises(dsst.InputError, match="use the same release everywhere"):
        run.connection.feed(Y[4], tick=4)


def test_actions_that_change_nothing_say_so_and_the_controllers_link_changes(shell, caplog):
    run = shell.start(small(ticks=None), "--no-web")
    connection = run.connection
    status = run.until_tick(1)
    assert shell("clear", 3).stdout == "Nothing has changed: node 3 is not spoofed.\n"
    reply = shell.json("resume", 2, "monitor")
    assert not reply["changed"] and reply["note"].endswith("node-2, monitor are not paused.")
    assert connection.act(heal="all") >= reply["tick"] and "no such link is cut" in caplog.text
    os.kill(status["nodes"][4]["pid"], signal.SIGKILL)
    run.until(lambda status: status["nodes"][4]["process"] == "killed", "the death")
    assert connection.perform({"kill": [5]})["note"].endswith("node-5 is dead already.")
    replies = [connection.perform({action: ["plant"]}) for action in ("pause", "pause", "resume")]
    assert [reply["changed"] for reply in replies] == [True, False, True]
    assert replies[0]["note"] is None

    assert status["controller_link"]["latency"] == 0
    words = "links", "--controller", "--latency", "3 ticks"
    tick = shell.json(*words)["tick"]
    assert "the controller's link has those settings already" in shell(*words).stdout
    assert "leave out LINK" in shell(*words, "1-2", expect=2).stderr
    status = run.until(lambda status: status["controller_link"]["latency"], "the new settings")
    assert status["controller_link"]["latency"] == pytest.approx(0.06)
    run.until_tick(tick + 60)
    run.stop(expect=None)
    ages = dsst.open_recording(run.out).command_age[tick + 3 :]
    assert ages[ages >= 0].min() == 3
