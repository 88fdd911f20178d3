"""The plant process: it keeps the clock, sends each node its own samples, and orders all events.

Whatever is done to a run, by the scenario or live, passes through here and gets its tick. Killing,
restarting and pausing processes is then asked of the supervisor, where there is one.
"""

import json
import logging
import secrets
import time
from collections import Counter, deque
from collections.abc import Callable
from pathlib import Path
from typing import Any

from dsst_agents.engine.codec import identity, mismatch
from dsst_agents.engine.stage import Stage, node_targets, process_action
from dsst_agents.errors import DsstError, InputError
from dsst_agents.runtime.journal import Journal
from dsst_agents.runtime.ledger import Ledger
from dsst_agents.runtime.node import Ticks
from dsst_agents.runtime.requests import Asker, answer
from dsst_agents.runtime.roles import MONITOR, SUPERVISOR, Role, node_index, role_name
from dsst_agents.runtime.roster import Roster
from dsst_agents.runtime.transport import Server, Transport
from dsst_agents.scenario import Event, Scenario, load_scenario, parse_event

LOCKSTEP_BATCH = 32  # ticks that nodes run between two words from the plant
_START_PATIENCE = 30.0  # seconds after the first node, before the run starts without the rest
_RETURN_PATIENCE = 2.0
_BEHIND = 1.0  # seconds; a plant further behind moves its schedule instead of catching up

log = logging.getLogger(__name__)


def run_plant(role: Role, stopping: Callable[[], bool], fd: int | None = None) -> None:
    """Run until the scenario ends, a `stop` comes or `stopping` is true."""
    try:
        scenario = load_scenario(json.loads(role.read("scenario.json")))
    except json.JSONDecodeError:
        raise InputError(f"{role.folder / 'scenario.json'} is damaged; deploy again") from None
    with Transport(role) as transport:
        Plant(transport, scenario, stopping, fd).run()


