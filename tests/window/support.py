"""Plants with chosen noise, and what a node makes of their samples, without a network.

The truth is computed in extended precision, so that float64's rounding shows against it.
"""

import numpy as np

from dsst_agents.design.topology import analyse
from dsst_agents.estimators.window.budget import Bound
from dsst_agents.estimators.window.build import study
from dsst_agents.estimators.window.certifier import Certifier, Estimate
from dsst_agents.estimators.window.geometry import Geometry
from dsst_agents.estimators.window.messages import Partial
from dsst_agents.estimators.window.samples import SampleWindow
from tests.plants import scenario

EXACT = np.longdouble
# The promise covers all noise up to seven standard deviations. The tests aim noise of this norm,
# counted over all its samples in standard deviations, in the direction that hurts most.
WORST = 6.9
THREE = np.ones((3, 1))


def geometry_of(A, C, window, s=1, security=None, **plant):
    """With a row of D for each sensor."""
    estimator = {"tracker": "consensus", "window": window, "rows": len(C)}
    case = scenario(A, C, s, "path", plant=plant, estimator=estimator, security=security or {})
    with np.errstate(all="ignore"):
        return Geometry(study(case, analyse(case.nodes, case.edges)).design)


def trajectory(A, x0, ticks, pushes=None):
    """x[0] to x[ticks - 1]. pushes[t] is added at the step from t: noise, or the input's effect."""
    states = np.zeros((ticks, len(x0)), EXACT)
    states[0] = x0
    for t in range(ticks - 1):
        states[t + 1] = np.asarray(A, EXACT) @ states[t] + (0 if pushes is None else pushes[t])
    return states


def aimed(direction):
    """Noise of norm WORST along `direction`."""
    direction = np.asarray(direction, float)
    return WORST * direction / np.linalg.norm(direction)


def readings(states, C):
    """Ticks x nodes."""
    return (states @ np.asarray(C, EXACT).T).astype(float)


def window_of(geometry, node, y):
    """The node's window after its column of y, in which NaN is a lost sample."""
    window = SampleWindow(geometry, node)
    for tick, value in enumerate(y[:, node].tolist()):
        if not np.isnan(value):
            window.add(tick, geometry.without_known(node, tick, [value]))
    return window


def summed(geometry, y, age=0):
    """W, `age` ticks after the last of y, whatever the sanity checks say."""
    read = [window_of(geometry, node, y).read(1.0, True) for node in range(geometry.p)]
    last, everyone = len(y) - 1, geometry.sensors
    sums = geometry.total(np.vstack([each.sums for each in read]), everyone, 0)
    sums = geometry.carry(sums, everyone, 0, last, last + age)
    W = Partial.undisturbed(geometry.p, everyone, last, sums)
    return W._replace(inflation=max(each.inflation for each in read))


def certified(geometry, y, age=0):
    W = summed(geometry, y, age)
    result = Certifier(geometry).estimate(len(y) - 1 + age, W, W.heard)
    assert isinstance(result, Estimate), result
    return result


def length(vector):
    return np.sqrt(np.sum(np.asarray(vector, EXACT) ** 2))


def assert_covers(bound, x, truth, tight=None):
    """The error is within the bound; and with `tight`, the bound within that factor of it."""
    error = np.asarray(x, EXACT) - truth
    assert length(error) <= bound.norm
    assert (np.abs(error) <= bound.entries).all()
    if tight:
        assert bound.norm <= tight * length(error)


def estimate_of(x, bound=0.0, age=0):
    """As the certifier might have made it, of a plant with no hidden modes."""
    x = np.asarray(x, float)
    return Estimate(
        x=x,
        bound=Bound(bound, np.full(len(x), bound)),
        tracked_bound=bound,
        xi=x,
        metric_bound=0.0,
        size=float(np.linalg.norm(x)),
        age=age,
        excluded=frozenset(),
    )
