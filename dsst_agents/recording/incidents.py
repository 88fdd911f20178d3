"""The incidents of a run as users see them: with names, units and clock times."""

import csv
import io
import math
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import get_args

from dsst_agents.core.text import listed
from dsst_agents.diagnosis.declared import Declared
from dsst_agents.protocol.chunks import Meta
from dsst_agents.protocol.summary import Charge, Incident, Kind, Part
from dsst_agents.recording.accusations import Witnesses
from dsst_agents.recording.excess import excess_text
from dsst_agents.recording.export import csv_cell, write_whole
from dsst_agents.recording.findings import Finding
from dsst_agents.recording.measures import finite
from dsst_agents.recording.names import Names, Quantity

_KINDS = get_args(Kind)
_HEADINGS = "kind,nodes,from,to,size,unit,name,from_time,to_time,ongoing,text"
_WITH_UNIT = ("sensor", "one-of", "failure", "beyond-model")  # the kinds whose size has one
_PARTS = 4  # of a split network that a sentence describes
_WITNESSES = 6  # a sentence names this many, and only counts more
_DEEDS: dict[Charge, str] = {
    "forged": "sent samples that their sources had not signed",
    "two-faced": "signed two readings for one tick",
    "named": "gave values that did not fit",
    "one-of": "gave values that did not fit",
}


def incidents(
    findings: Iterable[Finding], meta: Meta, model: Declared | None, ticks: int
) -> list[Incident]:
    """Describe the findings of a run that has lasted `ticks`, in the order in which they began."""
    names, described = Names(meta), []
    for each in sorted(_together(findings), key=lambda each: (each.start, _KINDS.index(each.kind))):
        ongoing, number = each.stop >= ticks, None if each.entry is None else each.entry + 1
        of_sensor = each.kind in ("sensor", "one-of")
        incident: Incident = {
            "kind": each.kind,
            "nodes": each.nodes,
            "from": each.start,
            "to": each.stop - 1,
            "size": each.size,
            "sigmas": _sigmas(each, model) if of_sensor else None,
            "ongoing": ongoing,
            "reading": number if of_sensor or each.detail == "reading" else None,
            "state": None if of_sensor or each.detail == "reading" else number,
            "text": _sentence(each, meta, names, ongoing),
        }
        if each.parts:
            incident["parts"] = each.parts
        if each.witnesses:
            incident["witnesses"] = each.witnesses
        described.append(incident)
    return described


def _sigmas(lie: Finding, model: Declared | None) -> float | None:
    """Return a lie's size in standard deviations of its sensor's noise, if that has any."""
    if model is None or lie.size is None or lie.entry is None or not model.measurement[lie.entry]:
        return None
    return finite(abs(lie.size) / float(model.measurement[lie.entry]))


def _together(findings: Iterable[Finding]) -> list[Finding]:
    """Join the nodes that were down, or accused without confirmation, alike and at one time."""
    others = []
    alike: dict[str, list[Finding]] = defaultdict(list)
    for each in findings:
        if each.kind in ("down", "unconfirmed") and len(each.nodes) == 1:
            alike[repr(each._replace(nodes=[]))].append(each)
        else:
            others.append(each)
    return others + [
        same[0]._replace(nodes=sorted(each.nodes[0] for each in same)) for same in alike.values()
    ]


def by_urgency(found: Iterable[Incident]) -> list[Incident]:
    """Sort by kind, with a failed plant first. Then come the ongoing, the large and the long."""

    def rank(each: Incident) -> tuple[int, bool, float, int]:
        sigmas = math.inf if each["sigmas"] is None else each["sigmas"]
        return _KINDS.index(each["kind"]), not each["ongoing"], -sigmas, each["from"] - each["to"]

    return sorted(found, key=rank)


def failed_at(found: Iterable[Incident]) -> int | None:
    return min((each["from"] for each in found if each["kind"] == "failure"), default=None)


def write_csv(found: Iterable[Incident], meta: Meta, path: Path, force: bool) -> None:
    """Write a row for each incident. The times are clock times, or else seconds since tick 0."""
    names, text = Names(meta), io.StringIO()
    table = csv.writer(text)
    table.writerow(_HEADINGS.split(","))
    for each in found:
        subject = Quantity("", "")
        if each["reading"]:
            subject = names.readings[each["reading"] - 1]
        elif each["state"]:
            subject = names.states[each["state"] - 1]
        ticks = each["from"], each["to"]
        times = [names.when(k) if names.start else f"{k * meta['dt']:.12g}" for k in ticks]
        unit = subject.unit if each["kind"] in _WITH_UNIT else ""
        nodes = " ".join(map(str, each["nodes"]))
        row = each["kind"], nodes, *ticks, each["size"], unit, subject.name, *times
        table.writerow(map(csv_cell, [*row, int(each["ongoing"]), each["text"]]))
    # Excel needs the mark to read a unit such as °C.
    data = text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig")
    write_whole(path, lambda file: file.write(data), force)


