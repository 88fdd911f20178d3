"""What the design of `kalman` takes, nearly all of it for the forecast."""

from math import comb

from dsst_agents.design.cost import Cost, states
from dsst_agents.estimators.kalman.family import affordable, group_count
from dsst_agents.scenario.loaded import Scenario

# For each filter, with N states and m readings. The factors are measured.
_SQUARES = 24  # N x N arrays held at once, in the doubling of Riccati's equation
_STRIPS = 12  # m x N arrays, in an update and in the responses to a bias
_CORRELATED = 8  # m x m arrays, to whiten a correlated noise
_DOUBLING = 400  # operations over N^3
_RESPONSES = 1000  # operations over m N^2


def usual_filters(scenario: Scenario) -> int:
    """As many as there are unless a mode needs more, with the one of all sensors."""
    sources = sum(
        bool(rows) and j not in scenario.trusted for j, rows in enumerate(scenario.sensors)
    )
    s = min(scenario.max_attacked, sources)
    most = affordable(states(scenario), len(scenario.C))
    return comb(group_count(sources, s, most), s) + (s > 0)


def filters_cost(scenario: Scenario, filters: int) -> Cost:
    N, m = states(scenario), len(scenario.C)
    floats = _SQUARES * N**2 + _STRIPS * m * N
    operations = _DOUBLING * N**3 + _RESPONSES * m * N**2
    if scenario.measurement_covariance is not None:
        floats += _CORRELATED * m**2
        operations += _CORRELATED * m**3
    return Cost(
        floats=filters * floats,
        operations=filters * operations,
        cause=f"{filters:,} filters of {N:,} states and {m:,} sensors",
        cure="reduce the model, lower security.max_attacked, or use the tracker consensus",
    )
