"""The compression matrix D.

Each column of D has one entry, so each row is a signed sum over a pool of sensors. An attack on s
sensors then touches at most s pools, and the compressed data is again an ordinary reconstruction
problem, with v blocks in place of p. No spoof can leak into another block, even through rounding.
The paper's Section 4 says what D must satisfy.
"""

from dataclasses import dataclass
from math import inf

import numpy as np

from dsst_agents.core.arrays import Array, Modal
from dsst_agents.core.effort import Exhausted, metered, spent
from dsst_agents.core.progress import announce
from dsst_agents.estimators.window.basis import Window, window_maps
from dsst_agents.estimators.window.powers import Unrolled
from dsst_agents.ssr.certificate import Certificate, certify
from dsst_agents.ssr.problem import Problem

_DRAWS = 4  # poolings tried for each number of rows
_MOVES = 120  # changes tried on the chosen pooling of a small network
_SMALL = 64  # sensors; among more, moving two changes little
_SWAPS = 0.7  # the share of those changes that swap two sensors, besides flipping signs
_ROW_STEP = 1.2  # from one number of rows to the next that is tried
_LARGE_ROW_STEP = 2.0  # the same for a large plant, where each try takes seconds
_ROW_PRICE = 2.5  # 1% more rows must cut the noise gain by this many percent
# These keep the design of 500 states within two minutes. They are seconds of `core.effort`.
SEARCH_SECONDS = 20  # of the whole design, after which a better one is no longer sought
_GAIN_SECONDS = 20  # for one gain; beyond that it is undecided, as if infinite
_MOST_FLOATS = 30_000_000  # in all blocks of T; factoring them takes about eight copies, 2 GB


@dataclass(frozen=True, eq=False)
class Pooling:
    """D without its noise weights: D[row[i], i] = sign[i], and the rest of column i is zero."""

    row: Array  # per node; -1 for a relay
    sign: Array

    @property
    def v(self) -> int:
        return int(self.row.max(initial=-1)) + 1

    def compress(self, C: Array) -> Array:
        """D C: from nodes x channels x n to v x channels x n."""
        present = self.row >= 0
        pooled = np.zeros((self.v, *C.shape[1:]))
        np.add.at(pooled, self.row[present], (C * self.sign[:, None, None])[present])
        return pooled

    def count(self, nodes: Array) -> Array:
        """How many of the flagged nodes are in each pool."""
        return np.bincount(self.row[nodes & (self.row >= 0)], minlength=self.v)


@dataclass(frozen=True, eq=False)
class Sensors:
    """The sensors for one window length. It draws poolings of them and rates their noise gain."""

    C: Array  # nodes x channels x n, each channel divided by its noise level
    present: Array  # false for a relay
    trusted: Array
    s: int
    multiplicity: int  # the largest geometric multiplicity of a tracked mode
    modal: Modal
    from_tracked: Array
    window: Window

    @property
    def count(self) -> int:
        return int(self.present.sum())

    @property
    def large(self) -> bool:
        return isinstance(self.window.Theta, Unrolled)

    @property
    def trusted_rows(self) -> int:
        return min(int((self.trusted & self.present).sum()), self.multiplicity + 1)

    @property
    def fewest_rows(self) -> int:
        """The rows of D that generic sensors need, plus one in case all nodes of a row fail."""
        return min(self.count, self.trusted_rows + 2 * self.s + self.multiplicity + 1)

    def identity(self) -> Pooling:
        row = np.where(self.present, np.cumsum(self.present) - 1, -1)
        return Pooling(row, np.ones(len(row)))

    def deal(self, v: int, rng: np.random.Generator) -> Pooling:
        """Spread the sensors of each mode over the rows, with signs that do not cancel it."""
        if v >= self.count:
            return self.identity()
        seen = self.C @ self.from_tracked @ self.modal.basis
        starts = [block.start for block in self.modal.blocks]

        def strength(modal_C: Array) -> Array:
            """How strongly each mode is seen: squares, summed over channels and coordinates."""
            if not starts:
                return modal_C.sum(-2)
            return np.add.reduceat((modal_C**2).sum(axis=-2), starts, axis=-1)

        power = strength(seen)
        floor = 1e-6 * power.mean(axis=0) + 1e-300
        share = power / (power + 1e3 * floor)  # near one for a mode that the sensor sees
        share /= share.sum(axis=0) + 1e-300
        # The first `special` rows are kept for trusted sensors.
        special = min(self.trusted_rows, v - 1) if (self.present & ~self.trusted).any() else v
        special = max(special, min(self.trusted_rows, 1))
        load = np.zeros((v, len(starts)))  # each pool's share of each mode
        sums = np.zeros((v, *seen.shape[1:]))
        sizes = np.zeros(v)
        row = np.full(len(seen), -1)
        sign = np.ones(len(seen))
        # Sensors of rarely seen modes choose first. The random factors make the draws differ.
        rarity = share.max(axis=1, initial=0.0) * rng.uniform(0.5, 1.5, len(seen))
        for node in np.argsort(-rarity):
            if self.present[node]:
                low, high = (0, special) if self.trusted[node] else (min(special, v - 1), v)
                crowding = load[low:high] @ share[node] + 1e-12 * sizes[low:high]
                crowding *= rng.uniform(0.8, 1.2, high - low)
                row[node] = chosen = low + int(np.argmin(crowding))
                plus, minus = (
                    np.log(strength(sums[chosen] + side * seen[node]) + floor).sum()
                    for side in (1, -1)
                )
                sign[node] = 1 if plus >= minus else -1
                sums[chosen] += sign[node] * seen[node]
                load[chosen] += share[node]
                sizes[chosen] += 1
        row[self.present] = np.unique(row[self.present], return_inverse=True)[1]
        return Pooling(row, sign)

    def problem(self, pooling: Pooling) -> Problem:
        """Return the reconstruction problem with one block per pool, scaled to unit noise."""
        pooled = pooling.compress(self.C) / np.sqrt(pooling.count(self.present))[:, None, None]
        trusted = pooling.count(~self.trusted) == 0
        return Problem(window_maps(pooled, self.window.Theta), self.s, trusted, lambda: self.modal)

    def certificate(self, problem: Problem, kept: Array, liars: int) -> Certificate | None:
        output = self.window.last @ self.from_tracked
        return certify(problem, kept, liars, [output], np.ones(len(problem.T)))

    def gain(self, pooling: Pooling) -> float:
        """The worst gain from the blocks to the state with any 2s of them removed.

        A finite gain proves 2s-sparse detectability with respect to D.
        """
        return self._worst_gain(pooling, [np.arange(pooling.v)], 2 * self.s)

    def sampled_gain(self, pooling: Pooling, samples: int) -> float:
        """The worst gain that a node would certify, over a sample of attacks."""
        rng = np.random.default_rng(0)
        doubted = np.flatnonzero(pooling.count(~self.trusted))
        sizes = [0] + [min(self.s, len(doubted))] * samples
        attacks = [rng.choice(doubted, size, replace=False) for size in sizes]
        kept = [np.setdiff1d(np.arange(pooling.v), attack) for attack in attacks]
        return self._worst_gain(pooling, kept, self.s)

    def _worst_gain(self, pooling: Pooling, kept: list[Array], liars: int) -> float:
        """Return the worst gain over the sets of blocks `kept`; infinite if one is undecided."""
        size = self.from_tracked.shape[1]
        height = self.C.shape[1] * len(self.window.F)
        if pooling.v * max(height, size) * size > _MOST_FLOATS:
            return inf
        worst = 0.0
        try:
            with metered(_GAIN_SECONDS):
                problem = self.problem(pooling)
                for blocks in kept:
                    if (certificate := self.certificate(problem, blocks, liars)) is None:
                        return inf
                    worst = max(worst, certificate.gain)
        except Exhausted:
            return inf
        return worst


