"""What the model alone says of the state: the filters' only prior, and a cap on every bound.

|x0| <= x0_limit, the known input and the process noise give a set that holds the state at any tick,
by equation (4). Late in a run that set is of no use for the modes that do not decay. Every filter
sees those, so their size is then deduced from the first readings, and nothing is guessed.
"""

import math
from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array, block_norms
from dsst_agents.core.inputs import KEPT, ToldInput
from dsst_agents.core.tolerances import EPS, HUGE
from dsst_agents.estimators.kalman.roots import square_root
from dsst_agents.estimators.kalman.scales import Scales
from dsst_agents.estimators.kalman.system import System

_GROWTH = 1e3  # of a mode; a prior that much wider than x0_limit would round away small states
_BLOCK = 1 << 14  # ticks of past input that are summed at once, which bounds the memory
_ROOT_WIDTH = 6  # times N: the columns that a root may gather before a QR makes it square again
_RESOLVED = 1e3 * EPS  # of the largest: an eigenvalue of a Gramian that is known to within 0.1%
_PATIENCE = 12  # ticks that a start waits, beyond the modes' number, to do without large readings
_LONGEST = 256  # ticks after which a deduction that has not succeeded begins again
_WIDEST = 1e100  # a filter cannot start from more, as it squares its deviations
# A misfit may have moved even decaying modes out of the model's set. So that set is widened, by
# this many times the size that the readings show. A wider prior is never less sound.
_MISFIT = 10.0


class Prior(NamedTuple):
    """x[tick] = x + noise_root N(0, I) + Z zeta + D delta, with |zeta| <= 1 and |delta| <= 1."""

    tick: int
    x: Array  # N
    noise_root: Array  # N x any
    start: Array  # [Z] or [Z, D]: N x N or N x 2N
    scale: Scales  # of the states that it holds, for the rounding in (3)

    def advanced(self, system: System, tick: int) -> "Prior":
        """At a later tick, by equation (4)."""
        if tick == self.tick:
            return self
        x = system.transition(tick - self.tick, self.scale).power.dot(self.x)
        x += system.forced_response(self.tick, tick)
        sizes = abs(self.x) + abs(x) + block_norms(self.start) + block_norms(self.noise_root)
        scale = system.scales(sizes / system.design.units, self.scale, tick)
        power, noise_root = system.transition(tick - self.tick, scale)
        noise_root = np.concatenate([power.dot(self.noise_root), noise_root], axis=1)
        if noise_root.shape[1] > _ROOT_WIDTH * len(x):
            noise_root = square_root(noise_root)
        return Prior(tick, x, noise_root, power.dot(self.start), scale)

    @property
    def start_radii(self) -> Array:
        """N: the most that Z zeta + D delta adds to each state."""
        N = len(self.x)
        return np.asarray(block_norms(self.start.reshape(N, -1, N)).sum(axis=1))

    def radii(self, system: System, rows: Array) -> Array:
        """How far each entry of rows @ x[tick] may be from that of rows @ x."""
        starts = (rows @ self.start).reshape(len(rows), -1, len(self.x))
        noise = system.thresholds.reject * block_norms(rows @ self.noise_root)
        return noise + block_norms(starts).sum(axis=1)


def from_model(system: System, tick: int) -> Prior | None:
    """The model's set for all modes. None if it has grown too wide to start from."""
    if tick >= KEPT // 2 or tick * math.log(max(system.spectral_radius, 1)) > math.log(_GROWTH):
        return None
    return _carried(system, system.identity, tick, 0.0)


def _carried(system: System, projector: Array, tick: int, size: float) -> Prior | None:
    """The model's set for projector @ x[tick]. None if the input that it needs is not known.

    `size` is what else is known of the state's size, for the rounding.
    """
    design = system.design
    A = projector @ system.A @ projector
    x = _input_response(system, projector, A, tick)
    if x is None:
        return None
    powers = [A]  # A to each power of two
    while 1 << len(powers) <= tick:
        powers.append(powers[-1] @ powers[-1])
    transient = np.max([system.identity, *map(abs, powers[:tick])], axis=0).sum(axis=1)
    sizes = (design.x0_limit * transient + abs(x)) / design.units + size
    scale = system.scales(sizes, Scales())
    start, noise_root = design.x0_limit * projector, np.zeros(A.shape)
    stretch = projector @ system.noise(scale).process_root  # the noise of 1, 2, 4, ... ticks
    for bit, power in enumerate(powers):
        if tick >> bit & 1:
            start, noise_root = power @ start, square_root(power @ noise_root, stretch)
        stretch = square_root(power @ stretch, stretch)
    return Prior(tick, x, noise_root, start, scale)


