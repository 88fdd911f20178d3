"""The tables and texts that `check`, `fit`, `status` and the end of a run print."""

import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, cast

from rich.console import Console
from rich.table import Table
from rich.text import Text

from dsst_agents.core.text import number, percent
from dsst_agents.protocol.linkstats import RANKS
from dsst_agents.protocol.status import NodeStatus, RunStatus
from dsst_agents.protocol.summary import FinalNode, Incident, LinkSummary, Summary, TotalTraffic
from dsst_agents.recording.incidents import by_urgency
from dsst_agents.recording.measures import WORKING_NAMES, shown_status
from dsst_agents.recording.names import Quantity
from dsst_agents.recording.pace import pace_found, shortage
from launcher.display.wording import (
    caution,
    describe_event,
    duration,
    listing,
    name_nodes,
    node_remarks,
    staleness,
)

if TYPE_CHECKING:
    from dsst_agents.design.check import Check
    from dsst_agents.fitting.validation import Figures

Node = NodeStatus | FinalNode

COLOURS = {
    "tracking": "green",
    "unverified": "blue",
    "starting": "cyan",
    "coasting": "yellow",
    "lost": "red",
    "down": "bright_black",
    "captured": "magenta",
}
RATINGS = {"good": "green", "caution": "yellow", "bad": "red"}
_URGENT = ("failure", "promise", "outside-bound")  # incidents that are printed in red
_ROWS = 40  # nodes or events in a summary, so that it fits on a screen
_RECENT_INCIDENTS = 10  # in a status, below its table
_SIZES = 8  # distinct sizes of the smallest named bias that are listed; more are given as a range
_WORST_LINKS = 3  # a summary shows only these, unless --links asks for all

_FIT_HEADS = "node", "spread", "missed by", "noise", "calibration", "smallest bias named"
_FIT_LEGEND = (
    "Spread is a sensor's standard deviation in the log. It is missed by that much, on the "
    "held-out ticks, when predicted from the other sensors alone."
)


def console(stderr: bool = False) -> Console:
    """Return a console that reads nothing as markup, since names and labels are the user's text."""
    out = Console(stderr=stderr, markup=False, highlight=False, emoji=False)
    if not out.is_terminal:
        out.width = 200
    return out


def plain(text: str, style: str = "") -> Text:
    return Text("".join(c if c.isprintable() else " " for c in text), style)


def _table(*columns: str) -> Table:
    return Table(*columns, box=None, pad_edge=False, header_style="bold")


def node_table(
    nodes: Sequence[Node], truth: bool, most: int | None = None, pids: bool = False
) -> Table:
    """Make a row for each node. If there are more than `most`, keep those in trouble."""
    measure = "error" if truth else "disagreement"
    residual = [] if truth else ["sensor residual"]
    table = _table("node", *["pid"] * pids, "status", measure, *residual, "bound", "suspects", "")
    shown = nodes
    if most is not None and len(nodes) > most:
        urgent = sorted(
            nodes, key=lambda n: (shown_status(n) in WORKING_NAMES, not n.get("spoofed"))
        )
        shown = sorted(urgent[: max(1, most - 1)], key=lambda node: node["id"])
        table.caption, table.caption_justify = f"and {len(nodes) - len(shown)} more", "left"
    for node in shown:
        table.add_row(
            plain(f"{node['id']} {node.get('label', '')}".strip()),
            *[number(cast(NodeStatus, node).get("pid"))] * pids,
            Text(shown_status(node), COLOURS[shown_status(node)]),
            number(node.get("error") if truth else node.get("disagreement")),
            *[number(node.get("sensor_residual"))] * len(residual),
            number(node.get("bound")),
            name_nodes(node["suspects"]) if node.get("suspects") else "-",
            node_remarks(node),
        )
    return table


def tally(nodes: Sequence[Node]) -> str:
    statuses = [shown_status(node) for node in nodes]
    return ", ".join(f"{statuses.count(name)} {name}" for name in COLOURS if name in statuses)


