"""The filters' covariances after many ticks, by the doubling algorithm for Riccati's equation."""

from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.tolerances import RANK_CUT, SIGMAS
from dsst_agents.estimators.kalman.roots import square_root
from dsst_agents.estimators.kalman.system import System
from dsst_agents.estimators.kalman.uncertainty import Uncertainty


class _Stretch(NamedTuple):
    """What some ticks do to a prior covariance: P -> h h' + A (P^-1 + g g')^-1 A'."""

    A: Array  # K x N x N, like the others
    g: Array  # a root of the information that the ticks' readings give on the first state
    h: Array  # a root of the covariance that their noise leaves in the last

    def then(self, later: "_Stretch") -> "_Stretch":
        """Both in turn."""
        left, values, right = np.linalg.svd(later.g.mT @ self.h)
        h = self.h @ right.mT
        g = later.g @ left
        shrink = 1 / np.hypot(1, values)[:, None]
        through = self.A - (h * values[:, None] * shrink**2) @ (g.mT @ self.A)
        return _Stretch(
            A=later.A @ through,
            g=square_root(self.g, self.A.mT @ (g * shrink)),
            h=square_root(later.h, later.A @ (h * shrink)),
        )


def prior_after(
    system: System, uses: Array, starts: Array, ticks: int, scale: float
) -> Uncertainty:
    """Each filter's, after that many ticks of the readings `uses`. `starts` are limits on |x0|."""
    noise = system.noise(scale)
    rows = uses[:, :, None] * (system.C / np.sqrt(noise.variance)[:, None])
    if noise.correlation is not None:
        rows = noise.whitening(uses) @ system.C
    nothing = np.zeros((len(uses), *system.A.shape))
    tick = _Stretch(
        A=system.A + nothing, g=square_root(rows.mT, nothing), h=noise.process_root + nothing
    )
    total = _Stretch(A=system.identity + nothing, g=nothing, h=nothing)
    while ticks:
        if ticks % 2:
            total = total.then(tick)
        if ticks := ticks // 2:
            tick = tick.then(tick)
    # The prior is a multiple of I, so along the axes of g it shrinks with nothing to cancel.
    axes, values, _ = np.linalg.svd(total.g)
    values *= values > RANK_CUT * values[:, :1]
    radius = starts[:, None, None]
    shrink = 1 / np.hypot(1, radius / SIGMAS * values[:, None])
    left = total.A @ (axes * (radius * shrink))
    return Uncertainty(root=square_root(total.h, left / SIGMAS), start=(left * shrink) @ axes.mT)
