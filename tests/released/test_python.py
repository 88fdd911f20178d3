"""Programs written against the released library."""

import numpy as np
import pytest

import dsst_agents as dsst
from dsst_agents.protocol.reports import Reason, Status, record_dtype
from tests.released.observe import FIXTURES, command, parameters, pinned, resolve

RELEASED = pinned("python")


def assert_accepts_the_same_calls(function, released):
    now = parameters(function)
    positional = [each for each in released if each[1] == "POSITIONAL_OR_KEYWORD"]
    assert now[: len(positional)] == positional
    assert all(each in now for each in released)
    added = [each for each in now if each not in released]
    assert all(default is not None or kind.startswith("VAR_") for _, kind, default in added)


def test_public_names():
    assert set(RELEASED["all"]) <= set(dsst.__all__)
    assert issubclass(dsst.InputError, dsst.DsstError)
    assert issubclass(dsst.Unsolvable, dsst.DsstError)


@pytest.mark.parametrize("path", RELEASED["paths"])
def test_import_paths_and_signatures(path):
    found = resolve(path)
    if path in RELEASED["functions"]:
        assert_accepts_the_same_calls(found, RELEASED["functions"][path])
    for name, released in RELEASED["methods"].get(path, {}).items():
        assert_accepts_the_same_calls(getattr(found, name), released)


def test_fields():
    scenario = dsst.load_scenario(FIXTURES / "scenarios" / "ring.yaml")
    check = dsst.check(scenario)
    found = dsst.reconstruct(np.eye(1), np.ones((3, 1)), [[2.0], [2.0], [9.0]], 1)
    assert check and check["rows"] == check.rows and check.tracker == "consensus"
    assert found.state == pytest.approx([2]) and list(found.attacked) == [3]
    assert found.bound < 1e-9
    for value in (scenario, check):
        assert all(hasattr(value, name) for name in RELEASED["fields"][type(value).__name__])


def test_stored_codes_and_layout():
    assert {name: Status[name] for name in RELEASED["Status"]} == RELEASED["Status"]
    assert {name: Reason[name] for name in RELEASED["Reason"]} == RELEASED["Reason"]
    assert str(record_dtype(3, 9)) == RELEASED["record"]


def test_example_plugins_run(tmp_path):
    summary = command(tmp_path, "simulate", FIXTURES / "plugins" / "plugins.yaml", apart=True)
    assert summary["ok"] and summary["tracker"] == "my_plugins:Admm"
    assert summary["bound_violations"] == 0 and summary["max_error"] < 1e-6
    assert all(node["suspects"] == [4] for node in summary["nodes"])
