"""The state of a run in progress, for the terminal and the dashboard."""

import threading
from collections import Counter, defaultdict, deque
from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.diagnosis.declared import declared
from dsst_agents.environment.links import LinkTable, is_cut
from dsst_agents.protocol.chunks import Chunk, Meta, recorded_count
from dsst_agents.protocol.events import Event, LinkSettings, Origin, RecordedEvent, with_origin
from dsst_agents.protocol.life import Lives, node_targets, process_action
from dsst_agents.protocol.linkstats import COUNTS, Stats, describe, merge
from dsst_agents.protocol.reports import REMARKED_SETS, WORKING
from dsst_agents.protocol.status import Health, LinkStatus, NodeStatus, RunStatus, ShownEvent
from dsst_agents.recording.arrays import RunArrays
from dsst_agents.recording.conditions import trusted
from dsst_agents.recording.diagnoser import Diagnoser
from dsst_agents.recording.flapping import join_repeats
from dsst_agents.recording.following import Follower
from dsst_agents.recording.history import History
from dsst_agents.recording.incidents import failed_at
from dsst_agents.recording.measures import (
    STATUS_NAMES,
    controlling_nodes,
    disagreement,
    distance,
    finite,
    has_deadlines,
    numbers,
    premise_name,
    reason_text,
    report_lag,
    strict,
    sufficient_speed,
    unpack_sets,
)
from dsst_agents.recording.pace import mean_speed
from dsst_agents.recording.rating import present_rating
from dsst_agents.recording.readings import corrected

RECENT_EVENTS = 100
RECENT_LINK_CHUNKS = 3  # per node, each of about a second
DEGRADED = 0.05  # the share of frames late or lost from which a link counts as degraded
_SPEED_TICKS = 16  # whose mean speed is shown under `--speed auto`
_PACE_TICKS = 500  # missed deadlines are counted over this many, so that one delay is ignored


