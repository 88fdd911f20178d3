"""The protocol for an estimator of your own. docs/estimators.md describes it, with an example.

Nodes count from 1 here, as they do in a scenario.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

__all__ = ["Estimate", "Estimator", "Heard", "Message", "Model"]

Array = NDArray[Any]


@dataclass(frozen=True, eq=False)
class Model:
    """The plant and the network as every node knows them, from which an estimator is designed.

    x[t+1] = A x[t] + B u[t] + w[t],    w ~ N(0, Q)
    y_i[t] = C[i] x[t] + v_i[t],        v_i ~ N(0, R[i]), at all but s nodes i
    """

    dt: float
    A: Array
    B: Array
    C: Mapping[int, Array]  # by node; a node without sensors has no rows
    Q: Array
    R: Mapping[int, Array]
    u: Callable[[int], Array]  # the known input; a closed loop knows only earlier ticks
    x0_limit: float  # the largest norm of x[0]
    s: int
    trusted: frozenset[int]
    neighbours: Mapping[int, tuple[int, ...]]  # by node, those that it hears
    exchanges: int  # per tick, as `network.exchanges` asks
    options: Mapping[str, Any]  # the class's defaults, overridden by `estimator.options`

    @property
    def in_neighbours(self) -> Mapping[int, tuple[int, ...]]:
        """By node, those that send to it. This is `neighbours`."""
        return self.neighbours

    @cached_property
    def out_neighbours(self) -> Mapping[int, tuple[int, ...]]:
        """By node, those that it sends to."""
        receivers: dict[int, list[int]] = {node: [] for node in self.neighbours}
        for node, senders in self.neighbours.items():
            for sender in senders:
                receivers[sender].append(node)
        return {node: tuple(others) for node, others in receivers.items()}

    @cached_property
    def directed(self) -> bool:
        """Whether some link carries messages in only one direction."""
        return self.out_neighbours != self.neighbours

    @cached_property
    def laplacian(self) -> Array:
        """The Laplacian matrix of the network. Row i has the links into node i + 1."""
        L = np.diag([float(len(others)) for others in self.neighbours.values()])
        for node, others in self.neighbours.items():
            L[node - 1, [other - 1 for other in others]] = -1
        return L

    def advance(self, x: Array, start: int, stop: int) -> Array:
        """Return x[stop], given the state `x` at tick `start`, by A and the known input."""
        for tick in range(start, stop):
            x = self.A @ x + self.B @ self.u(tick) if self.B.size else self.A @ x
        return x


class Message(NamedTuple):
    """A message from a neighbour, as `Estimator.exchange` receives it."""

    value: Array  # read-only
    tick: int  # when it was sent
    phase: int
    fresh: bool  # it has not been handed over before


class Heard(dict[int, Message]):
    """The newest message on each link that is up, by sender.

    Attributes
    ----------
    arrived : mapping of node to tuple of Message
        For each in-neighbour, all its messages that have come since the last exchange, in the order
        sent. Links that delay may bring several at once, or one that a newer one has overtaken.
        Each message is in here once.

    Examples
    --------
    >>> first, second = (Message(np.ones(1), tick, 0, True) for tick in (4, 5))
    >>> heard = Heard({2: second}, arrived={2: (first, second)})
    >>> heard[2].tick, [each.tick for each in heard.arrived[2]]
    (5, [4, 5])
    """

    def __init__(
        self, newest: Mapping[int, Message], arrived: Mapping[int, tuple[Message, ...]]
    ) -> None:
        super().__init__(newest)
        self.arrived = arrived


class Estimate(NamedTuple):
    """A node's result. With a `bound` on the error's 2-norm it is `tracking`, else `unverified`."""

    state: ArrayLike
    bound: float | None = None
    suspects: Collection[int] = ()


class Estimator(ABC):
    """The base class for one node's part of a distributed estimator.

    In each tick the runtime calls `exchange` once for each phase, and then `estimate`. A restarted
    node is a new object. Ticks increase, but a node that was paused skips some.
    """

    options: ClassVar[Mapping[str, Any]] = {}  # the names that it takes, with their defaults
    _rng_seed: Sequence[int] = (0,)  # the runtime sets it before it calls `__init__`

    @cached_property
    def rng(self) -> np.random.Generator:
        """This node's random numbers, which follow from the scenario's seed in every mode."""
        return np.random.default_rng(self._rng_seed)

    @classmethod
    def design(cls, model: Model) -> dict[str, Any]:
        """Return what is computed once for all nodes: a dict of arrays, numbers, text and lists.

        It may nest. Its key "exchanges" sets the phases in a tick, in place of `model.exchanges`.
        """
        return {}

    @classmethod
    def check(cls, model: Model, design: Mapping[str, Any]) -> Sequence[str]:
        """Return a sentence for each assumption that fails. With any, `dsst check` says no."""
        return ()

    @classmethod
    def notes(cls, model: Model, design: Mapping[str, Any]) -> Sequence[str]:
        """Return further sentences for `dsst check` to print."""
        return ()

    def __init__(self, model: Model, design: Mapping[str, Any], node: int, tick: int) -> None:
        """Start the estimator of `node`. Its first exchange will be at `tick`."""
        self.model = model
        self.node = node

    @abstractmethod
    def exchange(
        self, tick: int, phase: int, samples: Mapping[int, Array], heard: Heard
    ) -> ArrayLike | Mapping[int, ArrayLike] | None:
        """Take in new samples and messages, and return what to send.

        Parameters
        ----------
        tick, phase : int
            The present tick, and the number of this exchange within it, from 0.
        samples : mapping of tick to array
            This node's readings since the last call, in order. Offset and feedthrough are
            subtracted, and a missing reading is NaN.
        heard : Heard
            A mapping of node to the newest message on each link that is up. It was sent in an
            earlier exchange. `heard.arrived` has every message that has come since the last call.

        Returns
        -------
        array, mapping or None
            One array for all out-neighbours, one for each by its number, or nothing. Each array
            that a neighbour is sent counts as one payload in the run's summary.
        """

    @abstractmethod
    def estimate(self) -> ArrayLike | Estimate | None:
        """Return the estimate of the state at the last exchange's tick, or None without one."""
