"""The monitor of nodes that read their own sensors.

Such nodes may have counted ticks for weeks before it starts. So a recording counts its ticks from
the first report that it holds, and a long silence or a step of the clock begins a new one. No plant
says how far the run is. The monitor's own clock does, so that no node has a say in it.
"""

import logging
import math
import time
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np

from dsst_agents.core.inputs import signal_of
from dsst_agents.core.packing import FLOAT
from dsst_agents.errors import InputError
from dsst_agents.protocol import messages
from dsst_agents.protocol.chunks import Meta, ReadingsChunk, TruthChunk
from dsst_agents.protocol.linkstats import is_count
from dsst_agents.protocol.roles import RoleSettings
from dsst_agents.protocol.sensing import FATES, LATEST, Schedule
from dsst_agents.protocol.status import RunStatus
from dsst_agents.recording.format import META, read_meta
from dsst_agents.recording.measures import report_lag
from dsst_agents.recording.writer import create_recording, dated_name
from dsst_agents.runtime.admission import Unreported
from dsst_agents.runtime.folder import Role
from dsst_agents.runtime.monitor import Monitor
from dsst_agents.runtime.transport import Received

# Ticks of silence that a recording spans. Whoever reads it holds a row for each, and at 50 ticks a
# second this is twice what a node keeps for an absent monitor.
LONGEST_GAP = 30_000

log = logging.getLogger(__name__)


def counted_from(meta: Meta, schedule: Schedule, first: int) -> Meta:
    """Return the settings of a recording whose tick 0 is the nodes' tick `first`."""
    start = datetime.fromtimestamp(schedule.time_of(first)).astimezone().isoformat()
    scenario = meta["scenario"] | {"plant": meta["scenario"]["plant"] | {"start": start}}
    ticks = None if schedule.end is None else schedule.end - first
    return {**meta, "first_tick": first, "ticks": ticks, "scenario": scenario}


