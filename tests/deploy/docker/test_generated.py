"""A user's own scenario, through `dsst compose` of an installed package."""

import json
import shutil
import sys

import numpy as np
import pytest

from dsst_agents.recording.run import open_recording
from dsst_agents.scenario import scenario_to_dict
from tests.captures.support import C, capture, case
from tests.deploy.docker.projects import Project
from tests.deploy.support import DSST, ROLES, ROOT, run, until, write_with_plugins
from tests.loop.support import SPOOF, UPRIGHT, pendulum
from tests.plants import assert_promise

pytestmark = pytest.mark.timeout(1200)


@pytest.fixture
def ring(engine, tmp_path):
    with Project(engine, tmp_path / "out") as project:
        project.env["DSST_IMAGE"] = project.name
        yield project
    engine.docker("image", "rm", project.name, code=None)


def exit_codes(ring):
    states = {role: each["State"] for role, each in ring.inspect(*ROLES).items()}
    return {
        role: state["ExitCode"] for role, state in states.items() if state["Status"] == "exited"
    }


def test_plugins_and_data_travel_and_a_changed_scenario_waits_its_turn(ring, tmp_path):
    site, source, folder = tmp_path / "site", tmp_path / "source", ring.folder
    install = "install", "-q", "--no-deps", "--no-build-isolation", "--target", site, ROOT
    run(sys.executable, "-m", "pip", *install)
    with (site / "launcher" / "__init__.py").open("a") as file:
        file.write("# installed\n")
    source.mkdir()
    scenario = write_with_plugins(source)
    run(*DSST, "compose", scenario, "-o", folder, env={"PYTHONPATH": str(site)}, umask=0o077)
    shutil.rmtree(source)
    shutil.rmtree(site)
    assert (folder / "launcher" / "__init__.py").read_text().endswith("# installed\n")

    ring.compose("up", "--detach", "--build", timeout=900)
    first = ring.wait_tracking(suspects=[2])

    scenario = folder / "topologies" / "ring.yaml"
    scenario.write_text(scenario.read_text() + "ticks: 200\n")
    ring.compose("kill", "node-3")
    ring.wait(lambda status: status["nodes"][2]["status"] == "down")
    ring.compose("up", "--detach")
    status = ring.wait_tracking(suspects=[2])
    assert (status["ticks"], status["recording"]) == (None, first["recording"])
    assert "they keep the old deployment" in ring.compose("logs", "setup").stdout

    ring.dsst("stop")
    assert until(lambda: exit_codes(ring), lambda codes: len(codes) == 6) == dict.fromkeys(ROLES, 0)
    ring.compose("up")  # returns when the new run has had its 200 ticks
    assert exit_codes(ring) == dict.fromkeys(ROLES, 0)
    assert {each["RestartCount"] for each in ring.inspect().values()} == {0}

    del ring.env["COMPOSE_PROJECT_NAME"]  # the containers know it
    try:
        said = ring.dsst("fetch").stdout
    finally:
        ring.env["COMPOSE_PROJECT_NAME"] = ring.name
    assert open_recording(folder / said.split()[-1]).meta["ticks"] == 200
    runs = {run.meta["ticks"]: run for run in map(open_recording, (folder / "runs").iterdir())}
    assert runs.keys() == {None, 200} and all(run.ended for run in runs.values())
    np.testing.assert_allclose(runs[200].y[20:, 1] - runs[200].x[20:, 1], 7)
    assert (runs[200].status[-1] == "tracking").all()


def test_a_closed_loop_holds_through_a_spoof_a_kill_and_a_restarted_plant(ring, tmp_path):
    """`pendulum` at the pace that the containers keep, with its gain as a plug-in."""
    document = scenario_to_dict(pendulum([SPOOF | {"at": 40}], None))
    controller = document["controller"]
    (tmp_path / "balance.py").write_text(
        f"import numpy\nK = numpy.array({controller.pop('gain')})\n"
        "def law(tick, x): return -K @ (x - [0.5, 0, 0, 0])\n"
    )
    controller["law"] = "balance:law"
    (tmp_path / "loop.json").write_text(json.dumps(document))
    run(*DSST, "compose", tmp_path / "loop.json", "-o", ring.folder, "--speed", "auto")
    ring.compose("up", "--detach", "--build", timeout=900)
    noisy = {"suspects": [1], "below": 0.1}  # `check` expects a bound of 0.03
    ring.wait_tracking(**noisy)
    ring.compose("kill", "node-4")
    ring.compose("restart", "plant")
    tick = ring.wait_tracking(down=[4], **noisy)["tick"]
    ring.wait(lambda status: status["tick"] > tick + 150)
    ring.dsst("stop")
    until(lambda: ring.inspect("monitor")["monitor"]["State"]["Status"] == "exited")
    recorded = open_recording(ring.folder / ring.dsst("fetch").stdout.split()[-1])
    assert_promise(recorded, truth_has_gaps=True)
    assert recorded.summary()["auto_speed"] and 0 < recorded.speed[-1] <= 1
    assert np.nanmax(np.abs(recorded.x[:, 2])) < UPRIGHT and abs(recorded.x[-1, 0] - 0.5) < 0.25


def test_signed_nodes_track_through_a_live_capture(ring, tmp_path):
    (tmp_path / "mine.py").write_text("def lie(message, view): return message.values + 1\n")
    events = [capture("mine:lie", at=20), {"at": 30, "release": [3]}]
    scenario = case("signed", events, None, C=C[::2], dt=0.1)
    (tmp_path / "signed.json").write_text(json.dumps(scenario))
    run(*DSST, "compose", tmp_path / "signed.json", "-o", ring.folder)
    ring.compose("up", "--detach", "--build", timeout=900)

    def until_named(suspects, after):
        def named(status):
            honest = [node for node in status["nodes"] if node["id"] != 3]
            agree = all((n["status"], n.get("suspects")) == ("tracking", suspects) for n in honest)
            return agree and status["tick"] > after

        return ring.wait(named)

    until_named([], 30)
    done = ring.dsst("capture", "3", "--behaviour", "two-faced", "--size", "5", "--json")
    status = until_named([3], json.loads(done.stdout)["tick"])
    ring.compose("restart", "node-3")
    tick = until_named([3], ring.wait(lambda _: True)["tick"] + 60)["tick"]  # it still lies
    ring.dsst("release", "3")
    until_named([], tick)
    ring.dsst("stop")
    until(lambda: ring.inspect("monitor")["monitor"]["State"]["Status"] == "exited")
    recorded = open_recording(ring.folder / ring.dsst("fetch").stdout.split()[-1])
    assert status["captured"] == [3] and recorded.honest.forgers[20:35, :, 2].any()
    assert recorded.honest.two_faced[tick, :, 2].sum() == 3
    assert_promise(recorded.honest, truth_has_gaps=True)
