"""A node's status, by script: each line is a tick, its input, and the verdict that must follow."""

from typing import NamedTuple

import numpy as np
import pytest

from dsst_agents.estimators.window.status import StatusMachine
from dsst_agents.protocol.reports import Reason
from tests.window.support import THREE, estimate_of, geometry_of

CONSTANT = geometry_of([[1]], THREE, 4)  # s = 1, and its windows have filled by tick 18
DOUBLING = geometry_of([[2]], THREE, 4)

GOOD = estimate_of([1.0], bound=0.1, age=2)
DEFERRED = None
ONE, TWO, ALL = 0b001, 0b011, 0b111
AGE = 2  # so a withdrawal may take 16 ticks: 10 samples, and there and back


class Line(NamedTuple):
    ticks: int | range
    result: object
    verdict: str  # the status, and the reason if there is one
    x: float = np.nan
    flagged: int = 0
    suspects: int | None = None  # if they are not the flagged


def run(geometry, script):
    machine = StatusMachine(geometry, 0)
    for line in script:
        for now in line.ticks if isinstance(line.ticks, range) else [line.ticks]:
            status, reason, x, bound = machine.update(now, line.result, line.flagged, AGE)
            said = f"{status.name} {reason.name}".lower().removesuffix(" none")
            assert said == line.verdict, f"tick {now}"
            np.testing.assert_equal(x, [line.x], f"tick {now}")
            assert machine.suspects == (line.suspects or line.flagged), f"tick {now}"
            assert np.isfinite(bound.norm) == np.isfinite(bound.entries[0]) == np.isfinite(line.x)


REACH = {
    "starting": [],
    "tracking": [Line(20, GOOD, "tracking", 1)],
    "coasting": [Line(20, GOOD, "tracking", 1), Line(21, Reason.SETTLING, "coasting settling", 1)],
    "lost": [Line(20, GOOD, "tracking", 1), Line(21, Reason.TOO_FEW, "lost too_few")],
}
# What each result leads to from starting, tracking, coasting and lost.
TABLE = [
    (GOOD, "tracking tracking tracking tracking"),
    (DEFERRED, "starting tracking coasting lost"),
    (Reason.FILLING, "starting coasting coasting lost"),
    (Reason.SETTLING, "starting coasting coasting lost"),
    (Reason.SEARCHING, "starting coasting coasting lost"),
    (Reason.CONVERGING, "starting coasting coasting lost"),
    (Reason.TOO_FEW, "lost lost lost lost"),
    (Reason.UNEXPLAINED, "lost lost lost lost"),
    (Reason.DIVERGED, "lost lost lost lost"),
]


@pytest.mark.parametrize("before", REACH)
def test_every_transition(before):
    for result, statuses in TABLE:
        after = dict(zip(REACH, statuses.split(), strict=True))[before]
        reason = result.name.lower() if isinstance(result, Reason) else "settling"
        verdict = after if after == "tracking" else f"{after} {reason}"
        x = 1 if after in ("tracking", "coasting") else np.nan
        run(CONSTANT, [*REACH[before], Line(22, result, verdict, x)])


SCRIPTS = {
    "too few sensors are excused while windows fill": [
        Line(range(18), Reason.TOO_FEW, "starting filling"),
        Line(18, Reason.TOO_FEW, "lost too_few"),
    ],
    "but not after an estimate": [
        Line(5, GOOD, "tracking", 1),
        Line(6, Reason.TOO_FEW, "lost too_few"),
    ],
    "s flags may stand for ever": [Line(range(100), GOOD, "tracking", 1, flagged=ONE)],
    "in a hand-over the newest flag supersedes the old one, until both have lasted": [
        Line(range(20), GOOD, "tracking", 1, flagged=ONE),
        Line(range(20, 36), GOOD, "tracking", 1, flagged=TWO, suspects=0b010),
        Line(range(36, 50), GOOD, "lost unexplained", flagged=TWO),
        Line(50, GOOD, "tracking", 1, flagged=ONE),
    ],
    "more than s that arise together are not tracked through": [
        Line(0, GOOD, "tracking", 1),
        Line(range(1, 17), GOOD, "coasting settling", 1, flagged=TWO),
        Line(17, GOOD, "lost unexplained", flagged=TWO),
    ],
    "unless a withdrawal has just shown that the attack moves": [
        Line(0, GOOD, "tracking", 1, flagged=0b100),
        Line(range(1, 17), GOOD, "tracking", 1, flagged=TWO, suspects=0b010),
        Line(17, GOOD, "lost unexplained", flagged=TWO),
    ],
    "once refuted, only few flags will do": [
        Line(0, GOOD, "tracking", 1),
        Line(1, GOOD, "coasting settling", 1, flagged=ALL),
        Line(17, GOOD, "lost unexplained", flagged=ALL),
        Line(18, GOOD, "lost unexplained", flagged=0b101),
        Line(19, GOOD, "lost unexplained", flagged=0b110),
    ],
    "a prediction stands in for stale data, for 100 ticks": [
        Line(0, GOOD, "tracking", 1),
        Line(range(1, 101), estimate_of([1.05], bound=0.5, age=5), "tracking", 1),
        Line(101, estimate_of([1.05], bound=0.5, age=5), "tracking", 1.05),
    ],
    "but not for data that is only a little older": [
        Line(0, GOOD, "tracking", 1),
        Line(1, estimate_of([1.05], bound=0.5, age=4), "tracking", 1.05),
    ],
    "nor for stale data with the better bound": [
        Line(0, GOOD, "tracking", 1),
        Line(1, estimate_of([1.05], bound=0.06, age=50), "tracking", 1.05),
    ],
    "a deferred estimate does not last for ever": [
        Line(0, GOOD, "tracking", 1),
        Line(2000, DEFERRED, "lost settling"),
    ],
}


@pytest.mark.parametrize("name", SCRIPTS)
def test_script(name):
    run(CONSTANT, SCRIPTS[name])


def test_coasting_ends_when_the_bound_says_nothing():
    script = [
        Line(0, GOOD, "tracking", 1),
        Line(40, Reason.SETTLING, "coasting settling", 2**40),
        Line(60, Reason.SETTLING, "lost settling"),
    ]
    run(DOUBLING, script)


def test_more_than_s_flags_allow_no_first_estimate():
    run(CONSTANT, [Line(0, GOOD, "lost unexplained", flagged=TWO)])


def test_coasting_ends_when_data_would_have():
    script = [
        Line(0, GOOD, "tracking", 1),
        Line(1000, Reason.SEARCHING, "coasting searching", 1),
        Line(2000, Reason.SEARCHING, "lost searching"),
        Line(2001, GOOD, "tracking", 1),
    ]
    run(CONSTANT, script)


@pytest.mark.filterwarnings("ignore:overflow")
def test_coasting_ends_when_the_bound_overflows():
    vague = estimate_of([1.0], bound=1e300)
    run(DOUBLING, [Line(0, vague, "tracking", 1), Line(40, Reason.SETTLING, "lost settling")])


def test_a_useless_prediction_is_not_even_computed():
    with np.errstate(over="raise"):
        run(DOUBLING, [Line(0, GOOD, "tracking", 1), Line(1100, Reason.SETTLING, "lost settling")])
