"""What a node with its own sensor says at each tick, to its outputs and to the monitor."""

import json
import time
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from dsst_agents.core.packing import FLOAT
from dsst_agents.node.node import Node
from dsst_agents.protocol.frames import Sample
from dsst_agents.protocol.messages import OwnReadings
from dsst_agents.protocol.reports import Reason, Report, Status
from dsst_agents.protocol.sensing import FATES, LATEST, Fate, Schedule
from dsst_agents.runtime.folder import Role
from dsst_agents.runtime.node.reporting import MonitorClient
from dsst_agents.runtime.sensing.outputs import described
from dsst_agents.runtime.sensing.problems import Problems
from dsst_agents.runtime.sensing.readings import Readings
from dsst_agents.runtime.sensing.skew import Skew

_LEAST_SILENCE = 10.0  # seconds without a reading before the node says so, or else LATEST ticks


class Reporter:
    """The node's `Recorder`. It is its `Sensor` too, so that the monitor gets the same samples."""

    def __init__(
        self,
        role: Role,
        readings: Readings,
        problems: Problems,
        outputs: Sequence[Callable[[str], None]],
        monitor: MonitorClient | None,
    ) -> None:
        self._schedule = Schedule(*role.settings["schedule"])
        self._source, self._label = role.settings["source"], role.settings["output"]["label"]
        self._readings, self._problems = readings, problems
        self._outputs, self._monitor = outputs, monitor
        self._samples: list[Sample] = []  # that the monitor has not been sent
        self._told: Counter[Fate] = Counter()  # the fates that it has been sent
        self._node: Node
        self._skew: Skew

    def begin(self, node: Node, skew: Skew) -> None:
        self._node, self._skew, self._samples = node, skew, []
        self._readings.begin(node.tick)
        if self._monitor:
            self._monitor.begin(node, self._schedule.run)

    def read(self, tick: int) -> list[Sample]:
        samples = self._readings.read(tick)
        if self._monitor:
            self._samples += samples
        return samples

    def add(self, report: Report, missed: bool) -> None:
        offsets = self._skew.offsets(report.tick)
        report = self._allowing_for_clocks(report, offsets)
        self._watch_source()
        if self._outputs:
            self._write(report, offsets)
        if self._monitor:
            self._monitor.add(report, missed)
            if self._monitor.is_its_turn():
                self.flush()

    def _allowing_for_clocks(self, report: Report, offsets: dict[int, float]) -> Report:
        """Say which clocks disagree. A node that agrees with no neighbour cannot tell the time."""
        beyond = [j for j in offsets if not self._skew.agrees(j)]
        for j in self._node.links:
            if j in beyond:
                self._problems.begin(
                    f"clock {j}",
                    f"the clock of node {j + 1} is {abs(offsets[j]):.3g} s "
                    f"{'ahead of' if offsets[j] > 0 else 'behind'} its own, and plant.source.skew "
                    f"allows {self._source['skew']:.3g} s, so that node is not listened to",
                )
            else:
                news = "has a clock that agrees again" if j in offsets else "has fallen silent"
                self._problems.end(f"clock {j}", f"node {j + 1} {news}")
        if beyond and (report.reason == Reason.TOO_FEW or not self._skew.any_agrees(report.tick)):
            empty = self._node.empty_report()
            return empty._replace(status=Status.LOST, reason=Reason.SKEW, alive=report.alive)
        return report

    def _watch_source(self) -> None:
        silence = time.monotonic() - self._readings.last_used
        patience = max(_LEAST_SILENCE, LATEST * self._schedule.period)
        if silence > patience and (channels := self._source["channels"]):
            where = f" on {channels[0]['topic']}" if channels[0]["topic"] else ""
            self._problems.begin("silence", f"no usable reading comes{where}")
        else:
            self._problems.end("silence", "readings come again")

    def _write(self, report: Report, offsets: dict[int, float]) -> None:
        fates = self._readings.fates()
        fields = {
            "node": self._node.index + 1,
            "label": self._label,
            **described(report, self._schedule.time_of(report.tick)),
            "skew": {j + 1: round(offset, 6) for j, offset in offsets.items()},
            "readings": {fate: fates[fate] for fate in FATES},
            "problems": self._problems.present,
        }
        line = json.dumps(fields)
        for output in self._outputs:
            output(line)

    def flush(self) -> None:
        """Send the monitor the readings and then the reports, which are judged by them."""
        if not self._monitor:
            return
        tick, fates = self._node.tick, self._readings.fates()
        samples, self._samples = self._samples, []
        values = np.array([readings for _, readings in samples], FLOAT).tobytes()
        ticks, offsets = [at for at, _ in samples], self._skew.offsets(tick)
        news, self._told = dict(fates - self._told), fates
        self._monitor.tell(OwnReadings(self._schedule.run, tick, ticks, values, news, offsets))
        self._monitor.flush()
