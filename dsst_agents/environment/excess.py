"""How far the true plant goes beyond the model and the errors that the scenario declares."""

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.tolerances import EPS
from dsst_agents.scenario.loaded import Scenario

# Two ways to compute one sum differ by this share of its terms' sizes. It leaves room for a long
# row, and for a matrix exponential that the user computed in another way.
ROUNDING = 256 * EPS


class Allowance:
    """What the estimator allows for. Only `kalman` allows for anything."""

    def __init__(self, scenario: Scenario) -> None:
        def declared(value: Array | None, *shape: int) -> Array:
            return value if value is not None and scenario.tracker == "kalman" else np.zeros(shape)

        n, m = len(scenario.A), len(scenario.C)
        self.model = declared(scenario.model_error, n, n)
        self.disturbance = declared(scenario.disturbance, n)
        self.calibration = declared(scenario.calibration, m)
        self.gain = declared(scenario.gain_error, m)

    def state_excess(self, x: Array, difference: Array, scale: Array) -> Array:
        """Return by how much each entry of a step's `difference` from the model is too large.

        `scale` is the size of the terms that the step adds up.
        """
        return _beyond(np.abs(difference) - self.model @ np.abs(x) - self.disturbance, scale)


class SensorErrors:
    """Tests whether each reading differs from the model's s by g s + b, with constant g and b.

    An error that is small enough but varies is not covered, since the bound takes g and b to be
    constant. The first reading ties b to g, and each later one narrows the interval left for g.
    """

    def __init__(self, allowance: Allowance) -> None:
        self._calibration = allowance.calibration
        self._low, self._high = -allowance.gain, allowance.gain
        self._first: tuple[Array, Array, Array] | None = None

    def excess(self, s: Array, difference: Array, scale: Array) -> Array:
        """Return what is left of `difference` by the g and b that fit the readings so far best."""
        if self._first is None:
            self._first = s, difference, scale
            self._narrow(s, difference, self._calibration + ROUNDING * scale)
        first_s, first_difference, first_scale = self._first
        scale = scale + first_scale
        self._narrow(s - first_s, difference - first_difference, ROUNDING * scale)
        g = (self._low + self._high) / 2
        b = np.clip(first_difference - g * first_s, -self._calibration, self._calibration)
        return _beyond(np.abs(difference - g * s - b), 2 * scale)

    def _narrow(self, slope: Array, target: Array, slack: Array) -> None:
        """Keep the g for which |g slope - target| <= slack, or else the nearest."""
        with np.errstate(all="ignore"):
            ends = np.sort([(target - slack) / slope, (target + slack) / slope], axis=0)
        low, high = np.clip(ends, self._low, self._high)
        informative = np.isfinite(ends).all(axis=0)
        self._low = np.where(informative, low, self._low)
        self._high = np.where(informative, high, self._high)


def _beyond(excess: Array, scale: Array) -> Array:
    """Keep what is more than rounding. Nothing is known of a plant that has overflowed."""
    return np.where(excess > ROUNDING * scale, excess, 0.0)
