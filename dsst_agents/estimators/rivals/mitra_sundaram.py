"""After Mitra and Sundaram, "Byzantine-resilient distributed observers for LTI systems".

For each modal coordinate z, a node that sees it is a source, and runs a local observer. Any other
joins a layer once 2s + 1 of its neighbours are in earlier ones, its parents, and takes

    z_i[t+1] = a * mean(the parents' z_j[t], less the s largest and the s smallest).

Honest nodes converge exactly. A spoofed source stays wrong.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from dsst_agents.estimators.rivals.listening import states_among
from dsst_agents.estimators.rivals.modal import LocalObserver, decompose, stalled
from dsst_agents.plugin import Array, Estimator, Message, Model


class MitraSundaram(Estimator):
    """A distributed observer that passes each mode outwards from its sensors, by trimmed means."""

    options: ClassVar = {"decay": None}

    @classmethod
    def design(cls, model: Model) -> dict[str, Any]:
        design = decompose(model)
        adjacent = model.laplacian < 0
        layer = np.where(design["sees"], 0, np.inf)  # nodes x coordinates
        for k in range(1, len(layer)):
            joins = np.isinf(layer) & (adjacent @ (layer < k).astype(int) > 2 * model.s)
            if not joins.any():
                break
            layer[joins] = k
        return design | {"layer": layer, "exchanges": 1}

    @classmethod
    def check(cls, model: Model, design: Mapping[str, Any]) -> list[str]:
        if design["repeated"]:
            return [
                "The tracker mitra-sundaram needs distinct eigenvalues for the modes that do not "
                f"decay, and {' and '.join(design['repeated'])} is repeated."
            ]
        left_out = {
            design["modes"][k]: (np.flatnonzero(np.isinf(design["layer"][:, k])) + 1).tolist()
            for k in np.flatnonzero(design["lasting"])
        }
        return stalled(design) + [
            f"The layers of mitra-sundaram do not cover the graph: for the mode at {mode}, nodes "
            f"{', '.join(map(str, nodes))} neither see it nor have {2 * model.s + 1} neighbours in "
            "earlier layers. Add links to them."
            for mode, nodes in left_out.items()
            if nodes
        ]

    def __init__(self, model: Model, design: Mapping[str, Any], node: int, tick: int) -> None:
        super().__init__(model, design, node, tick)
        self._V, self._W, self._A = design["V"], design["W"], design["modal_A"]
        layer = design["layer"]
        self._is_source = layer[node - 1] == 0
        self._is_parent = {j: layer[j - 1] < layer[node - 1] for j in model.neighbours[node]}
        self._observer = LocalObserver(model, design, node)
        self._z, self._tick = np.zeros(len(self._A)), tick

    def _advance(self, z: Array, start: int, stop: int) -> Array:
        """Predict in modal coordinates, so that a huge lie in one mode cannot spoil the others."""
        for tick in range(start, stop):
            z = self._A @ z + self._W @ (self.model.B @ self.model.u(tick))
        return z

    def exchange(
        self, tick: int, phase: int, samples: Mapping[int, Array], heard: Mapping[int, Message]
    ) -> Array:
        s, last = self.model.s, max(self._tick, tick - 1)
        z = self._advance(self._z, self._tick, last).copy()
        heard = states_among(heard, self.model, tick)
        values = {j: self._advance(each.value, each.tick, last) for j, each in heard.items()}
        for k in np.flatnonzero(~self._is_source):
            parents = np.sort([value[k] for j, value in values.items() if self._is_parent[j][k]])
            if len(parents) > 2 * s and np.isfinite(kept := parents[s : len(parents) - s]).all():
                z[k] = kept.mean()
        z = self._advance(z, last, tick)
        self._observer.read(samples)
        if (own := self._observer.coordinates(tick)) is not None:
            z = np.where(self._is_source, own, z)
        self._z, self._tick = np.nan_to_num(z, posinf=0.0, neginf=0.0), tick
        return self._z

    def estimate(self) -> Array:
        return self._V @ self._z
