"""The recursion of `paper`: equation (8) in Section 6.1 of Mao and Tabuada, with F for A-hat.

    W_i[t+1] = (F - I) W_i[t] - 2 k_I sum_j (eta_j[t] - eta_i[t]) + phi_i[t]
    b_i[t+1] = F b_i[t] + k_I sum_j (W_j[t] - W_i[t])
    eta_i[t] = k_P b_i[t] + k_I sum_j (W_j[t] - W_i[t])

The sums are over i's neighbours, each times its link's weight.
Each value is (v channels) x m, so F acts from the right as F'.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.estimators.window.averaging import Heard, Setting


class PaperTracker:
    """The paper's recursion. A step takes two rounds, as eta_j[t] needs j's neighbours' W[t]."""

    exchanges = 2

    def __init__(
        self,
        setting: Setting,
        gains: Sequence[float | None] | None = None,
        weights: Mapping[int, float] | None = None,
    ) -> None:
        """`gains` are k_P and k_I, where None is the paper's. `weights` are by neighbour."""
        self._F = setting.F
        self._weights = weights or dict.fromkeys(setting.neighbours, 1.0)
        k_P, k_I = gains or (None, None)
        self.k_P = k_P or 1.0
        self.k_I = k_I or 1 / (math.sqrt(2) * setting.lambda_max)
        self.W = self.b = self.eta = np.zeros(setting.shape)
        self._phi = self._disagreement = np.zeros(setting.shape)

    def exchange(self, phase: int, phi: Array, heard: Mapping[int, Heard]) -> Array:
        if phase == 0:  # the neighbours' eta of the last tick has come: finish that step
            # W = (F - I) W - 2 k_I sum_j (eta_j - eta) + phi
            pull = self._spread(heard, self.eta)
            self.W = self.W @ self._F.T - self.W - 2 * self.k_I * pull + self._phi
            # b = F b + k_I sum_j (W_j - W)
            self.b = self.b @ self._F.T + self._disagreement
            self._phi = phi
            return self.W
        # eta = k_P b + k_I sum_j (W_j - W)
        self._disagreement = self.k_I * self._spread(heard, self.W)
        self.eta = self.k_P * self.b + self._disagreement
        return self.eta

    def _spread(self, heard: Mapping[int, Heard], own: Array) -> Array:
        terms = (self._weights[j] * (other.value - own) for j, other in heard.items())
        return sum(terms, np.zeros_like(own))