class Plant:
    def __init__(
        self, transport: Transport, scenario: Scenario, stopping: Callable[[], bool], fd: int | None
    ) -> None:
        self._role, self._scenario, self._stopping = transport.role, scenario, stopping
        self._identity = identity(bytes.fromhex(self._role.settings["fingerprint"]))
        self._lockstep = self._role.settings["clock"] == "lockstep"
        self._stage, self._end = Stage(scenario), scenario.ticks
        self._server = Server(transport, fd)
        self._roster = Roster(self._server, scenario.nodes)
        self._ledger = Ledger(transport)
        self._asker = Asker(transport)
        self._requests: deque[tuple[bytes, list[Any]]] = deque()
        self._done: dict[int, int] = {}
        self._epoch = 0

    def run(self) -> None:
        if not self._gather():
            return
        stage, dt, due = self._stage, self._scenario.dt, time.monotonic()
        paced = not (self._lockstep or self._scenario.live)
        handlers = {"act": self._act, "feed": self._feed}
        while not self._stopping():
            while self._requests and stage.tick != self._end:
                answer(self._server, *self._requests.popleft(), handlers)
            if stage.tick == self._end:
                return self._finish()
            if self._scenario.live:
                self._serve(0.1)
            elif paced and (early := due - time.monotonic()) > 0:
                self._serve(min(early, 0.1))
            else:
                if paced and time.monotonic() > due + _BEHIND:  # it was paused, say
                    # Connections may have lapsed meanwhile, and that is no node's death.
                    due = time.monotonic() + _BEHIND
                    continue
                self._advance(due)
                due += dt
                self._ledger.missed += paced and time.monotonic() > due
                self._serve(0)
        self._ledger.flush()

    def _serve(self, timeout: float) -> None:
        """Read what has come. Requests wait for the next boundary between ticks."""
        for _ in range(2 * self._scenario.nodes + 16):
            if not (received := self._server.receive(timeout)):
                break
            timeout, (name, route, message) = 0, received
            node = node_index(name)
            if node is None:
                self._requests.append((route, message))
            elif message[0] == "done" and len(message) == 2:
                self._done[node] = message[1]
            elif message[0] == "hello" and len(message) == 5 and isinstance(message[1], bytes):
                self._hello(node, route, *message[1:])
        self._ledger.listen()

    def _hello(
        self, node: int, route: bytes, theirs: bytes, boot: Any, epoch: Any, tick: Any
    ) -> None:
        if reason := mismatch(self._identity, theirs):
            log.error("the plant refuses node %d: %s", node + 1, reason)
            self._server.tell(route, "refused", mismatch(theirs, self._identity) or reason)
        elif isinstance(tick, int) and isinstance(epoch, int | None):
            if route != self._roster.routes.get(node):
                self._server.tell(route, "welcome", time.monotonic())
            self._roster.hello(node, route, boot, epoch, tick)
            self._stage.unconfigured.add(node)

    def _gather(self) -> bool:
        """Wait for the other roles, in any order; then start a run, or take up theirs."""
        roster, settings = self._roster, self._role.settings
        home = Path(settings.get("state", self._role.folder))
        fixed = settings.get("epoch")
        resumed = fixed is not None and bool(Journal(home, fixed).entries)
        first = said = time.monotonic()
        while roster.awaited or not self._ledger.present:
            self._serve(0.02)
            now = time.monotonic()
            resumed = resumed or any(tick >= 0 for _, tick in roster.places.values())
            if self._stopping():
                return False
            if not (roster.routes or resumed):
                first = now
            if now > first + (_RETURN_PATIENCE if resumed else _START_PATIENCE):
                break
            if now > said + 5:
                said = now
                log.warning("the plant is waiting for %s", self._missing())
        if not resumed and (missing := self._missing()):
            log.warning("the plant starts without %s", missing)

        epochs = Counter(epoch for epoch, tick in roster.places.values() if tick >= 0)
        known = epochs.most_common(1)[0][0] if epochs else None
        self._epoch = next(
            each for each in (fixed, known, secrets.randbits(32)) if each is not None
        )
        journal = Journal(home, self._epoch)
        ticks = [tick + 1 for epoch, tick in roster.places.values() if epoch == self._epoch]
        tick = max([0, *ticks, *(event["at"] for event, _ in journal.entries)])
        silent = set(roster.awaited)
        for event in journal.replay(self._stage, tick, self._stopping):
            if action := process_action(event):
                roster.apply(action, node_targets(event[action]) & silent)
        if tick:
            roster.vanished += sorted(roster.awaited - roster.paused)
            roster.dead |= roster.awaited - roster.paused
            log.warning("the plant takes up the run at tick %d", tick)
        roster.awaited.clear()
        self._ledger.open(journal)
        return True

    def _missing(self) -> str:
        names = [role_name(node + 1) for node in sorted(self._roster.awaited)]
        names += [] if self._ledger.present else [MONITOR]
        return ", ".join(names[:12]) + (f" and {len(names) - 12} more" if names[12:] else "")

    def _act(self, raw: Any) -> int:
        """A live event; returns its tick."""
        if not isinstance(raw, dict) or "at" in raw:
            raise InputError("a live action is one event, without `at`")
        self._apply({"at": self._stage.tick, **parse_event(raw, self._scenario)}, "live")
        return self._stage.tick

    def _feed(self, readings: Any) -> int:
        if not self._scenario.live:
            raise InputError("this run makes its own samples; set plant.live to feed it yours")
        tick = self._stage.tick
        self._advance(time.monotonic(), readings)
        return tick

    def _apply(self, event: Event, origin: str) -> None:
        action = process_action(event)
        if action and SUPERVISOR not in self._role.addresses:
            raise InputError(_by_hand(action, event[action], self._role.settings))
        self._stage.apply(event)
        self._ledger.record(event, origin)
        if "stop" in event:
            self._end = self._stage.tick
        if action:
            self._ledger.flush()
            self._roster.apply(action, node_targets(event[action]))
            if MONITOR in event[action]:
                self._ledger.present = False
            self._asker.ask(SUPERVISOR, "signal", [action, event[action]])
            deadline = time.monotonic() + _START_PATIENCE
            while self._lockstep and self._roster.awaited and not self._stopping():
                self._serve(0.05)
                if time.monotonic() > deadline:
                    log.warning("the plant goes on without %s", self._missing())
                    self._roster.awaited.clear()

    def _observe(self, tick: int) -> None:
        """Record the nodes that died or came back without being asked to."""
        roster = self._roster
        for action, nodes in (("kill", roster.vanished), ("restart", roster.returned)):
            if nodes:
                numbers = sorted({node + 1 for node in nodes})
                self._ledger.record({"at": tick, action: numbers}, "observed")
                nodes.clear()

    def _advance(self, due: float, fed: Any = None) -> None:
        """Run one tick, or under lockstep a batch that ends before the next event."""
        stage, roster = self._stage, self._roster
        self._observe(stage.tick)
        for event in stage.due():
            try:
                self._apply(event, "scenario")
            except DsstError as error:
                log.error("at tick %d: %s", stage.tick, error)
        start = stage.tick
        limits = [start + (LOCKSTEP_BATCH if self._lockstep and fed is None else 1)]
        limits += [limit for limit in (self._end, stage.next_event) if limit is not None]
        moments = [stage.world.step(fed) for _ in range(start, min(limits))]
        if not moments:
            return
        running = set(roster.running)
        for node in sorted(running if self._lockstep else roster.routes):
            samples = [moment.deliveries[node] for moment in moments]
            peers = [j for j in stage.neighbours[node] if j in running] if self._lockstep else None
            links, now = stage.settings_for(node), time.monotonic()
            ticks = Ticks(self._epoch, stage.link_seed, start, due, now, samples, links, peers)
            if not roster.tell(node, "ticks", *ticks):
                stage.unconfigured.add(node)
        self._ledger.moments += moments
        if self._lockstep or len(self._ledger.moments) >= self._role.settings["batch"]:
            self._ledger.flush()
        if self._lockstep:
            self._barrier(running, start, stage.tick - 1)

    def _barrier(self, running: set[int], start: int, last: int) -> None:
        """Wait until the nodes have finished tick `last`, and the monitor has their reports."""
        roster, waiting, probed = self._roster, set(running), time.monotonic()
        routes = dict(roster.routes)
        while (
            waiting := {j for j in waiting if self._done.get(j) != last}
        ) and not self._stopping():
            self._serve(0.05)
            if time.monotonic() < probed + 0.1:
                continue
            probed = time.monotonic()
            for node in sorted(waiting):
                roster.tell(node, "ping")
                if node not in roster.routes or roster.routes[node] != routes.get(node):
                    waiting.discard(node)
                    running.discard(node)
                    for other in self._stage.neighbours[node]:
                        roster.tell(other, "gone", node)
        if roster.vanished:
            self._observe(start)
        self._ledger.sync(last, running)

    def _finish(self) -> None:
        self._ledger.flush()
        told = {node for node in list(self._roster.routes) if self._roster.tell(node, "stop")}
        if SUPERVISOR in self._role.addresses:
            self._asker.ask(SUPERVISOR, "ended", self._stage.tick)
        self._ledger.end(self._stage.tick, told - self._roster.paused, self._stopping)


def _by_hand(action: str, targets: list[int | str], settings: dict[str, Any]) -> str:
    """Why a deployment without a supervisor refuses `action`, and what to do instead."""
    template = settings.get("commands", {}).get(action)
    if template is None:
        return f"the roles were started by hand, so {action} the process on its own machine"
    commands = "; ".join(template.format(role=role_name(who)) for who in targets)
    return f"this deployment cannot {action} its own containers; use: {commands}"
