"""What a node and the runtime ask of an estimator.

    Design      what a node knows before it starts; computed once, and handed out as bytes
    Model       what a process derives from that, with the form of the estimator's messages
    Estimator   the state at one node: samples and messages in, messages and a report out

An estimator's design step and its part of `check` are its `EstimatorFactory.plan`. They need
scipy, which a node does not import.
"""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, Field, fields
from functools import cached_property
from typing import Any, ClassVar, Protocol, Self, TypeVar

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.inputs import Input, signal_of
from dsst_agents.core.packing import JsonObject, pack, unpack
from dsst_agents.protocol.chunks import Internals, recorded_count
from dsst_agents.protocol.frames import Readings
from dsst_agents.protocol.reports import Report, to_details, to_record, to_remark
from dsst_agents.protocol.signing import Signer

Body = TypeVar("Body")


class Design(ABC):
    """The base of an estimator's design, which is a frozen dataclass with at least these fields.

    It holds nothing of the truth. It is handed out, and not computed at each node, since an SVD's
    signs differ between BLAS builds. A field at its default is not stored, so a new one with a
    default leaves the fingerprints of existing designs as they are.
    """

    __dataclass_fields__: ClassVar[dict[str, Field[Any]]]

    tracker: str
    dt: float
    s: int
    channels: Array  # the number of sensors at each node; none for a relay
    edges: Array
    roots: Array  # the nodes, from the most central
    plugin_path: list[str]
    signed: bool = False  # nodes sign their samples, so s counts captured nodes too
    # As in `Scenario`. An estimator whose design lacks this field needs links that work both ways.
    absent_directions: Sequence[Sequence[int]] = ()
    hosted: ClassVar[bool] = False  # its `Model` is a `HostingModel`

    @property
    def p(self) -> int:
        return len(self.channels)

    @property
    @abstractmethod
    def n(self) -> int:
        """The length of the state that nodes report."""

    @property
    def unknown_inputs(self) -> int:
        return 0

    @property
    def certifies(self) -> bool:
        """False if a node may say `unverified`."""
        return True

    @property
    def internals(self) -> Internals | None:
        """What `Report.internals` holds."""
        return None

    @cached_property
    def signal(self) -> Input | None:
        """The known input, if the design has the field `input`: `Scenario.input_at_nodes`."""
        return signal_of(getattr(self, "input", None), self.dt)

    @cached_property
    def neighbours(self) -> list[list[int]]:
        """For each node, those that it is linked to in either direction."""
        lists: list[list[int]] = [[] for _ in range(self.p)]
        for i, j in self.edges.tolist():
            lists[i].append(j)
            lists[j].append(i)
        return [sorted(nodes) for nodes in lists]

    @cached_property
    def senders(self) -> list[list[int]]:
        """For each node, its in-neighbours."""
        absent = {(i, j) for i, j in self.absent_directions}
        return [[i for i in own if (i, j) not in absent] for j, own in enumerate(self.neighbours)]

    @cached_property
    def receivers(self) -> list[list[int]]:
        """For each node, its out-neighbours."""
        absent = {(i, j) for i, j in self.absent_directions}
        return [[j for j in own if (i, j) not in absent] for i, own in enumerate(self.neighbours)]

    @cached_property
    def fingerprint(self) -> bytes:
        return hashlib.sha256(self.to_bytes()).digest()[:8]

    def to_bytes(self) -> bytes:
        stored = {}
        for field in fields(self):
            value = getattr(self, field.name)
            if field.default is MISSING or not np.array_equal(value, field.default):
                stored[field.name] = value
        return pack(stored)

    def as_stored(self) -> Self:
        """Return this design exactly as a node will hold it."""
        return self.from_fields(unpack(self.to_bytes()))

    @classmethod
    def from_fields(cls, values: JsonObject) -> Self:
        """Make a design from its unpacked bytes."""
        # Copies are aligned and contiguous, so every holder of a design rounds alike.
        return cls(**{k: v.copy() if isinstance(v, np.ndarray) else v for k, v in values.items()})


