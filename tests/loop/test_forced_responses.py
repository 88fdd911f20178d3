"""What the plant tells of the inputs that it no longer keeps, against the sum that defines it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dsst_agents as dsst
from dsst_agents.core import inputs
from dsst_agents.environment.environment import Environment
from dsst_agents.runtime.plant import checkpoint
from dsst_agents.runtime.plant.journal import Journal
from tests.plants import document

KEPT = 64
# The columns of V are eigenvectors. The first mode overflows within 200 ticks.
V = np.random.default_rng(0).normal(size=(4, 4))
VALUES = np.array([40, 1, 0.999, -0.5])
B = np.array([[1.0, 0], [0, 1], [1, 1], [2, -1]])
U = np.random.default_rng(1).normal(size=(400, 2))


@pytest.fixture
def scenario(monkeypatch):
    monkeypatch.setattr(inputs, "KEPT", KEPT)
    A, plant = V * VALUES @ np.linalg.inv(V), {"B": B.tolist(), "live": True}
    return dsst.load_scenario(document(A, np.eye(4), 0, plant=plant))


def expected(tick):
    """Mode by mode, for the two that decay; then less its least-squares fit by the other two."""
    pushes = U[:tick] @ np.linalg.solve(V, B).T
    x = V[:, 2:] @ (VALUES[2:] ** np.arange(tick)[::-1, None] * pushes[:, 2:]).sum(axis=0)
    return x - V[:, :2] @ np.linalg.lstsq(V[:, :2], x)[0]


def feed(environment, until, mark=None):
    while (tick := environment.tick) < until:
        environment.feed(np.zeros(4))
        environment.step()
        environment.close(U[tick])
        if mark:
            mark.keep_inputs(environment)
            mark.save_if_due(environment)


def tell(environment, tape=None):
    tape = tape or inputs.AppliedInput({"kind": "told", "peak": [1.0, 1.0]})
    tape.extend(*environment.inputs_since(tape.end))
    return tape


def test_it_is_the_same_whenever_a_node_starts_or_wakes(scenario):
    environment, steady, sleepers = Environment(scenario), None, {7: None, 45: None, 150: None}
    for end in range(1, 400):
        feed(environment, end)
        steady = tell(environment, steady)
        awake = [pause for pause in sleepers if end % pause == 0]
        sleepers |= {pause: tell(environment, sleepers[pause]) for pause in awake}
        for tape in (steady, tell(environment), *(sleepers[pause] for pause in awake)):
            if end <= KEPT:
                assert tape.forced_response is None
                continue
            tick, x = tape.forced_response
            assert tick == min(k for k in range(0, end, KEPT // 2) if k >= end - KEPT)
            assert_array_equal(x, steady.forced_response[1])
            assert_allclose(x, expected(tick), atol=1e-8)


def test_a_node_that_missed_inputs_has_none_until_the_next(scenario):
    environment = Environment(scenario)
    feed(environment, 100)
    tape = tell(environment)
    feed(environment, 140)
    tape.extend(*environment.inputs_since(135))
    assert tape.forced_response is None
    feed(environment, 160)
    assert tell(environment, tape).forced_response[0] == 160


@pytest.mark.parametrize("snapshot", ["current", "none", "of an earlier release"])
def test_a_restarted_plant_tells_the_same(scenario, tmp_path, monkeypatch, snapshot):
    monkeypatch.setattr(checkpoint, "SNAPSHOT_EVERY", 1000 if snapshot == "none" else 100)
    monkeypatch.setattr(checkpoint, "_SHARE", np.inf)
    environment = Environment(scenario)
    feed(environment, 230, checkpoint.Checkpoint(tmp_path, Journal(tmp_path, 1), scenario))
    if snapshot == "of an earlier release":  # it names a class that this one lacks
        next(tmp_path.glob("snapshot-*")).write_bytes(b"cdsst_agents.engine.stage\nStage\n.")
    again = checkpoint.Checkpoint(tmp_path, Journal(tmp_path, 1), scenario).restore(
        230, lambda: False
    )
    for end in (231, 300, 399):
        feed(environment, end)
        feed(again, end)
        assert tell(again).forced_response[0] == tell(environment).forced_response[0]
        assert_array_equal(tell(again).forced_response[1], tell(environment).forced_response[1])
