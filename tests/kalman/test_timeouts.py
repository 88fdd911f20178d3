"""When a source counts as silent, as scripts of its samples."""

import numpy as np
import pytest

from dsst_agents.estimators.kalman.health import Timeouts

SILENCES = {  # lines of (ticks, it has a sample, it counts as heard)
    "before-the-first-sample": [
        (3, False, False),
        (1, True, True),
        (12, False, True),
        (1, False, False),
    ],
    "a-regular-source": [(5, True, True), (12, False, True), (9, False, False), (1, True, True)],
    "a-slow-source": [
        (1, True, True),
        (9, False, True),
        (1, True, True),
        (48, False, True),
        (1, False, False),
    ],
    "an-outage-is-not-a-rate": [
        (1, True, True),
        (12, False, True),
        (500, False, False),
        (1, True, True),
        (108, False, True),
        (1, False, False),
    ],
    "a-gap-fades": [
        (1, True, True),
        (9, False, True),
        (10, True, True),
        (12, False, True),
        (1, False, False),
    ],
}


@pytest.mark.parametrize("script", SILENCES.values(), ids=SILENCES)
def test_when_a_source_falls_silent(script):
    timeouts = Timeouts.unheard(1)
    for line, (ticks, sampled, heard) in enumerate(script):
        for _ in range(ticks):
            timeouts = timeouts.after(np.array([sampled]))
            assert timeouts.heard.item() == heard, f"line {line}"
