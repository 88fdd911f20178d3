"""What a `kalman` node knows before it starts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.inputs import InputSpec
from dsst_agents.protocol import estimator as protocol


@dataclass(frozen=True, eq=False)
class Design(protocol.Design):
    """The plant, with its unknown inputs as further states, and the subsets of its sensors.

        x[t+1] = A x[t] + B u[t] + w[t]                          w ~ N(0, Q)        (1)
        y[t]   = (1 + g) (C x[t] + D u[t] + offset) + b + v[t]   v ~ N(0, R)        (2)

    There are N states, the plant's n first, and m readings, in the order of their nodes. A
    "source" is a node that has sensors; the S sources are numbered in the same order.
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
    variance: Array  # m: the diagonal of R
    correlation: Array | None  # m x m: those of v, unless it is independent
    calibration: Array  # m: the largest |b|
    gain_error: Array  # m: the largest |g / (1 + g)|
    x0_limit: float
    units: Array  # N: the sizes in which the states compare; ones, unless badly scaled
    # The decoder
    trusted: Array  # S
    subsets: Array  # filters x S, Boolean. The first has every source; s liars miss one of the rest
    lasting: Array  # 2 x m x vectors: unit rows of C times the eigenvectors that do not decay
    lasting_ends: Array  # where each mode's vectors end

    @cached_property
    def hypotheses(self) -> Array:
        """The filters of which one is honest. That of every source is only for the estimate."""
        return np.arange(len(self.subsets)) >= min(1, len(self.subsets) - 1)

    @property
    def n(self) -> int:
        return self.states

    @property
    def unknown_inputs(self) -> int:
        return len(self.A) - self.states
