"""The paper's method: one noiseless trajectory, fitted to a window of samples.

y -> window -> sanity check -> phi -> tracker (W, b, eta) -> decoder -> estimate and bound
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


class Window(EstimatorFactory):
    """Designs and loads `consensus`, `paper` and plug-in trackers of averages."""

    names = ("consensus", "paper")
    settings = ("window", "rows", "decoder", "epsilon")
    hosts = object  # any other plug-in is a tracker of averages

    @classmethod
    def settings_for(cls, tracker: str) -> tuple[str, ...]:
        own = ("compression", "gains", "weights", "witness", "record")
        return cls.settings + (own if tracker == "paper" else ())

    def plan(self, scenario: "Scenario", topology: "Topology") -> "tuple[Design, Appraisal]":
        from dsst_agents.estimators.window.planner import plan

        return plan(scenario, topology)

    def load(self, fields: JsonObject) -> Model[Any]:
        from dsst_agents.estimators.window.model import load

        return load(fields)

    def tampering(
        self, model: Any, estimator: Any, node: int, now: int, signer: Signer | None
    ) -> Tampering[Any]:
        from dsst_agents.estimators.window.tampering import SumTampering

        return SumTampering(model.geometry, getattr(estimator, "witness", estimator))

    def sizes(self, check: "Check") -> str:
        return f"{check.rows} rows, window {check.window}"

    def figures(self, check: "Check") -> dict[str, str]:
        holds = "holds" if check.assumption_6 else "fails"
        does = "converges" if check.assumption_6 else "diverges"
        if check.tracker != "paper":
            does = f"would {does[:-1]}"
        paper = f"{does}, by a factor of {check.paper_rate:.6g} a tick (its Assumption 6 {holds})"
        return {
            "rows": f"{check.rows} sums of sensors, which messages carry in place of readings",
            "  from those alone": f"{number(check.sparse_detectability_with_D)} is the sparse "
            "detectability that remains",
            "window": f"{check.window} samples, on which each estimate rests",
            "tracker": check.tracker,
            "the paper's tracker": "needs links that work both ways"
            if check.one_way_links
            else paper,
            "ticks to converge": f"{number(check.ticks_to_converge)} after the first full window",
            "noise gain": f"{number(check.noise_gain)} times a sensor's noise can reach the error",
        }


FACTORY = Window
