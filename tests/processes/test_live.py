"""Breaking a live run from a second terminal."""

import os
import resource
import signal

import numpy as np
import psutil
import pytest

import dsst_agents as dsst
from tests.plants import assert_promise, ieee14, rotation, scenario

pytestmark = pytest.mark.slow

A, C = rotation(0.2), np.random.default_rng(0).normal(size=(6, 2))


def small(**options):
    return scenario(A, C, 1, **{"ticks": None, **options})


def pid(status, node):
    return status["nodes"][node - 1]["pid"]


def test_a_session_on_the_grid_is_recorded_and_can_be_run_again(shell):
    run = shell.start(ieee14(ticks=None, spoof_at=None))
    before = run.until_statuses()
    roles = [node["pid"] for node in before["nodes"]] + [
        before[r]["pid"] for r in ("plant", "monitor")
    ]
    assert len(set(roles)) == 16
    assert set(roles) <= {process.pid for process in run.processes()}

    shell("spoof", 3, 12, "--attack", "stealthy", "--size", 5)
    run.until(lambda s: all(node["suspects"] == [3, 12] for node in s["nodes"]), "the suspects")
    shell("kill", 7)
    assert not psutil.pid_exists(pid(before, 7))
    run.until_statuses(n7="down", n8="lost")
    shell("restart", 7)
    assert pid(run.until_statuses(), 7) != pid(before, 7)
    shell("pause", 2)
    shell.wait_for(lambda: psutil.Process(pid(before, 2)).status() == "stopped", "SIGSTOP")
    run.until(lambda s: 2 not in s["nodes"][0]["alive"], "node 1 to miss node 2")
    shell("resume", 2)
    shell("cut", 8, 7, "--one-way")
    run.until_statuses(n8="lost")
    shell("heal", "7-8")
    shell("links", "--latency", "30ms", "--loss", "5%")
    shell("clear", 3)
    run.until(lambda s: all(node["suspects"] == [12] for node in s["nodes"]), "the acquittal")
    assert "there is no node 15" in shell("kill", 15, expect=2).stderr
    status = shell.json("status")
    assert [node["id"] for node in status["nodes"]] == list(range(1, 15))
    run.until_tick(status["tick"] + 100)
    run.until_statuses()
    summary = run.stop()

    recorded = dsst.open_recording(run.out)
    assert_promise(recorded)
    assert summary["totals"]["lost"] > 0 and summary["totals"]["late"] > 0
    assert summary["links"][0]["latency"]["max"] >= 0.03
    actions = [next(key for key in event if key != "at") for event in recorded.events]
    assert actions == [
        "spoof",
        "kill",
        "restart",
        "pause",
        "resume",
        "cut",
        "heal",
        "links",
        "clear",
        "stop",
    ]
    shell("export", run.out, "again.yaml")
    again = dsst.simulate(dsst.load_scenario(shell.folder / "again.yaml"))
    np.testing.assert_array_equal(again.y, recorded.y)
    assert (again.status[-1] == "tracking").all()


@pytest.mark.parametrize("clock", ["realtime", "lockstep"])
def test_a_kill_from_outside_is_handled_like_dsst_kill(shell, clock):
    run = shell.start(small(), "--clock", clock)
    os.kill(pid(run.until_statuses(), 4), signal.SIGKILL)
    run.until(lambda s: s["nodes"][0]["alive"] == [1, 2, 3, 5, 6], "the others to notice")
    run.until_tick(run.until_statuses(n4="down")["tick"] + 50)
    summary = run.stop()
    assert [(e["kill"], e["origin"]) for e in summary["events"] if "kill" in e] == [
        ([4], "observed")
    ]
    assert summary["bound_violations"] == 0


@pytest.mark.parametrize("clock", ["realtime", "lockstep"])
def test_the_plant_and_the_monitor_die_and_return(shell, clock):
    run = shell.start(small(), "--clock", clock)
    run.until_statuses()
    run.connection.act(spoof=[2], attack="bias")
    os.kill(run.connection.status()["plant"]["pid"], signal.SIGKILL)
    status = run.until(lambda s: s["waiting_for_plant"], "the nodes to say that they wait")
    assert "dsst restart plant" in shell("clear", expect=2).stderr
    shell("restart", "plant")
    run.until_tick(status["tick"] + 100)
    gone = run.connection.act(kill=["monitor"])
    assert run.connection.status()["monitor"]["state"] == "killed"
    shell.wait_for(lambda: run.connection.act(heal="all") > gone + 30, "ticks without the monitor")
    back = run.connection.act(restart=["monitor"])
    run.until_tick(back + 100)
    assert [node["suspects"] for node in run.stop()["nodes"]] == [[2]] * 6

    recorded = dsst.open_recording(run.out)
    assert_promise(recorded, truth_has_gaps=True)
    known = np.flatnonzero(np.isfinite(recorded.x[:, 0]))
    expected = [np.linalg.matrix_power(A, tick) @ recorded.x[0] for tick in known]
    np.testing.assert_allclose(recorded.x[known], expected, atol=1e-9)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL], ids=str)
