"""A new estimator is one folder or one user's file: check, real processes and report take it."""

import json
import os
import shutil
from pathlib import Path

import pytest

import dsst_agents as dsst
from tests.deploy import support
from tests.layout.sources import ROOT
from tests.plants import assert_promise, document, suspects

pytestmark = pytest.mark.long

FLOODING = Path(__file__).with_name("flooding.py")


def constant(tracker):
    lie = {"at": 0, "spoof": [2], "attack": "bias", "size": 9}
    return document(
        [[1]],
        [[1]] * 5,
        1,
        ticks=20,
        events=[lie],
        plant={"x0": [4]},
        estimator={"tracker": tracker},
    )


def as_a_folder(home):
    for top in ("dsst_agents", "launcher"):
        shutil.copytree(ROOT / top, home / "tree" / top)
    folder = home / "tree" / "dsst_agents" / "estimators" / "flooding"
    folder.mkdir()
    shutil.copy(FLOODING, folder / "__init__.py")
    return "flooding"


def as_a_file(home):
    shutil.copy(FLOODING, home / "mine.py")
    return "mine:Flooding"


@pytest.mark.parametrize("add", [as_a_folder, as_a_file])
def test_it_touches_nothing_else(add, tmp_path):
    def command(*words):
        env = os.environ | {"PYTHONPATH": str(tmp_path / "tree"), "DSST_STATE_DIR": str(tmp_path)}
        return support.dsst(*words, cwd=tmp_path, env=env)

    tracker = add(tmp_path)
    (tmp_path / "case.json").write_text(json.dumps(constant(tracker)))
    checked = command("check", "case.json").stdout
    assert f"{tracker}, a median of 5" in checked and "largest possible: 2" in checked
    command("run", "case.json", "--clock", "lockstep", "--no-web", "--out", "run")
    run = dsst.open_recording(tmp_path / "run")
    assert run.estimate[-1].tolist() == [[4]] * 5 and suspects(run) == {(2,)}
    assert_promise(run)
    command("report", "run", "-o", "run.html")
    page = (tmp_path / "run.html").read_text()
    assert tracker in page and "Assumption 6" not in page


def test_an_unfinished_estimator_is_named(tmp_path):
    (tmp_path / "unfinished.py").write_text(
        "from dsst_agents.estimators import EstimatorFactory\n"
        "class Mine(EstimatorFactory):\n    def load(self, fields): pass\n"
    )
    case = dsst.load_scenario(constant("unfinished:Mine") | {"plugin_path": [str(tmp_path)]})
    with pytest.raises(dsst.InputError, match="the estimator unfinished:Mine lacks plan;"):
        dsst.check(case)
