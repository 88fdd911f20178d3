"""What the window method's design takes at most, beyond its metered searches."""

from dsst_agents.design.cost import Cost
from dsst_agents.scenario.loaded import Scenario

# Per sample and state of a large window: its 16 read-outs, in 8 arrays that are held at once.
_FLOATS = 128
_OPERATIONS = 400  # per sample and n^2: the SVDs of the signals, and the fit of F
_PER_READING = 6  # per sample and n^2: a row of T, made for the metric and for the forecast


def window_cost(scenario: Scenario) -> Cost:
    """An automatic window is long only for a small plant; for a large one it has 2n samples."""
    n, readings = len(scenario.A), len(scenario.C)
    N = scenario.window or 2 * n
    return Cost(
        floats=_FLOATS * (N + n) * n,
        operations=(_OPERATIONS + _PER_READING * readings) * (N + n) * n**2,
        cause=f"a window of {N:,} samples, with {n:,} states and {readings:,} sensors",
        cure="shorten estimator.window" if 2 * n < N else "reduce the model",
    )
