"""The paper on its own, the rivals and a user's estimator, on real processes."""

import json
import shutil

import numpy as np
import pytest

import dsst_agents as dsst
from dsst_agents.scenario import scenario_to_dict
from tests.paper import test_end_to_end as paper
from tests.plants import document, errors, rotation, scenario
from tests.processes.test_lockstep import run_and_compare
from tests.rivals.test_plugins import EXAMPLES, HEAD
from tests.rivals.test_rivals import RIVALS, SLANTED

pytestmark = pytest.mark.long

FAULTS = [
    {"at": 0, "spoof": [4], "attack": "bias", "size": 1e6},
    {"at": 40, "kill": [2]},
    {"at": 45, "pause": [5]},
    {"at": 50, "cut": [[1, 3]], "one_way": True},
    {"at": 55, "links": {"loss": 0.2, "jitter": 0.03, "duplicate": 0.1, "reorder": 0.1}},
    {"at": 60, "samples": {"delay": 0.02, "loss": 0.1}},
    {"at": 70, "resume": [5]},
    {"at": 80, "restart": [2]},
]


@pytest.mark.slow
@pytest.mark.parametrize("tracker", RIVALS)
def test_a_rival_under_every_fault(shell, tracker):
    options = {"ticks": 250, "events": FAULTS, "estimator": {"tracker": tracker}}
    real = run_and_compare(shell, scenario(rotation(0.1), SLANTED[:7], 1, "complete", **options))
    assert (real.status[-1] == "unverified").all()
    assert np.delete(errors(real)[-1], 3).max() < 0.01


def test_the_paper_alone_records_and_exports_its_variables(shell):
    case = paper.case(witness=False, record=["W", "eta"])
    real, simulated = run_and_compare(shell, case), dsst.simulate(case)
    assert real.meta["format"] == 2 and not hasattr(real, "b")
    for suffix in ("npz", "csv"):
        shell("export", "run", f"run.{suffix}")
    with np.load(shell.folder / "run.npz") as exported:
        for name in ("W", "eta", "compression", "window_basis"):
            np.testing.assert_array_equal(exported[name], getattr(simulated, name))
    table = np.genfromtxt(shell.folder / "run.csv", delimiter=",", names=True)
    np.testing.assert_array_equal(table["eta_5_2"], simulated.eta[:, :, 4, 1].ravel())


def test_a_run_that_an_older_release_can_read_keeps_its_format(shell):
    shell("simulate", shell.save(paper.case()), "--out", "run")
    assert json.loads((shell.folder / "run" / "recording.json").read_text())["format"] == 1


def test_the_example_in_real_time(shell):
    path = EXAMPLES / "undefended.yaml"
    live = shell.start(scenario_to_dict(dsst.load_scenario(path, {"ticks": None, "events": []})))
    live.until_statuses("unverified")
    assert live.connection.estimate(3).status == "unverified"
    assert "6 unverified" in shell("status").stdout
    assert "gives no bound" in live.stop()["verdict"]


def test_a_live_attack_from_the_scenarios_folder_wherever_the_run_began(shell):
    (home := shell.folder / "elsewhere").mkdir()
    shutil.copy(EXAMPLES / "my_plugins.py", home)
    (home / "case.json").write_text(json.dumps(document([[1]], [[1]] * 3, 1, dt=0.05, ticks=None)))
    shell.save = lambda _: home / "case.json"
    live = shell.start(None)
    live.until_statuses()
    shell("spoof", 2, "--attack", "my_plugins:amplify", "--size", 3)
    live.until(lambda status: status["nodes"][0]["suspects"] == [2], "the suspect")
    live.stop()
    shell("export", live.out, "again.yaml")
    assert shell.json("simulate", "again.yaml")["spoofed"] == [2]


def test_a_plug_in_that_fails_in_mid_run_is_named(shell):
    code = "class It(Own):\n  def exchange(self, tick, *_): return [1 / (tick - 20)]"
    (shell.folder / "mine.py").write_text(HEAD + code)
    path = shell.save(document([[1]], [[1]] * 3, 1, estimator={"tracker": "mine:It"}))
    done = shell("run", path, "--clock", "lockstep", "--no-web", expect=1)
    assert "the estimator mine:It fails in exchange, at tick 20" in done.stdout + done.stderr
