import pytest

import dsst_agents as dsst
from tests.chaos import inexact
from tests.chaos.schedules import draw_schedule, is_duel, judge

pytestmark = pytest.mark.long


# Even seeds draw kalman, and odd ones consensus. 4: a NaN beside a declared gain error.
# 389: a sensor returns after a long pause. 841: one reads only the rounding of a large state.
# 140: a hand-over in which the honest filter has fallen. From 1000 they are duels.
# 1057: a partition under an attack that moves fast. 1087: a hand-over that breaks the promise if a
# lie is taken to begin with its first window. 484: standby filters that took in a lie stay wrong.
@pytest.mark.parametrize(
    "seed", [*range(24), 140, 389, 484, 841, *range(1000, 1016), 1022, 1057, 1087]
)
def test_no_estimate_leaves_its_bound_and_the_network_recovers(seed):
    counts, closest = judge(dsst.simulate(dsst.load_scenario(draw_schedule(seed))), is_duel(seed))
    assert counts["tracking"] > 0
    assert closest <= 1


@pytest.mark.parametrize("seed", [0, 1, 500])
def test_the_same_holds_on_a_plant_at_the_limit_of_its_declared_errors(seed):
    counts, closest = inexact.judged(seed)
    assert counts["tracking"] > 0
    assert closest <= 1