def incident_line(incident: Incident) -> Text:
    return plain(incident["text"], "bold red" if incident["kind"] in _URGENT else "yellow")


def print_incidents(found: Sequence[Incident], most: int | None = None) -> None:
    """Print a sentence for each, in the order in which they began; or for the `most` urgent."""
    out, shown = console(), by_urgency(found)[:most]
    for incident in sorted(shown, key=lambda each: each["from"]):
        out.print(incident_line(incident), soft_wrap=True)
    if more := len(found) - len(shown):
        out.print(f"and {more} more; --json has all the incidents")


def print_status(status: RunStatus) -> None:
    out = console()
    name = status.get("name", "run")
    found = by_urgency(status.get("incidents", ()))
    failure = [each for each in found if each["kind"] == "failure"]
    print_incidents(failure)
    out.print(plain(f"{name}, tick {number(status['tick'])}: {tally(status['nodes'])}"))
    if status.get("stale"):
        out.print(staleness(status), style="yellow", soft_wrap=True)
    out.print(node_table(status["nodes"], status.get("truth", True), pids=True))
    print_incidents(found[len(failure) :], _RECENT_INCIDENTS)
    for role, process in (("plant", status.get("plant")), ("monitor", status.get("monitor"))):
        if process:
            out.print(f"{role}: {process['state']}, pid {number(process['pid'])}")
    if "max_attacked" in status and (text := caution(status, status["max_attacked"])):
        out.print(text, style="yellow", soft_wrap=True)
    if diagnosis := status.get("diagnosis"):
        out.print(diagnosis["text"], style="yellow", soft_wrap=True)
    if found_pace := pace_found(status):
        out.print(f"automatic speed: {found_pace}")
    if advice := shortage(status):
        out.print(advice, style="yellow", soft_wrap=True)
    if outlook := status.get("recording_outlook"):
        out.print(outlook, soft_wrap=True)
    if status.get("web"):
        out.print(f"dashboard: {status['web']}", soft_wrap=True)
    if status.get("recording_error"):
        out.print(status["recording_error"], style="red", soft_wrap=True)


def print_check(check: "Check") -> None:
    from dsst_agents.estimators import factory

    out = console()
    answer = "solvable" if check.solvable else "not solvable"
    answer += "" if check.proven or not check.solvable else " (sampled, not proven)"
    caveat = _caveat(check) if check.solvable else ""
    colour = "yellow" if caveat else "green" if check.solvable else "red"
    out.print(plain(f"{check.name}: {answer}{caveat}", f"bold {colour}"), soft_wrap=True)
    for problem in check.problems:
        out.print(plain(problem), soft_wrap=True)
    weakest = {}
    if check.weakest_mode:
        seen = len(check.weakest_sensors)
        weakest["weakest mode"] = (
            f"the eigenvalue {check.weakest_mode}, seen by {seen} sensor{'s' * (seen != 1)}"
        )
    largest = check.max_attacked_possible if check.max_attacked_possible >= 0 else "none"
    connected = f"at most {check.diameter} hops apart" if check.connected else "not connected"
    one_way = f" ({check.one_way_links} one-way)" if check.one_way_links else ""
    rows = {
        "network": f"{check.nodes} nodes, {check.edges} links{one_way}, {connected}",
        "states": str(check.states),
        "attacked sensors s": f"{check.max_attacked} (largest possible: {largest})",
        "captured nodes": _captured(check),
        "sparse detectability": _sparse_detectability(check),
        **weakest,
        **factory(check.tracker).figures(check),
        "bytes per message": f"at most {check.bytes_per_message}",
    }
    if check.expected_bound is not None:
        rows["expected error"] = f"{number(check.expected_error)} at a typical node"
        rows["expected bound"] = (
            f"{number(check.expected_bound)}, which a node states for its error"
        )
    if check.solvable and check.risk:
        rows["risk"] = (
            f"at most {check.risk:.2g} for a node and a tick, with a bound at "
            f"{check.bound_sigmas:.2f} standard deviations"
        )
    if check.alert_limit is not None:
        share = check.under_alert_limit
        rows["alert limit"] = f"{check.alert_limit:g}; " + (
            "there is no forecast of the bound"
            if share is None
            else f"expect a bound within it on {percent(share)} of the ticks"
        )
    if check.solvable and check.false_alarms:
        rows["false alarms"] = (
            f"at most {check.false_alarms:.2g} for a node and a tick, with tests at "
            f"{check.naming_sigmas:.2f} standard deviations"
        )
    if check.expected_bound is not None:
        rows["smallest bias named"] = _smallest_named(check.smallest_named, check.sensor_units)
        rows[""] = "(a constant lie of that size makes its sensor a suspect)"
    table = Table.grid(padding=(0, 2))
    for row in rows.items():
        if not row[1].startswith("- "):
            table.add_row(*map(plain, row))
    out.print()
    out.print(table)
    for note in check.notes:
        out.print(plain(f"note: {note}"), soft_wrap=True)


