"""The monitor process, which records the run and answers questions about it. It only observes."""

import json
import logging
import math
import secrets
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import cast

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.environment.links import PERFECT
from dsst_agents.errors import InputError
from dsst_agents.protocol import messages, requests
from dsst_agents.protocol.chunks import (
    Chunk,
    Meta,
    beyond_bounds,
    end_chunk,
    event_chunk,
    reports_chunk,
)
from dsst_agents.protocol.events import LinkSettings, at_tick
from dsst_agents.protocol.reports import Status, read_details, read_remarks, record_dtype
from dsst_agents.protocol.requests import Estimate
from dsst_agents.protocol.roles import PLANT, RoleSettings, node_index
from dsst_agents.protocol.status import RunStatus
from dsst_agents.recording.live import Live
from dsst_agents.recording.measures import numbers, premise_name, unpack_sets
from dsst_agents.runtime.admission import Admission, Arrival
from dsst_agents.runtime.allowance import Allowance
from dsst_agents.runtime.asking import Answerer
from dsst_agents.runtime.folder import Role
from dsst_agents.runtime.recorder import Recorder, last_ticks
from dsst_agents.runtime.transport import Received, Server, Transport

_FLUSH_EVERY = 0.25  # seconds; roles keep their messages until a flush confirms them
_END_TIMEOUT = 3.0  # seconds without a new report, after which the end no longer waits for a node
_STRAGGLING = 6.0  # seconds for the last s nodes, which may be stalling; the plant waits for 8
_DRAIN = 0.5  # seconds to read what has arrived before a stop signal; the senders keep the rest
# Data is stale after both so many ticks and so many seconds. Batches and a busy host delay less.
_STALE_TICKS, _STALE_SECONDS = 3, 1.0

log = logging.getLogger(__name__)


