"""A hosted estimator as the runtime sees it. A body is nothing, or an array's shape and bytes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dsst_agents.core.packing import JsonObject
from dsst_agents.estimators.hosted.design import Design, estimator_class
from dsst_agents.estimators.hosted.host import MOST_AXES, MOST_FLOATS, Body, Host


def load(values: JsonObject) -> "HostedModel":
    return HostedModel(Design.from_fields(values))


class HostedModel:
    longest = 1000  # ticks: ten times membership's longest timeout
    body_limit = 8 * MOST_FLOATS + 9 * MOST_AXES

    def __init__(self, design: Design) -> None:
        self.design = design
        self.phases = design.exchanges
        self._kind = estimator_class(design.tracker, design.plugin_path)

    def estimator(self, node: int, now: int) -> Host:
        return Host(self.design, self._kind, node, now)

    def prepare(self) -> None:
        _ = self.design.model

    def encode(self, tick: int, body: Body) -> Sequence[object]:
        return () if body is None else (body.shape, body.astype("<f8", copy=False).tobytes())

    def decode(self, tick: int, fields: Sequence[Any]) -> Body:
        if not fields:
            return None
        shape, raw = fields
        if not (
            type(raw) is bytes
            and len(shape) <= MOST_AXES
            and all(type(size) is int and 0 <= size <= MOST_FLOATS for size in shape)
            and len(raw) == 8 * math.prod(shape)
        ):
            raise ValueError("an array whose shape does not fit its bytes")
        return np.frombuffer(raw, "<f8").reshape(shape)

    def usual_body(self, tick: int) -> Body:
        return np.zeros(self.design.usual_floats) if self.design.usual_floats else None
