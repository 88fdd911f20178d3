"""From a scenario to what a run needs: the design, the check, and the recording's settings."""

import secrets
from typing import Any, NamedTuple

import numpy as np

from dsst_agents.agent.messages import Message, Partial
from dsst_agents.agent.model import Model
from dsst_agents.agent.node import averaging_tracker
from dsst_agents.design.build import study
from dsst_agents.design.check import Check, assess
from dsst_agents.design.model import Design
from dsst_agents.errors import Unsolvable
from dsst_agents.runtime.wire import Codec
from dsst_agents.scenario import Scenario, scenario_to_dict


class Plan(NamedTuple):
    scenario: Scenario
    design: Design
    check: Check

    def meta(self, clock: str) -> dict[str, Any]:
        """The settings of a new run, as its recording holds them."""
        scenario, design = self.scenario, self.design
        return {
            "name": scenario.name,
            "clock": clock,
            "tracker": scenario.tracker,
            "n": design.n,
            "p": design.p,
            "outputs": len(scenario.C),
            "dt": scenario.dt,
            "ticks": scenario.ticks,
            "window": design.window,
            "rows": design.v,
            "max_attacked": design.s,
            "edges": (design.edges + 1).tolist(),
            "labels": list(scenario.labels),
            "sensors": [list(rows) for rows in scenario.sensors],
            "truth": scenario.log is None and not scenario.live,
            "run": secrets.token_hex(4),
            "scenario": scenario_to_dict(scenario),
            "check": self.check.to_dict(),
        }


def make_plan(scenario: Scenario, force: bool = False) -> Plan:
    """Raises Unsolvable for a scenario that `check` rejects, unless forced."""
    with np.errstate(all="ignore"):
        result = study(scenario)
        verdict = assess(scenario, result, _message_bytes(result.design))
    if not (verdict.solvable or force):
        raise Unsolvable(f"{scenario.source}: " + "\n".join(verdict.problems))
    return Plan(scenario, result.design, verdict)


def check(scenario: Scenario) -> Check:
    """Whether every node can track the state under any attack on s sensors, and how well.

    >>> import dsst_agents as dsst
    >>> dsst.check(dsst.load_scenario("ieee14")).solvable
    True
    """
    return make_plan(scenario, force=True).check


def _message_bytes(design: Design) -> int:
    """The size of a frame that speaks for every node, late in a long run."""
    model, tracker, late = Model(design), averaging_tracker(design), 100_000
    rows = np.zeros((model.v, model.width))
    partial = Partial((1 << model.p) - 1, model.sensors, 0, 0, late - design.depth, 0, 1.0, rows)
    payload = rows[:, :-1] if tracker else None
    codec = Codec(model, 0, 1, tracker is not None)
    return len(codec.encode(Message(late, 0, 0, [], partial, payload), 0.0))
