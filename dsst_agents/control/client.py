"""A connection to a live run: act on it, feed it samples, and read its estimates."""

import logging
import operator
import os
import time
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from dsst_agents.control.containers import Containers, Relay
from dsst_agents.control.registry import find_run
from dsst_agents.core.arrays import Array
from dsst_agents.core.packing import JsonObject, pack
from dsst_agents.core.plugins import import_path
from dsst_agents.errors import InputError
from dsst_agents.protocol import requests
from dsst_agents.protocol.requests import ActionReply, Estimate
from dsst_agents.protocol.roles import MONITOR, PLANT, SUPERVISOR, role_name
from dsst_agents.protocol.status import Processes, RunStatus
from dsst_agents.runtime.asking import Asker, NoAnswer
from dsst_agents.runtime.folder import Role, load_role
from dsst_agents.runtime.transport import Transport

_PLANT_TIMEOUT = 45.0  # seconds; the plant answers only once the run has started

log = logging.getLogger(__name__)


class _Estimate(NamedTuple):
    tick: int
    status: str
    state: Array  # NaN without an estimate
    bound: float
    suspects: list[int]


class NodeEstimate(_Estimate):
    """A node's estimate at one tick. It unpacks as five fields; the rest are attributes only."""

    premise = "usual"  # what the bound rests on
    age: float | None = None  # seconds since the report came; an older monitor does not say
    stale = False  # newer ticks are long overdue, so it is not an estimate of the present state

    @classmethod
    def of(cls, found: Estimate) -> Self:
        estimate = cls(
            found["tick"], found["status"], found["state"], found["bound"], found["suspects"]
        )
        if "state_bound" in found:
            estimate.state_bound = found["state_bound"]
            estimate.input_estimate = found["input_estimate"]
        if "premise" in found:
            estimate.one_of, estimate.premise = found["one_of"], found["premise"]
        if "age" in found:
            estimate.age, estimate.stale = found["age"], found["stale"]
        return estimate

    def __repr__(self) -> str:
        age = "" if self.age is None else f", age={self.age:.3g}, stale={self.stale}"
        return f"{super().__repr__()[:-1]}{age})"

    @cached_property
    def one_of(self) -> list[int]:
        """At least one of these nodes lies, and the data cannot tell which."""
        return []

    @cached_property
    def state_bound(self) -> Array:
        """A bound on each entry of the error."""
        return np.full(len(self.state), self.bound)

    @cached_property
    def input_estimate(self) -> Array:
        """A number for each unknown input; NaN without an estimate."""
        return np.empty(0)


def connect(run: str | os.PathLike[str] | None = None) -> "Connection":
    """Connect to a live run, to act on it, feed it samples or read its estimates.

    Parameters
    ----------
    run : path, optional
        The folder of the run's recording or deployment. The default is your only live run.

    Returns
    -------
    Connection

    Examples
    --------
    >>> with connect() as live:  # doctest: +SKIP
    ...     tick = live.act(spoof=[3], attack="bias")
    """
    found = find_run(run)
    return Connection(found if isinstance(found, Containers) else load_role(found))


def with_processes(status: RunStatus, processes: Processes) -> RunStatus:
    """Add to the monitor's status what the supervisor knows of each process."""
    for node in status["nodes"]:
        process = processes[role_name(node["id"])]
        node["pid"] = process["pid"]
        node["process"] = process["state"]
    if PLANT in processes:
        status = {**status, "plant": processes[PLANT]}
    return {**status, "monitor": processes[MONITOR]}


def _numbers(values: ArrayLike, rule: str) -> Array:
    try:
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{rule}: {error}") from None


def _whole(tick: int) -> int:
    with suppress(TypeError):
        if (number := operator.index(tick)).bit_length() < 64:  # the wire has no longer ones
            return number
    raise InputError(f"tick is {tick!r:.30}; give the number of the tick, counted from 0")


def _named(key: str, value: object) -> object:
    """Return a function's import path, since other processes are to run it."""
    if not callable(value):
        return value
    if path := import_path(value):
        return path
    raise InputError(
        f"{key} is {value!r:.60}, which the run's processes cannot import; put it in a module "
        "beside the scenario, or use it with `simulate`"
    )


def _peer_is_older(refusal: InputError) -> bool:
    """Whether the role refused a request only because its own release is older."""
    return str(refusal).startswith(requests.UNKNOWN_REQUEST)


