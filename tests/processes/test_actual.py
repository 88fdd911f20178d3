"""A true plant that differs from the model, on real processes."""

import json
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import dsst_agents as dsst
from tests.actual.support import NOISE, B, written
from tests.plants import assert_promise, suspects

SHORT = "--ticks", 250, "--set", "events.0.at=100", "--out", "run"
STEPS = """
import numpy as np
from springs import PULL

class Lagging:
    '''An actuator with a state of its own.'''
    force = 0.0

    def __call__(self, tick, x, u):
        self.force += (u[0] - self.force) / 2
        return [0.98 * x[0] + 0.1 * x[1], 0.98 * x[1] - PULL * np.sin(x[0]) + 0.1 * self.force]

def failing(tick, x, u):
    return x if tick < 40 else x[2]
"""
ONE_STEP = """
import json, sys
from dsst_agents import load_scenario
from dsst_agents.environment.environment import Environment
from dsst_agents.runtime.folder import load_role
plant = Environment(load_scenario(json.loads(load_role(sys.argv[1]).read("scenario.json"))))
assert plant.step().x[0] == 1 and plant.step().x[0] < 0.99
"""


def assert_stays_up(run):
    summary = run.summary()
    assert_promise(run)
    assert summary["beyond_model"] == []
    assert summary["control"]["outcome"] == "holds"
    assert suspects(run) == {(1,)}
    assert abs(run.x[-50:, 2]).max() < 0.05
    limits = np.array(run.meta["scenario"]["plant"]["limits"][1:])
    assert (np.nanmedian(run.state_bound[100:, :, 1:], axis=(0, 1)) < limits / 10).all()


@pytest.mark.long
def test_the_nonlinear_pendulum_stays_up_in_lockstep(shell):
    shell("run", "nonlinear-pendulum", "--clock", "lockstep", *SHORT)
    run = dsst.open_recording(shell.folder / "run")
    assert_stays_up(run)
    assert run.summary()["rating"] == "good"
    simulated = dsst.simulate(run.to_scenario())
    for name in ("x", "u", "estimate", "bound"):
        assert_array_equal(getattr(run, name), getattr(simulated, name), name)


@pytest.mark.slow
def test_the_nonlinear_pendulum_stays_up_in_real_time(shell):
    shell("run", "nonlinear-pendulum", "--speed", 0.25, *SHORT)
    assert_stays_up(dsst.open_recording(shell.folder / "run"))


def looped(shell, step, **more):
    (shell.folder / "steps.py").write_text(STEPS)
    (shell.folder / "springs.py").write_text("PULL = 0.1\n")
    plant, controller = {"B": B.tolist()}, {"gain": [0, 1]}
    return shell.save(written({"step": step}, 80, NOISE, plant, controller=controller, **more))


@pytest.mark.long
def test_a_restarted_plant_goes_on_where_it_was(shell):
    path = looped(shell, "steps:Lagging", events=[{"at": 40, "restart": ["plant"]}])
    done = shell("run", path, "--clock", "lockstep", "--out", "run", expect=None)
    run, simulated = dsst.open_recording(shell.folder / "run"), dsst.simulate(path)
    assert run.excess[41:].any() and run.meta["format"] == 3
    for name in ("x", "y", "u", "excess"):
        assert_array_equal(getattr(run, name), getattr(simulated, name), name)
    assert "went beyond its model" in " ".join(done.stdout.split())


@pytest.mark.long
def test_a_step_that_raises_ends_the_run_with_its_message(shell):
    done = shell("run", looped(shell, "steps:failing"), "--clock", "lockstep", expect=1)
    said = " ".join((done.stdout + done.stderr).split())
    assert "at tick 40" in said and "(steps:failing) raised IndexError" in said


@pytest.mark.long
def test_a_deployment_gives_the_step_to_the_plant_and_not_to_nodes(shell):
    path, own = looped(shell, "steps:Lagging"), {"steps.py", "springs.py"}
    roles = ["plant", "monitor", *(f"node-{k}" for k in range(1, 6))]
    lines = [f"{role} 127.0.0.1:{7000 + k}\n" for k, role in enumerate(roles)]
    (shell.folder / "hosts").write_text("".join(lines))
    shell("deploy", path, "hosts", "-o", "site")
    site = shell.folder / "site"
    assert {file.name for file in (site / "plant/plugins").iterdir()} == own
    plant = json.loads((site / "plant/scenario.json").read_text())["plant"]
    assert plant["actual"] == {"step": "steps:Lagging"}
    at_nodes = [file for file in site.glob("node-*/**/*") if file.is_file()]
    assert at_nodes and not any(b"Lagging" in file.read_bytes() for file in at_nodes)
    for name in own:  # as on another machine
        (shell.folder / name).rename(shell.folder / f"{name}.away")
    subprocess.run([sys.executable, "-c", ONE_STEP, site / "plant"], check=True, cwd=site)
    for name in own:
        (shell.folder / f"{name}.away").rename(shell.folder / name)
    shell("compose", path, "-o", "stack")
    assert {file.name for file in (shell.folder / "stack/topologies/plugins").iterdir()} == own
