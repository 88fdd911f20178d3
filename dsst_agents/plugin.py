"""The protocol for an estimator of one's own. docs/estimators.md describes it, with an example.

Nodes count from 1 here, as they do in a scenario.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

__all__ = ["Estimate", "Estimator", "Message", "Model"]

Array = NDArray[Any]


@dataclass(frozen=True, eq=False)
class Model:
    """What every node knows:

    x[t+1] = A x[t] + B u[t] + w[t],    w ~ N(0, Q)
    y_i[t] = C[i] x[t] + v_i[t],        v_i ~ N(0, R[i]), at all but s nodes i
    """

    dt: float
    A: Array
    B: Array
    C: Mapping[int, Array]  # by node; a relay's has no rows
    Q: Array
    R: Mapping[int, Array]
    u: Callable[[int], Array]  # the known input; in a closed loop, of the ticks before this one
    x0_limit: float  # on the norm of x[0]
    s: int
    trusted: frozenset[int]
    neighbours: Mapping[int, tuple[int, ...]]
    exchanges: int  # per tick, as `network.exchanges` asks
    options: Mapping[str, Any]  # `estimator.options`, over the class's own

    @cached_property
    def laplacian(self) -> Array:
        L = np.diag([float(len(others)) for others in self.neighbours.values()])
        for node, others in self.neighbours.items():
            L[node - 1, [other - 1 for other in others]] = -1
        return L

    def advance(self, x: Array, start: int, stop: int) -> Array:
        """From x[start] to x[stop], by A and the known input."""
        for tick in range(start, stop):
            x = self.A @ x + self.B @ self.u(tick) if self.B.size else self.A @ x
        return x


class Message(NamedTuple):
    """The newest from a neighbour."""

    value: Array  # read-only
    tick: int  # when it was sent
    phase: int
    fresh: bool  # it has not been handed over before


class Estimate(NamedTuple):
    """With a bound on the 2-norm of the error, the node says `tracking`; without, `unverified`."""

    state: ArrayLike
    bound: float | None = None
    suspects: Collection[int] = ()


class Estimator(ABC):
    """One node's part of an algorithm. Each tick is `exchange` for each phase, then `estimate`.

    A restarted node is a new object. Ticks increase, but a node that was paused skips some.
    """

    options: ClassVar[Mapping[str, Any]] = {}  # the names that it takes, with their defaults

    @classmethod
    def design(cls, model: Model) -> dict[str, Any]:
        """What is worked out once and given to every node: arrays, numbers, text, lists, dicts.

        The key "exchanges" sets their number in a tick, in place of `model.exchanges`.
        """
        return {}

    @classmethod
    def check(cls, model: Model, design: Mapping[str, Any]) -> Sequence[str]:
        """A sentence for each assumption that fails. With any, `dsst check` says no."""
        return ()

    @classmethod
    def notes(cls, model: Model, design: Mapping[str, Any]) -> Sequence[str]:
        """What else `dsst check` should say."""
        return ()

    def __init__(self, model: Model, design: Mapping[str, Any], node: int, tick: int) -> None:
        """`tick` is the first that the node works."""
        self.model = model
        self.node = node

    @abstractmethod
    def exchange(
        self, tick: int, phase: int, samples: Mapping[int, Array], heard: Mapping[int, Message]
    ) -> ArrayLike | Mapping[int, ArrayLike] | None:
        """Return one array for all neighbours, or one for each by its number, or None.

        `samples` are this node's own that have come since the last call, by their ticks in order.
        Offset and feedthrough are taken off, and a missing reading is NaN. `heard` is by
        neighbour, for the links that are up; a message arrives at the next exchange or later.
        """

    @abstractmethod
    def estimate(self) -> ArrayLike | Estimate | None:
        """Of the state at the last exchange's tick; None if there is none yet."""