class Connection:
    """A connection to a live run, made by `connect`. Use it from one thread, and close it."""

    _unanswered: tuple[bytes, int] | None = None  # the sample and tick of a feed that raised
    _warned_of: int | None = None  # the tick of the last stale estimate

    def __init__(self, role: Role | Containers) -> None:
        self._supervised = isinstance(role, Role) and SUPERVISOR in role.addresses
        self._containers = role if isinstance(role, Containers) else None
        self._transport = Transport(role) if isinstance(role, Role) else Relay(role)
        asker = self._transport if isinstance(self._transport, Relay) else Asker(self._transport)
        self._ask = asker.ask

    def status(self) -> RunStatus:
        """Return the state of every node and link, as ``dsst status --json`` prints it."""
        if not self._supervised:
            return self._ask(requests.GetStatus())
        processes = self._ask(requests.GetProcesses())
        nodes = range(1, len(processes.keys() - {PLANT, MONITOR}) + 1)
        status: RunStatus = {
            "tick": None,
            "nodes": [{"id": k, "status": "down", "reason": "the monitor is away"} for k in nodes],
        }
        if processes[MONITOR]["state"] == "running":
            with suppress(NoAnswer):
                status = self._ask(requests.GetStatus())
        return with_processes(status, processes)

    def act(self, **event: Any) -> int | None:
        """Apply a scenario event now. If that changes nothing, log a warning that says why.

        Parameters
        ----------
        **event
            The event's keys without ``at``, as in ``act(spoof=[3, 8], attack="bias")``.

        Returns
        -------
        int or None
            The first tick affected, or None if Docker acts.
        """
        reply = self.perform(event)
        if reply["note"]:
            log.warning("%s", reply["note"])
        return reply["tick"]

    def perform(self, event: JsonObject) -> ActionReply:
        """Do as `act`, and return a dict of its ``tick``, whether it ``changed``, and a ``note``.

        Parameters
        ----------
        event : dict
            The event's keys without ``at``.
        """
        event = {key: _named(key, value) for key, value in event.items()}
        if self._containers and (reply := self._containers.carry_out(event)):
            return reply
        outcome = requests.Outcome(tick=None, done=False)
        if self._supervised:
            outcome = self._ask(requests.ActWithoutPlant(event))
        if outcome.done:
            return requests.action_reply(outcome.tick, outcome.why_no_change)
        try:
            reply = self._ask(requests.Perform(event), _PLANT_TIMEOUT)
        except InputError as refusal:
            if not _peer_is_older(refusal):
                raise
            reply = requests.action_reply(self._ask(requests.Act(event), _PLANT_TIMEOUT))
        if outcome.why_no_change:
            return requests.action_reply(reply["tick"], outcome.why_no_change)
        return reply

    def feed(self, readings: ArrayLike, u: ArrayLike | None = None, tick: int | None = None) -> int:
        """Give a run with ``plant.live`` its next tick, and return that tick's number.

        Parameters
        ----------
        readings : array_like
            A number for each row of C, with NaN where one is missing.
        u : array_like, optional
            The input that was applied since the last feed. The default is ``plant.input``.
        tick : int, optional
            The tick of these readings. One that was fed before is ignored, and ticks that are left
            out have no readings. The default is the next tick or, if the last call raised and had
            the same values, that call's tick. So a retry is harmless either way.
        """
        values = _numbers(readings, "readings must be numbers, one for each row of C")
        applied = None if u is None else _numbers(u, "u must be numbers, one for each column of B")
        if tick is not None:
            self._ask(requests.FeedTick(tick := _whole(tick), values, applied), _PLANT_TIMEOUT)
            self._unanswered = None
            return tick
        try:
            return self._feed_next(values, applied)
        except InputError as refusal:
            self._unanswered = None
            if not _peer_is_older(refusal):
                raise
        if applied is None:
            return self._ask(requests.Feed(values), _PLANT_TIMEOUT)
        return self._ask(requests.FeedWithInput(values, applied), _PLANT_TIMEOUT)

    def _feed_next(self, readings: Array, u: Array | None) -> int:
        """Learn the tick before the readings leave, so that a retry can name the same one."""
        sample, last = pack([readings, u]), self._unanswered
        retried = last[1] if last and last[0] == sample else None
        while True:
            tick = self._ask(requests.GetNextTick(), _PLANT_TIMEOUT) if retried is None else retried
            self._unanswered = sample, tick
            used = self._ask(requests.FeedTick(tick, readings, u), _PLANT_TIMEOUT)
            self._unanswered = None
            if used or retried is not None:  # or else another feed has taken that tick
                return tick

    def estimate(self, node: int, tick: int = 0, timeout: float = 10.0) -> NodeEstimate:
        """Wait for a node's estimate, and return its newest as a `NodeEstimate`.

        Its `age` is in seconds. If it is `stale`, a warning is logged too.

        Parameters
        ----------
        node, tick : int
            The node, counted from 1, and the earliest tick to accept.
        timeout : float
            The seconds to wait before raising `DsstError`.
        """
        deadline = time.monotonic() + timeout
        while not (found := self._newest(node, timeout)) or found["tick"] < tick:
            if time.monotonic() > deadline:
                raise NoAnswer(f"node {node} has not reported tick {tick} within {timeout:g} s")
            time.sleep(0.001)
        estimate = NodeEstimate.of(found)
        if estimate.stale and estimate.tick != self._warned_of:
            self._warned_of = estimate.tick
            text = "The estimate of node %d is stale: it is of tick %d, and %.3g s old."
            log.warning(text, node, estimate.tick, estimate.age)
        return estimate

    def _newest(self, node: int, timeout: float) -> Estimate | None:
        try:
            return self._ask(requests.GetDetailedEstimate(node), timeout)
        except InputError as refusal:
            if not _peer_is_older(refusal):
                raise
            return self._ask(requests.GetEstimate(node), timeout)

    def close(self) -> None:
        """Close the connection. The run goes on."""
        self._transport.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