def row_counts(sensors: Sensors) -> list[int]:
    """The numbers of rows worth trying, up to one for each sensor."""
    step = _LARGE_ROW_STEP if sensors.large else _ROW_STEP
    counts = [sensors.fewest_rows]
    while counts[-1] < sensors.count:
        counts.append(min(sensors.count, max(counts[-1] + 1, round(counts[-1] * step))))
    return counts


def choose_pooling(sensors: Sensors, rows: int | None, noisy: bool) -> tuple[Pooling, float]:
    """The pooling that best trades rows against noise gain, and that gain."""
    rng = np.random.default_rng(0)
    best = sensors.identity()
    best_gain = best_cost = inf
    misses = 0
    for v in row_counts(sensors) if rows is None else [rows]:
        if spent() > SEARCH_SECONDS and rows is None and (best_gain < inf or v < sensors.count):
            continue  # out of time: only the D with a row for each sensor is still tried
        announce(f"certifying {v} rows of D, with a window of {len(sensors.window.U)}")
        draws = 1 if v >= sensors.count or sensors.large else _DRAWS
        tried = []
        for _ in range(draws * (4 if rows is not None and v < sensors.count else 1)):
            drawn = sensors.deal(v, rng)
            tried.append((sensors.gain(drawn), drawn))
            if spent() > SEARCH_SECONDS:
                break
        gain, pooling = min(tried, key=lambda t: t[0])
        cost = gain * pooling.v**_ROW_PRICE
        if cost < best_cost or best_cost == inf:
            best, best_gain, best_cost = pooling, gain, cost
            misses = 0
        elif (misses := misses + 1) == 2:
            break
    if noisy and best.v < sensors.count <= _SMALL and 0 < best_gain < inf:
        return _polish(sensors, best, best_gain, rng)
    return best, best_gain


def _polish(
    sensors: Sensors, pooling: Pooling, gain: float, rng: np.random.Generator
) -> tuple[Pooling, float]:
    """Flip signs and swap sensors between rows for as long as that lowers the gain."""
    movable = np.flatnonzero(sensors.present & ~sensors.trusted)
    announce("improving D")
    for _ in range(_MOVES if len(movable) > 1 else 0):
        if spent() > SEARCH_SECONDS:
            break
        pair = rng.choice(movable, 2, replace=False)
        row, sign = pooling.row.copy(), pooling.sign.copy()
        sign[pair] *= rng.choice([-1, 1], 2)
        if rng.random() < _SWAPS:
            row[pair] = row[pair[::-1]]
        if (new := sensors.gain(Pooling(row, sign))) < gain:
            pooling, gain = Pooling(row, sign), new
    return pooling, gain
