"""A tracker, a decoder and an attack of one's own. `plugins.yaml` uses all three."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


class Admm:
    """Relaxed ADMM for averaging, with an integrator b on each link, in the plant's frame."""

    exchanges = 1
    relaxation = 0.95

    def __init__(self, setting: Any) -> None:
        degree, gap = 2 * setting.edges / setting.nodes, setting.lambda_2
        self.rho = 1 / np.sqrt(gap * (2 * degree - min(gap, degree)))
        self.F = setting.F
        self.W = np.zeros(setting.shape)
        self.b = dict.fromkeys(setting.neighbours, self.W)

    def exchange(self, phase: int, phi: Array, heard: Mapping[int, Any]) -> dict[int, Array]:
        for j, eta in heard.items():
            if eta.fresh:
                self.b[j] = self.b[j] + self.relaxation * (eta.value - self.b[j])
        self.b = {j: b @ self.F.T for j, b in self.b.items()}
        self.W = (phi + sum(self.b[j] for j in heard)) / (1 + self.rho * len(heard))
        return {j: 2 * self.rho * self.W - b for j, b in self.b.items()}


def median_of_rows(T: Array, w: Array, max_attacked: int) -> Array:
    """Let each row estimate the whole state, and take the median."""
    estimates = [np.linalg.lstsq(block, values)[0] for block, values in zip(T, w, strict=True)]
    return np.median(estimates, axis=0)


def amplify(target: Any) -> Callable[[int, Array], Array]:
    """Scale the true reading. That is a trajectory of the plant, so it passes the sanity check."""
    return lambda k, honest: target.size * honest
