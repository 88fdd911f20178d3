"""The host of estimators that follow the public protocol: the bundled rivals, and users' own."""

from typing import TYPE_CHECKING, Any

from dsst_agents import plugin
from dsst_agents.core.packing import JsonObject
from dsst_agents.estimators import EstimatorFactory
from dsst_agents.estimators.rivals import RIVALS
from dsst_agents.protocol.estimator import Design, Model
from dsst_agents.protocol.signing import Signer
from dsst_agents.protocol.tampering import Tampering

if TYPE_CHECKING:
    from dsst_agents.design.appraisal import Appraisal
    from dsst_agents.design.topology import Topology
    from dsst_agents.scenario import Scenario


class Hosted(EstimatorFactory):
    """Designs and loads any subclass of `dsst_agents.plugin.Estimator`."""

    names = tuple(RIVALS)
    settings = ("options",)
    partial_samples = True
    hosts = plugin.Estimator

    def plan(self, scenario: "Scenario", topology: "Topology") -> "tuple[Design, Appraisal]":
        from dsst_agents.estimators.hosted.planner import plan

        return plan(scenario, topology)

    def load(self, fields: JsonObject) -> Model[Any]:
        from dsst_agents.estimators.hosted.model import HostedModel

        return HostedModel(fields)

    def tampering(
        self, model: Any, estimator: Any, node: int, now: int, signer: Signer | None
    ) -> Tampering[Any]:
        from dsst_agents.estimators.hosted.tampering import ArrayTampering

        return ArrayTampering()


FACTORY = Hosted
