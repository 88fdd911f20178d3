"""What `dsst run` keeps, and says, when the monitor or the plant goes away."""

import os
import signal

import numpy as np
import pytest

import dsst_agents as dsst
from dsst_agents.protocol.life import process_action
from tests.plants import rotation, scenario

pytestmark = pytest.mark.long

A, C = rotation(0.2), np.random.default_rng(0).normal(size=(4, 2))


def start(shell, *words, **options):
    run = shell.start(scenario(A, C, 1, "complete", ticks=None, **options), "--no-web", *words)
    return run, run.until(lambda status: status["monitor"]["pid"], "the monitor")


def now(run):
    """The plant's next tick, which needs no monitor."""
    return run.connection.perform({"heal": "all"})["tick"]


def go_on(shell, run, ticks):
    until = now(run) + ticks
    return shell.wait_for(lambda: (tick := now(run)) >= until and tick, f"tick {until}")


def until_state(shell, run, role, state):
    shell.wait_for(lambda: run.connection.status()[role]["state"] == state, f"{role} {state}")


def signals(events):
    found = [(event, process_action(event)) for event in events]
    return [(event["at"], action, *event[action]) for event, action in found if action]


@pytest.mark.parametrize("how", ["kill", "pause", "kill -9"])
def test_a_monitor_that_is_away_at_the_end_loses_nothing(shell, how):
    run, status = start(shell)
    run.until_statuses()
    if how == "kill -9":
        os.kill(status["monitor"]["pid"], signal.SIGKILL)
    else:
        run.connection.act(**{how: ["monitor"]})
    spoofed = run.connection.act(spoof=[1, 2, 3], attack="random", size=5)
    last = go_on(shell, run, 80)
    run.launcher.send_signal(signal.SIGINT)
    summary = run.finish(expect=1)
    assert summary["ended"] and summary["ticks"] >= last and summary["gaps"] == []
    assert [node["status"] for node in summary["nodes"]] == ["lost"] * 4
    recorded = dsst.open_recording(run.out)
    assert recorded.failures == [] and ((recorded.status != "down") | recorded.missed).all()
    np.testing.assert_allclose(recorded.x[1:], recorded.x[:-1] @ A.T, atol=1e-9)
    assert recorded.spoofed[:, 0].argmax() == spoofed
    assert [each[1:] for each in signals(recorded.events)] == [(how.split()[0], "monitor")]


def test_an_end_that_cannot_be_recorded_fails_the_run_for_good_and_the_events_are_kept(shell):
    run, _ = start(shell)
    run.until_statuses()
    run.until_tick(60)
    gone = run.connection.act(kill=["monitor"])
    spoofed = run.connection.act(spoof=[2], attack="bias")
    go_on(shell, run, 20)
    end = run.connection.act(kill=["plant"])
    run.launcher.send_signal(signal.SIGINT)
    summary, later = run.finish(expect=1), shell.json("summary", run.out)
    assert 0 < summary["ticks"] <= gone + 1 and not later["ok"] and not later["ended"]
    assert summary["verdict"].startswith(f"the recording ends at tick {summary['ticks']} of {end}.")
    assert later["verdict"] == summary["verdict"]
    events = dsst.open_recording(run.out).events
    assert signals(events) == [(gone, "kill", "monitor"), (end, "kill", "plant")]
    assert [event["at"] for event in events if "spoof" in event] == [spoofed]


def test_events_without_the_monitor_or_the_plant_have_their_true_ticks_in_order(shell):
    """A live feed fixes the ticks exactly."""
    run, status = start(shell, plant={"live": True})
    act = run.connection.act

    def feed(ticks):
        for tick in ticks:
            assert run.connection.feed(C @ np.linalg.matrix_power(A, tick)[0]) == tick

    feed(range(100))
    os.kill(status["monitor"]["pid"], signal.SIGKILL)
    until_state(shell, run, "monitor", "killed")
    feed(range(100, 150))
    assert [act(pause=["plant"]), act(resume=["plant"])] == [150, 150]
    feed(range(150, 209))
    assert act(restart=["monitor"]) == act(pause=["plant"]) == act(kill=["monitor"]) == 209
    assert act(resume=["plant"]) == act(restart=["monitor"]) == 209
    feed(range(209, 230))
    expected = [
        (100, "kill", "monitor"),
        (150, "pause", "plant"),
        (150, "resume", "plant"),
        (209, "pause", "plant"),
        (209, "kill", "monitor"),
        (209, "resume", "plant"),
        (209, "restart", "monitor"),  # of two equal events, a recording keeps the later
    ]
    run.until(lambda status: signals(status["events"]) == expected, "the events, live")
    run.stop(expect=None)
    recorded = dsst.open_recording(run.out)
    assert signals(recorded.events) == expected and recorded.ticks == 230
    assert recorded.events[0]["origin"] == "observed" and np.isfinite(recorded.y).all()
    repeated = signals(recorded.to_scenario()["events"])
    assert repeated == [each for each in expected if each[2] == "monitor"]


def test_the_exported_scenario_repeats_a_kill_from_outside_and_the_restart(shell):
    run, status = start(shell, "--clock", "lockstep")
    before = go_on(shell, run, 64)
    os.kill(status["monitor"]["pid"], signal.SIGKILL)
    until_state(shell, run, "monitor", "killed")
    after = now(run)
    go_on(shell, run, 100)
    back = run.connection.act(restart=["monitor"])
    go_on(shell, run, 32)
    run.stop()
    recorded = dsst.open_recording(run.out)
    (killed, *first), second = signals(recorded.events)
    assert before <= killed <= after and first == ["kill", "monitor"]
    assert second == (back, "restart", "monitor")
    shell("export", run.out, "again.yaml")
    again = dsst.simulate(shell.folder / "again.yaml", ticks=back + 1)
    assert signals(again.events) == signals(recorded.events)
    np.testing.assert_array_equal(again.estimate, recorded.estimate[: back + 1])
