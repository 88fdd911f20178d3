"""What became of the readings of nodes that read their own sensors."""

from dsst_agents.core.text import node_list
from dsst_agents.protocol.sensing import FATES, Fate
from dsst_agents.protocol.summary import SensorUse
from dsst_agents.recording.arrays import RunArrays

_SKIPPED: dict[Fate, str] = {
    "unreadable": "Unreadable payloads",
    "failed": "Failed calls of the plug-in",
    "mistimed": "Readings whose time was off or in doubt",
    "late": "Readings that came too late",
}


def sensor_use(run: RunArrays) -> list[SensorUse]:
    return [
        {
            "node": node + 1,
            "readings": {fate: run.own_readings.fates[node][fate] for fate in FATES},
            "skew": run.own_readings.largest_skew.get(node),
        }
        for node in range(run.meta["p"])
    ]


def sensor_sentences(run: RunArrays, uses: list[SensorUse]) -> list[str]:
    """Say which readings were skipped, which sensors gave none, and whether clocks disagreed."""
    sentences = []
    for fate, subject in _SKIPPED.items():
        if counts := {use["node"]: use["readings"][fate] for use in uses if use["readings"][fate]}:
            sentences.append(f"{subject}: {sum(counts.values()):,}, at {node_list(list(counts))}.")
    sensing = [use for use in uses if run.meta["sensors"][use["node"] - 1]]
    if silent := [use["node"] for use in sensing if not use["readings"]["used"]]:
        sentences.append(f"No reading was used at {node_list(silent)}.")
    if worst := max((use["skew"] or 0.0 for use in uses), default=0.0):
        limit = run.meta["scenario"]["plant"]["source"]["skew"] / run.meta.get("speed", 1.0)
        allowed = f"; {limit:.2g} s is allowed" if limit else ""
        sentences.append(f"Neighbours' clocks were measured up to {worst:.2g} s apart{allowed}.")
    return sentences