class Monitor:
    """Collects the nodes' reports and the plant's truth into the recording and the live status.

    Other threads, such as the dashboard's, may read `live`, `meta` and `status` during `run`.
    """

    def __init__(self, role: Role) -> None:
        self.role = role
        try:
            self.meta: Meta = json.loads(role.read("meta.json"))
        except json.JSONDecodeError:
            raise InputError(f"{role.folder / 'meta.json'} is damaged; deploy again") from None
        self._supervised = "epoch" in role.settings
        self._web: str | None = None
        self._dtype = record_dtype(self.meta["n"], self.meta["p"])
        self._extra = beyond_bounds(self.meta)
        self._recorder: Recorder | None = None
        self._marks: dict[bytes, int] = {}  # the newest mark to confirm, by route
        # ZeroMQ gives the same routes in every process, and a role must see that its peer is new.
        self._process = secrets.token_bytes(8)
        self._admission = Admission(self.meta)
        self._warnings: dict[str, Allowance] = defaultdict(lambda: Allowance(1, 1 / 60))  # by role
        self._pids: dict[int, int] = {}
        self._waiting: set[int] = set()
        self._sync: tuple[int, set[int]] | None = None  # a tick, and who has yet to report it
        self._end: int | None = None
        self._unfinished: set[int] = set()
        self._heard = time.monotonic()  # when the plant last spoke, or a new report came
        self._deadline = math.inf  # for the last nodes to leave
        self._forget_run()
        self._answerer = Answerer()
        self._answerer.on(requests.GetStatus, lambda _: self.status())
        self._answerer.on(requests.GetEstimate, lambda request: self._estimate(request.node))
        self._answerer.on(requests.GetDetailedEstimate, self._detailed_estimate)
        self._answerer.on(requests.RecordEvent, self._event)
        if self._supervised:
            self._begin(role.settings["epoch"])

    def _forget_run(self) -> None:
        self.live = Live(self.meta)
        self._plant: bytes | None = None  # the route to the plant
        self._tick = -1  # the plant's newest
        self._newest: dict[int, tuple[Array, Array, Array]] = {}  # record, details and remark
        self._reached = [-1] * self.meta["p"]
        self._arrived: dict[int | None, float] = {}  # of each node's newest tick, and the run's
        self._latest = -1  # the newest tick that any role has reported
        self._told = -1  # under `--speed auto`, the newest reported tick that the plant knows of
        self._finished: set[int] = set()
        controller = self.meta.get("scenario", {}).get("controller")
        self._controller_link: LinkSettings | None = None
        if controller:
            self._controller_link = PERFECT | cast(LinkSettings, controller.get("link") or {})

    def run(self, stopping: Callable[[], bool], fd: int | None = None) -> None:
        """Run until the plant has ended the run or `stopping` is true."""
        with Transport(self.role) as transport:
            server = Server(transport, fd)
            flushed = time.monotonic()
            try:
                while not stopping():
                    received, now = server.receive(0.1), time.monotonic()
                    if received:
                        self._handle(server, received)
                    if now > flushed + _FLUSH_EVERY:
                        flushed = now
                        self._store(server)
                        self._tend()
                    if self._end is not None and self._has_waited_enough(now):
                        self._add(end_chunk(self._end))
                        server.tell(self._plant or b"", messages.Closed())
                        return
                deadline = time.monotonic() + _DRAIN
                while time.monotonic() < deadline and (received := server.receive(0)):
                    self._handle(server, received)
                self._store(server)
                self._close(clean=True)
            finally:
                self._close()

    def _has_waited_enough(self, now: float) -> bool:
        """Say, once the plant has ended the run, whether more reports are worth waiting for."""
        unfinished = self._unfinished - self._finished
        if len(unfinished) <= self._admission.liars:
            self._deadline = min(self._deadline, now + _STRAGGLING)
        return not unfinished or now > min(self._heard + _END_TIMEOUT, self._deadline)

    @property
    def recording(self) -> Path | None:
        return self._recorder.folder if self._recorder else None

    def announce(self, url: str) -> None:
        """Name the dashboard's address, with its token, in the status."""
        self._web = url

    def status(self) -> RunStatus:
        status = self.live.snapshot()
        for node, entry in enumerate(status["nodes"]):
            entry["pid"] = self._pids.get(node)
            if node in self._waiting:
                entry["reason"] = "waiting for the plant"
        status["waiting_for_plant"] = bool(self._waiting)
        recorder = self._recorder
        status["recording"] = str(self.recording) if recorder else None
        status["recording_error"] = recorder.error if recorder else None
        status["recording_outlook"] = recorder.outlook(self._tick + 1) if recorder else None
        status["sufficient_speed"] = self.live.sufficient_speed()
        status["age"], stale = self._age(None) if None in self._arrived else (None, False)
        status["stale"] = stale and not status["ended"]
        if self._controller_link:
            status["controller_link"] = self._controller_link
        if self._web:
            status["web"] = self._web
        return status

    def _age(self, node: int | None) -> tuple[float, bool]:
        """Return the seconds since a node's newest tick came, or the run's, and if it is stale."""
        age = time.monotonic() - self._arrived[node]
        return age, age > max(_STALE_SECONDS, _STALE_TICKS * self.live.period())

    def _note_tick(self, tick: int) -> None:
        if tick > self._latest:
            self._latest, self._arrived[None] = tick, time.monotonic()

    def _estimate(self, node: object) -> Estimate | None:
        if not isinstance(node, int) or not 1 <= node <= self.meta["p"]:
            raise InputError(f"there is no node {node!r}; they are numbered 1 to {self.meta['p']}")
        if node - 1 not in self._newest:
            return None
        record = self._newest[node - 1][0]
        return {
            "tick": int(record["tick"]),
            "status": Status(int(record["status"])).name.lower(),
            "state": record["estimate"],
            "bound": float(record["bound"]),
            "suspects": numbers(unpack_sets(record["suspects"], self.meta["p"])),
        }

    def _detailed_estimate(self, request: requests.GetDetailedEstimate) -> Estimate | None:
        if (found := self._estimate(request.node)) is None:
            return None
        _, details, remark = self._newest[request.node - 1]
        n, q = self.meta["n"], self.meta.get("unknown_inputs", 0)
        age, stale = self._age(request.node - 1)
        return found | {
            "age": age,
            "stale": stale,
            "state_bound": details[:n],
            "input_estimate": details[n : n + q],
            "one_of": numbers(unpack_sets(remark["one_of"], self.meta["p"])),
            "premise": premise_name(int(remark["premise"])),
        }

    def _handle(self, server: Server, received: Received) -> None:
        node = node_index(received.sender)
        if node is None and received.sender != PLANT:
            return self._answerer.answer(server, received)
        try:
            if node is None:
                self._from_plant(server, received)
            else:
                self._put(node, received)
        except (ValueError, TypeError, KeyError, AttributeError, IndexError):
            if self._warnings[received.sender].spend():
                log.warning("the monitor drops a malformed message from %s", received.sender)
        # Nodes may name the run to a monitor that has none. Only the plant can begin another.
        if self._admission.epoch is None and (epoch := self._agreed_epoch()) is not None:
            self._begin(epoch)
        for arrival in self._admission.take():
            self._from_node(server, arrival)
        if self._sync and not self._sync[1] and self._plant:
            server.tell(self._plant, messages.Synced(self._sync[0]))
            self._sync = None

    def _put(self, node: int, received: Received) -> None:
        self._admission.put(node, received)

    def _agreed_epoch(self) -> int | None:
        return self._admission.agreed_epoch()

    def _tend(self) -> None:
        """Do what is due by the clock. With a plant, that says when the run has ended."""

    def _recorder_settings(self) -> RoleSettings:
        return self.role.settings

    def _from_plant(self, server: Server, received: Received) -> None:
        message, admission = messages.PLANT_TO_MONITOR.read(received.data), self._admission
        if not isinstance(message, messages.ForRecording):
            raise ValueError("not the plant's message")
        self._heard = time.monotonic()
        if message.epoch is not None and message.epoch != admission.epoch:
            self._begin(message.epoch)
        if self._plant is None:
            server.tell(received.route, messages.Fresh())
        self._plant = received.route
        match message:
            case messages.Record(chunk=chunk, mark=mark):
                if mark is not None:
                    self._marks[received.route] = mark
                if chunk["kind"] == "plant" and admission.is_repeated(None, mark):
                    return
                self._add(chunk)
                if chunk["kind"] == "truth":
                    self._tick = max(self._tick, chunk["start"] + len(chunk["x"]) - 1)
                    self._note_tick(self._tick)
                    admission.reach(self._tick)
                elif chunk["kind"] == "event" and self._controller_link:
                    change = chunk["event"].get("controller_link", {})
                    self._controller_link = self._controller_link | change
            case messages.Sync(tick=tick, nodes=nodes):
                self._sync = tick, {node for node in nodes if self._reached[node] < tick}
                if nodes:  # it has sent them that tick
                    admission.reach(tick)
            case messages.End(ticks=ticks, nodes=nodes):
                self._end = ticks
                self._unfinished = set(nodes)
                admission.reach(ticks - 1)

    def _from_node(self, server: Server, arrival: Arrival) -> None:
        node, message = arrival.node, arrival.message
        if self._admission.is_news(arrival):
            match message:
                case messages.Reports():
                    self._reports(node, message)
                    self._tell_progress(server, self._reached[node])
                case messages.LinkCounts(pid=pid, chunk=chunk):
                    self._pids[node] = pid
                    self._add(chunk)
                case messages.Waiting(pid=pid):
                    self._pids[node] = pid
                    self._waiting.add(node)
                case messages.Leaving():
                    self._finished.add(node)
        if isinstance(message, messages.Leaving):
            server.tell(arrival.route, messages.Farewell())
        elif isinstance(message, messages.LinkCounts) and message.mark is not None:
            self._marks[arrival.route] = message.mark

    def _reports(self, node: int, message: messages.Reports) -> None:
        records = np.frombuffer(message.records, self._dtype)
        details = read_details(records, message.details, self._extra)
        remarks = read_remarks(message.remarks, len(records), self.meta["p"])
        self._add(reports_chunk(node, message.records, message.details, message.remarks))
        tick = int(records["tick"][-1])
        self._heard = time.monotonic()
        if tick > self._reached[node]:  # an older report only fills a gap
            self._arrived[node] = self._heard
            self._note_tick(tick)
            self._newest[node], self._reached[node] = (records[-1], details[-1], remarks[-1]), tick
        self._waiting.discard(node)
        self._finished.discard(node)
        if self._sync and self._reached[node] >= self._sync[0]:
            self._sync[1].discard(node)

    def _tell_progress(self, server: Server, tick: int) -> None:
        """The socket takes from the nodes in turn, so one node's report shows how far all are."""
        if tick > self._told and self._plant and self.meta.get("auto_speed"):
            self._told = tick
            server.tell(self._plant, messages.Reached(tick))

    def _event(self, request: requests.RecordEvent) -> int:
        self._add(event_chunk(at_tick(self._tick + 1, request.event), request.origin))
        return self._tick + 1

    def _begin(self, epoch: int) -> None:
        if self._admission.epoch is not None:
            self._close(clean=bool(self._finished))
            self._forget_run()
        self._admission.begin(epoch)
        self._recorder = Recorder(self.meta, self._recorder_settings(), epoch)

    def _add(self, chunk: Chunk) -> None:
        self.live.add(chunk)
        if self._recorder:
            self._recorder.write(chunk)
            if self._recorder.full:
                self._close(clean=True)

    def _store(self, server: Server) -> None:
        """Flush the recording, and confirm to each role what it no longer needs to keep."""
        if self._recorder:
            self._recorder.flush()
            if self._recorder.full:
                self._close(clean=True)
        while self._marks:
            route, mark = self._marks.popitem()
            server.tell(route, messages.Stored(mark, self._process + route))

    def _close(self, clean: bool = False) -> None:
        """Close the recording. A `clean` close gives it an end even if the plant has sent none."""
        if not (recorder := self._recorder):
            return
        ticks = recorder.sealed_at
        # A supervisor knows whether the run went on, and writes the end itself.
        if clean and self._tick >= 0 and (recorder.full or not self._supervised):
            complete = min(self.live.span()[1], self._tick + 1)
            here = last_ticks(complete, self._reached, self._finished, self.live.period())
            ticks = max(here, ticks or 0)
        recorder.close(ticks if clean else None)
