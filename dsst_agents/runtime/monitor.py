"""The monitor process: it records the run and answers questions about it. It only observes."""

import json
import logging
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.nodesets import members
from dsst_agents.engine.stage import event_chunk
from dsst_agents.errors import InputError
from dsst_agents.protocol.linkstats import merge
from dsst_agents.protocol.reports import Status, read_details, record_dtype
from dsst_agents.recording.format import META
from dsst_agents.recording.live import Live
from dsst_agents.recording.writer import Writer, create_recording
from dsst_agents.runtime.requests import answer
from dsst_agents.runtime.roles import PLANT, Role, node_index
from dsst_agents.runtime.transport import Server, Transport

_FLUSH_EVERY = 0.25  # seconds
_LAST_WORDS = 3.0  # seconds of silence after which the end is not held up for a node

log = logging.getLogger(__name__)


class Monitor:
    """`live`, `meta` and `status` may be read from other threads while `run` runs."""

    def __init__(self, role: Role) -> None:
        self.role = role
        try:
            self.meta: dict[str, Any] = json.loads(role.read("meta.json"))
        except json.JSONDecodeError:
            raise InputError(f"{role.folder / 'meta.json'} is damaged; deploy again") from None
        self.live = Live(self.meta)
        self.recording: Path | None = None
        self.error: str | None = None
        self.web: str | None = None  # the dashboard's address, with its token
        self._dtype = record_dtype(self.meta["n"], self.meta["p"])
        self._q = self.meta.get("unknown_inputs", 0)
        self._writer: Writer | None = None
        self._epoch: int | None = None
        self._plant: bytes | None = None  # the route to it
        self._newest: dict[int, tuple[Any, Array]] = {}  # each node's last record and details
        self._reached = [-1] * self.meta["p"]
        self._pids: dict[int, int] = {}
        self._waiting: set[int] = set()
        self._sync: tuple[int, set[int]] | None = None  # a tick, and who has yet to report it
        self._end: int | None = None
        self._unfinished: set[int] = set()
        self._finished: set[int] = set()
        self._tick = -1
        if "epoch" in role.settings:
            self._begin(role.settings["epoch"])

    def run(self, stopping: Callable[[], bool], fd: int | None = None) -> None:
        """Run until the plant has ended the run or `stopping` is true."""
        with Transport(self.role) as transport:
            server = Server(transport, fd)
            flushed = heard = time.monotonic()
            try:
                while not stopping():
                    received, now = server.receive(0.1), time.monotonic()
                    if received and self._handle(server, *received):
                        heard = now
                    if self._writer and now > flushed + _FLUSH_EVERY:
                        flushed = now
                        self._writer.flush()
                        self._note_error(self._writer.error)
                    if self._end is not None and (
                        self._unfinished <= self._finished or now > heard + _LAST_WORDS
                    ):
                        self._add({"kind": "end", "tick": self._end})
                        server.tell(self._plant or b"", "ended")
                        return
            finally:
                self._close()

    def status(self, _: object = None) -> dict[str, Any]:
        status = self.live.snapshot()
        for node, entry in enumerate(status["nodes"]):
            entry["pid"] = self._pids.get(node)
            if node in self._waiting:
                entry["reason"] = "waiting for the plant"
        status["waiting_for_plant"] = bool(self._waiting)
        status["recording"] = str(self.recording) if self.recording else None
        status["recording_error"] = self.error
        if self.web:
            status["web"] = self.web
        return status

    def _estimate(self, node: Any) -> dict[str, Any] | None:
        if not isinstance(node, int) or not 1 <= node <= self.meta["p"]:
            raise InputError(f"there is no node {node!r}; they are numbered 1 to {self.meta['p']}")
        if node - 1 not in self._newest:
            return None
        record, _ = self._newest[node - 1]
        suspects = members(int.from_bytes(record["suspects"].tobytes(), "little"))
        return {
            "tick": record["tick"],
            "status": Status(record["status"]).name.lower(),
            "state": record["estimate"],
            "bound": record["bound"],
            "suspects": [suspect + 1 for suspect in suspects],
        }

    def _detailed_estimate(self, node: Any) -> dict[str, Any] | None:
        """A request of its own, since an older client refuses more keys in an estimate."""
        if (found := self._estimate(node)) is None:
            return None
        (_, details), n = self._newest[node - 1], self.meta["n"]
        return {**found, "state_bound": details[:n], "input_estimate": details[n:]}

    def _handle(self, server: Server, name: str, route: bytes, message: list[Any]) -> bool:
        """Whether the message was part of the run, and not a question about it."""
        node = node_index(name)
        if node is None and name != PLANT:
            handlers = {
                "status": self.status,
                "estimate": self._estimate,
                "detailed estimate": self._detailed_estimate,
                "event": self._event,
            }
            answer(server, route, message, handlers)
            return False
        try:
            kind, epoch, *body = message
            if epoch not in (None, self._epoch) and (name == PLANT or self._epoch is None):
                self._begin(epoch)
            if node is None:
                self._from_plant(server, route, kind, body)
            elif epoch == self._epoch or kind == "waiting":
                self._from_node(node, kind, body)
            if kind == "bye":
                server.tell(route, "bye")
        except (ValueError, TypeError, KeyError, AttributeError, IndexError):
            log.warning("the monitor drops a malformed message from %s", name)
        if self._sync and not self._sync[1] and self._plant:
            server.tell(self._plant, "synced", self._sync[0])
            self._sync = None
        return True

    def _from_plant(self, server: Server, route: bytes, kind: str, body: list[Any]) -> None:
        if self._plant is None:
            server.tell(route, "new")  # it repeats the events that this monitor has missed
        self._plant = route
        if kind == "chunk":
            self._add(chunk := body[0])
            if chunk["kind"] == "truth":
                self._tick = chunk["start"] + len(chunk["x"]) - 1
        elif kind == "sync":
            self._sync = body[0], {node for node in body[1] if self._reached[node] < body[0]}
        elif kind == "end":
            self._end, self._unfinished = body[0], set(body[1])

    def _from_node(self, node: int, kind: str, body: list[Any]) -> None:
        if kind == "reports":
            records = np.frombuffer(body[0], self._dtype)
            if not len(records):
                raise ValueError("no reports")
            chunk = {"kind": "reports", "node": node, "data": body[0]}
            if body[1:] and body[1] is not None:  # an older node sends none
                chunk["details"] = body[1]
            details = read_details(records, chunk.get("details"), self._q)
            self._add(chunk)
            self._newest[node] = records[-1], details[-1]
            self._reached[node] = int(records["tick"][-1])
            self._waiting.discard(node)
            self._finished.discard(node)
            if self._sync and self._reached[node] >= self._sync[0]:
                self._sync[1].discard(node)
        elif kind == "links":
            self._pids[node], chunk = int(body[0]), body[1]
            links = {int(sender): merge([stats]) for sender, stats in chunk["links"].items()}
            self._add({"kind": "links", "node": node, "tick": int(chunk["tick"]), "links": links})
        elif kind == "waiting":
            self._pids[node] = int(body[0])
            self._waiting.add(node)
        elif kind == "bye":
            self._finished.add(node)

    def _event(self, argument: Any) -> int:
        """Record what was done while the plant, which gives events their ticks, was away."""
        event, origin = argument
        self._add(event_chunk({"at": self._tick + 1, **event}, origin))
        return self._tick + 1

    def _begin(self, epoch: int) -> None:
        """Open the recording of a run: the given folder, or else a folder for each run."""
        settings = self.role.settings
        if self._epoch is not None:
            self._close()
            self.live, self._plant, self._tick = Live(self.meta), None, -1
            self._newest, self._reached = {}, [-1] * self.meta["p"]
        self._epoch, self.recording, self.error = epoch, Path(settings["record"]), None
        try:
            if "epoch" not in settings:
                self.recording /= f"run-{epoch:08x}"
                if not (self.recording / META).exists():
                    create_recording(self.recording, {**self.meta, "run": f"{epoch:08x}"})
                log.info("the monitor records in %s", self.recording)
            self._writer = Writer(self.recording)
            self._note_error(self._writer.error)
        except InputError as error:
            self._note_error(str(error))

    def _add(self, chunk: dict[str, Any]) -> None:
        self.live.add(chunk)
        if self._writer:
            self._writer.write(chunk)

    def _note_error(self, error: str | None) -> None:
        if error and not self.error:
            self.error = error
            log.error("%s", error)

    def _close(self) -> None:
        if self._writer:
            self._writer.close()
            self._note_error(self._writer.error)
            self._writer = None
