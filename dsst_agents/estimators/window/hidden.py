"""The limit on how much of the hidden modes a sensor may show: (18) and (19) of docs/method.md."""

import math
from copy import copy

from dsst_agents.core.arrays import Array, norm
from dsst_agents.estimators.window.geometry import Geometry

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