class Live:
    """Keeps the recent past of a run. One thread adds chunks, and any other takes snapshots.

    Hold `lock` to read `history` directly.
    """

    def __init__(self, meta: Meta) -> None:
        self.meta = meta
        self.lock = threading.Lock()
        p = meta["p"]
        q, recorded = meta.get("unknown_inputs", 0), recorded_count(meta.get("internals"))
        inputs, signed = meta.get("inputs", 0), meta.get("signed", False)
        self.history = History(meta["n"], p, meta["outputs"], q, recorded, inputs, signed)
        self.diagnoser = Diagnoser(meta, self.history, self.lock)
        self._model = declared(meta)
        self._follower = Follower(meta, self._model, self._latest)
        self._searched = 0  # the newest tick when the follower was last made to search
        self._lag = report_lag(meta)
        self._ended = False
        self._events: deque[ShownEvent] = deque(maxlen=RECENT_EVENTS)
        self._stopped: dict[int, tuple[int, str]] = {}  # each node's latest kill or pause
        self._lives = Lives()
        self._life_events: list[RecordedEvent] = []
        self._command_age: int | None = None
        self._speeds: deque[float] = deque(maxlen=_SPEED_TICKS)
        self._table = LinkTable.of_run(meta, _first_links(meta))
        self._traffic: list[deque[Mapping[int, Stats]]] = [
            deque(maxlen=RECENT_LINK_CHUNKS) for _ in range(p)
        ]
        self._totals: dict[tuple[int, int], Counter[str]] = defaultdict(Counter)

    def add(self, chunk: Chunk) -> None:
        self._add(chunk)
        # Search the ticks for incidents before they leave the history, even if nobody is watching.
        if self.history.newest_truth >= self._searched + self.history.depth // 2:
            self._searched = self.history.newest_truth
            self._follower.search()

    def _add(self, chunk: Chunk) -> None:
        with self.lock:
            if chunk["kind"] == "reports":
                self.history.add_reports(
                    chunk["node"], chunk["data"], chunk.get("details"), chunk.get("remarks")
                )
            elif chunk["kind"] == "truth":
                self.history.add_truth(chunk)
                for age in chunk.get("command_age", ())[-1:]:
                    self._command_age = int(age) if age >= 0 else None
            elif chunk["kind"] == "readings":
                rows = self.meta["sensors"][chunk["node"]]
                self.history.add_readings(chunk["ticks"], rows, chunk["y"])
            elif chunk["kind"] == "links":
                self._traffic[chunk["node"]].append(chunk["links"])
                for sender, stats in chunk["links"].items():
                    total = self._totals[sender + 1, chunk["node"] + 1]
                    for name in COUNTS:
                        total[name] += stats.get(name, 0)
            elif chunk["kind"] == "event":
                self._add_event(chunk["event"], chunk["origin"])
            elif chunk["kind"] == "plant":
                self._speeds.extend(chunk.get("speeds", {}).values())
            elif chunk["kind"] == "end":
                self._ended = True

    def _add_event(self, event: Event, origin: Origin) -> None:
        shown = strict(cast(ShownEvent, with_origin(event, origin)))
        if shown in self._events:
            self._events.remove(shown)
        self._events.append(shown)
        self._table.apply(event)
        if action := process_action(event):
            for node in node_targets(event[action]):
                before, step = self._lives[node], self._lives.apply(node, action)
                if step.state != before:
                    change = cast(Event, {"at": event["at"], action: [node + 1]})
                    self._life_events.append(with_origin(change, origin))
                if step.state != "running" and not step.refused:
                    self._stopped[node] = event["at"], step.state

    def speed(self) -> float | None:
        """Return the speed that was given, or the recent one under `--speed auto`."""
        if not self.meta.get("auto_speed"):
            return self.meta.get("speed", 1.0)
        with self.lock:
            return mean_speed(np.array(self._speeds))

    def period(self) -> float:
        """Return the seconds for which a tick lasts by the wall clock, at that speed."""
        return self.meta["dt"] / (self.speed() or 1.0)

    def link_totals(self) -> dict[tuple[int, int], dict[str, int]]:
        """Return the traffic counts so far of each (sender, receiver), numbered from 1."""
        with self.lock:
            return {link: dict(total) for link, total in self._totals.items()}

    def link_models(self) -> dict[tuple[int, int], LinkSettings]:
        """Return the model in force on each (sender, receiver), numbered from 1."""
        with self.lock:
            into = [self._table.into(node) for node in range(self.meta["p"])]
        return {(i + 1, j + 1): each for j, links in enumerate(into) for i, each in links.items()}

    def corrected(self, ticks: range) -> tuple[Array, Array]:
        """Return `Run.corrected` and `Run.corrected_bound` at these ticks."""
        run = self._part(ticks.start, ticks.stop)
        return corrected(run, self._model and self._model.under(ticks.start, run.u), ticks.start)

    def _part(self, start: int, stop: int) -> RunArrays:
        """Return these ticks as a run of their own. Earlier kills and pauses come at its tick 0."""
        with self.lock:
            chunks = self.history.chunks(start, stop)
            events = sorted(self._life_events, key=lambda event: event["at"])
        run = RunArrays(self.meta, chunks)
        run.events = [event | {"at": max(0, event["at"] - start)} for event in events]
        return run

    def _latest(self) -> tuple[int, RunArrays]:
        start, stop = self.span()
        with self.lock:  # a restarted monitor holds nothing of the ticks before it
            held = self.history.truth_tick
            start = int(held[held >= start].min(initial=stop))
        return start, self._part(start, stop)

    def span(self) -> tuple[int, int]:
        """Return the range of ticks that `history` holds and whose reports have all arrived."""
        history = self.history
        with self.lock:
            reported = np.array(history.newest_report)
            newest = max(history.newest_truth, int(reported.max()))
            awaited = [not reason for reason in self._down_reasons(reported, newest)]
            last = int(reported[awaited].min(initial=newest))
            if history.newest_truth >= newest - self._lag:
                last = min(last, history.newest_truth)
            stop = 1 + (newest if self._ended else last)
        return min(stop, max(0, newest + 1 - history.depth)), stop

    def snapshot(self) -> RunStatus:
        """Return the newest state as data that strict JSON can hold; see docs/recordings.md."""
        history, p = self.history, self.meta["p"]
        with self.lock:  # only copies are made here, so a reader hardly delays `add`
            reported = np.array(history.newest_report)
            tick = max(0, history.newest_truth, int(reported.max()))
            down_reasons = self._down_reasons(reported, tick)
            up = np.array([not reason for reason in down_reasons])
            records = self._shown_records(reported)
            remarks = history.remarks_at(records["tick"])
            truth = history.truth_at(records["tick"])
            common, present = history.reports_at(np.full(p, reported[up].min(initial=tick)))
            spoofed = history.spoofed[history.newest_truth % history.depth].copy()
            # A report may be older than a release, and is then still that of a captured node.
            captured = history.captured_at(np.array([tick]))[0]
            captured |= up & history.captured_at(records["tick"]).diagonal()
            present &= ~history.captured_at(common["tick"]).diagonal()
            traffic = [list(recent) for recent in self._traffic]
            into = [self._table.into(node) for node in range(p)]
            events, ended = list(self._events), self._ended

        error = distance(records["estimate"], truth)
        estimates = np.where((present & up & ~captured)[:, None], common["estimate"], np.nan)
        apart = disagreement(estimates, np.isin(common["status"], WORKING))
        held = self.span()
        residuals = self.diagnoser.recent_residuals(*held)
        found = join_repeats(self._follower.incidents(final=ended), self.meta, events)
        # A process takes a moment to start, and its first report a moment to arrive.
        starting = (reported < 0) & (tick <= self._lag) & (np.array(down_reasons) == "no report")
        nodes = []
        for j in range(p):
            node: NodeStatus = {
                "id": j + 1,
                "label": self.meta["labels"][j],
                "tick": int(records["tick"][j]) if reported[j] >= 0 else None,
                "spoofed": bool(spoofed[j]),
                "captured": bool(captured[j]),
                "disagreement": finite(apart[j]),
                "sensor_residual": None if captured[j] else residuals[j],
                "status": "starting" if starting[j] else "down",
                "reason": "" if starting[j] else down_reasons[j],
                "error": None,
                "bound": None,
                "residual": None,
                "suspects": [],
                "one_of": [],
                "forgers": [],
                "two_faced": [],
                "premise": "usual",
                "alive": [],
            }
            nodes.append(_reported(node, records[j], remarks[j], error[j], p) if up[j] else node)
        up |= starting
        links = [
            _link(i, j, settings, tick, bool(up[i] and up[j]), traffic[j])
            for j in range(p)
            for i, settings in sorted(into[j].items())
        ]
        status: RunStatus = {
            "name": self.meta["name"],
            "tick": tick,
            "ticks": self.meta["ticks"],
            "dt": self.meta["dt"],
            "speed": self.speed(),
            "auto_speed": self.meta.get("auto_speed", False),
            "truth": bool(self.meta["truth"]),
            "max_attacked": self.meta["max_attacked"],
            "signed": self.meta.get("signed", False),
            "spoofed": numbers(spoofed),
            "captured": numbers(captured),
            "trusted": trusted(self.meta),
            "ended": ended,
            "nodes": nodes,
            "events": strict(events),
            "links": links,
            "diagnosis": self.diagnoser.diagnosis(*held),
            "incidents": found,
            "failed_at": failed_at(found),
        }
        if controlling := controlling_nodes(self.meta):
            age = self._command_age
            status["control"] = {"node": controlling[0], "nodes": controlling, "command_age": age}
        status["rating"] = present_rating(status)
        return status

    def sufficient_speed(self) -> float | None:
        """Return a speed that the machine could keep, if it missed too many recent deadlines."""
        if not has_deadlines(self.meta):
            return None
        start, stop = self.span()
        ticks = np.arange(max(start, stop - _PACE_TICKS), stop)
        with self.lock:
            records, slots = self.history.records, ticks % self.history.depth
            held, missed, status = (
                records[key][:, slots].T for key in ("tick", "missed", "status")
            )
            stopped = dict(self._stopped)
            running = (held == ticks[:, None]) & ~self.history.captured_at(ticks)
        for node, (_, cause) in stopped.items():  # ticks skipped in a pause do not count
            running[:, node] &= cause != "paused"
        first = stop - len(ticks)
        return sufficient_speed(self.speed() or 1.0, first, missed, status, running)

    def _down_reasons(self, reported: Array, tick: int) -> list[str]:
        """Return why each node is down, or an empty string for a node that is up."""
        reasons = ["no report" if last < max(0, tick - self._lag) else "" for last in reported]
        for node, (at, cause) in self._stopped.items():
            if at > reported[node] or (at == reported[node] and reasons[node]):
                reasons[node] = cause
        return reasons

    def _shown_records(self, reported: Array) -> Array:
        """Return each node's newest record, or a slightly older one whose truth has arrived."""
        records, _ = self.history.reports_at(reported)
        if self.meta["truth"]:
            ticks = np.minimum(reported, self.history.newest_truth)
            earlier, present = self.history.reports_at(ticks)
            usable = present & (reported - ticks <= self._lag)
            for node, (at, _) in self._stopped.items():
                usable[node] &= ticks[node] > at  # never show a report from before a restart
            records[usable] = earlier[usable]
        return records


