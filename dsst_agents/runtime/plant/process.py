"""The plant's loop: ticks, and the events between them.

Whatever is done to a run, by the scenario or live, passes through here and gets its tick. Killing,
restarting and pausing processes is then asked of the supervisor, where there is one.
"""

import json
import logging
import time
from collections.abc import Callable

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.packing import JsonObject
from dsst_agents.environment.environment import Environment
from dsst_agents.errors import DsstError, InputError
from dsst_agents.protocol import requests
from dsst_agents.protocol.events import Event, Origin, Who, at_tick
from dsst_agents.protocol.life import Action, node_targets, process_action
from dsst_agents.protocol.messages import Stop
from dsst_agents.protocol.roles import MONITOR, PLANT, SUPERVISOR, RoleSettings, role_name
from dsst_agents.runtime.asking import Answerer, Asker
from dsst_agents.runtime.folder import Role
from dsst_agents.runtime.plant.barrier import Barrier
from dsst_agents.runtime.plant.checkpoint import Checkpoint
from dsst_agents.runtime.plant.pacing import BEHIND, Pacer
from dsst_agents.runtime.plant.place import LOCKSTEP_BATCH
from dsst_agents.runtime.plant.reporting import MonitorClient
from dsst_agents.runtime.plant.server import PlantServer
from dsst_agents.runtime.plant.start import gather, shared_tick, take_up
from dsst_agents.runtime.transport import Server, Transport
from dsst_agents.scenario import Scenario, load_scenario, parse_event

_MOST_SKIPPED = 1000  # ticks that one feed may leave out; a tick further on is likelier a mistake

log = logging.getLogger(__name__)


def run_plant(role: Role, stopping: Callable[[], bool], fd: int | None = None) -> None:
    """Run until the scenario ends, a `stop` comes or `stopping` is true."""
    try:
        scenario = load_scenario(json.loads(role.read("scenario.json")))
    except json.JSONDecodeError:
        raise InputError(f"{role.folder / 'scenario.json'} is damaged; deploy again") from None
    with Transport(role) as transport:
        PlantProcess(transport, scenario, stopping, fd).run()


