"""Put a run's summary into the few sentences that say how it ended."""

from collections.abc import Iterator, Sequence

import numpy as np

from dsst_agents.core.text import listed, node_list, percent
from dsst_agents.protocol.reports import Premise, Reason, Status
from dsst_agents.protocol.summary import FinalNode, Gap, Summary
from dsst_agents.recording.analysis import outside_bounds
from dsst_agents.recording.arrays import RunArrays
from dsst_agents.recording.conditions import attacked, surplus, uncovered, why_uncovered
from dsst_agents.recording.excess import excess_sentences
from dsst_agents.recording.incidents import by_urgency
from dsst_agents.recording.measures import WORKING_NAMES, numbers, outages, reason_text
from dsst_agents.recording.pace import pace_sentences
from dsst_agents.recording.rating import bound_says_little, is_unverified
from dsst_agents.recording.sensing import sensor_sentences

_INCIDENTS = 3  # a verdict tells of this many beside a failed plant, and counts the rest


def verdict(run: RunArrays, summary: Summary) -> str:
    sentences = ["No tick was recorded."]
    if run.ticks:
        failure = [each["text"] for each in summary["incidents"] if each["kind"] == "failure"]
        sentences = [*failure, _outcome(run, summary), *_uncovered(run)]
        sentences += excess_sentences(run, summary.get("beyond_model", []))
        sentences += [*_incidents(summary), *_warnings(run, summary)]
    if "sensors" in summary:
        sentences += sensor_sentences(run, summary["sensors"])
    sentences += pace_sentences(summary)
    if control := summary.get("control"):
        cost = "beyond any number" if control["cost"] is None else f"{control['cost']:.3g} a tick"
        sentences.append(
            f"The loop {control['outcome']}: the cost is {cost}, and "
            f"{node_list(control['nodes'])} commanded {control['commanded_share']:.0%} of the "
            "ticks."
        )
    text = " ".join(sentences)
    return f"{'; '.join(run.failures)}. As recorded: {text}" if run.failures else text


def _uncovered(run: RunArrays) -> Iterator[str]:
    """Say which captures the promise does not cover, and what came of them."""
    if not (marked := uncovered(run.meta, run.captured)).any():
        return
    first, nodes = int(marked.any(axis=1).argmax()), numbers(np.any(marked, axis=0))
    yield (
        f"{node_list(nodes).capitalize()} {'was' if len(nodes) == 1 else 'were'} captured, from "
        f"tick {first}. {why_uncovered(run.meta.get('signed', False))}"
    )
    misled = outside_bounds(run, Status.TRACKING)[first:].any(axis=0)
    if misled.any():
        yield (
            f"The honest {node_list(numbers(np.asarray(misled)))} then said `tracking` with an "
            "error outside the bound."
        )
    elif not run.meta["truth"]:
        yield "The true state is unknown, so the honest nodes may have been misled unnoticed."


def _incidents(summary: Summary) -> list[str]:
    """Tell of the most urgent incidents, but for the kinds that have a sentence of their own."""
    told = "failure", "beyond-model", "gap"
    others = by_urgency(each for each in summary["incidents"] if each["kind"] not in told)
    more = f"`dsst incidents` lists all {len(summary['incidents'])} incidents."
    return [each["text"] for each in others[:_INCIDENTS]] + [more] * (len(others) > _INCIDENTS)


def _outcome(run: RunArrays, summary: Summary) -> str:
    last = run.ticks - 1
    live = [node for node in summary["nodes"] if node["live"] and not node["captured"]]
    dead = [node["id"] for node in summary["nodes"] if not node["live"]]
    monitor = next((o for o in outages(run.events) if o.who == "monitor" and o.stop is None), None)
    if monitor and not run.status_code[last].any():
        parts = [f"The monitor was {monitor.cause} at tick {monitor.start}, so the end is unknown"]
    else:
        working = live and all(node["status"] in WORKING_NAMES for node in live)
        parts = _success(summary, live) if working else _failure(summary, live)
        if _resting_on(Premise.MOVED, run):
            parts.append("no fixed set of s liars fits any more")
        if summary["captured"]:
            parts.append(f"{_nodes_are(summary['captured'])} captured")
        if dead and live:
            parts.append(f"{_nodes_are(dead)} killed or paused")
        if monitor:
            parts.append(f"the monitor was {monitor.cause} at tick {monitor.start}")
        elif not run.ended:
            parts.append("the recording stops there: the run is still going, or the monitor died")
    s, attack = summary["max_attacked"], (summary["spoofed"], summary["captured"])
    if more := surplus(s, *attack):
        are = "are" if s + more > 1 else "is"
        parts.append(f"{s + more} {are} {attacked(*attack)}, more than s = {s}")
    if violations := summary["bound_violations"] + summary["bound_violations_beyond_s"]:
        text = f"tracking estimates outside their bound: {violations}"
        if beyond := summary["bound_violations_beyond_s"]:
            text += f" ({beyond} with {_excess(run)})"
        parts.append(text)
    return "; ".join(parts) + "."


def _excess(run: RunArrays) -> str:
    if uncovered(run.meta, run.captured).any():
        return "an attack that is not covered"
    return "more than s spoofed" + " or captured" * bool(run.captured.any())


