"""The estimator `kalman`: a bank of Kalman filters at every node, for plants with process noise.

    samples -> flooded to all nodes -> core bank, standby bank -> bound, suspects
                                    -> the newest samples      -> estimate

Equation numbers in this package are those of docs/kalman.md. docs/proof.md proves the bound.
"""

from typing import TYPE_CHECKING, Any

from dsst_agents.core.packing import JsonObject
from dsst_agents.core.text import number
from dsst_agents.estimators import EstimatorFactory
from dsst_agents.protocol.estimator import Design, Model
from dsst_agents.protocol.signing import Signer
from dsst_agents.protocol.tampering import Tampering

if TYPE_CHECKING:
    from dsst_agents.design.appraisal import Appraisal
    from dsst_agents.design.check import Check
    from dsst_agents.design.topology import Topology
    from dsst_agents.scenario import Scenario


class Kalman(EstimatorFactory):
    """Designs and loads the estimator `kalman`."""

    names = ("kalman",)
    settings = ("detector",)
    partial_samples = True
    allows_timing_errors = True

    def plan(self, scenario: "Scenario", topology: "Topology") -> "tuple[Design, Appraisal]":
        from dsst_agents.estimators.kalman.planner import plan

        return plan(scenario, topology)

    def load(self, fields: JsonObject) -> Model[Any]:
        from dsst_agents.estimators.kalman import design, model, signed

        stored = design.Design.from_fields(fields)
        return signed.SignedModel(stored) if stored.signed else model.KalmanModel(stored)

    def tampering(
        self, model: Any, estimator: Any, node: int, now: int, signer: Signer | None
    ) -> Tampering[Any]:
        from dsst_agents.estimators.kalman.tampering import EntryTampering, SampleTampering

        if signer:
            return EntryTampering(model.system, signer, now)
        return SampleTampering(model.system, node)

    def sizes(self, check: "Check") -> str:
        return f"{check.filters} filter{'s' * (check.filters != 1)}"

    def figures(self, check: "Check") -> dict[str, str]:
        first = f"{number(check.ticks_to_converge)} ticks after the start, or sooner"
        return {**super().figures(check), "first estimate": first}


FACTORY = Kalman
