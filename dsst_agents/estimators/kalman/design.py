"""What a `kalman` node knows before it starts."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.inputs import InputSpec
from dsst_agents.protocol import estimator as protocol


def source_of_readings(channels: Array) -> Array:
    """For each reading, the source that it comes from. `channels` counts each node's sensors."""
    counts = channels[channels > 0]
    return np.repeat(np.arange(len(counts)), counts)


def first_readings(owner: Array) -> Array:
    """For each source, its first reading. `owner` is what `source_of_readings` gives."""
    return np.flatnonzero(np.diff(owner, prepend=-1))


class Split(NamedTuple):
    """The split x = basis @ z + projector @ x, into modes that do not decay and modes that do."""

    basis: Array  # N x the modes that do not decay: their invariant subspace
    projector: Array  # N x N


@dataclass(frozen=True, eq=False)
class Design(protocol.Design):
    """The plant, with its unknown inputs as further states, and the subsets of its sensors.

        x[t+1] = A x[t] + B u[t] + w[t] + d[t]                   w ~ N(0, Q)        (1)
        y[t]   = (1 + g) (C x[t] + D u[t] + offset) + b + v[t]   v ~ N(0, R)        (2)

    There are N states, the plant's n first, and m readings, in the order of their nodes. A
    "source" is a node that has sensors, and sources are numbered in the same order. There are K
    filters. The fields' names are stored with them, so they are part of the fingerprint.
    """

    tracker: str
    dt: float
    s: int
    channels: Array
    edges: Array
    roots: Array
    plugin_path: list[str]
    exchanges: int  # per tick
    diameter: int
    # The model
    states: int  # n
    A: Array  # N x N
    B: Array  # N x inputs
    C: Array  # m x N
    D: Array  # m x inputs
    offset: Array  # m
    input: InputSpec | None
    process_root: Array  # N x N, with Q = process_root @ process_root.T
    # The sensors' errors, in the form (7)
    variance: Array  # m: the diagonal of R, which covers the covariance of v / (1 + g)
    correlation: Array | None  # m x m: those of R, unless it is diagonal
    calibration: Array  # m: the largest |b / (1 + g)|
    gain_error: Array  # m: the largest |g / (1 + g)|
    x0_limit: float  # on the norm of all N states at tick 0
    units: Array  # N: the sizes in which the states compare; ones, unless badly scaled
    # The decoder
    trusted: Array  # sources, Boolean
    subsets: Array  # K x sources, Boolean. The first has them all; s liars miss one of the rest
    # Unit rows of C times the eigenvectors of the modes that do not decay, for the PBH test
    lasting: Array  # 2 x m x vectors: the real and the imaginary part
    lasting_ends: Array  # where each mode's vectors end
    lasting_basis: Array | None = None  # `Split.basis`, orthonormal in `units`
    # As in `Scenario`
    risk: float | None = None
    false_alarms: float | None = None
    drift: float = 1.0
    model_error: Array | None = None  # N x N; these two limit d, by (18)
    disturbance: Array | None = None  # N
    signed: bool = False
    absent_directions: Sequence[Sequence[int]] = ()
    detector: dict[str, Array] | None = None  # its parameters, and the readings' "order" in them
    timing: float = 0.0  # rho of (25), if the last m states are the readings' errors tau

    @property
    def timing_states(self) -> int:
        return len(self.C) if self.timing else 0

    @cached_property
    def changes(self) -> Array:
        """2m x N: rho C (A - I), and the same times A. They give (25) from x[t-1]."""
        change = self.timing * self.C @ (self.A - np.eye(len(self.A)))
        change[:, len(self.A) - self.timing_states :] = 0
        return np.vstack([change, change @ self.A])

    @cached_property
    def hypotheses(self) -> Array:
        """Flag the filters of which one must be honest: all but the first, if there are more."""
        return np.arange(len(self.subsets)) >= min(1, len(self.subsets) - 1)

    @cached_property
    def group(self) -> Array:
        """For each source, the number of its group. A filter reads a group wholly or not at all."""
        return np.unique(self.subsets, axis=1, return_inverse=True)[1].ravel()

    @cached_property
    def alone(self) -> Array:
        """The sources that are a group by themselves."""
        return np.asarray(np.bincount(self.group)[self.group] == 1)

    @cached_property
    def left_out_groups(self) -> Array:
        """K x groups: 1 where a filter leaves a group out, and otherwise 0."""
        return 1.0 - self.subsets[:, np.unique(self.group, return_index=True)[1]]

    @cached_property
    def split(self) -> Split:
        U = self.lasting_basis
        if U is None:  # a design that an earlier release wrote
            from dsst_agents.estimators.kalman.subspace import lasting_basis

            U = lasting_basis(self.A * self.units / self.units[:, None])
        units = self.units[:, None]
        return Split(units * U, units * (np.eye(len(U)) - U @ U.T) / self.units)

    @property
    def n(self) -> int:
        return self.states

    @property
    def unknown_inputs(self) -> int:
        return len(self.A) - self.states - self.timing_states