def _warnings(run: RunArrays, summary: Summary) -> Iterator[str]:
    """Yield what a user must know before believing the statuses."""
    if broken := summary["promises_broken"]:
        yield f"The promise was broken: {broken} estimates left their bound within its conditions."
    if restarted := _resting_on(Premise.RESTARTED, run):
        tick = min(_unexplained_at(run, node - 1) for node in restarted)
        everyone = len(restarted) == np.count_nonzero(run.status_code[-1] == Status.TRACKING)
        yield (
            f"Nothing explained the data at tick {tick}, so the bound"
            f"{'' if everyone else f' of {node_list(restarted)}'} rests on the model having held "
            "since then."
        )
    if summary["availability"] is not None:
        yield (
            f"The bound was within the alert limit of {summary['alert_limit']:g} on "
            f"{percent(summary['availability'])} of the ticks."
        )
    if late := summary["late_samples"]:
        yield f"Samples that reached their nodes too late to be used: {late}."
    if summary["gaps"]:
        yield _gaps(summary["gaps"], run.meta["p"], summary["truth"])
    if is_unverified(summary):
        yield f"The tracker {summary['tracker']} gives no bound, so its estimates may be wrong."
    bound, size, check = summary["median_bound"], summary["median_size"], run.meta["check"]
    if bound is not None and check.get("sensors_used") is False:
        largest = check.get("max_attacked_measured")
        cure = "" if largest is None else f" The modes are measured up to s = {largest}."
        yield f"No sensor is used, so the estimates come from the model alone.{cure}"
    if bound_says_little(summary):
        yield (
            f"The bound, typically {bound:.2g}, is larger than the state, {size:.2g}, "
            "so `tracking` says little."
        )
    if summary["diagnosis"]:
        yield summary["diagnosis"]["text"]


def _resting_on(premise: Premise, run: RunArrays) -> list[int]:
    """Return the nodes that are tracking under this premise at the last tick."""
    return numbers((run.status_code[-1] == Status.TRACKING) & (run.premise[-1] == premise))


def _unexplained_at(run: RunArrays, index: int) -> int:
    """Return when a node with a restarted filter last said `UNEXPLAINED`, or else restarted it."""
    ticks = np.flatnonzero(run.status_code[:, index] != Status.DOWN)
    marked = run.reason[ticks, index] == Reason.UNEXPLAINED
    restarted = run.premise[ticks, index] == Premise.RESTARTED
    begins = restarted & ~np.r_[False, (restarted | marked)[:-1]]
    return int(ticks[marked | begins][-1])


def _gaps(gaps: list[Gap], p: int, truth: bool) -> str:
    """Describe the gaps in one sentence, joining those that overlap."""
    spans: list[list[int]] = []
    for gap in gaps:
        if spans and gap["start"] <= spans[-1][1]:
            spans[-1][1] = max(spans[-1][1], gap["stop"])
        else:
            spans.append([gap["start"], gap["stop"]])
    roles = {gap["who"] for gap in gaps}
    nodes = sorted(who for who in roles if isinstance(who, int))
    some = node_list(nodes)
    lacking = [f"the reports of {'every node' if len(nodes) == p > 1 else some}"] * bool(nodes)
    lacking += ["the truth" if truth else "the readings"] * (len(roles) > len(nodes))
    ticks = [f"{start} to {stop - 1}" if stop > start + 1 else str(start) for start, stop in spans]
    return (
        f"The recording has {'a gap' if len(spans) == 1 else f'{len(spans)} gaps'}, at ticks "
        f"{listed(ticks)}: it lacks {' and '.join(lacking)}, so nothing is checked there."
    )


def _success(summary: Summary, live: list[FinalNode]) -> list[str]:
    kind = "live " * any(not node["live"] for node in summary["nodes"]) + _honest(summary) + "node"
    subject = f"All {len(live)} {kind}s are" if len(live) > 1 else f"The one {kind} is"
    state = " or ".join(sorted({node["status"] for node in live}))
    parts = [f"{subject} {state} at tick {summary['ticks'] - 1}"]
    if summary["max_error"] is not None:
        parts.append(f"largest error {summary['max_error']:.2g}")
    elif summary["disagreement"] is not None:
        parts.append(f"largest disagreement {summary['disagreement']:.2g}")
    # Only some nodes can see what a captured one does, if any can. So they need not agree on it.
    captured = set(summary["captured"])
    spoofed = sorted(set(summary["spoofed"]) - captured)
    lists = [sorted(set(node["suspects"]) - captured) for node in live]
    suspects = sorted(set().union(*lists))
    if spoofed and all(each == spoofed for each in lists):
        parts.append(f"each suspects exactly the spoofed sensors ({listed(spoofed)})")
    elif spoofed or suspects:
        agree = lists.count(suspects)
        share = "" if agree == len(live) else f" ({agree} of {len(live)} nodes agree)"
        parts += [f"spoofed: {listed(spoofed)}"] * bool(spoofed)
        parts.append(f"suspected: {listed(suspects) or 'none'}{share}")
    return parts


def _failure(summary: Summary, live: list[FinalNode]) -> list[str]:
    last = summary["ticks"] - 1
    # This reason's text blames an attack, so leave it out if the diagnosis found the cause.
    superseded = reason_text(Reason.UNEXPLAINED) if summary["diagnosis"] else ""
    if not live:
        return [f"No {_honest(summary)}node is live at tick {last}"]
    groups: dict[str, list[int]] = {}
    for node in live:
        if node["status"] not in WORKING_NAMES:
            plain = node["reason"] in ("", superseded)
            state = node["status"] if plain else f"{node['status']} ({node['reason']})"
            groups.setdefault(state, []).append(node["id"])
    count = sum(map(len, groups.values()))
    head = f"Not tracking at tick {last}: {count} of {len(live)} live {_honest(summary)}nodes"
    return [head, *(f"{_nodes_are(ids)} {state}" for state, ids in groups.items())]


def _honest(summary: Summary) -> str:
    return "honest " * bool(summary["captured"])


def _nodes_are(ids: Sequence[int]) -> str:
    return f"{node_list(ids)} {'is' if len(ids) == 1 else 'are'}"
