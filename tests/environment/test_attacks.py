import re
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.linalg import matrix_power, norm
from scipy import linalg

from dsst_agents.environment.attacks import least_seen_direction
from dsst_agents.environment.environment import Environment
from dsst_agents.environment.spoofing import HISTORY_TICKS
from dsst_agents.errors import InputError
from tests.environment.support import offsets, play, rotation, scenario, spoof, stack


def test_bias_and_ramp():
    added = offsets(scenario(), 60, spoof(10, [1], "bias", 5), spoof(10, [3], "ramp", 2))
    expected = np.zeros((60, 4))
    expected[10:, 0], expected[10:, 2] = 5, np.linspace(0.04, 2, 50)
    np.testing.assert_allclose(added, expected, atol=1e-12)


def test_random_is_independent_between_sensors():
    added = offsets(scenario(), 3000, spoof(0, [1, 2], "random", 3), spoof(0, [3], "random", 3))
    np.testing.assert_allclose(np.cov(added.T), np.diag([9, 9, 9, 0]), atol=0.7)


def test_stuck_holds_its_first_reading():
    honest = stack(play(scenario(), 20), "y")[:, 0]
    y = stack(play(scenario(), 20, spoof(4, [1], "stuck")), "y")[:, 0]
    np.testing.assert_array_equal(y, honest[np.minimum(np.arange(20), 4)])


@pytest.mark.parametrize(("at", "delay"), [(70, None), (0, None), (3, 10), (20, 1), (20, 10**9)])
def test_replay_shows_old_honest_readings(at, delay):
    honest = stack(play(scenario(), 130), "y")[:, 1]
    events = spoof(0, [2], "bias"), spoof(at, [2], "replay", **({"delay": delay} if delay else {}))
    y = stack(play(scenario(), 130, *events), "y")[:, 1]
    np.testing.assert_array_equal(y[at:], honest[np.maximum(np.arange(at, 130) - (delay or 50), 0)])


def test_replay_beyond_the_history_waits_for_its_tape():
    at, delay = HISTORY_TICKS + 100, HISTORY_TICKS + 5
    moments = play(scenario(), at + 10, spoof(at, [1], "replay", delay=delay))
    sources = [100] * 6 + [101, 102, 103, 104]
    np.testing.assert_array_equal(stack(moments, "y")[at:, 0], stack(moments, "x")[sources, 0])


def test_stuck_and_replay_bridge_gaps_in_a_log():
    column = [0, np.nan, 2, 3, 4]
    logged = scenario(log=np.array([column] * 4).T)
    y = stack(play(logged, 5, spoof(1, [1], "stuck"), spoof(2, [2], "replay", delay=2)), "y")
    np.testing.assert_array_equal(y.T[:2], [[0, np.nan, 2, 2, 2], [0, np.nan, 0, 0, 2]])


@pytest.mark.parametrize("attack", ["stealthy", "worst-case"])
def test_a_stealthy_group_reports_one_false_trajectory(attack):
    plant = scenario(A=1.01 * rotation(0.3))
    added = offsets(plant, 40, spoof(10, [2, 4], attack, 5))
    assert not added[:10].any() and not added[:, [0, 2]].any()
    observability = np.vstack([plant.C[[1, 3]] @ matrix_power(plant.A, k) for k in range(30)])
    d = np.linalg.lstsq(observability, added[10:, [1, 3]].ravel())[0]
    np.testing.assert_allclose(observability @ d, added[10:, [1, 3]].ravel(), atol=1e-11)
    assert norm(d) == pytest.approx(5)


def test_the_stealthy_direction_follows_the_seed():
    first, second = (offsets(scenario(seed=s), 1, spoof(0, [1, 2], "stealthy")) for s in (1, 2))
    assert norm(first - second) > 0.01


