"""Turn a scenario into what a run needs: the design, the check, and the recording's settings."""

import secrets
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dsst_agents import estimators
from dsst_agents.core.inputs import AppliedInput
from dsst_agents.core.progress import announce
from dsst_agents.design.appraisal import Appraisal, forecast_tick
from dsst_agents.design.check import Check, assess
from dsst_agents.design.cost import require_affordable
from dsst_agents.design.explain import loop_notes
from dsst_agents.design.topology import analyse
from dsst_agents.environment.mismatch import actual_notes
from dsst_agents.environment.size import state_size
from dsst_agents.errors import Unsolvable
from dsst_agents.node.codec import Codec
from dsst_agents.protocol.chunks import Clock, Meta
from dsst_agents.protocol.estimator import Design
from dsst_agents.scenario import Scenario, ScenarioLike, as_scenario, scenario_to_dict


class Plan(NamedTuple):
    """A scenario that is ready to run, with its estimator's design and the result of `check`."""

    scenario: Scenario
    design: Design
    check: Check

    def describe(self) -> str:
        """Name the estimator and its sizes, as in "kalman, 22 filters"."""
        return estimators.factory(self.check.tracker, self.scenario.plugin_path).describe(
            self.check
        )

    def meta(self, clock: Clock) -> Meta:
        """Return the settings of a new run, as its recording holds them."""
        scenario, design = self.scenario, self.design
        meta: Meta = {
            "name": scenario.name,
            "clock": clock,
            "tracker": scenario.tracker,
            "n": design.n,
            "p": design.p,
            "outputs": len(scenario.C),
            "inputs": scenario.B.shape[1],
            "unknown_inputs": design.unknown_inputs,
            "dt": scenario.dt,
            "ticks": scenario.ticks,
            "window": self.check.window,
            "rows": self.check.rows,
            "max_attacked": design.s,
            "edges": (design.edges + 1).tolist(),
            "labels": list(scenario.labels),
            "sensors": [list(rows) for rows in scenario.sensors],
            "truth": scenario.simulated,
            "run": secrets.token_hex(4),
            "scenario": scenario_to_dict(scenario),
            "check": self.check.to_dict(),
            "certifies": design.certifies,
        }
        if scenario.absent_directions:
            meta["absent_directions"] = [[i + 1, j + 1] for i, j in scenario.absent_directions]
        if design.signed:
            meta["signed"] = True
        if internals := design.internals:
            meta["internals"] = internals
        if scenario.plugin_path and clock != "simulate":  # for an attack that is named live
            meta["plugin_path"] = list(scenario.plugin_path)
        return meta


def make_plan(scenario: Scenario, force: bool = False) -> Plan:
    """Design the estimator. Unless forced, raise Unsolvable for a scenario that `check` rejects."""
    factory = estimators.factory(scenario.tracker, scenario.plugin_path)
    require_affordable(scenario)
    with np.errstate(all="ignore"):
        announce("analysing the graph")
        network = analyse(
            scenario.nodes, scenario.edges, scenario.edge_weights, scenario.absent_directions
        )
        design, appraisal = factory.plan(scenario, network)
        design, appraisal = _for_the_loop(scenario, design, appraisal)
        appraisal = replace(appraisal, notes=[*appraisal.notes, *actual_notes(scenario)])
        announce("sizing the state and the messages")
        size = state_size(scenario, forecast_tick(scenario))
        verdict = assess(scenario, network, design, appraisal, _message_bytes(design), size)
    if not (verdict.solvable or force):
        raise Unsolvable(f"{scenario.source}: " + "\n".join(verdict.problems))
    return Plan(scenario, design, verdict)


def check(scenario: ScenarioLike) -> Check:
    """Find whether every node can track the state under any attack on s sensors, and how well.

    Parameters
    ----------
    scenario : Scenario, str, path or mapping
        Anything that `load_scenario` takes.

    Returns
    -------
    Check
        It is true if the scenario is solvable. Otherwise its `problems` say why not.

    Examples
    --------
    >>> check("paper-ring").solvable
    True
    """
    return make_plan(as_scenario(scenario), force=True).check


def _for_the_loop(
    scenario: Scenario, design: Design, appraisal: Appraisal
) -> tuple[Design, Appraisal]:
    """Add what a controller or a fed input needs, whatever the estimator."""
    if scenario.tells_input and not isinstance(design.signal, AppliedInput):
        problem = (
            f"The tracker {scenario.tracker} cannot take an input that is not known ahead: its "
            "design has no field `input` with the scenario's `input_at_nodes`."
        )
        appraisal = replace(appraisal, problems=[*appraisal.problems, problem])
    if scenario.controller:
        appraisal = replace(appraisal, notes=[*appraisal.notes, *loop_notes(scenario)])
        if scenario.controller.law:
            design = replace(design, plugin_path=list(scenario.plugin_path))
    return design, appraisal


def _message_bytes(design: Design) -> int:
    """Return the size of the largest frame without faults, late in a long run."""
    model, late = estimators.load_model(design.to_bytes()), 100_000
    return len(Codec(model, 0).encode(late, 0, 0, [], model.usual_body(late), 0.0))
