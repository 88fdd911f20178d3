"""A distributed Kalman filter with no defence. `undefended.yaml` shows what a spoof does to it.

Each node filters its own sensor, and averages Y = P^-1 and y = P^-1 x with its neighbours.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from dsst_agents.plugin import Array, Estimator, Message, Model


class DistributedKalman(Estimator):
    options: ClassVar = {"floor": 1e-8}  # a variance, added to both noises so that P stays regular

    def __init__(self, model: Model, design: Mapping[str, Any], node: int, tick: int) -> None:
        super().__init__(model, design, node, tick)
        n, floor = len(model.A), model.options["floor"]
        self.Q = model.Q + floor * np.eye(n)
        self.C, self.R = model.C[node], model.R[node] + floor * np.eye(len(model.C[node]))
        self.x, self.P, self.tick = np.zeros(n), 1e4 * np.eye(n), tick

    def predict(self, x: Array, P: Array, start: int, stop: int) -> tuple[Array, Array]:
        for _ in range(start, stop):
            P = self.model.A @ P @ self.model.A.T + self.Q
        return self.model.advance(x, start, stop), P

    def exchange(
        self, tick: int, phase: int, samples: Mapping[int, Array], heard: Mapping[int, Message]
    ) -> Array:
        beliefs = [self.predict(self.x, self.P, self.tick, tick)]
        for message in heard.values():  # its first row is x, and the rest P
            beliefs.append(self.predict(message.value[0], message.value[1:], message.tick, tick))
        Y = np.mean([np.linalg.inv(P) for _, P in beliefs], axis=0)
        y = np.mean([np.linalg.solve(P, x) for x, P in beliefs], axis=0)
        if tick in samples and not np.isnan(samples[tick]).any():  # late ones are dropped
            weighted = np.linalg.solve(self.R, self.C).T
            Y, y = Y + weighted @ self.C, y + weighted @ samples[tick]
        self.P, self.tick = np.linalg.inv(Y), tick
        self.x = self.P @ y
        return np.vstack([self.x, self.P])

    def estimate(self) -> Array:
        return self.x
