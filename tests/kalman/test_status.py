"""A node's status and reason as a state machine: scripts of (ticks, event, what it then says)."""

from types import SimpleNamespace

import numpy as np
import pytest

from dsst_agents.estimators.kalman.health import Health, Widths, next_status
from dsst_agents.protocol.reports import Reason, Status
from tests.kalman.support import follow, model, one_filter

STARTING = Status.STARTING, Reason.FILLING
TRACKING = Status.TRACKING, Reason.NONE
SETTLING = Status.LOST, Reason.SETTLING
TOO_FEW = Status.LOST, Reason.TOO_FEW
UNEXPLAINED = Status.LOST, Reason.UNEXPLAINED

STEADY = Widths(before=1.0, after=1.0)
EVENTS = {
    "fit": lambda health: health.stepped(skipped=False, blind=False, widths=STEADY),
    "fit, error falls": lambda health: health.stepped(
        skipped=False, blind=False, widths=Widths(before=1e6, after=1.0)
    ),
    "blind": lambda health: health.stepped(skipped=False, blind=True, widths=STEADY),
    "misfit": lambda health: (
        health.stepped(skipped=True, blind=False, widths=STEADY)
        if health.may_skip
        else health.failed()
    ),
    "new bank": lambda _: Health(),
}
WARM = [(11, "fit", STARTING), (1, "fit", TRACKING)]
GIVEN_UP = [*WARM, (7, "misfit", UNEXPLAINED)]
BACK = [*GIVEN_UP, (15, "fit", UNEXPLAINED), (1, "fit", TRACKING)]

SCRIPTS = {
    "warm-up": [*WARM, (50, "fit", TRACKING)],
    "warm-up-ends-when-the-error-has-fallen": [
        (3, "fit, error falls", STARTING),
        (1, "fit", TRACKING),
    ],
    "never-enough-sensors": [(12, "blind", STARTING), (3, "blind", TOO_FEW)],
    "sensors-go-and-return": [
        *WARM,
        (3, "blind", TOO_FEW),
        (11, "fit", SETTLING),
        (1, "fit", TRACKING),
    ],
    "a-node-starts-only-once": [*WARM, (1, "new bank", SETTLING), (11, "fit", SETTLING)],
    "one-outlier-costs-its-tick": [*WARM, (1, "misfit", UNEXPLAINED), (1, "fit", TRACKING)],
    "a-burst-costs-as-much-again": [
        *WARM,
        (6, "misfit", UNEXPLAINED),
        (5, "fit", UNEXPLAINED),
        (1, "fit", TRACKING),
    ],
    "strikes-lapse": [*WARM, *[(1, "misfit", UNEXPLAINED), (16, "fit", TRACKING)] * 10],
    "a-misfit-at-the-first-tick-is-a-failure": [
        (1, "misfit", UNEXPLAINED),
        (15, "fit", UNEXPLAINED),
        (1, "fit", TRACKING),
    ],
    "probation": BACK,
    "a-second-failure-doubles-the-probation": [
        *BACK,
        (7, "misfit", UNEXPLAINED),  # the bank has lasted 16 + 6 steps
        (43, "fit", UNEXPLAINED),
        (1, "fit", TRACKING),
    ],
    "a-long-fit-wipes-out-the-failures": [
        *BACK,
        (256, "fit", TRACKING),
        (7, "misfit", UNEXPLAINED),
        (15, "fit", UNEXPLAINED),
        (1, "fit", TRACKING),
    ],
}


@pytest.mark.parametrize("script", SCRIPTS.values(), ids=SCRIPTS)
def test_script(script):
    health, status = Health(), Status.STARTING
    for line, (ticks, event, expected) in enumerate(script):
        for _ in range(ticks):
            health = EVENTS[event](health)
            status, reason = next_status(status, health.reason)
            assert (status, reason) == expected, f"line {line}"