def _sentence(finding: Finding, meta: Meta, names: Names, ongoing: bool) -> str:
    start, detail = finding.start, finding.detail
    when = f"from {names.when(start)} on" if ongoing else names.period(start, finding.stop - 1)
    everyone = len(finding.nodes) == meta["p"] > 1
    nodes = "all nodes" if everyone else names.nodes(finding.nodes)
    were = f"{nodes} {'was' if len(finding.nodes) == 1 else 'were'}"
    match finding.kind:
        case "failure":
            return _failure(finding, meta, names)
        case "sensor" | "one-of":
            return _lie(finding, meta, names, when)
        case "lying-node":
            text = f"{nodes} lied {when}: it {_deeds(finding.witnesses or {}, names)}"
        case "unconfirmed":
            text = _unconfirmed(finding, names, when)
        case "promise" | "outside-bound":
            error = "beyond any number" if finding.size is None else f"of up to {finding.size:.2g}"
            text = f"{were} outside the stated bound {when}, with an error {error}"
            if finding.kind == "promise":
                text += ", although the conditions of the promise held"
        case "beyond-model":
            text = excess_text(names, detail, finding.entry or 0, finding.size, when)
        case "unexplained":
            text = f"{'the nodes' if everyone else nodes} could not explain the data {when}"
        case "split":
            text = f"the network was split {when}: {_beliefs(finding, names)}"
        case "lost":
            text = f"{were} lost {when}" + f" ({detail})" * bool(detail)
        case "down":
            text = f"{were} down {when} ({detail})"
        case "gap":
            lacking = [f"the reports of {nodes}"] * bool(finding.nodes) + [detail] * bool(detail)
            text = (
                f"the recording lacks {' and '.join(lacking)} {when}, so nothing is checked there"
            )
    return f"{text[0].upper()}{text[1:]}."


def _failure(finding: Finding, meta: Meta, names: Names) -> str:
    index, tick = finding.entry or 0, finding.start
    state = names.states[index]
    when = f"tick {tick}" + f" ({names.when(tick)})" * (names.start is not None)
    reached = "overflowed"
    if finding.size is not None:
        origin = " from the reference" * ("controller" in meta["scenario"])
        reached = f"reached {state.amount(abs(finding.size) if origin else finding.size)}{origin}"
    if finding.detail == "diverges":
        return f"The plant failed: it diverged from {when}, and {state.name} {reached}."
    limit = f"{meta['scenario']['plant']['limits'][index]:g} {state.unit}".rstrip()
    return f"The plant failed at {when}: {state.name} left its limit of {limit}, and {reached}."


def _lie(finding: Finding, meta: Meta, names: Names, when: str) -> str:
    size, row = finding.size, finding.entry
    amount = "" if size is None or row is None else names.readings[row].amount(abs(size))
    if finding.detail == "misfit":
        return (
            f"The readings did not behave as in the fitted log {when}. The data points to no one "
            "sensor, so the plant itself may have changed."
        )
    if finding.kind == "one-of":
        group = listed([names.label(node) or node for node in finding.nodes])
        by = f" The largest difference from the estimate was {amount}." if amount else ""
        text = f"At least one of the sensors {group} was wrong {when}"
        return f"{text}, and the data cannot tell which.{by}"
    node = finding.nodes[0]
    subject = names.label(node) or f"Sensor {node}"
    if row is not None and names.readings[row].name != f"y{row + 1}":
        subject = names.readings[row].name
    elif row is not None and len(meta["sensors"][node - 1]) > 1:
        subject = f"y{row + 1} of {names.nodes([node])}"
    if finding.detail == "invalid":
        return f"{subject} gave readings that were not finite numbers {when}."
    if size is None:
        return f"{subject} was at fault {when}, by an amount that could not be measured."
    if finding.detail == "steady":
        return f"{subject} read {amount} {'high' if size > 0 else 'low'} {when}."
    return f"{subject} was off by up to {amount} {when}."


def _deeds(witnesses: Witnesses, names: Names) -> str:
    """Say what a node did. That its values did not fit adds nothing to what signatures show."""
    return ", and ".join(
        f"{_DEEDS[charge]}, as {_some(nodes, names)} saw"
        for charge, nodes in witnesses.items()
        if charge != "named" or len(witnesses) == 1
    )


def _unconfirmed(finding: Finding, names: Names, when: str) -> str:
    accused, claims = names.nodes(finding.nodes), []
    for charge, nodes in (finding.witnesses or {}).items():
        who = f"one of {accused}" if charge == "one-of" else accused
        claims.append(f"{_some(nodes, names)} said that {who} {_DEEDS[charge]}")
    return f"{when}, {', and '.join(claims)}. That is not confirmed"


def _some(nodes: list[int], names: Names) -> str:
    return names.nodes(nodes) if len(nodes) <= _WITNESSES else f"{len(nodes)} nodes"


def _beliefs(finding: Finding, names: Names) -> str:
    def belief(part: Part) -> str:
        text = f"{names.nodes(part['nodes'])} {'was' if len(part['nodes']) == 1 else 'were'}"
        text += f" {part['status']}"
        text += "" if part["bound"] is None else f" within {part['bound']:.2g}"
        return (
            f"{text} and suspected {names.nodes(part['suspects']) if part['suspects'] else 'none'}"
        )

    parts = sorted(finding.parts or [], key=lambda part: -len(part["nodes"]))
    clauses = [belief(part) for part in parts[:_PARTS]]
    clauses += [f"there were {len(parts) - _PARTS} more parts"] * (len(parts) > _PARTS)
    apart = "" if finding.size is None else f". Their estimates differed by {finding.size:.2g}"
    return "; ".join(clauses) + apart
