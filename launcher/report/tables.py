"""The report's tables and its copy of the scenario, as plain text."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from dsst_agents.catalogue import bundled_factories
from dsst_agents.core.text import number, percent
from dsst_agents.protocol.chunks import Meta
from dsst_agents.protocol.linkstats import RANKS, Count, Rank
from dsst_agents.protocol.reports import WORKING, Status
from dsst_agents.protocol.summary import Recovery, TotalTraffic
from dsst_agents.recording.measures import WORKING_NAMES, median, shown_status, stretches
from dsst_agents.recording.pace import pace_found
from dsst_agents.scenario import dump_scenario
from launcher.display.wording import describe_event, duration, listing, node_remarks
from launcher.report.subject import Episode, Subject, ever

_MOST_ROWS = 200  # in a table, so that the page of a large network stays small
_CHECK = {
    "solvable": "solvable",
    "proven": "proven, not sampled",
    "nodes": "nodes",
    "edges": "links",
    "connected": "connected",
    "diameter": "most hops between two nodes",
    "states": "states",
    "max_attacked": "attacked sensors s",
    "max_attacked_possible": "largest possible s",
    "captures_covered": "captured nodes are covered",
    "max_captured": "captured nodes that the graph stands",
    "sparse_detectability": "sensors that can go (sparse detectability)",
    "sparse_detectability_with_D": "the same, once pooled into sums",
    "weakest_mode": "weakest mode",
    "rows": "sums of sensors in a message",
    "window": "window",
    "assumption_6": "the paper's tracker would converge",
    "bytes_per_message": "bytes per message, at most",
    "ticks_to_converge": "ticks to converge",
    "noise_gain": "error per unit of noise, at worst",
    "filters": "filters",
    "exchanges": "exchanges a tick",
    "expected_error": "expected error",
    "expected_bound": "expected bound",
}
# These apply only to an estimator that has a window.
_WINDOW_KEYS = ("window", "rows", "sparse_detectability_with_D", "assumption_6", "noise_gain")

_MOST_ITEMS = 2500  # a longer list or matrix is too large to read, and is left out
_SHORT = 60  # characters of a value that fit in a table


class Table(NamedTuple):
    head: Sequence[str]
    rows: Sequence[Sequence[str]]
    left_out: int = 0


def _table(head: Sequence[str], rows: Sequence[Sequence[str]]) -> Table:
    return Table(head, rows[:_MOST_ROWS], max(0, len(rows) - _MOST_ROWS))


def _ranges(nodes: Sequence[int]) -> str:
    """Return a text such as "1-6, 8, 9"."""
    parts: list[Any] = []
    for start, stop in stretches(np.isin(np.arange(max(nodes, default=0) + 1), nodes)):
        parts += [[start, stop - 1]] if stop - start > 2 else range(start, stop)
    return listing(parts) or "none"


def _amount(value: float | None, unit: str) -> str:
    return "-" if value is None else f"{number(value)} {unit}".rstrip()


def _at(subject: Subject, tick: int | None) -> str:
    """Return the clock time of a tick, or its bare number if the run has no clock."""
    return subject.names.when(tick) if subject.names.start and tick is not None else number(tick)


def headline(subject: Subject) -> dict[str, str]:
    summary = subject.summary
    first, truth = summary["first_all_tracking"], summary["truth"]
    available = summary["availability"]
    violations = summary["bound_violations"] + summary["bound_violations_beyond_s"]
    bounded = subject.run.meta.get("certifies", True)
    failed, names, unit = summary["failed_at"], subject.names, subject.unit
    return {
        **({} if failed is None else {"Plant failed at": names.when(failed)}),
        "All tracking from": "never" if first is None else names.when(first),
        "Time spent tracking": percent(summary["tracking_share"]),
        **({"Within the alert limit": percent(available)} if available is not None else {}),
        **(
            {"Median error": _amount(summary["median_error"], unit)}
            if truth
            else {"Final disagreement": _amount(summary["disagreement"], unit)}
        ),
        "Median bound": _amount(summary["median_bound"], unit),
        **({"Errors above the bound": str(violations)} if truth and bounded else {}),
        "Bytes a tick, all links": f"{summary['totals']['bytes_per_tick'] or 0:,.0f}",
    }


def _recovery(entry: Recovery, dt: float) -> str:
    ticks = entry["ticks_to_recover"]
    if ticks is None:
        return "unknown" if entry["interrupted_at"] is None else "did not"
    return f"{ticks} ticks, {duration(ticks * dt)}" if ticks else "no interruption"


def incidents(subject: Subject) -> Table:
    """List the incidents, the most urgent first, with the ticks that `--ticks` takes."""
    rows = [(each["text"], str(each["from"]), str(each["to"])) for each in subject.incidents]
    return _table(("incident", "first tick", "last tick"), rows)


def events(subject: Subject) -> Table:
    rows = [
        (
            _at(subject, entry["at"]),
            describe_event(entry),
            entry["origin"],
            _at(subject, entry["interrupted_at"]),
            _recovery(entry, subject.summary["dt"]),
        )
        for entry in subject.summary["events"]
    ]
    when = "time" if subject.names.start else "tick"
    return _table((when, "event", "origin", "interrupted at", "recovery"), rows)


def suspicions(subject: Subject) -> Table:
    """List the longest episodes of suspicion, and the attacked nodes that nobody suspected."""
    run = subject.run
    longest = sorted(subject.episodes, key=lambda episode: episode.start - episode.stop)
    kept = set(longest[:_MOST_ROWS])
    rows = [_episode(subject, episode) for episode in subject.episodes if episode in kept]
    for j in sorted(set(ever(run.spoofed | run.captured)) - set(ever(subject.suspected))):
        began = _attack(subject, j, 0, run.ticks)
        rows.append((subject.node_name(j), began, "nobody", "-", "-", "-"))
    head = ("suspect", subject.attacked, "suspected by", "from", "by all from", "until")
    return Table(head, rows, len(longest) - len(kept))


def _episode(subject: Subject, episode: Episode) -> tuple[str, ...]:
    run, (suspect, start, stop) = subject.run, episode
    suspecting = run.suspecting(suspect - 1)[start:stop]
    reporting = run.status_code[start:stop] != Status.DOWN
    unanimous = np.flatnonzero((suspecting == reporting).all(axis=1) & suspecting.any(axis=1))
    return (
        subject.node_name(suspect),
        _attack(subject, suspect, start, stop),
        _ranges(ever(suspecting)),
        _at(subject, start),
        _at(subject, start + int(unanimous[0])) if len(unanimous) else "never",
        "the end" if stop == run.ticks else _at(subject, stop - 1),
    )


def _attack(subject: Subject, node: int, start: int, stop: int) -> str:
    """Say from when a node was attacked in these ticks, or else until when it was before them."""
    run, found = subject.run, []
    both = run.spoofed.any() and run.captured.any()
    for word, flags in (("spoofed ", run.spoofed), ("captured ", run.captured)):
        attacks = [(a, b) for a, b in stretches(flags[:, node - 1]) if a < stop]
        if current := [a for a, b in attacks if b > start]:
            found.append(f"{word if both else ''}from {_at(subject, current[0])}")
        elif attacks:
            found.append(f"{word if both else ''}until {_at(subject, attacks[-1][1] - 1)}")
    return ", ".join(found) or ("no" if run.meta["truth"] else "not by an event")


def states(subject: Subject) -> Table:
    """List each state's median error and bound over the `tracking` and `unverified` reports."""
    run, rows = subject.run, []
    tracking, n, truth = np.isin(run.status_code, WORKING), run.meta["n"], run.meta["truth"]
    for k in range(min(n, _MOST_ROWS)):
        with np.errstate(all="ignore"):
            error = median(np.abs(run.estimate[:, :, k] - run.x[:, None, k])[tracking])
        bound = median(run.state_bound[:, :, k][tracking])
        name, unit = subject.names.states[k]
        label = str(k + 1) if name == f"x{k + 1}" else f"{k + 1} {name}"
        rows.append((label, *[_amount(error, unit)] * truth, _amount(bound, unit)))
    return Table(("state", *["median error"] * truth, "median bound"), rows, n - len(rows))


