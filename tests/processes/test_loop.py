"""The closed loop and the fed input, on real processes."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dsst_agents as dsst
from dsst_agents.core.inputs import KEPT
from tests.loop.support import (
    HALF_SPEED,
    SPOOF,
    THREE,
    UNDEFENDED,
    UPRIGHT,
    A,
    B,
    C,
    K,
    delay_margin,
    pendulum,
    small,
)
from tests.plants import assert_promise, document, suspects

pytestmark = pytest.mark.long
BOTH = pytest.mark.parametrize("tracker", ["consensus", "kalman"])
WIFI = {"network.links": "wifi", "controller.link": "wifi"}


def in_lockstep(shell, case, *arrays, falls=False):
    path = shell.save(case)
    shell("run", path, "--clock", "lockstep", "--out", "run", expect=int(falls))
    real, simulated = dsst.open_recording(shell.folder / "run"), dsst.simulate(path)
    for name in ("x", "y", "u", "estimate", "bound", "status", "suspected", *arrays):
        assert_array_equal(getattr(real, name), getattr(simulated, name), name)
    return real


@BOTH
def test_lockstep_equals_simulate(shell, tracker):
    events = [
        SPOOF,
        {"at": 120, "kill": [4]},
        {"at": 130, "pause": [2]},
        {"at": 160, "resume": [2]},
        {"at": 170, "restart": [4]},
        {"at": 230, "restart": [1]},
    ]
    case = pendulum(events, **WIFI, **{"estimator.tracker": tracker})
    # consensus predicts from the dead node's last data for too long to hold the pendulum.
    assert_promise(in_lockstep(shell, case, "command_age", falls=tracker == "consensus"))


def test_three_controllers_hold_the_pendulum_up_while_one_is_captured_or_killed(shell):
    events = [
        {"at": 40, "capture": [1], "behaviour": "forge", "size": 100},
        {"at": 120, "release": [1]},
        {"at": 160, "kill": [3]},
        {"at": 220, "restart": [3]},
    ]
    case = pendulum(events, 260, **THREE, **{"controller.link": "wifi"})
    run = in_lockstep(shell, case, "command_age")
    assert np.abs(run.x[:, 2]).max() < UPRIGHT and (run.command_age[20:] >= 0).all()


@pytest.mark.parametrize("D", [0, [[1]] * 5])
def test_a_restarted_plant_retraces_the_inputs(shell, D):
    case = small(events=[{"at": 40, "restart": ["plant"]}], plant={"D": D})
    shell("run", shell.save(case), "--clock", "lockstep", "--out", "run")
    run = dsst.open_recording(shell.folder / "run")
    assert_allclose(run.x[1:], run.x[:-1] @ A.T + run.u[:-1] @ B.T, atol=1e-12)
    assert_promise(run)
    assert (run.status[30:] == "tracking").all() and run.u[30:40].all() and run.u[41:].all()


@pytest.mark.slow
@pytest.mark.timeout(900)  # 33,000 ticks in lockstep take two minutes on an idle machine
def test_a_node_that_starts_after_the_first_inputs_are_gone_is_told_their_effect(shell):
    """No sensor sees the third state, which sums the input and hardly decays."""
    plant = {
        "A": [[1.02, 0.1, 0], [0, 0.99, 0], [0, 0, 0.9999]],
        "B": [[0], [0.1], [1]],
        "C": np.hstack([C[:4], np.zeros((4, 1))]).tolist(),
        "x0": [1, 0, 0],
        "x0_limit": 2,
    }
    events = [{"at": 100, "kill": [3]}, {"at": KEPT + 100, "restart": [3]}]
    case = small(KEPT + 200, events, plant=plant, gain=[[1.5, 2.5, 0]], reference=[1, 0, 0])
    run = in_lockstep(shell, case)
    assert_promise(run)
    assert (run.status[-1] == "tracking").all() and run.error[-1, 2] < 1e-9 * abs(run.x[-1, 2])


def test_a_plug_in_law_runs_in_its_nodes_process(shell):
    (shell.folder / "own_pid.py").write_text("import os\ndef law(tick, x): return os.getpid()\n")
    case = small(None, tracker="kalman", gain=None, law="own_pid:law", node=4)
    case["plant"]["A"] = (A / 2).tolist()
    live = shell.start(case)
    pid = live.until_statuses()["nodes"][3]["pid"]
    live.until_tick(live.connection.status()["tick"] + 20)
    live.stop()
    assert set(dsst.open_recording(live.out).u.ravel()) == {0, pid}


@pytest.mark.slow
def test_the_pendulum_stays_up_in_real_time(shell):
    live = shell.start(pendulum([], None, **WIFI), *HALF_SPEED)
    live.until_statuses()
    live.connection.act(spoof=[1], attack="bias", size=2)
    live.until(lambda status: status["nodes"][0]["suspects"] == [1], "the suspect")
    live.until_tick(live.connection.act(kill=[4]) + 250)
    summary, run = live.stop(), dsst.open_recording(live.out)
    assert_promise(run)
    assert np.abs(run.x[:, 2]).max() < UPRIGHT and summary["control"]["outcome"] == "holds"
    assert suspects(run) == {(), (1,)} and run.status[-1, 3] == "down"


def test_the_undefended_estimator_lets_it_fall(shell):
    assert abs(in_lockstep(shell, pendulum(**UNDEFENDED), falls=True).x[-1, 2]) > np.pi


def test_a_sweep_finds_the_delay_margin(shell):
    scenario = dsst.load_scenario("pendulum")
    margin = delay_margin(scenario, scenario.controller.Q, scenario.controller.R)
    ticks = range(math.floor(margin) - 1, math.floor(margin) + 3)
    vary = "controller.link.latency=" + ",".join(f"{20 * each}ms" for each in ticks)
    rows = shell.json("sweep", "pendulum", "--vary", vary, "-o", "sweep.csv")["rows"]
    assert [row["loop"] != "holds" for row in rows] == [each > margin for each in ticks]
    assert rows[-1]["loop"] == "diverges"
    costs = [row["control_cost"] for row in rows]
    assert costs == sorted(costs) and "control_cost" in (shell.folder / "sweep.csv").read_text()
    assert f"delay of up to {math.floor(margin)} ticks" in " ".join(dsst.check(scenario).notes)


def test_a_sweeps_table_holds_no_formula(shell):
    shell("sweep", "paper-ring", "--ticks", 5, "--vary", 'name="=2+2",-1,"@x"', "-o", "sweep.csv")
    lines = (shell.folder / "sweep.csv").read_text().splitlines()[1:]
    assert [line.split(",")[0] for line in lines] == ["'=2+2", "-1", "'@x"]


@BOTH
@pytest.mark.parametrize("D", [np.zeros((5, 1)), np.ones((5, 1))], ids=["", "D"])
def test_a_fed_input_closes_the_users_own_loop(shell, tracker, D):
    plant = {"live": True, "B": B.tolist(), "D": D.tolist()}
    live = shell.start(document(A, C, 1, ticks=None, plant=plant, estimator={"tracker": tracker}))
    x, u, command, applied = np.array([1.0, 0]), None, np.zeros(1), []
    for step in range(120):
        if step == 60:
            with pytest.raises(dsst.InputError, match="each of the 1 columns"):
                live.connection.feed(C @ x, u=[1, 2])
            with pytest.raises(dsst.InputError, match="give 5 numbers"):
                live.connection.feed([1], u=[7])
            live.connection.act(restart=[3])
        tick = live.connection.feed(C @ x + D @ command + [0, 5 * (step > 40), 0, 0, 0], u=u)
        estimate = live.connection.estimate(1, tick)
        if estimate.status == "tracking":
            assert np.linalg.norm(estimate.state - x) <= estimate.bound
        applied.append(u := command)
        command = -K @ np.nan_to_num(estimate.state)
        x = A @ x + B @ u
    assert (estimate.status, estimate.suspects) == ("tracking", [2]) and np.abs(x).max() < 0.01
    live.connection.act(stop=True)
    live.launcher.communicate(timeout=60)
    assert_array_equal(dsst.open_recording(live.out).u[:-1], applied[:-1])