def _caveat(check: "Check") -> str:
    """Return the qualification that must follow the word "solvable", if there is one."""
    largest = check.max_attacked_measured
    measured = "" if largest is None else f" (the modes are measured up to s = {largest})"
    if not check.sensors_used:
        return f", but no sensor is used{measured}"
    return f", but the bound rests on the model{measured}" if measured else ""


def _captured(check: "Check") -> str:
    covered = "covered: s counts them too"
    if not check.captures_covered:
        covered = "not covered; that needs kalman with security.signed"
    if check.max_captured is None:
        return covered
    stands = f"{'' if check.max_captured_exact else 'at least '}{check.max_captured}"
    cut = f"; capturing {name_nodes(check.cut_nodes)} would cut it" if check.cut_nodes else ""
    return f"{covered}. The graph stands {stands}{cut}"


def _sparse_detectability(check: "Check") -> str:
    spare = check.sparse_detectability
    if spare < 0:
        return "none: a mode that does not decay is seen by no sensor"
    if not check.weakest_mode:
        return f"{spare}, as every mode decays or has a trusted sensor"
    return f"{spare}: the plant stays detectable without any {spare} of its sensors (2s needed)"


def _smallest_named(sizes: Sequence[float | None], units: Sequence[str]) -> str:
    """List the nodes for each size of bias, or give the range if there are many sizes."""
    named = {node: size for node, size in enumerate(sizes, 1) if size is not None}
    never = [node for node in range(1, len(sizes) + 1) if node not in named]
    if not named:
        return "none, at any node"
    by_size: dict[str, list[int]] = {}
    for node in sorted(named, key=named.__getitem__):
        by_size.setdefault(f"{named[node]:.2g} {units[node - 1]}".rstrip(), []).append(node)
    parts = [f"{size} at {name_nodes(sorted(nodes))}" for size, nodes in by_size.items()]
    text = "; ".join(parts)
    if len(parts) > _SIZES:
        text = f"from {parts[0]} to {parts[-1]}; --json has each node's"
    return text + (f"; none at {listing(never)}" if never else "")


def print_summary(summary: Summary, all_links: bool = False) -> None:
    out = console()
    if summary["nodes"]:
        out.print(node_table(summary["nodes"], summary["truth"], _ROWS))
    if summary["events"]:
        table = _table("tick", "event", "ticks to recover")
        for entry in summary["events"][-_ROWS:]:
            ticks = entry["ticks_to_recover"]
            event = plain(describe_event(entry))
            table.add_row(str(entry["at"]), event, "did not" if ticks is None else str(ticks))
        out.print()
        out.print(table)
    if summary["links"]:
        out.print()
        out.print(_link_table(summary, all_links))
    missed = summary["missed_deadlines"]
    if summary["clock"] == "realtime":
        out.print(f"Missed deadlines: {missed['count']} ({missed['share'] or 0:.2%})")
    for note in summary["notes"]:
        out.print(plain(f"note: {note}"), soft_wrap=True)
    if summary.get("recording"):
        out.print(f"Recording: {summary['recording']}", soft_wrap=True)
    out.print()
    out.print(plain(summary["verdict"], f"bold {RATINGS[summary['rating']]}"), soft_wrap=True)