def nodes(subject: Subject) -> Table:
    """List the nodes as they were at the end, with those in trouble first."""
    ordered = sorted(subject.summary["nodes"], key=lambda node: shown_status(node) in WORKING_NAMES)
    smallest = subject.run.meta["check"].get("smallest_named")
    named = [
        ["none" if bias is None else _amount(bias, subject.sensor_unit(node))]
        for node, bias in enumerate(smallest or (), 1)
    ]
    truth = subject.summary["truth"]
    residual = [] if truth else ["sensor residual"]
    rows = [
        (
            subject.node_name(node["id"]),
            shown_status(node),
            _amount(node["error"] if truth else node["disagreement"], subject.unit),
            *[_amount(node["sensor_residual"], subject.sensor_unit(node["id"]))] * len(residual),
            _amount(node["bound"], subject.unit),
            _ranges(node["suspects"]),
            *(named[node["id"] - 1] if named else ()),
            node_remarks(node),
        )
        for node in ordered
    ]
    head = "node", "status", subject.measure, *residual, "bound", "suspects"
    return _table((*head, *["smallest bias named"] * bool(named), ""), rows)


def misfits(subject: Subject) -> Table:
    """List the sensors that the diagnosis names, the worst first."""
    diagnosis = subject.summary["diagnosis"]
    rows = [
        (
            subject.node_name(each["node"]),
            _amount(each["residual"], subject.sensor_unit(each["node"])),
            number(each["factor"]),
        )
        for each in (diagnosis["misfits"] if diagnosis else ())
    ]
    return _table(("sensor", "off by", "times its declared noise"), rows)


