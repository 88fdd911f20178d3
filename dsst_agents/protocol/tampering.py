"""How the adversary reads and changes the bodies of an estimator's messages.

Only a captured node uses this. It stands outside that node's estimator, which stays honest.
"""

import copy
import dataclasses
import math
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.tolerances import HUGE

Body = TypeVar("Body")
T = TypeVar("T")

# Every codec accepts the first sizes. The others test the codec itself, and so are the rarer.
_ACCEPTED = 0.0, math.ulp(0.0), 1.0, 1e6, 1e15, 1e60, HUGE
_BEYOND = 1e149, sys.float_info.max, math.inf, math.nan
_SHARE_BEYOND = 0.2


class Values(NamedTuple):
    """The numbers in a body that tell of the plant, each with what is known of its origin."""

    numbers: Array
    nodes: Array  # whose reading it is, from 0; -1 for a sum or an estimate
    channels: Array  # which of that node's readings, or -1
    ticks: Array  # when it was taken, or else the message's tick
    deviations: Array  # of the noise in a sum; NaN where that is not known

    @classmethod
    def mixed(cls, tick: int, numbers: Array) -> Self:
        """Return values that belong to no one sensor."""
        count = len(numbers)
        nobody = np.full(count, -1)
        return cls(numbers, nobody, nobody, np.full(count, tick), np.full(count, math.nan))


class Tampering(Generic[Body]):
    """Changes the bodies of one node. Each method leaves the body that it is given as it is.

    This base serves any body that is made of floats and arrays, in dicts, lists, tuples and
    dataclasses. A subclass knows more of its own estimator's bodies.
    """

    def values(self, tick: int, body: Body) -> Values:
        found: list[Array] = []
        opaque: list[object] = []

        def note(numbers: Array) -> Array:
            found.append(numbers)
            return numbers

        _mapped(body, note, opaque)
        if opaque and not found:
            raise TypeError(
                f"it finds no numbers in the estimator's message, only a {type(opaque[0]).__name__}"
                "; send floats or arrays, or give the EstimatorFactory a method `tampering`"
            )
        return Values.mixed(tick, np.concatenate([np.zeros(0), *found]))

    def with_values(self, tick: int, body: Body, numbers: Array) -> Body:
        """Return the body with these in place of `values(tick, body).numbers`."""

        def take(old: Array) -> Array:
            nonlocal numbers
            new, numbers = numbers[: len(old)], numbers[len(old) :]
            return new

        changed: Body = _mapped(body, take, [])
        return changed

    def without_others(self, tick: int, body: Body) -> Sequence[Body]:
        """Return one body that lacks what came from other nodes, or none if there is no such."""
        return ()

    def as_new(self, then: int, now: int, body: Body) -> Body:
        """Return a body of tick `then` as if its contents were as new at tick `now`."""
        return body

    def extreme(self, tick: int, body: Body, rng: np.random.Generator) -> Body:
        """Return a body of the right form, with extreme values in every field."""
        count = len(self.values(tick, body).numbers)
        return self.with_values(tick, body, extreme_numbers(rng, count))

    def consistent(self, tick: int, receiver: int, body: Body) -> Body:
        """Return the body as it must leave, if it is not to contradict an earlier one by mishap."""
        return body


def extreme_numbers(rng: np.random.Generator, count: int) -> Array:
    sizes = _ACCEPTED + (_BEYOND if rng.random() < _SHARE_BEYOND else ())
    return np.asarray(rng.choice(sizes, count) * rng.choice((-1.0, 1.0), count))


def sometimes(rng: np.random.Generator, usual: T, extremes: Sequence[T], share: float) -> T:
    """Return one of the `extremes` in that share of the calls, and else what is `usual`."""
    return extremes[int(rng.integers(len(extremes)))] if rng.random() < share else usual


def _mapped(value: Any, change: Callable[[Array], Array], opaque: list[object]) -> Any:
    """Copy plain data, with each float and array of floats changed. Other objects are `opaque`."""
    if isinstance(value, float | np.floating):
        return change(np.array([value], float)).item()
    if isinstance(value, np.ndarray) and value.dtype.kind == "f":
        return change(value.ravel()).reshape(value.shape).astype(value.dtype)
    if isinstance(value, Mapping):
        return {key: _mapped(item, change, opaque) for key, item in value.items()}
    if isinstance(value, list | tuple):
        items = [_mapped(item, change, opaque) for item in value]
        return getattr(value, "_make", type(value))(items)
    if dataclasses.is_dataclass(value):
        value = copy.copy(value)
        for field in dataclasses.fields(value):
            changed = _mapped(getattr(value, field.name), change, opaque)
            object.__setattr__(value, field.name, changed)  # it may be frozen
    elif not (value is None or isinstance(value, int | np.integer | str)):
        opaque.append(value)
    return value
