"""The response of the state to the known input.

Nodes subtract the input's response over about one window only. Its response since tick 0 would grow
without limit on an unstable plant, even where the input holds the state still.
"""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array, norm
from dsst_agents.core.inputs import KEPT, AppliedInput, Input
from dsst_agents.estimators.window.design import Design

_BATCH = 4096  # ticks of input evaluated at once, to limit the memory of a late start
_MILD_GROWTH = 10  # over a window; a trajectory that starts a window early then loses one digit


def forgets(A: Array) -> bool:
    """Whether A damps the inputs that are too old to be sent to a late node to below rounding."""
    with np.errstate(all="ignore"):
        return bool(norm(np.linalg.matrix_power(A, KEPT // 2)) < np.finfo(float).eps)


class ZeroStateResponse:
    """The response of x[t+1] = A x[t] + B u[t] from x[0] = 0, computed forwards in time.

    If the first inputs are no longer kept, it continues from the forced response that the plant
    sent, mapped by `from_forced_response`. Failing that, it ignores those inputs if A has damped
    them below rounding, and otherwise returns NaN.
    """

    def __init__(
        self, A: Array, B: Array, signal: Input, from_forced_response: Array | None = None
    ) -> None:
        self._A, self._B = A, B
        self._from_forced_response = from_forced_response
        self._signal = signal
        self._tick = 0
        self._state = np.zeros(len(A))

    @cached_property
    def _forgets(self) -> bool:
        return forgets(self._A)

    def at(self, tick: int) -> Array:
        if tick < self._tick:
            self._tick = 0
            self._state = np.zeros(len(self._A))
        if self._tick < self._signal.oldest:
            earlier = self._signal.forced_response
            if earlier and earlier[0] <= tick and self._from_forced_response is not None:
                self._tick, self._state = earlier[0], self._from_forced_response @ earlier[1]
            elif self._forgets:
                self._tick, self._state = self._signal.oldest, np.zeros(len(self._A))
            else:
                return np.full(len(self._A), np.nan)
        while self._tick < tick:
            stop = min(tick, self._tick + _BATCH)
            for push in self._signal.between(self._tick, stop) @ self._B.T:
                self._state = self._A @ self._state + push
            self._tick = stop
        return self._state


class Stretch(NamedTuple):
    """A piece of a trajectory of the plant under the known input."""

    states: Array  # ticks x n
    size: float  # of the numbers that went into it, which sets its rounding error


class Drive:
    """Computes the known input's response over a window, which a node subtracts from it."""

    def __init__(self, design: Design, signal: Input) -> None:
        self.signal = signal
        self._A, self._B = design.A, design.B
        self._length = len(design.clean)
        radius = np.abs(np.linalg.eigvals(design.A)).max()
        # This many consecutive windows share one trajectory.
        self._stride = self._length if radius**self._length < _MILD_GROWTH else 2
        self._span = self._stride + self._length  # of inputs, for that trajectory
        if isinstance(signal, AppliedInput):  # nothing is known beyond the window's own end
            self._stride, self._span = 1, self._length - 1
        self._from_rest = lru_cache(4)(self._simulate)
        self.response = lru_cache(64)(self._response)
        self.forced_hidden = None
        if design.hidden_start:
            onto = np.eye(design.n) - design.from_tracked @ design.to_tracked
            # What a forced response leaves out lies in tracked modes, which `onto` removes anyway.
            A, B = onto @ design.A @ onto, onto @ design.B
            self.forced_hidden = ZeroStateResponse(
                A, B, signal, from_forced_response=onto / design.units
            )

    def _simulate(self, start: int, stop: int) -> Stretch:
        pushes = self.signal.between(start, stop) @ self._B.T
        states = np.zeros((len(pushes) + 1, len(self._A)))
        for k, push in enumerate(pushes):
            states[k + 1] = self._A.dot(states[k]) + push
        return Stretch(states, float(np.abs(pushes).sum()) + norm(np.abs(states).max(axis=0)))

    def _response(self, start: int, stop: int) -> tuple[Array, float]:
        """Return the zero-state response between two ticks, and the size that sets its rounding."""
        states, size = self._simulate(start, stop)
        return states[-1], size

    def window(self, start: int) -> Stretch:
        """A trajectory over the window that begins at `start`. Nearby windows share the work."""
        skip = start % self._stride
        states, size = self._from_rest(start - skip, start - skip + self._span)
        return Stretch(states[skip : skip + self._length], size)

    def hidden(self, tick: int) -> Array | float:
        """Return the zero-state response of the hidden modes since tick 0. They are stable."""
        return self.forced_hidden.at(max(tick, 0)) if self.forced_hidden else 0.0
