import subprocess
import sys

import numpy as np
import pytest
from scipy import signal

from dsst_agents.environment.attacks import ATTACKS
from dsst_agents.environment.environment import Environment
from dsst_agents.errors import InputError
from dsst_agents.scenario import load_scenario
from tests.environment.support import play, scenario, spoof, stack

NOISE = {"measurement_noise": np.array([0.1, 0.2, 0, 0.4]), "process_noise": np.array([0.05, 0])}


def test_a_driven_plant_matches_scipy():
    u = np.random.default_rng(0).normal(size=(100, 2))
    A, B, C = [[0.9, 0.2], [0, 0.7]], [[1, 0], [0.5, -1]], [[1, 0], [1, 1], [1, 2]]
    plant = {"dt": 0.1, "A": A, "B": B, "C": C, "x0": [1, -1], "input": u.tolist()}
    driven = load_scenario(
        {
            "ticks": 100,
            "plant": plant,
            "network": {"graph": "ring"},
            "security": {"max_attacked": 0},
        }
    )
    moments = play(driven, 100)
    _, y, x = signal.dlsim((A, B, C, np.zeros((3, 2)), 0.1), u, x0=[1, -1])
    np.testing.assert_allclose(stack(moments, "x"), x, atol=1e-12)
    np.testing.assert_allclose(stack(moments, "y"), y, atol=1e-12)
    assert [moment.tick for moment in moments] == list(range(100))


def test_noise_has_the_stated_deviations_and_is_white():
    noisy = scenario(**NOISE)
    moments = play(noisy, 5000)
    x, y = stack(moments, "x"), stack(moments, "y")
    v, w = y - x @ noisy.C.T, x[1:] - x[:-1] @ noisy.A.T
    np.testing.assert_array_equal(x[0], noisy.x0)
    np.testing.assert_allclose(v.std(axis=0), noisy.measurement_noise, rtol=0.04, atol=1e-12)
    np.testing.assert_allclose(w.std(axis=0), noisy.process_noise, rtol=0.04, atol=1e-12)
    columns = np.corrcoef([v[1:, 0], v[:-1, 0], v[:-1, 1], w[:, 0]])
    assert np.abs(columns - np.eye(4)).max() < 0.05


def test_faults_leave_the_noise_alone_and_a_replay_is_identical():
    noisy = scenario(**NOISE)
    events = spoof(5, [2], "random"), {"at": 9, "samples": {"loss": 0.5, "delay": 0.03}}
    calm, first, again = play(noisy, 80), play(noisy, 80, *events), play(noisy, 80, *events)
    np.testing.assert_array_equal(stack(first, "x"), stack(calm, "x"))
    np.testing.assert_array_equal(stack(first, "y")[:, [0, 2, 3]], stack(calm, "y")[:, [0, 2, 3]])
    np.testing.assert_array_equal(stack(first, "y"), stack(again, "y"))
    assert [m.deliveries for m in first] == [m.deliveries for m in again]
    assert play(scenario(seed=8, **NOISE), 1)[0].y[0] != calm[0].y[0]


def test_each_node_gets_its_own_rows_and_a_relay_nothing():
    (moment,) = play(scenario(sensors=((3, 0), (), (2,))), 1)
    assert moment.deliveries == [[(0, (-3.0, 1.0))], [], [(0, (3.0,))]]
    assert type(moment.deliveries[0][0][1][0]) is float


def test_the_scenarios_events_and_other_kinds_are_not_applied():
    moments = play(scenario(events=(spoof(0, [1], "nan"),)), 2, {"at": 1, "kill": [1]})
    np.testing.assert_array_equal(stack(moments, "y"), stack(play(scenario(), 2), "y"))


@pytest.mark.parametrize(("delay", "ticks"), [(0.001, 1), (0.02, 1), (0.021, 2), (0.14, 7)])
def test_a_sample_delay_is_rounded_up_to_ticks(delay, ticks):
    moments = play(scenario(conditions=({"samples": {"delay": delay}, "nodes": [2]},)), 12)
    expected = [[]] * ticks + [[(m.tick, (m.y[1],))] for m in moments[:-ticks]]
    assert [m.deliveries[1] for m in moments] == expected
    assert all(m.deliveries[0] == [(m.tick, (m.y[0],))] for m in moments)


def test_samples_on_their_way_survive_a_change_of_delay():
    events = [{"at": at, "samples": {"delay": 0.02 * (2 - at)}} for at in range(3)]
    arrivals = [[tick for tick, _ in m.deliveries[0]] for m in play(scenario(), 4, *events)]
    assert arrivals == [[], [], [0, 1, 2], [3]]


def test_sample_loss_hits_the_named_nodes_at_its_rate():
    moments = play(scenario(), 3000, {"at": 0, "samples": {"loss": 0.3}, "nodes": [1, 4]})
    arrived = np.mean([[len(samples) for samples in m.deliveries] for m in moments], axis=0)
    np.testing.assert_allclose(arrived[[0, 3]], 0.7, atol=0.03)
    assert arrived[1] == arrived[2] == 1


def test_a_log_has_gaps_and_an_end_but_a_forged_nan_is_delivered():
    log = np.array([[1, 2, 3, 4], [np.nan, 6, 7, 8], [9, 10, 11, 12]])
    logged = scenario(log=log, sensors=((0, 1), (2,), (3,)), **NOISE)
    moments = play(logged, 4, spoof(0, [2], "bias", 100), spoof(2, [3], "nan"))
    assert np.isnan(stack(moments, "x")).all()
    assert moments[0].deliveries == [[(0, (1, 2))], [(0, (103,))], [(0, (4,))]]
    assert moments[1].deliveries == [[], [(1, (107,))], [(1, (8,))]]
    np.testing.assert_equal(moments[2].deliveries[2], [(2, (np.nan,))])
    assert moments[3].deliveries == [[], [], []]
    assert log[0, 2] == 3


def test_a_live_plant_passes_on_what_it_is_fed():
    environment = Environment(scenario(live=True))
    environment.feed([1, np.nan, 3, 4])
    assert environment.step().deliveries == [[(0, (1,))], [], [(0, (3,))], [(0, (4,))]]
    assert environment.step().deliveries == [[]] * 4
    with pytest.raises(InputError, match="give 4 numbers"):
        environment.feed([1, 2])
    assert environment.tick == 2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("size", [1e300, np.inf, np.nan])
@pytest.mark.parametrize("attack", ATTACKS)
def test_overflow_is_silent_and_still_delivered(attack, size):
    exploding = scenario(A=[[1e40, 1], [0, -1e40]])
    moments = play(exploding, 20, spoof(1, [1], attack, size), spoof(15, [2], attack, size))
    assert not np.isfinite(moments[-1].x).any()
    assert all(len(samples) == 1 for moment in moments for samples in moment.deliveries)


def test_process_modules_import_nothing_heavy():
    code = (
        "import sys, dsst_agents.runtime.node.process, dsst_agents.environment.links;"
        "import dsst_agents.recording.writer, dsst_agents.recording.live;"
        "print([m for m in ('scipy', 'pydantic', 'dsst_agents.scenario') if m in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
