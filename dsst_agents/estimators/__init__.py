"""The estimators, each a package behind the protocol of `agent.protocol`.

A package has `model.load`, which makes its Model from a stored design, and `planner.plan`, a
`Planner`. They are imported on use, so a node loads one estimator and none of the design code.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dsst_agents.core.packing import unpack
from dsst_agents.protocol.estimator import Model

if TYPE_CHECKING:
    from dsst_agents.design.appraisal import Planner

_PACKAGES = {"kalman": "kalman"}  # by tracker
_OTHERWISE = "window"  # it runs `consensus`, `paper` and the trackers that users plug in


def _module(tracker: str, name: str) -> Any:
    return import_module(f"{__name__}.{_PACKAGES.get(tracker, _OTHERWISE)}.{name}")


def planner(tracker: str) -> "Planner":
    return _module(tracker, "planner").plan


def load_model(design: bytes) -> Model[Any]:
    """From `Design.to_bytes`."""
    values = unpack(design)
    return _module(values["tracker"], "model").load(values)
