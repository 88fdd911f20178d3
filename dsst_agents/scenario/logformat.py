"""`plant.log_format`: how to read whichever log a scenario is given."""

from typing import Any, NamedTuple

from dsst_agents.formats.literals import as_list
from dsst_agents.formats.problems import at
from dsst_agents.scenario import schema
from dsst_agents.scenario.fields import validate


class Formatted(NamedTuple):
    """A log in any form that `plant.log` takes, with the scenario's way to read it."""

    log: Any
    format: schema.LogFormat


def with_log_format(plant: schema.Plant) -> schema.Plant:
    """Attach `log_format` to the log, and make the log the input's table too if it holds that."""
    if plant.log_format is None:
        return plant
    with at("log_format"):
        log = Formatted(plant.log, validate(schema.LogFormat, plant.log_format))
    if plant.log is None:
        return plant
    logged = plant.input is None and log.format.inputs is not None and as_list(log.format.inputs)
    return plant.model_copy(update={"log": log, "input": log if logged else plant.input})
