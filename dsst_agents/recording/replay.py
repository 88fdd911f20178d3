"""The scenario that repeats a recorded run."""

import copy
from collections.abc import Iterable

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.packing import JsonObject
from dsst_agents.errors import InputError
from dsst_agents.protocol.chunks import Meta, has_source
from dsst_agents.protocol.events import RecordedEvent
from dsst_agents.protocol.life import process_action


def repeating_scenario(
    meta: Meta, recorded: Iterable[RecordedEvent], y: Array, u: Array
) -> JsonObject:
    """Return a scenario mapping from a run's events, and its readings and inputs at each tick."""
    if not (ticks := len(y)):
        raise InputError("the recording holds no ticks, so there is no run to repeat")
    events = []
    for each in recorded:
        event = each.copy()
        del event["origin"]
        action = process_action(event)
        if action and action != "restart":
            # The plant keeps the clock, so the tick that would bring it back never comes.
            event[action] = [who for who in event[action] if who != "plant"]
        if event["at"] < ticks and "stop" not in event and (not action or event[action]):
            events.append(event)
    scenario = {**meta["scenario"], "ticks": ticks, "events": events}
    plugins = any(":" in each.get("attack", each.get("behaviour", "")) for each in events)
    if "plugin_path" in meta and plugins:
        scenario["plugin_path"] = meta["plugin_path"]
    return copy.deepcopy(_with_log(scenario, y, u) if has_source(meta) else scenario)


def _with_log(scenario: JsonObject, y: Array, u: Array) -> JsonObject:
    """Give the scenario the recorded readings as its log, in place of the source."""
    plant = {k: v for k, v in scenario["plant"].items() if k not in ("source", "log_format")}
    plant["log"] = np.where(np.isfinite(y), y, None).tolist()  # type: ignore[call-overload]
    if u.size:
        plant["input"] = {"kind": "table", "values": np.nan_to_num(u).tolist(), "after": "hold"}
    return {key: value for key, value in scenario.items() if key != "output"} | {"plant": plant}
