from dsst_agents.design.topology import Topology
from dsst_agents.scenario.loaded import Scenario


def require_affordable_window(scenario: Scenario, network: Topology, N: int, m: int) -> None:
    pass
