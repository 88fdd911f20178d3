"""The window method as the runtime sees it."""

import numpy as np

from dsst_agents.core.jsontypes import JsonObject
from dsst_agents.estimators.window.design import Design
from dsst_agents.estimators.window.estimator import WindowEstimator, averaging_tracker
from dsst_agents.estimators.window.geometry import Geometry
from dsst_agents.estimators.window.messages import Body, BodyCodec, Partial


def load(values: JsonObject) -> "WindowModel":
    return WindowModel(Design.from_fields(values))


class WindowModel:
    def __init__(self, design: Design) -> None:
        self.design = design
        self.geometry = geometry = Geometry(design)
        tracker = averaging_tracker(design)
        self.phases: int = tracker.exchanges if tracker else design.exchanges
        self.longest = geometry.budget.longest
        self._payload = (design.v * design.C.shape[1] if tracker else 0, len(design.F))
        floats = (design.v + design.p) * geometry.width + self._payload[0] * self._payload[1]
        self.body_limit = design.p + 8 * floats
        codec = BodyCodec(
            design.p, geometry.sensors, geometry.width, self._payload, geometry.block_ids
        )
        self.encode, self.decode = codec.encode, codec.decode

    def estimator(self, node: int, now: int) -> WindowEstimator:
        return WindowEstimator(self.geometry, node, now)

    def prepare(self) -> None:
        self.geometry.blocks(self.geometry.sensors, 0).prepare()

    def usual_body(self, tick: int) -> Body:
        """One that speaks for every node."""
        design, geometry = self.design, self.geometry
        sums = np.zeros((design.v, geometry.width))
        partial = Partial.undisturbed(design.p, geometry.sensors, tick - design.depth, sums)
        return Body(partial, np.zeros(self._payload) if self._payload[0] else None)