class View(Protocol):
    """What a node has learnt of the network. In a set of nodes, bit k stands for node k."""

    alive: int  # the nodes that it can reach; in a directed graph, those that reach it
    heard: tuple[int, ...]  # the neighbours that it hears, whatever any node says
    up: tuple[int, ...]  # the neighbours whose link works in each direction that it has
    tree: tuple[int, ...]  # those among them on the spanning tree, which a directed graph lacks


class Estimator(Protocol[Body]):
    """The algorithm at one node, with its state.

    At each tick the node calls `add` for its samples. In each round of the tick, which `phase`
    numbers from 0, it calls `receive` for each message and then `exchange`. Last it calls `report`.
    """

    def add(self, tick: int, values: Readings, now: int) -> bool | None:
        """Take this node's own sample of `tick`. Return False if it is too late to be of use."""

    def receive(self, sender: int, tick: int, phase: int, body: Body) -> None:
        """Take what a neighbour sent in an earlier round. Each phase comes in order."""

    def exchange(self, now: int, phase: int, view: View) -> Mapping[int, Body]:
        """What to send to each out-neighbour. Heavy work belongs in `report`, once it has left."""

    def report(self, now: int, view: View) -> Report:
        """The estimate of x[now], with its status, bounds and suspects."""


class Model(Protocol[Body]):
    """What a process derives from a design. It makes estimators, and encodes their messages.

    It keeps no node's state, so the nodes of a simulation share one, with its caches.

    Only an input that is not known ahead makes it specific to a run. By a tick's first round,
    `design.signal` holds that up to the tick before, and as far as any sample needs it.
    """

    @property
    def design(self) -> Design: ...

    @property
    def phases(self) -> int:
        """The number of rounds in a tick."""

    @property
    def longest(self) -> int:
        """The ticks after which a message is of no use."""

    @property
    def body_limit(self) -> int:
        """The most bytes that an honest body takes."""

    def estimator(self, node: int, now: int) -> Estimator[Body]:
        """Make the estimator of `node` (from 0), started at tick `now`."""

    def prepare(self) -> None:
        """Compute, before the nodes are forked, what each of them would compute first."""

    def encode(self, tick: int, body: Body) -> Sequence[object]:
        """The body as fields for msgpack."""

    def decode(self, tick: int, fields: Sequence[Any]) -> Body:
        """Return the body. Raise ValueError or TypeError for what no honest node would send."""

    def usual_body(self, tick: int) -> Body:
        """Return the largest body that is sent with no fault or attack, for `check` to measure."""


class SigningModel(Model[Body], Protocol[Body]):
    """The `Model` of a design that is `signed`."""

    def estimator(self, node: int, now: int, signer: Signer | None = None) -> Estimator[Body]:
        """`signer` has the node's own secret key, and every node's public one."""


class PluginHost(Estimator[Body], Protocol[Body]):
    """The `Estimator` of a design that is `hosted`."""

    def receive_overtaken(self, sender: int, tick: int, phase: int, body: Body) -> None:
        """Take a message that is no newer than an earlier one. It may be a duplicate."""

    def take_sent(self) -> tuple[int, int]:
        """Return the payloads that the plug-in has sent since the last call, and their bytes."""


class HostingModel(Model[Body], Protocol[Body]):
    """The `Model` of a design that is `hosted`."""

    def estimator(self, node: int, now: int, seed: int = 0) -> PluginHost[Body]:
        """`seed` is the one that all nodes get for their link models."""


class ReportBatch:
    """Collects one node's reports in the binary form in which they travel and are recorded."""

    def __init__(self, design: Design) -> None:
        self._p, self._signed = design.p, design.signed
        self._sizes = design.n, design.unknown_inputs, recorded_count(design.internals)
        self._encoded: list[tuple[bytes, bytes, bytes]] = []

    def __bool__(self) -> bool:
        return bool(self._encoded)

    def add(self, report: Report, missed: bool = False) -> None:
        record, details = to_record(report, self._p, missed), to_details(report, *self._sizes)
        self._encoded.append((record, details, to_remark(report, self._p, self._signed)))

    def take(self) -> tuple[bytes, bytes, bytes | None]:
        """Remove the reports. Return their records, details, and remarks if any has one."""
        records, details, remarks = map(b"".join, zip(*self._encoded, strict=True))
        self._encoded = []
        return records, details, remarks if any(remarks) else None