def links(subject: Subject) -> Table:
    """List the totals of all links, and then each link, the worst first."""
    counts: list[Literal[Count, "dropped"]] = ["messages", "late", "lost", "dropped"]
    ranks: list[Rank] = [*RANKS, "max"]
    ordered = sorted(
        subject.summary["links"],
        key=lambda link: (-sum(link[key] for key in counts[1:]), -(link["latency"]["p99"] or 0)),
    )
    named: list[tuple[str, TotalTraffic]] = [
        (
            " → ".join(
                subject.node_name(j) if j else "unknown" for j in (link["from"], link["to"])
            ),
            link,
        )
        for link in ordered
    ]
    rows = [
        (
            name,
            *(duration(link["latency"][rank]) for rank in ranks),
            *(str(link[key]) for key in counts),
            f"{link['bytes_per_tick'] or 0:.0f}",
        )
        for name, link in [("all", subject.summary["totals"]), *named]
    ]
    return _table(("link", *ranks, *counts, "bytes/tick"), rows)


def timing(subject: Subject) -> dict[str, str]:
    totals, missed = subject.summary["totals"], subject.summary["missed_deadlines"]
    facts = {
        "Latency p50, p99": ", ".join(duration(totals["latency"][k]) for k in ("p50", "p99")),
        "Frames late, lost, refused": ", ".join(
            str(totals[k]) for k in ("late", "lost", "dropped")
        ),
        "Frames arrived": str(totals["messages"]),
    }
    if subject.summary["clock"] == "realtime":
        facts["Deadlines missed by nodes"] = f"{missed['count']} ({percent(missed['share'])})"
        facts["Deadlines missed by the plant"] = str(missed["plant"])
    if found := pace_found(subject.summary):
        facts["Automatic speed"] = found
    return facts


def check(subject: Subject) -> dict[str, str]:
    found = subject.run.meta["check"]
    # Opening a recording must not run a plug-in, so one is judged by its figures.
    factory = bundled_factories().get(subject.run.meta["tracker"])
    windowed = "window" in factory.settings if factory else bool(found["window"])
    hidden = () if windowed else _WINDOW_KEYS
    facts = {
        name: _fact(found[key])
        for key, name in _CHECK.items()
        if found.get(key) is not None and key not in hidden
    }
    if found.get("max_captured") is not None and not found["max_captured_exact"]:
        facts[_CHECK["max_captured"]] = f"at least {found['max_captured']}"
    if smallest := found.get("smallest_named"):
        named = [bias for bias in smallest if bias is not None]
        ends = dict.fromkeys(number(pick(named)) for pick in (min, max) if named)
        facts["smallest bias named"] = " to ".join(ends) or "none"
        if 0 < len(named) < len(smallest):
            never = [j + 1 for j, bias in enumerate(smallest) if bias is None]
            facts["no bias named at"] = _ranges(never)
    return facts


def _fact(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return value if isinstance(value, str) else number(value)


def side_by_side(subjects: Sequence[Subject], columns: Sequence[Mapping[str, str]]) -> Table:
    names = dict.fromkeys(name for column in columns for name in column)
    rows = [(name, *(column.get(name, "-") for column in columns)) for name in names]
    return _table(("", *(subject.title for subject in subjects)), rows)


def recovery_by_event(subject: Subject) -> dict[str, str]:
    when, dt = subject.names.when, subject.summary["dt"]
    return {
        f"{when(entry['at'])}: {describe_event(entry)}": _recovery(entry, dt)
        for entry in subject.summary["events"]
    }


def scenario_text(meta: Meta) -> str:
    """Return the scenario as YAML, with a note in place of each very large matrix or log."""
    document = _abridged(meta["scenario"])
    if isinstance(note := document.get("events"), str):
        del document["events"]
        return f"{dump_scenario(document)}events: {note}\n"
    return dump_scenario(document)


def _abridged(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _abridged(item) for key, item in value.items()}
    if isinstance(value, list):
        size = sum(len(row) if isinstance(row, list | dict) else 1 for row in value)
        if size > _MOST_ITEMS:
            return f"{len(value)} rows left out; `dsst export DIR FILE.yaml` writes them"
    return value


def differences(metas: Sequence[Meta]) -> list[dict[str, str]]:
    """Return, for each run, its values of the settings in which the runs differ."""
    settings = [dict(_flat({**meta["scenario"], "clock": meta["clock"]})) for meta in metas]
    columns: list[dict[str, str]] = [{} for _ in metas]
    for key in dict.fromkeys(key for each in settings for key in each):
        values = [each.get(key, "-") for each in settings]
        variants = list(dict.fromkeys(values))
        if len(variants) > 1:
            for column, value in zip(columns, values, strict=True):
                long = f"variant {variants.index(value) + 1}"
                column[key] = value if len(value) <= _SHORT else long
    return columns


def _flat(mapping: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in mapping.items():
        if isinstance(value, Mapping):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value if isinstance(value, str) else json.dumps(value)
