"""The window method as the runtime sees it."""

import numpy as np

from dsst_agents.core.packing import JsonObject
from dsst_agents.core.plugins import load_plugin
from dsst_agents.estimators.window.averaging import exchanges_of
from dsst_agents.estimators.window.design import Design
from dsst_agents.estimators.window.estimator import WindowEstimator
from dsst_agents.estimators.window.geometry import Geometry
from dsst_agents.estimators.window.messages import Body, BodyCodec, Partial
from dsst_agents.estimators.window.paper import PaperEstimator
from dsst_agents.estimators.window.recursion import PaperTracker
from dsst_agents.estimators.window.witnessed import Witnessed


def load(values: JsonObject) -> "WindowModel":
    return WindowModel(Design.from_fields(values))


class WindowModel:
    """The `Model` of `consensus`, of `paper` and of plug-in trackers."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self.geometry = geometry = Geometry(design)
        self.phases = design.exchanges
        self._plugin = None
        if design.tracker == "paper":
            self.phases = PaperTracker.exchanges
        elif design.tracker != "consensus":
            self._plugin = load_plugin(design.tracker, design.plugin_path)
            self.phases = exchanges_of(self._plugin, design.tracker)
        self.longest = geometry.budget.longest
        self._payload = (
            (0, len(design.F)) if design.tracker == "consensus" else geometry.columns.shape
        )
        floats = (design.v + design.p) * geometry.width + self._payload[0] * self._payload[1]
        self.body_limit = design.p + 8 * floats
        codec = BodyCodec(
            design.p, geometry.sensors, geometry.width, self._payload, geometry.block_ids
        )
        self.encode, self.decode = codec.encode, codec.decode

    def estimator(self, node: int, now: int) -> WindowEstimator | PaperEstimator | Witnessed:
        if self._plugin:
            return Witnessed(self.geometry, node, now, self._plugin)
        if self.design.tracker == "paper":
            return PaperEstimator(self.geometry, node, now)
        return WindowEstimator(self.geometry, node, now)

    def prepare(self) -> None:
        design, geometry = self.design, self.geometry
        if design.witness:
            geometry.blocks(geometry.sensors, 0).prepare()
            geometry.budget.prepare()
        if design.tracker == "paper":
            problem = geometry.columns.minimisation((1 << design.p) - 1)
            problem.fits(problem.batches if problem.exhaustive else 0)

    def usual_body(self, tick: int) -> Body:
        """Return a body that holds a sum over every node."""
        design, geometry = self.design, self.geometry
        sums = np.zeros((design.v, geometry.width))
        partial = Partial.undisturbed(design.p, geometry.sensors, tick - design.depth, sums)
        payload = np.zeros(self._payload) if self._payload[0] else None
        return Body(partial if design.witness else None, payload)