def _first_links(meta: Meta) -> list[Event]:
    """Return the scenario's `network.links` as events."""
    events = []
    for given in meta.get("scenario", {}).get("network", {}).get("links", []):
        where = {key: given[key] for key in ("between", "one_way") if key in given}
        settings = {key: value for key, value in given.items() if key not in where}
        events.append(cast(Event, {"links": settings, **where}))
    return events


def _reported(node: NodeStatus, record: Any, remark: Any, error: float, p: int) -> NodeStatus:
    """Fill in a node's report. Of a captured node's, only the status is shown."""
    node |= {"status": STATUS_NAMES[record["status"]], "reason": reason_text(record["reason"])}
    if node["captured"]:
        return node
    for name in set(REMARKED_SETS) & set(remark.dtype.names):
        node |= cast(NodeStatus, {name: numbers(unpack_sets(remark[name], p))})
    return node | {
        "error": finite(error),
        "bound": finite(record["bound"]),
        "residual": finite(record["residual"]),
        "suspects": numbers(unpack_sets(record["suspects"], p)),
        "premise": premise_name(remark["premise"]),
        "alive": numbers(unpack_sets(record["alive"], p)),
    }


def _link(
    sender: int,
    receiver: int,
    settings: LinkSettings,
    tick: int,
    up: bool,
    recent: list[Mapping[int, Stats]],
) -> LinkStatus:
    cut = is_cut(settings, tick)
    stats = describe(merge(links[sender] for links in recent if sender in links))
    health: Health
    if cut:
        health = "cut"
    elif up and "flap" in settings:  # its recent counts may be those of the last cut
        health = "degraded"
    elif not up or (recent and not (sender in recent[-1] and recent[-1][sender].get("messages"))):
        health = "silent"
    elif not recent:
        health = "unknown"
    elif stats["late"] + stats["lost"] >= DEGRADED * (stats["messages"] + stats["lost"]):
        health = "degraded"
    else:
        health = "good"
    link = {"from": sender + 1, "to": receiver + 1, "cut": cut, "health": health, **stats}
    return cast(LinkStatus, link | {"flap": settings["flap"]} if "flap" in settings else link)
