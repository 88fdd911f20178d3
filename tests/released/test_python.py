"""Programs written against the released library."""

import dataclasses

import numpy as np
import pytest

import dsst_agents as dsst
from dsst_agents import plugin
from dsst_agents.protocol.reports import Reason, Status, record_dtype
from tests.released.observe import FIXTURES, RELEASES, SECOND, command, parameters, resolve

INTERFACES = {release.commit: release.pinned("python") for release in RELEASES}
each_release = pytest.mark.parametrize("released", INTERFACES.values(), ids=list(INTERFACES))


def assert_accepts_the_same_calls(function, released):
    now = parameters(function)
    positional = [each for each in released if each[1] == "POSITIONAL_OR_KEYWORD"]
    assert now[: len(positional)] == positional
    assert all(each in now for each in released)
    added = [each for each in now if each not in released]
    assert all(default is not None or kind.startswith("VAR_") for _, kind, default in added)


@each_release
def test_public_names(released):
    assert set(released["all"]) <= set(dsst.__all__)
    assert issubclass(dsst.InputError, dsst.DsstError)
    assert issubclass(dsst.Unsolvable, dsst.DsstError)


@pytest.mark.parametrize(
    ("commit", "path"),
    [(commit, path) for commit, each in INTERFACES.items() for path in each["paths"]],
)
def test_import_paths_and_signatures(commit, path):
    found, released = resolve(path), INTERFACES[commit]
    if path in released["functions"]:
        assert_accepts_the_same_calls(found, released["functions"][path])
    for name, method in released["methods"].get(path, {}).items():
        assert_accepts_the_same_calls(getattr(found, name), method)
    if fields := released.get("tuples", {}).get(path):
        assert list(found._fields) == fields


@each_release
def test_fields(released):
    scenario = dsst.load_scenario(FIXTURES / "scenarios" / "ring.yaml")
    check = dsst.check(scenario)
    found = dsst.reconstruct(np.eye(1), np.ones((3, 1)), [[2.0], [2.0], [9.0]], 1)
    assert check and check["rows"] == check.rows and check.tracker == "consensus"
    assert found.state == pytest.approx([2]) and list(found.attacked) == [3]
    assert found.bound < 1e-9
    for value in (scenario, check):
        assert all(hasattr(value, name) for name in released["fields"][type(value).__name__])


@each_release
def test_stored_codes_and_layout(released):
    assert {name: Status[name] for name in released["Status"]} == released["Status"]
    assert {name: Reason[name] for name in released["Reason"]} == released["Reason"]
    assert str(record_dtype(3, 9)) == released["record"]


def test_example_plugins_run(tmp_path):
    summary = command(tmp_path, "simulate", FIXTURES / "plugins" / "plugins.yaml", apart=True)
    assert summary["ok"] and summary["tracker"] == "my_plugins:Admm"
    assert summary["bound_violations"] == 0 and summary["max_error"] < 1e-6
    assert all(node["suspects"] == [4] for node in summary["nodes"])


def test_an_estimator_needs_no_more_than_it_did():
    fields = {field.name for field in dataclasses.fields(plugin.Model)}
    assert fields >= set(INTERFACES[SECOND.commit]["fields"]["Model"])
    assert hasattr(plugin.Model, "laplacian")
    assert plugin.Estimator.__abstractmethods__ == {"exchange", "estimate"}
    assert plugin.Estimate([1.0]) == ([1.0], None, ())


def test_a_rival_can_be_named_by_its_import_path():
    by_path = {"estimator.tracker": "dsst_agents.rivals.saturated:Saturated"}
    run = dsst.simulate(dsst.load_scenario(SECOND.scenario("rival"), by_path))
    with np.load(SECOND.folder / "results-rival.npz") as released:
        np.testing.assert_allclose(run.estimate, released["estimate"], rtol=1e-8, atol=1e-8)


@pytest.mark.long
@pytest.mark.parametrize("name", ["undefended", "flooding"])
def test_an_estimator_in_a_users_file_runs_in_processes(name, tmp_path):
    lockstep = "--clock", "lockstep", "--no-web", "--out", "ran"
    assert command(tmp_path, "run", SECOND.scenario(name), *lockstep, apart=True)["ok"]
    run = dsst.open_recording(tmp_path / "ran")
    with np.load(SECOND.folder / f"results-{name}.npz") as released:
        np.testing.assert_allclose(run.estimate, released["estimate"], rtol=1e-8, atol=1e-8)