def test_worst_case_picks_a_hidden_mode_that_lasts_and_is_seen():
    # The other sensors see only mode 0. Mode 1 dies at once, nobody sees mode 2, mode 3 lasts.
    basis = linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    A = basis @ np.diag([1.0, 0.3, 0.9999, -0.999]) @ basis.T
    C = np.array([[1, 50, 0, 0.5], [1, 0, 0, 0], [2, 0, 0, 0]]) @ basis.T
    assert abs(least_seen_direction(A, C[:1], C[1:]) @ basis[:, 3]) > 0.999
    added = offsets(scenario(A, C), 200, spoof(0, [1], "worst-case", 2))
    np.testing.assert_allclose(np.abs(added[100:, 0]), 0.999 ** np.arange(100, 200), rtol=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_no_sampled_direction_beats_the_worst_case(seed):
    rng = np.random.default_rng(seed)
    A, C = linalg.block_diag(rotation(0.2), 0.99 * rotation(0.7)), rng.normal(size=(5, 4))
    candidates = np.column_stack([least_seen_direction(A, C[:2], C[2:]), rng.normal(size=(4, 500))])
    energy = np.array([C @ matrix_power(A, k) @ candidates for k in range(256)]) ** 2
    ratios = energy[128:, :2].sum(axis=(0, 1)) / energy[:, 2:].sum(axis=(0, 1))
    assert ratios.argmax() == 0


def test_worst_case_when_nothing_lasts_or_nothing_is_seen():
    shift = np.array([[0.0, 1], [0, 0]])
    np.testing.assert_allclose(least_seen_direction(shift, np.eye(2)[:1], np.zeros((0, 2))), [0, 1])
    assert not offsets(scenario(C=[[0, 0], [1, 1]]), 5, spoof(0, [1], "worst-case")).any()


def test_clearing_or_respoofing_one_of_a_group_leaves_the_rest():
    group = spoof(2, [1, 2, 3], "stealthy")
    events = group, {"at": 5, "clear": [1, 4]}, spoof(7, [2], "bias", 9)
    expected = offsets(scenario(), 12, group)
    expected[5:, 0], expected[7:, 1] = 0, 9
    np.testing.assert_allclose(offsets(scenario(), 12, *events), expected, atol=1e-12)
    assert play(scenario(), 12, *events)[-1].spoofed.tolist() == [False, True, True, False]


def test_a_flapping_attack_runs_on_while_it_is_off():
    event = spoof(2, [1], "stealthy", flap=3)
    on = np.array([0, 0, 1, 1, 1, 0, 0, 0, 1, 1, 1, 0], bool)
    np.testing.assert_array_equal(stack(play(scenario(), 12, event), "spoofed")[:, 0], on)
    steady = offsets(scenario(), 12, spoof(2, [1], "stealthy"))
    np.testing.assert_array_equal(offsets(scenario(), 12, event), steady * on[:, None])


def test_a_spoof_covers_all_of_a_nodes_sensors_and_a_relay_has_none():
    plant = scenario(sensors=((3, 0), (), (1, 2)))
    (moment,) = play(plant, 1, spoof(0, [1, 2], "bias", 10))
    assert moment.y.tolist() == [11, 2, 3, 7]
    assert moment.spoofed.tolist() == [True, False, False]


@pytest.fixture
def with_plugin(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))

    def write(source):
        (tmp_path / "my_attacks.py").write_text(source)
        return scenario(plugin_path=(str(tmp_path),))

    yield write
    sys.modules.pop("my_attacks", None)


def test_the_documented_plugin(with_plugin):
    manual = (Path(__file__).parents[2] / "docs" / "faults.md").read_text()
    plant = with_plugin(re.search(r"```python\n(.*?)```", manual, re.DOTALL)[1])
    added = offsets(plant, 40, spoof(10, [2], "my_attacks:hum", 3, options={"hertz": 5}))
    np.testing.assert_allclose(added[10:, 1], 3 * np.sin(np.arange(30) * np.pi / 5), atol=1e-12)


def test_a_broken_plugin_is_named_and_replaces_nothing(with_plugin):
    environment = Environment(
        with_plugin("early = lambda t: 1 / 0\nshort = lambda t: lambda k, y: y[:1]\n")
    )
    environment.apply(spoof(0, [1], "bias"))
    with pytest.raises(InputError, match="my_attacks:early failed at tick 0: ZeroDivisionError"):
        environment.apply(spoof(0, [1], "my_attacks:early"))
    assert environment.step().y[0] == 2
    environment.apply(spoof(1, [1, 2], "my_attacks:short"))
    with pytest.raises(InputError, match=r"tick 1: .*expected 2 readings"):
        environment.step()
