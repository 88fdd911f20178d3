"""Reading and checking scenario files, and the matrices, graphs and logs that they name."""

from dsst_agents.protocol.presets import LINK_PRESETS
from dsst_agents.scenario.bundled import bundled_scenarios, starter_scenario
from dsst_agents.scenario.events import parse_event
from dsst_agents.scenario.export import dump_scenario, scenario_to_dict
from dsst_agents.scenario.load import ScenarioLike, as_scenario, load_scenario
from dsst_agents.scenario.loaded import Scenario
from dsst_agents.scenario.overrides import parse_override
from dsst_agents.scenario.schema import json_schema

__all__ = [
    "LINK_PRESETS",
    "Scenario",
    "ScenarioLike",
    "as_scenario",
    "bundled_scenarios",
    "dump_scenario",
    "json_schema",
    "load_scenario",
    "parse_event",
    "parse_override",
    "scenario_to_dict",
    "starter_scenario",
]
