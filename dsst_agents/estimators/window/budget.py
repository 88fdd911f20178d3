"""The error budget: the terms that a node adds up to its tolerances and bounds.

Numbers in brackets are the equations of docs/method.md, which derives them under the same names.

    (3)         the radius of Gaussian noise         white_radius, rms_to_radius
    (4)         what k ticks do to errors            Budget.growth
    (5) to (8)  the design's constants               `constants.py`
    (9), (10)   how far an honest block may be off   Budget.block_tolerances, block_radius
    (11), (12)  the error of the fit                 block_errors, and `ssr.certificate`
    (13)        the bound of an estimate             Budget.estimate
    (14)        the bound of a prediction            Budget.prediction
    (15)        the bound of an averaging tracker    beside_witness
    (16) - (19) the tests of a node's own sensor     `sensorbudget.py`, `hidden.py`
    (20)        the standard deviations in (3)       `constants.py`

N is the window's length and L that of the sanity check. Readings are weighted, as D weights them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from dsst_agents.core.arrays import Array, hidden_states, norm
from dsst_agents.core.inputs import KEPT, AppliedInput
from dsst_agents.core.tolerances import EPS, TINY
from dsst_agents.estimators.window.design import Design
from dsst_agents.estimators.window.powers import noise_covariances, power_norms, too_many
from dsst_agents.ssr.problem import Solution

# An operation rounds by at most EPS / 2. The rounding terms count operations to first order, and
# these factors are their margins for the rest: higher orders, and the sums inside a product.
PLANT_ROUNDING = 2 * EPS  # per step of the plant
NODE_ROUNDING = 4 * EPS  # per operation at a node, where the operands are rounded already
_BLOCK_OPERATIONS = 4  # on fresh data: weighting, projecting on U, summing and scaling

_USELESS_GAIN = 1e15  # about 1 / EPS: rounding alone has then grown to the size of the data
# Data is dropped at an age that no working network reaches, which keeps the table of (4) finite.
_LIFE_IN_WINDOWS = 4  # a long window extrapolates well, so its data may last longer
_TICKS_PER_LINK = 100  # membership's longest timeout, for which each link may hold a sum
_SPARE_LINKS = 10  # a tree that is rebuilt after failures may be deeper than the design's


@dataclass(slots=True)
class Bound:
    """A bound on the error of a state estimate, in norm and entry by entry."""

    norm: float
    entries: Array  # n: on the magnitude of each entry


class Growth(NamedTuple):
    """Equation (4): how errors grow in k ticks, with Q_k the process noise. Defaults: k = 0."""

    z_gain: float = 1.0  # the largest |F^j| for j <= k
    state_gain: float = 1.0  # the largest |A^j| for j <= k
    process_noise: float = 0.0  # a radius for N(0, Q_k)
    process_noise_entries: Array | float = 0.0  # a radius for each of its entries
    process_noise_seen: float = 0.0  # a radius for its image under M, at the tests' threshold


class BlockLevels(Protocol):
    """What equation (9) needs to know of the blocks; each has one number for each block."""

    scale: Array  # 1 / sqrt(the number of sensors in it), which the other figures include
    sigma: Array  # the measurement noise's standard deviation, on the noisiest channel
    process_noise_rms: Array  # (6), summed over its sensors
    sensor_norm: Array  # |C_i|, summed over its sensors

    @property
    def leverage(self) -> Array:
        """|T_g xi| is at most this times |M xi|."""


@dataclass(frozen=True, slots=True)
class Tolerances:
    """The terms of equation (9) for data of one age and inflation; a number for each block."""

    noise: Array  # the terms that do not depend on the size of anything
    measurement_noise: Array | None  # its share of `noise`; None if there is none
    model_rounding: Array  # per unit of the state's size
    arithmetic_rounding: Array  # per unit of the size of the block's own windows
    amplification: float
    spare: Array | None  # the part of `noise` due to k_t > k_b, which (11) takes off again


def white_radius(count: float, sigmas: float) -> float:
    """Equation (3) for `count` independent numbers, per unit of their standard deviation."""
    return math.sqrt(count) + sigmas


def rms_to_radius(sigmas: float) -> float:
    """Equation (3) for noise of any shape, whose largest standard deviation is at most its rms."""
    return 1 + sigmas


class Budget:
    """Computes a design's tolerances and bounds. `metric` gives M on the tracked coordinates."""

    def __init__(self, design: Design, metric: Callable[[], Array]) -> None:
        self._design = design
        self._metric = cache(lambda: metric() @ design.to_tracked)
        self._length = len(design.clean)
        self._bound_radius = rms_to_radius(design.bound_sigmas)
        self._test_radius = rms_to_radius(design.naming_sigmas)
        self._growth = [Growth()]  # indexed by k
        # F^k, A^k, Q_k's diagonal and tr(M Q_k M'), for the last k in the table
        self._F_power = np.eye(len(design.F))
        self._A_power = np.eye(design.n)
        self._variances, self._seen = np.zeros(design.n), 0.0
        self._step_rounding = NODE_ROUNDING * max(1.0, norm(design.F))
        self.usable = lru_cache(256)(self._usable)
        links = design.depth + _SPARE_LINKS
        self.longest = _LIFE_IN_WINDOWS * self._length + _TICKS_PER_LINK * links  # ticks
        if isinstance(design.signal, AppliedInput):  # data is carried on by the inputs since
            self.longest = min(self.longest, KEPT - 2 * self._length)

    def prepare(self) -> None:
        """Fill the table as far as every node needs it for its first estimate."""
        _ = self._over_a_window, self.growth(self._design.depth)

    def growth(self, k: int) -> Growth:
        """Equation (4). Every term is infinite once a gain has passed _USELESS_GAIN."""
        table = self._growth
        while len(table) <= k:
            if max(table[-1].z_gain, table[-1].state_gain) > _USELESS_GAIN:
                return Growth._make([math.inf] * len(Growth._fields))
            table.append(self._one_tick_on(table[-1]))
        return table[k]

    def _one_tick_on(self, last: Growth) -> Growth:
        design = self._design
        self._F_power = design.F @ self._F_power
        # Q_k = Q_(k-1) + G G', as sums of squares, which cannot cancel on a non-normal plant
        G = self._A_power * design.process_noise
        self._variances = self._variances + np.vecdot(G, G)
        self._seen += norm(self._metric() @ G) ** 2
        self._A_power = design.A @ self._A_power
        return Growth(
            z_gain=max(last.z_gain, _spectral_norm(self._F_power)),
            state_gain=max(last.state_gain, _spectral_norm(self._A_power)),
            process_noise=self._bound_radius * math.sqrt(self._variances.sum()),
            process_noise_entries=design.bound_sigmas * np.sqrt(self._variances),
            process_noise_seen=self._test_radius * math.sqrt(self._seen),
        )

    def _usable(self, age: int) -> bool:
        """Whether data of this age can still be carried forward to the present."""
        return age <= self.longest and self.growth(age).z_gain < _USELESS_GAIN

    def hidden_state(self, tick: int) -> float:
        """Equation (8): a radius for the part of the hidden state that no input accounts for."""
        design = self._design
        hidden_start = design.hidden_start * design.hidden_rate ** max(tick, 0)
        return hidden_start + design.hidden_floor

    def untracked_size(self, tick: int, input_size: float, input_remainder: float) -> float:
        """In (10): the size of what is rounded besides the tracked state, from `tick` on."""
        hidden_state = self._hidden_reach * self.hidden_state(tick)
        return hidden_state + input_size + input_remainder

    def reference_drift(self, ticks: int, leverage: float, strength: float, size: float) -> float:
        """In (17): what `ticks` add to an estimate's error, as a block with this |T_i| sees it."""
        growth = self.growth(ticks)
        carry_rounding = self._carry_rounding(ticks, growth) * size
        return leverage * growth.process_noise_seen + strength * carry_rounding

    def block_tolerances(self, blocks: BlockLevels, age: int, inflation: float) -> Tolerances:
        """Equation (9), for data that is at most `age` ticks old."""
        design = self._design
        growth = self.growth(age)
        amplification = growth.z_gain * inflation

        height = design.C.shape[1] * len(design.F)
        measurement_noise = (
            white_radius(height, design.naming_sigmas) * amplification * blocks.sigma
        )
        window_process_noise = self._test_radius * amplification * blocks.process_noise_rms
        transit_process_noise: Array | float = 0.0
        if growth.process_noise_seen:  # the leverage costs an SVD for each block
            transit_process_noise = growth.process_noise_seen * blocks.leverage

        # The plant goes on rounding while the data is under way.
        windows = 1 + age / self._length
        model_rounding = amplification * windows * design.rounding * blocks.sensor_norm
        operations = _BLOCK_OPERATIONS + age
        arithmetic_rounding = amplification * operations * self._step_rounding * blocks.scale

        spare = 1 - self._bound_radius / self._test_radius
        return Tolerances(
            noise=window_process_noise + TINY + transit_process_noise + measurement_noise,
            measurement_noise=measurement_noise if measurement_noise.any() else None,
            model_rounding=model_rounding,
            arithmetic_rounding=arithmetic_rounding,
            amplification=amplification,
            spare=spare * (window_process_noise + transit_process_noise) if spare else None,
        )

    def estimate(
        self, fit: float, fit_entries: Array, now: int, size: float, recent_size: float
    ) -> tuple[Bound, float]:
        """Equation (13): from the error of the fit to that of the estimate of x[now].

        `size` is that of the fitted state plus the untracked size, and `recent_size` that of (8).
        Also returns the bound's norm without the hidden state.
        """
        growth, rounding = self._over_a_window
        carry_rounding = rounding * size
        hidden_state = self.hidden_state(now) if self._design.hidden_start else 0.0
        hidden_state += self._design.hidden_rounding * recent_size
        tracked = fit + (growth.process_noise + carry_rounding + TINY)
        entries = fit_entries + (growth.process_noise_entries + (carry_rounding + TINY))
        if hidden_state:
            entries += hidden_state * self._hidden_share
        return Bound(tracked + hidden_state, entries), tracked

    def prediction(
        self, last: Bound, ticks: int, power: Array, x: Array, input_size: float
    ) -> Bound:
        """Equation (14): for the estimate x, carried on by `power`, which is A^ticks.

        `input_size` is the size of what the input adds on the way.
        """
        growth = self.growth(ticks)
        size = norm(x) + TINY + input_size
        carry_rounding = self._carry_rounding(ticks, growth) * size
        return Bound(
            norm=growth.state_gain * last.norm + growth.process_noise + carry_rounding,
            entries=np.abs(power) @ last.entries + growth.process_noise_entries + carry_rounding,
        )

    def _carry_rounding(self, ticks: int, growth: Growth) -> float:
        """Return a prediction's rounding per unit of state. Both the state and its error grow."""
        return PLANT_ROUNDING * (ticks + self._design.n) * growth.state_gain**2

    @cached_property
    def _over_a_window(self) -> tuple[Growth, float]:
        """From the window's first sample to its last: the growth, and the carry's rounding."""
        N = self._design.window
        growth = self._leap(N - 1) if too_many(N, self._design.n) else self.growth(N - 1)
        return growth, self._carry_rounding(N, growth)

    def _leap(self, k: int) -> Growth:
        """Compute the terms of `growth(k)` that (13) uses, without the table's two SVDs a tick."""
        design = self._design
        variances = np.abs(noise_covariances(design.A, design.process_noise, k)[0].diagonal())
        return Growth(
            z_gain=math.inf,
            state_gain=float(power_norms(design.A, k + 1).max()),
            process_noise=self._bound_radius * math.sqrt(variances.sum()),
            process_noise_entries=design.bound_sigmas * np.sqrt(variances),
            process_noise_seen=math.inf,
        )

    @cached_property
    def hidden_basis(self) -> Array:
        """Orthonormal rows that span the hidden modes, which are to_tracked's kernel."""
        tracked = self._design.to_tracked
        return np.linalg.svd(tracked)[2][len(tracked) :]

    @cached_property
    def _hidden_share(self) -> Array:
        """The most of a hidden state that can be in each entry."""
        return np.linalg.norm(self.hidden_basis, axis=0)

    @cached_property
    def _hidden_reach(self) -> float:
        """In (10): the largest share of a hidden state in entries on which a reading depends.

        Exact zeros of A and C separate the other entries from the sensors, so not even their
        rounding reaches a reading.
        """
        design = self._design
        if not design.hidden_start:
            return 0.0
        read = ~hidden_states(design.A, design.C.reshape(-1, design.n))
        return _spectral_norm(self.hidden_basis[:, read])


def _spectral_norm(matrix: Array) -> float:
    return float(np.linalg.norm(matrix, 2)) if matrix.size else 0.0


def block_radius(tolerances: Tolerances, window_sizes: Array, untracked_size: float) -> Array:
    """Equation (10) without model_rounding * |xi|, which the decoder adds for its own xi."""
    radius = tolerances.noise + window_sizes * tolerances.arithmetic_rounding
    if untracked_size:
        radius += tolerances.model_rounding * untracked_size
    return radius


def block_errors(solution: Solution, tolerances: Tolerances) -> Array:
    """Equation (11): how far each honest block can put the fit off, measurement noise aside."""
    errors = solution.residuals + solution.tolerance
    if tolerances.measurement_noise is not None:  # (12) has a tighter account of that noise
        errors -= tolerances.measurement_noise
    if tolerances.spare is not None:
        errors -= tolerances.spare
    return errors


def beside_witness(witness: Bound, difference: Array, distance: float) -> Bound:
    """Equation (15): for an estimate off the witness's by `difference`, of norm `distance`."""
    return Bound(norm=witness.norm + distance, entries=witness.entries + np.abs(difference))
