"""A sensor's standing, by script: each line is an input, and the state that must follow."""

import numpy as np
import pytest

from dsst_agents.estimators.window.sensor import Sensor
from dsst_agents.estimators.window.standing import Comparison, ResidualTest, SensorStanding
from tests.window.support import THREE, estimate_of, geometry_of


def passes(now, start, age=0):
    return lambda standing: standing.passed_sanity(now, start, now, age)


def fails(start, only_lies=True):
    return lambda standing: standing.failed_sanity(start, only_lies)


def audit(now, share_of_tolerance):
    return lambda standing: standing.tested(now, ResidualTest(share_of_tolerance, 1.0, 0.2, True))


def repaired(share_of_tolerance, sharp=True):
    return lambda standing: standing.repaired(ResidualTest(share_of_tolerance, 1.0, 0.2, sharp))


def validated(now, age):
    return lambda standing: standing.validated(now, age)


def samples(ticks, misfit):
    """The tolerance is 10, of which the noise is 1."""
    return lambda standing: [standing.sample_checked(t, Comparison(misfit, 10, 1)) for t in ticks]


def needed(standing):
    standing.needed = True


no_window = SensorStanding.no_window

SCRIPTS = {
    "a window from tick 0 is admitted at once": [
        (no_window, "withheld"),
        (passes(3, start=0, age=50), "admitted"),
        (passes(4, start=1, age=50), "admitted"),
    ],
    "a later one waits for a round trip from its end": [
        (passes(13, start=10, age=5), "waiting"),
        (passes(24, start=21, age=5), "waiting"),
        (passes(25, start=22, age=5), "admitted since 13"),
        (passes(26, start=23, age=99), "admitted since 13"),
        (validated(26, age=99), "admitted"),
    ],
    "or from its start, if it is validated for": [
        (passes(13, start=10, age=5), "waiting"),
        (validated(21, age=5), "waiting"),
        (validated(22, age=5), "admitted"),
    ],
    "or not at all, if it is needed too": [
        (passes(13, start=10, age=5), "waiting"),
        (needed, "waiting"),
        (validated(13, age=5), "admitted"),
    ],
    "the wait follows the data's age": [
        (passes(13, start=10, age=5), "waiting"),
        (passes(25, start=22, age=9), "waiting"),
        (passes(26, start=23, age=1), "admitted since 13"),
    ],
    "a failure starts the wait again": [
        (passes(13, start=10, age=5), "waiting"),
        (fails(start=11), "withheld, flagged"),
        (passes(25, start=22, age=5), "waiting, flagged"),
        (passes(37, start=34, age=5), "admitted since 25, flagged"),
        (audit(37, 0.1), "admitted since 25"),
    ],
    "silence withholds, and accuses of nothing": [
        (passes(3, start=0), "admitted"),
        (no_window, "withheld"),
        (passes(43, start=40, age=5), "waiting"),
    ],
    "silence does not acquit": [
        (fails(start=0), "withheld, flagged"),
        (no_window, "withheld, flagged"),
    ],
    "the residual test has hysteresis": [
        (passes(3, start=0), "admitted"),
        (audit(4, 1.0), "admitted"),
        (audit(5, 1.01), "excluded, flagged"),
        (audit(6, 0.51), "excluded, flagged"),
        (audit(7, 0.5), "admitted"),
        (audit(8, 0.9), "admitted"),
    ],
    "a lie whose start was seen stays flagged within the tolerance, until it falls": [
        (fails(start=0), "withheld, flagged"),
        (passes(8, start=5), "waiting, flagged"),
        (audit(8, 0.45), "excluded, flagged"),
        (audit(9, 0.3), "excluded, flagged"),
        (audit(10, 0.22), "admitted"),
    ],
    "or until it is needed": [
        (fails(start=0), "withheld, flagged"),
        (audit(8, 0.45), "excluded, flagged"),
        (needed, "excluded, flagged"),
        (audit(9, 0.45), "admitted"),
    ],
    "a repaired window needs a recent estimate, and a usual misfit": [
        (fails(start=1), "withheld, flagged"),
        (repaired(0.1, sharp=False), "withheld, flagged"),
        (repaired(0.3), "withheld, flagged"),
        (repaired(0.1), "admitted"),
    ],
    "one agreeing sample forgives an outlier that is still in the window": [
        (samples([50], 99), "withheld"),
        (fails(start=11), "withheld, flagged"),
        (samples([51], 2), "withheld, flagged"),
        (fails(start=12, only_lies=False), "withheld, flagged"),
        (fails(start=12), "withheld"),
        (fails(start=50), "withheld"),
        (fails(start=51), "withheld, flagged"),  # that lie has left, so this is another
    ],
    "a long lie takes ten": [
        (samples(range(20, 51), 99), "withheld"),
        (samples(range(51, 60), 2), "withheld"),
        (fails(start=11), "withheld, flagged"),
        (samples([60], 2), "withheld, flagged"),
        (fails(start=12), "withheld"),
        (samples([61], 99), "withheld"),
        (fails(start=13), "withheld, flagged"),
    ],
    "a lie is not cleared because the bound has grown past it": [
        (samples([50], 11), "withheld"),
        (samples(range(51, 70), 9), "withheld"),
        (fails(start=21), "withheld, flagged"),
    ],
    "a lie within the bound is cleared once ten samples are within the noise": [
        (samples([50], 5), "withheld"),
        (samples(range(51, 60), 0.5), "withheld"),
        (fails(start=11), "withheld, flagged"),
        (samples([60], 0.5), "withheld, flagged"),
        (fails(start=12), "withheld"),
    ],
    "a lie that the residual test saw can be cleared": [
        (passes(49, start=0), "admitted"),
        (audit(50, 2.0), "excluded, flagged"),
        (fails(start=2), "withheld, flagged"),
        (samples(range(51, 61), 2), "withheld, flagged"),
        (fails(start=12), "withheld"),
    ],
    "a lie that no sample showed cannot": [
        (samples(range(50, 70), 0.5), "withheld"),
        (fails(start=21), "withheld, flagged"),
    ],
    "trusted: it is withheld, but never flagged": [
        (passes(3, start=0), "admitted"),
        (fails(start=1), "withheld"),
        (passes(8, start=5), "admitted"),
    ],
}