def _link_table(summary: Summary, all_links: bool) -> Table:
    def trouble(link: LinkSummary) -> tuple[int, float]:
        return link["lost"] + link["late"] + link["dropped"], link["latency"]["p99"] or 0

    links = summary["links"]
    if not all_links:
        links = [
            k for k in sorted(links, key=trouble, reverse=True)[:_WORST_LINKS] if any(trouble(k))
        ]
    table = _table(
        "link", "latency p50", "p90", "p99", "messages", "late", "lost", "dropped", "bytes/tick"
    )
    rows: list[tuple[str, TotalTraffic]] = [(f"all {len(summary['links'])}", summary["totals"])]
    for name, link in rows + [(f"{link['from']} to {link['to']}", link) for link in links]:
        table.add_row(
            name,
            *(duration(link["latency"][rank]) for rank in RANKS),
            *(str(link[count]) for count in ("messages", "late", "lost", "dropped")),
            f"{link['bytes_per_tick'] or 0:.0f}",
        )
    return table


def _who_checks_whom(figures: "Figures") -> list[str]:
    sensors = figures["sensors"]
    names = [each["name"] or each["label"] or f"sensor {k + 1}" for k, each in enumerate(sensors)]

    def these(places: list[int]) -> str:
        return ", ".join(names[k - 1] for k in places)

    lines = [
        f"{name} is checked by {these(each['checked_by']) or 'its own past only'}."
        for name, each in zip(names, sensors, strict=True)
    ]
    if figures["groups"]:
        lines.append(
            "Within each of these groups, only the jump with which a bias starts tells the sensors "
            "apart. Without a clear one, nodes report one of the group:"
        )
    return lines + [f"  {these(group)}" for group in figures["groups"]]


def print_fit(figures: "Figures", out: Path) -> None:
    order = str(figures["states"])
    if len(tried := figures["miss_by_order"]) > 1:
        order += "; typical miss by order: " + ", ".join(
            f"{n}: {number(miss)}" for n, miss in tried.items()
        )
    lines = {
        "ticks": "{ticks} of {dt:g} s; the last {held_out} held out".format_map(figures),
        "states": order,
        "eigenvalues": ", ".join(figures["eigenvalues"]),
        "prediction": f"the others explain {figures['explained']:.1%} of a sensor's variance",
        "on held-out ticks": f"tracking on {figures['tracking_share']:.1%}; an honest sensor "
        f"suspected on {figures['suspected_share']:.1%}",
        "false alarms": f"on {figures['alarm_share']:.1%} of held-out ticks, where "
        f"{100 * figures['false_alarms']:g}% are allowed",
        "attacked sensors s": f"{figures['max_attacked']} (largest possible: "
        f"{figures['max_attacked_possible']})",
    }
    if figures["inputs"]:
        lines["known inputs"] = ", ".join(figures["inputs"])
    summary = Table.grid(padding=(0, 2))
    for name, line in lines.items():
        summary.add_row(name, plain(line))
    sensors = Table(*_FIT_HEADS, box=None, pad_edge=False)
    for each in figures["sensors"]:
        sizes = each["spread"], each["miss"], each["noise"], each["calibration"]
        named = "none" if each["smallest_named"] is None else number(each["smallest_named"])
        name = Quantity(each["name"] or each["label"], each["unit"]).heading
        sensors.add_row(plain(f"{each['node']} {name}"), *map(number, sizes), named)
    shown = console()
    for part in (summary, "", sensors, ""):
        shown.print(part)
    notes = [f"note: {note}" for note in figures["notes"]]
    for line in (_FIT_LEGEND, "", *_who_checks_whom(figures), *[""] * bool(notes), *notes):
        shown.print(plain(line), soft_wrap=True)
    shown.print()
    shown.print(plain(f"Wrote {out}. Next: dsst simulate {shlex.quote(str(out))}"), soft_wrap=True)