NOISE = {"measurement": 0.01, "process": 0.01}
VIEW = SimpleNamespace(alive=1, up=(), tree=())


def reports(kalman, samples, delay=0):
    """Of the first node, which has every sensor and hears no neighbour."""
    estimator = kalman.estimator(0, 0)
    for tick, values in enumerate(samples):
        estimator.add(tick, values, tick + delay)
        estimator.exchange(tick + delay, 0, VIEW)
        yield estimator.report(tick + delay, VIEW)


READINGS = {  # of a state that stays, and of one that decays
    "silence": [
        (20, [1, 0], TRACKING),
        (12, [None, None], TRACKING),
        (3, [None, None], TOO_FEW),
        (11, [1, 0], SETTLING),
        (1, [1, 0], TRACKING),
    ],
    "an-outlier": [(20, [1, 0], TRACKING), (1, [9, 0], UNEXPLAINED), (5, [1, 0], TRACKING)],
    # Seven ticks to give up, one to deduce the state's size, and then the probation.
    "a-jump": [(20, [1, 0], TRACKING), (7 + 1 + 15, [9, 0], UNEXPLAINED), (5, [9, 0], TRACKING)],
}


@pytest.mark.parametrize("script", READINGS.values(), ids=READINGS)
def test_a_script_of_readings(script):
    script = [(1, [1, 0], STARTING), *script]
    kalman = one_filter(np.diag([1, 0.5]), np.eye(2), NOISE)
    samples = [values for ticks, values, _ in script for _ in range(ticks)]
    said = list(reports(kalman, samples))
    expected = [status for ticks, _, status in script for _ in range(ticks)]
    assert [(report.status, report.reason) for report in said] == expected
    assert [np.isfinite(report.bound) for report in said] == [s == TRACKING for s in expected]


@pytest.mark.parametrize(
    ("A", "left"),
    [(np.diag([1, 0.5]), [np.nan, 0]), (np.diag([0.5, 0.5]), [np.nan, np.nan])],
    ids=["none-on-the-mode-that-lasts", "none-at-all"],
)
def test_too_few_sensors(A, left):
    kalman = model(A=A, C=np.eye(2), s=0, graph="path", plant={"noise": NOISE})
    assert follow(kalman, [[0, 0]] * 20 + [left] * 12).health.reason is Reason.NONE
    assert follow(kalman, [[0, 0]] * 20 + [left] * 13).health.reason is Reason.TOO_FEW


def test_a_prediction_that_overflows_is_not_tracking():
    kalman = one_filter([[10]], [[1]], NOISE)
    with np.errstate(all="ignore"):
        *_, last = reports(kalman, [[0]] * 30, delay=200)
    assert (last.status, last.reason) == TOO_FEW


def test_a_state_beyond_any_reading_is_given_up():
    kalman = one_filter([[1e10]], [[1e-30]], NOISE)
    readings = 1e-30 * 1e10 ** np.arange(14.0)[:, None]
    assert follow(kalman, readings[:11]).health.steps == 11
    assert follow(kalman, readings).health.reason is Reason.UNEXPLAINED


def test_a_bank_on_probation_accuses_nobody():
    sensors = {"noise": NOISE, "sensors": [[1], [2], [3]]}
    kalman = model(A=[[1]], C=np.ones((3, 1)), graph="complete", plant=sensors)
    nodes, said = [kalman.estimator(node, 0) for node in range(3)], []
    for tick, y in enumerate([[0, 0, 0]] * 20 + [[5, 5, 9]] * 30):
        for node, estimator in enumerate(nodes):
            estimator.add(tick, [y[node]], tick)
        for node, estimator in enumerate(nodes):
            for to, body in estimator.exchange(tick, 0, VIEW).items():
                nodes[to].receive(node, tick, 0, body)
        report = nodes[0].report(tick, VIEW)
        said.append((report.status, report.suspects))
    assert set(said[22:]) == {(Status.LOST, 0), (Status.TRACKING, 0b100)}
