"""The matrix D of an averaging tracker: the design's pools, or any that the user gives."""

from functools import lru_cache

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.graphs import flags
from dsst_agents.estimators.window.basis import window_maps
from dsst_agents.estimators.window.design import Design
from dsst_agents.estimators.window.minimisation import Minimisation, directions


class Columns:
    """Applies D: it forms a node's phi, and the paper's minimisation for the reachable nodes."""

    def __init__(self, design: Design) -> None:
        self._design = design
        self.entries = design.entries  # v x p x channels
        self.shape = (len(self.entries) * design.C.shape[1], len(design.F))  # of phi and W
        self.minimisation = lru_cache(4)(self._minimisation)

    def phi(self, node: int, z: Array) -> Array:
        """d_i kron z_i, where z is flat, and weighted as the node's window is."""
        weights = self._design.weights[node]
        column = self.entries[:, node] / np.where(weights == 0, np.inf, weights)
        return (column[:, :, None] * z.reshape(len(weights), -1)).reshape(self.shape)

    def _minimisation(self, alive: int) -> Minimisation:
        """Build the minimisation for the sensors of the nodes in the bit set `alive`."""
        design = self._design
        present = flags(alive, design.p)
        entries = self.entries[:, present]
        M = window_maps(np.einsum("gic,icn->gcn", entries, design.C[present]), design.Theta)
        return Minimisation(M, directions(entries[:, ~design.trusted[present], 0]), design.s)
