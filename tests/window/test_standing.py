"""A sensor's standing, by script: each line is an input, and the state that must follow."""

import numpy as np
import pytest

from dsst_agents.estimators.window.sensor import Sensor
from dsst_agents.estimators.window.standing import SensorStanding
from tests.window.support import THREE, estimate_of, geometry_of


def passes(now, start, age=0):
    return lambda standing: standing.passed_sanity(now, start, age)


def fails(start):
    return lambda standing: standing.failed_sanity(start)


def audit(now, share_of_tolerance):
    return lambda standing: standing.audited(now, share_of_tolerance, 1.0)


def samples(ticks, agree):
    return lambda standing: [standing.sample_checked(tick, agree) for tick in ticks]


no_window = SensorStanding.no_window

SCRIPTS = {
    "a window from tick 0 is admitted at once": [
        (no_window, "withheld"),
        (passes(3, start=0, age=50), "admitted"),
        (passes(4, start=1, age=50), "admitted"),
    ],
    "a later one waits for a round trip from its start": [
        (passes(13, start=10, age=5), "waiting"),
        (passes(21, start=18, age=5), "waiting"),
        (passes(22, start=19, age=5), "admitted"),
        (passes(23, start=20, age=99), "admitted"),
    ],
    "the wait follows the data's age": [
        (passes(13, start=10, age=5), "waiting"),
        (passes(22, start=19, age=9), "waiting"),
        (passes(23, start=20, age=1), "admitted"),
    ],
    "a failure starts the wait again": [
        (passes(13, start=10, age=5), "waiting"),
        (fails(start=11), "withheld, accused"),
        (passes(22, start=19, age=5), "waiting, accused"),
        (passes(31, start=28, age=5), "admitted, accused"),
        (audit(31, 0.1), "admitted"),
    ],
    "silence withholds, and accuses of nothing": [
        (passes(3, start=0), "admitted"),
        (no_window, "withheld"),
        (passes(43, start=40, age=5), "waiting"),
    ],
    "silence does not acquit": [
        (fails(start=0), "withheld, accused"),
        (no_window, "withheld, accused"),
    ],
    "the audit has hysteresis": [
        (passes(3, start=0), "admitted"),
        (audit(4, 1.0), "admitted"),
        (audit(5, 1.01), "admitted, accused"),
        (audit(6, 0.51), "admitted, accused"),
        (audit(7, 0.5), "admitted"),
        (audit(8, 0.9), "admitted"),
    ],
    "ten agreeing samples forgive a lie that is still in the window": [
        (fails(start=1), "withheld, accused"),
        (samples([50], agree=False), "withheld, accused"),
        (samples(range(51, 60), agree=True), "withheld, accused"),
        (fails(start=11), "withheld, accused"),
        (samples([60], agree=True), "withheld, accused"),
        (fails(start=12), "withheld"),
        (fails(start=50), "withheld"),
        (fails(start=51), "withheld, accused"),  # that lie has left, so this is another
    ],
    "a new lie ends forgiveness": [
        (samples([50], agree=False), "withheld"),
        (samples(range(51, 61), agree=True), "withheld"),
        (fails(start=12), "withheld"),
        (samples([61], agree=False), "withheld"),
        (fails(start=13), "withheld, accused"),
    ],
    "a lie that the audit saw can be forgiven": [
        (passes(49, start=0), "admitted"),
        (audit(50, 2.0), "admitted, accused"),
        (fails(start=2), "withheld, accused"),
        (samples(range(51, 61), agree=True), "withheld, accused"),
        (fails(start=12), "withheld"),
    ],
    "a lie that no sample showed cannot": [
        (samples(range(50, 70), agree=True), "withheld"),
        (fails(start=21), "withheld, accused"),
    ],
    "trusted: it is withheld, but never accused": [
        (passes(3, start=0), "admitted"),
        (fails(start=1), "withheld"),
        (passes(8, start=5), "admitted"),
    ],
}


def describe(standing):
    admission = "withheld" if standing.since is None else "waiting"
    return ("admitted" if standing.admitted else admission) + ", accused" * standing.accused


@pytest.mark.parametrize("name", SCRIPTS)
def test_standing(name):
    standing = SensorStanding(trusted=name.startswith("trusted"))
    for line, (event, expected) in enumerate(SCRIPTS[name]):
        event(standing)
        assert describe(standing) == expected, f"line {line}"


# From samples to phi. The state is 1, the window holds 4 samples, and the network certifies the
# truth at every tick. A line is a number of ticks, the reading at each, and what phi then says.
FILL = [(3, 1.0, "nothing"), (1, 1.0, "pooled")]
SAMPLE_SCRIPTS = {
    "an outlier costs a window": [
        *FILL,
        (1, 9.0, "nothing, accused"),
        (3, 1.0, "nothing, accused"),
        (1, 1.0, "alone, accused"),
        (9, 1.0, "pooled"),
    ],
    "a reading that is not a number is an outlier": [
        *FILL,
        (1, np.nan, "nothing, accused"),
        (3, 1.0, "nothing, accused"),
        (1, 1.0, "alone, accused"),
        (1, 1.0, "pooled"),
    ],
    "a lasting bias passes the check, and stands alone": [
        *FILL,
        (3, 9.0, "nothing, accused"),
        (20, 9.0, "alone, accused"),
    ],
    "a lie from the start is found by the next audit": [
        (3, 9.0, "nothing"),
        (6, 9.0, "pooled"),
        (20, 9.0, "alone, accused"),
    ],
    "the last window stands in for twelve ticks": [
        *FILL,
        (12, None, "pooled"),
        (5, None, "nothing"),
        (3, 1.0, "nothing"),
        (1, 1.0, "pooled"),
    ],
    "a gap is filled": [*FILL, (1, None, "pooled"), (5, 1.0, "pooled")],
    "trusted: a lie is never audited": [(3, 9.0, "nothing"), (20, 9.0, "pooled")],
}


@pytest.mark.parametrize("name", SAMPLE_SCRIPTS)
def test_phi(name):
    security = {"trusted": [1]} if name.startswith("trusted") else None
    sensor = Sensor(geometry_of([[1]], THREE, 4, security=security), 0)
    script = [line[1:] for line in SAMPLE_SCRIPTS[name] for _ in range(line[0])]
    for now, (reading, expected) in enumerate(script):
        if reading is not None:
            sensor.add(now, [reading], now)
        phi = sensor.contribution(now, alone=False, age=0)
        sensor.judge(now, estimate_of([1.0]))
        place = "pooled" if phi.pooled else "alone" if phi.alone else "nothing"
        assert place + ", accused" * phi.accused == expected, f"tick {now}"
        assert len(phi.sums) == (place != "nothing")
