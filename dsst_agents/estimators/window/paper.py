"""The `paper` tracker: equation (localestimate) of Mao and Tabuada, with F for A-hat."""

import math
from collections.abc import Mapping

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.estimators.window.averaging import Heard, Setting


class PaperTracker:
    """A step takes two exchanges, as eta_j[t] depends on the W[t] of j's neighbours."""

    exchanges = 2

    def __init__(self, setting: Setting) -> None:
        self._F = setting.F
        self.k_P = 1.0
        self.k_I = 1 / (math.sqrt(2) * setting.lambda_max)
        self.W = self.b = self.eta = np.zeros(setting.shape)
        self._phi = self._disagreement = np.zeros(setting.shape)

    def exchange(self, phase: int, phi: Array, heard: Mapping[int, Heard]) -> Array:
        if phase == 0:  # the neighbours' eta of the last tick has come: finish that step
            pull = sum(other.value - self.eta for other in heard.values())
            self.W = self.W @ self._F.T - self.W - 2 * self.k_I * pull + self._phi
            self.b = self.b @ self._F.T + self._disagreement
            self._phi = phi
            return self.W
        spread = sum((other.value - self.W for other in heard.values()), np.zeros_like(self.W))
        self._disagreement = self.k_I * spread
        self.eta = self.k_P * self.b + self._disagreement
        return self.eta