def describe(standing):
    admission = "withheld" if standing.since is None else "waiting"
    if standing.admitted:
        admission = "excluded" if standing.excluded else "admitted"
        admission += f" since {standing.since}" * bool(standing.since)
    return admission + ", flagged" * standing.flagged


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
    "an outlier costs a sample": [*FILL, (1, 9.0, "nothing, flagged"), (9, 1.0, "pooled")],
    "a reading that is not a number is an outlier": [
        *FILL,
        (1, np.nan, "nothing, flagged"),
        (9, 1.0, "pooled"),
    ],
    "a lie that starts in a gap passes the check, and meets the reference": [
        *FILL,
        (3, None, "pooled"),
        (3, 9.0, "nothing"),
        (9, 9.0, "alone, flagged"),
    ],
    "a lasting bias passes the check, and stands alone": [
        *FILL,
        (3, 9.0, "nothing, flagged"),
        (20, 9.0, "alone, flagged"),
    ],
    "so does a lie from the start, where the others give an estimate": [
        (3, 9.0, "nothing"),
        (20, 9.0, "alone, flagged"),
    ],
    "the last window stands in for twelve ticks": [
        *FILL,
        (12, None, "pooled"),
        (5, None, "nothing"),
        (3, 1.0, "nothing"),
        (1, 1.0, "pooled"),
    ],
    "a gap is filled": [*FILL, (1, None, "pooled"), (5, 1.0, "pooled")],
    "trusted: a lie is never tested": [(3, 9.0, "nothing"), (20, 9.0, "pooled")],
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
        sensor.judge(now, estimate_of([1.0]), phi.flagged)
        place = "pooled" if phi.pooled else "alone" if phi.alone else "nothing"
        assert place + ", flagged" * phi.flagged == expected, f"tick {now}"
        assert len(phi.sums) == (place != "nothing")
