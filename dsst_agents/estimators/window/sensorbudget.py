"""The tolerances of the tests of a node's own sensor, (16) to (19) of docs/method.md."""

import math
from copy import copy

import numpy as np

from dsst_agents.core.arrays import Array, norm
from dsst_agents.core.tolerances import TINY
from dsst_agents.estimators.window.budget import (
    NODE_ROUNDING,
    Budget,
    Tolerances,
    rms_to_radius,
    white_radius,
)
from dsst_agents.estimators.window.design import Design
from dsst_agents.estimators.window.geometry import Geometry

_SANITY_OPERATIONS = 10  # besides a sum of L products: weighting, filling gaps, projecting back
# With no current estimate the state's size is a guess, and a sensor may show little of the state.
_UNKNOWN_SIZE_MARGIN = 1e3


class SensorBudget:
    """Computes how far an honest sensor's raw samples may be off in its node's tests."""

    def __init__(self, design: Design, budget: Budget, node: int) -> None:
        self._budget = budget
        self._widening = design.widening
        weights, sigmas = design.weights[node], design.naming_sigmas
        length, dimension = design.clean.shape
        self._channels = len(weights)
        self._sigma = float(np.abs(weights * design.measurement_noise[node]).max())
        self._sensor_norm = norm(weights[:, None] * design.C[node])

        # The residual lies in the complement of the clean windows, on each channel.
        freedom = design.channels[node] * (length - dimension)
        measurement_noise = white_radius(freedom, sigmas) * self._sigma
        rms = norm(weights * design.process_noise_rms[node])
        window_process_noise = rms_to_radius(sigmas) * rms
        self.noise = measurement_noise + TINY + window_process_noise
        self.sample_noise = white_radius(self._channels, sigmas) * self._sigma
        self._model_rounding = design.rounding * self._sensor_norm
        self._arithmetic_rounding = NODE_ROUNDING * (length + _SANITY_OPERATIONS)

    def sanity_tolerance(self, size: float, window_size: float, inflation: float) -> float:
        """Equation (16). `size` is the size of the whole state, which sets the plant's rounding."""
        model_rounding = self._model_rounding * size
        arithmetic_rounding = self._arithmetic_rounding * inflation * window_size
        return self.noise + model_rounding + arithmetic_rounding

    def guessed_size(self, last: float, window_size: float, start: int, input_size: float) -> float:
        """The size in (16) when there is no current estimate; `last` is the last one known."""
        shown = window_size / max(self._sensor_norm, TINY)
        guess = _UNKNOWN_SIZE_MARGIN * max(1.0, last, shown)
        return guess + self._budget.untracked_size(start, input_size, 0.0)

    def sample_tolerance(self, bound: float) -> float:
        """Equation (18): for one sample against an estimate with this bound."""
        return self.sample_noise + self._sensor_norm * bound * self._widening


def residual_tolerance(radius: float, leverage: float, metric_bound: float) -> float:
    """Equation (17): the residual test's tolerance for a block whose own is `radius`, (10)."""
    return radius + leverage * metric_bound


def usual_misfit(tolerance: float, own: Tolerances, sigmas: float) -> float:
    """Return the residual that an honest sensor mostly stays below; (17) is the worst case."""
    white = 0.0 if own.measurement_noise is None else float(own.measurement_noise[0])
    return white + (tolerance - white) / rms_to_radius(sigmas)


# Of a window's size: a thousand times the share at which a basis of windows is cut. A window that
# passes by this margin alone has a z far beyond its rounding, which the decoder then judges.
_BASIS_MARGIN = 1e-9


class HiddenCheck:
    """Keeps a sensor from widening its own tolerance with a huge reading along a hidden mode.

    z does not depend on such a reading, but the tolerance for rounding grows with the window's
    size.
    """

    def __init__(self, geometry: Geometry, node: int) -> None:
        self._geometry = geometry
        self._budget = geometry.budget
        self._seen = norm(geometry.C[node] @ geometry.budget.hidden_basis.T)  # |C_i H|
        self._seen *= geometry.design.widening  # the hidden radius is at k_b; a test needs k_t
        # A copy, since the response is computed forwards and this node's windows may be late.
        self._forced = copy(geometry.drive.forced_hidden) if geometry.drive else None

    def in_a_sample(self, tick: int) -> float:
        """In (18): what the hidden state may add to a sample."""
        return self._seen * self._budget.hidden_state(tick)

    def excess(
        self, Y: Array, start: int, tolerance: float, inflation: float, input_size: float
    ) -> float:
        """Equation (19), left side over right, if that is above 1; or else 0.

        Y is channels x L, and `tolerance` that of the sanity check.
        """
        geometry = self._geometry
        basis = geometry.tracked_windows
        untracked = norm(Y - Y.dot(basis).dot(basis.T))
        allowed = inflation * tolerance
        if untracked <= allowed:
            return 0.0
        size = self._budget.hidden_state(start)
        if self._forced:
            size += norm(self._forced.at(start)) + geometry.projection_gain * input_size
        gain = math.sqrt(geometry.length) * self._budget.growth(geometry.length - 1).state_gain
        allowed += self._seen * gain * size + _BASIS_MARGIN * norm(Y)
        return untracked / allowed if untracked > allowed else 0.0
