"""A connection to a live run: act on it, feed it samples, and read its estimates."""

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
from dsst_agents.errors import InputError
from dsst_agents.protocol import requests
from dsst_agents.protocol.roles import MONITOR, PLANT, SUPERVISOR, role_name
from dsst_agents.protocol.status import Estimate, Processes, RunStatus
from dsst_agents.runtime.asking import Asker, NoAnswer
from dsst_agents.runtime.folder import Role, load_role
from dsst_agents.runtime.transport import Transport

_PLANT_TIMEOUT = 45.0  # seconds; the plant answers only once the run has started


class _Estimate(NamedTuple):
    tick: int
    status: str
    state: Array  # NaN without an estimate
    bound: float
    suspects: list[int]


class NodeEstimate(_Estimate):
    """A node's estimate at one tick. It unpacks as five fields; the rest are attributes only."""

    premise = "usual"  # what the bound rests on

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
        return estimate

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
    return {**status, "plant": processes[PLANT], "monitor": processes[MONITOR]}


def _numbers(values: ArrayLike, rule: str) -> Array:
    try:
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{rule}: {error}") from None


class Connection:
    """A connection to a live run, made by `connect`. Use it from one thread, and close it."""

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
        nodes = range(1, len(processes) - 1)
        status: RunStatus = {
            "tick": None,
            "nodes": [{"id": k, "status": "down", "reason": "the monitor is away"} for k in nodes],
        }
        if processes[MONITOR]["state"] == "running":
            with suppress(NoAnswer):
                status = self._ask(requests.GetStatus())
        return with_processes(status, processes)

    def act(self, **event: Any) -> int | None:
        """Apply a scenario event now.

        Parameters
        ----------
        **event
            The event's keys without ``at``, as in ``act(spoof=[3, 8], attack="bias")``.

        Returns
        -------
        int or None
            The first tick affected. None if Docker acts, or neither plant nor monitor is running.
        """
        if self._containers and self._containers.carry_out(event):
            return None
        if self._supervised:
            outcome = self._ask(requests.ActWithoutPlant(event))
            if outcome.done:
                return outcome.tick
        return self._ask(requests.Act(event), _PLANT_TIMEOUT)

    def feed(self, readings: ArrayLike, u: ArrayLike | None = None) -> int:
        """Give a run with ``plant.live`` its next tick, and return that tick's number.

        Parameters
        ----------
        readings : array_like
            A number for each row of C, with NaN where one is missing.
        u : array_like, optional
            The input that was applied since the last feed. The default is ``plant.input``.
        """
        values = _numbers(readings, "readings must be numbers, one for each row of C")
        if u is None:
            return self._ask(requests.Feed(values), _PLANT_TIMEOUT)
        applied = _numbers(u, "u must be numbers, one for each column of B")
        return self._ask(requests.FeedWithInput(values, applied), _PLANT_TIMEOUT)

    def estimate(self, node: int, tick: int = 0, timeout: float = 10.0) -> NodeEstimate:
        """Wait for a node's estimate, and return its newest as a `NodeEstimate`.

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
        return NodeEstimate.of(found)

    def _newest(self, node: int, timeout: float) -> Estimate | None:
        try:
            return self._ask(requests.GetDetailedEstimate(node), timeout)
        except InputError:  # an older monitor; a bad node is refused again
            return self._ask(requests.GetEstimate(node), timeout)

    def close(self) -> None:
        """Close the connection. The run goes on."""
        self._transport.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