class SensingMonitor(Monitor):
    """Records the nodes' readings beside their reports, in place of a plant's truth."""

    def __init__(self, role: Role) -> None:
        self._schedule = Schedule(*role.settings["schedule"])
        self._folder = Path(role.settings["record"])  # of the present recording, once there is one
        self._home = self._folder.parent if "epoch" in role.settings else self._folder
        self._offsets: dict[int, float] = {}  # seconds, of the nodes whose reports do not fit
        self._covered = range(0)  # the ticks that have a row in the recording
        super().__init__(role)
        self._lag = report_lag(self.meta)
        # Ticks by which a report may be ahead of this clock. With more, one node could make the
        # others look late.
        self._ahead = self._lag // 2
        self._input = signal_of(self.meta["scenario"]["plant"].get("input"), self.meta["dt"])
        self._unread = [Unreported() for _ in range(self.meta["p"])]

    def _recorder_settings(self) -> RoleSettings:
        return {**self.role.settings, "epoch": self._schedule.run, "record": str(self._folder)}

    def _agreed_epoch(self) -> None:
        """The deployment names the run, and only a timely report begins a recording."""

    def status(self) -> RunStatus:
        status = super().status()
        status["own_sensors"] = True
        for node, seconds in self._offsets.copy().items():
            side = "ahead of" if seconds > 0 else "behind"
            if (entry := status["nodes"][node])["status"] in ("down", "starting"):
                entry["reason"] = f"its clock is {abs(seconds):.3g} s {side} the monitor's"
        return status

    def _tend(self) -> None:
        end = self._schedule.end
        if self._end is None and end is not None and time.time() > self._schedule.time_of(end):
            self._end, self._heard = end - self.meta.get("first_tick", end), time.monotonic()
            self._unfinished = {node for node, tick in enumerate(self._reached) if tick >= 0}

    def _put(self, node: int, received: Received) -> None:
        message = messages.NODE_TO_MONITOR.read(received.data, self._admission.limit)
        if not isinstance(message, messages.ForRecording) or message.epoch != self._schedule.run:
            raise ValueError("not a message of this run")
        if isinstance(message, messages.OwnReadings):
            if self._is_timely(node, message.tick):
                self._take_readings(node, message)
            return
        if isinstance(message, messages.Reports):
            message = self._recounted(node, message)
        elif isinstance(message, messages.LinkCounts):
            tick = max(0, message.chunk["tick"] - self.meta.get("first_tick", 0))
            message = replace(message, chunk={**message.chunk, "tick": tick})
        if message:
            self._admission.put(node, received._replace(data=message.to_bytes()))

    def _is_timely(self, node: int, tick: int) -> bool:
        """Say whether to record a node's tick, and begin a recording for it if one is needed."""
        present = self._schedule.nearest(time.time())
        if -self._lag <= tick - present <= self._ahead:
            self._offsets.pop(node, None)
        else:  # a backlog looks the same, but only until it has been read
            self._offsets[node] = (tick - present) * self._schedule.period
        if not max(0, present - LONGEST_GAP) <= tick <= present + self._ahead:
            if self._warnings[f"clock {node}"].spend():
                log.warning("the monitor drops the reports of node %d: check both clocks", node + 1)
            return False
        newest = self.meta.get("first_tick", 0) + self._tick
        if not self._recorder:
            self._record(self._resumable(present) or self._new_recording(tick))
        elif self._covered and (tick > newest + LONGEST_GAP or newest > present + 2 * self._lag):
            self._record(self._new_recording(tick))
        return tick >= self.meta["first_tick"]

    def _resumable(self, present: int) -> Meta | None:
        """Find this run's newest recording, if an earlier monitor wrote to it lately."""
        for path in sorted(self._home.glob(f"*-{self.meta['run']}/{META}"))[-1:]:
            written = max(each.stat().st_mtime for each in path.parent.iterdir())
            meta, silence = read_meta(path.parent), present - self._schedule.nearest(written)
            if meta["first_tick"] <= present and -self._lag <= silence <= LONGEST_GAP:
                self._folder = path.parent
                return counted_from(self.meta, self._schedule, meta["first_tick"])
        return None

    def _new_recording(self, first: int) -> Meta:
        meta = counted_from(self.meta, self._schedule, first)
        self._folder = self._home / dated_name(meta["name"], f"{first}-{meta['run']}")
        try:
            create_recording(self._folder, meta)
        except InputError as error:  # the dashboard goes on without
            log.error("%s", error)
        return meta

    def _record(self, meta: Meta) -> None:
        self._close(clean=True)
        self._recorder, self.meta, self._covered = None, meta, range(0)
        self._unread = [Unreported() for _ in self._unread]
        self._forget_run()
        self._begin(self._schedule.run)
        log.info("the monitor records in %s", self._folder)

    def _recounted(self, node: int, message: messages.Reports) -> messages.Reports | None:
        """Return the reports with the recording's ticks, without those from before it began."""
        records = np.frombuffer(message.records, self._dtype).copy()
        if not self._is_timely(node, int(records["tick"].max())):
            return None
        kept = records["tick"] >= self.meta["first_tick"]
        records["tick"] -= self.meta["first_tick"]
        self._cover(int(records["tick"][kept].min()), int(records["tick"][kept].max()))

        def rows(data: bytes | None) -> bytes | None:
            return data and np.frombuffer(data, np.uint8).reshape(len(kept), -1)[kept].tobytes()

        beside = rows(message.details), rows(message.remarks)
        return messages.Reports(message.epoch, records[kept].tobytes(), *beside)

    def _take_readings(self, node: int, message: messages.OwnReadings) -> None:
        """Record one such message for each tick at most, with no more than a node can have."""
        ticks, first, skew = message.ticks, self.meta["first_tick"], message.skew
        y = np.frombuffer(message.values, FLOAT).reshape(
            len(ticks), len(self.meta["sensors"][node])
        )
        if not (
            len(ticks) <= LATEST + 1 + 2 * self.role.settings["batch"]
            and all(type(tick) is int and 0 <= tick <= message.tick for tick in ticks)
            and all(fate in FATES and is_count(count) for fate, count in message.fates.items())
            and all(j in range(self.meta["p"]) and math.isfinite(skew[j]) for j in skew)
        ):
            raise ValueError("readings that no honest node would send")
        if self._unread[node].take(range(newest := message.tick - first, newest + 1)):
            own = np.array(ticks, int) - first
            kept = own >= max(0, newest - LONGEST_GAP)
            self._cover(int(own[kept].min(initial=newest)), newest)
            chunk = ReadingsChunk(
                kind="readings",
                node=node,
                ticks=own[kept],
                y=y[kept],
                fates=message.fates,
                skew={int(j): float(skew[j]) for j in skew},
            )
            self._add(chunk)

    def _cover(self, first: int, last: int) -> None:
        """Give these ticks their rows, with the known input, for the readings to be filled in."""
        covered = self._covered or range(first, first)
        first = max(first, last - LONGEST_GAP)
        for ticks in range(first, covered.start), range(covered.stop, last + 1):
            if ticks:
                self._add(self._rows(ticks))
        self._covered = range(min(first, covered.start), max(last + 1, covered.stop))
        self._tick = self._covered[-1]
        self._admission.reach(self._tick)

    def _rows(self, ticks: range) -> TruthChunk:
        meta, count, first = self.meta, len(ticks), self.meta["first_tick"]
        chunk = TruthChunk(
            kind="truth",
            start=ticks.start,
            x=np.full((count, meta["n"]), np.nan),
            y=np.full((count, meta["outputs"]), np.nan),
            spoofed=np.zeros((count, meta["p"]), bool),
        )
        if self._input:
            chunk["u"] = self._input.between(first + ticks.start, first + ticks.stop)
        return chunk
