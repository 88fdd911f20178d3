"""For how many ticks a run stays inside the conditions of the promise.

A case is built inside them, with one exception that only the run can settle: whether a moving lie
has stopped counting towards s when the next begins.
"""

from itertools import pairwise

import numpy as np

from tests.chaos.relays import LATE
from tests.search.genes import SIGNED

GROSS = 100  # times all that could hide a lie; a test's limit is under 10 times that
HUGE = 1e100  # a state beyond this is near overflow once it is squared


def horizon(run, scenario, stays):
    """The ticks before this one may be judged."""
    beyond = np.flatnonzero(~(np.abs(run.x) < HUGE).all(axis=1))
    end = int(beyond[0]) if len(beyond) else run.ticks
    for stay, following in pairwise(stays):
        if following.begin >= end:
            break
        for node in stay.nodes:
            # A name that rests on a signature does not take the lie out of the filters.
            named = stay.size is None and run.suspected[stay.end - 1, :, node].all()
            if not (named or stay.size == np.inf or _gross(run, scenario, node, stay)):
                return following.begin
    return end


def must_be_available(case, check):
    """Whether the honest nodes of the case stay connected, and lack the samples of s at most.

    A node that has sent its own samples late is not read again at once, and so counts for longer.
    """
    if case["tracker"] != SIGNED:
        return True
    lingers = case["moving"] and case["moving_behaviour"] in LATE
    return not (check.links_to_add or case["outage"] or lingers)


def _gross(run, scenario, node, stay):
    """Whether each reading was gross at each tick of the stay, to nodes that all had a bound."""
    ticks = slice(stay.begin, stay.end)
    bounds = run.bound[ticks.start - 1 : ticks.stop]
    if not np.isin(run.status[ticks.start - 1 : ticks.stop], ("tracking", "coasting")).all():
        return False
    rows = list(scenario.sensors[node])
    C = scenario.C[rows]
    true = run.x[ticks] @ C.T
    # The bound is carried one tick ahead, since that is what a new reading is compared with.
    state = np.linalg.norm(scenario.A, 2) * bounds.max() + bounds.max()
    state += np.linalg.norm(scenario.process_noise)
    if scenario.model_error is not None:
        state += np.linalg.norm(scenario.model_error @ (abs(run.x[ticks]).max(axis=0) + state))
    if scenario.disturbance is not None:
        state += np.linalg.norm(scenario.disturbance)
    cover = scenario.measurement_noise.max() + np.linalg.norm(C, axis=1) * state
    if scenario.calibration is not None:
        cover = cover + scenario.calibration.max()
    if scenario.gain_error is not None:
        cover = cover + scenario.gain_error[rows] * np.abs(true)
    lie = run.y[ticks][:, rows] - true if stay.size is None else stay.size
    return not (np.abs(lie) <= GROSS * cover).any()  # NaN is gross
