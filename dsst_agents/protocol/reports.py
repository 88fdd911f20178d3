"""What a node tells the monitor about one tick, and its fixed-size binary form."""

import struct
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.packing import FLOAT


class Status(IntEnum):
    """The numbers are stored in recordings."""

    DOWN = 0
    STARTING = 1
    TRACKING = 2
    COASTING = 3
    LOST = 4
    UNVERIFIED = 5  # it has an estimate, from an estimator that certifies no bound


WORKING = (Status.TRACKING, Status.UNVERIFIED)  # all that its estimator can offer
BOUNDED = (Status.TRACKING, Status.COASTING)  # the promise covers these


class Reason(IntEnum):
    """Why a node is not tracking. The numbers are stored in recordings."""

    NONE = 0
    FILLING = 1
    SETTLING = 2
    SEARCHING = 3
    TOO_FEW = 4
    UNEXPLAINED = 5
    CONVERGING = 6
    DIVERGED = 7
    NO_ESTIMATE = 8
    SKEW = 9


REASON_TEXT = {
    Reason.NONE: "",
    Reason.FILLING: "gathering the first samples",
    Reason.SETTLING: "the network is settling",
    Reason.SEARCHING: "the decoder is searching",
    Reason.TOO_FEW: "too few sensors are reachable",
    Reason.UNEXPLAINED: "no attack on s sensors explains the data",
    Reason.CONVERGING: "the tracker has not converged",
    Reason.DIVERGED: "the tracker diverges",
    Reason.NO_ESTIMATE: "the estimator gives no estimate",
    Reason.SKEW: "its clock and its neighbours' differ by more than the allowed skew",
}


class Premise(IntEnum):
    """What a node's bound rests on. The numbers are stored in recordings."""

    USUAL = 0  # the conditions of the promise; under `kalman`, one fixed set of liars fits so far
    MOVED = 1  # no fixed set of s liars fits, so the attack is taken to have moved
    RESTARTED = 2  # nothing explained the data, and the model is taken to hold since a new start


REMARKED_SETS = ("one_of", "forgers", "two_faced")  # the fields of a report that remarks carry
# A node stays among the forgers or the two-faced for this many ticks from the last evidence.
EVIDENCE_TICKS = 32


class Report(NamedTuple):
    """One node's view at one tick. In a set of nodes, bit k stands for node k + 1."""

    tick: int
    status: Status
    reason: Reason
    bound: float  # NaN without an estimate
    residual: float  # the sanity check's residual over its tolerance; NaN without a full window
    estimate: Array  # NaN without an estimate
    suspects: int
    alive: int
    state_bound: Array | None = None  # on each entry of the error; None: `bound` for each
    input_estimate: Array | None = None  # of the unknown inputs
    internals: Array | None = None  # those that the scenario records, flat
    one_of: int = 0  # beside the suspects, at least one of these lies; the data cannot tell which
    premise: Premise = Premise.USUAL
    # Under `security.signed`, those of the suspects that signatures show to be captured
    forgers: int = 0  # neighbours that sent this node an entry which its source did not sign
    two_faced: int = 0  # nodes that signed two readings for one tick

    @classmethod
    def down(cls, tick: int, n: int) -> "Report":
        """Return the report of a tick that the node did not work."""
        nothing = np.full(n, np.nan)
        return cls(tick, Status.DOWN, Reason.NONE, np.nan, np.nan, nothing, suspects=0, alive=0)


_HEAD = struct.Struct("<qBB?dd")


def record_dtype(n: int, p: int) -> np.dtype[Any]:
    """The layout of `to_record`. Sets of nodes unpack with ``bitorder="little"``."""
    width = (p + 7) // 8
    return np.dtype(
        [
            ("tick", "<i8"),
            ("status", "u1"),
            ("reason", "u1"),
            ("missed", "?"),
            ("bound", "<f8"),
            ("residual", "<f8"),
            ("estimate", "<f8", (n,)),
            ("suspects", "u1", (width,)),
            ("alive", "u1", (width,)),
        ]
    )


def to_record(report: Report, p: int, missed: bool = False) -> bytes:
    """Encode a report. `missed` says that the node finished it after the next tick was due."""
    tick, status, reason, bound, residual, estimate, suspects, alive = report[:8]
    width = (p + 7) // 8
    return (
        _HEAD.pack(tick, status, reason, missed, bound, residual)
        + estimate.astype(FLOAT, copy=False).tobytes()
        + suspects.to_bytes(width, "little")
        + alive.to_bytes(width, "little")
    )


def to_details(report: Report, n: int, q: int, recorded: int = 0) -> bytes:
    """What travels beside a record: n bounds, q unknown inputs and the recorded internals."""
    if report.state_bound is not None and not (q or recorded):
        return report.state_bound.astype(FLOAT, copy=False).tobytes()
    row = np.empty(n + q + recorded, FLOAT)
    row[:n] = report.bound if report.state_bound is None else report.state_bound
    row[n : n + q] = np.nan if report.input_estimate is None else report.input_estimate
    if recorded:
        row[n + q :] = np.nan if report.internals is None else report.internals
    return row.tobytes()


def read_details(records: Array, details: bytes | None, more: int) -> Array:
    """The row of `to_details` for each record; without `details`, what the records imply.

    A row has `more` numbers after the bounds. Raises ValueError unless each record has one.
    """
    n = records.dtype["estimate"].shape[0]
    if details is not None:
        return np.frombuffer(details, FLOAT).reshape(len(records), n + more)
    rows = np.full((len(records), n + more), np.nan)
    rows[:, :n] = records["bound"][:, None]
    return rows


def remark_dtype(p: int, signed: bool = False) -> np.dtype[Any]:
    """The layout of `to_remark`. It is apart from the record, whose layout is released."""
    sets = REMARKED_SETS if signed else REMARKED_SETS[:1]
    return np.dtype([("premise", "u1"), *((name, "u1", ((p + 7) // 8,)) for name in sets)])


def to_remark(report: Report, p: int, signed: bool = False) -> bytes:
    """All zeros for the usual premise and empty sets of nodes."""
    width = (p + 7) // 8
    remark = (report.one_of << 8 | report.premise).to_bytes(1 + width, "little")
    if signed:
        remark += (report.two_faced << 8 * width | report.forgers).to_bytes(2 * width, "little")
    return remark


def read_remarks(remarks: bytes | None, count: int, p: int, signed: bool = False) -> Array:
    """Return the remarks of `count` records in the layout for `signed`, whichever they came in.

    Raises ValueError unless each record has one, or `remarks` is None.
    """
    read = np.zeros(count, remark_dtype(p, signed))
    if remarks is not None:
        longer = len(remarks) > count * remark_dtype(p).itemsize
        given = np.frombuffer(remarks, remark_dtype(p, longer)).reshape(count)
        for name in remark_dtype(p, signed and longer).names or ():
            read[name] = given[name]
    return read