def test_no_process_outlives_the_launcher(shell, number):
    run = shell.start(small())
    tick = run.until_statuses()["tick"]
    run.connection.act(pause=[3])
    run.until_tick(tick + 100)
    processes = run.processes()
    run.launcher.send_signal(number)
    run.until_gone(processes)
    if number != signal.SIGKILL:
        assert run.finish()["ended"]
    assert dsst.open_recording(run.out).ticks >= tick + 50
    assert "no run is live" in shell("status", expect=2).stderr
    assert not list((shell.folder / "state").rglob("secret.key"))


def test_two_runs_at_once_keep_apart_and_stay_on_loopback(shell):
    first, second = shell.start(small()), shell.start(small(seed=1))
    first.until_statuses()
    second.until_statuses()
    assert "2 runs are live" in shell("kill", 1, expect=2).stderr
    shell("kill", 1, "--run", second.out)
    second.until_statuses(n1="down")
    first.until_statuses()
    for process in (psutil.Process(first.launcher.pid), *first.processes()):
        assert {each.laddr.ip for each in process.net_connections("inet")} <= {"127.0.0.1"}
    assert (
        "already holds a recording" in shell("run", "ieee14", "--out", first.out, expect=2).stderr
    )
    assert first.stop()["ok"]


def test_a_node_talks_only_to_its_neighbours_and_loads_little(shell):
    run = shell.start(small())
    status = run.until_statuses()
    owners = {node["pid"]: node["id"] for node in status["nodes"]}
    owners |= {status[role]["pid"]: role for role in ("plant", "monitor")}
    sockets = {k: psutil.Process(k).net_connections("tcp") for k in owners}
    ports = {c.laddr.port: owners[k] for k in owners for c in sockets[k] if c.status == "LISTEN"}
    own = sockets[pid(status, 3)]
    assert {ports[c.raddr.port] for c in own if c.raddr and c.raddr.port in ports} == {
        2,
        4,
        "plant",
        "monitor",
    }
    libraries = " ".join(each.path for each in psutil.Process(pid(status, 3)).memory_maps())
    assert "/numpy/" in libraries
    assert not [name for name in ("/scipy/", "/pydantic", "/yaml/") if name in libraries]


def test_a_disk_that_fills_is_reported_and_the_start_is_kept(shell):
    def small_disk():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (150_000, 150_000))

    run = shell.start(small(), preexec_fn=small_disk)
    run.until(lambda s: s["recording_error"], "the error")
    run.until_statuses()
    summary = run.stop(expect=1)
    assert "cannot write the recording" in run.log
    assert "recording" in summary["verdict"]
    assert dsst.open_recording(run.out).ticks > 20


@pytest.mark.parametrize("clock", ["realtime", "lockstep"])
def test_a_users_process_feeds_samples_and_reads_estimates(shell, clock):
    run = shell.start(small(plant={"live": True}), "--clock", clock)
    with pytest.raises(dsst.InputError, match="give 6 numbers"):
        run.connection.feed([1, 2])
    x = np.array([1.0, -2.0])
    for tick in range(60):
        y = C @ x + [0, 0, 0, 7, 0, 0]
        y[0] = np.nan if tick == 40 else y[0]
        assert run.connection.feed(y) == tick
        estimates = [run.connection.estimate(node, tick, timeout=60) for node in range(1, 7)]
        last, x = x, A @ x
    for estimate in estimates:
        assert (estimate.tick, estimate.status, estimate.suspects) == (59, "tracking", [4])
        assert np.linalg.norm(estimate.state - last) <= estimate.bound < 1e-8
    assert run.stop()["disagreement"] < 1e-10


def test_a_pause_that_outlasts_the_connections_kills_nobody(shell):
    run = shell.start(small())
    before = run.until_statuses()
    run.connection.act(pause=[2])
    paused = psutil.Process(pid(before, 2))

    def hung_up():
        return any(each.status == "CLOSE_WAIT" for each in paused.net_connections("tcp"))

    shell.wait_for(hung_up, "the plant's heartbeat to give up")
    run.connection.act(pause=["plant"])
    run.until(lambda status: status["waiting_for_plant"], "the nodes to say that they wait")
    run.until_tick(run.connection.act(resume=["plant"]) + 50)
    run.connection.act(resume=[2])
    run.until_tick(run.until_statuses()["tick"] + 50)
    after = run.until_statuses()
    assert [node["pid"] for node in after["nodes"]] == [node["pid"] for node in before["nodes"]]
    assert run.stop()["bound_violations"] == 0