class PlantProcess:
    """Keeps the clock, steps the environment, and gives each event its tick."""

    def __init__(
        self, transport: Transport, scenario: Scenario, stopping: Callable[[], bool], fd: int | None
    ) -> None:
        settings = transport.role.settings
        self._role = transport.role
        self._scenario = scenario
        self._stopping = stopping
        self._lockstep = settings["clock"] == "lockstep"
        self._speed = settings.get("speed", 1.0)
        self._period = scenario.dt / self._speed  # of a tick, by the wall clock
        self._supervised = SUPERVISOR in self._role.addresses
        self._shared_tick = shared_tick(self._role)
        self._environment = Environment(scenario)
        self._end = scenario.ticks
        self._checkpoint: Checkpoint
        self._monitor = MonitorClient(transport, batch=1 if self._lockstep else settings["batch"])
        self._server = PlantServer(
            Server(transport, fd),
            self._monitor,
            self._environment,
            bytes.fromhex(settings["fingerprint"]),
            scenario.B.shape[1],
        )
        self._roster = self._server.roster
        self._barrier = Barrier(self._server, stopping)
        self._pacer: Pacer | None = None
        if settings.get("auto_speed"):
            self._pacer = Pacer(self._server, self._monitor, settings, scenario.dt)
        self._asker = Asker(transport)
        self._answerer = Answerer()
        on = self._answerer.on
        on(requests.Perform, lambda request: self._act(request.event))
        on(requests.GetNextTick, lambda _: self._environment.tick)
        on(requests.FeedTick, self._feed_tick)
        # What the clients of earlier releases ask
        on(requests.Act, lambda request: self._act(request.event)["tick"])
        on(requests.Feed, lambda request: self._feed(request.readings))
        on(requests.FeedWithInput, lambda request: self._feed(request.readings, request.u))

    def run(self) -> None:
        if not gather(self._role, self._server, self._scenario, self._stopping):
            return
        self._environment, journal, self._checkpoint = take_up(
            self._role, self._roster, self._scenario, self._stopping
        )
        self._server.environment = self._environment
        self._server.epoch = journal.epoch
        self._monitor.open(journal)
        self._loop()

    def _loop(self) -> None:
        environment, server = self._environment, self._server
        paced = not (self._lockstep or self._scenario.live)
        due = time.monotonic()
        while not self._stopping():
            self._answer()
            if environment.tick == self._end:
                return self._finish()
            if self._scenario.live:
                server.serve(0.1)
            elif paced and (early := due - time.monotonic()) > 0:
                if self._pacer:
                    self._pacer.keep_in_touch()
                server.serve(min(early, 0.1))
            elif paced and time.monotonic() > due + BEHIND:  # it was paused, say
                # Connections may have lapsed meanwhile, and that is no node's death.
                later = time.monotonic() + BEHIND
                self._monitor.count_stall((later - due) * self._speed)
                due = later
            elif self._pacer:
                due = self._advance_and_hold(self._pacer, due)
            else:
                self._apply_due()
                self._advance(due)
                due += self._period
                if paced and time.monotonic() > due:
                    self._monitor.count_missed_deadline()
                server.serve(0)
        self._close_tick()
        self._monitor.flush()

    def _answer(self) -> None:
        while self._environment.tick != self._end and self._server.answer_one(self._answerer):
            pass

    def _advance_and_hold(self, pacer: Pacer, due: float) -> float:
        """Run one tick under `--speed auto`, and return when the next is due."""

        def attend() -> bool:
            self._answer()
            return not self._stopping()

        began, tick = time.monotonic(), self._environment.tick
        if self._apply_due():  # the time that a process takes to start is no part of the tick
            self._barrier.await_starts()
            due += time.monotonic() - began
        self._period = pacer.period
        self._advance(due)
        self._server.serve(0)
        return pacer.hold(tick, due, attend) if self._environment.tick > tick else due

    def _act(self, written: JsonObject) -> requests.ActionReply:
        if not isinstance(written, dict) or "at" in written:
            raise InputError("a live action is one event, without `at`")
        event = at_tick(self._environment.tick, parse_event(written, self._scenario))
        why_no_change = self._environment.why_no_change(event)
        self._apply(event, "live")
        return requests.action_reply(event["at"], why_no_change)

    def _feed_tick(self, request: requests.FeedTick) -> bool:
        """Feed a tick unless it was fed. Ticks that it leaves out have no readings."""
        environment, tick = self._environment, request.tick
        readings, u = environment.checked_feed(request.readings, request.u)
        if type(tick) is not int or not 0 <= tick <= environment.tick + _MOST_SKIPPED:
            raise InputError(
                f"cannot feed tick {tick!r:.30}: ticks count from 0, the next is "
                f"{environment.tick}, and a feed may leave out {_MOST_SKIPPED} at most"
            )
        if tick < environment.tick:
            return False
        while environment.tick <= tick:
            if self._end is not None and tick >= self._end:
                raise InputError(f"cannot feed tick {tick}: the run has {self._end} ticks")
            self._feed(readings if environment.tick == tick else np.full(len(readings), np.nan), u)
        return True

    def _feed(self, readings: Array, u: Array | None = None) -> int:
        tick = self._environment.tick
        if last := self._environment.feed(readings, u):
            self._monitor.add([last])  # again, now with the input that was applied
        due = time.monotonic()
        self._apply_due()
        self._advance(due)
        return tick

    def _close_tick(self) -> None:
        """In a closed loop, apply the last tick's command and send that tick to the monitor."""
        if self._scenario.controller and (last := self._environment.close()):
            self._monitor.add([last])

    def _apply(self, event: Event, origin: Origin) -> None:
        action = process_action(event)
        if action and not self._supervised:
            raise InputError(_by_hand(action, event[action], self._role.settings))
        self._server.unconfigured |= self._environment.apply(event)
        self._monitor.record(event, origin)
        if "stop" in event:
            self._end = self._environment.tick
        if action:
            if PLANT in event[action]:
                self._close_tick()
                self._checkpoint.keep_inputs(self._environment)
            self._monitor.flush()
            self._roster.apply(action, node_targets(event[action]))
            if MONITOR in event[action]:
                self._monitor.expect_silence(returning=action in ("restart", "resume"))
            self._asker.ask(requests.Signal(action, event[action]))
            if self._lockstep:
                self._barrier.await_starts()

    def _observe(self, tick: int) -> None:
        for event in self._roster.take_observations():
            self._monitor.record(at_tick(tick, event), "observed")

    def _apply_due(self) -> bool:
        """Close the last tick, and apply the scenario's events of the next. Say if it had any."""
        environment = self._environment
        self._close_tick()
        self._observe(environment.tick)
        for event in (events := environment.due()):
            try:
                self._apply(event, "scenario")
            except DsstError as error:
                log.error("at tick %d: %s", environment.tick, error)
        return bool(events)

    def _advance(self, due: float) -> None:
        """Run one tick, or under lockstep a batch that ends before the next event."""
        environment, roster = self._environment, self._roster
        start = environment.tick
        batched = self._lockstep and not (self._scenario.live or self._scenario.controller)
        # Over a one-way link, only the plant keeps the sender from running ahead of the receiver.
        batched = batched and not self._scenario.absent_directions
        limits = [start + (LOCKSTEP_BATCH if batched else 1)]
        limits += [limit for limit in (self._end, environment.next_event) if limit is not None]
        truths = [environment.step() for _ in range(start, min(limits))]
        if not truths:
            return
        self._checkpoint.keep_inputs(environment)  # before any node hears of them
        self._shared_tick.set(environment.tick)  # likewise, so that no restart repeats a tick
        running, period = set(roster.running), self._period if self._pacer else 0.0
        for node in sorted(running) if self._lockstep else roster.connected:
            peers = [j for j in environment.neighbours[node] if j in running]
            self._server.send_ticks(node, truths, due, peers if self._lockstep else None, period)
        if not self._scenario.controller:
            self._monitor.add(truths)
        self._checkpoint.save_if_due(environment)
        if self._lockstep:
            survivors = self._barrier.await_tick(running, environment.tick - 1)
            if roster.lost_some:
                self._observe(start)
            self._close_tick()
            self._monitor.sync(environment.tick - 1, survivors)

    def _finish(self) -> None:
        if self._scenario.controller and not self._lockstep:
            deadline = time.monotonic() + self._period  # for the last tick's command
            while (left := deadline - time.monotonic()) > 0 and not self._stopping():
                self._server.serve(min(left, 0.1))
        self._close_tick()
        self._monitor.flush()
        if self._supervised:  # it brings an absent monitor back, before the nodes leave
            self._asker.ask(requests.RunEnded(self._environment.tick))
            self._monitor.await_return(self._environment.tick, self._stopping)
        told = {node for node in self._roster.connected if self._roster.tell(node, Stop())}
        self._shared_tick.end()
        self._checkpoint.discard()
        self._monitor.end(self._environment.tick, told & set(self._roster.running), self._stopping)


def _by_hand(action: Action, targets: list[Who], settings: RoleSettings) -> str:
    """Why a deployment without a supervisor refuses `action`, and what to do instead."""
    template = settings.get("commands", {}).get(action)
    if template is None:
        return f"the roles were started by hand, so {action} the process on its own machine"
    commands = "; ".join(template.format(role=role_name(who)) for who in targets)
    return f"this deployment cannot {action} its own containers; use: {commands}"
