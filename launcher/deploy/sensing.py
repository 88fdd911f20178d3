"""What a deployment fixes for nodes that read their own sensors, and what it cannot offer them."""

import ipaddress
import math
import time
from contextlib import suppress

from dsst_agents.core.brokers import broker_address
from dsst_agents.errors import InputError
from dsst_agents.protocol.chunks import Meta, wall_tick
from dsst_agents.protocol.roles import RoleSettings, role_name
from dsst_agents.protocol.sensing import Schedule
from dsst_agents.scenario import Scenario
from dsst_agents.scenario.sensing import output_settings, source_settings


def new_schedule(scenario: Scenario, period: float, run: int = 0, lead: float = 0.0) -> Schedule:
    """Put tick 0 at `plant.start`, or else at least `lead` seconds from now.

    That is then a whole number of periods since 1970. So the ticks of a minute are on the minute,
    where loggers mostly take their readings.
    """
    start = math.ceil((time.time() + lead) / period) * period
    return Schedule(
        run, scenario.start.timestamp() if scenario.start else start, period, scenario.ticks
    )


def schedule_of(scenario: Scenario, meta: Meta, lead: float = 0.0) -> Schedule:
    return new_schedule(scenario, wall_tick(meta), int(meta["run"], 16), lead)


def node_settings(scenario: Scenario, meta: Meta, monitored: bool) -> dict[str, RoleSettings]:
    """Return each node's source and output. Without a monitor or an output, it prints."""
    outputs = output_settings(scenario)
    for output in outputs if not (monitored or scenario.output) else ():
        output["stdout"] = True
    both = zip(source_settings(scenario, meta.get("speed", 1.0)), outputs, strict=True)
    return {
        role_name(node): {"source": source, "output": output}
        for node, (source, output) in enumerate(both, 1)
    }


def brokers(scenario: Scenario) -> list[str]:
    sections = scenario.sensor_source, scenario.output
    return [section.mqtt for section in sections if section and section.mqtt]


def refuse_stdin(scenario: Scenario, command: str) -> None:
    if (source := scenario.sensor_source) and not (source.plugin or source.mqtt):
        raise InputError(
            f"{scenario.source}: plant.source: under `{command}` a node has no standard input of "
            "its own; use `dsst deploy`, and start each with `PROGRAM | dsst node DIR`"
        )


def refuse_for_containers(scenario: Scenario) -> None:
    refuse_stdin(scenario, "dsst compose")
    if scenario.output and scenario.output.file:
        raise InputError(
            f"{scenario.source}: output.file: the containers are read-only; use `output: stdout`, "
            "which `docker compose logs` shows, or a broker"
        )
    for url in brokers(scenario):
        local = (host := broker_address(url).host) == "localhost"
        with suppress(ValueError):
            local = ipaddress.ip_address(host).is_loopback
        if local:
            raise InputError(
                f"{scenario.source}: in a container, {url} is that container itself; give the "
                "broker's name or address as other machines reach it"
            )
