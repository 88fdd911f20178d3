"""For how many ticks a run stays inside the conditions of the promise.

A case is built inside them, with one exception that only the run can settle: whether a moving lie
has stopped counting towards s when the next begins.
"""

from itertools import pairwise

import numpy as np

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
            named = run.suspected[stay.end - 1, :, node].all()
            if not named and not _gross(run, scenario, node, slice(stay.begin, stay.end)):
                return following.begin
    return end


def _gross(run, scenario, node, ticks):
    """Whether each reading was gross at each of these ticks, to nodes that all had a bound."""
    bounds = run.bound[ticks.start - 1 : ticks.stop]
    if not np.isin(run.status[ticks.start - 1 : ticks.stop], ("tracking", "coasting")).all():
        return False
    rows = list(scenario.sensors[node])
    C = scenario.C[rows]
    true = run.x[ticks] @ C.T
    # The bound is carried one tick ahead, since that is what a new reading is compared with.
    state = np.linalg.norm(scenario.A, 2) * bounds.max() + bounds.max()
    state += np.linalg.norm(scenario.process_noise)
    cover = scenario.measurement_noise.max() + np.linalg.norm(C, axis=1) * state
    if scenario.calibration is not None:
        cover = cover + scenario.calibration.max()
    if scenario.gain_error is not None:
        cover = cover + scenario.gain_error[rows] * np.abs(true)
    return not (np.abs(run.y[ticks][:, rows] - true) <= GROSS * cover).any()  # NaN is gross
