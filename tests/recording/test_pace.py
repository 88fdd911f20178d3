"""When a run counts as short of CPU, and the speed that it is then told."""

import numpy as np
import pytest

from dsst_agents.protocol.reports import Status
from dsst_agents.recording.measures import sufficient_speed


def judged(missed=(), skipped=(), paused=(), speed=1.0, ticks=425, stalled=0.0):
    late, status = np.zeros((ticks, 4), bool), np.full((ticks, 4), Status.TRACKING)
    running = np.ones((ticks, 4), bool)
    late[list(missed)] = late[list(skipped)] = True
    status[list(skipped)], running[list(paused)] = Status.DOWN, False
    return sufficient_speed(speed, 0, late, status, running, stalled)


@pytest.mark.parametrize(
    "case, speed",
    [
        ({}, None),
        ({"missed": range(25)}, None),  # the start
        ({"missed": range(100, 104)}, None),  # 1%
        ({"missed": range(100), "ticks": 100}, None),
        ({"skipped": range(100, 200), "paused": range(100, 200)}, None),
        ({"missed": range(100, 105)}, 0.5),
        ({"missed": range(100, 105), "speed": 0.5}, 0.2),
        ({"missed": range(25, 225)}, 0.3),
        ({"skipped": range(25, 225)}, 0.1),
        ({"skipped": range(25, 225), "stalled": 1.0}, 0.07),
        ({"skipped": range(425)}, 0.003),
    ],
)
def test_the_speed_that_is_advised(case, speed):
    assert judged(**case) == speed