def _input_response(system: System, projector: Array, A: Array, tick: int) -> Array | None:
    """The sum of A^(tick - 1 - k) projector B u[k] over all k < tick."""
    signal, x, first = system.design.signal, np.zeros(len(A)), 0
    if signal is None:
        return x
    if isinstance(signal, ToldInput) and signal.oldest:
        first, earlier = signal.checkpoint or (signal.oldest, None)
        power = np.linalg.matrix_power(A, max(tick - first, 0))
        if earlier is not None and first <= tick:
            x = power @ projector[:, : len(earlier)] @ earlier
        elif abs(power).max() > EPS**2:
            return None
    B, later = projector @ system.design.B, system.identity
    for stop in range(tick, first, -_BLOCK):
        start = max(first, stop - _BLOCK)
        pushes, power = signal.between(start, stop) @ B.T, A
        while len(pushes) > 1:  # each pass joins neighbouring ticks, from the newest
            pushes = np.pad(pushes, ((len(pushes) % 2, 0), (0, 0)))
            pushes, power = pushes[::2] @ power.T + pushes[1::2], power @ power
        x = x + later @ pushes[0]
        if abs(later := later @ power).max() < EPS**2:  # older inputs are far below rounding
            break
    return x


class Deduction(NamedTuple):
    """A limit on the size of the modes that do not decay, from a few ticks of readings.

    Let x[first] = U z + x_s, where U spans those modes and the model gives a set for x_s. An honest
    reading i then limits |C_i A^k U z|, k ticks later, to some r. Over the readings of a set S,

        |z|^2 <= sum of r^2 / the least eigenvalue of the sum of (C_i A^k U)' (C_i A^k U)     (16)

    One filter's subset is honest, and so is any part of it. So the largest limit over the subsets
    holds. Each is taken without the s sources that read the most, so that no lie can widen it.
    """

    first: int
    decaying: Prior  # the set for x_s, carried on to the next tick
    response: Array  # A^k U: N x modes
    gramians: Array  # sources x modes x modes
    squares: Array  # sources: the sum of r^2
    counts: Array  # sources: their readings so far

    @classmethod
    def begin(cls, system: System, tick: int) -> "Deduction | None":
        """None if the model gives no set for the decaying modes, for lack of the past inputs."""
        basis, projector = system.design.split
        if (decaying := _carried(system, projector, tick, 0.0)) is None:
            return None
        sources, modes = len(system.sources), basis.shape[1]
        nothing = np.zeros(sources)
        return cls(tick, decaying, basis, np.zeros((sources, modes, modes)), nothing, nothing)

    def add(self, system: System, y: Array) -> "Deduction":
        """Take the m readings of the next tick, NaN where missing."""
        design, known = system.design, self.decaying
        present = abs(y) < HUGE  # a reading that was no number shows nothing
        y = np.where(present, y, 0)
        noise = system.thresholds.reject * np.sqrt(system.noise(known.scale).variance)
        errors = noise + design.calibration + design.gain_error * abs(y)
        unexplained = y - system.feedthrough(known.tick) - system.C @ known.x
        lengths = block_norms(system.C * design.units)
        weights = np.divide(present, lengths, out=np.zeros(len(y)), where=lengths > 0)
        r = weights * (abs(unexplained) + known.radii(system, system.C) + errors)
        rows = weights[:, None] * (system.C @ self.response)
        gramians = self.gramians.copy()
        np.add.at(gramians, system.owner, rows[:, :, None] * rows[:, None])
        return Deduction(
            first=self.first,
            decaying=known.advanced(system, known.tick + 1),
            response=system.A @ self.response,
            gramians=gramians,
            squares=self.squares + np.bincount(system.owner, r * r),
            counts=self.counts + np.bincount(system.owner, present),
        )

    @property
    def is_stale(self) -> bool:
        return self.decaying.tick - self.first > _LONGEST or not abs(self.response).sum() < _WIDEST

    def prior(self, system: System, after_misfit: bool) -> Prior | None:
        """For the next tick, so that no gain depends on noise that the filters will meet.

        None while some subset has not shown the size of every mode.
        """
        design, tick = system.design, self.decaying.tick
        sizes = np.sqrt(self.squares / np.maximum(self.counts, 1))
        modest = np.ones(len(sizes), bool)
        modest[np.argsort(-sizes)[: design.s]] = False
        subsets = design.subsets[design.hypotheses]
        limits = self._limits(subsets & (modest | design.trusted))
        if tick - self.first > _PATIENCE + self.response.shape[1]:
            limits = np.minimum(limits, self._limits(subsets))
        if not (limit := float(limits.max())) < _WIDEST or not self.counts.any():
            return None
        # The plant rounds its large modes into the others, so their set is made again.
        known = _carried(system, design.split.projector, self.first, limit) or self.decaying
        known = known.advanced(system, tick)
        deduced = np.pad(
            limit * self.response, ((0, 0), (0, len(known.x) - self.response.shape[1]))
        )
        if after_misfit:
            seen = _MISFIT * sizes[modest].max(initial=0.0) * design.units * ~system.hidden
            deduced = math.sqrt(2) * square_root(deduced, np.diag(seen))  # it holds their sum
        return known._replace(start=np.hstack([known.start, deduced]))

    def _limits(self, sets: Array) -> Array:
        """Equation (16) for each row of `sets`; infinite where the readings miss a mode."""
        if not self.response.size:
            return np.zeros(len(sets))
        values = np.linalg.eigvalsh(np.tensordot(sets, self.gramians, 1))
        least = values[:, 0] - _RESOLVED * values[:, -1]
        limits = np.full(len(sets), np.inf)
        return np.sqrt(np.divide(sets @ self.squares, least, out=limits, where=least > 0))
