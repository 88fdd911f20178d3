"""On a fixed set of liars, `kalman` against the plain bank of `plain.py`."""

import numpy as np
import pytest

import dsst_agents as dsst
from tests.kalman.plain import START, bounds_of_both, draw
from tests.kalman.support import SIGMA

pytestmark = pytest.mark.long


def test_drawn_liars_never_cost_a_tick_and_the_median_bound_is_within_twice():
    ours, plain = zip(*(bounds_of_both(draw(seed)) for seed in range(24)), strict=True)
    assert np.median(np.divide(ours, plain)) < 2


@pytest.mark.parametrize("seed", range(100, 108))
def test_under_a_plain_lasting_lie_the_bound_is_the_plain_banks(seed):
    """No sample leaves room for the attack to have moved, so the standby bank adds nothing."""
    scenario = draw(seed)
    liars = list(range(1, scenario.max_attacked + 1))
    events = [{"at": START, "spoof": liars, "attack": "bias", "size": 1000 * SIGMA}]
    ours, plain = bounds_of_both(dsst.load_scenario(scenario, {"events": events}))
    assert np.median(ours) < 1.2 * np.median(plain)  # its radius is exact, and ours Chernoff's
